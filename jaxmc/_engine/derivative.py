"""Derivatives of the streamed moments, in memory that does not grow with the sample count.

The loop that gives the value is not differentiated: its compensated sums and running scales would
all have to be stored, and a loop that stops early cannot be reversed. Instead, when a derivative
is asked for, the same points are summed again plainly, relative to the finished state. That sum
is linear in its carry, so reverse mode keeps nothing but batch numbers, and few of those.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._engine.autodiff import largest_in_batch
from jaxmc._engine.batching import by_backend
from jaxmc._engine.bits import floor_power_of_two
from jaxmc._engine.design import Points
from jaxmc._engine.devices import on_each_device
from jaxmc._engine.kernel import Kernel, Sample
from jaxmc._engine.loop import Batch, Loop, Span
from jaxmc._engine.module import PyTree
from jaxmc._engine.moments import Mean, contrast_of

_ONE_LEVEL = 64  # Up to this many batches are summed by one scan; more by a scan of scans.


def _sum_over(term: Callable[[Array], PyTree], count: int, needed: Array | None) -> PyTree:
    """The sum of `term(i)` for `i < count`; `term` must vanish from `needed` and `count` on."""
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, np.int32(0)))

    def level(
        inner: Callable[[Array], PyTree], length: int, stride: int
    ) -> Callable[[Array], PyTree]:
        @partial(jax.checkpoint, prevent_cse=False)
        def guarded(i: Array) -> PyTree:
            return inner(i) if needed is None else lax.cond(i < needed, inner, lambda _: zeros, i)

        def add(sums: PyTree, i: Array) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, sums, guarded(i)), None

        def total(start: Array) -> PyTree:
            starts = start + stride * jnp.arange(length, dtype=np.int32)
            return lax.scan(add, zeros, starts)[0]

        return total

    if count <= _ONE_LEVEL:
        return level(term, count, 1)(jnp.zeros((), np.int32))
    length = floor_power_of_two(math.isqrt(count))
    return level(level(term, length, 1), -(-count // length), length)(jnp.zeros((), np.int32))


def _evaluate(kernel: Kernel, points: Points, limit: int | None) -> Sample:
    """The kernel on `points`; a sample of zero weight cannot put a NaN in a derivative."""
    if kernel.output.log_weight is None:
        return kernel(points, limit)
    log_weight: Any = kernel.frozen()(points, limit).log_weight
    live = log_weight != -np.inf
    lane, step = jnp.unravel_index(lax.argmax(live.ravel(), 0, np.int32), live.shape)
    points = jax.tree.map(lambda a: jnp.where(live[None], a, a[:, lane, step, None, None]), points)
    constants = [
        jnp.where(live.any(), c, lax.stop_gradient(c)) if isinstance(c, jax.core.Tracer) else c
        for c in kernel.constants
    ]
    sample: Any = replace(kernel, constants=constants)(points, limit)
    return sample._replace(log_weight=jnp.where(live, sample.log_weight, -np.inf))


def _plain_sums(loop: Loop, accumulator: Mean, state: PyTree, span: Span | None) -> PyTree:
    """`drift`, `spread` and `cross` as differentiable functions of the kernel's constants."""
    moments, design, devices = accumulator.moments(state), loop.design, loop.execution.devices
    # A static count lets a bare gradient skip the loop that gives the value.
    weights, count = design.contrast, float(design.steps) if span is None else moments.steps

    def run(width: int, limit: int | None) -> PyTree:
        last = loop.batch_range(span, width)[1]
        total = loop.batch_range(None, width)[1]

        def work(device: Array) -> PyTree:
            make_points = design.layout.batches(width)

            def term(turn: Array) -> PyTree:
                wanted = turn * devices + device
                index = jnp.minimum(wanted, largest_in_batch(jnp.asarray(last, np.int32)) - 1)
                steps, valid = loop.steps_in(index, width)
                batch = Batch(index, make_points(index), loop.kernel.output, steps, valid)
                # Past the end, f sees a point it has seen: zero times a new NaN would be NaN.
                seen = Points(batch.points.u, keys=batch.points.keys)
                seen = jax.tree.map(lambda a: batch.masked(a, a[..., :1]), seen)
                batch = batch._replace(sample=_evaluate(loop.kernel, seen, limit))
                values = accumulator.values(state, batch)
                if batch.points.balance is not None:
                    values *= batch.points.balance[None]
                sums = [batch.masked(values / count, 0.0).sum(-1)]
                if weights is not None:
                    scaled = values / moments.scale[:, None, None] - moments.mean[..., None]
                    deviation = batch.masked(contrast_of(weights, scaled), 0.0)
                    cross = deviation[:, None] * accumulator.last(deviation)[None]
                    sums += [deviation.sum(-1), (deviation**2).sum(-1), cross.sum(-1)]
                return [jnp.where(wanted < last, part, 0) for part in sums]

            needed = None if span is None else largest_in_batch(-(-last // devices))
            return _sum_over(term, -(-total // devices), needed)

        return on_each_device(work, lax.psum, loop.execution.mesh)

    widest = None if span is None else span.unit
    drift, *sums = by_backend(run, design, loop.kernel, loop.execution, widest)
    if not sums:
        return drift, moments.spread, moments.cross
    first, second, cross = sums
    outer = first[:, None] * accumulator.last(first)[None]
    return drift, second - first**2 / moments.steps, cross - outer / moments.steps


def differentiable(
    loop: Loop, accumulator: Mean, state: PyTree, span: Span | None = None
) -> PyTree:
    """`state`, the result of `loop` from its start to the end of `span`, with its derivatives."""
    moments = accumulator.moments(state)
    silent = (moments.high.max((1, 2)) == 0) & (moments.low.min((1, 2)) == 0)
    moments = accumulator.rescaled(moments, jnp.where(silent, 1, moments.scale))
    state = accumulator.with_moments(state, moments)
    unit = None if span is None else span.unit

    # The rule runs after this trace has ended, so every array it uses must be an argument.
    @jax.custom_jvp
    def attach(constants: list[Any], layout: PyTree, state: PyTree, last: Any) -> PyTree:
        moments = accumulator.moments(state)
        # The zeros are made from the means, so that vmap batches them as it does their derivative.
        zeros = jnp.zeros_like(moments.mean)
        return jnp.where(moments.mean > 0, zeros, zeros), moments.spread, moments.cross

    @partial(attach.defjvp, symbolic_zeros=True)
    def _derivative(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        constants, layout, state, last = primals
        zero = jax.custom_derivatives.SymbolicZero
        moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, zero)}

        def sums(changed: dict[int, Array]) -> PyTree:
            current = [changed.get(i, constant) for i, constant in enumerate(constants)]
            kernel = replace(loop.kernel, constants=current)
            again = Loop(replace(loop.design, layout=layout), kernel, loop.execution)
            covered = None if unit is None else Span(0 * last, last, unit)
            return _plain_sums(again, accumulator, state, covered)

        return attach(*primals), jax.jvp(sums, ({i: constants[i] for i in moving},), (moving,))[1]

    last = None if span is None else span.last
    drift, spread, cross = attach(list(loop.kernel.constants), loop.design.layout, state, last)
    moments = moments._replace(drift=drift, spread=spread, cross=cross)
    return accumulator.with_moments(state, moments)
