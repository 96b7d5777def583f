"""The maps of Takahasi and Mori (Publ. RIMS 9, 1974), under which a pole at an end fades away.

With s = π sinh t, a finite axis is 1/(1 + e⁻ˢ), a half line eˢ, and a whole one sinh s. The
integrand then falls doubly exponentially in t, and the midpoint rule converges exponentially.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._distributions.base import strictly_between
from jaxmc._distributions.box import Box
from jaxmc._statistics.error_bar import POLE_DEPTH

# How far out an infinite axis goes, in float32 and in float64: as far as 1/x² needs, and no further
# than x⁵ or x¹² is in range.
_FARTHEST = (1e7, 1e24)
_LEAST_REACH = 2.6  # In t. It leaves under 1e-9 of an axis at each end.


class DoubleExponential(NamedTuple):
    """For each axis, the `step` in u, and how far t goes: `near` a finite end, and `far` out."""

    step: Any
    near: Any
    far: Any

    @classmethod
    def of(cls, counts: Sequence[int], box: Box) -> DoubleExponential:
        """For so many points on each axis. Fewer go less far, and so leave the middle enough."""
        dtype, points = box.lower.dtype, np.reshape(counts, box.lower.shape)
        wanted = np.maximum(np.log(points) + 0.3, _LEAST_REACH)
        # A pole's slope is still in range at the root of the least float.
        ends = float(np.finfo(dtype).tiny) ** -0.5, _FARTHEST[dtype == np.float64]
        reaches = (np.minimum(wanted, np.arcsinh(np.log(end) / np.pi)) for end in ends)
        return cls(*(np.asarray(a, dtype) for a in (1 / points, *reaches)))

    def at(self, box: Box, u: Array) -> tuple[Array, Array, Array]:
        """The point of `u`, its weight, and about what the rule leaves out there, over that weight.

        It leaves out what lies beyond the outermost point, or between an end and the next float.
        """
        lower, upper = jnp.asarray(box.lower), jnp.asarray(box.upper)
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        start, end = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
        finite, endless = has_lower & has_upper, ~has_lower & ~has_upper
        direction = (upper > lower).astype(u.dtype) - (upper < lower).astype(u.dtype)
        before = jnp.where(endless, self.far, self.near)
        span = before + jnp.where(finite, self.near, self.far)
        t = span * u - before
        s, slope = np.pi * jnp.sinh(t), np.pi * jnp.cosh(t) * span
        # The distance from the nearer end keeps its digits, where the position would not.
        share, width = 1 / (1 + jnp.exp(jnp.abs(s))), jnp.where(finite, box._width, 0)
        within = jnp.where(s < 0, start + width * share, end - width * share)
        outward = jnp.where(
            endless, jnp.sinh(s), jnp.where(has_lower, 1, -1).astype(u.dtype) * jnp.exp(s)
        )
        x = strictly_between(
            jnp.where(finite, within, start + end + direction * outward), lower, upper
        )
        stretch = direction * jnp.where(endless, jnp.cosh(s), jnp.exp(s))
        weights = slope * jnp.where(finite, width * share * (1 - share), stretch)

        gap = jnp.abs(x - jnp.where(finite, jnp.where(s < 0, start, end), start + end))
        meant = jnp.where(finite, jnp.abs(width) * share, jnp.abs(outward))
        outermost = (jnp.minimum(u, 1 - u) < self.step) & (jnp.abs(t) > 2)
        beyond = jnp.where(outermost, 1 / (slope * self.step), 0) + (gap > 2 * meant).astype(
            u.dtype
        )
        return x, weights.prod(), lax.stop_gradient(POLE_DEPTH * beyond.sum())
