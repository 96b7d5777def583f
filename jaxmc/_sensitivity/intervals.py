"""Where a condition on a standard normal variable holds, as intervals with moving ends."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import motion
from jaxmc._program.program import Program
from jaxmc._program.scopes import SEALED, declare_switch

Condition = Callable[[Array], Array]
_GRID = 41
_GOLDEN = (3 - 5**0.5) / 2


class Intervals(NamedTuple):
    """The ends of each interval, some of them empty, and whether they can be trusted."""

    lower: Array
    upper: Array
    ok: Array


def _frozen(condition: Condition, dtype: Any) -> Condition:
    """`condition` with no derivative in what it closes over, so that a loop may search it."""
    return Program.of(condition, jax.ShapeDtypeStruct((), dtype)).frozen()


def _look_closer(condition: Condition, grid: Array, values: Array) -> tuple[Array, Array, Array]:
    """Move the grid point where the condition dips nearest to zero to the bottom of that dip.

    Two switches between neighbouring points leave no change of sign, but they do leave a dip.
    Also says whether any other dip might reach zero.
    """
    size, true = jnp.abs(values), values > 0
    same = (true[:-2] == true[1:-1]) & (true[1:-1] == true[2:])
    # How far the dip could plausibly go: the larger rise to a neighbour, twice over.
    rise = jnp.maximum(size[:-2], size[2:]) - size[1:-1]
    dips = same & (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:]) & (size[1:-1] < 2 * rise)
    i = lax.argmin(jnp.where(dips, size[1:-1] / rise, np.inf), 0, np.int32) + 1
    side = jnp.where(true[i], 1, -1).astype(values.dtype)

    def narrow(state: Any) -> Any:
        turn, left, middle, right, lowest = state
        rightward = right - middle > middle - left
        trial = middle + _GOLDEN * (jnp.where(rightward, right, left) - middle)
        height = side * condition(trial)
        better = height < lowest
        end = jnp.where(better, middle, trial)
        left = jnp.where(better == rightward, end, left)
        right = jnp.where(better == rightward, right, end)
        return turn + 1, left, jnp.where(better, trial, middle), right, jnp.minimum(height, lowest)

    start = np.int32(0), grid[i - 1], grid[i], grid[i + 1], size[i]
    _, _, bottom, _, lowest = lax.while_loop(
        lambda s: dips.any() & (s[0] < 48) & (s[4] >= 0), narrow, start
    )
    moved = (jnp.arange(len(grid), dtype=np.int32) == i) & (lowest < 0)
    return jnp.where(moved, bottom, grid), jnp.where(moved, side * lowest, values), dips.sum() > 1


def _root(condition: Condition, left: Array, right: Array, rising: Array, wanted: Array) -> Array:
    """The switch between `left` and `right`, by Newton's method kept within a bracket."""
    tolerance = float(jnp.finfo(left.dtype).eps) ** 0.75

    def improve(state: Any) -> Any:
        turn, left, right, z, last = state
        value, slope = jax.jvp(condition, (z,), (jnp.ones_like(z),))
        beyond = (value > 0) == rising
        left, right = jnp.where(beyond, left, z), jnp.where(beyond, z, right)
        newton = z - value / slope
        quick = (newton >= left) & (newton <= right) & (jnp.abs(newton - z) <= last / 2)
        new = jnp.where(quick, newton, (left + right) / 2)
        return turn + 1, left, right, new, jnp.abs(new - z)

    start = np.int32(0), left, right, (left + right) / 2, right - left
    return lax.while_loop(lambda s: wanted & (s[0] < 100) & (s[4] > tolerance), improve, start)[3]


def _moving(
    condition: Condition, still: Condition, root: Array, wanted: Array
) -> tuple[Array, Array]:
    """`root` with its implicit derivatives, and whether the condition crosses zero smoothly."""
    # The root may be just past a corner, beyond which the condition is flat.
    trials = root + 4 * float(jnp.finfo(root.dtype).eps) ** 0.75 * jnp.asarray(
        [0, -1, 1], root.dtype
    )
    values, slopes = jax.jvp(jax.vmap(still), (trials,), (jnp.ones_like(trials),))
    root, value, slope = (
        jnp.select(list(slopes[:2] != 0), list(a[:2]), a[2]) for a in (trials, values, slopes)
    )
    smooth = jnp.abs(value) <= 1e-2 * jnp.abs(slope)

    def newton(z: Array) -> Array:
        value, slope = jax.jvp(condition, (z,), (jnp.ones_like(z),))
        usable = wanted & (slope != 0)
        return z - jnp.where(usable, motion(value), 0) / jnp.where(usable, slope, 1)

    # Each step doubles the number of derivatives that are right, and adds one.
    return newton(newton(root)), (smooth & (slope != 0)) | ~wanted


def true_intervals(condition: Condition, reach: float, switches: int, dtype: Any) -> Intervals:
    """Where `condition` is positive in [−reach, reach], if it switches at most `switches` times."""
    even = np.linspace(-1, 1, _GRID)
    grid = jnp.asarray(reach * np.sinh(2 * even) / np.sinh(2), dtype)  # Finest where the mass is.
    # Where the condition is flat in z, a whole stretch changes sides at once as other things move.
    declare_switch(jax.vmap(condition)(grid))
    with jax.named_scope(SEALED):
        return _intervals(condition, grid, switches)


def _intervals(condition: Condition, grid: Array, switches: int) -> Intervals:
    dtype = grid.dtype
    still = _frozen(condition, dtype)
    grid, values, unsure = _look_closer(still, grid, jax.vmap(still)(grid))
    true = values > 0
    passed = jnp.cumsum(true[1:] != true[:-1], dtype=np.int32)
    ok = (passed[-1] <= switches) & ~jnp.isnan(values).any() & ~unsure
    ends, anchor = [grid[0]], jnp.zeros((), dtype)
    for k in range(switches):
        wanted, cell = passed[-1] > k, jnp.minimum((passed <= k).sum(dtype=np.int32), _GRID - 2)
        root = _root(still, grid[cell], grid[cell + 1], true[cell + 1], wanted)
        root, smooth = _moving(condition, still, jnp.where(wanted, root, anchor), wanted)
        ends.append(jnp.where(wanted, root, grid[-1]))
        ok &= smooth
    padded = jnp.stack([*ends, grid[-1], grid[-1]])
    count = switches // 2 + 1
    chosen = jnp.where(true[0], padded[: 2 * count], padded[1 : 2 * count + 1])
    return Intervals(chosen[0::2], chosen[1::2], ok)
