"""A pass over samples as one operation, whose code depends on the platform and on any outer `vmap`.

Neither is known when an estimator is traced: `jit` picks the platform only as it lowers, and `vmap`
may be applied to a program that is traced already. So a pass is a primitive that holds its Python
function. It is traced for this machine's platform, which gives its types, and for another only if
it is lowered for that. Under `vmap` it runs as many members at a time as fit in memory. Its
derivatives are passes in their turn, and compute again what they need of it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxmc._base.module import PyTree, arrays_apart
from jaxmc._base.numerics import full_precision
from jaxmc._base.platforms import accelerator_path
from jaxmc._program.code import PASS, read_body
from jaxmc._program.interpreter import is_stepwise

# Bytes in the largest array of all the members of a vmap that run at once: on a CPU, and elsewhere.
_ROOM = {True: 2**24, False: 2**28}

Size = Callable[[bool], int]  # From whether it is on a CPU to the bytes of a pass's largest array.


@dataclass(frozen=True, eq=False)
class _Pass:
    """A pass's `jaxpr` and its `size`, each for a CPU or for an accelerator."""

    jaxpr: Callable[[bool], Any]
    size: Size

    def __call__(self, on_cpu: bool, *operands: Any) -> list[Array]:
        return core.jaxpr_as_fun(self.jaxpr(on_cpu))(*operands)


def _on_cpu(platform: str) -> bool:
    return platform == "cpu" and not accelerator_path.value


def _bind(function: Callable[..., Any], size: Size | None, operands: Sequence[Any]) -> list[Array]:
    """`function(on_cpu, *operands)`, which gives a list of arrays."""
    avals = list(map(jax.typeof, operands))

    @functools.cache
    def jaxpr(on_cpu: bool) -> Any:
        with full_precision():
            traced = jax.make_jaxpr(partial(function, on_cpu))(*avals)
        assert not any(isinstance(value, jax.core.Tracer) for value in traced.consts)
        return traced

    def footprint(on_cpu: bool) -> int:
        return 4 * read_body(jaxpr(on_cpu))[0].footprint()

    usual = jaxpr(_on_cpu(jax.default_backend()))
    return _pass.bind(*operands, jaxpr=usual, own=_Pass(jaxpr, size or footprint))


def on_backend(function: Callable[..., PyTree], *trees: PyTree, size: Size | None = None) -> PyTree:
    """`function(on_cpu, *trees)`, whose results must have the same types on every platform.

    It may be traced after this call has returned, so any traced array must be among the `trees`.
    Its `size` is by default read from its jaxpr.
    """
    if is_stepwise():
        return function(_on_cpu(jax.default_backend()), *trees)
    arrays, filled = arrays_apart(trees)
    structures = []

    def flat(on_cpu: bool, *arrays: Array) -> list[Array]:
        leaves, structure = jax.tree.flatten(function(on_cpu, *filled(list(arrays))))
        structures.append(structure)
        return leaves

    results = _bind(flat, size, arrays)
    return jax.tree.unflatten(structures[0], results)


def in_turns(pilot: Callable[[], PyTree]) -> PyTree:
    """`pilot()`, with no derivative. Under `vmap` it runs as many members at a time as fit."""
    if is_stepwise():
        return lax.stop_gradient(pilot())
    fillers = []

    @jax.jit  # As one equation, it costs nothing to trace again.
    def arrays() -> list[Array]:
        found, filled = arrays_apart(pilot())
        fillers.append(filled)
        return found

    traced = jax.make_jaxpr(arrays)()
    run = lambda _, closed_over: jax.core.eval_jaxpr(traced.jaxpr, closed_over)
    results = on_backend(run, closed_over := lax.stop_gradient(traced.consts))
    # What it only passes on, such as a seed, may be one for all members.
    given = dict(zip(map(id, traced.jaxpr.constvars), closed_over, strict=True))
    pairs = zip(traced.jaxpr.outvars, results, strict=True)
    return fillers[0]([given.get(id(variable), result) for variable, result in pairs])


