"""Lebesgue measure on a box."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import every
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.base import (
    Draw,
    Facts,
    InverseMap,
    Measure,
    Motion,
    array_space,
    extent_between,
    strictly_between,
)
from jaxmc._distributions.parameters import Numbers, bounds_of, instead_of, parameters
from jaxmc._engine.design import Space
from jaxmc._engine.random import inside


def _lost_width(given: Any, rounded: Any) -> np.ndarray | None:
    """The widths as `given`, less those of the `rounded` bounds; None if that is of no account."""
    if is_traced(given, rounded):
        return None
    (a, b), (c, d) = ([np.asarray(end, np.float64) for end in ends] for ends in (given, rounded))
    dtype = rounded[0].dtype
    if (np.isinf(c) > np.isinf(a)).any() or (np.isinf(d) > np.isinf(b)).any():
        raise ValueError(
            f"Box's bounds must be infinite or within the range of {dtype}; got {a} and {b}. "
            "Rescale the variable, or use float64."
        )
    with np.errstate(invalid="ignore"):
        lost = (b - d) - (a - c)
        notable = np.abs(lost) > 4 * np.finfo(dtype).eps * np.abs(d - c)
    return np.where(notable, lost, 0).astype(dtype) if notable.any() else None


class Box(Measure):
    """Lebesgue measure on a box: `integrate` gives the ordinary integral.

    An infinite axis is mapped from (0, 1) by u/(1 − u), or by 1/(1 − u) − 1/u if both ends are
    infinite. That suits a feature of width about 1 near the finite end or the origin; for any
    other, rescale or pass a proposal. Each reversed axis changes the sign. No sample lies on a
    face. Some lie very far out, so write x·exp(−x) in place of x/exp(x), whose gradient is NaN
    there.

    An estimator also takes a list with a pair for each axis, such as `[(0, 1), (0, 2)]`.

    Args:
        lower: Lower bounds. A sample has the broadcast shape of the two bounds.
        upper: Upper bounds.

    Example:
        >>> est = mc.integrate(key, lambda x: jnp.exp(-x), mc.Box(0.0, jnp.inf), 2**14)
        >>> print(f"{est.value:.2f}")
        1.00
    """

    _static = ("_finite",)
    # What rounding the bounds took from each width. A slot is no leaf, so a box keeps its
    # structure. `_read` moves it to `_excess`, which is one.
    __slots__ = ("_lost",)
    _excess: Any = None

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self.lower, self.upper = parameters("Box", lower=lower, upper=upper)
        # Bounds known to be finite skip the maps for infinite ones.
        self._finite = all(
            not is_traced(end) and bool(np.isfinite(np.asarray(end)).all())
            for end in (self.lower, self.upper)
        )
        self._lost = _lost_width((lower, upper), (self.lower, self.upper))

    def _read(self) -> Self:
        lost = getattr(self, "_lost", None)
        return self if lost is None else self._replace(_excess=lost)

    @property
    def _width(self) -> Array:
        """The signed widths, as they were given."""
        width = jnp.asarray(self.upper) - self.lower
        return width if self._excess is None else width + self._excess

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        return extent_between(self.lower, self.upper, xp)

    @property
    def _space(self) -> Space:
        return array_space(self.lower, probability=False)

    def _map(self, u: Array) -> tuple[Array, Array]:
        """The point of `u`, shaped like the bounds, and the signed derivative along each axis."""
        lower, upper = jnp.asarray(self.lower), jnp.asarray(self.upper)
        if self._finite:
            return lower + (upper - lower) * u, self._width
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        start, end = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
        direction = (upper > lower).astype(u.dtype) - (upper < lower).astype(u.dtype)
        # The unused side is kept away from its pole, so that no derivative meets 0 × inf.
        rising, falling = 1 / jnp.where(has_upper, 1, 1 - u), 1 / jnp.where(has_lower, 1, u)
        outward = jnp.where(has_upper, 0, u * rising) - jnp.where(has_lower, 0, (1 - u) * falling)
        slope = jnp.where(has_upper, 0, rising**2) + jnp.where(has_lower, 0, falling**2)
        finite = has_lower & has_upper
        x = jnp.where(finite, start + (end - start) * u, start + end + direction * outward)
        width = end - start if self._excess is None else end - start + self._excess
        return x, jnp.where(finite, width, direction * slope)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        x, slope = self._map(u.reshape(self.lower.shape))
        return Draw(strictly_between(x, self.lower, self.upper), slope.prod())

    def _log_density(self, x: Array) -> Array:
        low, high = jnp.minimum(self.lower, self.upper), jnp.maximum(self.lower, self.upper)
        level = jnp.zeros((), x.dtype)
        if self._excess is not None:
            level += jnp.log1p(safe_divide(self._excess, self.upper - self.lower)).sum()
        return jnp.where(((x < low) | (x > high)).any(), -np.inf, level)

    def _locate(self, x: Array) -> Array:
        lower, upper = jnp.asarray(self.lower), jnp.asarray(self.upper)
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        offset = x - jnp.where(has_lower, lower, jnp.where(has_upper, upper, 0))
        near = jnp.abs(offset) / (1 + jnp.abs(offset))
        line = 0.5 + jnp.sign(upper) * offset / (2 * jnp.hypot(offset, 2) + 4)
        infinite = jnp.where(has_lower, near, jnp.where(has_upper, 1 - near, line))
        return inside(jnp.where(has_lower & has_upper, offset / (upper - lower), infinite)).ravel()

    def _log_draw_density(self, x: Array) -> Array:
        slope = self._map(self._locate(x).reshape(x.shape))[1]
        return self._log_density(x) - jnp.log(jnp.abs(slope)).sum()

    def _inverse(self) -> InverseMap:
        return super()._inverse()._replace(locate=self._locate, log_density=self._log_draw_density)

    def _facts(self) -> Facts:
        ends = (self.lower, self.upper)
        valid = every(jnp.isfinite(end) if self._finite else ~jnp.isnan(end) for end in ends)
        width = self._width  # It is NaN between two equal infinities.
        return Facts(valid, sign=jnp.where(jnp.isnan(width), 0, jnp.sign(width)).prod())

    def _motion(self) -> Motion:
        return super()._motion().within((self.lower, self.upper))


def check_box(box: Any, user: str, finite: bool = True) -> Box:
    """`box`, which must be a `Box` or a list of bounds; if `finite`, those are that or traced."""
    box = Box(*bounds) if (bounds := bounds_of(box)) else box
    if not isinstance(box, Box):
        raise TypeError(
            f"{user} needs a Box(lower, upper); got {type(box).__name__}.{instead_of(box)}"
        )
    known = [end for end in (box.lower, box.upper) if not is_traced(end)]
    if finite and any(np.isinf(np.asarray(end)).any() for end in known):
        raise ValueError(f"{user} needs a finite Box. For infinite bounds use integrate.")
    return box._read()
