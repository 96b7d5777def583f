"""A look at the faces of the cube, or the far tails, before a way is sent there in earnest."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._adaptive.rotation import Rotation
from jaxmc._adaptive.warps import Warp
from jaxmc._adaptive.ways import WIDE_LATTICE
from jaxmc._core.reductions import row_sum, times
from jaxmc._distributions.probit import standard_quantile

SIDES = np.array([0] * 5 + [1] * 3 + [2] * 8)  # For each block of the two replicates.
_FARTHEST = 6.5  # Standard deviations: once in ten billion.
_LEADING = 4  # Rotated axes. Later ones are hardly widened.
# What the last float before a face loses of a pole, over its own share: 2.3 for the power −0.7.
_POLE_DEPTH = 3.0


class Faces(Warp):
    """Moves one coordinate of each point as far out as any way can take it.

    On the cube that is to the least uniform, to eps, or to the last float below 1, in turn along
    the `SIDES` of a round. With a `rotation` it is to the far tails of the leading axes.
    """

    def __init__(self, bounded: bool, rotation: Rotation | None) -> None:
        self.bounded, self.rotation = bounded, rotation

    def __call__(self, v: Array, coins: Array, setting: Array) -> tuple[Array, Array]:
        (dim, count), info = v.shape, jnp.finfo(v.dtype)
        side, weights = np.repeat(SIDES, count // len(SIDES)), jnp.ones_like(coins)
        axes = dim if self.rotation is None else min(dim, _LEADING)
        moved = np.arange(dim)[:, None] == np.arange(count)[None] % axes
        if self.rotation is None:
            ends = np.array([info.eps**2, info.epsneg, 1 - info.epsneg], v.dtype)[side]
            u = jnp.where(moved, ends[None], v)
            return u if self.bounded else standard_quantile(u), weights
        ends = np.where(side == 2, _FARTHEST, -_FARTHEST).astype(v.dtype)[None]
        ends = ends * self.rotation.widths(WIDE_LATTICE.setting)
        return self.rotation.forth(jnp.where(moved, ends, standard_quantile(v))), weights


def lost_at_faces(sizes: Array, dim: int, bounded: bool) -> Array:
    """The share of each column that lies past the last floats, from the `sizes` of that round.

    Floats are finer near 0, unless the measure rounds them. A pole then stops growing, and how far
    it has grown by the least uniform tells where.
    """
    eps, sides = float(jnp.finfo(sizes.dtype).epsneg), np.eye(3)[SIDES]
    least, low, high = dim * times(sizes, sides / sides.sum(0)).T
    depth = jnp.clip(jnp.log(least + 2) / jnp.log(low + 2), 1, 2) if bounded else 2
    # An integrand that is bounded near the faces has a few floats' worth there, and loses none.
    return _POLE_DEPTH * jnp.maximum(eps**depth * least + eps * (high - 4 * dim), 0)


def rounding_share_of(u: Array) -> Array:
    """Near one for a point on the last floats before a face, and falling fast away from those."""
    info = jnp.finfo(u.dtype)
    rounding_shares = jnp.maximum(float(info.epsneg) / (1 - u), float(info.eps) ** 2 / u)
    return jnp.minimum(row_sum(rounding_shares**2), 1)
