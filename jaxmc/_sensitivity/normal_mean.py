"""The mean of a program of one standard normal variate, with its derivatives.

They are those of the quadrature rule itself, on panels whose ends move with the roots of the
program's switches, by the implicit function theorem.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import largest_in_batch, motion, nan_unless, nudge, tangents_of
from jaxmc._base.module import arrays_apart
from jaxmc._base.poison import no_slope_if, tether
from jaxmc._boundary.field import heading_of
from jaxmc._boundary.roots import density
from jaxmc._engine.derivative import sum_over
from jaxmc._program.levels import (
    declare_level,
    declare_outer_switches,
    joined,
    levels_of,
    searchable,
)
from jaxmc._program.program import Program
from jaxmc._program.scopes import SEALED
from jaxmc._program.slopes import GUARDED
from jaxmc._program.switches import Role, Sought, listed, selected, survey
from jaxmc._program.traits import Trait
from jaxmc._sensitivity import panels as rule
from jaxmc._sensitivity.panels import Line, Panels
from jaxmc._statistics import thresholds

_DECLARED = 41  # Points.
_NEAR = 1e-2  # A level that passes smoothly through a root is within this distance of zero there.


class _Reading(NamedTuple):
    """How to read a `Line` from a list of arrays, and whether it has switches with no level."""

    line_with: Callable[[list[Array]], Line]
    hidden: bool


def _end(reading: _Reading, arrays: list[Array], heading: Any, z: Array, at_root: Array) -> Any:
    """A panel's end `z`, moving as its root does; and whether that motion is in doubt."""
    still, moving = reading.line_with(lax.stop_gradient(arrays)), reading.line_with(arrays)
    if still.levels is None or moving.levels is None:
        return z, jnp.zeros((), bool)

    def seen(z: Array) -> tuple[Array, ...]:
        def gaps(arrays: list[Array]) -> Array:
            return reading.line_with(arrays).levels(z).gap  # type: ignore[misc]

        level, slopes = jax.jvp(still.levels, (z,), (jnp.ones_like(z),))  # type: ignore[arg-type]
        rates = heading(gaps)
        return level.outcome(still.strict), level.gap, jnp.nan_to_num(slopes.gap), rates

    # On the steeper side of the root, since a level may be flat on the other.
    sides = z + rule.margin(z.dtype) * np.array([-1, 1], z.dtype)
    outcomes, *both = jax.vmap(seen)(sides)
    after = jnp.abs(both[1][1]) > jnp.abs(both[1][0])
    gaps, slopes, rates = (jnp.where(after, pair[1], pair[0]) for pair in both)
    distance, flips = jnp.abs(gaps / slopes), outcomes[0] != outcomes[1]
    smooth = (distance < _NEAR) & (flips | ~flips.any())
    which = lax.argmin(
        jnp.where(smooth, distance + still.kinks * z.dtype.type(_NEAR), 1), 0, np.int32
    )
    usable, speeds = at_root & smooth.any(), rates / slopes

    def newton(z: Array) -> Array:
        gap, slope = jax.jvp(lambda z: moving.levels(z).gap[which], (z,), (jnp.ones_like(z),))  # type: ignore[misc]
        return z - jnp.where(usable, motion(gap), 0) / jnp.where(usable, slope, 1)

    # Two jumps that lie on one another here, and that the parameters would move apart.
    apart = jnp.abs(speeds - speeds[which]) > thresholds.AT_REST * (1 + jnp.abs(speeds[which]))
    tied = (smooth & flips & ~still.kinks & apart).any()
    # Each step doubles the number of derivatives that are right, and adds one.
    moved = motion(newton(newton(jnp.where(after[which], sides[1], sides[0]))))
    return z + moved, at_root & (tied | (reading.hidden & ~usable))


