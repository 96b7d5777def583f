"""The one sampling loop: make a batch of points, evaluate it, fold it into a state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._engine.batching import Execution, by_backend
from jaxmc._engine.design import Design, Points
from jaxmc._engine.devices import on_each_device
from jaxmc._engine.fusion import unfused, unrolled
from jaxmc._engine.kernel import Kernel, Sample
from jaxmc._engine.module import PyTree


class Batch(NamedTuple):
    """An evaluated batch.

    Attributes:
        number: Its place in the design.
        points: Its points.
        sample: The kernel's output, with the axes (lane, step) last.
        steps: How many of its steps lie within the design.
        valid: (step,) which those are, or None if all are.
    """

    number: Array
    points: Points
    sample: Sample
    steps: Array
    valid: Array | None

    def masked(self, array: Array, fill: Any) -> Array:
        """`array`, whose last axis is the step, with `fill` past the end of the design."""
        if self.valid is None:
            return array
        return jnp.where(jnp.broadcast_to(self.valid, array.shape), array, fill)


class Accumulator:
    """What to keep of the samples: a state of fixed size that batches and devices add to."""

    def empty(self) -> PyTree:
        """The state before any sample."""
        raise NotImplementedError

    def update(self, state: PyTree, batch: Batch) -> PyTree:
        """`state` with one more batch in it."""
        raise NotImplementedError

    def merge(self, a: PyTree, b: PyTree) -> PyTree:
        """The state of two disjoint sets of samples together."""
        raise NotImplementedError

    def pool(self, state: PyTree, axes: Any) -> PyTree:
        """The merged states of all devices along the mesh axes `axes`."""
        states = lax.all_gather(state, axes)
        return lax.scan(lambda a, b: (self.merge(a, b), None), self.empty(), states)[0]


class Span(NamedTuple):
    """A stretch of a design: from `first` up to `last`, counted in `unit` steps (a power of 2)."""

    first: Array
    last: Array
    unit: int


@dataclass(frozen=True)
class Loop:
    """A kernel on a design."""

    design: Design
    kernel: Kernel
    execution: Execution

    def batch_range(self, span: Span | None, width: int) -> tuple[Any, Any]:
        """The first batch of `span`, and the one after its last."""
        total = -(-self.design.steps // width)
        if span is None:
            return 0, total
        per_unit = span.unit // width
        return span.first * per_unit, jnp.minimum(span.last * per_unit, total)

    def steps_in(self, index: Array, width: int) -> tuple[Array, Array | None]:
        """The `steps` and `valid` of batch number `index`."""
        whole, rest = divmod(self.design.steps, width)
        if not rest:
            return jnp.full((), width, np.int32), None
        steps = jnp.where(index < whole, np.int32(width), np.int32(rest))
        return steps, jnp.arange(width, dtype=np.int32) < steps

    def _evaluator(self, width: int, limit: int | None) -> Callable[[Array], Batch]:
        kernel = replace(self.kernel.frozen(), jaxpr=unrolled(self.kernel.jaxpr))
        make_points = self.design.layout.batches(width)
        whole, rest = divmod(self.design.steps, width)

        def partly(points: Points) -> Sample:
            # The last batch is cut before evaluation, not after: n is a promise about f.
            part = jax.tree.map(lambda a: a[..., :rest], Points(points.u, keys=points.keys))
            return jax.tree.map(
                lambda a: jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, width - rest)]),
                kernel(part, limit),
            )

        def evaluate(index: Array) -> Batch:
            points = make_points(index)
            if whole and rest:
                sample = lax.cond(
                    index < whole, lambda: kernel(points, limit), lambda: partly(points)
                )
            else:
                sample = partly(points) if rest else kernel(points, limit)
                # Or an integrand that ends in a cosine is computed again for each statistic.
                sample = sample._replace(values=unfused(index, lambda: sample.values))
            return Batch(index, points, sample, *self.steps_in(index, width))

        return evaluate

    def fold(self, accumulator: Accumulator, span: Span | None = None) -> PyTree:
        """The state after the steps of `span`, or after all. It has no derivative."""
        devices = self.execution.devices

        def run(width: int, limit: int | None) -> PyTree:
            first, last = self.batch_range(span, width)

            def work(device: Array) -> PyTree:
                evaluate = self._evaluator(width, limit)

                def step(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
                    index, state = carry
                    return index + devices, accumulator.update(state, evaluate(index))

                start = (device + first, accumulator.empty())
                return lax.while_loop(lambda carry: carry[0] < last, step, start)[1]

            return on_each_device(work, accumulator.pool, self.execution.mesh)

        widest = None if span is None else span.unit
        return by_backend(run, self.design, self.kernel, self.execution, widest)
