"""The boundary term of an integrand, ready to be added to each sample.

Some switches are hidden: no line can follow them. Most of those make no jump, as when an adaptive
solver decides at every step and its answer hardly changes. So each of some samples is held still
while the parameters move, and the integrand is looked at on both sides of a place where one of them
flips.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.crossing import cross, draw_line
from jaxmc._boundary.field import PiecewiseIntegrand, Theta, data_of, heading_of
from jaxmc._boundary.pilot import Findings, explore, pilot_points, pilot_shape
from jaxmc._core.autodiff import largest_in_batch, safe_divide
from jaxmc._core.module import PyTree
from jaxmc._engine.backend import in_turns
from jaxmc._engine.doubts import Doubt
from jaxmc._engine.random import derive
from jaxmc._trace.gaps import OPAQUE
from jaxmc._trace.switches import Role

_HALVINGS = 14
_REACHES = (0.02, -0.02, 0.15, -0.15, 0.5, -0.5, 1.5, -0.9)  # In units of the heading.
_MOST_SAMPLES = 2**16  # The pilot grows no further than it would for so many.
_STRETCH, _LONGEST = 32.0, 2.0**30  # Moves that flip nothing are made longer.
# Hidden switches are harmless if their jumps make up under this share of the change that moving the
# parameters brings, and none is this many deviations of the integrand. Those of an adaptive solver
# are as small as its tolerance. So many roundings of the integrand are no jump at all.
_HARMLESS_SHARE, _HARMLESS_JUMP, _HARMLESS_ROUNDINGS = 0.01, 0.05, 64.0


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


def _bisect(
    piecewise: PiecewiseIntegrand, theta: Theta, z: Array, data: Array, reach: Array
) -> Any:
    """The columns and the tallies at the two ends of a move, and on both sides of a flip within.

    Where both halves may hold one, it keeps that in which the integrand changes more.
    """
    heading, blind = heading_of(theta, piecewise.moved), _opaque(piecewise).any()

    def look(t: Array) -> Any:
        view = piecewise.view(piecewise.shifted(theta, heading, t), z, data)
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


def _opaque(piecewise: PiecewiseIntegrand) -> np.ndarray:
    """Which hidden switches have no tally, and so may flip anywhere."""
    return np.array([switch.kind is OPAQUE for switch in piecewise.switches[Role.HIDDEN]])


def _moves(
    piecewise: PiecewiseIntegrand, theta: Theta, u: Array, data: Array, stretch: Array
) -> _Seen:
    """One move for each of these samples."""
    reaches: Any = np.resize(np.array(_REACHES, u.dtype), u.shape[1])
    each = jax.vmap(lambda u, *rest: _bisect(piecewise, theta, piecewise.variates(u), *rest), -1)
    (first, last), low, high = each(u, data, stretch * reaches)
    flipped = (low[2] != high[2]) | _opaque(piecewise)[None]
    seen = flipped.any(1, keepdims=True) & jnp.isfinite(last[1] + first[1] + high[1] + low[1])
    rounding = _HARMLESS_ROUNDINGS * float(jnp.finfo(u.dtype).eps) * jnp.abs(low[1])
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


def hidden_jumps(piecewise: PiecewiseIntegrand, theta: Theta, seed: Array, n: int) -> Hidden:
    """Try the hidden switches, for an estimate from `n` samples."""
    piecewise, theta, dtype = piecewise.frozen(), lax.stop_gradient(theta), piecewise.space.dtype
    rounds, width = pilot_shape(piecewise, min(n, _MOST_SAMPLES))

    def one_round(number: Array, stretch: Array) -> _Seen:
        points = pilot_points(piecewise, derive(seed, "hidden"), number, width)
        return _moves(piecewise, theta, *points, stretch)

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
    harmful = (share > _HARMLESS_SHARE) | unseen(seen).any()
    deviation = seen.deviation.max(0)
    harmful |= (seen.near.max(0) > _HARMLESS_JUMP * deviation) & (deviation > 0)
    suspect = lax.argmax(seen.blame.sum(0) + unseen(seen).astype(dtype), 0, np.int32)
    return Hidden(harmful, jnp.where(harmful.any(), suspect, -1), share.max())


class BoundarySampler(NamedTuple):
    """A field, and what its pilots found.

    Attributes:
        piecewise: The integrand and its switches.
        found: What the lines found, or None if no switch is in their reach.
        hidden: What the other switches do, or None if there are none.
    """

    piecewise: PiecewiseIntegrand
    found: Findings | None
    hidden: Hidden | None

    @classmethod
    def of(
        cls, piecewise: PiecewiseIntegrand, theta: Theta, seed: Array, n: int
    ) -> BoundarySampler:
        """Run the pilots for an estimate from `n` samples."""
        seed, found, hidden = derive(seed, "boundary"), None, None
        if piecewise.switches[Role.HIDDEN]:
            hidden = in_turns(lambda: hidden_jumps(piecewise, theta, seed, n))
        if piecewise.count:
            found = in_turns(lambda: explore(piecewise, theta, seed, n))
        return cls(piecewise, found, hidden)

    @property
    def incomplete(self) -> Array:
        """For each column, or for all, whether its derivative lacks a term."""
        unresolved = jnp.zeros(1, bool) | (self.found is not None and self.found.unresolved >= 0)
        return unresolved if self.hidden is None else unresolved | self.hidden.harmful

    @property
    def cornered(self) -> Array:
        """Whether that is so, or the term's own derivative lacks one, where two switches meet."""
        if self.found is None or not self.piecewise.may_have_corners:
            return self.incomplete
        return self.incomplete | self.found.cornered

    @property
    def jumps(self) -> Array:
        """Whether the integrand jumps, be the term had or not."""
        return self.incomplete | (self.found is not None and self.found.active)

    @property
    def error_floor(self) -> Array:
        """The relative error that the derivative is left with."""
        share = 0 if self.hidden is None else self.hidden.share
        return jnp.asarray(share if self.found is None else share + self.found.error_floor)

    def if_active(self, compute: Callable[[], PyTree], like: PyTree) -> PyTree:
        """`compute()`, or zeros at no cost if no switch is a jump."""
        assert self.found is not None
        active = self.found.active
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)
        result = lax.cond(largest_in_batch(active.astype(np.int32)) > 0, compute, lambda: zeros)
        return jax.tree.map(lambda a: jnp.where(active, a, 0), result)

    def sample(
        self, theta: Theta, u: Array, key: Any, jumps_at: Theta | None = None, adapted: Any = False
    ) -> tuple[Array, Callable[[Theta], Array]]:
        """Columns, and a function of the parameters: the term is the slope of their product.

        Args:
            theta: The parameters.
            u, key: What the sample is made from.
            jumps_at: Other parameters for the integrand itself. The columns are then linear in it.
            adapted: Whether the points follow the integrand, and not this term.
        """
        assert self.found is not None
        piecewise, aim, data = self.piecewise, self.found.aim, data_of(key)

        def parted(theta: Theta) -> Theta:
            return piecewise.shifted(theta, aim.heading, aim.parting)

        theta, linear = parted(theta), jumps_at is not None
        adapted = piecewise.guide is None and adapted
        line = draw_line(piecewise, aim, theta, u, data, anchored=adapted)
        crossing = cross(piecewise, aim, theta, line, data, jumps_at and parted(jumps_at))
        jump, factor = crossing.jump(linear), crossing.factor
        if adapted is not False:
            factor *= jnp.where(adapted, crossing.near_root(either_side=linear), 1)
        columns = jump * (factor if linear else jnp.where(jump == 0, 0, factor))

        def limit_state(theta: Theta) -> Array:
            gap = piecewise.gap(
                parted(theta), crossing.point, data, crossing.line.which, guarded=True
            )
            return jnp.where(crossing.factor != 0, gap, 0)

        return columns, limit_state


def marks_of(boundary: BoundarySampler, lines: Sequence[str]) -> dict[Doubt, Array]:
    """The switches whose term is missing, as the numbers of `Marks`."""
    piecewise, marks = boundary.piecewise, {}

    def places(role: Role, numbers: Any) -> Array:
        own = [piecewise.switches[role][number].line for number in numbers]
        return jnp.asarray(
            [*(lines.index(a) + 1 if a in lines else -1 for a in own), 0], np.float32
        )

    if boundary.hidden is not None:
        every = range(len(piecewise.switches[Role.HIDDEN]))
        marks[Doubt.HIDDEN] = places(Role.HIDDEN, every)[boundary.hidden.suspect]
    if boundary.found is not None:
        marks[Doubt.UNRESOLVED] = places(Role.MOVING, piecewise.owners)[boundary.found.unresolved]
    return marks
