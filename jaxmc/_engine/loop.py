"""The one sampling loop: make a batch of points, evaluate it, fold it into a state."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.module import PyTree
from jaxmc._core.numerics import ceil_power_of_two
from jaxmc._core.tracing import unfused
from jaxmc._engine.backend import Backend, on_backend, on_each_device
from jaxmc._engine.batching import Batching, Span, in_batches
from jaxmc._engine.design import Design, Points
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._statistics.moments import Accumulator, Batch, Mean, Moments
from jaxmc._trace.stages import long_loop, stage

_MOST_STORED, _MOST_SHARED = 2**25, 2**19  # Values that are kept: by an accelerator, and a CPU.


@dataclass(frozen=True)
class Stages(Accumulator):
    """Accumulates the states of `mean` at each of the `ends`, along a first axis.

    The ends are counted in `unit` indices, a power of two. Each unit is summarised once, and a
    stage pools the units before its end.
    """

    mean: Mean
    ends: np.ndarray
    unit: int

    @property
    def sample_bytes(self) -> int:
        """A sample's share of the block extremes of its unit."""
        kept = (4 if self.mean.adapted else 2) * self.mean.columns * self.mean.blocks
        return kept * np.dtype(self.mean.dtype).itemsize // self.unit

    def empty(self) -> Moments:
        return jax.vmap(self.mean.empty, axis_size=len(self.ends))()

    def merge(self, a: Moments, b: Moments) -> Moments:
        return jax.vmap(self.mean.merge)(a, b)

    def update(self, state: Moments, batch: Batch) -> Moments:
        width = min(batch.values.shape[-1], self.unit)
        count = batch.values.shape[-1] // width
        order = jnp.arange(count, dtype=np.int32)
        numbers = batch.number * count + order
        length = jnp.clip(batch.length - order * width, 0, width)

        def cut(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], count, width), -2, 0)

        unread: Any = dict.fromkeys(("number", "length", "labels"))
        own = jax.tree.map(cut, batch._replace(**unread))
        parts = jax.vmap(self.mean.of_batch)(own._replace(number=numbers, length=length))

        def or_empty(chosen: Array, part: Moments) -> Moments:
            return jax.tree.map(partial(jnp.where, chosen), part, self.mean.empty())

        def until(end: Any) -> Moments:
            chosen = (numbers // (self.unit // width) < end) & (length > 0)
            return self.mean.pooled(jax.vmap(or_empty)(chosen, parts))

        return self.merge(state, jax.vmap(until)(self.ends))


def batch_of(start: Array, points: Points, term: Term, batching: Batching) -> Batch:
    """The batch from tile `start`, from its points and what the kernel made of them."""
    number, (length, valid) = start // batching.tiles, batching.length_of(start)
    labels = points.labels if term.labels is None else term.labels
    placed = points.jacobian, points.stratum_weight, labels
    return Batch(number, length, valid, term.value, jnp.asarray(term.ok), term.log_weight, *placed)


def _evaluator(kernel: Kernel, design: Design, batching: Batching) -> Callable[[Array], Batch]:
    """The function from a turn of `batching` to its batch."""
    make_points, width, rest = batching.points(design.generator), batching.width, batching.rest

    def wholly(points: Points) -> Term:
        return batching.evaluate(kernel, points)

    def partly(points: Points) -> Term:
        # The last batch is cut before evaluation, not after: n is a promise about f.
        part = jax.tree.map(lambda a: a[..., :rest], points.inputs)
        return jax.tree.map(
            lambda a: jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, width - rest)]), wholly(part)
        )

    def at(start: Array, points: Points) -> Term:
        if rest and batching.most > 1:
            return lax.cond(batching.is_whole(start), wholly, partly, points)
        term = partly(points) if rest else wholly(points)
        # Or an integrand that ends in a cosine is computed again for each statistic.
        if batching.cut:
            return term
        value, labels = unfused(start, lambda: (term.value, term.labels))
        return term._replace(value=value, labels=labels)

    def place(turn: Array) -> tuple[Array, Points]:
        return (start := batching.start_of(turn)), make_points(start)

    def evaluate(turn: Array) -> Batch:
        start, points = (stage(place) if batching.cut else place)(turn)
        return batch_of(
            start, points, (stage(at) if batching.cut else at)(start, points.inputs), batching
        )

    return evaluate


@stage
def state_of(accumulator: Mean, batch: Batch) -> PyTree:
    """That of `batch` alone."""
    return accumulator.of_batch(batch)


@stage
def _updated(accumulator: Accumulator, state: PyTree, batch: Batch) -> PyTree:
    return accumulator.update(state, batch)


def _in_parts(evaluate: Callable[[Any], Batch], accumulator: Accumulator, turns: int) -> PyTree:
    """The state of a few batches, whose points, values and statistics are programs of their own."""
    if turns == 1 and isinstance(accumulator, Mean):
        return state_of(accumulator, evaluate(np.int32(0)))

    def step(state: PyTree, turn: Any) -> tuple[PyTree, None]:
        return _updated(accumulator, state, evaluate(turn)), None

    return lax.scan(step, accumulator.empty(), np.arange(turns, dtype=np.int32))[0]


