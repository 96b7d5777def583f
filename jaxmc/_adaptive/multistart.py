"""Multistart optimisation: to the modes of a density, or to the design points of an event.

A design point is the point of an event nearest to the origin. The first-order reliability method
takes the event there to be a half-space, of probability Φ(−distance), and a unit normal shifted to
that point samples it well (Hasofer and Lind, 1974; Au and Beck, Struct. Saf. 21, 1999).
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.loop import Learner, adapt
from jaxmc._adaptive.target import Evaluations, Target, TargetValues, normals_like
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.reductions import row_sum, shares
from jaxmc._distributions.probit import log_standard_tail
from jaxmc._proposals.mixture import SHIFTS_AT_ONCE
from jaxmc._statistics.status import union
from jaxmc._trace.stages import stage

_WIDEST = 4.0  # Every second start lies up to this many times as far out, or for a density as near.
_STRIDE = 3.0  # Standard deviations that a step may go on the word of one gradient.
_FIRST_STRIDE = 0.05  # Uphill, in each dimension. A longer one may leave its basin.
_DEEP = 100.0  # A log density this far below the best is as good as −inf.
# A step shows the curvature if that changes the log density by more than rounding, and unless it
# has overshot the mode by far.
_LEAST_BEND, _MOST_BEND = 0.01, 100.0
_OVERSHOOT = 0.01
_NEAR = 0.5  # A point this near to the boundary stands for the half-space beyond it.
_HELD_OUT = 8  # One start in so many, to show whether more would have found more regions.
_SHIFT_RADIUS = 0.5  # A shift serves a half-space whose design point is this near to it.
# A point whose log density is this far below the usual lies in a local mode that does not matter.
# That would have to be 100 times as wide to hold a thousandth of the mass.
NEGLIGIBLE_MODE = 12.0


def _held_out(count: int) -> np.ndarray:
    return np.arange(count) // 2 % _HELD_OUT == 0


class Multistart(Learner):
    """Starts that each go their own way. One with no gradient draws a new point.

    Every other one begins at a draw of the measure, and the rest are spread more widely. For an
    event, the odd ones seek design points. The even ones seek the points nearest to themselves,
    which are typical of a boundary that curves in many dimensions. For a density they go uphill,
    the odd ones from the best of a few draws. If that is made of `terms`, every fourth goes up one
    of them, until its last steps.

    Attributes:
        first, best: Where each began; its last point in the event, or its highest.
        now, stride: Where it takes its next step from, and for a density, how long that is.
        curvature: For a density, that of its log along the last step that could show it.
        flags: The faults at the points that the measure itself drew.
    """

    _static, _whole = ("steps", "terms"), True

    def __init__(self, seed: Array, nothing: Evaluations, steps: int, terms: bool) -> None:
        self.terms = terms
        self.seed, self.steps, self.flags = seed, steps, jnp.zeros((), np.int32)
        self.first = self.best = self.now = nothing
        self.stride = jnp.full_like(nothing.value, _FIRST_STRIDE * nothing.z.shape[1] ** 0.5)
        self.curvature = jnp.ones_like(self.stride)

    @property
    def held_out(self) -> np.ndarray:
        """The starts that nothing is fitted to, which show whether more would have found more."""
        return _held_out(len(self.stride))

    @property
    def log_masses(self) -> Array:
        """For a density, that of the mode where each ended, if it is round (Laplace's method).

        It is −inf for one that ended more than a deviation from any.
        """
        best = self.best
        arrived = ((best.gradient - best.z) ** 2).sum(1) < self.curvature
        log_masses = best.log_density - best.z.shape[1] / 2 * jnp.log(self.curvature)
        return jnp.where(arrived, log_masses, -np.inf)

    def _choices(self, turn: Array) -> Array:
        """For each start, the `choice` of a term that it follows at this `turn`, or zero."""
        numbers = np.arange(len(self.stride), dtype=np.uint32)
        follows = (numbers % 4 == 3) & self.terms & (turn > 0) & (turn < self.steps - 2)
        return jnp.where(follows, numbers, 0)

    def ask(self, turn: Array) -> tuple[Self, Any, Any]:
        now, (length, direction) = self.now, length_and_direction(self.now.gradient)
        wide, powers = np.arange(len(length)) % 2 == 1, np.arange(len(length)) * 0.618034 % 1
        spreads = _WIDEST ** np.where(wide, powers if now.is_event else 2 * powers - 1, 0)
        fresh = normals_like(self.seed, turn, now.z)[1] * spreads.astype(length.dtype)[:, None]
        if now.is_event:
            # Newton's step across the boundary, and for a while half of the way along it to the
            # anchor (Rackwitz and Fiessler, Comput. Struct. 9, 1978).
            offset = jnp.where(wide[:, None], 0, self.first.z) - now.z
            across = jnp.clip(_OVERSHOOT - safe_divide(now.value, length), -_STRIDE, _STRIDE)
            along = offset - direction * (direction * offset).sum(1, keepdims=True)
            pull = (3 * turn < 2 * self.steps).astype(length.dtype) / 2
            moved, drawn = now.z + across[:, None] * direction + pull * along, length == 0
        else:
            moved = now.z + self.stride[:, None] * direction
            drawn = (length == 0) | wide & (4 * turn < self.steps)
        z, changed = jnp.where(drawn[:, None], fresh, moved), turn == 0
        if self.terms:  # A start that takes up another function first looks where it stands.
            changed = self._choices(turn) != self._choices(turn - 1)
            z, changed = jnp.where(changed[:, None], now.z, z), changed | (turn == 0)
        return self, (z, self._choices(turn)), (drawn, changed)

    def tell(self, turn: Array, notes: Any, values: TargetValues) -> tuple[Self, None]:
        seen, best, stride, (drawn, changed) = values.evaluations, self.best, self.stride, notes
        curvature = self.curvature
        if seen.is_event:
            kept = seen.value > 0
        else:
            # Where the density is flat, to prefer the better point would be to prefer the centre.
            better = jnp.where(drawn, seen.value > best.value, seen.log_density > best.log_density)
            kept = better | (best.value == -np.inf)
            longer, bend = _next_stride(best, seen, stride, kept)
            shown = ~(drawn | changed) & (bend > stride) & (bend * stride > _LEAST_BEND)
            curvature = jnp.where(
                shown & (kept | (stride * bend < _MOST_BEND)), bend / stride, curvature
            )
            stride = jnp.where(drawn | changed, stride, longer)
        best = seen.where(kept | changed, best)
        return self._replace(
            first=seen.where(turn == 0, self.first),
            best=best,
            now=seen if seen.is_event else best,
            stride=stride,
            curvature=curvature,
            flags=jnp.where(turn == 0, union(values.flags[::2]), self.flags),
        ), None


def _next_stride(
    last: Evaluations, seen: Evaluations, stride: Array, kept: Array
) -> tuple[Array, Array]:
    """Twice as long after a step that is `kept`, and half after another; or less, by a secant.

    That gives the way to the top of a parabola (Barzilai and Borwein, IMA J. Numer. Anal. 8, 1988).
    The second result is how much the slope fell along the step.
    """
    (slope, direction), (onward, _) = map(length_and_direction, (last.gradient, seen.gradient))
    bend = slope - (seen.gradient * direction).sum(1) + stride
    secant = jnp.where(kept, onward, slope) / bend
    usable = (bend > 0) & (seen.value > -np.inf)
    return stride * jnp.where(
        kept,
        jnp.where(usable, jnp.clip(secant, 0.02, 2), 2),
        jnp.where(usable, jnp.clip(secant, 0.1, 0.5), 0.3),
    ), bend


@stage
def _without_floor(starts: Multistart) -> Multistart:
    """With −inf for a least value that many share and that is negligible, as −1e30 would be."""
    values = starts.first.value
    floor = jnp.where(values > -np.inf, values, np.inf).min()
    flat = ((values == floor).sum() > 1) & (starts.best.value.max() > floor + _DEEP)
    first, best = (
        own._replace(value=jnp.where(flat & (own.value == floor), -np.inf, own.value))
        for own in (starts.first, starts.best)
    )
    return starts._replace(first=first, best=best)


def multistart(seed: Array, target: Target, count: int, steps: int) -> Multistart:
    """Take `count` starts through so many `steps`, each an evaluation with its gradient."""
    one = target.of_term or (lambda z, choice: target.with_gradient(z))
    start = Multistart(seed, target.unevaluated(count), steps, target.of_term is not None)
    starts = adapt(start, lambda asked: target.in_batches(one, *asked), steps)[0]
    return starts if target.is_event else _without_floor(starts)


def length_and_direction(rows: Array) -> tuple[Array, Array]:
    """The length of each row, and its direction, at any scale."""
    peak = jnp.abs(rows).max(1, keepdims=True)
    length = jnp.linalg.norm(safe_divide(rows, peak), axis=1, keepdims=True)
    return (peak * length)[:, 0], safe_divide(safe_divide(rows, peak), length)


def half_spaces(ends: Evaluations) -> tuple[Array, Array]:
    """For each point: the design point of the half-space that it stands for, and its log mass.

    The mass is −inf for one that is not on the boundary of the event.
    """
    length, direction = length_and_direction(ends.gradient)
    depth = ends.value / length
    distance = (direction * ends.z).sum(1) - depth
    on_boundary = (ends.value > 0) & (depth < _NEAR)
    distance = jnp.where(on_boundary, distance, 0)
    log_mass = jnp.where(on_boundary, log_standard_tail(-distance), -np.inf)
    return jnp.maximum(distance, 0)[:, None] * direction, log_mass


def distinct_shifts(means: Array, log_masses: Array) -> tuple[Array, Array]:
    """The origin and one mean for each distinct half-space; and their shares, less the origin's."""
    count, dim = means.shape
    most = SHIFTS_AT_ONCE * -(-min(max(64, 3 * dim), count) // SHIFTS_AT_ONCE) - 1
    rank = jnp.where(_held_out(count), -np.inf, log_masses)
    rows, chosen, _ = far_apart(means, rank, most, _SHIFT_RADIUS, by_rank=True)
    used = np.arange(most, dtype=np.int32) < chosen
    masses = jnp.where(used, jnp.exp(rank[rows] - rank.max()), 0)
    parts = 0.7 * shares(masses) + 0.3 * shares(masses**0.5)
    return jnp.pad(means[rows], [(1, 0), (0, 0)]), jnp.pad(parts, (1, 0))


def unshifted(ends: Evaluations, shifts: Array, log_total: Array) -> Array:
    """For each point that is a design point with no shift, the share that it stands for."""
    means, log_masses = half_spaces(ends)
    squares = (means**2).sum(1)[:, None] + (shifts**2).sum(1)[None] - 2 * means @ shifts.T
    left_out = (((ends.z - means) ** 2).sum(1) < _SHIFT_RADIUS**2) & (squares.min(1) > 1)
    return jnp.where(left_out, _HELD_OUT * jnp.exp(jnp.minimum(log_masses - log_total, 0)), 0)


class Centres(NamedTuple):
    """Some of a set of points.

    Attributes:
        rows: Which they are, in the order of their choosing; then the first again, to fill up.
        used: How many were chosen.
        nearest: For each point of the set, the place among them of the nearest.
    """

    rows: Array
    used: Array
    nearest: Array


def far_apart(
    points: Array, rank: Array, most: int, radius: float, by_rank: bool = False, units: Any = None
) -> Centres:
    """At `most` so many centres, until every point lies within `radius` of one.

    The point of the highest `rank` is the first, and one whose rank is −inf is left out. Each next
    is the farthest from those before (Gonzalez, Theor. Comput. Sci. 38, 1985), or the highest in
    rank of those beyond the radius. If points have `units`, a distance is in the lesser of two.
    """

    def add(state: tuple[Array, Array], number: Any) -> tuple[tuple[Array, Array], Array]:
        (gaps, nearest), places = state, np.arange(len(rank), dtype=np.int32)
        wanted = (gaps > radius**2) & (rank > -np.inf)
        scores = jnp.where(wanted, jnp.where(by_rank | (number == 0), rank, gaps), -np.inf)
        row = lax.argmax(scores, 0, np.int32)
        own = jnp.where(
            places == row, 0, jnp.nan_to_num(row_sum((points - points[row][None]).T ** 2))
        )
        own = own if units is None else own / jnp.minimum(units, units[row]) ** 2
        own, row = jnp.where(wanted[row], own, np.inf), jnp.where(wanted[row], row, -1)
        return (jnp.fmin(gaps, own), jnp.where(own < gaps, number, nearest)), row

    start = jnp.full(len(rank), np.inf, points.dtype), jnp.zeros(len(rank), np.int32)
    (_, nearest), rows = lax.scan(add, start, np.arange(most, dtype=np.int32))
    chosen = rows >= 0
    return Centres(
        jnp.where(chosen, rows, jnp.maximum(rows[0], 0)), chosen.sum(dtype=np.int32), nearest
    )
