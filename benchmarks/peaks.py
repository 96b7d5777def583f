"""Error at an equal and small number of evaluations, on peaks: Vegas and Auto against vegas."""

from dataclasses import replace

import jax
import numpy as np

import jaxmc as mc
from benchmarks import peers
from benchmarks.contest import estimator
from benchmarks.timing import table
from jaxmc import problems

KEYS = 100


def cases():
    widened = replace(problems.suite()["peak4"], measure=mc.Box([-1.0, 0.0, 0.0, 0.0], 1.0))
    yield "peak4 on [−1, 1] × [0, 1]³", widened, 10**4
    for n in (2 * 10**4, 10**5):
        yield "peak4 on [−2, 2] × [0, 2]³", problems.hard()["lost_peak"], n
    yield "diag6", problems.suite()["diag6"], 10**5


def rows():
    for name, problem, n in cases():
        f, dim = peers.on_cube(problem)
        integrand, seeds = peers.batched(f), range(KEYS)
        own = [estimator(problem, n, method) for method in (mc.Auto(), mc.Vegas())]
        values = [[way(seed).value for seed in seeds] for way in own]
        values.append([peers.vegas_cold(integrand, dim, n, seed)[0] for seed in seeds])
        values.append([peers.vegas_warm(integrand, dim, n, seed) for seed in seeds])
        errors = np.sqrt(np.mean((np.array(values, float) / problem.exact - 1) ** 2, 1))
        yield name, f"{n:,}", *(f"{error:.2g}" for error in errors)


def run(options):
    header = "problem", "n", "Auto", "Vegas", "vegas, one call", "vegas, with a warm-up"
    with jax.enable_x64():
        table(f"Relative RMS error on peaks, float64, {KEYS} keys", header, rows())