def _placed(operands: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    """`operands`, with the `others` at these `places`."""
    changes = dict(zip(places, others, strict=True))
    return [changes.get(place, operand) for place, operand in enumerate(operands)]


def _derivative(primals: Any, tangents: Any, *, jaxpr: Any, own: _Pass) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    results, count = _pass.bind(*primals, jaxpr=jaxpr, own=own), len(primals)
    floats = [i for i, a in enumerate(jaxpr.out_avals) if jnp.issubdtype(a.dtype, jnp.inexact)]

    def pushed(on_cpu: bool, *operands: Array) -> list[Array]:
        def moved(*changed: Array) -> list[Array]:
            results = own(on_cpu, *_placed(operands[:count], moving, changed))
            return [results[i] for i in floats]

        return jax.jvp(moved, tuple(operands[i] for i in moving), operands[count:])[1]

    slopes = _bind(pushed, own.size, [*primals, *(tangents[i] for i in moving)])
    still = [ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals]
    return results, _placed(still, floats, slopes)


def _transposed(cotangents: Any, *operands: Any, jaxpr: Any, own: _Pass) -> list[Any]:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [i for i in range(len(operands)) if i not in linear]
    seeded = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    likes, nothing = [operands[i].aval for i in linear], [None] * len(operands)

    def pulled(on_cpu: bool, *given: Array) -> list[Array]:
        fixed = _placed(nothing, known, given[: len(known)])

        def pushed(*tangents: Array) -> list[Array]:
            results = own(on_cpu, *_placed(fixed, linear, tangents))
            return [results[i] for i in seeded]

        return list(jax.linear_transpose(pushed, *likes)(list(given[len(known) :])))

    if not seeded:
        return nothing
    given = [*(operands[i] for i in known), *(cotangents[i] for i in seeded)]
    return _placed(nothing, linear, _bind(pulled, own.size, given))


def _batched(axis: Any, operands: Any, axes: Any, *, jaxpr: Any, own: _Pass) -> tuple[Any, Any]:
    batched = [i for i, place in enumerate(axes) if place is not None]
    # A function that reads the axis by its name must have all the members at once.
    named = any(getattr(effect, "name", None) == axis.name for effect in jaxpr.effects)
    if not batched and not named:
        return _pass.bind(*operands, jaxpr=jaxpr, own=own), [None] * len(jaxpr.out_avals)

    def shape(on_cpu: bool) -> tuple[int, int]:
        """The turns, and the members in each."""
        most = max(_ROOM[on_cpu] // max(own.size(on_cpu), 1), 1)
        turns = 1 if named else max(-(-axis.size // most), 1)
        return turns, -(-axis.size // turns)

    def mapped(on_cpu: bool, *operands: Array) -> list[Array]:
        turns, members = shape(on_cpu)
        options: Any = {"axis_size": members, "axis_name": axis.name if named else None}
        together = jax.vmap(partial(own, on_cpu), tuple(axes), **options)
        if turns == 1:
            return together(*operands)

        @partial(jax.checkpoint, prevent_cse=False)  # Or reverse mode keeps every member's tables.
        def turn(numbers: Array) -> list[Array]:
            # The last member fills out the last turn, which spares a second compilation.
            rows = [jnp.take(operands[i], numbers, axes[i], mode="clip") for i in batched]
            return together(*_placed(operands, batched, rows))

        results = lax.map(turn, jnp.arange(turns * members, dtype=np.int32).reshape(turns, members))
        return [a.reshape(turns * members, *a.shape[2:])[: axis.size] for a in results]

    results = _bind(mapped, lambda on_cpu: own.size(on_cpu) * shape(on_cpu)[1], operands)
    return results, [0] * len(results)


def _inlined(platform: str, *operands: Array, jaxpr: Any, own: _Pass) -> list[Array]:
    """The pass, less the steps that no result needs, as `jit` would have left them out."""
    traced = own.jaxpr(_on_cpu(platform))
    needed = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    return core.jaxpr_as_fun(core.ClosedJaxpr(needed[0], traced.consts))(*operands)


class _Primitive(core.Primitive):
    def is_high(self, *avals: Any, **params: Any) -> bool:
        """JAX expands some steps, as of `searchsorted`, before it lowers. `lower_fun` does ours."""
        return False


_pass = _Primitive(PASS)
_pass.multiple_results = True
_pass.def_impl(lambda *operands, **params: _inlined(jax.default_backend(), *operands, **params))
_pass.def_effectful_abstract_eval(lambda *operands, jaxpr, own: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_pass, mlir.lower_fun(partial(_inlined, "cpu")), platform="cpu")
mlir.register_lowering(_pass, mlir.lower_fun(partial(_inlined, "accelerator")))
ad.primitive_jvps[_pass] = _derivative
ad.primitive_transposes[_pass] = _transposed
batching.fancy_primitive_batchers[_pass] = _batched
