"""Distributions of independent real components, drawn by inverting their distribution function."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxmc._core.autodiff import log_where
from jaxmc._core.numerics import every, next_up
from jaxmc._distributions.base import (
    Distribution,
    Draw,
    Facts,
    InverseMap,
    Motion,
    Placed,
    array_space,
    extent_between,
    interior,
    strictly_between,
)
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.probit import standard_tail_quantile
from jaxmc._engine.design import Space
from jaxmc._engine.random import inside

_LEAST_LUMP = -14.0  # A log mass. A smaller lump is no more than rounding moves anywhere else.
_TAIL = 3.0  # Standard deviations. Within these, the rounding of a sample averages out,
_FINE_SHARE = 2.0**-8  # unless one float holds this share of the tail beyond it.


def lump_width(dtype: Any) -> float:
    """How far a lump reaches from an edge at zero: far enough to hold a rescaled one too."""
    return float(jnp.finfo(dtype).tiny) * 2**26


class Univariate(Distribution):
    """A subclass gives the elementwise `_quantile`, `_log_pdf` and `_cdf`, and `_valid`.

    It overrides `_log_tail` and `_tail_quantile` as well if it can do better far from the centre.
    """

    _bounded: ClassVar[bool] = False
    _everywhere: ClassVar[bool] = False
    _piles: ClassVar[bool] = False
    _rough_tails: ClassVar[bool] = False  # Whether a tail's mass is known only to within eps.

    @property
    def _independent(self) -> bool:
        return True

    @property
    def _template(self) -> Array:
        """An array with the shape and type of a sample."""
        return jax.tree.leaves(self)[0]

    @property
    def _space(self) -> Space:
        facts = {"bounded": self._bounded, "everywhere": self._everywhere}
        return array_space(self._template, piles=self._piles and "_even" not in vars(self), **facts)

    def _valid(self) -> Array | bool:
        """Whether the parameters are in range."""
        return True

    def _edge_powers(self) -> tuple[Any, Any] | None:
        """The power of the distance as which the mass next to each edge grows, if that is known."""
        return None

    def _quantile(self, u: Array) -> Array:
        raise NotImplementedError

    def _log_pdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        raise TypeError(
            f"{type(self).__name__} has no distribution function, and one is needed here."
        )

    def _log_tail(self, x: Array, upper: Array) -> Array:
        """The log mass below the finite point `x`, or above it where `upper` holds."""
        mass = jnp.where(upper, 1 - self._cdf(x), self._cdf(x))
        return log_where(mass > 0, mass)

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        """The inverse of `_log_tail`."""
        return self._quantile(inside(jnp.where(upper, -jnp.expm1(log_mass), jnp.exp(log_mass))))

    def _from_normal(self, z: Array) -> Array:
        """The quantile at Φ(z), accurate in both tails."""
        return self._tail_quantile(log_ndtr(-jnp.where(z > 0, z, -z)), z > 0)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return Draw(self._quantile(u.reshape(self._template.shape)))

    @property
    def _has_far_tails(self) -> bool:
        """Whether a tail's quantile is found without going through a uniform."""
        return type(self)._tail_quantile is not Univariate._tail_quantile and not self._rough_tails

    def _from_normals(self, z: Array) -> Placed:
        if not self._has_far_tails:
            return super()._from_normals(z)
        z = z.reshape(self._template.shape)
        x = self._from_normal(z)
        spacing = next_up(jnp.abs(x)) - jnp.abs(x)
        shares = spacing * jnp.exp(self._log_pdf(x) - log_ndtr(-jnp.abs(z)))
        notable = (jnp.abs(z) > _TAIL) | (shares > _FINE_SHARE)
        return Placed(Draw(x), jnp.max(jnp.fmin(shares, 1), where=notable, initial=0))

    def _to_normals(self, x: Array) -> Array:
        if not self._has_far_tails:
            return super()._to_normals(x)
        below, above = (self._log_tail(x, jnp.full(x.shape, upper)) for upper in (False, True))
        z = standard_tail_quantile(jnp.minimum(below, above))
        return jnp.where(below < above, z, -z).ravel()

    def _locate(self, x: Array) -> Array:
        try:
            return jnp.exp(self._log_tail(x, jnp.zeros(x.shape, bool))).ravel()
        except (TypeError, NotImplementedError):  # It has no distribution function.
            return self._bisect(x).ravel()

    def _bisect(self, x: Array) -> Array:
        def halve(turn: Array, u: Array) -> Array:
            step = jnp.exp2(-2 - turn.astype(u.dtype))
            return u + jnp.where(self._quantile(u) < x, step, -step)

        start = jnp.full(x.shape, 0.5, self._space.dtype)
        return lax.fori_loop(np.int32(0), np.int32(jnp.finfo(start.dtype).nmant), halve, start)

    def _lumped(self) -> Self:
        return self._replace(_lumps=None) if self._piles else super()._lumped()

    def _log_lump(self, cut: Array, width: Array, upper: bool) -> Array:
        """The log mass between an edge and the point `cut`, which is `width` away."""
        if (powers := self._edge_powers()) is None:
            return self._log_tail(cut, jnp.full(cut.shape, upper))
        return self._log_pdf(cut) + jnp.log(width) - jnp.log(powers[upper])

    def _with_lump(self, terms: Array, x: Array, upper: bool) -> Array:
        """`terms`, with the mean density of the last few floats at an edge where `x` is one."""
        ends = [jnp.broadcast_to(end, x.shape).astype(x.dtype) for end in self._support() or ()]
        edge, middle = ends[upper], interior(ends[0], ends[1])
        still = lax.stop_gradient(jnp.where(jnp.isfinite(edge), edge, middle))
        spacing = jnp.abs(strictly_between(still, *ends) - still)
        # Rounding ends the lump halfway between these two floats.
        widths = jnp.maximum(jnp.stack([8 * spacing, 9 * spacing]), lump_width(x.dtype))
        cuts = jnp.where(jnp.isfinite(edge), edge, middle)[None] + (-widths if upper else widths)
        log_mass = jax.vmap(lambda cut, width: self._log_lump(cut, width, upper))
        logs = log_mass(cuts, widths)
        notable = jnp.isfinite(edge) & (logs[0] > _LEAST_LUMP)
        if self._edge_powers() is None:  # Far out, a tail's derivative may be NaN.
            logs = log_mass(jnp.where(notable[None], cuts, middle[None]), widths)
        logs -= jnp.log(widths)
        within = (x >= ends[0]) & (x <= ends[1]) & (jnp.abs(x - still) <= widths[0])
        return jnp.where(notable & within, logs.mean(0), terms)

    def _log_terms(self, x: Array) -> Array:
        terms = self._log_pdf(x)
        if "_lumps" in vars(self):
            for upper, edge in zip((False, True), self._support() or (), strict=True):
                if edge is not np.inf:
                    terms = self._with_lump(terms, x, upper)
        return terms

    def _log_density(self, x: Array) -> Array:
        return self._log_terms(x).sum()

    def _facts(self) -> Facts:
        return Facts(self._valid())

    def _motion(self) -> Motion:
        return super()._motion().within(self._support())

    def _inverse(self) -> InverseMap:
        return super()._inverse()._replace(locate=self._locate)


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
