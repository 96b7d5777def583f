"""Whether switches that no line can follow make the integrand jump.

Most of them do not: an adaptive solver decides at every step, and its answer hardly changes. So
each of some samples is held still while the parameters move, and the integrand is looked at on both
sides of a place where one of the switches flips.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.field import Field, Theta, heading_of
from jaxmc._boundary.pilot import pilot_points, pilot_shape
from jaxmc._engine.random import derive
from jaxmc._program.gaps import OPAQUE
from jaxmc._program.switches import Role
from jaxmc._statistics import thresholds

_HALVINGS = 14
_REACHES = (0.02, -0.02, 0.15, -0.15, 0.5, -0.5, 1.5, -0.9)  # In units of the heading.
_MOST_SAMPLES = 2**16  # The pilot grows no further than it would for so many.


def _bisect(field: Field, theta: Theta, z: Array, data: Array, reach: Array) -> Any:
    """The columns and the tallies at the two ends of a move, and on both sides of a flip within."""
    heading = heading_of(theta, field.moved)

    def look(t: Array) -> Any:
        view = field.view(field.shifted(theta, heading, t), z, data)
        return t, view.value, view.tally

    def turn(state: Any, number: Array) -> tuple[Any, None]:
        far, low, high = state
        t = jnp.select([number == 0, number == 1], [0 * reach, reach], (low[0] + high[0]) / 2)
        new = look(t)
        below = (number == 0) | ((number > 1) & (new[2] == low[2]).all())

        def kept(taken: Array, old: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old)

        ends = kept(number == 0, far[0]), kept(number == 1, far[1])
        return (ends, kept(below, low), kept(~below, high)), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(look, reach))
    turns: Any = np.arange(_HALVINGS + 2, dtype=np.int32)
    return lax.scan(turn, ((blank, blank), blank, blank), turns)[0]


def hidden_jump(field: Field, theta: Theta, seed: Array, n: int) -> Array:
    """The number of a hidden switch that is not seen to be harmless, or −1."""
    for number, switch in enumerate(field.switches[Role.HIDDEN]):
        if switch.kind is OPAQUE:
            return jnp.asarray(number, np.int32)
    field, theta, dtype = field.frozen(), lax.stop_gradient(theta), field.space.dtype
    rounds, width = pilot_shape(field, min(n, _MOST_SAMPLES))

    def one_round(number: Array) -> Any:
        u, data = pilot_points(field, derive(seed, "hidden"), number, width)
        places = number * width + jnp.arange(width, dtype=np.int32)
        reaches = jnp.asarray(_REACHES, dtype)[places % len(_REACHES)]
        each = jax.vmap(lambda u, *rest: _bisect(field, theta, field.variates(u), *rest), -1)
        (first, last), low, high = each(u, data, reaches)
        flipped = low[2] != high[2]
        seen = flipped.any(1, keepdims=True) & jnp.isfinite(last[1] + first[1] + high[1] + low[1])
        jumps = jnp.where(seen, jnp.abs(high[1] - low[1]), 0)
        flips = jnp.maximum(jnp.abs(last[2] - first[2]).max(1, keepdims=True), 1)
        # By the pace of the change, so that the long moves do not drown the short ones.
        weights = 1 / jnp.abs(reaches)[:, None]
        change = jnp.nan_to_num(jnp.abs(last[1] - first[1]), posinf=0)
        sums = (weights * flips * jumps).sum(0), (weights * change).sum(0)
        near = jnp.where(weights > 1 / 0.2, jumps, 0).max(0)
        blame = (flipped * jumps.max(1, keepdims=True).astype(bool)).sum(0, dtype=np.int32)
        varies = (first[2] != first[2][:1]).any(0) | jnp.isnan(first[1]).all()
        return *sums, near, first[1].std(0), blame, varies, seen.any()

    jumps, change, near, deviation, blame, varies, seen = lax.map(
        one_round, np.arange(rounds, dtype=np.int32)
    )
    harmful = jumps.sum(0) > thresholds.HARMLESS_SHARE * change.sum(0)
    harmful |= near.max(0) > thresholds.HARMLESS_JUMP * deviation.max(0)
    # A switch that differs from one sample to the next, and was never seen to flip, is not cleared.
    unseen = varies.any(0) & ~seen.any()
    suspect = lax.argmax(blame.sum(0) + unseen.astype(np.int32), 0, np.int32)
    return jnp.where(harmful.any() | unseen.any(), suspect, -1)
