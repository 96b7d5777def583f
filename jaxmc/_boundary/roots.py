"""One root of a level along a line, drawn from all of them, with the weight that makes up for it.

A grid shows the roots that change the level's index from one point to the next. The others come in
pairs within a cell. Halve the cells again and again: each pair is first shown by one midpoint, whose
index lies outside those of its cell's ends. A line walks down one random chain of cells, and what
it finds there counts for all the cells that it left out. So no root is lost, down to the finest cell.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import safe_divide
from jaxmc._program.levels import Level

REACH = 9.0  # Standard deviations.
DEPTH = 12  # Halvings of a cell.
_FEW_CELLS, _MANY_CELLS = 6, 16
_WARP = 2.5
_MAX_TURNS = 128


class Root(NamedTuple):
    """A place where the level's index changes.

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


class _Node(NamedTuple):
    """A point of the line: `t` runs over [0, 1], and `s` over standard deviations."""

    t: Array
    s: Array
    index: Array
    level: Level

    def height(self, target: Array) -> Array:
        """The level, measured from threshold number `target`."""
        return self.level.gap + (self.level.number - target)


class _Bracket(NamedTuple):
    """A cell in which the index passes `count` thresholds, from number `first` on."""

    left: _Node
    right: _Node
    first: Array
    count: Array
    importance: Array
    depth: Array


class _Drawn(NamedTuple):
    """A bracket drawn from those seen so far, their total claim, and a uniform that is left."""

    bracket: _Bracket
    total: Array
    coin: Array


def density(s: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-s * s / 2) / math.sqrt(2 * math.pi)


