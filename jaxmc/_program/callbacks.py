"""Whether two Python functions that a program holds, such as its callbacks, act alike."""

from __future__ import annotations

import dataclasses
import dis
import functools
import types
from typing import Any

import jax
import numpy as np

from jaxmc._program.held import Pinned

_CONSTANTS = (bool, int, float, complex, str, bytes, np.generic, np.dtype)
_DESCRIPTIONS = (jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef, Pinned)
_LIBRARIES = ("jax", "equinox")  # Their wrappers close over lists and dicts that never change.


@functools.lru_cache(maxsize=256)
def _rebinds(code: types.CodeType) -> bool:
    """Whether `code`, or a function within it, assigns to a variable that it closed over."""
    inner = (_rebinds(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return any(inner) or any(
        instruction.opname == "STORE_DEREF" and instruction.argval in code.co_freevars
        for instruction in dis.get_instructions(code)
    )


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return cell


def _alike(a: Any, b: Any, seen: set[tuple[int, int]], settled: bool = False) -> bool:
    """Whether `b` may stand in for `a`. A list or dict must be the same one, unless `settled`."""
    if a is b or (id(a), id(b)) in seen:
        return True
    if type(a) is not type(b):
        return False

    def each(first: Any, second: Any, settled: bool = settled) -> bool:
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(_alike(*pair, seen, settled) for pair in pairs)

    def by_name(first: Any, second: Any) -> bool:
        first, second = first or {}, second or {}
        return list(first) == list(second) and each(first.values(), second.values())

    if isinstance(a, types.FunctionType):
        if a.__code__ != b.__code__ or a.__globals__ is not b.__globals__:
            return False
        if _rebinds(a.__code__):
            pairs = zip(a.__closure__ or (), b.__closure__ or (), strict=True)
            if any(first is not second for first, second in pairs):
                return False
        seen.add((id(a), id(b)))
        library = a.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES
        if not library and (vars(a).keys() | vars(b).keys()) - {"__wrapped__"}:
            return False  # It may read its own attributes, or write to them.
        cells = [list(map(_contents, function.__closure__ or ())) for function in (a, b)]
        defaults = each(a.__defaults__ or (), b.__defaults__ or (), False)
        return (
            defaults
            and by_name(a.__kwdefaults__, b.__kwdefaults__)
            and each(cells[0], cells[1], library)
        )
    if isinstance(a, functools.partial):
        return each((a.func, a.args), (b.func, b.args), False) and by_name(a.keywords, b.keywords)
    if isinstance(a, types.MethodType):
        return each((a.__func__, a.__self__), (b.__func__, b.__self__), False)
    if isinstance(a, types.BuiltinMethodType | types.MethodWrapperType):
        return a == b
    if isinstance(a, tuple) or (settled and isinstance(a, list)):
        return each(a, b)
    if settled and isinstance(a, dict):
        return list(a) == list(b) and each(a.values(), b.values(), False)
    if dataclasses.is_dataclass(a) and not isinstance(a, type):
        names = [field.name for field in dataclasses.fields(a)]
        frozen = vars(type(a)).get("__dataclass_params__", None)
        first, second = ([getattr(item, name, None) for name in names] for item in (a, b))
        return bool(frozen and frozen.frozen) and each(first, second, False)
    if isinstance(a, _CONSTANTS):
        return repr(a) == repr(b) and bool(a == b)
    return isinstance(a, _DESCRIPTIONS) and a == b


class Alike:
    """A cache key for a function, equal to that of a fresh closure which must act the same.

    A callback runs at each call and reads what it closes over then, so it cannot be stale. But JAX
    wraps it anew at each trace, and by identity no two programs with a callback would ever match.
    Contents are compared when asked, since a variable may have been rebound since the key was made.
    """

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return hash(type(self.item))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Alike) and _alike(self.item, other.item, set())