def _summed(
    reading: _Reading, arrays: list[Array], moved: list[int], panels: Panels, count: Array
) -> Array:
    """The rule on the first `count` of the `panels`, as a function of the `arrays`."""
    dtype, still = panels.ends.dtype, lax.stop_gradient(arrays)
    steps = heading_of(still, [place in moved for place in range(len(arrays))])
    cause = tether(arrays, dtype)

    def heading(function: Callable[[list[Array]], Array]) -> Array:
        def at(changed: dict[int, Array]) -> Array:
            return function([changed.get(i, array) for i, array in enumerate(still)])

        return jax.jvp(at, ({i: still[i] for i in moved},), ({i: steps[i] for i in moved},))[1]

    def term(number: Array) -> Array:
        fixed, at_root = (rows[jnp.minimum(number, count - 1)] for rows in panels[:2])
        ends, doubts = jax.vmap(partial(_end, reading, arrays, heading))(fixed, at_root)
        half = (ends[1] - ends[0]) / 2
        z = ends[0] + half * (1 + rule.NODES).astype(dtype)
        # However narrow the panel, its moving end adds the integrand on its own side of the root.
        narrow = fixed[1] - fixed[0] < 64 * rule.margin(dtype)
        z = nudge(z, *rule.clear_of_roots(fixed, at_root & narrow))
        weights = half * rule.WEIGHTS.astype(dtype) * density(z)
        sums = (jax.vmap(reading.line_with(arrays).columns)(z) * weights[:, None]).sum(0)
        return jnp.where(number < count, no_slope_if(doubts.any(), sums, cause), 0)

    total = sum_over(term, len(panels.ends), largest_in_batch(count))
    return no_slope_if(reading.hidden & rule.has_unexplained_jump(panels), total, cause)


def _read(program: Program) -> tuple[_Reading, list[Array]]:
    """A program's `_Reading` and its arrays. What may jump with other variables is declared."""
    searched, dtype = searchable(program), program.code.inputs[0].dtype
    found = survey(searched, [Trait.SAMPLED], Sought.BREAKS, values=Trait.MOVED).switches
    hidden = any(own.role is Role.HIDDEN and not own.kink for own in listed(found))
    found = selected(found, lambda own: own.role is not Role.HIDDEN)
    switches, levels = list(listed(found)), levels_of(searched, found, dtype)
    sizes = [own.size for own in switches]
    strict, kinks = (
        np.repeat(np.array(marks, bool), sizes)
        for marks in ([own.kind.strict for own in switches], [own.kink for own in switches])
    )
    declare_outer_switches(program)
    if not kinks.all():
        # Where a level is flat, a whole stretch changes sides at once as other things move.
        grid = rule.reach(dtype) * np.sinh(2 * np.linspace(-1, 1, _DECLARED)) / np.sinh(2)
        with jax.named_scope(SEALED):
            along = jax.vmap(lambda z: joined(levels(z)))(grid.astype(dtype))
        declare_level(jax.tree.map(lambda a: a[:, ~kinks], along), strict[None, ~kinks])
    # Both programs close over the same arrays, and each must move as one.
    given, filled = arrays_apart((program, levels))
    places = {key: place for place, key in enumerate(dict.fromkeys(map(id, given)))}
    order = [places[id(array)] for array in given]

    def line_with(arrays: list[Array]) -> Line:
        columns, levels = filled([arrays[place] for place in order])
        every = (lambda z: joined(levels(z, by=GUARDED))) if switches else None
        return Line(columns, every, strict, kinks)

    return _Reading(line_with, hidden), list({id(array): array for array in given}.values())


def normal_mean(program: Program, first: int, most: int) -> Array:
    """The mean of the columns that `program` gives, on `first` panels and up to the `most`."""
    (reading, arrays), dtype = _read(program), program.code.inputs[0].dtype

    @jax.custom_jvp
    def mean(arrays: list[Array], panels: Panels, count: Array) -> Array:
        # The zero is made from all the arrays, so that vmap batches this as it does the rule.
        return panels.sums.sum(0) + tether(arrays, dtype)

    @partial(mean.defjvp, symbolic_zeros=True)
    def _derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (arrays, panels, count), moves = primals, tangents_of(tangents[0])

        def summed(changed: dict[int, Array]) -> Array:
            own = [changed.get(i, array) for i, array in enumerate(arrays)]
            return _summed(reading, own, list(moves), panels, count)

        with jax.named_scope(SEALED):
            return mean(*primals), jax.jvp(summed, ({i: arrays[i] for i in moves},), (moves,))[1]

    with jax.named_scope(SEALED):
        line = reading.line_with(lax.stop_gradient(arrays))
        panels, count, enough = lax.stop_gradient(rule.partition(line, first, most, dtype))
        return nan_unless(enough, mean(arrays, panels, count))
