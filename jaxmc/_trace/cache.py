"""Compile an estimator once for each program, whatever the values that the program closed over."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import backend
from jax.sharding import Mesh

from jaxmc._core.numerics import full_precision
from jaxmc._core.tracing import is_eager, is_staging, is_stepwise, is_traced
from jaxmc._trace.eager import EagerCall
from jaxmc._trace.jaxpr import ESTIMATOR
from jaxmc._trace.meshes import gathered, on_mesh
from jaxmc._trace.program import is_program, programs_in
from jaxmc._trace.signature import UnrepeatableError, contents

Result = TypeVar("Result")
MAX_ENTRIES = 128
_MAX_VARIANTS = 4


class _Variant(NamedTuple):
    """An estimator compiled with some literals written in, and the rest passed as arguments.

    XLA makes better code from a number that it can see, so a literal is passed only once it has
    been seen to change.

    Attributes:
        statics: The programs that it was made from, less their values.
        written: The contents of each literal that is written in, by its place among the leaves.
        passed: The places of the others, by their type. Those of one type travel as one vector.
        compiled: A function of those vectors and of the leaves that are not literals.
        calls: Its traces, as they run outside `jit`.
    """

    statics: list[Any]
    written: dict[int, Hashable]
    passed: dict[str, list[int]]
    compiled: Any
    calls: dict[Any, EagerCall]

    def in_parts(self, *arrays: Any) -> Any:
        """`compiled(*arrays)`, cut at its marks; but whole if an effect is to be transformed."""
        traced = self.compiled.trace(*arrays)
        if is_traced(traced.jaxpr.consts) or (traced.jaxpr.effects and not is_eager()):
            return self.compiled(*arrays)
        if (key := traced.jaxpr.jaxpr) not in self.calls:
            self.calls[key] = EagerCall(traced.jaxpr)
        return traced.out_tree.unflatten(self.calls[key](*arrays))

    def serves(self, statics: list[Any], literals: dict[int, Hashable]) -> bool:
        """Whether it does what these programs would, with these contents of their literals.

        It calls the callbacks of its own programs, and JAX runs their backward rules only when a
        gradient is asked for. What those read may have changed since it was made.
        """
        own = (static if is_eager() else static.anew() for static in self.statics)
        return self.written.items() <= literals.items() and list(own) == statics


@functools.lru_cache(maxsize=MAX_ENTRIES)
def _variants(key: Hashable) -> list[_Variant]:
    return []


backend.register_backend_cache(_variants, "jaxmc's compiled estimators")  # For jax.clear_caches.


def _variant(
    function: Callable[..., Any],
    structure: Any,
    literals: dict[int, Any],
    written: dict[int, Hashable],
    statics: list[Any],
    mesh: Mesh | None,
) -> _Variant:
    results = [aval for static in statics for aval in static.jaxpr.outputs]
    passed = defaultdict(list)
    for place in literals.keys() - written.keys():
        passed[jax.typeof(literals[place]).dtype.name].append(place)

    def assembled(*arrays: Any) -> Any:
        known, rest = dict(literals), iter(arrays[len(passed) :])
        for vector, places in zip(arrays, passed.values(), strict=False):
            known |= {p: lax.full_like(literals[p], vector[i]) for i, p in enumerate(places)}
        leaves = [known[p] if p in known else next(rest) for p in range(structure.num_leaves)]
        return function(*jax.tree.unflatten(structure, leaves))

    def estimator(*arrays: Any) -> Any:
        # On a NaN in the result, debug_nans calls this again with no jit. It is then run equation
        # by equation, and only the user's own equations are checked: ours use NaN on purpose.
        stepwise = is_stepwise() or (jax.debug_nans.value and is_eager())
        with jax.debug_nans(False), jax.disable_jit(stepwise and mesh is None), full_precision():
            return on_mesh(assembled, arrays, results, mesh)

    estimator.__name__ = estimator.__qualname__ = ESTIMATOR
    return _Variant(statics, written, passed, jax.jit(estimator), {})


def runs_in_parts(mesh: Mesh | None) -> bool:
    """Whether a call that is made now, on this `mesh`, is cut at the marks of `stages.py`."""
    placed = mesh is not None or not jax.sharding.get_abstract_mesh().empty
    return not (placed or is_staging() or is_stepwise() or jax.debug_nans.value)


def staged(
    function: Callable[..., Result],
    *args: Any,
    mesh: Mesh | None = None,
    differentiates: bool = True,
    in_parts: bool = False,
) -> Result:
    """Call `function(*args)` under `jit`, on each device of `mesh`.

    Args:
        function: One of our own, which closes over nothing.
        args: Pytrees, with every function of the user's as a `Program`.
        mesh: Devices.
        differentiates: False if `function` takes no derivative of those programs itself.
        in_parts: Whether to cut it at its marks, if it `runs_in_parts`.
    """
    nodes, outline = jax.tree.flatten(args, is_leaf=is_program)
    if not differentiates and is_eager():
        nodes = [node.without_rules() if is_program(node) else node for node in nodes]
    leaves, structure = jax.tree.flatten(jax.tree.unflatten(outline, nodes))
    marks = [
        mark for node in nodes for mark in (node.jaxpr.literal if is_program(node) else [False])
    ]
    literals = {
        place: leaf
        for place, (leaf, marked) in enumerate(zip(leaves, marks, strict=True))
        if marked and not isinstance(leaf, jax.Array)
    }
    statics = [program.static for program in programs_in(nodes)]
    try:
        keys = [static.key() for static in statics]
        variants = _variants((function, outline, mesh, jax.debug_nans.value, *literals, *keys))
    except UnrepeatableError:
        variants, in_parts = [], False

    now = {place: contents(literal) for place, literal in literals.items()}
    variant = next((v for v in variants if v.serves(statics, now)), None)
    new = variant is None
    if variant is None:
        written = dict(variants[-1].written.items() & now.items()) if variants else now
        variant = _variant(function, structure, literals, written, statics, mesh)
    vectors = [np.array([literals[p] for p in places], t) for t, places in variant.passed.items()]
    arrays = [gathered(leaf, mesh) for place, leaf in enumerate(leaves) if place not in literals]
    result = (variant.in_parts if in_parts else variant.compiled)(*vectors, *arrays)
    if new:
        variants.append(variant)
        del variants[1 : 1 - _MAX_VARIANTS]
    return result
