"""A look at the faces of the cube, or the far tails, before a way is sent there in earnest."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._auto.rotation import Rotation
from jaxmc._auto.sums import row_sum
from jaxmc._auto.warps import Warp
from jaxmc._auto.ways import WIDE_LATTICE
from jaxmc._measures.probit import standard_quantile

_FARTHEST = 13.0  # Standard deviations: those of a widened variate, once in ten billion.
_LEADING = 4  # Rotated axes. Later ones are hardly widened.


class Faces(Warp):
    """Moves one coordinate of each point as far out as a way with fading weights can.

    On the cube, a point's weight is then the share of the measure that the last float holds. Its
    weighted value is about what is lost there, if the integrand has a pole.
    """

    def __init__(self, rotation: Rotation | None) -> None:
        self.bounded, self.rotation = rotation is None, rotation

    def __call__(self, v: Array, coins: Array, setting: Array) -> tuple[Array, Array]:
        (dim, count), info = v.shape, jnp.finfo(v.dtype)
        turn, axes = np.arange(count) % 3, dim if self.bounded else min(dim, _LEADING)
        moved = np.arange(dim)[:, None] == np.arange(count)[None] // 3 % axes
        if self.rotation is None:
            ends = np.array([info.eps**2, info.epsneg, 1 - info.epsneg], v.dtype)[turn]
            weights = np.where(turn > 0, 3 * dim * info.epsneg, 0).astype(v.dtype)
            return jnp.where(moved, ends[None], v), jnp.asarray(weights)
        ends = np.array([-_FARTHEST, _FARTHEST, _FARTHEST], v.dtype)[turn]
        reach = self.rotation.widths(WIDE_LATTICE.setting) / 2
        z = self.rotation.forth(jnp.where(moved, reach * ends[None], standard_quantile(v)))
        return z, jnp.zeros_like(v[0])


def grain_of(u: Array) -> Array:
    """Near one for a point on the last floats before a face, and falling fast away from those."""
    info = jnp.finfo(u.dtype)
    grains = jnp.maximum(float(info.epsneg) / (1 - u), float(info.eps) ** 2 / u)
    return jnp.minimum(row_sum(grains**2), 1)
