"""Other spellings of a per-sample program, which XLA's CPU backend runs several times faster."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from jaxmc._program.code import CUSTOM_RULES, Code, Step
from jaxmc._program.interpreter import PLAIN, Body, Interpreter, bind, branch, inline

_REDUCTIONS = {"reduce_sum": lax.add, "reduce_prod": lax.mul}
_MAX_TERMS = 16
_MAX_COPIED = 1024  # Operations. Each term gets its own copy of all those that lead up to it.
_REWRITTEN = (*_REDUCTIONS, "dot_general", "cumsum")


def _is_float(*avals: Any) -> bool:
    return all(a.dtype == avals[0].dtype and a.dtype in (np.float32, np.float64) for a in avals)


def _term_by_term(combine: Callable[[Array, Array], Array], array: Array) -> Array:
    """A reduction over the first axis."""
    terms = (lax.index_in_dim(array, i, keepdims=False) for i in range(len(array)))
    return functools.reduce(combine, terms)


def _reduce(longest: int, step: Step, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    """XLA stores a batch's terms before it reduces them. Written out, they join one loop."""
    (vector,), (total,) = step.inputs, step.outputs
    if vector.ndim != 1 or total.ndim or not 1 < vector.size <= longest or not _is_float(vector):
        return bind(step, bodies, operands)
    return [_term_by_term(_REDUCTIONS[step.name], operands[0])]


def _dot(longest: int, step: Step, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    """Under `vmap` an inner product becomes a batch of tiny matrix products, each a call."""
    (result,), ((left, right), (batch, _)) = step.outputs, step.params["dimension_numbers"]
    if result.ndim or batch or not left or not _is_float(*step.inputs, result):
        return bind(step, bodies, operands)
    terms = lax.mul(lax.transpose(operands[0], left), lax.transpose(operands[1], right)).ravel()
    return [_term_by_term(lax.add, terms) if 1 < terms.size <= longest else terms.sum()]


def _branch(step: Step, bodies: Sequence[Body], operands: Any) -> Sequence[Any]:
    for platforms, body in zip(step.params.get("branches_platforms") or (), bodies, strict=False):
        if platforms is None or "cpu" in platforms:
            return body(*operands[1:])
    return branch(step, bodies, operands)


@functools.cache
def _interpreter(longest: int | None, differentiated: bool) -> Interpreter:
    rules: dict[str, Any] = {} if differentiated else dict.fromkeys(CUSTOM_RULES, inline)
    if longest is not None:
        rules |= dict.fromkeys(_REDUCTIONS, functools.partial(_reduce, longest))
        rules |= {"dot_general": functools.partial(_dot, longest), "cond": _branch}
    return PLAIN.with_rules(**rules)


def is_rewritten(code: Code) -> bool:
    """Whether `code` may be run otherwise on a CPU than elsewhere."""
    return not code.names.isdisjoint(_REWRITTEN)


def interpreter_for(code: Code, *, on_cpu: bool, differentiated: bool) -> Interpreter:
    """The fastest way to run `code` on a batch. Unless `differentiated`, it skips custom rules."""
    longest = min(_MAX_TERMS, _MAX_COPIED // max(code.size, 1))
    return _interpreter(longest if on_cpu else None, differentiated)
