"""Running a user's program where no sample goes: far out, at other parameters, on a boundary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._base.autodiff import nan_unless
from jaxmc._base.module import is_real
from jaxmc._program.code import ESTIMATOR, Code, Step, read_body
from jaxmc._program.interpreter import PLAIN, Body, loop_parts, masked
from jaxmc._program.scopes import SAMPLING, SEALED, is_under
from jaxmc._program.usage import pruned

_MAX_TURNS = 2**17


def _bounded_while(step: Step, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    """The loop, which gives NaN in place of running for ever.

    Its condition is evaluated once a turn and carried. Under `vmap` JAX evaluates it twice, and
    right on its boundary the two can be rounded apart: one goes on, and the other stands still.
    """
    going, turn, start = loop_parts(step, bodies, operands)

    def once(state: Any) -> Any:
        carry, turns, _ = state
        live = jnp.asarray(going(carry))
        return masked(live, turn(carry), carry), turns + 1, live.any() & (turns + 1 < _MAX_TURNS)

    first: Any = start, np.int32(0), True
    results, turns, _ = lax.while_loop(lambda state: state[2], once, first)
    return [nan_unless(turns < _MAX_TURNS, a) if is_real(a) else a for a in results]


def _silent(step: Step, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    return []


def searched_code(step: Step) -> tuple[Code, list[Any]]:
    """The code to search in a call of ours, such as `rao_blackwellize` makes, and its values.

    An estimator adds its own boundary term, so of that there are only the switches it declares.
    """
    code, values = read_body(step.params["jaxpr"])
    if not is_under(SAMPLING, step):
        return code, values
    if searched_code not in code.derived:
        code.derived[searched_code] = pruned(replace(code, outputs=(), results=()))
    return code.derived[searched_code], values


def _staged(step: Step, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    results = SEARCHING.run(*searched_code(step), operands)
    if not is_under(SAMPLING, step):
        return results
    with jax.named_scope(SEALED):  # What it declares now stands beside it.
        return PLAIN.rules[ESTIMATOR](step, bodies, operands)


SEARCHING = PLAIN.with_rules(
    **{
        "while": _bounded_while,
        ESTIMATOR: _staged,
        "debug_callback": _silent,
        "debug_print": _silent,
    }
)
