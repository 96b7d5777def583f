"""A distribution restricted to an interval."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import largest_in_batch, log_where, nudge
from jaxmc._base.numerics import every
from jaxmc._engine.space import Space
from jaxmc._measures.base import strictly_between, typical
from jaxmc._measures.foreign import as_measure
from jaxmc._measures.normal import LogNormal, Normal
from jaxmc._measures.parameters import Numbers, parameters
from jaxmc._measures.sliver import Sliver, survey
from jaxmc._measures.univariate import Univariate


class Cut(Univariate):
    """`dist` between two bounds, by its own tails. That suits an interval with much of its mass.

    Masses are kept as logarithms, and measured from the nearer tail.
    """

    def __init__(self, dist: Univariate, lower: Array, upper: Array) -> None:
        self.dist, self.lower, self.upper = dist, lower, upper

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

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        loc, scale = self.dist._extent(xp)
        centre = xp.clip(loc, self.lower, self.upper)
        if isinstance(self.dist, Normal | LogNormal):  # These narrow as the cut moves out.
            scale = scale / xp.maximum(xp.abs(centre - loc) / scale, 1)
        return centre, xp.minimum(scale, (self.upper - self.lower) / 4)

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


class Truncated(Cut):
    """`dist`, given that each component lies between `lower` and `upper`.

    The interval may be narrow, or far out on either side, in float32 too: a draw is then found as
    an offset from its denser end, so that it and its derivatives keep their digits.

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

    def _surveyed(self) -> tuple[Array, Array, Cut]:
        """Which components are slivers; their reach; and the others, with those left uncut."""
        still = lax.stop_gradient(self)
        thin, reach = survey(still.dist._log_pdf, *still._support())
        lower, upper = jnp.where(thin, -np.inf, self.lower), jnp.where(thin, np.inf, self.upper)
        return thin, reach, Cut(self.dist, lower, upper)

    def _either(self, wide: Callable[[Cut], Array], slim: Callable[[Sliver], Array]) -> Array:
        """`slim` of the components that are slivers, and `wide` of the others."""
        thin, reach, cut = self._surveyed()

        @jax.checkpoint  # Or a derivative would store this branch's values where it is not taken.
        def with_slivers(others: Array) -> Array:
            lower, upper = self._support()
            edge = jnp.where(thin, jnp.where(reach > 0, lower, upper), typical(self.dist))
            whole = thin & (upper - lower <= jnp.abs(reach))
            end = jnp.where(whole, upper - lower, 1) / jnp.where(whole, jnp.abs(reach), 1)
            sliver = Sliver.fit(self.dist._log_pdf, edge, jnp.where(thin, reach, 0), end)
            return jnp.where(thin, slim(sliver._replace(reach=jnp.where(thin, reach, 1))), others)

        return lax.cond(largest_in_batch(thin.any()), with_slivers, lambda x: x, wide(cut))

    def _valid(self) -> Array:
        return every([self.lower < self.upper, self._surveyed()[2]._valid()])

    def _between(self, below: Array, above: Array) -> Array:
        if isinstance(self.dist, LogNormal):  # Its tails are slivers only in the logarithm.
            lower, upper = (_log_bound(end) for end in self._support())
            logs = self._replace(dist=self.dist._normal, lower=lower, upper=upper)
            x = jnp.exp(logs._between(below, above))
        else:
            x = self._either(
                lambda cut: cut._between(below, above), lambda s: s.quantile(below, above)
            )
        return strictly_between(x, *self._support())

    def _log_pdf(self, x: Array) -> Array:
        log_pdf = self._either(
            lambda cut: cut._log_pdf(x), lambda s: s.log_pdf(x, self.dist._log_pdf)
        )
        lower, upper = self._support()
        return jnp.where((x < lower) | (x > upper), -np.inf, log_pdf)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        return self._either(lambda cut: cut._log_tail(x, upper), lambda s: s.log_tail(x, upper))


def _log_bound(end: Array) -> Array:
    return jnp.where(end == np.inf, end, log_where((end > 0) & (end < np.inf), end))
