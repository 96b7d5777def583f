"""Derivatives of the streamed moments, in memory that does not grow with the sample count.

The loop that gives the value is not differentiated: its compensated sums and running scales would
all have to be stored, and a loop that stops early cannot be reversed. Instead, when a derivative is
asked for, the same points are summed again plainly, relative to the finished state. That sum is
linear in its carry, so reverse mode keeps nothing but batch numbers, and few of those.

The error bar also depends on what the integral does not, such as a proposal. The pass that gives
the value's derivative holds such parameters fixed. A further pass over the same points moves them,
and gives a derivative to the spread alone. It is traced only if they move, and runs only if the
error bar is differentiated.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import largest_in_batch, tangents_of
from jaxmc._core.module import PyTree, arrays_apart
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._core.primitives import (
    nan_derivative_if,
    nan_derivative_in,
    vanishing,
    zero_depending_on,
)
from jaxmc._core.tracing import is_traced
from jaxmc._engine.backend import on_each_device
from jaxmc._engine.batching import Batching, Span, in_batches
from jaxmc._engine.design import Design, Points
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.loop import batch_of
from jaxmc._statistics.moments import Batch, Mean, contrast_of, products
from jaxmc._trace.derivatives import NO_DERIVATIVE, widened
from jaxmc._trace.stages import long_loop, stage

_ONE_LEVEL = 64  # Up to this many batches are summed by one scan; more by a scan of scans.
Moves = dict[int, Array]  # Tangents or values of some of the arrays, by their place.


def sum_over(
    term: Callable[[Array], PyTree], count: int, needed: Array | None, cut: bool = False
) -> PyTree:
    """The sum of `term(i)` for `i < count`; `term` must vanish from `needed` and `count` on."""
    term = jax.jit(term)  # So that it is traced once, for its shapes and for the loop.
    zeros = jax.tree.map(jnp.zeros_like, term.eval_shape(jnp.zeros((), np.int32)))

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
            with contextlib.nullcontext() if cut else long_loop():
                return lax.scan(add, zeros, starts)[0]

        return total

    if count <= _ONE_LEVEL:
        return level(term, count, 1)(jnp.zeros((), np.int32))
    length = floor_power_of_two(math.isqrt(count))
    return level(level(term, length, 1), -(-count // length), length)(jnp.zeros((), np.int32))


def differentiable_term(kernel: Kernel, points: Points, batching: Batching) -> Term:
    """The kernel on `points`; a sample of zero weight cannot put a NaN in a derivative."""
    if not (kernel.weighted and kernel.may_vanish):
        return batching.evaluate(kernel, points, differentiated=True)
    log_weight: Any = batching.evaluate(kernel.frozen(), points).log_weight
    live = log_weight != -np.inf
    replicate, index = jnp.unravel_index(lax.argmax(live.ravel(), 0, np.int32), live.shape)
    points = jax.tree.map(
        lambda a: jnp.where(live[None], a, a[:, replicate, index, None, None]), points
    )
    values = [
        jnp.where(live.any(), v, lax.stop_gradient(v)) if is_traced(v) else v
        for v in kernel.program.values
    ]
    kernel = kernel._replace(program=kernel.program._replace(values=values))
    term: Any = batching.evaluate(kernel, points, differentiated=True)
    return term._replace(log_weight=jnp.where(live, term.log_weight, -np.inf))


def weighted_values(accumulator: Mean, state: PyTree, batch: Batch) -> Array:
    """The batch's columns, as they enter the mean of each replicate."""
    values = accumulator.values(state, batch)
    return values if batch.stratum_weight is None else values * batch.stratum_weight[None]


def checked_sums(sums: Array, batch: Batch, kernel: Kernel) -> Array:
    """`sums`, with a NaN derivative in each column of which a sample is not `ok`."""
    broken = batch.masked(~batch.ok, False).any((1, 2))
    cause = zero_depending_on(kernel.program.values, sums.dtype)
    return nan_derivative_if(broken[:, None], sums, cause)


