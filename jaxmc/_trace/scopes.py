"""Names under which equations are traced, so that a program still says whose each equation is.

A name outlasts `jit`, `vmap` and differentiation, and costs nothing at run time.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core, source_info_util

from jaxmc._trace.jaxpr import CALLS, CUSTOM_RULES, Equation, Jaxpr

SAMPLING = "jaxmc_sampling"  # An estimator's call within another program.
USER = "jaxmc_user"  # A user's function.
OWN = "jaxmc_own"  # Ours, within a user's. Its comparisons only choose between equal formulas.
CHOICE = "jaxmc_choice"  # Ours, with comparisons that are real switches, as in a discrete draw.
SEALED = "jaxmc_sealed"  # Ours, and no switch of a user's function within it matters either.
DECLARED = "jaxmc_declared"  # See `declare_switch`.
UNREADABLE = f"{DECLARED}_unreadable"  # See `declare_hidden_switch`.
# Equinox pools a condition over the batch to raise an error, which decides nothing for one sample.
_POOLED = ("unvmap_any", "unvmap_all")


def is_under(scope: str, eqn: Equation) -> bool:
    """Whether `eqn` was traced under `scope`, within its own jaxpr."""
    return scope in str(eqn.source.name_stack)


def owner_of(eqn: Equation, outer: str) -> str:
    """`SEALED`, or else the innermost of `USER`, `OWN` and `CHOICE`; `outer` is the caller's."""
    names = str(eqn.source.name_stack)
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
    """Show that the program may jump as `cause` changes, at places that have no limit state."""
    with jax.named_scope(UNREADABLE):
        lax.ge(cause, cause)


def open_choices(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr`, whose discrete draws no longer refuse a derivative."""
    if "custom_jvp_call" not in jaxpr.names:
        return jaxpr

    def opened(eqn: Equation) -> Equation:
        if eqn.name == "custom_jvp_call" and is_under(CHOICE, eqn) and not eqn.bodies[0].eqns:
            return eqn._replace(primitive=core.primitives.closed_call_p, params={})
        bodies = tuple(map(open_choices, eqn.bodies))
        return eqn if bodies == eqn.bodies else eqn._replace(bodies=bodies)

    eqns = tuple(map(opened, jaxpr.eqns))
    same = all(new is old for new, old in zip(eqns, jaxpr.eqns, strict=True))
    return jaxpr if same else replace(jaxpr, eqns=eqns)


def line_of(eqn: Equation, outer: str) -> str:
    """The user's line for `eqn`; within one of JAX's jitted functions, the call's, `outer`."""
    return source_info_util.summarize(eqn.source) or outer


class Usage(NamedTuple):
    """Which inputs of a program, and which results of each equation, bear on its results."""

    inputs: list[bool]
    results: list[list[bool]]


def _read_by(eqn: Equation, used: list[bool], stops: bool) -> Sequence[int]:
    if not any(used) or eqn.name in _POOLED or (stops and eqn.name == "stop_gradient"):
        return ()
    if eqn.name not in CALLS or len(eqn.bodies[0].inputs) != len(eqn.operands):
        return eqn.operands
    # What a function with its own rule does with gradients inside it means nothing.
    inner = usage(eqn.bodies[0], tuple(used), stops and eqn.name not in CUSTOM_RULES)
    return list(itertools.compress(eqn.operands, inner.inputs))


def usage(jaxpr: Jaxpr, wanted: tuple[bool, ...], stops: bool = True) -> Usage:
    """What bears on the results that are `wanted`; if `stops`, not by way of `stop_gradient`."""
    if (usage, wanted, stops) not in jaxpr.derived:
        needed, marks = set(itertools.compress(jaxpr.results, wanted)), []
        for eqn, start in zip(jaxpr.eqns[::-1], jaxpr.starts[::-1], strict=True):
            declared = (any(wanted) or not wanted) and is_under(DECLARED, eqn)
            marks.append([declared or start + i in needed for i in range(len(eqn.outputs))])
            needed.update(_read_by(eqn, marks[-1], stops))
        inputs = [place in needed for place in range(len(jaxpr.inputs))]
        jaxpr.derived[usage, wanted, stops] = Usage(inputs, marks[::-1])
    return jaxpr.derived[usage, wanted, stops]


def pruned(jaxpr: Jaxpr, declared: bool = True) -> Jaxpr:
    """`jaxpr` without the equations that no result needs, but for any `declared` switch."""
    needed, kept = set(jaxpr.results), []
    for eqn, start in zip(jaxpr.eqns[::-1], jaxpr.starts[::-1], strict=True):
        places = range(start, start + len(eqn.outputs))
        on_reference = any(hasattr(aval, "inner_aval") for aval in eqn.inputs)
        if not needed.isdisjoint(places) or (declared and is_under(DECLARED, eqn)) or on_reference:
            needed.update(eqn.operands)
            kept.append((eqn, places))
    order = [*range(len(jaxpr.inputs)), *(place for _, own in kept[::-1] for place in own)]
    new = {old: place for place, old in enumerate(order)}

    def moved(places: Sequence[int]) -> tuple[int, ...]:
        return tuple(new.get(place, place) for place in places)

    eqns = tuple(eqn._replace(operands=moved(eqn.operands)) for eqn, _ in kept[::-1])
    return replace(jaxpr, eqns=eqns, results=moved(jaxpr.results))
