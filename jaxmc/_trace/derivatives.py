"""Derivatives of a program: by whichever mode it allows, and in float32 at least.

In reverse mode one sample's cotangent is about 1/n, which float16 cannot hold, and the cotangents
of a shared parameter are summed in that parameter's type, where small terms are lost.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.tracing import is_traced
from jaxmc._trace.custom_rules import rebuilt
from jaxmc._trace.interpreter import PLAIN, Body, Interpreter, Watch, bind
from jaxmc._trace.jaxpr import (
    CUSTOM_RULES,
    ESTIMATOR,
    PASS,
    Equation,
    Jaxpr,
    called,
    is_jaxpr,
    read_body,
)
from jaxmc._trace.program import Program

_BY_BITS = ("bitcast_convert_type", "nextafter", "ffi_call")
_SCATTERS: Any = {
    "scatter-add": lax.scatter_add,
    "scatter-sub": lax.scatter_sub,
    "scatter-mul": lax.scatter_mul,
    "scatter-min": lax.scatter_min,
    "scatter-max": lax.scatter_max,
}
NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError)


def is_narrow(dtype: Any) -> bool:
    """Whether it is a float of less than single precision."""
    return (
        isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4
    )


def _any_narrow(items: Sequence[Any]) -> bool:
    return any(is_narrow(getattr(item, "dtype", None)) for item in items)


def _has_narrow(jaxpr: Jaxpr) -> bool:
    return _any_narrow(jaxpr.values) or any(
        _any_narrow(eqn.outputs) or any(map(_has_narrow, called(eqn))) for eqn in jaxpr.eqns
    )


def _wide(arrays: Sequence[Any]) -> list[Any]:
    return [lax.convert_element_type(a, np.float32) if _any_narrow([a]) else a for a in arrays]


def _step(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    if not _any_narrow((*eqn.inputs, *eqn.outputs)):
        return bind(eqn, bodies, operands)
    params = eqn.params
    if eqn.name in _SCATTERS:
        options = {name: params[name] for name in ("indices_are_sorted", "unique_indices", "mode")}
        return [_SCATTERS[eqn.name](*operands, params["dimension_numbers"], **options)]
    # An equation that holds a jaxpr of its own, such as a callback, gets the types that it was made
    # for.
    if eqn.name in _BY_BITS or any(
        is_jaxpr(p) or callable(p) or (isinstance(p, tuple) and any(map(is_jaxpr, p)))
        for p in params.values()
    ):
        pairs = zip(operands, eqn.inputs, strict=True)
        narrow = [
            jnp.asarray(a).astype(like.dtype) if is_narrow(like.dtype) else a for a, like in pairs
        ]
        return _wide(bind(eqn, bodies, narrow))
    wider = {name: np.dtype(np.float32) for name, value in params.items() if is_narrow(value)}
    return bind(eqn._replace(params=params | wider), bodies, operands)


def _with_rule(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    if eqn.params and _any_narrow((*eqn.inputs, *eqn.outputs)):
        return rebuilt(eqn, bodies[0].values, operands, _WIDE.run)
    return PLAIN.rules[eqn.name](eqn, bodies, operands)


def _estimator(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    if _any_narrow((*eqn.inputs, *eqn.outputs)):
        return _WIDE.run(*read_body(eqn.params["jaxpr"]), operands)
    return PLAIN.rules[ESTIMATOR](eqn, bodies, operands)


class _Widening(Interpreter):
    def run(
        self, jaxpr: Jaxpr, values: Sequence[Any], inputs: Sequence[Any], watch: Watch | None = None
    ) -> list[Any]:
        return super().run(jaxpr, _wide(values), _wide(inputs), watch)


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
    if not _has_narrow(program.jaxpr):
        return program
    wide = program._replace(values=_wide(program.values))
    inputs = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.jaxpr.inputs)
    return Program.of(lambda *given: wide(*given, by=_WIDE), *inputs)


def jacobian(
    function: Callable[[Array], tuple[Array, Any]], theta: Array, forward: bool = False
) -> tuple[Array, Any]:
    """The Jacobian of the vector that `function` gives first, and what it gives second.

    The cheaper mode is tried first, or else the `forward` one. A `custom_vjp` allows only reverse
    mode, and a `while_loop` only forward mode, but neither matters unless `theta` reaches it.
    """
    program = widened(Program.of(function, theta))
    modes = [jax.jacfwd, jax.jacrev]
    cheaper, other = modes if forward or theta.size <= program.like[0].size else modes[::-1]
    try:
        return cheaper(program, has_aux=True)(theta)
    except NO_DERIVATIVE as first:
        try:
            return other(program, has_aux=True)(theta)
        except NO_DERIVATIVE as second:
            if str(second) != str(first):
                first.add_note(
                    f"jaxmc: the other mode of differentiation fails too: {second}\n"
                    "FiniteDifference(step) needs no derivative."
                )
            raise first from None


def slopes(function: Callable[[Array], Array], count: int, dtype: Any) -> Array:
    """The Jacobian at zero of a vector function of `count` numbers.

    Forward mode is preferred, since there a NaN in a part that is not used does no harm.
    """
    return jacobian(lambda t: (function(t), None), jnp.zeros(count, dtype), forward=True)[0]


def _guarded(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    (result,) = bind(eqn, bodies, lax.stop_gradient(list(operands)))
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return bind(eqn, bodies, operands)
    sound = jnp.isfinite(result)
    if eqn.name in ("sqrt", "cbrt", "pow"):
        sound &= operands[0] != 0
    if eqn.name in ("asin", "acos", "acosh"):
        sound &= jnp.abs(operands[0]) != 1
    held = [jnp.where(sound, a, lax.stop_gradient(a)) if is_traced(a) else a for a in operands]
    return bind(eqn, bodies, held)


_SINGULAR = "mul div sqrt rsqrt cbrt pow integer_pow square exp log log1p asin acos acosh atanh"

GUARDED = PLAIN.with_rules(**dict.fromkeys(_SINGULAR.split(), _guarded))
"""An interpreter under which, in reverse mode, an element that is NaN spoils no other."""
