"""Names under which steps are traced, so that a program still says whose each step is.

A name outlasts `jit`, `vmap` and differentiation, and costs nothing at run time.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core, source_info_util

from jaxmc._program.code import Code, Step

SAMPLING = "jaxmc_sampling"  # An estimator's call within another program.
USER = "jaxmc_user"  # A user's function.
OWN = "jaxmc_own"  # Ours, within a user's. Its comparisons only choose between equal formulas.
CHOICE = "jaxmc_choice"  # Ours, with comparisons that are real switches, as in a discrete draw.
SEALED = "jaxmc_sealed"  # Ours, and no switch of a user's function within it matters either.
DECLARED = "jaxmc_declared"  # See `declare_switch`.
UNREADABLE = f"{DECLARED}_unreadable"  # See `declare_hidden_switch`.


def is_under(scope: str, step: Step) -> bool:
    """Whether `step` was traced under `scope`, within its own code."""
    return scope in str(step.source.name_stack)


def owner_of(step: Step, outer: str) -> str:
    """`SEALED`, or else the innermost of `USER`, `OWN` and `CHOICE`; `outer` is the caller's."""
    names = str(step.source.name_stack)
    if outer == SEALED or SEALED in names:
        return SEALED
    return max((outer, USER, OWN, CHOICE), key=names.rfind)


def declare_switch(gap: Array, number: Array | float = 1.0) -> None:
    """Show a switch that no comparison does: a whole number reaches `number` as `gap` passes zero.

    The result is never used, so it is compiled only into a boundary term.
    """
    number = jnp.broadcast_to(number, gap.shape).astype(gap.dtype)
    with jax.named_scope(DECLARED):
        lax.ge(gap, number)


@jax.custom_jvp
def _bent(gap: Array, number: Array) -> Array:
    return gap


@_bent.defjvp
def _declare_jump_in_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    declare_switch(*primals)
    return primals[0], tangents[0]


def declare_kink(gap: Array, number: Array) -> None:
    """`declare_switch`, for the derivative of the program that it is in."""
    with jax.named_scope(DECLARED):
        _bent(gap, number)


def declare_hidden_switch(cause: Array) -> None:
    """Show that the program may jump as `cause` changes, at places that have no level."""
    with jax.named_scope(UNREADABLE):
        lax.ge(cause, cause)


def open_choices(code: Code) -> Code:
    """`code`, whose discrete draws no longer refuse a derivative."""
    if "custom_jvp_call" not in code.names:
        return code

    def opened(step: Step) -> Step:
        if step.name == "custom_jvp_call" and is_under(CHOICE, step) and not step.bodies[0].steps:
            return step._replace(primitive=core.primitives.closed_call_p, params={})
        bodies = tuple(map(open_choices, step.bodies))
        return step if bodies == step.bodies else step._replace(bodies=bodies)

    steps = tuple(map(opened, code.steps))
    same = all(new is old for new, old in zip(steps, code.steps, strict=True))
    return code if same else replace(code, steps=steps)


def line_of(step: Step, outer: str) -> str:
    """The user's line for `step`; within one of JAX's jitted functions, the call's, `outer`."""
    return source_info_util.summarize(step.source) or outer
