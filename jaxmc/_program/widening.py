"""A program in half precision, run in float32 so that it can be differentiated.

In reverse mode one sample's cotangent is about 1/n, which float16 cannot hold, and the cotangents
of a shared parameter are summed in that parameter's type, where small terms are lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._program.code import (
    CUSTOM_RULES,
    ESTIMATOR,
    PASS,
    Code,
    Step,
    called,
    is_jaxpr,
    read_body,
)
from jaxmc._program.custom_rules import rebuilt
from jaxmc._program.interpreter import PLAIN, Body, Interpreter, Watch, bind
from jaxmc._program.program import Program

_BY_BITS = ("bitcast_convert_type", "nextafter", "ffi_call")
_SCATTERS: Any = {
    "scatter-add": lax.scatter_add,
    "scatter-sub": lax.scatter_sub,
    "scatter-mul": lax.scatter_mul,
    "scatter-min": lax.scatter_min,
    "scatter-max": lax.scatter_max,
}


def _is_narrow(dtype: Any) -> bool:
    return (
        isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4
    )


def _any_narrow(items: Sequence[Any]) -> bool:
    return any(_is_narrow(getattr(item, "dtype", None)) for item in items)


def _has_narrow(code: Code) -> bool:
    return _any_narrow(code.values) or any(
        _any_narrow(step.outputs) or any(map(_has_narrow, called(step))) for step in code.steps
    )


def _wide(arrays: Sequence[Any]) -> list[Any]:
    return [lax.convert_element_type(a, np.float32) if _any_narrow([a]) else a for a in arrays]


def _step(step: Step, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    if not _any_narrow((*step.inputs, *step.outputs)):
        return bind(step, bodies, operands)
    params = step.params
    if step.name in _SCATTERS:
        options = {name: params[name] for name in ("indices_are_sorted", "unique_indices", "mode")}
        return [_SCATTERS[step.name](*operands, params["dimension_numbers"], **options)]
    # A step that holds code of its own, such as a callback, gets the types that it was made for.
    if step.name in _BY_BITS or any(
        is_jaxpr(p) or callable(p) or (isinstance(p, tuple) and any(map(is_jaxpr, p)))
        for p in params.values()
    ):
        pairs = zip(operands, step.inputs, strict=True)
        narrow = [
            jnp.asarray(a).astype(like.dtype) if _is_narrow(like.dtype) else a for a, like in pairs
        ]
        return _wide(bind(step, bodies, narrow))
    wider = {name: np.dtype(np.float32) for name, value in params.items() if _is_narrow(value)}
    return bind(step._replace(params=params | wider), bodies, operands)


def _with_rule(step: Step, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    if step.params and _any_narrow((*step.inputs, *step.outputs)):
        return rebuilt(step, bodies[0].values, operands, _WIDE.run)
    return PLAIN.rules[step.name](step, bodies, operands)


def _estimator(step: Step, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    if _any_narrow((*step.inputs, *step.outputs)):
        return _WIDE.run(*read_body(step.params["jaxpr"]), operands)
    return PLAIN.rules[ESTIMATOR](step, bodies, operands)


class _Widening(Interpreter):
    def run(
        self, code: Code, values: Sequence[Any], inputs: Sequence[Any], watch: Watch | None = None
    ) -> list[Any]:
        return super().run(code, _wide(values), _wide(inputs), watch)


_WIDE = _Widening(
    {
        **PLAIN.rules,
        **dict.fromkeys(CUSTOM_RULES, _with_rule),
        **dict.fromkeys((ESTIMATOR, PASS), _estimator),
    },
    default=_step,
)


def widened(program: Program) -> Program:
    """`program`, with float32 in place of any narrower float. Its inputs must have none."""
    if not _has_narrow(program.code):
        return program
    wide = program._replace(values=_wide(program.values))
    inputs = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.code.inputs)
    return Program.of(lambda *given: wide(*given, by=_WIDE), *inputs)