def _folded(
    batchings: list[Batching],
    kernel: Kernel,
    design: Design,
    accumulator: Accumulator,
    device: Array,
) -> PyTree:
    """The state of those batches that fall to one `device`. They are dealt out in turn."""
    devices = kernel.plan.devices

    def after(state: PyTree, batching: Batching) -> PyTree:
        evaluate, count = _evaluator(kernel, design, batching), batching.count
        if batching.cut:
            return _in_parts(evaluate, accumulator, count)
        # If the count is known and all devices have as many, the host need not wait at each turn.
        even = isinstance(count, int) and count % devices == 0
        turns = count // devices if even else -((device - count) // devices)

        def step(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            turn, state = carry
            return turn + 1, accumulator.update(state, evaluate(device + turn * devices))

        start = jnp.zeros((), np.int32), state
        with long_loop():
            return lax.while_loop(lambda carry: carry[0] < turns, step, start)[1]

    return functools.reduce(after, batchings, accumulator.empty())


def fold(
    kernel: Kernel,
    design: Design,
    accumulator: Accumulator,
    span: Span | None = None,
    size: int = 0,
) -> PyTree:
    """The state after the indices of `span`, or after all. It has no derivative.

    `size` is the bytes that the accumulator needs for each sample, if that may be the most.
    """
    plan, padded = kernel.plan, ceil_power_of_two(design.length)
    values = padded * design.replicates * kernel.columns
    at_once = span is None and plan.mesh is None and plan.batch_size is None

    def run(batchings: list[Batching], kernel: Kernel, design: Design, *others: Any) -> PyTree:
        # If the values are kept, an accelerator launches the statistics only once, and outside
        # `jit` a CPU does not compile them with each integrand.
        first = batchings[0]
        shared = _MOST_SHARED if kernel.plan.in_parts and not first.cut else 0
        most = shared if first.on_cpu else _MOST_STORED
        if at_once and isinstance(accumulator, Mean) and values <= most:
            return state_of(others[0], _kept(padded, batchings, kernel, design))
        return _folded(batchings, kernel, design, *others)

    work = partial(
        in_batches, run, kernel.frozen(), design, span, accumulator, size=size, cut=plan.in_parts
    )
    return on_each_device(work, accumulator.pool, plan.mesh)


def fold_stages(kernel: Kernel, design: Design, stages: Stages) -> PyTree:
    """The state of `stages`. A CPU's batches are so short that it takes the stages in turn."""
    mean, ends = stages.mean, stages.ends

    def states(backend: Backend, kernel: Kernel, design: Design) -> PyTree:
        if not backend.on_cpu:
            return fold(kernel, design, stages, size=stages.sample_bytes)

        def advance(state: PyTree, span: Span) -> tuple[PyTree, PyTree]:
            return (mean.merge(state, fold(kernel, design, mean, span)),) * 2

        spans = Span(np.pad(ends[:-1], (1, 0)), ends, stages.unit)
        return lax.scan(advance, mean.empty(), spans)[1]

    return on_backend(states, kernel.frozen(), design)


def fold_start(kernel: Kernel, design: Design, mean: Mean, span: Span) -> PyTree:
    """`fold`, for a `span` from the start of one of several designs that share their `mean`.

    Outside `jit`, short ones keep their values, so that all share one program for the statistics.
    """
    padded = ceil_power_of_two(mean.length)
    if not kernel.plan.in_parts or padded * mean.replicates * mean.columns > _MOST_SHARED:
        return fold(kernel, design, mean, span)
    batch = in_batches(partial(_kept, padded), kernel.frozen(), design, span)
    length = jnp.minimum(span.last * span.unit, design.length)
    return state_of(
        mean, batch._replace(length=length, valid=np.arange(padded, dtype=np.int32) < length)
    )


def _kept(padded: int, batchings: list[Batching], kernel: Kernel, design: Design) -> Batch:
    """The samples as one batch, of a `padded` length, without their points."""
    first = batchings[0]
    single = first._replace(tiles=padded // first.tile, most=1, rest=design.length % padded)
    zero: Any = np.int32(0)

    def samples(evaluate: Callable[[Array], Batch], turn: Array) -> Any:
        batch = evaluate(turn)
        labels = None if kernel.program.like.labels is None else batch.labels
        arrays = batch.values, batch.log_weight, batch.jacobian, batch.stratum_weight, labels
        return arrays, batch.masked(batch.ok, True).all()

    def filled(kept: Any, batching: Batching) -> Any:
        # So that it is traced once, for its shapes and for the loop.
        own = jax.jit(partial(samples, _evaluator(kernel, design, batching)))

        def step(turn: Array, kept: Any) -> Any:
            arrays, ok = own(jnp.asarray(turn, np.int32))  # An int, under disable_jit.
            start = batching.start_of(turn) * batching.tile
            put = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
            return jax.tree.map(put, kept[0], arrays), kept[1] & ok

        if kept is None:
            like = own.eval_shape(zero)[0]
            empty = jax.tree.map(lambda a: lax.empty((*a.shape[:-1], padded), a.dtype), like)
            kept = empty, np.True_
        with long_loop():
            return lax.fori_loop(zero, jnp.asarray(batching.count, np.int32), step, kept)

    if first.width == padded:
        arrays, ok = stage(partial(samples, _evaluator(kernel, design, first)))(zero)
    else:
        arrays, ok = functools.reduce(filled, batchings, None)
    length, valid = single.length_of(zero)
    return Batch(zero, length, valid, arrays[0], ok, *arrays[1:])
