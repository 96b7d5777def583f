"""Closed forms for the tails of other libraries' families. Theirs work by 1 − cdf, and overflow."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import softplus

from jaxmc._core.autodiff import log_complement


class Formula(NamedTuple):
    """One tail of a family.

    Attributes:
        parameters: From the library's distribution to the further arguments of the two functions.
        log_tail: The log mass of the tail beyond a point of the support.
        inverse: The point, from that log mass.
        upper: Which tail it is.
        everywhere, piles: As in `Space`.
    """

    parameters: Callable[[Any], list[Any]]
    log_tail: Callable[..., Array]
    inverse: Callable[..., Array]
    upper: bool = True
    everywhere: bool = False
    piles: bool = False


def _named(*names: str) -> Callable[[Any], list[Any]]:
    return lambda dist: [getattr(dist, name) for name in names]


def _laplace_tail(x: Array, loc: Array, scale: Array, skew: Array) -> Array:
    z, right = (x - loc) / scale, -jnp.log1p(skew**2)
    below = right + 2 * jnp.log(skew) + jnp.where(z > 0, 0, z) / skew
    return jnp.where(z > 0, right - z * skew, log_complement(below))


def _laplace_point(mass: Array, loc: Array, scale: Array, skew: Array) -> Array:
    right = -jnp.log1p(skew**2)
    below = (log_complement(mass) - right - 2 * jnp.log(skew)) * skew
    return loc + scale * jnp.where(mass < right, (right - mass) / skew, below)


def _secant_tail(x: Array, loc: Array, scale: Array) -> Array:
    z = (x - loc) / scale
    smaller = jnp.log(jnp.arctan(jnp.exp(jnp.where(z > 0, -z, z))) * (2 / math.pi))
    return jnp.where(z > 0, smaller, log_complement(smaller))


def _secant_point(mass: Array, loc: Array, scale: Array) -> Array:
    right = mass < -math.log(2)
    z = jnp.log(jnp.tan(jnp.where(right, jnp.exp(mass), -jnp.expm1(mass)) * (math.pi / 2)))
    return loc + scale * jnp.where(right, -z, z)


def _unsoftplus(y: Array) -> Array:
    return y + log_complement(-y)


_LAPLACE = Formula(_named("loc", "scale", "asymmetry"), _laplace_tail, _laplace_point, True, True)
FORMULAS = {
    "AsymmetricLaplace": _LAPLACE,
    "Laplace": _LAPLACE._replace(parameters=lambda dist: [dist.loc, dist.scale, 1.0]),
    "SoftLaplace": Formula(_named("loc", "scale"), _secant_tail, _secant_point, everywhere=True),
    "Logistic": Formula(
        _named("loc", "scale"),
        lambda x, loc, scale: -softplus((x - loc) / scale),
        lambda mass, loc, scale: loc + scale * _unsoftplus(-mass),
        everywhere=True,
    ),
    "Gumbel": Formula(
        _named("loc", "scale"),
        lambda x, loc, scale: -jnp.exp((loc - x) / scale),
        lambda mass, loc, scale: loc - scale * jnp.log(-mass),
        upper=False,
    ),
    "Weibull": Formula(
        _named("scale", "concentration"),
        lambda x, scale, k: -jnp.exp(k * jnp.log(x / scale)),
        lambda mass, scale, k: scale * jnp.exp(jnp.log(-mass) / k),
        piles=True,
    ),
    "Gompertz": Formula(
        _named("concentration", "rate"),
        lambda x, c, rate: -c * jnp.expm1(rate * x),
        lambda mass, c, rate: jnp.log1p(-mass / c) / rate,
    ),
    "Kumaraswamy": Formula(
        _named("concentration1", "concentration0"),
        lambda x, a, b: b * log_complement(a * jnp.log(x)),
        lambda mass, a, b: jnp.exp(log_complement(mass / b) / a),
        piles=True,
    ),
    "Dagum": Formula(
        _named("concentration", "sharpness", "scale"),
        lambda x, c, k, scale: -c * softplus(k * (jnp.log(scale) - jnp.log(x))),
        lambda mass, c, k, scale: scale * jnp.exp(-_unsoftplus(-mass / c) / k),
        upper=False,
        piles=True,
    ),
    "LowerTruncatedPowerLaw": Formula(
        _named("alpha", "low"),
        lambda x, alpha, low: (1 + alpha) * jnp.log(x / low),
        lambda mass, alpha, low: low * jnp.exp(mass / (1 + alpha)),
    ),
}
