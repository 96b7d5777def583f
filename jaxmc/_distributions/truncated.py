"""A distribution restricted to an interval, which may be narrow or far out in a tail.

The quantile of `Normal(2, 1e-4)` on (0, 1) is 2 − 1e-4·z with z near 10⁴, and its derivative in the
mean is 1 − 0.99999999. No formula in the whole law's own terms keeps those digits. But the slope of
the log density is known to full relative precision, with all its derivatives. So that slope is
interpolated at Chebyshev points next to the end, and masses and offsets follow from it by
quadrature, with no difference of near numbers.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, legendre

from jaxmc._core.autodiff import largest_in_batch, log_where, nudge, tangents_of
from jaxmc._core.numerics import every
from jaxmc._distributions.base import strictly_between, typical
from jaxmc._distributions.brownian import Brownian
from jaxmc._distributions.convert import as_measure
from jaxmc._distributions.normal import LogNormal, MultivariateNormal, Normal
from jaxmc._distributions.normal_box import TruncatedNormal
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.univariate import Univariate
from jaxmc._engine.design import Space

Elementwise = Callable[[Array], Array]
_TERMS, _MAX_STEPS = 12, 16
_POINTS = chebyshev.chebpts1(_TERMS)
_MOST_MASS = 0.2  # With more than this, the whole law's formulas lose few digits.


@functools.cache
def _series_of_means() -> np.ndarray:
    """From a function at `_POINTS` to the Chebyshev series of its mean between −1 and a point."""
    series = np.linalg.inv(chebyshev.chebvander(_POINTS, _TERMS - 1))
    integrals = chebyshev.chebvander(_POINTS, _TERMS) @ chebyshev.chebint(series, lbnd=-1)
    return series @ (integrals / (_POINTS[:, None] + 1))


def _stacked(numbers: np.ndarray, like: Array) -> np.ndarray:
    """`numbers`, along new axes before those of `like`."""
    return numbers.astype(like.dtype).reshape(numbers.shape + (1,) * like.ndim)


def _times(matrix: np.ndarray, series: Array) -> Array:
    return (_stacked(matrix, series[0]) * series[None]).sum(1)


def _with_slopes(log_pdf: Elementwise, points: Array) -> tuple[Array, Array]:
    return jax.jvp(jax.vmap(log_pdf), (points,), (jnp.ones_like(points),))


@jax.custom_jvp
@jax.jit
def _chebyshev(series: Array, s: Array) -> Array:
    """The sum of a series whose terms run along its first axis, by Clenshaw's recurrence."""

    def lower(state: Any, term: Array) -> Any:
        return (lax.broadcast_to_rank(term, s.ndim) + 2 * s * state[0] - state[1], state[0]), None

    zeros = jnp.zeros(jnp.broadcast_shapes(series.shape[1:], s.shape), s.dtype)
    first, second = lax.scan(lower, (zeros, zeros), series, reverse=True, unroll=True)[0]
    return first - s * second


@functools.partial(_chebyshev.defjvp, symbolic_zeros=True)
def _chebyshev_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The recurrence's own transpose would compile to a loop for each term."""
    (series, s), moves = primals, tangents_of(tangents)
    value = _chebyshev(series, s)
    slope = jnp.zeros_like(value)
    if 0 in moves:
        basis = _chebyshev(_stacked(np.eye(_TERMS), s), s[None])
        slope += (basis * jnp.expand_dims(moves[0], range(1, s.ndim - series.ndim + 2))).sum(0)
    if 1 in moves:
        derivative = np.pad(chebyshev.chebder(np.eye(_TERMS)), [(0, 1), (0, 0)])
        slope += _chebyshev(_times(derivative, series), s) * moves[1]
    return value, slope


def _efolds(dtype: Any) -> float:
    """How far a density must fall for the rest of its mass to be lost in rounding."""
    return -1.5 * math.log(jnp.finfo(dtype).eps)


