"""A pass over samples as one operation, whose code depends on the platform and on any outer `vmap`.

Neither is known when an estimator is traced: `jit` picks the platform only as it lowers, and `vmap`
may be applied to a program that is traced already. So a pass is a primitive that holds its Python
function. It is traced for this machine's platform, which gives its types, and for another only if
it is lowered for that. Under `vmap` it runs as many members at a time as fit in memory. Its
derivatives are passes in their turn, and compute again what they need of it.

Each device runs the whole estimator on replicated inputs, but folds only its own share of the
batches. Points are made where they are used, from the seed, so pooling is the only traffic.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh

from jaxmc._core.module import PyTree, arrays_apart
from jaxmc._core.numerics import full_precision
from jaxmc._core.tracing import accelerator_path, is_stepwise, is_traced
from jaxmc._trace.eager import placed
from jaxmc._trace.jaxpr import ESTIMATOR, ON_HOST, PASS, is_inexact, read_body, without_dead_code
from jaxmc._trace.program import Program

# Bytes in the largest array of all the members of a vmap that run at once: on a CPU, and elsewhere.
_ROOM = {True: 2**24, False: 2**28}


class Backend(NamedTuple):
    """What a pass is compiled for: the kind of device, and how many XLA may spread it over."""

    on_cpu: bool
    devices: int = 1

    @classmethod
    def of(cls, platform: str, devices: int = 1) -> Backend:
        """That of a platform, unless the path of an accelerator is forced."""
        return cls(platform == "cpu" and not accelerator_path.value, devices)


Size = Callable[[Backend], int]  # The bytes of a pass's largest array.


@dataclass(frozen=True, eq=False)
class _Pass:
    """A pass's `jaxpr` and its `size`, for any backend."""

    jaxpr: Callable[[Backend], Any]
    size: Size

    def __call__(self, backend: Backend, *operands: Any) -> list[Array]:
        return core.jaxpr_as_fun(self.jaxpr(backend))(*operands)


def _bind(function: Callable[..., Any], size: Size | None, operands: Sequence[Any]) -> list[Array]:
    """`function(backend, *operands)`, which gives a list of arrays."""
    avals, x64 = list(map(jax.typeof, operands)), jax.enable_x64.value

    @functools.cache
    def jaxpr(backend: Backend) -> Any:
        with full_precision(), jax.enable_x64(x64):
            traced = jax.make_jaxpr(partial(function, backend))(*avals)
        assert not is_traced(traced.consts)
        return traced

    def footprint(backend: Backend) -> int:
        return 4 * read_body(jaxpr(backend))[0].footprint()

    usual = jaxpr(Backend.of(jax.default_backend()))
    if any(hasattr(effect, "error_type") for effect in usual.effects):
        return core.jaxpr_as_fun(usual)(*operands)  # `checkify` sees only into JAX's primitives.
    return _pass.bind(*operands, jaxpr=usual, own=_Pass(jaxpr, size or footprint))


def on_backend(function: Callable[..., PyTree], *trees: PyTree, size: Size | None = None) -> PyTree:
    """`function(backend, *trees)`, whose results must have the same types on every platform.

    It may be traced after this call has returned, so any traced array must be among the `trees`.
    Its `size` is by default read from its jaxpr.
    """
    if is_stepwise():
        return function(Backend.of(jax.default_backend()), *trees)
    arrays, filled = arrays_apart(trees)
    structures = []

    def flat(backend: Backend, *arrays: Array) -> list[Array]:
        leaves, structure = jax.tree.flatten(function(backend, *filled(list(arrays))))
        structures.append(structure)
        return leaves

    results = _bind(flat, size, arrays)
    return jax.tree.unflatten(structures[0], results)


def in_turns(pilot: Callable[[], PyTree]) -> PyTree:
    """`pilot()`, with no derivative. Under `vmap` it runs as many members at a time as fit."""
    if is_stepwise():
        return lax.stop_gradient(pilot())
    fillers = []

    def arrays() -> list[Array]:
        found, filled = arrays_apart(pilot())
        fillers.append(filled)
        return found

    arrays.__name__ = ESTIMATOR  # As one unread equation, it costs nothing to trace again.
    program = Program.of(lambda: jax.jit(arrays)()).frozen()
    pairs = zip(program.jaxpr.results, on_backend(lambda _, own: own(), program), strict=True)
    # What it only passes on, such as a seed, may be one for all members.
    return fillers[0]([found if place >= 0 else program.values[~place] for place, found in pairs])


def _derivative(primals: Any, tangents: Any, *, jaxpr: Any, own: _Pass) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    results, count = _pass.bind(*primals, jaxpr=jaxpr, own=own), len(primals)
    floats = [i for i, a in enumerate(jaxpr.out_avals) if is_inexact(a)]

    def pushed(backend: Backend, *operands: Array) -> list[Array]:
        def moved(*changed: Array) -> list[Array]:
            results = own(backend, *placed(operands[:count], moving, changed))
            return [results[i] for i in floats]

        return jax.jvp(moved, tuple(operands[i] for i in moving), operands[count:])[1]

    slopes = _bind(pushed, own.size, [*primals, *(tangents[i] for i in moving)])
    still = [ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals]
    return results, placed(still, floats, slopes)


