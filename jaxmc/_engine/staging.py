"""Compile an estimator once per function, and again only when what the function reads changes."""

from __future__ import annotations

import dis
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh

from jaxmc._engine.devices import replicated
from jaxmc._engine.opaque import Opaque, Pinned

Result = TypeVar("Result")
_DEPTH = 4  # How many calls deep to follow the names that a function reads.


@functools.lru_cache(maxsize=1024)
def _free_names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that `code` reads, and the outer names that it assigns itself."""
    read, assigned = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            assigned.add(instruction.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read |= _free_names(inner)[0]
    return frozenset(read), frozenset(assigned)


def _referents(item: Any) -> list[Any]:
    if isinstance(item, types.FunctionType):
        read, assigned = _free_names(item.__code__)
        found = [item.__globals__.get(name) for name in sorted(read - assigned)]
        for name, cell in zip(item.__code__.co_freevars, item.__closure__ or (), strict=True):
            if name not in assigned and cell != types.CellType():
                found.append(cell.cell_contents)
        return found + list(item.__defaults__ or ())
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, types.ModuleType | type | jax.Array):
        return []
    if isinstance(item, dict | list | tuple):
        return list(item.values() if isinstance(item, dict) else item)[:64]
    return list(getattr(item, "__dict__", {}).values())[:64]


def _bindings(item: Any, depth: int = _DEPTH) -> Iterator[Any]:
    """What `item` refers to now.

    A notebook user who rebinds `strike` and calls `integrate` again never asked for `jit`, and
    must not be handed the old answer from its cache.
    """
    yield item
    library = str(getattr(item, "__module__", "")).partition(".")[0] in ("jax", "numpy", "scipy")
    if depth and not library:
        for referent in _referents(item):
            yield from _bindings(referent, depth - 1)


def _compile(function: Callable[..., Any], structure: Any, mesh: Mesh | None) -> Callable[..., Any]:
    def estimator(*leaves: Any) -> Any:
        try:
            return function(*jax.tree.unflatten(structure, leaves))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            error.add_note(
                "jaxmc compiles your functions, and traces their samples and args. Write them with "
                "jax.numpy, use jnp.where in place of if, and close over anything that is static."
            )
            raise

    return jax.jit(replicated(estimator, mesh))


@functools.lru_cache(maxsize=128)
def _compile_once(
    function: Callable[..., Any], structure: Any, mesh: Mesh | None, _bound: Any
) -> Callable[..., Any]:
    return _compile(function, structure, mesh)


def staged(function: Callable[..., Result], *args: Any, mesh: Mesh | None = None) -> Result:
    """Call `function(*args)` under `jit`; users' objects in `args` must be `Opaque`."""
    leaves, structure = jax.tree.flatten(args)
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Opaque))
    pinned = [p for node in nodes if isinstance(node, Opaque) for p in node.others if p is not None]
    bound = [item for p in pinned for item in _bindings(p.item)]
    if any(isinstance(item, jax.core.Tracer) for item in bound):
        return _compile(function, structure, mesh)(*leaves)  # A cache would keep the tracers alive.
    return _compile_once(function, structure, mesh, tuple(map(Pinned, bound)))(*leaves)