class Sliver(NamedTuple):
    """The density at `edge + reach·y`, as `exp(−y·rate(y))` times that at `edge`, for y in (0, 1).

    Attributes:
        edge: The denser end of the interval.
        reach: The signed distance to the other end, or to where the density underflows.
        end: The y of that point, which is 1, with the derivative of the interval's width.
        series: The Chebyshev coefficients of `rate`, along a first axis.
    """

    edge: Array
    reach: Array
    end: Array
    series: Array

    @classmethod
    def fit(cls, log_pdf: Elementwise, edge: Array, reach: Array, end: Array) -> Sliver:
        """From the elementwise log density."""
        points = edge[None] + reach[None] * _stacked((_POINTS + 1) / 2, edge)
        rates = -reach[None] * _with_slopes(log_pdf, points)[1]
        series = _times(_series_of_means(), rates - rates[:1])
        return cls(edge, reach, end, series.at[0].add(rates[0]))

    def _rate(self, y: Array) -> Array:
        """The mean slope of −log density between 0 and `y`."""
        return _chebyshev(self.series, 2 * y - 1)

    @jax.jit
    def _around(self, y: Array, outward: Array) -> tuple[Array, Array, Array]:
        """At `y`: the log density, about how fast it falls, and one side's mass over it."""
        here, first = self._rate(jnp.stack([y, jnp.zeros_like(y)]))
        slope = lax.stop_gradient(2 * here - first)
        span = _efolds(y.dtype) / jnp.maximum(slope, 1)
        width = jnp.where(outward, jnp.where(self.end - y < span, self.end - y, span), -y)
        nodes, weights = legendre.leggauss(40 if y.dtype == np.float64 else 16)
        points = y[None] + width[None] * _stacked((nodes + 1) / 2, y)
        heights = jnp.exp(jnp.minimum((y * here)[None] - points * self._rate(points), 80))
        mean = (_stacked(weights / 2, y) * heights).sum(0)
        return -y * here, slope, jnp.where(outward, width, -width) * mean

    @property
    def _mass(self) -> Array:
        return self._around(jnp.zeros_like(self.edge), jnp.ones(self.edge.shape, bool))[2]

    def quantile(self, below: Array, above: Array) -> Array:
        """The point with these shares of the mass on its two sides."""
        inner, outer = (
            jnp.where(self.reach > 0, *pair) for pair in ((below, above), (above, below))
        )
        outward = outer < inner
        share = jnp.maximum(jnp.where(outward, outer, inner), float(jnp.finfo(inner.dtype).tiny))
        y = _solve(self, jnp.log(share) + jnp.log(self._mass), outward)
        return self.edge + self.reach * y

    def _excess(self, y: Array, log_mass: Array, outward: Array) -> tuple[Array, Array]:
        """Newton's step toward the y with that mass on one side; and how fast the density falls."""
        log_density, slope, ratio = self._around(y, outward)
        excess = ratio - jnp.exp(jnp.minimum(log_mass - log_density, 60))
        return jnp.where(outward, excess, -excess), slope

    def _place(self, x: Array) -> tuple[Array, Array]:
        """The y of `x`, kept within (0, 1), and whether it had to be."""
        y = (x - self.edge) / self.reach
        return jnp.where(y < 0, 0, jnp.where(y > 1, self.end, y)), y > 1

    def log_pdf(self, x: Array, whole: Elementwise) -> Array:
        """The normalised log density. That of the `whole` law serves beyond the reach."""
        y, beyond = self._place(x)
        far = whole(jnp.where(beyond, x, self.edge)) - whole(self.edge)
        near = -y * self._rate(y)
        return jnp.where(beyond, far, near) - jnp.log(jnp.abs(self.reach) * self._mass)

    def log_tail(self, x: Array, upper: Array) -> Array:
        """The log share of the mass below `x`, or above it where `upper` holds."""
        y, outward = self._place(x)[0], upper == (self.reach > 0)
        far = (y > 0.5) | (y * self._rate(y) > 1)  # Whether the outer side is the smaller.
        log_density, _, ratio = self._around(y, far)
        share = log_density + log_where(ratio > 0, ratio / self._mass)
        return jnp.where(far == outward, share, jnp.log1p(-jnp.exp(share)))