def _transposed(cotangents: Any, *operands: Any, jaxpr: Any, own: _Pass) -> list[Any]:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [i for i in range(len(operands)) if i not in linear]
    seeded = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    likes, nothing = [operands[i].aval for i in linear], [None] * len(operands)

    def pulled(backend: Backend, *given: Array) -> list[Array]:
        fixed = placed(nothing, known, given[: len(known)])

        def pushed(*tangents: Array) -> list[Array]:
            results = own(backend, *placed(fixed, linear, tangents))
            return [results[i] for i in seeded]

        return list(jax.linear_transpose(pushed, *likes)(list(given[len(known) :])))

    if not seeded:
        return nothing
    given = [*(operands[i] for i in known), *(cotangents[i] for i in seeded)]
    return placed(nothing, linear, _bind(pulled, own.size, given))


def _batched(axis: Any, operands: Any, axes: Any, *, jaxpr: Any, own: _Pass) -> tuple[Any, Any]:
    batched = [i for i, place in enumerate(axes) if place is not None]
    named = any(getattr(effect, "name", None) == axis.name for effect in jaxpr.effects)
    if not batched and not named:
        return _pass.bind(*operands, jaxpr=jaxpr, own=own), [None] * len(jaxpr.out_avals)
    # An axis stays whole if it is read by name, has a symbolic size, or is on a mesh by its type.
    whole = named or not isinstance(axis.size, int) or axis.explicit_mesh_axis or axis.spmd_name

    def shape(backend: Backend) -> tuple[int, int]:
        """The turns, and the members in each."""
        most, devices = max(_ROOM[backend.on_cpu] // max(own.size(backend), 1), 1), backend.devices
        if whole or axis.size <= most * devices:
            return 1, axis.size
        if jaxpr.effects or ON_HOST in read_body(jaxpr)[0].names:  # No member may run twice.
            members = max(m for m in range(1, most * devices + 1) if axis.size % m == 0)
            return axis.size // members, members
        turns = -(-axis.size // (most * devices))
        return turns, -(-axis.size // (turns * devices)) * devices

    def mapped(backend: Backend, *operands: Array) -> list[Array]:
        (turns, members), count = shape(backend), axis.size
        together = partial(jax.vmap, partial(own, backend), axis_size=members)
        if turns == 1:
            name = axis.name if named else None
            return together(tuple(axes), axis_name=name, spmd_axis_name=axis.spmd_name)(*operands)

        def dealt(array: Array) -> Array:
            # The first members fill out the last turn, which spares a second compilation. A turn
            # takes every so many, so that members that are spread over devices stay so.
            array = jnp.concatenate([array, array[: turns * members - count]])
            return array.reshape(members, turns, *array.shape[1:]).swapaxes(0, 1)

        @partial(jax.checkpoint, prevent_cse=False)  # Or reverse mode keeps every member's tables.
        def turn(rows: list[Array]) -> list[Array]:
            first = tuple(None if place is None else 0 for place in axes)
            return together(first)(*placed(operands, batched, rows))

        results = lax.map(turn, [dealt(jnp.moveaxis(operands[i], axes[i], 0)) for i in batched])
        return [a.swapaxes(0, 1).reshape(turns * members, *a.shape[2:])[:count] for a in results]

    def size(backend: Backend) -> int:
        return own.size(backend) * (1 if whole else -(-shape(backend)[1] // backend.devices))

    results = _bind(mapped, size, operands)
    return results, [0] * len(results)


def _inlined(backend: Backend, *operands: Array, jaxpr: Any, own: _Pass) -> list[Array]:
    return core.jaxpr_as_fun(without_dead_code(own.jaxpr(backend)))(*operands)


def _lowered(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
    # Within a `shard_map` there is no such count, and each device runs a program of its own.
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    inlined = partial(_inlined, Backend.of(platform, devices))
    return mlir.lower_fun(inlined)(context, *operands, **params)


class _Primitive(core.Primitive):
    def is_high(self, *avals: Any, **params: Any) -> bool:
        """JAX expands `searchsorted` and the like before it lowers. `lower_fun` does ours."""
        return False


_pass = _Primitive(PASS)
_pass.multiple_results = True
_pass.def_impl(
    lambda *operands, **params: _inlined(Backend.of(jax.default_backend()), *operands, **params)
)
_pass.def_effectful_abstract_eval(lambda *operands, jaxpr, own: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_pass, partial(_lowered, "cpu"), platform="cpu")
mlir.register_lowering(_pass, partial(_lowered, "accelerator"))
ad.primitive_jvps[_pass] = _derivative
ad.primitive_transposes[_pass] = _transposed
batching.fancy_primitive_batchers[_pass] = _batched


def on_each_device(
    work: Callable[[Array], PyTree], pool: Callable[[PyTree, Any], PyTree], mesh: Mesh | None
) -> PyTree:
    """Run `work(device_number)`, then `pool(result, axis_names)`."""
    if mesh is None:
        return work(jnp.zeros((), np.int32))
    return pool(work(lax.axis_index(mesh.axis_names)), mesh.axis_names)


def on_first_device(work: Callable[[], Array], mesh: Mesh | None) -> Array:
    """The int32 that `work()` gives on one device, told to all."""
    if mesh is None:
        return work()
    return on_each_device(
        lambda device: lax.cond(device == 0, work, lambda: np.int32(0)), lax.psum, mesh
    )
