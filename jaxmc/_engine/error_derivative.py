"""The derivative of an error bar in what the integral does not depend on, such as a proposal.

The pass that gives the value's derivative holds such parameters fixed. A further pass over the same
points moves them, and gives a derivative to the spread alone. It is traced only if they move, and
runs only if the error bar is differentiated.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.autodiff import tangents_of
from jaxmc._core.module import PyTree, arrays_apart
from jaxmc._core.nan_derivatives import nan_derivative_in
from jaxmc._core.primitives import vanishing
from jaxmc._engine.batching import Span
from jaxmc._engine.derivative import plain_sums
from jaxmc._engine.design import Design
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._statistics.moments import Mean
from jaxmc._trace.derivatives import NO_DERIVATIVE, widened

Moves = dict[int, Array]  # Tangents or values of some of the arrays, by their place.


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