@jax.custom_jvp
def _solve(sliver: Sliver, log_mass: Array, outward: Array) -> Array:
    """The y with this mass on one side, by steps that are exact for an exponential density."""

    def improve(state: Any) -> Any:
        turn, y, _ = state
        excess, slope = sliver._excess(y, log_mass, outward)
        slope = jnp.maximum(slope, 0.01)
        step = -jnp.log1p(-jnp.minimum(slope * excess, 0.999)) / slope
        going = jnp.abs(step) * jnp.maximum(slope, 1) > float(jnp.finfo(y.dtype).eps) ** 0.4
        return turn + 1, jnp.clip(y + step, 0, 1), going.any()

    rate = jnp.maximum(sliver._rate(jnp.zeros_like(log_mass)), 1)
    guess = jnp.where(outward, -(log_mass + jnp.log(rate)) / rate, jnp.exp(log_mass))
    start = np.int32(0), jnp.clip(guess, 0, 1), np.True_
    return lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & state[2], improve, start)[1]


@_solve.defjvp
def _implicit_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    y = _solve(*primals)
    excess = lambda sliver, log_mass: sliver._excess(y, log_mass, primals[2])[0]
    return y, jax.jvp(excess, primals[:2], tangents[:2])[1]


def survey(log_pdf: Elementwise, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Where the density between the bounds is a sliver that the series fits; and its reach."""
    info, ends = jnp.finfo(lower.dtype), jnp.stack([lower, upper])
    inside = strictly_between(jnp.where(jnp.isinf(ends), 0, ends), lower[None], upper[None])
    logs, slopes = _with_slopes(log_pdf, inside)
    logs = jnp.where(jnp.isinf(ends), -np.inf, logs)
    # In a slice too narrow for the two to differ, the lower end serves.
    rising = logs[1] > logs[0]
    edge, rate = jnp.where(rising, upper, lower), jnp.where(rising, slopes[1], -slopes[0])
    depth = -1.25 * math.log(info.tiny)
    length = jnp.minimum(upper - lower, jnp.where(rate > 0, depth / rate, np.inf))
    bounded = jnp.isfinite(length) & jnp.isfinite(edge) & (length > 0)
    edge, length = jnp.where(bounded, edge, 0), jnp.where(bounded, length, 1)
    sliver = Sliver.fit(log_pdf, edge, jnp.where(rising, -length, length), jnp.ones_like(edge))

    sizes, efolds = jnp.abs(sliver.series), _efolds(edge.dtype)
    # The points are rounded too, which moves each slope by its derivative.
    noise = 4 * float(info.eps) * (1 + sizes[0] + sizes[1] * jnp.abs(edge) / length)
    span = efolds / jnp.maximum(rate * length, efolds)
    marks = jnp.stack([span, span / 2])
    fall, halfway = marks * sliver._rate(marks)
    resolved = (halfway > -1) & (fall < 2.7 * efolds) & ((span == 1) | (fall > efolds / 1.5))
    slight = logs.max(0) + jnp.log(length / jnp.maximum(rate * length, 1)) < math.log(_MOST_MASS)
    return bounded & (sizes[-3:].max(0) <= noise) & resolved & slight, sliver.reach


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


class _OrNormal(type):
    """Makes a `TruncatedNormal` of a correlated normal. Pickle would call a `__new__` too."""

    def __call__(cls, dist: Any, lower: Numbers, upper: Numbers) -> Any:
        if isinstance(dist, MultivariateNormal | Brownian):
            return TruncatedNormal("Truncated", dist, lower, upper)
        return super().__call__(dist, lower, upper)


class Truncated(Cut, metaclass=_OrNormal):
    """`dist`, given that each component lies between `lower` and `upper`.

    The interval may be narrow, or far out on either side, in float32 too: a draw is then found as
    an offset from its denser end, so that it and its derivatives keep their digits.

    A `MultivariateNormal` or a `Brownian` is drawn as by `box_probability`, with weights. It then
    serves `expect`, which normalises those, and `sample` with `weights=True`.

    Args:
        dist: One of those two, or a continuous distribution of independent components, with a
            distribution function.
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
                "Truncated needs a continuous distribution of independent components, with a cdf, "
                f"or mc.MultivariateNormal; got {type(dist).__name__}. Use Rejection for any other."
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
