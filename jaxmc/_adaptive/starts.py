"""The first stage of a search: many starts, each of which goes its own way for a few steps."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.target import Seen, Target
from jaxmc._core.autodiff import safe_divide
from jaxmc._distributions.probit import log_standard_tail
from jaxmc._statistics.status import union

_WIDEST = 4.0  # Every second start lies up to this many times as far out, or for a density as near.
_STRIDE = 3.0  # Standard deviations that a step may go on the word of one gradient.
_FIRST_STRIDE = 0.05  # Uphill, in each dimension. A longer one may leave its basin.
_OVERSHOOT = 0.01
_NEAR = 0.5  # A landing this near to the boundary stands for the half-space beyond it.


class Starts(NamedTuple):
    """Where they began and ended, and the flags of those that the measure itself drew."""

    first: Seen
    last: Seen
    flags: Array


def length_and_way(slope: Array) -> tuple[Array, Array]:
    """The length of each row, and its direction, at any scale."""
    peak = jnp.abs(slope).max(1, keepdims=True)
    length = jnp.linalg.norm(safe_divide(slope, peak), axis=1, keepdims=True)
    return (peak * length)[:, 0], safe_divide(safe_divide(slope, peak), length)


def _toward_boundary(seen: Seen, anchor: Array, pull: Array) -> Array:
    """A damped step to the point of the event that is nearest to `anchor`.

    It is Newton's step across the boundary, and a share `pull` of the way along it (Hasofer and
    Lind, 1974; Rackwitz and Fiessler, 1978).
    """
    (length, way), offset = length_and_way(seen.slope), anchor - seen.z
    across = jnp.clip(_OVERSHOOT - safe_divide(seen.height, length), -_STRIDE, _STRIDE)
    along = offset - way * (way * offset).sum(1, keepdims=True)
    return seen.z + across[:, None] * way + pull * along


def spread_starts(seed: Array, target: Target, count: int, steps: int) -> Starts:
    """Take `count` starts through so many `steps`. One with no gradient draws a new point.

    For an event, the wide starts seek the points nearest to the origin. The others seek those
    nearest to themselves, which are typical of a boundary that curves in many dimensions. For a
    density they go uphill, the wide ones from the best of a few draws.
    """
    dtype, wide = target.frame.space.dtype, np.arange(count) % 2 == 1
    powers = np.arange(count) * 0.618034 % 1
    spreads = _WIDEST ** np.where(wide, powers if target.is_event else 2 * powers - 1, 0)
    spreads = spreads.astype(dtype)

    def step(state: Any, turn: Array) -> tuple[Any, None]:
        starts, now, stride = state
        best, (length, way) = starts.last, length_and_way(now.slope)
        fresh = target.normals(seed, turn, count)[1] * spreads[:, None]
        if target.is_event:
            anchor = jnp.where(wide[:, None], 0, starts.first.z)
            moved = _toward_boundary(now, anchor, (3 * turn < 2 * steps).astype(dtype) / 2)
            drawn = length == 0
        else:
            moved, drawn = now.z + stride[:, None] * way, (length == 0) | wide & (4 * turn < steps)
        seen, flags, _ = target.look(jnp.where(drawn[:, None], fresh, moved), slopes=True)
        if target.is_event:
            kept = seen.height > 0
        else:
            # Where the density is flat, to prefer the better point would be to prefer the centre.
            better = jnp.where(drawn, seen.height > best.height, _is_higher(target, seen, best))
            kept = better | (best.height == -np.inf)
            stride = jnp.where(drawn, stride, stride * jnp.where(kept, 2, 0.3).astype(dtype))
        best = seen.where(kept | (turn == 0), best)
        flags = jnp.where(turn == 0, union(flags[::2]), starts.flags)
        starts = Starts(seen.where(turn == 0, starts.first), best, flags)
        return (starts, seen if target.is_event else best, stride), None

    zeros = jnp.zeros((count, target.frame.dim), dtype)
    nothing = Seen(zeros, jnp.full(count, -np.inf, dtype), zeros, zeros[:, 0])
    stride = jnp.full(count, _FIRST_STRIDE * target.frame.dim**0.5, dtype)
    start = Starts(nothing, nothing, jnp.zeros((), np.int32)), nothing, stride
    return lax.scan(step, start, jnp.arange(steps, dtype=np.int32))[0][0]


def _is_higher(target: Target, a: Seen, b: Seen) -> Array:
    return target.log_density(a) > target.log_density(b)


def half_spaces(landed: Seen) -> tuple[Array, Array]:
    """For each landing: the nearest point of the half-space that it stands for, and its log mass.

    The mass is −inf for one that is not on the boundary of the event.
    """
    length, way = length_and_way(landed.slope)
    depth = landed.height / length
    distance = (way * landed.z).sum(1) - depth
    on_boundary = (landed.height > 0) & (depth < _NEAR)
    distance = jnp.where(on_boundary, distance, 0)
    log_mass = jnp.where(on_boundary, log_standard_tail(-distance), -np.inf)
    return jnp.maximum(distance, 0)[:, None] * way, log_mass
