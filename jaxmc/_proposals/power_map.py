"""A map of each axis that flattens a pole on a face of the cube.

If f grows as u^−α, then u = v^p with p = 1/(1 − α) leaves f du/dv bounded. Both ends of an axis
take such a power in u = 1 − (1 − v^p)^q (Kumaraswamy, J. Hydrol. 46, 1980). The powers are read
from how the integrand grows on the way to each face.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import largest_in_batch, log_complement
from jaxmc._core.reductions import row_sum
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.design import Points
from jaxmc._engine.kernel import PilotValues
from jaxmc._engine.random import inside

DEPTHS = 5  # At which each face is looked at.
_WEAKEST, _STEEPEST = 0.2, 0.98  # Exponents. A weaker pole needs no map, and 1 has no integral.
_STEADY = 0.7  # A growth that falls below this share of what it was is that of a peak, not a pole.
_MOST_VARIANCE = 64.0  # Of the weights. A sum of poles on many axes would lose more than it gains.


def _depths(dtype: Any) -> np.ndarray:
    """(2, DEPTHS), distances from 0 and from 1. At the last, a pole's slope is still in range."""
    info = np.finfo(dtype)
    near = 2.0 ** -np.round(info.nmant * np.array([0.5, 0.75, 1]))
    return np.array([[*near, near[2] ** 2, float(info.tiny) ** 0.5], [*near, near[2], near[2]]])


def toward_faces(u: Array) -> Array:
    """The points `u` (dim, points), taken in turn to each depth of each face of each axis."""
    dim, count = u.shape
    depths = _depths(u.dtype)
    ends = np.resize(np.concatenate([depths[0], 1 - depths[1]]), count).astype(u.dtype)
    run = np.arange(count) // (2 * DEPTHS)
    return jnp.where(np.arange(dim)[:, None] == run[None] % dim, ends[None], u[:, run])


class PowerMap(NamedTuple):
    """The map. Its fields are (2, dim), for the face at 0 and the one at 1.

    Attributes:
        powers: One, where there is no pole.
        log_depths: How near it goes. Beyond, the pole is taken to keep its exponent.
    """

    powers: Array
    log_depths: Array

    @classmethod
    def fit(cls, seen: PilotValues, dim: int) -> tuple[PowerMap, Array]:
        """From the values at `toward_faces`; and for each column, the log of the mass beyond."""
        dtype, columns = seen.values.dtype, len(seen.values)
        whole = seen.values.shape[1] // (2 * DEPTHS * dim) * 2 * DEPTHS * dim
        sizes = jnp.abs(seen.values[:, :whole]).reshape(columns, -1, dim, 2, DEPTHS).mean(1)
        logs, depths = jnp.log(sizes), np.log(_depths(dtype)).astype(dtype)[None, None]
        spans = np.maximum(-np.diff(depths), 1)
        rates = jnp.nan_to_num(jnp.diff(logs) / spans, posinf=0, neginf=0)
        steepest = rates[..., 1:].max(3)
        pole = (steepest > _WEAKEST) & (rates[..., 1] > _STEADY * rates[..., 0])
        exponents = jnp.where(pole, steepest, 0).max(0)
        powers = jnp.where(exponents < _STEEPEST, 1 / (1 - exponents), 1)
        usable = jnp.log(powers**2 / (2 * powers - 1)).sum() < math.log(_MOST_VARIANCE)
        powers = jnp.where(usable, powers, 1)
        pole &= (powers > 1)[None]
        # A value that is not finite is zero here. A pole that the measure rounds stops growing.
        reached = jnp.where(pole[..., None] & (sizes == 0), np.inf, depths).max(0).min(2)
        top = logs.max(3)
        stopped = depths[..., 0] - (top - logs[..., 0]) / steepest
        stopped = jnp.maximum(stopped, reached[None])
        lost = jnp.where(pole, top + stopped - jnp.log1p(-steepest), -np.inf).max((1, 2))
        return cls(powers.T, reached.T), lost + seen.log_unit

    @property
    def active(self) -> Array:
        """Whether it moves any point."""
        return (self.powers > 1).any()

    def moved(self, u: Array, z: Array | None) -> tuple[Array, Array | None, Array]:
        """The images of `u` (dim, ...) and of its normal variates, and the log of their weight."""
        (p, q), (low, high) = (a.reshape(*a.shape, *(1,) * (u.ndim - 1)) for a in self)
        least = jnp.where(p > 1, low - jnp.log(q), -np.inf)
        most = jnp.where(q > 1, log_complement(high / q), 0)
        inner = jnp.clip(p * jnp.log(u), least, most)  # log v^p
        rest = log_complement(inner)
        image = jnp.minimum(-jnp.expm1(q * rest), 1 - float(jnp.finfo(u.dtype).epsneg))
        logs = jnp.log(p * q) + (1 - 1 / p) * inner + (q - 1) * rest
        moves = p * q > 1
        z = None if z is None else jnp.where(moves, standard_quantile(inside(image)), z)
        return jnp.where(moves, image, u), z, row_sum(jnp.where(moves, logs, 0))

    def __call__(self, points: Points) -> Points:
        """The weighted `points`, moved. That costs nothing if there is no pole."""

        def move(points: Points) -> Points:
            u, z, log_weight = self.moved(points.u, points.z)
            return points._replace(
                u=u, z=z, jacobian=jnp.exp(log_weight) * cast(Array, points.jacobian)
            )

        return lax.cond(largest_in_batch(self.active), move, lambda points: points, points)
