"""Parallel lines, each cut at the roots of a few limit states, and a random rule on its pieces.

The rule gives each piece its exact normal mass, and stratified points within it. So it is unbiased
wherever the cuts fall. If they fall on the jumps, its sum is a smooth function of the line.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.crossing import REMOTE
from jaxmc._boundary.field import PiecewiseIntegrand, data_of
from jaxmc._core.autodiff import largest_in_batch
from jaxmc._core.tracing import unfused
from jaxmc._distributions.probit import standard_quantile
from jaxmc._trace.limit_states import LimitState

_REACH, _LONGEST_STEP = 8.0, 2.0  # Standard deviations.
_NEAR_VERTEX = 0.1


class SoughtRoot(NamedTuple):
    """A root that is sought on every line.

    Attributes:
        which, threshold: The number of a limit state, and of one of its thresholds.
        sign: 1 if it rises through that, and −1 if it falls.
        start, curvature: Where the root usually is, and how the signed limit state bends there.
    """

    which: Array
    threshold: Array
    sign: Array
    start: Array
    curvature: Array


class Iterate(NamedTuple):
    """The state of a search, for each line.

    Attributes:
        position: Where to look next; at the end, the root, or else the nearest miss.
        last, slope, curvature: The last position, and the signed limit state's shape there.
        below, above: The last positions at which it was negative, and positive.
        done, found: Whether the search is over, and whether it ended on a root.
    """

    position: Array
    last: Array
    slope: Array
    curvature: Array
    below: Array
    above: Array
    done: Array
    found: Array


def margin(dtype: Any) -> float:
    """How far from a root its sides are clear of rounding. Roots that lie closer are one."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def _step(old: Iterate, residual: Array, slope: Array) -> tuple[Array, Array]:
    """The way to where the parabola through this residual and the last two slopes rises past zero.

    If it has no root, go to its vertex. Near a tangent, where Newton's steps would only halve the
    error, these keep their order of 1 + √2. The second result is the parabola's curvature.
    """
    s = old.position
    bend = (slope - old.slope) / (s - old.last)
    bend = jnp.where(jnp.isfinite(bend), bend, old.curvature)
    square = slope**2 - 2 * residual * bend
    root = jnp.sqrt(jnp.maximum(square, 0))
    step = jnp.where((slope > 0) & (square >= 0), -2 * residual, root - slope)
    step /= jnp.where((slope > 0) & (square >= 0), slope + root, bend)
    # Where the limit state is flat, or has no value, only its sign can tell the way.
    lost = jnp.isnan(step) | ((slope <= 0) & (bend == 0))
    blind = jnp.where(
        jnp.isnan(residual), -jnp.sign(s), jnp.where(residual > 0, -1, 1).astype(s.dtype)
    )
    return jnp.clip(jnp.where(lost, blind, step), -_LONGEST_STEP, _LONGEST_STEP), bend


def _improved(old: Iterate, residual: Array, slope: Array, step: Array, bend: Array) -> Iterate:
    """After that step; or if it leaves a bracket that is known, after a bisection."""
    s, square = old.position, slope**2 - 2 * residual * bend
    tolerance = float(jnp.finfo(residual.dtype).eps) ** 0.5
    below, above = jnp.where(residual < 0, s, old.below), jnp.where(residual > 0, s, old.above)
    found = (jnp.abs(step) <= tolerance) & (square >= 0) & ((step != 0) | (residual == 0))
    astray = (below < above) & ~found & ((square < 0) | (s + step <= below) | (s + step >= above))
    position = jnp.clip(jnp.where(astray, (below + above) / 2, s + step), -_REACH, _REACH)
    missed = (square < -4 * slope**2) & (jnp.abs(step) < _NEAR_VERTEX) & ~astray
    new = Iterate(position, s, slope, bend, below, above, found | missed | (position == s), found)
    return jax.tree.map(lambda a, b: jnp.where(old.done, a, b), old, new)


def search(signed: Callable[[Array], Array], start: Array, curvature: Array, turns: Any) -> Iterate:
    """Seek where `signed` rises through zero, on a batch of lines, in at most so many `turns`."""

    def turn(state: tuple[Array, Iterate]) -> tuple[Array, Iterate]:
        number, own = state
        own = own._replace(done=own.done | (number >= turns))
        residual, slope = unfused(
            number, lambda: jax.jvp(signed, (own.position,), (jnp.ones_like(start),))
        )
        step, bend = unfused(number, lambda: _step(own, residual, slope))
        return number + 1, _improved(own, residual, slope, step, bend)

    def going(state: tuple[Array, Iterate]) -> Array:
        wanted = ~state[1].done.all() & (state[0] < turns)
        return largest_in_batch(wanted.astype(np.int32)) > 0

    unknown, no = jnp.full_like(start, np.nan), jnp.zeros(start.shape, bool)
    first = Iterate(start, unknown, unknown, curvature + 0 * start, unknown, unknown, no, no)
    return lax.while_loop(going, turn, (jnp.zeros((), np.int32), first))[1]


