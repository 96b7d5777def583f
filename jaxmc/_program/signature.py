"""The cache key of a program: equal only for code that computes the same from the same values."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._program.callbacks import Alike
from jaxmc._program.code import CUSTOM_RULES, ESTIMATOR, Code, Step, is_jaxpr, read_body
from jaxmc._program.custom_rules import batching_rule, derivative_rule, differentiable_inputs

# A rule may call a new function with a rule of its own, without end, as a Bessel function's does.
_DEEPEST_RULE = 4
_LARGEST_HASHED = 2**16  # Elements. A JAX array cannot change, so a larger one goes by identity.


class UnrepeatableError(Exception):
    """Raised for code whose custom rule closes over a tracer, which no later call can share."""


class _Signature:
    """Nested tuples that are hashed only once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Signature) and self._parts == other._parts


def contents(value: Any) -> Hashable:
    """A key for an array or a number, which tells 0.0 from −0.0 and matches one NaN to another."""
    if isinstance(value, jax.core.Tracer):
        raise UnrepeatableError
    if isinstance(value, jax.Array):
        if value.size > _LARGEST_HASHED or not value.is_fully_addressable:
            return Alike(value)
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
    data = np.asarray(value).tobytes()
    return data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _with_values(code: Code, values: list[Any], within: tuple[Hashable, ...]) -> Hashable:
    return signature(code, within), *map(contents, values)


def _parameter(value: Any, within: tuple[Hashable, ...]) -> Any:
    if type(value) in (int, bool, str, type(None)):
        return value
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, within) for item in value)
    if is_jaxpr(value):
        return _with_values(*read_body(value), within)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return type(value), np.shape(value), getattr(value, "dtype", None), contents(value)
    if callable(value):
        return Alike(value)
    try:
        hash(value)
    except TypeError:
        return Alike(value)
    return type(value), value


def _custom(step: Step, within: tuple[Hashable, ...]) -> Any:
    """A call with a rule. The rule is traced, since it may read anything that the function can."""
    batching = step.name == "custom_vmap_call"
    traced = step.params["call" if batching else "call_jaxpr"]
    body, values = read_body(traced)
    call = (
        traced.jaxpr.debug_info.func_src_info,
        _with_values(body if batching else body.without_rules(), values, within),
    )
    # Most rules call the very function that they belong to.
    if call in within or len(within) == _DEEPEST_RULE:
        return call
    try:
        rule = (
            batching_rule(step) if batching else derivative_rule(step, differentiable_inputs(step))
        )
    except jax.errors.UnexpectedTracerError:
        raise UnrepeatableError from None
    except Exception as error:  # Some rules exist only to refuse.
        return call, type(error), str(error)
    return call, _with_values(*rule, (*within, call))


def _step(step: Step, within: tuple[Hashable, ...]) -> Hashable:
    name = step.name
    head = step.primitive, step.operands, step.outputs, step.context
    if name == ESTIMATOR:  # It came from the cache, so equal ones are the same one.
        return head, Alike(step.params["jaxpr"])
    if name == "custom_vmap_call" or (name in CUSTOM_RULES and step.params):
        return head, _custom(step, within)
    # The name and the placement of a jitted function mean nothing once its body is read.
    params = {} if name == "jit" else step.params
    bodies = (signature(body, within) for body in step.bodies)
    return head, *((key, _parameter(params[key], within)) for key in sorted(params)), *bodies


def signature(code: Code, within: tuple[Hashable, ...] = ()) -> Hashable:
    """The key of `code`, apart from its values; `within` lists the rules that it is part of."""
    if (signature, within) not in code.derived:
        steps = (_step(step, within) for step in code.steps)
        code.derived[signature, within] = _Signature(
            code.inputs, code.values, code.literal, code.results, *steps
        )
    return code.derived[signature, within]
