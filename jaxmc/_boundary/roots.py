"""One root of a limit state along a line, drawn from all of them, and its importance weight.

A grid shows the roots that change the limit state's outcome from one point to the next. The others
come in pairs within a cell. Halve the cells again and again: each pair is first shown by one
midpoint, whose outcome lies outside those of its cell's ends. A line walks down one random chain of
cells, and what it finds there counts for all the cells that it left out. So no root is lost, down
to the finest cell.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import largest_in_batch, safe_divide
from jaxmc._trace.limit_states import LimitState
from jaxmc._trace.stages import stage

REACH = 9.0  # Standard deviations.
DEPTH = 12  # Halvings of a cell.
_FEW_CELLS, _MANY_CELLS = 2, 16
_SINH_SCALE = 2.5
_TRUSTED = 8  # After so many secant steps, every second step halves the bracket.
_MAX_TURNS = 160


class Root(NamedTuple):
    """A place where the limit state's outcome changes.

    Attributes:
        position: Where it is on the line.
        weight: One over the chance that it was drawn; zero if there is none.
        depth: How many halvings it took to show it.
        settled: Whether it was found to within the tolerance.
    """

    position: Array
    weight: Array
    depth: Array
    settled: Array


class _Drawn(NamedTuple):
    """One root, drawn from those shown so far as from a weighted reservoir.

    Attributes:
        below, above: Positions on either side of it, where the outcome is short of `target` or not.
        lowest, thresholds: Those between the two, of which the coin will choose the target.
        mass, total: Its weight in that draw, were it alone in its cell; and that of them all.
        depth: See `Root`.
        coin: A uniform that is still independent of all this.
    """

    below: Array
    above: Array
    lowest: Array
    thresholds: Array
    mass: Array
    total: Array
    depth: Array
    coin: Array

    @property
    def target(self) -> Array:
        """The number of its threshold. It is chosen last, since that may use up the coin's bits."""
        return self.lowest + jnp.minimum(
            jnp.floor(self.thresholds * self.coin), self.thresholds - 1
        )


class _Search(NamedTuple):
    """The state of the one loop that evaluates the limit state. Each member costs time to compile.

    Attributes:
        drawn: The root, whose bracket narrows once the walk is over.
        last, ends: The outcome at the last point of the grid, and at the ends of the walk's cell.
        older, newer: The last two points near the root, as (position, limit state less the target).
    """

    drawn: _Drawn
    last: Array
    ends: tuple[Array, Array]
    older: tuple[Array, Array]
    newer: tuple[Array, Array]


def density(s: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-s * s / 2) / math.sqrt(2 * math.pi)


