"""Derivatives of a program, by whichever mode it allows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._program.code import Step
from jaxmc._program.interpreter import PLAIN, Body, bind
from jaxmc._program.program import Program
from jaxmc._program.widening import widened

NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError)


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


def _guarded(step: Step, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    (result,) = bind(step, bodies, lax.stop_gradient(list(operands)))
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return bind(step, bodies, operands)
    sound = jnp.isfinite(result)
    if step.name in ("sqrt", "cbrt", "pow"):
        sound &= operands[0] != 0
    if step.name in ("asin", "acos", "acosh"):
        sound &= jnp.abs(operands[0]) != 1
    held = [
        jnp.where(sound, a, lax.stop_gradient(a)) if isinstance(a, jax.core.Tracer) else a
        for a in operands
    ]
    return bind(step, bodies, held)


_SINGULAR = "mul div sqrt rsqrt cbrt pow integer_pow square exp log log1p asin acos acosh atanh"

GUARDED = PLAIN.with_rules(**dict.fromkeys(_SINGULAR.split(), _guarded))
"""An interpreter under which, in reverse mode, an element that is NaN spoils no other."""
