"""Whether switches that no line can follow make the integrand jump.

Most of them do not: an adaptive solver decides at every step, and its answer hardly changes. So
each of some samples is held still while the parameters move, and the integrand is looked at on both
sides of a place where one of the switches flips.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import safe_divide
from jaxmc._boundary.field import Field, Theta, heading_of
from jaxmc._boundary.pilot import pilot_points, pilot_shape
from jaxmc._engine.random import derive
from jaxmc._program.gaps import OPAQUE
from jaxmc._program.switches import Role
from jaxmc._statistics import thresholds

_HALVINGS = 14
_REACHES = (0.02, -0.02, 0.15, -0.15, 0.5, -0.5, 1.5, -0.9)  # In units of the heading.
_MOST_SAMPLES = 2**16  # The pilot grows no further than it would for so many.
_STRETCH, _LONGEST = 32.0, 2.0**30  # Moves that flip nothing are made longer.


class Hidden(NamedTuple):
    """What the hidden switches do.

    Attributes:
        harmful: For each column, whether they make it jump.
        suspect: The number of the likeliest to do so, or −1 if none does.
        share: The most that they are seen to leave out of a derivative, as a share of it.
    """

    harmful: Array
    suspect: Array
    share: Array


class _Seen(NamedTuple):
    """Sums and extremes over some moves; see `_moves`."""

    jumps: Array
    change: Array
    near: Array
    deviation: Array
    blame: Array
    varies: Array
    flipped: Array


def _bisect(field: Field, theta: Theta, z: Array, data: Array, reach: Array) -> Any:
    """The columns and the tallies at the two ends of a move, and on both sides of a flip within.

    Where both halves may hold one, it keeps that in which the integrand changes more.
    """
    heading, blind = heading_of(theta, field.moved), _opaque(field).any()

    def look(t: Array) -> Any:
        view = field.view(field.shifted(theta, heading, t), z, data)
        return t, view.value, view.tally

    def turn(state: Any, number: Array) -> tuple[Any, None]:
        far, low, high = state
        t = jnp.select([number == 0, number == 1], [0 * reach, reach], (low[0] + high[0]) / 2)
        new = look(t)
        before, after = (blind | (new[2] != end[2]).any() for end in (low, high))
        changes = jnp.abs(jnp.stack([new[1] - low[1], high[1] - new[1]]))
        shares = jnp.nan_to_num(changes / changes.sum(0, keepdims=True)).max(1)
        below = (number == 0) | ((number > 1) & (~before | (after & (shares[1] > shares[0]))))

        def kept(taken: Array, old: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old)

        ends = kept(number == 0, far[0]), kept(number == 1, far[1])
        return (ends, kept(below, low), kept(~below, high)), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(look, reach))
    turns: Any = np.arange(_HALVINGS + 2, dtype=np.int32)
    return lax.scan(turn, ((blank, blank), blank, blank), turns)[0]


def _opaque(field: Field) -> np.ndarray:
    """Which hidden switches have no tally, and so may flip anywhere."""
    return np.array([switch.kind is OPAQUE for switch in field.switches[Role.HIDDEN]])


def _moves(field: Field, theta: Theta, u: Array, data: Array, stretch: Array) -> _Seen:
    """One move for each of these samples."""
    reaches: Any = np.resize(np.array(_REACHES, u.dtype), u.shape[1])
    each = jax.vmap(lambda u, *rest: _bisect(field, theta, field.variates(u), *rest), -1)
    (first, last), low, high = each(u, data, stretch * reaches)
    flipped = (low[2] != high[2]) | _opaque(field)[None]
    seen = flipped.any(1, keepdims=True) & jnp.isfinite(last[1] + first[1] + high[1] + low[1])
    rounding = thresholds.HARMLESS_ROUNDINGS * float(jnp.finfo(u.dtype).eps) * jnp.abs(low[1])
    jumps = jnp.where(seen, jnp.maximum(jnp.abs(high[1] - low[1]) - rounding, 0), 0)
    flips = jnp.maximum(jnp.abs(last[2] - first[2]).max(1, keepdims=True), 1)
    # By the pace of the change, so that the long moves do not drown the short ones.
    weights = 1 / np.abs(reaches)[:, None]
    return _Seen(
        jumps=(weights * flips * jumps).sum(0),
        change=(weights * jnp.nan_to_num(jnp.abs(last[1] - first[1]), posinf=0)).sum(0),
        near=jnp.where(weights > 1 / 0.2, jumps, 0).max(0),
        deviation=first[1].std(0),
        blame=jnp.where(flipped, jumps.max(1, keepdims=True), 0).sum(0),
        varies=(first[2] != first[2][:1]).any(0) | jnp.isnan(first[1]).all(),
        flipped=seen.any(),
    )


def hidden_jumps(field: Field, theta: Theta, seed: Array, n: int) -> Hidden:
    """Try the hidden switches, for an estimate from `n` samples."""
    field, theta, dtype = field.frozen(), lax.stop_gradient(theta), field.space.dtype
    rounds, width = pilot_shape(field, min(n, _MOST_SAMPLES))

    def one_round(number: Array, stretch: Array) -> _Seen:
        points = pilot_points(field, derive(seed, "hidden"), number, width)
        return _moves(field, theta, *points, stretch)

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def attempt(stretch: Array) -> tuple[Array, _Seen]:
        numbers: Any = np.arange(rounds, dtype=np.int32)
        return stretch * _STRETCH, lax.map(partial(one_round, stretch=stretch), numbers)

    def unseen(seen: _Seen) -> Array:
        """A switch that differs from one sample to the next, and never flips, is not cleared."""
        return seen.varies.any(0) & ~seen.flipped.any()

    def going(state: tuple[Array, _Seen]) -> Array:
        return (state[0] == 1) | (unseen(state[1]).any() & (state[0] <= _LONGEST))

    one = jnp.ones((), dtype)
    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(one)[1])
    seen = lax.while_loop(going, lambda state: attempt(state[0]), (one, blank))[1]
    share = safe_divide(seen.jumps.sum(0), seen.change.sum(0))
    harmful = (share > thresholds.HARMLESS_SHARE) | unseen(seen).any()
    deviation = seen.deviation.max(0)
    harmful |= (seen.near.max(0) > thresholds.HARMLESS_JUMP * deviation) & (deviation > 0)
    suspect = lax.argmax(seen.blame.sum(0) + unseen(seen).astype(dtype), 0, np.int32)
    return Hidden(harmful, jnp.where(harmful.any(), suspect, -1), share.max())
