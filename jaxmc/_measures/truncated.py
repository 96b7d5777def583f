"""A distribution restricted to an interval."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.autodiff import log_where, nudge
from jaxmc._base.numerics import every
from jaxmc._engine.space import Space
from jaxmc._measures.base import strictly_between, typical
from jaxmc._measures.foreign import as_measure
from jaxmc._measures.parameters import Numbers, parameters
from jaxmc._measures.univariate import Univariate


class Truncated(Univariate):
    """`dist`, given that each component lies between `lower` and `upper`.

    Masses are kept as logarithms and measured from the nearer tail, so a distribution can be cut
    far out on either side, in float32 too. Another library's class that is known only by its own
    `cdf` cannot: a tail of less than √eps makes the estimate `INVALID`.

    Args:
        dist: A continuous distribution of independent components, with a distribution function.
        lower: Lower bounds, which may be infinite.
        upper: Upper bounds, which may be infinite.

    Example:
        >>> tail = mc.Truncated(mc.Normal(0.0, 1.0), 6.0, jnp.inf)
        >>> print(f"{mc.expect(key, lambda z: z, tail, 2**14).value:.2f}")
        6.16
    """

    def __init__(self, dist: Any, lower: Numbers, upper: Numbers) -> None:
        measure = as_measure(dist, "Truncated's dist")
        if not isinstance(measure, Univariate):
            raise TypeError(
                "Truncated needs a continuous distribution of independent components; got "
                f"{type(dist).__name__}. Use Rejection for any other."
            )
        self.dist = measure
        template = self.dist._template
        like = np.zeros(template.shape, template.dtype)
        bounds = parameters("Truncated", dist=like, lower=lower, upper=upper)[1:]
        self.lower, self.upper = (end.astype(like.dtype) for end in bounds)
        if self.lower.shape != like.shape and like.shape != ():
            raise ValueError(
                f"Truncated's bounds, shaped {self.lower.shape}, do not fit samples shaped "
                f"{like.shape}. Give dist parameters of the full shape."
            )

    @property
    def _template(self) -> Array:
        return self.lower

    @property
    def _space(self) -> Space:
        return super()._space._replace(piles=self.dist._space.piles)

    @property
    def _has_far_tails(self) -> bool:
        return self.dist._has_far_tails

    def _support(self) -> tuple[Any, Any]:
        lower, upper = self.dist._support() or (-np.inf, np.inf)
        # At a tie the bound given here wins, so that it gets the whole derivative.
        return (
            jnp.where(self.lower >= lower, self.lower, lower),
            jnp.where(self.upper <= upper, self.upper, upper),
        )

    def _log_beyond(self, x: Array, upper: Array) -> Array:
        """`dist._log_tail`, for infinite `x` too."""
        tail = self.dist._log_tail(jnp.where(jnp.isinf(x), typical(self.dist), x), upper)
        limit = jnp.where((x > 0) == upper, -np.inf, jnp.zeros_like(tail))
        return jnp.where(jnp.isinf(x), limit, tail)

    def _tails(self) -> tuple[Array, Array, Array]:
        """Which tail to measure from; the log mass up to the inner end; the outer end's share."""
        lower, upper = self._support()
        side = self._log_beyond(lower, jnp.zeros(lower.shape, bool)) > -math.log(2)
        inner = self._log_beyond(jnp.where(side, lower, upper), side)
        return side, inner, self._log_beyond(jnp.where(side, upper, lower), side) - inner

    def _valid(self) -> Array:
        _, inner, gap = self._tails()
        rough = math.log(jnp.finfo(inner.dtype).eps) / 2 if self.dist._rough_tails else -np.inf
        return every([self.dist._valid(), self.lower < self.upper, inner > rough, gap < 0])

    def _between(self, below: Array, above: Array) -> Array:
        """The point with these shares of the mass on its two sides."""
        side, inner, gap = self._tails()
        outward, inward = jnp.where(side, above, below), jnp.where(side, below, above)
        mass = -jnp.expm1(gap)
        near = inward < 0.5
        share = jnp.where(
            near,
            jnp.log1p(-jnp.where(near, inward, 0) * mass),
            jnp.log(jnp.exp(gap) + outward * mass),
        )
        log_mass = inner + share
        log_mass = nudge(log_mass, -np.inf + jnp.zeros_like(share), jnp.full_like(share, -1e-30))
        return strictly_between(self.dist._tail_quantile(log_mass, side), *self._support())

    def _quantile(self, u: Array) -> Array:
        return self._between(u, 1 - u)

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        mass, rest = jnp.exp(log_mass), -jnp.expm1(log_mass)
        return self._between(jnp.where(upper, rest, mass), jnp.where(upper, mass, rest))

    def _log_pdf(self, x: Array) -> Array:
        _, inner, gap = self._tails()
        log_pdf = self.dist._log_terms(x) - inner - log_where(gap < 0, -jnp.expm1(gap))
        return jnp.where((x < self.lower) | (x > self.upper), -np.inf, log_pdf)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        side, inner, gap = self._tails()
        beyond = self._log_beyond(jnp.clip(x, *self._support()), side) - inner
        outward = jnp.exp(gap) - jnp.exp(beyond)
        mass = jnp.where(upper == side, outward, jnp.expm1(beyond)) / jnp.expm1(gap)
        return log_where(mass > 0, mass)
