"""The boundary term under `jax.grad`: a zero whose derivative is the term, summed over a design.

The second derivative has two parts. One is the derivative of that term. The other is the boundary
term of the integrand's own first derivative, which jumps at a kink as well.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import no_tangent, tangents_of
from jaxmc._base.columns import to_columns
from jaxmc._base.module import PyTree, arrays_apart
from jaxmc._base.numerics import full_precision
from jaxmc._base.vanishing import vanishing
from jaxmc._boundary.field import Field, Theta, data_of, heading_of, read_integrand, survey_of
from jaxmc._boundary.term import Edges, marks_of
from jaxmc._engine.batching import Span
from jaxmc._engine.derivative import lane_means
from jaxmc._engine.design import Design
from jaxmc._engine.doubts import FIRST_ORDER, Doubt, Marks, raised, watched
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.space import Space
from jaxmc._measures.cover import Cover
from jaxmc._program.program import Program, shape_of
from jaxmc._program.slopes import slopes
from jaxmc._program.switches import Role, Trait, listed, survey

Moves = dict[int, Array]  # Tangents or values of some of the parameters, by their place.


class Setting(NamedTuple):
    """The run that the term is summed over.

    Attributes:
        seed: For the pilot.
        plan, design, span: The run's own; no span if it is the whole design.
        steps: How many steps it took.
        means: Those of each column and lane; or within a rule, only their shape.
        guide: See `Field`.
    """

    seed: Array
    plan: Plan
    design: Design
    span: Span | None
    steps: Any
    means: Any
    guide: Cover | None = None


def _at_least_single(array: Array) -> Array:
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    return array.astype(np.float32) if narrow else array


def _with(theta: Theta, changed: Moves) -> Theta:
    return [changed.get(i, array) for i, array in enumerate(theta)]


def _marked(theta: Sequence[Any], places: Collection[int]) -> list[bool]:
    return [place in places for place in range(len(theta))]


@dataclass(frozen=True, eq=False)
class _Rule:
    """All that the derivatives need, less its arrays, since they run after this trace has ended.

    Attributes:
        program_with: From the parameters to the integrand's program.
        setting_with: From further arrays to the `Setting`.
        space: What a sample consumes.
        order: Which derivative of the user's integrand the first one taken here is.
        lines: The user's lines that a mark may name.
    """

    program_with: Callable[[Theta], Program]
    setting_with: Callable[[list[Array]], Setting]
    space: Space
    order: int
    lines: list[str]

    def _read(self, theta: Theta, along: Sequence[int] = ()) -> Program:
        """The integrand, or its derivative `along` some parameters.

        The derivative takes a direction for each of those, after all the parameters.
        """

        def value(theta: Theta, u: Array, key: Any) -> Array:
            return self.program_with(theta)(u, data_of(key))

        def slope(given: Theta, u: Array, key: Any) -> Array:
            def moved(t: Array) -> Array:
                pairs = zip(along, given[len(theta) :], strict=True)
                changed = {i: given[i] + t[0].astype(step.dtype) * step for i, step in pairs}
                return value(_with(given[: len(theta)], changed), u, key)

            return slopes(moved, 1, u.dtype)[:, 0]

        given = [*theta, *(theta[i] for i in along)]
        return read_integrand(slope if along else value, given, self.space)

    def _edges(
        self, program: Program, theta: Theta, moves: Moves, setting: Setting, order: int
    ) -> Edges | None:
        with full_precision():  # JAX keeps its first trace of a user's derivative rule.
            field = Field.of(program, theta, _marked(theta, moves), self.space, order)
        if field is None:
            return None
        field = field._replace(guide=setting.guide)
        return Edges.of(field, theta, setting.seed, setting.plan.n, order == self.order)

    def _summed(
        self, edges: Edges, theta: Theta, moves: Moves, setting: Setting, jumps_at: Any = None
    ) -> Array:
        """The boundary term along `moves`, for each column and lane."""
        with full_precision():
            start, reverses = {i: theta[i] for i in moves}, edges.field.reverses(theta)

        design = setting.design
        layout, anchored = design.lines or (design.layout, design.adapted)

        def means(changed: Moves) -> Array:
            def term(u: Array, key: Any) -> Term:
                columns, level = edges.sample(theta, u, key, jumps_at, anchored)
                if reverses:
                    return Term(columns * level(_with(theta, changed)))
                # Reverse mode cannot go through a loop, but can through a gradient that is known.
                rates = jax.jacfwd(lambda changed: level(_with(theta, changed)))(start)
                parts = ((rates[i] * changed[i].astype(u.dtype)).sum() for i in moves)
                return Term(columns * sum(parts))

            kernel = Kernel(term, edges.field.sampled, setting.plan)
            return lane_means(kernel, replace(design, layout=layout), setting.steps, setting.span)

        return edges.if_active(lambda: jax.jvp(means, (start,), (moves,))[1], setting.means)

    def _kinks(self, along: list[int], count: int, primals: Any, first: Any, second: Moves) -> Any:
        """The boundary term along `second` of the derivative along `first`; see `vanishing`."""
        theta, setting = lax.stop_gradient(primals[:count]), self.setting_with(primals[count:])
        heading = heading_of(theta, _marked(theta, along))
        trial = [*theta, *(heading[i] for i in along)]
        edges = self._edges(self._read(theta, along), trial, second, setting, self.order + 1)
        if edges is None or edges.found is None:
            return [jnp.zeros_like(setting.means)]
        return [self._summed(edges, trial, second, setting, [*theta, *first])]

    def _later_marks(self, theta: Theta, along: list[int]) -> dict[Doubt, Array]:
        """The marks that only further derivatives give a tangent to."""
        shapes: Any = list(map(shape_of, theta))

        @functools.cache
        def slope() -> Program:
            return self._read(shapes, along)

        def finds(roles: Sequence[Role], moves: Moves) -> bool:
            found = survey_of(slope(), _marked([*shapes, *along], moves), 2)
            return any(switch.role in roles for switch in listed(found.switches))

        always, either = jnp.full((), -1, np.float32), partial(finds, (Role.MOVING, Role.HIDDEN))
        marks = {Doubt.HIGH_ORDER: watched(always, theta, either, after=2 - self.order)}
        if self.order == 1:
            marks[Doubt.HIDDEN_KINK] = watched(always, theta, partial(finds, (Role.HIDDEN,)))
        return marks

    def zeros(
        self, theta: Theta, arrays: list[Array], means: Array
    ) -> tuple[Array, dict[Doubt, Array]]:
        """Zeros for each column and lane, and marks that say nothing."""
        # The zeros are made from the means, so that vmap batches them as it does their derivative.
        zeros = jnp.where(means > 0, jnp.zeros_like(means), jnp.zeros_like(means))
        return zeros, dict.fromkeys(Doubt, jnp.zeros((), np.float32))

    def derivative(self, attach: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
        """The rule for `attach`, which computes `zeros`."""
        (theta, arrays, _), moves = primals, tangents_of(tangents[0])
        (zeros, marks), setting = attach(*primals), self.setting_with(arrays)
        marks, moved = lax.stop_gradient(marks), jax.tree.map(no_tangent, marks)
        if not moves:
            return (zeros, marks), (no_tangent(zeros), moved)
        kinks = partial(self._kinks, list(moves), len(theta))
        slope = vanishing(kinks, [*theta, *arrays], list(moves.values()), zeros)
        marks |= self._later_marks(theta, list(moves))
        if edges := self._edges(self._read(theta), theta, moves, setting, self.order):
            if edges.found is not None:
                slope += self._summed(edges, theta, moves, setting)
            marks |= (own := marks_of(edges, theta, self.lines))
            moved |= {doubt: raised(moves) for doubt in FIRST_ORDER if doubt in own}
        return (zeros, marks), (slope, moved)


def boundary_drift(
    value: Callable[[Array, Any], PyTree], space: Space, order: int, setting: Setting
) -> tuple[Array | None, list[Marks]]:
    """What to add to the first rows of `Moments.drift`, and the marks; none if all is smooth.

    Args:
        value: From uniforms and a key to what those rows are the means of.
        space: What it consumes.
        order: 1, or 2 if it is itself the derivative of a user's integrand.
        setting: The run.
    """
    integrand = read_integrand(lambda _, u, key: to_columns(value(u, key), space.dtype), [], space)
    found = survey(integrand, [Trait.SAMPLED, Trait.KEYED], order, values=Trait.MOVED)
    switches = sorted(listed(found.switches), key=lambda switch: switch.role is not Role.HIDDEN)
    if not (lines := list(dict.fromkeys([*(switch.line for switch in switches), *found.kinks]))):
        return None, []
    theta, filled = arrays_apart(integrand)
    dtypes = [array.dtype for array in theta]

    def program_with(theta: Theta) -> Program:
        pairs = zip(theta, dtypes, strict=True)
        return filled([a if a.dtype == dtype else a.astype(dtype) for a, dtype in pairs])

    # The derivative needs nothing of the loop that gives the value, and a bare gradient skips it.
    means, steps = setting.means[: integrand.like.size], setting.span and setting.steps
    arrays, setting_with = arrays_apart(setting._replace(means=shape_of(means), steps=steps))
    rule = _Rule(program_with, setting_with, space, order, lines)
    attach = jax.custom_jvp(rule.zeros)
    attach.defjvp(partial(rule.derivative, attach), symbolic_zeros=True)
    zeros, marks = attach(list(map(_at_least_single, theta)), *lax.stop_gradient((arrays, means)))
    return zeros, [Marks(marks, lines)]
