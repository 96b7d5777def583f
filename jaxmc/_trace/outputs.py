"""One program with many outputs, as a function for each that computes no other."""

import itertools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
from jax.extend import core
from jax.interpreters import partial_eval

from jaxmc._core.module import PyTree
from jaxmc._trace.program import Program


class Output(NamedTuple):
    """A `function` of a dict of arrays, which needs only the entries that it `reads`."""

    function: Callable[[dict[str, PyTree]], PyTree]
    reads: frozenset[str]


def outputs_of(program: Program, like: dict[str, PyTree]) -> dict[Hashable, Output]:
    """Each entry of the dict that `program` makes of a dict of arrays that is `like` this."""
    whole, outputs = jax.make_jaxpr(program)(like), program.like
    owners = jax.tree.leaves(
        {k: [n] * len(jax.tree.leaves(v)) for n, (k, v) in enumerate(outputs.items())}
    )

    def output(number: int, shapes: PyTree) -> Output:
        jaxpr, read = partial_eval.dce_jaxpr(whole.jaxpr, [owner == number for owner in owners])
        names = list(itertools.compress(sorted(like), read))
        run = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, whole.consts))
        structure = jax.tree.structure(shapes)

        def function(given: dict[str, PyTree]) -> PyTree:
            return jax.tree.unflatten(structure, run(*(given[name] for name in names)))

        return Output(function, frozenset(names))

    return {name: output(number, shapes) for number, (name, shapes) in enumerate(outputs.items())}
