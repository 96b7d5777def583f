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
OUR_SIZES, THEIR_SIZES = [2**15, 2**19, 2**23], [2**k for k in range(11, 24, 2)]
# The best peer goes on, on two keys, until it takes as long as our slowest start.
LONG_SIZES, SHORTEST = [2**24, 2**25, 2**26], "QMCPy lattice"  # That one has no more points.
KEYS, HOPELESS = 4, 30  # From 2¹⁷ on, a peer with so many times the best one's error stops.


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


def their_runs(name, problem, patience):
    """The same for all the peers, on an integrand in NumPy."""
    ways, runs, dim = EVEN_PEERS | OTHER_PEERS, [], peers.on_cube(problem)[1]

    def error(label, n, keys):
        calls = (partial(ways[label], peers.IN_NUMPY[name], dim, n, seed) for seed in range(keys))
        values, seconds = zip(*map(clock, calls), strict=True)
        runs.append((np.nan_to_num(error_of(values, problem), nan=np.inf), np.median(seconds)))
        return runs[-1][0]

    for n in THEIR_SIZES:
        errors = {label: error(label, n, KEYS) for label in ways}
        most = HOPELESS * min(errors.values()) if n >= 2**17 else np.inf
        ways = {label: peer for label, peer in ways.items() if errors[label] <= most}
    for best in sorted(ways.keys() - {SHORTEST}, key=errors.get)[:1]:
        for n in LONG_SIZES:
            error(best, n, 2)
            if runs[-1][1] > patience:
                break
    return runs


def soonest(runs, accuracy):
    return min((seconds for error, seconds in runs if error <= accuracy), default=np.inf)


def winning_from(ours, theirs):
    """The least error that a peer reaches sooner than we do, if we then win at a lesser one."""
    least = min(error for error, seconds in theirs if seconds < soonest(ours, error))
    if min(ours)[0] >= least:
        return "none"
    return f"{least:.0e}" + ", their least" * bool(least == min(theirs)[0])


def rows(only):
    for name in filter(peers.IN_NUMPY.get, problems.suite()):
        if not re.search(only, f"Cold start {name}"):
            continue
        problem = problems.suite()[name]
        first, later = our_runs(problem)
        theirs = their_runs(name, problem, max(seconds for _, seconds in first))
        for way, runs in {
            "best peer": theirs,
            "first integrand": first,
            "later one": later,
        }.items():
            times = (f"{soonest(runs, each):.2g}".replace("inf", "–") for each in ACCURACIES)
            lead = "" if runs is theirs else winning_from(runs, theirs)
            yield name, way, *times, "{:.0e} in {:.2g}".format(*min(runs)), lead


def run(options):
    header = "problem", "way", *(f"{each:.0e}" for each in ACCURACIES), "least", "we win below"
    with jax.enable_x64():
        table("Cold start, float64: seconds to a relative RMS error", header, rows(options.only))
