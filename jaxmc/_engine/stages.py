"""Running the loop: at once, or in stages for a tolerance, a bar or a running estimate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from jaxmc._engine.autodiff import forbid_gradient, largest_in_batch
from jaxmc._engine.checks import floor_power_of_two
from jaxmc._engine.derivative import differentiable
from jaxmc._engine.design import Design
from jaxmc._engine.devices import on_first_device
from jaxmc._engine.estimate import Count, Estimate
from jaxmc._engine.loop import Loop, Span
from jaxmc._engine.module import PyTree
from jaxmc._engine.moments import Mean
from jaxmc._engine.progress import Bar
from jaxmc._engine.status import Status, flag_if
from jaxmc._engine.student import half_width

_HOPELESS = int(Status.NONFINITE | Status.INVALID)


class Tolerance(NamedTuple):
    """Stop when every output's 95% half-width is within `max(atol, rtol·|value|)`."""

    rtol: Any
    atol: Any

    @classmethod
    def checked(cls, rtol: Any, atol: Any) -> Tolerance | None:
        """From a user's keywords; None if neither was given."""
        if rtol is None and atol is None:
            return None
        for name, value in (("rtol", rtol), ("atol", atol)):
            concrete = value is not None and not isinstance(value, jax.core.Tracer)
            if np.ndim(value) != 0 or (concrete and not value >= 0):
                raise ValueError(f"{name} must be one non-negative number; got {value}.")
        return cls(0.0 if rtol is None else rtol, 0.0 if atol is None else atol)

    def judge(self, estimate: Estimate) -> tuple[Array, Array]:
        """Whether the tolerance is met, and whether more samples could change nothing."""
        diagnostics = estimate.diagnostics
        fields = (estimate.value, estimate.stderr, diagnostics.dof, diagnostics.rounding)
        met, settled = [], []
        for value, stderr, dof, rounding in zip(*map(jax.tree.leaves, fields), strict=True):
            rtol, atol = (jnp.asarray(t).astype(stderr.dtype) for t in self)
            within = half_width(stderr, dof, 0.95) <= jnp.maximum(atol, rtol * jnp.abs(value))
            met.append(within.all())
            settled.append((within | (stderr <= rounding)).all())
        # A run of zeros, or of samples that have only glimpsed a peak, is not convergence.
        trusted = estimate.ok
        hopeless = estimate.status & _HOPELESS != 0
        return trusted & jnp.stack(met).all(), (trusted & jnp.stack(settled).all()) | hopeless


def stage_samples(n: int) -> int:
    """The samples in the first stage of a run capped at `n`, which also bounds its batches."""
    return min(max(n // 1024, 4096), 2**17, max(n // 4, 1))


def _unit(design: Design, samples: int) -> int:
    """Steps in a unit of about `samples` samples; a variance needs at least two."""
    return max(floor_power_of_two(samples // design.lanes), 2)


def _next_check(units: Any, design: Design, unit: int) -> Any:
    """The next number of units, after `units`, at which the design may be cut short."""
    period = max(design.period // unit, 1)
    grown = 2 * units if design.doubling else units + units // 4 + 1
    return -(-grown // period) * period


@dataclass(frozen=True)
class Run:
    """A loop, what it accumulates, and how `finish` makes an estimate of that and a count.

    A sample costs `cost` evaluations, and `spent` evaluations came before the design was made.
    """

    loop: Loop
    accumulator: Mean
    finish: Callable[[PyTree, Count], Estimate]
    cost: int = 1
    spent: int = 0

    def _count(self, units: Array | None = None, unit: int = 0) -> Count:
        design = self.loop.design
        spent, per_step = self.spent + self.cost * design.spent, self.cost * design.lanes
        whole = Count.of(spent + per_step * design.steps)
        if units is None:
            return whole
        part = Count.of(per_step * unit, units).plus(Count.of(spent))
        return jax.tree.map(lambda a, b: jnp.where(units > design.steps // unit, a, b), whole, part)

    def _extended(self, state: PyTree, span: Span) -> PyTree:
        return self.accumulator.merge(state, self.loop.fold(self.accumulator, span))

    def estimate(self, tolerance: Tolerance | None = None) -> Estimate:
        """The estimate from the whole design, or from as much of it as `tolerance` needs."""
        loop, design = self.loop, self.loop.design
        if tolerance is None and not loop.execution.progress:
            state = loop.fold(self.accumulator)
            return self.finish(differentiable(loop, self.accumulator, state), self._count())
        unit = _unit(design, stage_samples(design.lanes * design.steps))
        state, units, met = self._in_stages(lax.stop_gradient(tolerance), unit)
        state = differentiable(loop, self.accumulator, state, Span(0 * units, units, unit))
        estimate = self.finish(state, self._count(units, unit))
        return estimate._replace(status=estimate.status | flag_if(~met, Status.NOT_CONVERGED))

    def _in_stages(self, tolerance: Tolerance | None, unit: int) -> tuple[PyTree, Array, Array]:
        design = self.loop.design
        total = -(-design.steps // unit)
        bar = Bar(total, design.lanes * design.steps) if self.loop.execution.progress else None

        # Under vmap all runs advance together, and one that has stopped keeps its result.
        def stage(carry: Any) -> Any:
            position, check, stride, kept = carry
            end = jnp.minimum(check, position + stride)
            state = self._extended(kept[0], Span(position, end, unit))
            estimate = lax.stop_gradient(self.finish(state, self._count(end, unit)))
            met, stop = (end == total,) * 2 if tolerance is None else tolerance.judge(estimate)
            due = end == check
            new = state, end, met & due, (stop & due) | (end == total)
            kept = jax.tree.map(lambda old, new: jnp.where(kept[3], old, new), kept, new)
            running = largest_in_batch((~kept[3]).astype(np.int32))
            if bar is not None:
                shown = (
                    jax.tree.leaves(t)[0].ravel()[0].real for t in (estimate.value, estimate.stderr)
                )
                reply = jax.ShapeDtypeStruct((), np.int32)
                visit = partial(
                    io_callback, bar, reply, end, running == 0, *map(largest_in_batch, shown)
                )
                stride = on_first_device(visit, self.loop.execution.mesh)
            check = jnp.where(due, jnp.minimum(_next_check(check, design, unit), total), check)
            return end, check, stride * running, kept

        first = total if tolerance is None else min(max(design.period // unit, 1), total)
        zero, no = np.int32(0), np.False_
        start: Any = (
            zero,
            np.int32(first),
            np.int32(1 if bar else total),
            (self.accumulator.empty(), zero, no, no),
        )
        return lax.while_loop(lambda carry: carry[2] > 0, stage, start)[3][:3]

    def running(self) -> Estimate:
        """Estimates at growing counts, stacked along a first axis. They have no derivative."""
        design = self.loop.design
        unit = _unit(design, min(max(design.lanes * design.steps // 1024, 16), 2**17))
        total = -(-design.steps // unit)
        ends = [min(max(design.period // unit, 1), total)]
        while ends[-1] < total:
            ends.append(min(_next_check(ends[-1], design, unit), total))

        def stage(state: PyTree, bounds: Any) -> tuple[PyTree, Estimate]:
            state = self._extended(state, Span(bounds[0], bounds[1], unit))
            return state, self.finish(state, self._count(bounds[1], unit))

        bounds = np.stack([[0, *ends[:-1]], ends], axis=1).astype(np.int32)
        message = "running has no gradient. Differentiate integrate, or use sensitivity."
        forbid_gradient(list(self.loop.kernel.constants), message)
        return lax.scan(stage, self.accumulator.empty(), bounds)[1]
