"""Poles on a face, by `Auto` and by the tanh-sinh rule."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc as mc
from benchmarks.timing import table

N, POINTS, KEYS = 2**14, 200, 100


def decay(x, power):
    return x**-power * jnp.exp(-x)


def cases():
    for power in (0.5, 0.6, 0.7, 0.8, 0.9):
        exact = special.gamma(1 - power) * special.gammainc(1 - power, 1)
        yield f"x^−{power} e^−x", decay, 1.0, power, exact
    yield "log x", lambda x, _: jnp.log(x), 1.0, 0.0, -1
    yield "e^−x/√x to ∞", decay, np.inf, 0.5, np.pi**0.5
    yield "(1 − x)^−0.9", lambda x, power: (1 - x) ** -power, 1.0, 0.9, 10


def rows():
    @jax.jit(static_argnums=(0, 1))
    def both(f, upper, power):
        box, keys = mc.Box(0.0, upper), jax.random.split(jax.random.key(0), KEYS)
        run = lambda key: mc.integrate(key, f, box, N, args=(power,), method=mc.Auto())
        return jax.lax.map(run, keys), mc.quadrature(
            f, box, POINTS, rule="tanh-sinh", args=(power,)
        )

    for name, f, upper, power, exact in cases():
        estimates, value = both(f, upper, power)
        error = np.sqrt(np.mean((estimates.value / exact - 1) ** 2))
        yield (
            name,
            f"{error:.0e}",
            f"{1 - estimates.ok.mean():.0%}",
            f"{abs(value / exact - 1):.0e}",
        )


def run(options):
    header = "integrand", "Auto: relative RMS error", "flagged", "tanh-sinh: relative error"
    with jax.enable_x64():
        table(f"Poles, float64: n = 2¹⁴ on {KEYS} keys, and {POINTS} points", header, rows())
