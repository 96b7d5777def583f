"""The one sampling loop: make a batch of points, evaluate it, fold it into a state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.bits import ceil_power_of_two
from jaxmc._base.module import PyTree
from jaxmc._engine.batching import Batching, Span, by_backend
from jaxmc._engine.design import Design, Points
from jaxmc._engine.devices import on_each_device
from jaxmc._engine.fusion import unfused
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._statistics.accumulator import Accumulator, Batch


def batch_of(index: Array, points: Points, term: Term, batching: Batching) -> Batch:
    """Batch number `index`, from its points and what the kernel made of them."""
    steps, valid = batching.steps_in(index)
    placed = points.u, points.jacobian, points.balance, points.labels
    return Batch(index, steps, valid, term.value, jnp.asarray(term.ok), term.log_weight, *placed)


def _evaluator(kernel: Kernel, design: Design, batching: Batching) -> Callable[[Array], Batch]:
    make_points, width = design.layout.batches(batching.width), batching.width
    whole, rest = divmod(design.steps, width)

    def wholly(points: Points) -> Term:
        return kernel(points, batching.limit, batching.on_cpu)

    def partly(points: Points) -> Term:
        # The last batch is cut before evaluation, not after: n is a promise about f.
        part = jax.tree.map(lambda a: a[..., :rest], points.inputs)
        return jax.tree.map(
            lambda a: jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, width - rest)]), wholly(part)
        )

    def evaluate(index: Array) -> Batch:
        points = make_points(index)
        if whole and rest:
            term = lax.cond(index < whole, lambda: wholly(points), lambda: partly(points))
        else:
            term = partly(points) if rest else wholly(points)
            # Or an integrand that ends in a cosine is computed again for each statistic.
            term = term._replace(value=unfused(index, lambda: term.value))
        return batch_of(index, points, term, batching)

    return evaluate


def fold(
    kernel: Kernel, design: Design, accumulator: Accumulator, span: Span | None = None
) -> PyTree:
    """The state after the steps of `span`, or after all. It has no derivative."""
    kernel, plan = kernel.frozen(), kernel.plan

    def run(batching: Batching) -> PyTree:
        first, last = batching.range_of(span)

        def work(device: Array) -> PyTree:
            evaluate = _evaluator(kernel, design, batching)

            def step(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
                index, state = carry
                return index + plan.devices, accumulator.update(state, evaluate(index))

            start = (device + first, accumulator.empty())
            return lax.while_loop(lambda carry: carry[0] < last, step, start)[1]

        return on_each_device(work, accumulator.pool, plan.mesh)

    return by_backend(run, kernel, design, span)


def keep(kernel: Kernel, design: Design) -> Batch:
    """All the samples of a short design, on one device, as a single batch without its points."""
    kernel, padded = kernel.frozen(), ceil_power_of_two(design.steps)
    zero: Any = np.int32(0)
    points: Any = None

    def run(batching: Batching) -> Batch:
        single = batching._replace(width=padded)
        if padded == 2 * batching.width and kernel.plan.batch_size is None:
            batching = single  # A loop would take as long to compile as the rest.
        evaluate = _evaluator(kernel, design, batching)

        @jax.jit  # So that it is traced once, for its shapes and for the loop.
        def samples(index: Array) -> Any:
            batch = evaluate(index)
            arrays = batch.values, batch.log_weight, batch.jacobian, batch.balance
            return arrays, batch.masked(batch.ok, True).all()

        def step(index: Array, kept: Any) -> Any:
            arrays, ok = samples(jnp.asarray(index, np.int32))  # An int, under disable_jit.
            put = partial(
                lax.dynamic_update_slice_in_dim, start_index=index * batching.width, axis=-1
            )
            return jax.tree.map(put, kept[0], arrays), kept[1] & ok

        if batching == single:
            arrays, ok = samples(zero)
        else:
            like = samples.eval_shape(zero)[0]
            empty = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], padded), a.dtype), like)
            last = np.int32(batching.range_of(None)[1])
            arrays, ok = lax.fori_loop(zero, last, step, (empty, np.True_))
        values, log_weight, jacobian, balance = arrays
        steps, valid = single.steps_in(zero)
        return Batch(zero, steps, valid, values, ok, log_weight, points, jacobian, balance, None)

    return by_backend(run, kernel, design, None)
