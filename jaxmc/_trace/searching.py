"""Running a user's program where no sample goes: far out, at other parameters, on a boundary."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import nan_unless
from jaxmc._core.module import is_real
from jaxmc._trace.interpreter import PLAIN, Body, Watch, loop_parts, masked
from jaxmc._trace.jaxpr import ESTIMATOR, Equation, Jaxpr, read_body
from jaxmc._trace.primitives import REARRANGEMENTS
from jaxmc._trace.scopes import CHOICE, OWN, SAMPLING, SEALED, is_under, pruned

_MAX_TURNS = 2**17
_SELECTIONS = {*REARRANGEMENTS.split(), "dynamic_slice", "gather"} - {"concatenate", "stack"}


def _bounded_while(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    """The loop, which gives NaN in place of running for ever.

    Its condition is evaluated once a turn and carried. Under `vmap` JAX evaluates it twice, and
    right on its boundary the two can be rounded apart: one goes on, and the other stands still.
    """
    going, turn, start = loop_parts(eqn, bodies, operands)

    def once(state: Any) -> Any:
        carry, turns, _ = state
        live = jnp.asarray(going(carry))
        return masked(live, turn(carry), carry), turns + 1, live.any() & (turns + 1 < _MAX_TURNS)

    first: Any = start, np.int32(0), True
    results, turns, _ = lax.while_loop(lambda state: state[2], once, first)
    return [nan_unless(turns < _MAX_TURNS, a) if is_real(a) else a for a in results]


def _silent(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    return []


def searched_jaxpr(eqn: Equation) -> tuple[Jaxpr, list[Any]]:
    """The jaxpr to search in a call of ours, such as `rao_blackwellize` makes, and its values.

    An estimator adds its own boundary term, so of that there are only the switches it declares.
    """
    jaxpr, values = read_body(eqn.params["jaxpr"])
    if not is_under(SAMPLING, eqn):
        return jaxpr, values
    if searched_jaxpr not in jaxpr.derived:
        jaxpr.derived[searched_jaxpr] = pruned(replace(jaxpr, outputs=(), results=()))
    return jaxpr.derived[searched_jaxpr], values


def _staged(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    results = SEARCHING.run(*searched_jaxpr(eqn), operands)
    if not is_under(SAMPLING, eqn):
        return results
    with jax.named_scope(SEALED):  # What it declares now stands beside it.
        return PLAIN.rules[ESTIMATOR](eqn, bodies, operands)


SEARCHING = PLAIN.with_rules(
    **{
        "while": _bounded_while,
        ESTIMATOR: _staged,
        "debug_callback": _silent,
        "debug_print": _silent,
    }
)


def is_quantile(eqn: Equation) -> bool:
    """Whether `eqn` makes normal variates of uniforms."""
    inner = eqn.bodies[0].eqns if eqn.name == "custom_jvp_call" else ()
    return len(inner) == 1 and inner[0].params.get("name") == "standard_quantile"


def given_normals(u: Array, z: Array, quantile: Callable[[Array], Array] | None = None) -> Watch:
    """Under this, a normal draw from `u` = Φ(`z`) gets `z`: faster, and with its far tails.

    With a `quantile`, a Bernoulli draw compares `z` with that of its probability.
    """
    normals = {id(u): (u, z)}

    def watch(number: int, rule: Any, eqn: Equation, bodies: Any, operands: Any) -> Sequence[Any]:
        known = normals.get(id(operands[0])) if operands else None
        if known and is_quantile(eqn):
            return [known[1]]
        if known and quantile and eqn.name == "lt" and is_under(CHOICE, eqn):
            with jax.named_scope(OWN):
                operands = [known[1], quantile(operands[1])]
        results = rule(eqn, bodies, operands)
        if known and eqn.name in _SELECTIONS:
            normals[id(results[0])] = results[0], rule(eqn, bodies, [known[1], *operands[1:]])[0]
        return results

    return watch
