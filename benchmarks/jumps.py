"""Integrals whose parameter moves a jump, written as a user would, with their exact derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc

DISCOUNT = np.exp(-0.05).item()
pdf, cdf = stats.norm.pdf, stats.norm.cdf


class Jump(NamedTuple):
    """`measure` is a function of the parameter, so that it is made in the precision of the test."""

    f: Any
    measure: Any
    at: Any
    exact: Any

    def value(self, key, n, **options):
        """The estimate, as a function of the parameter."""
        return lambda t: mc.integrate(key, self.f, self.measure(t), n, args=(t,), **options).value

    def sensitivity(self, key, n, **options):
        return mc.sensitivity(key, self.f, self.measure, self.at, n, **options)


def normals(*shape):
    return lambda _: mc.Normal(jnp.zeros(shape), 1.0)


def prices(z, spot):
    dates = z.size
    return spot * jnp.exp(jnp.cumsum(0.03 / dates + 0.2 / dates**0.5 * z))


def call(z, spot):
    return DISCOUNT * jnp.maximum(prices(z, spot)[-1] - 100, 0)


def digital(z, spot):
    return jnp.where(prices(z, spot)[-1] > 100, DISCOUNT, 0.0)


def asian_digital(z, spot):
    return jnp.where(prices(z, spot).mean() > 100, DISCOUNT, 0.0)


def barrier(z, spot):
    return jnp.where((prices(z, spot) > 90).all(), call(z, spot), 0.0)


def scanned_barrier(z, spot):
    def step(state, z):
        price = state[0] * jnp.exp(0.03 / 50 + 0.2 / 50**0.5 * z)
        return (price, state[1] & (price > 90)), None

    (price, alive), _ = jax.lax.scan(step, (spot, True), z)
    return jnp.where(alive, DISCOUNT * jnp.maximum(price - 100, 0), 0.0)


def barrier_as_box(key, spot, dates, n):
    """The same price: the chance of surviving and ending in the money, times the payoff then."""
    times = jnp.arange(1, dates + 1) / dates
    least = (jnp.log(jnp.where(times < 1, 90, 100) / spot) - 0.03 * times) / 0.2
    path, payoff = mc.Brownian(times), lambda w: spot * jnp.exp(0.03 + 0.2 * w[-1]) - 100
    chance = mc.box_probability(key, path, least, jnp.inf, n // 2)
    given = mc.expect(key, payoff, mc.Truncated(path, least, jnp.inf), n // 2)
    return DISCOUNT * chance.value * given.value


JUMPS = {
    "sum": Jump(lambda x, t: x.sum() > t, normals(2), 1.0, -pdf(0.5**0.5) / 2**0.5),
    "digital": Jump(digital, normals(1), 100.0, DISCOUNT * pdf(0.15) / 20),
    "asian": Jump(asian_digital, normals(16), 100.0, 0.03103484),
    "choice": Jump(
        lambda u, t: jnp.where(u < jnp.cos(t), 2.0, 3.0),
        lambda _: mc.Uniform(0.0, 1.0),
        0.5,
        np.sin(0.5),
    ),
    "barrier16": Jump(barrier, normals(16), 100.0, 0.7521815),
    "barrier50": Jump(scanned_barrier, normals(50), 100.0, 0.7815905),
    "least": Jump(
        lambda x, s: jnp.minimum(s + x[0], s + x[0] + x[1]) > 0,
        normals(2),
        0.0,
        pdf(0) * (1 + 0.5**0.5) / 2,
    ),
    "floor": Jump(
        lambda z, t: jnp.floor(t + 0.2 * z),
        normals(),
        0.25,
        pdf((np.arange(-5, 6) - 0.25) / 0.2).sum() / 0.2,
    ),
    "disc": Jump(
        lambda x, r: jnp.linalg.norm(x) < r, lambda _: mc.Box(-jnp.ones(2), 1.0), 0.7, 1.4 * np.pi
    ),
    "exponential": Jump(lambda x, _: x > 0.7, mc.Exponential, 2.0, -0.7 * np.exp(-1.4)),
    "bernoulli": Jump(lambda b, _: (b.astype(float) - 0.45) ** 2, mc.Bernoulli, 0.3, 0.1),
}
