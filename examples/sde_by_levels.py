"""A bond under Cox, Ingersoll and Ross's short rate, solved by Diffrax on ever finer grids.

python examples/sde_by_levels.py
"""

import math

import diffrax
import jax
import jax.numpy as jnp

import jaxmc as mc

SPEED, MEAN, VOLATILITY, START, YEARS = 0.5, 0.06, 0.15, 0.03, 2.0


def times(level):
    return jnp.linspace(0.0, YEARS, 2 ** (level + 1) + 1)


def discount(w, level):
    """exp(−∫ rate) along the path `w`. The state is the rate and its integral."""

    def drift(t, y, args):
        return jnp.stack([SPEED * (MEAN - y[0]), y[0]])

    def diffusion(t, y, args):
        return jnp.stack([VOLATILITY * jnp.sqrt(jnp.maximum(y[0], 0)), 0.0])

    # jaxmc draws the path, so that both grids share it and evenly spread points can serve.
    noise = diffrax.ControlTerm(diffusion, diffrax.LinearInterpolation(times(level), w))
    steps = len(w) - 1
    solution = diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), noise),
        diffrax.Euler(),
        t0=0.0,
        t1=YEARS,
        dt0=YEARS / steps,
        y0=jnp.array([START, 0.0]),
        max_steps=steps,
    )
    return jnp.exp(-solution.ys[-1, 1])


def price(key, n, levels):
    return mc.multilevel(key, discount, lambda level: mc.Brownian(times(level)), n, levels=levels)


def exact():
    root = math.hypot(SPEED, 2**0.5 * VOLATILITY)
    below = (root + SPEED) * math.expm1(root * YEARS) + 2 * root
    scale = 2 * root * math.exp((root + SPEED) * YEARS / 2) / below
    slope = 2 * math.expm1(root * YEARS) / below
    return scale ** (2 * SPEED * MEAN / VOLATILITY**2) * math.exp(-slope * START)


if __name__ == "__main__":
    estimate = price(jax.random.key(0), 2**17, levels=7)
    print(estimate.diagnostics.levels)
    print(f"{estimate}\nbias {estimate.diagnostics.bias:.1e}, exact {exact():.6f}")
