"""Running a program of uniforms when the normal variates behind them are known."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxmc._program.code import Step
from jaxmc._program.interpreter import Watch
from jaxmc._program.scopes import CHOICE, OWN, is_under

_MOVES = ("reshape", "slice", "dynamic_slice", "gather", "squeeze", "transpose", "broadcast_in_dim")


def _is_quantile(step: Step) -> bool:
    inner = step.bodies[0].steps if step.name == "custom_jvp_call" else ()
    return len(inner) == 1 and inner[0].params.get("name") == "standard_quantile"


def given_normals(u: Array, z: Array, quantile: Callable[[Array], Array] | None = None) -> Watch:
    """Under this, a normal draw from `u` = Φ(`z`) gets `z`: faster, and with its far tails.

    With a `quantile`, a Bernoulli draw compares `z` with that of its probability.
    """
    normals = {id(u): (u, z)}

    def watch(number: int, rule: Any, step: Step, bodies: Any, operands: Any) -> Sequence[Any]:
        known = normals.get(id(operands[0])) if operands else None
        if known and _is_quantile(step):
            return [known[1]]
        if known and quantile and step.name == "lt" and is_under(CHOICE, step):
            with jax.named_scope(OWN):
                operands = [known[1], quantile(operands[1])]
        results = rule(step, bodies, operands)
        if known and step.name in _MOVES:
            normals[id(results[0])] = results[0], rule(step, bodies, [known[1], *operands[1:]])[0]
        return results

    return watch
