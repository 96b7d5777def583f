"""Other spellings of a per-sample program, which a backend runs several times faster."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.tracing import by_platform
from jaxmc._trace.interpreter import PLAIN, Body, Interpreter, bind, branch, inline
from jaxmc._trace.jaxpr import CUSTOM_RULES, Equation, Jaxpr

_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
}
_RUNNING = {"cumsum": lax.add, "cumprod": lax.mul}

_MAX_TERMS = 16
_MAX_COPIED = 1024  # Operations. Each term gets its own copy of all those that lead up to it.
_MAX_PRODUCTS = 64  # With more, a product with a matrix is better left to the library.
_MAX_RUNNING = 1024  # Rounding grows faster one term after another than in XLA's blocks.


def _is_float(*avals: Any) -> bool:
    return all(a.dtype == avals[0].dtype and a.dtype in (np.float32, np.float64) for a in avals)


def _terms(array: Array, axes: Sequence[int]) -> list[Array]:
    """The slices of `array` at each index along `axes`. A reshape would reorder a whole batch."""
    slices = []
    for index in np.ndindex(*(jnp.shape(array)[axis] for axis in axes)):
        at = dict(zip(axes, index, strict=True))
        ends = [(at[a], at[a] + 1) if a in at else (0, n) for a, n in enumerate(jnp.shape(array))]
        slices.append(lax.squeeze(lax.slice(array, *zip(*ends, strict=True)), axes))
    return slices


def _by_halves(eqn: Equation, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    """A product, with no reduction.

    Its terms may turn out to be constants, as the widths of a `Box` do. XLA would then work out a
    reduction as it compiles, for each sample of the batch in turn.
    """
    (terms,), (total,) = eqn.inputs, eqn.outputs
    if total.size != 1 or not _is_float(terms):
        return bind(eqn, bodies, operands)
    x, rest = jnp.ravel(operands[0]), jnp.ones(total.shape, total.dtype)
    while len(x):
        half, odd = divmod(len(x), 2)
        rest = rest * x[-1] if odd else rest
        x = x[:half] * x[half : 2 * half]
    return [rest]


def _reduce(longest: int, eqn: Equation, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    """XLA stores a batch's terms before it reduces them. Written out, they join one loop."""
    (terms,), (total,) = eqn.inputs, eqn.outputs
    if eqn.name == "reduce_prod" and 0 < longest < terms.size:
        return _by_halves(eqn, bodies, operands)
    if total.size != 1 or not 1 < terms.size <= longest or not _is_float(terms):
        return bind(eqn, bodies, operands)
    combine = _REDUCTIONS[eqn.name]
    return [functools.reduce(combine, _terms(operands[0], eqn.params["axes"]))]


def _outer(a: Array, b: Array) -> Array:
    if not a.ndim or not b.ndim:
        return a * b
    return lax.expand_dims(a, range(a.ndim, a.ndim + b.ndim)) * lax.expand_dims(b, range(a.ndim))


def _dot(longest: int, eqn: Equation, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    """Under `vmap` a product of short vectors becomes a batch of tiny matrix products."""
    (result,), (summed, paired) = eqn.outputs, eqn.params["dimension_numbers"]
    count = math.prod(eqn.inputs[0].shape[axis] for axis in summed[0])
    # Each element of the result copies the terms again, which only a small program can afford.
    small = result.size == 1 or (longest == _MAX_TERMS and count * result.size <= _MAX_PRODUCTS)
    short = summed[0] and not paired[0] and 0 < count <= longest and small
    if not short or not _is_float(*eqn.inputs, result):
        return bind(eqn, bodies, operands)
    pairs = zip(*map(_terms, operands, summed), strict=True)
    return [functools.reduce(lax.add, (_outer(*pair) for pair in pairs))]


def _running(eqn: Equation, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    """XLA sums windows of the terms. A batch is wide enough to take them one after another."""
    (terms,), axis, backward = operands, eqn.params["axis"], eqn.params["reverse"]
    if not 1 < terms.shape[axis] <= _MAX_RUNNING or not _is_float(terms):
        return bind(eqn, bodies, operands)

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return (_RUNNING[eqn.name](total, term),) * 2

    rows = jnp.moveaxis(terms, axis, 0)
    start = jnp.full(rows.shape[1:], eqn.name == "cumprod", rows.dtype)
    return [jnp.moveaxis(lax.scan(add, start, rows, reverse=backward)[1], 0, axis)]


def _multiply_and_sum(eqn: Equation, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    """On an accelerator a product of two vectors has both written to memory. A sum has neither."""
    (result,), (summed, _) = eqn.outputs, eqn.params["dimension_numbers"]
    if result.size != 1 or len(summed[0]) != 1 or not _is_float(*eqn.inputs, result):
        return bind(eqn, bodies, operands)
    a, b = map(jnp.ravel, operands)
    return [(a * b).sum().reshape(result.shape)]


def _running_on_a_cpu(eqn: Equation, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    """An accelerator would launch a kernel for each term."""
    return by_platform(
        cpu=lambda: _running(eqn, bodies, operands),
        accelerator=lambda: bind(eqn, bodies, operands),
    )


def _branch(eqn: Equation, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    for platforms, body in zip(eqn.params.get("branches_platforms") or (), bodies, strict=False):
        if platforms is None or "cpu" in platforms:
            return body(*operands[1:])
    return branch(eqn, bodies, operands)


def _written_out(longest: int) -> dict[str, Any]:
    reductions = dict.fromkeys(_REDUCTIONS, functools.partial(_reduce, longest))
    return reductions | {"dot_general": functools.partial(_dot, longest)}


@functools.cache
def _interpreter(longest: int | None, differentiated: bool) -> Interpreter:
    rules: dict[str, Any] = {} if differentiated else dict.fromkeys(CUSTOM_RULES, inline)
    if longest is None:
        return PLAIN.with_rules(**rules, dot_general=_multiply_and_sum, reduce_prod=_by_halves)
    rules |= _written_out(longest) | dict.fromkeys(_RUNNING, _running)
    return PLAIN.with_rules(**rules, cond=_branch)


def _longest(jaxpr: Jaxpr) -> int:
    return min(_MAX_TERMS, _MAX_COPIED // max(jaxpr.size, 1))


def interpreter_for(jaxpr: Jaxpr, *, on_cpu: bool, differentiated: bool) -> Interpreter:
    """The fastest way to run `jaxpr` on a batch. Unless `differentiated`, it skips custom rules."""
    # Reverse mode pads each term back to a whole vector, which costs more than writing out saves.
    longest = 0 if differentiated else _longest(jaxpr)
    return _interpreter(longest if on_cpu else None, differentiated)


@functools.cache
def _portable(longest: int) -> Interpreter:
    return PLAIN.with_rules(**_written_out(longest), **dict.fromkeys(_RUNNING, _running_on_a_cpu))


def portable_interpreter(jaxpr: Jaxpr) -> Interpreter:
    """A fast way to run `jaxpr` on a CPU, which keeps its custom rules and suits any backend."""
    return _portable(_longest(jaxpr))
