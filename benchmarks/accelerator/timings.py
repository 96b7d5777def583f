"""Throughput and accuracy per second in float32, beside what a user would write by hand."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.stats import qmc

import jaxmc as mc
from benchmarks.timing import clock, table
from jaxmc import problems

KEYS = 16
LONGEST = 0.5  # Seconds. A way whose call takes longer is not run at a larger n.
WEIGHTS = np.linspace(0.1, 0.15, 64, dtype=np.float32)


class Problem(NamedTuple):
    """A problem, with its samples by `jax.random` and from uniforms."""

    f: Callable
    measure: object
    exact: float
    dim: int
    draw: Callable
    from_uniform: Callable


def ridge(z):
    return jnp.exp(-0.5 * (WEIGHTS @ z) ** 2)


def box_problem():
    gauss = problems.suite()["gauss8"]
    return Problem(gauss.f, gauss.measure, gauss.exact, 8, jax.random.uniform, lambda u: u)


def normal_problem():
    exact = (1 + np.sum(WEIGHTS.astype(float) ** 2)) ** -0.5
    quantile = lambda u: jax.scipy.special.ndtri(jnp.clip(u, 2.0**-31, 1 - 2.0**-24))
    return Problem(ridge, mc.Normal([0.0] * 64, 1.0), exact, 64, jax.random.normal, quantile)


def by_vmap(problem, n, key):
    """The mean and its standard error. Past 2³⁰ numbers it goes by pieces, to fit in memory."""

    def moments(key, count):
        values = jax.vmap(problem.f)(problem.draw(key, (count, problem.dim)))
        return values.mean(), values.var()

    if (pieces := n * problem.dim // 2**30) <= 1:
        mean, variance = moments(key, n)
    else:
        each = lax.map(partial(moments, count=n // pieces), jax.random.split(key, pieces))
        mean, variance = (part.mean() for part in each)
    return mean, jnp.sqrt(variance / float(n))


def by_jaxmc(problem, n, key):
    est = mc.integrate(key, problem.f, problem.measure, n)
    return est.value, est.stderr


def compiled(function, *examples):
    return jax.jit(function).lower(*examples).compile()


def scipy_way(problem, n):
    """One scrambled set, which has no error bar, made on the host a piece at a time."""
    count = min(n, 2**24 // problem.dim)
    mean = compiled(
        lambda u: jax.vmap(lambda row: problem.f(problem.from_uniform(row)))(u).mean(),
        jax.ShapeDtypeStruct((count, problem.dim), np.float32),
    )

    def call(seed):
        engine = qmc.Sobol(problem.dim, seed=seed)
        means = [mean(engine.random(count).astype(np.float32)) for _ in range(n // count)]
        return np.mean(means, dtype=float), None

    return call


def keyed_way(estimate, jitted, problem, n):
    keys, call = [jax.random.key(seed) for seed in range(KEYS)], partial(estimate, problem, n)
    call = compiled(call, keys[0]) if jitted else call
    return lambda seed: call(keys[seed])


WAYS = {
    "jaxmc": partial(keyed_way, by_jaxmc, True),
    "jaxmc, no jit": partial(keyed_way, by_jaxmc, False),
    "vmap": partial(keyed_way, by_vmap, True),
    "SciPy's Sobol": scipy_way,
}


def ready(problem, n, name):
    """A way, as a function of a seed, after its first call."""
    call = WAYS[name](problem, n)
    jax.block_until_ready(call(0))
    return call


def rows(side_by_side, problem, largest, deadline):
    names = list(WAYS)
    for power in range(12, largest + 1, 2):
        if "jaxmc" not in names or time.perf_counter() > deadline:
            return
        n = 2**power
        calls = dict(zip(names, side_by_side(partial(ready, problem, n), names), strict=True))
        # Rounds interleave, to share the machine's noise.
        rounds = [[clock(partial(call, seed)) for call in calls.values()] for seed in range(KEYS)]
        seconds, errors = (dict.fromkeys(WAYS, math.nan) for _ in range(2))
        for name, runs in zip(names, zip(*rounds, strict=True), strict=True):
            seconds[name] = np.median([taken for _, taken in runs])
            values = np.array([float(value) for (value, _), _ in runs])
            errors[name] = np.sqrt(np.mean((values / problem.exact - 1) ** 2))
        cost = {name: errors[name] ** 2 * seconds[name] for name in WAYS}
        cells = (
            *(f"{n / seconds[name] / 1e6:,.1f}" for name in WAYS),
            f"{seconds['vmap'] / seconds['jaxmc']:.2f}",
            f"{errors['jaxmc']:.1e}",
            *(f"{cost[peer] / cost['jaxmc']:.3g}" for peer in ("vmap", "SciPy's Sobol")),
        )
        yield f"2^{power}", *(cell.replace("nan", "") for cell in cells)
        names = [name for name in names if seconds[name] < LONGEST]


def run(side_by_side, largest, deadline):
    """Print a table for each problem. A blank is a way that had grown too slow to run."""
    header = (
        "n",
        *(f"{name}, M/s" for name in WAYS),
        "throughput × vmap",
        "relative RMS error",
        "accuracy per second × vmap",
        "× SciPy's Sobol",
    )
    for title, problem in ("an 8-d box", box_problem()), ("64 normals", normal_problem()):
        title = f"The default method on {title}: warm medians and true errors of {KEYS} keys"
        table(title, header, rows(side_by_side, problem, largest, deadline))
    if time.perf_counter() > deadline:
        print("\nTime ran out, so rows may be missing. Raise --minutes.")