def plain_sums(
    kernel: Kernel,
    design: Design,
    accumulator: Mean,
    state: PyTree,
    span: Span | None,
    centred: bool = True,
    checked: bool = True,
    size: int | None = None,
) -> PyTree:
    """`mean_tangent`, `spread` and `cross` as differentiable functions of the kernel's values.

    If `checked`, a column's derivative is NaN once a sample is not finite or breaks an assumption.
    Unless `centred`, deviations are from the means in `state`, and not from their own. Reverse mode
    keeps `size` bytes of a sample, by default as the kernel guesses.
    """
    moments, devices, weights = accumulator.moments(state), kernel.plan.devices, design.contrast
    whole, size = span is None, kernel.residual_bytes if size is None else size

    def summed(
        batching: Batching, kernel: Kernel, design: Design, state: PyTree, device: Array
    ) -> PyTree:
        make_points, moments = batching.points(design.generator), accumulator.moments(state)
        # A static count lets a bare gradient skip the loop that gives the value.
        count = float(design.length) if whole else moments.length

        def term(turn: Array) -> PyTree:
            wanted, last = turn * devices + device, jnp.asarray(batching.count, np.int32)
            start = batching.start_of(jnp.minimum(wanted, largest_in_batch(last) - 1))
            points, valid = stage(make_points)(start), batching.length_of(start)[1]
            seen = points.inputs
            if valid is not None:
                # Past the end, f sees a point it has seen: zero times a new NaN would be NaN.
                seen = jax.tree.map(lambda a: jnp.where(valid[None, None], a, a[..., :1]), seen)
            batch = batch_of(start, points, differentiable_term(kernel, seen, batching), batching)
            values = weighted_values(accumulator, state, batch)
            means = batch.masked(values / count, 0.0).sum(-1)
            sums = [checked_sums(means, batch, kernel) if checked else means]
            if weights is not None:
                scaled = values / moments.scale[:, None, None] - moments.mean[..., None]
                deviation = batch.masked(contrast_of(weights, scaled), 0.0)
                cross = products(deviation, accumulator.last(deviation))
                sums += [deviation.sum(-1), (deviation**2).sum(-1), cross]
            return [jnp.where(wanted < last, part, 0) for part in sums]

        needed = None if whole else largest_in_batch(-(-batching.count // devices))
        return sum_over(term, -(-batching.most // devices), needed, batching.cut)

    def run(batchings: list[Batching], *given: Any) -> PyTree:
        return jax.tree.map(lambda a, *b: sum(b, a), *(summed(each, *given) for each in batchings))

    work = partial(
        in_batches,
        run,
        kernel,
        design,
        span,
        state,
        size=size,
        cut=kernel.plan.in_parts,
    )
    mean_tangent, *sums = on_each_device(work, lax.psum, kernel.plan.mesh)
    if not sums:
        return mean_tangent, moments.spread, moments.cross
    first, second, cross = sums
    first = first if centred else lax.stop_gradient(first)
    outer = first[:, None] * accumulator.last(first)[None]
    return mean_tangent, second - first**2 / moments.length, cross - outer / moments.length


def replicate_means(
    kernel: Kernel, design: Design, length: Array, span: Span | None, size: int
) -> Array:
    """The (columns, replicates) means of `kernel` over a `length`, fit to be differentiated."""
    accumulator = Mean(*design.table, kernel.columns, kernel.space.dtype)
    state = accumulator.empty()._replace(length=length)
    design = replace(design, contrast=None)
    return plain_sums(kernel, design, accumulator, state, span, checked=False, size=size)[0]


def differentiable(
    kernel: Kernel, design: Design, accumulator: Mean, state: PyTree, span: Span | None = None
) -> PyTree:
    """`state`, the result of `fold` from the start to the end of `span`, with its derivatives."""
    moments = accumulator.moments(state)
    silent = (moments.high.max((1, 2)) == 0) & (moments.low.min((1, 2)) == 0)
    moments = accumulator.rescaled(moments, jnp.where(silent, 1, moments.scale))
    state = accumulator.with_moments(state, moments)
    # The rule runs after this trace has ended, so every array it uses must be an argument.
    values, kernel_with = arrays_apart(kernel)
    arrays, setting_with = arrays_apart((design, state, span))

    @jax.custom_jvp
    def attach(values: list[Array], arrays: list[Array]) -> PyTree:
        moments = accumulator.moments(setting_with(arrays)[1])
        # The zeros are made from the means, so that vmap batches them as it does their derivative.
        zeros = jnp.zeros_like(moments.mean)
        return jnp.where(moments.mean > 0, zeros, zeros), moments.spread, moments.cross

    @partial(attach.defjvp, symbolic_zeros=True)
    def _derivative(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        values, (design, state, span) = primals[0], setting_with(primals[1])
        moving = tangents_of(tangents[0])

        def sums(changed: dict[int, Array]) -> PyTree:
            kernel = kernel_with([changed.get(i, value) for i, value in enumerate(values)])
            kernel = kernel._replace(program=widened(kernel.program))
            return plain_sums(kernel, design, accumulator, state, span)

        return attach(*primals), jax.jvp(sums, ({i: values[i] for i in moving},), (moving,))[1]

    mean_tangent, spread, cross = attach(values, arrays)
    mean_tangent += zero_depending_on(
        values, accumulator.dtype
    )  # So that a void value has no derivative in any.
    moments = moments._replace(mean_tangent=mean_tangent, spread=spread, cross=cross)
    return accumulator.with_moments(state, moments)


class Tunable(NamedTuple):
    """A run's term, as a function of the parameters that only its error bar depends on.

    Attributes:
        tuned, others: Those parameters, and all else that the term reads.
        followed: From both to the term, whose samples follow the parameters. None if it may jump.
        reweighted: From the columns' means and both to a term on fixed samples, whose squared
            distance from those means has the variance for its mean. It needs independent points.
    """

    tuned: PyTree
    others: PyTree
    followed: Callable[[PyTree, PyTree, Array, Any], Term] | None
    reweighted: Callable[[Array, PyTree, PyTree, Array, Any], Term] | None = None


def with_spread_tangent(
    tunable: Tunable,
    kernel: Kernel,
    design: Design,
    accumulator: Mean,
    state: PyTree,
    span: Span | None,
) -> PyTree:
    """`state`, whose spread has a derivative in what is tuned: the right one, or else NaN."""
    moments, space, replicates = accumulator.moments(state), kernel.space, design.replicates
    like = jax.ShapeDtypeStruct(
        (accumulator.columns, replicates + 1 + accumulator.partners), space.dtype
    )
    followed: Any = tunable.followed
    reweighted: Any = tunable.reweighted
    ways = [True] * bool(followed) + [False] * bool(reweighted and design.contrast == (1.0,))
    # The rule runs after this trace has ended, so every array it uses must be an argument.
    count = len(arrays_apart(tunable.tuned)[0])
    setting = lax.stop_gradient((design, state, span))
    arrays, filled = arrays_apart((tunable.tuned, tunable.others, kernel.plan, *setting))

    def sums(follows: bool, arrays: Sequence[Array], changed: Moves) -> Array:
        tuned, others, plan, design, state, span = filled(
            [changed.get(i, array) for i, array in enumerate(arrays)]
        )
        means = accumulator.moments(state).average()
        term = followed if follows else partial(reweighted, means)
        own = Kernel(partial(term, tuned, others), space, plan)
        own = own._replace(program=widened(own.program))
        mean_tangent, spread, cross = plain_sums(
            own, design, accumulator, state, span, centred=follows
        )
        return jnp.concatenate([mean_tangent, spread[:, None], cross], 1)

    def slope(arrays: Sequence[Array], moves: Moves) -> Array:
        moves = {i: move for i, move in moves.items() if i < count}
        start, zeros = {i: arrays[i] for i in moves}, jnp.zeros(like.shape, like.dtype)
        if not moves:
            return zeros
        for follows in ways:
            with contextlib.suppress(*NO_DERIVATIVE):
                return jax.jvp(partial(sums, follows, arrays), (start,), (moves,))[1]
        return jax.jvp(lambda changed: nan_derivative_in(changed, zeros), (start,), (moves,))[1]

    def mixed(places: list[int], arrays: list[Array], first: list[Array], second: Moves) -> Any:
        def at(changed: list[Array]) -> Array:
            own = dict(zip(places, changed, strict=True))
            return slope([own.get(i, array) for i, array in enumerate(arrays)], second)

        return [jax.jvp(at, ([arrays[i] for i in places],), (first,))[1]]

    @jax.custom_jvp
    def attach(arrays: list[Array]) -> Array:
        # The zeros are made from the means, so that vmap batches them as it does their derivative.
        zeros = jnp.zeros(like.shape, like.dtype)
        return jnp.where(accumulator.moments(filled(arrays)[4]).mean[:, :1] > 0, zeros, zeros)

    @partial(attach.defjvp, symbolic_zeros=True)
    def _derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (arrays,), moves = primals, tangents_of(tangents[0])
        others = {i: move for i, move in moves.items() if i >= count}
        later = vanishing(partial(mixed, list(others)), arrays, list(others.values()), like)
        return attach(arrays), slope(arrays, moves) + later

    spread_tangent, spread, cross = jnp.split(attach(arrays), [replicates, replicates + 1], 1)
    moments = moments._replace(
        spread_tangent=spread_tangent,
        spread=moments.spread + spread[:, 0],
        cross=moments.cross + cross,
    )
    return accumulator.with_moments(state, moments)
