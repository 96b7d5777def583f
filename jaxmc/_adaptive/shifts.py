"""From where the starts of a search landed to a few shifted normals that serve them all."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._adaptive.spacing import far_apart
from jaxmc._adaptive.starts import half_spaces
from jaxmc._adaptive.target import Seen
from jaxmc._core.autodiff import safe_divide
from jaxmc._proposals.mixture import SHIFTS_AT_ONCE

_HELD_OUT = 8  # One start in so many, to show whether more would have found more regions.
_SHIFT_RADIUS = 0.5  # A shift serves a half-space whose nearest point is this near to it.


def distinct_shifts(means: Array, log_masses: Array) -> tuple[Array, Array]:
    """The origin and one mean for each distinct half-space; and their shares, less the origin's."""
    count, dim = means.shape
    most = SHIFTS_AT_ONCE * -(-min(max(64, 3 * dim), count) // SHIFTS_AT_ONCE) - 1
    rank = jnp.where(np.arange(count) // 2 % _HELD_OUT > 0, log_masses, -np.inf)
    rows, chosen, _ = far_apart(means, rank, most, _SHIFT_RADIUS, by_rank=True)
    masses = jnp.where(
        np.arange(most, dtype=np.int32) < chosen, jnp.exp(rank[rows] - rank.max()), 0
    )
    shares = sum(part * safe_divide(m, m.sum()) for part, m in ((0.7, masses), (0.3, masses**0.5)))
    return jnp.pad(means[rows], [(1, 0), (0, 0)]), jnp.pad(shares, (1, 0))


def unshifted(landed: Seen, shifts: Array, log_total: Array) -> Array:
    """For each landing that is a nearest point with no shift, the share that it stands for."""
    means, log_masses = half_spaces(landed)
    squares = (means**2).sum(1)[:, None] + (shifts**2).sum(1)[None] - 2 * means @ shifts.T
    left_out = (((landed.z - means) ** 2).sum(1) < _SHIFT_RADIUS**2) & (squares.min(1) > 1)
    return jnp.where(left_out, _HELD_OUT * jnp.exp(jnp.minimum(log_masses - log_total, 0)), 0)
