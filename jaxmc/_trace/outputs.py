"""One program with many outputs, as a function for each that computes no other."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval

from jaxmc._core.module import PyTree
from jaxmc._trace.program import Program


class Output(NamedTuple):
    """A `function` of a dict of arrays, which needs only the entries that it `reads`."""

    function: Callable[[dict[str, Array]], PyTree]
    reads: frozenset[str]


def outputs_of(program: Program, like: dict[str, Any], with_effects: str) -> dict[str, Output]:
    """Each entry of the dict that `program` makes of a dict of arrays that is `like` this.

    One entry keeps the prints and checks. It uses JAX's own pruning, which sees into a `scan`.
    """
    whole, outputs = jax.make_jaxpr(program)(like), program.like
    owners = jax.tree.leaves(
        {k: [n] * len(jax.tree.leaves(v)) for n, (k, v) in enumerate(outputs.items())}
    )

    quiet = whole.jaxpr.replace(eqns=[eqn for eqn in whole.jaxpr.eqns if eqn.outvars])

    def output(number: int, shapes: PyTree) -> Output:
        own = whole.jaxpr if list(outputs)[number] == with_effects else quiet
        jaxpr, read = partial_eval.dce_jaxpr(own, [owner == number for owner in owners])
        names = list(itertools.compress(sorted(like), read))
        run = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, whole.consts))
        structure = jax.tree.structure(shapes)

        def function(given: dict[str, Array]) -> PyTree:
            return jax.tree.unflatten(structure, run(*(given[name] for name in names)))

        return Output(function, frozenset(names))

    return {name: output(number, shapes) for number, (name, shapes) in enumerate(outputs.items())}