def signed_limit_state(
    piecewise: PiecewiseIntegrand, sought: SoughtRoot, feet: Array, along: Array, s: Array
) -> Array:
    """At a position `s` on each line. It rises through zero at the root that is `sought` there."""

    def one(z: Array, which: Array) -> LimitState:
        return piecewise.limit_state([], z, data_of(None), piecewise.focus(which))

    z, which = feet + along[:, None] * s[None], jnp.broadcast_to(sought.which, s.shape)
    gap, number = jax.vmap(one, -1)(z, which)
    return sought.sign * (gap + (number - sought.threshold))


def cuts_of(
    piecewise: PiecewiseIntegrand,
    sought: SoughtRoot,
    count: Array,
    feet: Array,
    along: Array,
    evaluations: int,
) -> list[Array]:
    """In rising order, where to cut the lines through `feet` (dim, lines) for each root `sought`.

    The first `count` of those share the `evaluations` of a line, and the rest cut at infinity.
    """

    def cut(number: Array, own: SoughtRoot) -> tuple[Array, Array]:
        signed = partial(signed_limit_state, piecewise, own, feet, along)
        turns = jnp.where(number < count, evaluations // jnp.maximum(count, 1), 0)
        end = search(signed, jnp.broadcast_to(own.start, feet.shape[1:]), own.curvature, turns)
        # A cut far out puts points where the integrand may overflow, so only a root gets one.
        far = ~end.found & (jnp.abs(end.position) > REMOTE)
        place = jnp.where(far, end.position * np.inf, end.position)
        return number + 1, jnp.where(number < count, place, np.inf)

    cuts = list(lax.scan(cut, jnp.zeros((), np.int32), sought)[1])
    for top in range(len(cuts) - 1, 0, -1):  # XLA's own sort is slow on so few.
        for i in range(top):
            cuts[i : i + 2] = jnp.minimum(*cuts[i : i + 2]), jnp.maximum(*cuts[i : i + 2])
    return cuts


def rule_between(cuts: list[Array], count: Array, u: Array, bounded: bool) -> tuple[Array, Array]:
    """Positions and weights of mean one, each (len(cuts) + 1, lines), from a uniform for each line.

    The first `count` + 1 pieces get the points in turn, and those of one piece are antithetic. If
    the measure is not `bounded`, pairs lean toward a line's ends, where an integrand may grow.
    Their weights fade out there, and still have a constant sum.
    """
    size, dtype = len(cuts) + 1, u.dtype
    knots = jnp.stack([jnp.full_like(u, -np.inf), *cuts, jnp.full_like(u, np.inf)])
    tails = jnp.pad(lax.erfc(jnp.abs(jnp.stack(cuts)) * 0.5**0.5) / 2, [(1, 1), (0, 0)])
    rank, piece = jnp.divmod(np.arange(size, dtype=np.int32), count + 1)
    members = (size + count - piece) // (count + 1)
    start, end, first, second = (a[piece + i] for a in (knots, tails) for i in (0, 1))
    # Masses are measured from the nearer tail.
    before, after = jnp.where(start < 0, first, 1 - first), jnp.where(end > 0, second, 1 - second)
    mass = jnp.maximum(
        jnp.where(start > 0, first - after, jnp.where(end > 0, 1 - second, second) - first), 0
    )

    within = jnp.where((rank % 2 == 0)[:, None], u[None], 1 - u[None])
    behind, ahead = (
        (whole.astype(dtype)[:, None] + part) / members.astype(dtype)[:, None]
        for whole, part in ((rank, within), (members - 1 - rank, 1 - within))
    )
    paired = (members % 2 == 0) & (count > 0) & (not bounded)
    lean = ((paired & (piece == count)).astype(dtype) - (paired & (piece == 0)).astype(dtype))[
        :, None
    ]
    lower = before + behind * jnp.where(lean < 0, behind, 1 + lean * ahead) * mass
    upper = after + ahead * jnp.where(lean > 0, ahead, 1 - lean * behind) * mass
    s = standard_quantile(jnp.clip(jnp.minimum(lower, upper), 1e-30, 0.5))
    s = jnp.where(lower < upper, s, -s)
    s = jnp.minimum(jnp.maximum(s, start + margin(dtype)), end - margin(dtype))
    weights = mass * (1 + lean * (ahead - behind)) * (size / members.astype(dtype))[:, None]
    sound = weights > 0
    return jnp.where(sound, jnp.clip(s, -_REACH - 1, _REACH + 1), 0), jnp.where(sound, weights, 0)
