"""Running the loop: at once, or in stages for a tolerance, a bar or a running estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from jaxmc._core.autodiff import forbid_gradient, largest_in_batch
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._engine.backend import in_turns, on_first_device
from jaxmc._engine.batching import Span
from jaxmc._engine.derivative import Tunable, differentiable, with_spread_tangent
from jaxmc._engine.design import Design
from jaxmc._engine.doubts import Doubted, Marks
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.loop import Stages, fold, fold_stages
from jaxmc._engine.plan import Plan, Tolerance, stage_samples
from jaxmc._engine.progress import Bar
from jaxmc._engine.small import is_small, small_state
from jaxmc._statistics.assemble import without_nans
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.moments import Mean
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.stages import display, stage

Outcome = Estimate | Doubted  # What `Plan.launch` makes an estimate of.
# From a state and its span to what jumps add to `mean_tangent`, and any marks.
BoundaryTerm = Callable[[PyTree, Span | None], tuple[Array | None, list[Marks]]]


def _unit(design: Design, samples: int) -> int:
    """Indices in a unit of about `samples` samples; a variance needs at least two."""
    return max(floor_power_of_two(samples // (design.replicates * design.cost)), 2)


def grown(units: Any, doubling: bool) -> Any:
    """The next length of a run that is extended, in `units`."""
    return 2 * units if doubling else units + units // 4 + 1


def _next_check(units: Any, design: Design, unit: int) -> Any:
    """The next number of units, after `units`, at which the design may be cut short."""
    period = max(design.period // unit, 1)
    return -(-grown(units, design.doubling) // period) * period


def _first_check(design: Design, unit: int) -> int:
    """The fewest units after which the design may be cut short."""
    return min(max(design.period // unit, 1), -(-design.length // unit))


def with_derivatives(
    kernel: Kernel,
    design: Design,
    accumulator: Mean,
    state: PyTree,
    span: Span | None,
    boundary: BoundaryTerm | None,
) -> tuple[PyTree, list[Marks]]:
    """`state`, as `differentiable` gives it, with what any jumps add, and the marks of that."""
    if kernel.plan.eager:
        return state, []
    moving = differentiable(_with_open_choices(kernel, boundary), design, accumulator, state, span)
    return _with_jumps(accumulator, moving, boundary(state, span) if boundary else None)


def _with_open_choices(kernel: Kernel, boundary: BoundaryTerm | None) -> Kernel:
    """`kernel`, whose choices may be differentiated if a `boundary` term accounts for them."""
    return kernel._replace(program=kernel.program.with_open_choices()) if boundary else kernel


def _with_jumps(
    accumulator: Mean, state: PyTree, jumps: tuple[Array | None, list[Marks]] | None
) -> tuple[PyTree, list[Marks]]:
    mean_tangent, marks = jumps or (None, [])
    if mean_tangent is None:
        return state, marks
    moments = accumulator.moments(state)
    assert moments.mean_tangent is not None
    mean_tangent = jnp.pad(mean_tangent, [(0, accumulator.columns - len(mean_tangent)), (0, 0)])
    return accumulator.with_moments(
        state, moments._replace(mean_tangent=moments.mean_tangent + mean_tangent)
    ), marks


def outcome_of(estimate: Estimate, marks: list[Marks], plan: Plan) -> Outcome:
    """A finished `estimate`, as `Plan.launch` takes it."""
    for own in marks:
        stderr = jax.tree.map(lambda a, b=own.jumps: a + b.astype(a.dtype), estimate.stderr)
        estimate = estimate._replace(stderr=stderr, status=estimate.status | own.flags)
    if plan.debug_nans:
        estimate = estimate._replace(diagnostics=without_nans(estimate.diagnostics))
    return Doubted(estimate, marks) if marks else estimate


@stage
def _estimate_from(finish: Callable[..., Estimate], *given: PyTree) -> Estimate:
    return finish(*given)


class _Reached(NamedTuple):
    """The state after so many `units`, whether it `met` the tolerance, and whether it is final."""

    state: PyTree
    units: Any
    met: Any
    stopped: Any


@dataclass(frozen=True)
class Run:
    """A kernel on a design, what it accumulates, and how `finish` makes an estimate of that.

    `finish` is also given the kernel's `bounds`.
    A sample costs `cost` evaluations, and `spent` evaluations came before the design was made.
    If `finish` reads more of the state than its moments, `derivative` gives that its derivatives.
    """

    kernel: Kernel
    design: Design
    accumulator: Mean
    finish: Callable[[PyTree, Count, Array], Estimate]
    cost: int = 1
    spent: int = 0
    boundary: BoundaryTerm | None = None
    tunable: Tunable | None = None
    derivative: Callable[[PyTree, Span | None], tuple[PyTree, list[Marks]]] | None = None

    def _count(self, units: Array | None = None, unit: int = 0) -> Count:
        design = self.design
        spent, per_index = self.spent + self.cost * design.spent, self.cost * design.replicates
        if design.costly is None:
            per_index *= design.cost
        elif units is not None:
            units = jnp.where(design.costly, design.cost * units, units)
        whole = Count.of(spent + per_index * design.length)
        if units is None:
            return whole
        part = Count.of(per_index * unit, units).plus(Count.of(spent))
        return jax.tree.map(
            lambda a, b: jnp.where(units > design.length // unit, a, b), whole, part
        )

    def _extended(self, state: PyTree, span: Span) -> PyTree:
        return self.accumulator.merge(state, fold(self.kernel, self.design, self.accumulator, span))

    def complete(self) -> Outcome:
        """The estimate that the kernel's plan asks for."""
        plan = self.kernel.plan
        estimate, marks = (self._running(), []) if plan.running else self._estimate(plan.tolerance)
        return outcome_of(estimate, marks, plan)

    def _small(self) -> tuple[Estimate, list[Marks]]:
        """The estimate of a run that `is_small`, and the marks of its derivatives."""
        state = small_state(
            _with_open_choices(self.kernel, self.boundary), self.design, self.accumulator
        )
        jumps = self.boundary(lax.stop_gradient(state), None) if self.boundary else None
        state, marks = _with_jumps(self.accumulator, state, jumps)
        return _estimate_from(self.finish, state, self._count(), self._unbounded), marks

    @property
    def _unbounded(self) -> Array:
        return jnp.full((2, self.accumulator.columns), np.inf, self.accumulator.dtype)

    def _finished(
        self, state: PyTree, span: Span | None, count: Count, bounds: Array | None = None
    ) -> tuple[Estimate, list[Marks]]:
        """The estimate from `state` and any known `bounds`, with derivatives and their marks."""
        own = self.kernel, self.design, self.accumulator
        if self.derivative and not self.kernel.plan.eager:
            state, marks = self.derivative(state, span)
        else:
            state, marks = with_derivatives(*own, state, span, self.boundary)
        if self.tunable and self.accumulator.has_error_bar and not self.kernel.plan.eager:
            state = with_spread_tangent(self.tunable, *own, state, span)
        finish = partial(_estimate_from, self.finish, state, count)
        if self.derivative or not self.accumulator.has_error_bar:
            return finish(self._unbounded), marks
        if bounds is not None or not (self.kernel.plan.eager and self.kernel.plan.in_parts):
            return finish(self.kernel.bounds() if bounds is None else bounds), marks
        # Bounds only ever clear a flag, so outside `jit` they are compiled only if there is one.
        first = finish(self._unbounded)
        return lax.switch(
            first.status & np.int32(Status.HEAVY_TAIL),
            [lambda: first, lambda: finish(self.kernel.bounds())],
        ), marks

    def _estimate(self, tolerance: Tolerance | None) -> tuple[Estimate, list[Marks]]:
        """The estimate from the whole design, or from as much of it as `tolerance` needs."""
        kernel, design, accumulator = self.kernel, self.design, self.accumulator
        if is_small(kernel, design, accumulator) and not self.derivative:
            return self._small()
        if tolerance is None and not kernel.plan.progress:
            span = None
            if design.costly is not None:
                units = jnp.where(design.costly, np.int32(1), np.int32(design.cost))
                span = Span(0 * units, units, design.length // design.cost)
            return self._finished(fold(kernel, design, accumulator, span), span, self._count())
        unit = _unit(design, stage_samples(design.replicates * design.length))
        bounds = kernel.bounds()
        state, units, met, _ = self._in_stages(lax.stop_gradient(tolerance), unit, bounds)
        covered = Span(0 * units, units, unit)
        estimate, marks = self._finished(state, covered, self._count(units, unit), bounds)
        status = estimate.status | flag_if(~met, Status.NOT_CONVERGED)
        return estimate._replace(status=status), marks

    def _visit(self, bar: Bar, done: Array, finished: Array, estimate: Estimate) -> Array:
        """Show the first number of `estimate` on `bar`, which says how many units to run next."""
        shown = [jax.tree.leaves(t)[0].ravel()[0].real for t in (estimate.value, estimate.stderr)]
        reply = jax.ShapeDtypeStruct((), np.int32)
        visit = partial(io_callback, bar, reply, done, finished, *map(largest_in_batch, shown))
        with display():
            return on_first_device(visit, self.kernel.plan.mesh)

    def _in_stages(self, tolerance: Tolerance | None, unit: int, bounds: Array) -> _Reached:
        design = self.design
        shortest = total = -(-design.length // unit)
        last: Any = total
        if design.costly is not None:
            shortest = total // design.cost
            last = jnp.where(design.costly, np.int32(shortest), np.int32(total))
        bar = Bar(total, design.replicates * design.length) if self.kernel.plan.progress else None

        # Under vmap all runs advance together, and one that has stopped keeps its result.
        def advance(carry: Any) -> Any:
            position, check, pace, kept = carry
            end = jnp.minimum(check, position + pace)
            state = self._extended(kept.state, Span(position, end, unit))
            estimate = lax.stop_gradient(self.finish(state, self._count(end, unit), bounds))
            met, stop = (end == last,) * 2 if tolerance is None else tolerance.judge(estimate)
            due = end == check
            new = _Reached(state, end, met & due, (stop & due) | (end == last))
            kept = jax.tree.map(partial(jnp.where, kept.stopped), kept, new)
            running = largest_in_batch((~kept.stopped).astype(np.int32))
            if bar is not None:
                pace = self._visit(bar, end, running == 0, estimate)
            check = jnp.where(due, jnp.minimum(_next_check(check, design, unit), total), check)
            return end, check, pace * running, kept

        first = shortest if tolerance is None else _first_check(design, unit)
        nothing = _Reached(self.accumulator.empty(), np.int32(0), np.False_, np.False_)
        start: Any = np.int32(0), np.int32(first), np.int32(1 if bar else total), nothing
        return lax.while_loop(lambda carry: carry[2] > 0, advance, start)[3]

    def _running(self) -> Estimate:
        """Estimates at growing counts, stacked along a first axis. They have no derivative."""
        design = self.design
        unit = _unit(design, min(max(design.replicates * design.length // 1024, 16), 2**17))
        total = -(-design.length // unit)
        ends = [_first_check(design, unit)]
        while ends[-1] < total:
            ends.append(min(_next_check(ends[-1], design, unit), total))
        message = "running has no gradient. Differentiate integrate, or use sensitivity."
        forbid_gradient(self.kernel.program.values, message)
        stages = Stages(self.accumulator, np.array(ends, np.int32), unit)

        def finish(state: PyTree, end: Any) -> Estimate:
            return self.finish(state, self._count(end, unit), self.kernel.bounds())

        states = partial(fold_stages, self.kernel, design, stages)
        return in_turns(lambda: jax.vmap(finish)(states(), stages.ends))
