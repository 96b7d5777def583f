"""Distributions whose quantiles are elementary functions."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.autodiff import log_where
from jaxmc._core.numerics import every
from jaxmc._distributions.base import extent_between, strictly_between
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.univariate import Univariate


class Uniform(Univariate):
    """Independent uniform components: a finite `Box` divided by its volume.

    Args:
        lower: Finite lower bounds. A sample has the broadcast shape of the two bounds.
        upper: Finite upper bounds, none below its lower bound.
    """

    _bounded = True

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self.lower, self.upper = parameters("Uniform", lower=lower, upper=upper)

    def _valid(self) -> Array:
        return every([jnp.isfinite(self.upper - self.lower), self.lower <= self.upper])

    def _support(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        return extent_between(self.lower, self.upper, xp)

    def _quantile(self, u: Array) -> Array:
        return strictly_between(self.lower + (self.upper - self.lower) * u, self.lower, self.upper)

    def _log_pdf(self, x: Array) -> Array:
        outside = (x < self.lower) | (x > self.upper)
        return jnp.where(outside, -np.inf, -jnp.log(self.upper - self.lower))

    def _cdf(self, x: Array) -> Array:
        return jnp.clip((x - self.lower) / (self.upper - self.lower), 0, 1)


class Exponential(Univariate):
    """Independent components with density `rate · exp(−rate · (x − loc))` above `loc`.

    Args:
        rate: Positive rates.
        loc: Where the support starts.

    Example:
        >>> tail = mc.Exponential(1.0, loc=3.0)
        >>> est = mc.expect(key, lambda z: z > 3, mc.Normal(0.0, 1.0), 10_000, proposal=tail)
        >>> print(f"{est.value:.5f}")
        0.00135
    """

    def __init__(self, rate: Numbers, loc: Numbers = 0) -> None:
        self.rate, self.loc = parameters("Exponential", rate=rate, loc=loc)

    def _valid(self) -> Array:
        return every([jnp.isfinite(self.loc), jnp.isfinite(self.rate), self.rate > 0])

    def _support(self) -> tuple[Any, Any]:
        return self.loc, np.inf

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        return self.loc, 1 / self.rate

    def _beyond(self, hazard: Array) -> Array:
        x = self.loc + hazard / self.rate
        return strictly_between(x, self.loc, jnp.full_like(hazard, np.inf))

    def _quantile(self, u: Array) -> Array:
        return self._beyond(-jnp.log1p(-u))

    def _log_pdf(self, x: Array) -> Array:
        return jnp.where(x < self.loc, -np.inf, jnp.log(self.rate) - self.rate * (x - self.loc))

    def _log_tail(self, x: Array, upper: Array) -> Array:
        hazard = self.rate * jnp.maximum(x - self.loc, 0)
        return jnp.where(upper, -hazard, log_where(hazard > 0, -jnp.expm1(-hazard)))

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        mass = jnp.exp(jnp.where(upper, -1, log_mass))
        below = jnp.where(
            mass < 0.5, jnp.log1p(-jnp.minimum(mass, 0.5)), jnp.log(-jnp.expm1(log_mass))
        )
        return self._beyond(-jnp.where(upper, log_mass, below))


class Cauchy(Univariate):
    """Independent Cauchy components: a safe, heavy-tailed proposal.

    Args:
        loc: Medians.
        scale: Positive half-widths at half the maximum.
    """

    _everywhere = True

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        self.loc, self.scale = parameters("Cauchy", loc=loc, scale=scale)

    def _valid(self) -> Array:
        return every([jnp.isfinite(self.loc), jnp.isfinite(self.scale), self.scale > 0])

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        return self.loc, self.scale

    def _at(self, below: Array, above: Array) -> Array:
        """The point with these masses on its two sides, found from the smaller for accuracy."""
        distance = self.scale / jnp.tan(math.pi * jnp.where(below < above, below, above))
        return self.loc + jnp.where(below < above, -distance, distance)

    def _quantile(self, u: Array) -> Array:
        return self._at(u, 1 - u)

    def _log_pdf(self, x: Array) -> Array:
        return -jnp.log1p(((x - self.loc) / self.scale) ** 2) - jnp.log(math.pi * self.scale)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        offset = x - self.loc
        return jnp.log(jnp.arctan2(self.scale, jnp.where(upper, offset, -offset)) / math.pi)

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        mass, rest = jnp.exp(log_mass), -jnp.expm1(log_mass)
        return self._at(jnp.where(upper, rest, mass), jnp.where(upper, mass, rest))


class PowerLaw(Univariate):
    """Independent components with density ∝ `x**exponent` on (0, 1): the cure for a pole at 0.

    Draws below the smallest normal float are raised to it.

    Args:
        exponent: Greater than −1.

    Example:
        >>> f = lambda x: x**-0.8 * jnp.exp(-x)
        >>> est = mc.integrate(key, f, mc.Box(0.0, 1.0), 10_000, proposal=mc.PowerLaw(-0.8))
        >>> print(f"{est.value:.2f}")
        4.35
    """

    _bounded = _piles = True

    def __init__(self, exponent: Numbers) -> None:
        (self.exponent,) = parameters("PowerLaw", exponent=exponent)

    def _valid(self) -> Array:
        return every([jnp.isfinite(self.exponent), self.exponent > -1])

    def _support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _edge_powers(self) -> tuple[Any, Any]:
        return self.exponent + 1, 1.0

    def _quantile(self, u: Array) -> Array:
        x = jnp.exp(jnp.log(u) / (self.exponent + 1))
        return strictly_between(x, jnp.zeros_like(x), jnp.ones_like(x))

    def _log_pdf(self, x: Array) -> Array:
        outside = (x <= 0) | (x > 1)
        log = jnp.log1p(self.exponent) + self.exponent * jnp.log(jnp.where(outside, 1, x))
        return jnp.where(outside, -np.inf, log)

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x <= 0, 0, jnp.where(x <= 0, 1, jnp.minimum(x, 1)) ** (self.exponent + 1))
