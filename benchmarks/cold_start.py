"""The time to a given accuracy from a cold start: compilation included, and imports left out."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks import peers
from benchmarks.contest import EVEN_PEERS, OTHER_PEERS
from benchmarks.timing import clock, table
from jaxmc import problems

ACCURACIES = 1e-2, 1e-4, 1e-6, 1e-8, 1e-10
OUR_SIZES, THEIR_SIZES = [2**16, 2**20, 2**24], [4**k for k in range(5, 13)]
KEYS, HOPELESS = 4, 30  # From 2¹⁶ on, a peer with so many times the best one's error stops.


def error_of(values, problem):
    return np.sqrt(np.mean((np.array(values, float) / problem.exact - 1) ** 2))


def our_runs(problem):
    """Rows of (error, seconds), as the process's first integrand and as a later one."""
    first, later = [], []
    for method in (None, mc.Auto()):
        for n in OUR_SIZES:

            def value(f, seed, n=n, method=method):
                key = jax.random.key(seed)
                return mc.integrate(key, f, problem.measure, n, method=method).value

            jax.clear_caches()
            cold = clock(partial(value, problem.f, KEYS))[1]
            # The same integrand, but with one more operation, as after an edit.
            edited = clock(partial(value, lambda x: jnp.tanh(problem.f(x)), KEYS))[1]
            error = error_of([value(problem.f, seed) for seed in range(KEYS)], problem)
            first.append((error, cold))
            later.append((error, edited))
    return first, later


def their_runs(name, problem):
    """The same for all the peers, on an integrand in NumPy."""
    ways, runs, dim = EVEN_PEERS | OTHER_PEERS, [], peers.on_cube(problem)[1]
    for n in THEIR_SIZES:
        errors = {}
        for label, peer in ways.items():
            calls = (partial(peer, peers.IN_NUMPY[name], dim, n, seed) for seed in range(KEYS))
            values, seconds = zip(*map(clock, calls), strict=True)
            errors[label] = np.nan_to_num(error_of(values, problem), nan=np.inf)
            runs.append((errors[label], np.median(seconds)))
        most = HOPELESS * min(errors.values()) if n >= 2**16 else np.inf
        ways = {label: peer for label, peer in ways.items() if errors[label] <= most}
    return runs


def soonest(runs, accuracy):
    return min((seconds for error, seconds in runs if error <= accuracy), default=np.inf)


def winning_from(ours, theirs):
    """The least error that a peer reaches sooner than we do: we win at any less."""
    return min(error for error, seconds in theirs if seconds < soonest(ours, error))


def rows(only):
    for name in peers.IN_NUMPY:
        if not re.search(only, f"Cold start {name}"):
            continue
        problem = problems.suite()[name]
        (first, later), theirs = our_runs(problem), their_runs(name, problem)
        for way, runs in {
            "best peer": theirs,
            "first integrand": first,
            "later one": later,
        }.items():
            times = (f"{soonest(runs, each):.2g}".replace("inf", "–") for each in ACCURACIES)
            lead = "" if runs is theirs else f"{winning_from(runs, theirs):.0e}"
            yield name, way, *times, f"{min(runs)[0]:.0e}", lead


def run(options):
    header = "problem", "way", *(f"{each:.0e}" for each in ACCURACIES), "least", "we win below"
    with jax.enable_x64():
        table("Cold start, float64: seconds to a relative RMS error", header, rows(options.only))
