"""The cache key of a program: equal only for code that computes the same from the same values."""

import dataclasses
import dis
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tracing import is_traced
from jaxmc._trace.custom_rules import batching_rule, derivative_rule, differentiable_inputs
from jaxmc._trace.held import StaticValue
from jaxmc._trace.jaxpr import CUSTOM_RULES, ESTIMATOR, Equation, Jaxpr, is_jaxpr, read_body

_CONSTANTS = (bool, int, float, complex, str, bytes, np.generic, np.dtype)
_DESCRIPTIONS = (jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef, StaticValue)
_LIBRARIES = ("jax", "equinox")  # Their wrappers close over lists and dicts that never change.
# A rule may call a new function with a rule of its own, without end, as a Bessel function's does.
_DEEPEST_RULE = 4
_LARGEST_HASHED = 2**16  # Elements. A JAX array cannot change, so a larger one goes by identity.


@functools.lru_cache(maxsize=256)
def _rebinds(bytecode: types.CodeType) -> bool:
    """Whether `bytecode`, or a function within it, assigns to a variable that it closed over."""
    inner = (_rebinds(item) for item in bytecode.co_consts if isinstance(item, types.CodeType))
    return any(inner) or any(
        instruction.opname == "STORE_DEREF" and instruction.argval in bytecode.co_freevars
        for instruction in dis.get_instructions(bytecode)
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


class UnrepeatableError(Exception):
    """Raised for a program whose custom rule closes over a tracer, which later calls cannot use."""


class Signature:
    """Nested tuples that are hashed only once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signature) and self._parts == other._parts


def contents(value: Any) -> Hashable:
    """A key for an array or a number, which tells 0.0 from −0.0 and matches one NaN to another."""
    if is_traced(value):
        raise UnrepeatableError
    if isinstance(value, jax.Array):
        if value.size > _LARGEST_HASHED or not value.is_fully_addressable:
            return Alike(value)
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
    data = np.asarray(value).tobytes()
    return data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _with_values(jaxpr: Jaxpr, values: list[Any], within: tuple[Hashable, ...]) -> Hashable:
    return signature(jaxpr, within), *map(contents, values)


def _parameter(value: Any, within: tuple[Hashable, ...]) -> Any:
    if type(value) in (int, bool, str, type(None)):
        return value
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, within) for item in value)
    if is_jaxpr(value):
        return _with_values(*read_body(value), within)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return type(value), np.shape(value), getattr(value, "dtype", None), contents(value)
    if callable(value):
        return Alike(value)
    try:
        hash(value)
    except TypeError:
        return Alike(value)
    return type(value), value


def _custom(eqn: Equation, within: tuple[Hashable, ...]) -> Any:
    """A call with a rule. The rule is traced, since it may read anything that the function can."""
    batching = eqn.name == "custom_vmap_call"
    traced = eqn.params["call" if batching else "call_jaxpr"]
    body, values = read_body(traced)
    call = (
        traced.jaxpr.debug_info.func_src_info,
        _with_values(body if batching else body.without_rules(), values, within),
    )
    # Most rules call the very function that they belong to.
    if call in within or len(within) == _DEEPEST_RULE:
        return call
    try:
        rule = batching_rule(eqn) if batching else derivative_rule(eqn, differentiable_inputs(eqn))
    except jax.errors.UnexpectedTracerError:
        raise UnrepeatableError from None
    except Exception as error:  # Some rules exist only to refuse.
        return call, type(error), str(error)
    return call, _with_values(*rule, (*within, call))


def _equation(eqn: Equation, within: tuple[Hashable, ...]) -> Hashable:
    name = eqn.name
    head = eqn.primitive, eqn.operands, eqn.outputs, eqn.context
    if name == ESTIMATOR:  # It came from the cache, so equal ones are the same one.
        return head, Alike(eqn.params["jaxpr"])
    if name == "custom_vmap_call" or (name in CUSTOM_RULES and eqn.params):
        return head, _custom(eqn, within)
    # The name and the placement of a jitted function mean nothing once its body is read.
    params = {} if name == "jit" else eqn.params
    bodies = (signature(body, within) for body in eqn.bodies)
    return head, *((key, _parameter(params[key], within)) for key in sorted(params)), *bodies


def signature(jaxpr: Jaxpr, within: tuple[Hashable, ...] = ()) -> Hashable:
    """The key of `jaxpr`, apart from its values; `within` lists the rules that it is part of."""
    if (signature, within) not in jaxpr.derived:
        eqns = (_equation(eqn, within) for eqn in jaxpr.eqns)
        jaxpr.derived[signature, within] = Signature(
            jaxpr.inputs, jaxpr.values, jaxpr.literal, jaxpr.results, *eqns
        )
    return jaxpr.derived[signature, within]
