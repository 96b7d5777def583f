"""The outputs that a program itself shows to be zero, such as those off the diagonal of `diag`.

The program is run with NaN for every element that is not known, through the equations that are sure
to pass a NaN on. A comparison is not one: `z > 9` is false for NaN, and still is no zero.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.module import PyTree
from jaxmc._trace.interpreter import PLAIN, Body, Interpreter, bind
from jaxmc._trace.jaxpr import CALLS, Equation, is_inexact
from jaxmc._trace.primitives import MOVES
from jaxmc._trace.program import Program

_SPREADS = "add add_any sub neg abs sqrt square sin tanh log1p expm1 integer_pow reduce_sum cumsum"
_MASKS = "iota eq ne lt le gt ge and or not"  # For known integers and bools alone.
Known = Sequence[Any]  # Arrays, and None for one of which nothing is known.


def _unknown(aval: Any) -> Any:
    nan = complex(np.nan, np.nan) if jnp.issubdtype(aval.dtype, jnp.complexfloating) else np.nan
    return jnp.full(aval.shape, nan, aval.dtype)


def _nothing(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    return [None] * len(eqn.outputs)


def _zero_where(eqn: Equation, zero: Any) -> Known:
    return [jnp.where(jnp.broadcast_to(zero, eqn.outputs[0].shape), 0, _unknown(eqn.outputs[0]))]


def _move(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    pairs = list(zip(operands, eqn.inputs, strict=True))
    lost = any(item is None and not is_inexact(aval) for item, aval in pairs)
    truncates = is_inexact(eqn.inputs[0]) and not is_inexact(eqn.outputs[0])
    widens = eqn.name == "convert_element_type" and eqn.outputs[0].dtype.kind == "c"
    if lost or truncates or not (widens or any(item is not None for item in operands)):
        return _nothing(eqn, bodies, operands)
    return bind(eqn, bodies, [_unknown(aval) if item is None else item for item, aval in pairs])


def _spread(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    lost = any(item is None for item in operands) or eqn.params.get("y") == 0
    return (_nothing if lost else bind)(eqn, bodies, operands)


def _mask(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    return (_nothing if any(map(is_inexact, eqn.inputs)) else _spread)(eqn, bodies, operands)


def _may_be_zero(item: Any) -> bool:
    return item is not None and (isinstance(item, jax.Array) or not np.all(item))


def _product(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    if not is_inexact(eqn.outputs[0]):
        return _spread(eqn, bodies, operands)
    factors = list(filter(_may_be_zero, operands[:1] if eqn.name == "div" else operands))
    if not factors:
        return [None]
    return _zero_where(eqn, functools.reduce(jnp.logical_or, (item == 0 for item in factors)))


def _dot(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    if not is_inexact(eqn.outputs[0]) or not any(map(_may_be_zero, operands)):
        return [None]
    live = [
        jnp.ones(aval.shape, np.float32) if item is None else jnp.asarray(item != 0, np.float32)
        for item, aval in zip(operands, eqn.inputs, strict=True)
    ]
    return _zero_where(eqn, jax.lax.dot_general(*live, eqn.params["dimension_numbers"]) == 0)  # type: ignore[call-arg, arg-type]


def _select(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    which, *cases = operands
    if which is not None:
        return _move(eqn, bodies, operands)
    if not is_inexact(eqn.outputs[0]) or not all(map(_may_be_zero, cases)):
        return [None]
    return _zero_where(eqn, functools.reduce(jnp.logical_and, (case == 0 for case in cases)))


_KNOWING = Interpreter(
    {
        **dict.fromkeys(f"{MOVES} scatter-add complex real imag conj".split(), _move),
        **dict.fromkeys(_SPREADS.split(), _spread),
        **dict.fromkeys(_MASKS.split(), _mask),
        **dict.fromkeys(("mul", "div"), _product),
        **dict.fromkeys(
            CALLS,
            lambda eqn, bodies, operands: bodies[0](*operands),
        ),
        "dot_general": _dot,
        "select_n": _select,
        "pvary": PLAIN.rules["pvary"],
    },
    default=_nothing,
)


def known_outputs(program: Program) -> PyTree:
    """The outputs, with NaN in every element that may depend on the inputs."""
    jaxpr = program.jaxpr
    results = _KNOWING.run(jaxpr, program.frozen().values, [None] * len(jaxpr.inputs))
    filled = [
        item
        if item is not None
        else _unknown(aval if is_inexact(aval) else jax.ShapeDtypeStruct(aval.shape, np.float32))
        for item, aval in zip(results, jaxpr.outputs, strict=True)
    ]
    return jax.tree.unflatten(program.static.structure, filled)