def _either(first: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(partial(lax.select, first), a, b)


def _edge(number: Array, cells: Array) -> Array:
    """Cells are finest where the mass is."""
    return REACH / math.sinh(_SINH_SCALE) * jnp.sinh(_SINH_SCALE * (2 * number / cells - 1))


def _offered(drawn: _Drawn, start: Any, end: Any, stands_for: Array, depth: Array) -> _Drawn:
    """`drawn`, after the roots between two points (position, outcome) have competed for it."""
    count, mass = jnp.abs(end[1] - start[1]), density(start[0]) + density(end[0])
    count = lax.select(jnp.isfinite(count), count, jnp.zeros_like(count))
    total = drawn.total + count * stands_for * mass
    share = safe_divide(total - drawn.total, total)
    taken, lowest = drawn.coin < share, jnp.minimum(start[1], end[1]) + 1
    below, above = _either(end[1] > start[1], (start[0], end[0]), (end[0], start[0]))
    new = _Drawn(below, above, lowest, count, mass, total, depth, drawn.coin / share)
    coin = jnp.minimum((drawn.coin - share) / (1 - share), 1 - float(jnp.finfo(share.dtype).epsneg))
    return _either(taken, new, drawn._replace(total=total, coin=coin))


def _secant(search: _Search) -> Array:
    (a, low), (b, high) = search.older, search.newer
    return b - high * ((b - a) / (high - low))


def _fits(search: _Search, slack: Array) -> Array:
    """Whether the secant's root is within the bracket."""
    below, above = search.drawn.below, search.drawn.above
    return jnp.abs(2 * _secant(search) - below - above) < jnp.abs(above - below) + slack


def draw_root(
    limit_state: Callable[[Array], LimitState],
    strict: Array,
    deep: Array,
    several: bool,
    coins: tuple[Array, Array],
    tolerance: Array,
    slope: Array,
) -> Root:
    """A random root of `limit_state`. It has no derivative.

    Args:
        limit_state: The limit state at each position on the line.
        strict: Whether zero counts as below a threshold.
        deep: Whether roots may hide between the points of a coarse grid.
        several: Whether the limit state may have several thresholds.
        coins: Two uniforms: one to choose among roots, and one to steer the walk.
        tolerance: How near the root to get.
        slope: About how fast the limit state rises, if it only rises.
    """
    dtype = tolerance.dtype
    cells = jnp.where(deep | several, _MANY_CELLS, _FEW_CELLS).astype(dtype)
    finest = jnp.where(deep, DEPTH, 0).astype(dtype)
    goal, leftward = (2 * coins[1] % 1) * cells, coins[1] < 0.5
    cell = jnp.floor(goal)
    origin = _edge(cell, cells)
    width = _edge(cell + 1, cells) - origin

    def walked(turn: Array) -> tuple[Array, Array, Array]:
        """The middle of the walk's cell, half its width, and whether the goal is left of it."""
        parts = jnp.round(jnp.exp2(turn - cells - 1))
        place = (goal - cell) * parts
        middle = origin + width * (jnp.floor(place) + 0.5) / parts
        return middle, width / parts / 2, place - jnp.floor(place) < 0.5

    def next_position(turn: Array, search: _Search) -> Array:
        below, above = search.drawn.below, search.drawn.above
        low, high, guess = jnp.minimum(below, above), jnp.maximum(below, above), _secant(search)
        # The first steps halve the cell, so that the root is the one which the walk leaves to it.
        step = turn - (cells + 1 + finest) - (finest - search.drawn.depth)
        quick = (step >= 0) & ((step < _TRUSTED) | (step % 2 == 1))
        quick &= _fits(search, tolerance) & (high - low > 2 * tolerance)
        # A step of at least the tolerance closes the bracket from the far side.
        nearer = lax.select(
            quick, jnp.clip(guess, low + tolerance, high - tolerance), (low + high) / 2
        )
        shown = lax.select(turn <= cells, _edge(turn, cells), walked(turn)[0])
        return lax.select(turn <= cells + finest, shown, nearer)

    def show(turn: Array, search: _Search, s: Array, there: LimitState) -> _Search:
        outcome, (left, right), on_grid = there.outcome(strict), search.ends, turn <= cells
        _, half, to_left = walked(turn)
        # The walk shows roots in both halves, and one half stands for the two.
        known = jnp.clip(outcome, jnp.minimum(left, right), jnp.maximum(left, right))
        walking = (s + lax.select(leftward, -half, half), known), cells * width / half, turn - cells
        last = _edge(turn - 1, cells), lax.select(turn == 0, outcome, search.last)
        start, stands_for, depth = _either(on_grid, (last, zero + 1, zero), walking)
        left = lax.select(lax.select(on_grid, turn == cell, ~to_left), outcome, left)
        right = lax.select(lax.select(on_grid, turn == cell + 1, to_left), outcome, right)
        drawn = _offered(search.drawn, start, (s, outcome), stands_for, depth)
        # The secants start from the point where the limit state is least, with its usual slope.
        least = ~(jnp.abs(there.gap) >= jnp.abs(search.newer[1])) & (there.number == 1) & ~deep
        points = _either(least, ((s - 1, there.gap - slope), (s, there.gap)), search[3:])
        return _Search(drawn, outcome, (left, right), *points)

    def narrow(turn: Array, search: _Search, s: Array, there: LimitState) -> _Search:
        drawn, reached = search.drawn, there.outcome(strict) >= search.drawn.target
        ends = _either(reached, (drawn.below, s), (s, drawn.above))
        below, above = _either(unsettled(search), ends, (drawn.below, drawn.above))
        residual, points = there.gap + (there.number - drawn.target), (search.older, search.newer)
        # A flat part tells nothing of the slope, and nor does a step within the rounding.
        telling = (residual != 0) & (residual != search.newer[1]) & unsettled(search)
        older, newer = _either(telling, (search.newer, (s, residual)), points)
        return search._replace(
            drawn=drawn._replace(below=below, above=above), older=older, newer=newer
        )

    def unsettled(search: _Search) -> Array:
        return jnp.abs(search.drawn.above - search.drawn.below) > 2 * tolerance

    def going(state: tuple[Array, _Search]) -> Array:
        turn, search = state
        wanted = (turn <= cells + finest) | (unsettled(search) & (turn < _MAX_TURNS))
        return largest_in_batch(wanted.astype(np.int32)) > 0

    def one_turn(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        s = next_position(*state)
        return state[0] + 1, lax.cond(
            state[0] <= cells + finest, show, narrow, *state, s, limit_state(s)
        )

    # The start is made from a coin, so that `vmap` widens it outside the stage.
    zero, blank = jnp.zeros((), dtype), 0 * coins[1]
    unknown = blank, blank + np.nan
    start = _Search(_Drawn._make([*[blank] * 7, coins[0]]), blank, (blank, blank), unknown, unknown)
    end = stage(lambda: lax.while_loop(going, one_turn, (zero, start))[1])()
    drawn = end.drawn
    position = lax.select(_fits(end, tolerance), _secant(end), (drawn.below + drawn.above) / 2)
    return Root(position, safe_divide(drawn.total, drawn.mass), drawn.depth, ~unsettled(end))
