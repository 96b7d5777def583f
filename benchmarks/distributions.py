"""Our inverse CDFs against JAX's own samplers and SciPy's quantile functions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from benchmarks.timing import race, table

N, SCIPY_N = 2**20, 2**15
LAWS = {
    "Gamma(2.5)": (mc.Gamma, jax.random.gamma, stats.gamma, (2.5,)),
    "Beta(2, 5)": (mc.Beta, jax.random.beta, stats.beta, (2.0, 5.0)),
    "StudentT(4)": (mc.StudentT, jax.random.t, stats.t, (4.0,)),
    "Poisson(30)": (mc.Poisson, jax.random.poisson, stats.poisson, (30.0,)),
}


def f(x):
    return jnp.tanh(x / 10)


def rows():
    key, u = jax.random.key(0), np.random.default_rng(0).random(SCIPY_N)
    for name, (ours, sampler, reference, shapes) in LAWS.items():

        def by_hand(key, *shapes, sampler=sampler):
            values = f(sampler(key, *shapes, (N,)))
            return values.mean(), values.std()

        def own(scale, ours=ours, shapes=shapes):
            return ours(*(scale * shape for shape in shapes))

        varying = mc.Chain(mc.Uniform(0.9, 1.1), own)
        warm, first = race(
            {
                "shared": partial(mc.expect, key, f, ours(*shapes), N),
                "varying": partial(mc.expect, key, lambda s: f(s[1]), varying, N),
                "jax": partial(jax.jit(by_hand), key, *shapes),
                "scipy": partial(reference(*shapes).ppf, u),
            },
            rounds=3,
        )
        slower = warm["jax"], warm["scipy"] * N / SCIPY_N
        yield (
            name,
            f"{N / warm['shared'] / 1e6:.0f}",
            *(f"{seconds / warm['shared']:.1f}" for seconds in slower),
            f"{warm['jax'] / warm['varying']:.1f}",
            f"{first['shared']:.1f}",
        )


def run(options):
    header = "law", "M/s", "× jax.random", "× ppf", "in a Chain, × jax.random", "first call, s"
    table("Draws by the default method, float32", header, rows())
