"""`box_probability` against SciPy's multivariate normal distribution function."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from benchmarks.timing import clock, race, table

KEYS = 32


class NormalBox(NamedTuple):
    cov: Any
    lower: Any
    upper: Any
    exact: float

    def estimate(self, key, n, **options):
        law = mc.MultivariateNormal(jnp.zeros(len(self.cov)), jnp.asarray(self.cov, float))
        return mc.box_probability(key, law, self.lower, self.upper, n, **options)


def alike(dim):
    return 0.5 + 0.5 * np.eye(dim)


def banded(dim, correlation):
    return correlation ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))


_UP = np.array([1, 1, 0, 1, 1, 0, 0, 1], bool)
# The exact values are one-dimensional integrals, or iterate a transition density.
BOXES = {
    "orthant100": NormalBox(alike(100), 0.0, np.inf, 1 / 101),
    "tail20": NormalBox(alike(20), 3.0, np.inf, 1.23358861e-8),
    "probit8": NormalBox(
        banded(8, 0.6), np.where(_UP, -0.5, -np.inf), np.where(_UP, np.inf, 0.5), 0.0445774654
    ),
    "box30": NormalBox(banded(30, 0.7), -2.0, 2.5, 0.55511853),
}


def by_scipy(box, n, seed):
    lower, upper = (np.broadcast_to(end, len(box.cov)) for end in (box.lower, box.upper))
    options = {"maxpts": n, "abseps": 0, "releps": 0, "rng": np.random.default_rng(seed)}
    return stats.multivariate_normal.cdf(upper, cov=box.cov, lower_limit=lower, **options)


def against_scipy(n):
    for name, box in BOXES.items():
        ours = jax.jit(lambda seed, box=box: box.estimate(jax.random.key(seed), n))
        ways = ours, partial(by_scipy, box, n)
        first = clock(partial(ours, KEYS))[1]
        runs = [[clock(partial(way, seed)) for way in ways] for seed in range(KEYS)]
        values = np.array([[getattr(a, "value", a) for a, _ in run] for run in runs], float)
        errors = np.sqrt(np.mean((values / box.exact - 1) ** 2, 0))
        seconds = np.median([[t for _, t in run] for run in runs], 0)
        own, theirs = errors**2 * seconds
        shown = (f"{e:.1e} in {t:.4f} s" for e, t in zip(errors, seconds, strict=True))
        yield name, n, *shown, f"{theirs / own:.3g}", f"{first:.1f}"


def likelihood(subjects=4000, n=256):
    """A multivariate probit of five answers, with a box for each subject."""
    random, cov = np.random.default_rng(0), jnp.asarray(banded(5, 0.5), float)
    means, up = jnp.asarray(random.normal(size=(subjects, 5))), random.random((subjects, 5)) < 0.5
    bounds = np.where(up, 0, -np.inf), np.where(up, np.inf, 0)
    keys = jax.random.split(jax.random.key(0), subjects)
    for label, method in {"default": None, "one replicate": mc.Sobol(replicates=1)}.items():

        def total(means, cov, method=method):
            def one(key, mean, lower, upper):
                law = mc.MultivariateNormal(mean, cov)
                return mc.box_probability(key, law, lower, upper, n, method=method).value

            return jnp.log(jax.vmap(one)(keys, means, *bounds)).sum()

        calls = {"value": total, "gradient": jax.value_and_grad(total, (0, 1))}
        warm, first = race({k: partial(jax.jit(call), means, cov) for k, call in calls.items()})
        yield label, *(f"{warm[k]:.3f} ({first[k]:.1f})" for k in calls)


def run(options):
    header = "box", "n", "relative RMS error", "SciPy's", "lead", "first call, s"
    with jax.enable_x64():
        rows = (row for n in (2**13, 2**16) for row in against_scipy(n))
        table(f"Normal boxes, float64, {KEYS} keys", header, rows)
    header = "method", "value, s (first call)", "with its gradient"
    table("A probit likelihood of 4,000 subjects, n = 256, float32", header, likelihood())