def _either(first: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(partial(jnp.where, first), a, b)


def _position(t: Array) -> Array:
    """Cells are finest where the mass is."""
    return REACH / math.sinh(_WARP) * jnp.sinh(_WARP * (2 * t - 1))


def _offer(
    drawn: _Drawn, left: _Node, right: _Node, ends: Any, stands_for: Any, depth: Array
) -> _Drawn:
    """Let the roots between two indices `ends` compete for the one place (a weighted reservoir)."""
    count = jnp.nan_to_num(jnp.abs(ends[1] - ends[0]), posinf=0)
    importance = density(left.s) + density(right.s)
    claim = count * stands_for * importance
    share = safe_divide(claim, drawn.total + claim)
    taken = drawn.coin < share
    coin = jnp.where(taken, drawn.coin, drawn.coin - share) / jnp.where(taken, share, 1 - share)
    new = _Bracket(left, right, jnp.minimum(*ends) + 1, count, importance, depth)
    last = 1 - float(jnp.finfo(coin.dtype).epsneg)
    return _Drawn(_either(taken, new, drawn.bracket), drawn.total + claim, jnp.minimum(coin, last))


def _bracket(visit: Callable[..., _Node], deep: Array, coin: Array, goal: Array) -> _Drawn:
    """Go over the grid and then, if `deep`, halve the cell that holds `goal` again and again."""
    dtype, cells = coin.dtype, jnp.where(deep, np.int32(_MANY_CELLS), np.int32(_FEW_CELLS))

    def on_grid(turn: Array, node: _Node, drawn: _Drawn, last: _Node, cell: Any) -> Any:
        last = _either(turn == 0, node, last)
        drawn = _offer(drawn, last, node, (last.index, node.index), 1.0, 0 * turn)
        return drawn, node, _either(last.t <= goal, (last, node), cell)

    def on_walk(turn: Array, node: _Node, drawn: _Drawn, last: _Node, cell: Any) -> Any:
        left, right = cell
        low, high = jnp.minimum(left.index, right.index), jnp.maximum(left.index, right.index)
        ends = jnp.clip(node.index, low, high), node.index
        for half in (left, node), (node, right):
            drawn = _offer(drawn, *half, ends, safe_divide(1.0, right.t - left.t), turn - cells)
        return drawn, last, _either(goal < node.t, (left, node), (node, right))

    def step(turn: Array, state: Any) -> Any:
        left, right = state[2]
        t = jnp.where(
            turn <= cells, turn.astype(dtype) / cells.astype(dtype), (left.t + right.t) / 2
        )
        return lax.cond(turn <= cells, on_grid, on_walk, turn, visit(t, _position(t)), *state)

    zero = jnp.zeros((), dtype)
    blank = _Node(zero, zero, zero, Level(zero, zero))
    nothing = _Drawn(_Bracket(blank, blank, zero, zero, zero, np.int32(0)), zero, coin)  # type: ignore[arg-type]
    turns = cells + 1 + jnp.where(deep, np.int32(DEPTH), np.int32(0))
    return lax.fori_loop(np.int32(0), turns, step, (nothing, blank, (blank, blank)))[0]


class _Search(NamedTuple):
    """A bracket, the last two points off any flat part as (s, height), and the last two strides."""

    turn: Array
    left: _Node
    right: _Node
    points: tuple[tuple[Array, Array], tuple[Array, Array]]
    strides: tuple[Array, Array]


def _secant(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
    return b[0] - b[1] * ((b[0] - a[0]) / (b[1] - a[1]))


def _refine(
    visit: Callable[..., _Node], bracket: _Bracket, target: Array, halvings: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Where the index reaches `target`, by secants kept within the bracket, as Brent keeps them.

    The first steps halve it, so that the root is the one which the walk leaves to this cell.
    """

    def point(node: _Node) -> tuple[Array, Array]:
        return node.s, node.height(target)

    def unsettled(search: _Search) -> Array:
        return (bracket.count > 0) & (search.right.s - search.left.s > 2 * tolerance)

    def narrow(search: _Search) -> _Search:
        turn, left, right, (older, newer), strides = search
        t, guess = (left.t + right.t) / 2, _secant(older, newer)
        within = (guess > left.s - tolerance) & (guess < right.s + tolerance)
        guess = jnp.clip(guess, left.s + tolerance, right.s - tolerance)
        quick = within & (jnp.abs(guess - newer[0]) < strides[0] / 2)
        s = jnp.where(
            turn < halvings, _position(t), jnp.where(quick, guess, (left.s + right.s) / 2)
        )
        node = visit(t, s)
        ends = _either(
            (node.index >= target) == (left.index >= target), (node, right), (left, node)
        )
        flat = (node.height(target) == 0) & (turn < halvings) | (node.height(target) == newer[1])
        stride = jnp.where(quick & (turn >= halvings), jnp.abs(s - newer[0]), right.s - left.s)
        points = _either(flat, search.points, (newer, point(node)))
        return _Search(turn + 1, *ends, points, (strides[1], stride))

    ends, wide = (bracket.left, bracket.right), jnp.full_like(target, np.inf)
    start = _Search(jnp.zeros((), np.int32), *ends, (point(ends[0]), point(ends[1])), (wide, wide))
    end = lax.while_loop(lambda s: unsettled(s) & (s.turn < _MAX_TURNS), narrow, start)
    guess = _secant(point(end.left), point(end.right))
    within = (guess >= end.left.s) & (guess <= end.right.s)
    return jnp.where(within, guess, (end.left.s + end.right.s) / 2), ~unsettled(end)


def draw_root(
    level: Callable[[Array], Level],
    strict: Array,
    deep: Array,
    coins: tuple[Array, Array],
    tolerance: Array,
) -> Root:
    """A random root of `level`. It has no derivative.

    Args:
        level: The level at each position on the line.
        strict: Whether zero counts as below a threshold.
        deep: Whether roots may hide between the points of a coarse grid.
        coins: Two uniforms: one to choose among roots, and one to steer the walk.
        tolerance: How near the root to get.
    """

    def visit(t: Array, s: Array) -> _Node:
        there = level(s)
        return _Node(t, s, there.index(strict), there)

    bracket, total, coin = _bracket(visit, deep, *coins)
    target = bracket.first + jnp.floor(coin * bracket.count)
    halvings = jnp.where(deep, DEPTH - bracket.depth, 0)
    position, settled = _refine(visit, bracket, target, halvings, tolerance)
    return Root(position, safe_divide(total, bracket.importance), bracket.depth, settled)
