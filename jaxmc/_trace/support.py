"""Where a program's outputs are zero: always, or outside the region that a limit state bounds.

`known_outputs` runs the program with NaN for every element that is not known, through the equations
that are sure to pass a NaN on. A comparison is not one: `z > 9` is false for NaN, and still is no
zero. `limit_state_behind` only steers a search, so it need not be exact, and follows no loop or
branch.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.module import PyTree
from jaxmc._trace.interpreter import PLAIN, Body, Interpreter, bind
from jaxmc._trace.jaxpr import CALLS, Equation, is_float, is_inexact
from jaxmc._trace.primitives import MOVES, REARRANGEMENTS
from jaxmc._trace.program import Program
from jaxmc._trace.searching import SEARCHING

_SPREADS = "add add_any sub neg abs sqrt square sin tanh log1p expm1 integer_pow reduce_sum cumsum"
_MASKS = "iota eq ne lt le gt ge and or not"  # For known integers and bools alone.
Known = Sequence[Any]  # Arrays, and None for one of which nothing is known.
_SCALINGS = "convert_element_type neg abs copy sqrt square div"


def _unknown(aval: Any) -> Any:
    nan = complex(np.nan, np.nan) if jnp.issubdtype(aval.dtype, jnp.complexfloating) else np.nan
    return jnp.full(aval.shape, nan, aval.dtype)


def _nothing(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    return [None] * len(eqn.outputs)


def _zero_where(eqn: Equation, zero: Any) -> Known:
    return [jnp.where(jnp.broadcast_to(zero, eqn.outputs[0].shape), 0, _unknown(eqn.outputs[0]))]


def _move(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    pairs = list(zip(operands, eqn.inputs, strict=True))
    lost = any(item is None and not is_inexact(aval) for item, aval in pairs)
    truncates = is_inexact(eqn.inputs[0]) and not is_inexact(eqn.outputs[0])
    widens = eqn.name == "convert_element_type" and eqn.outputs[0].dtype.kind == "c"
    if lost or truncates or not (widens or any(item is not None for item in operands)):
        return _nothing(eqn, bodies, operands)
    return bind(eqn, bodies, [_unknown(aval) if item is None else item for item, aval in pairs])


def _spread(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    lost = any(item is None for item in operands) or eqn.params.get("y") == 0
    return (_nothing if lost else bind)(eqn, bodies, operands)


def _mask(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    return (_nothing if any(map(is_inexact, eqn.inputs)) else _spread)(eqn, bodies, operands)


def _may_be_zero(item: Any) -> bool:
    return item is not None and (isinstance(item, jax.Array) or not np.all(item))


def _product(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    if not is_inexact(eqn.outputs[0]):
        return _spread(eqn, bodies, operands)
    factors = list(filter(_may_be_zero, operands[:1] if eqn.name == "div" else operands))
    if not factors:
        return [None]
    return _zero_where(eqn, functools.reduce(jnp.logical_or, (item == 0 for item in factors)))


def _dot(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    if not is_inexact(eqn.outputs[0]) or not any(map(_may_be_zero, operands)):
        return [None]
    live = [
        jnp.ones(aval.shape, np.float32) if item is None else jnp.asarray(item != 0, np.float32)
        for item, aval in zip(operands, eqn.inputs, strict=True)
    ]
    return _zero_where(eqn, jax.lax.dot_general(*live, eqn.params["dimension_numbers"]) == 0)  # type: ignore[call-arg, arg-type]


def _select(eqn: Equation, bodies: Sequence[Body], operands: Known) -> Known:
    which, *cases = operands
    if which is not None:
        return _move(eqn, bodies, operands)
    if not is_inexact(eqn.outputs[0]) or not all(map(_may_be_zero, cases)):
        return [None]
    return _zero_where(eqn, functools.reduce(jnp.logical_and, (case == 0 for case in cases)))


_KNOWING = Interpreter(
    {
        **dict.fromkeys(f"{MOVES} scatter-add complex real imag conj".split(), _move),
        **dict.fromkeys(_SPREADS.split(), _spread),
        **dict.fromkeys(_MASKS.split(), _mask),
        **dict.fromkeys(("mul", "div"), _product),
        **dict.fromkeys(
            CALLS,
            lambda eqn, bodies, operands: bodies[0](*operands),
        ),
        "dot_general": _dot,
        "select_n": _select,
        "pvary": PLAIN.rules["pvary"],
    },
    default=_nothing,
)


def known_outputs(program: Program) -> PyTree:
    """The outputs, with NaN in every element that may depend on the inputs."""
    jaxpr = program.jaxpr
    results = _KNOWING.run(jaxpr, program.frozen().values, [None] * len(jaxpr.inputs))
    filled = [
        item
        if item is not None
        else _unknown(aval if is_inexact(aval) else jax.ShapeDtypeStruct(aval.shape, np.float32))
        for item, aval in zip(results, jaxpr.outputs, strict=True)
    ]
    return jax.tree.unflatten(program.static.structure, filled)


@dataclass(frozen=True)
class _Followed:
    """An array, whether it `varies` with the inputs or is plainly `zero`, and any limit state."""

    array: Any
    varies: bool
    zero: bool = False
    limit_state: Array | None = None


def _wrapped(item: Any) -> _Followed:
    if isinstance(item, _Followed):
        return item
    return _Followed(item, False, not isinstance(item, jax.Array) and not np.any(item))


def _above(high: _Followed, low: _Followed) -> Array | None:
    real = is_float(jax.typeof(high.array))
    return lax.sub(high.array, low.array) if real and (high.varies or low.varies) else None


def _joined(join: Callable[..., Array], limit_states: Sequence[Array | None]) -> Array | None:
    known = [limit_state for limit_state in limit_states if limit_state is not None]
    if not known:
        return None
    dtype = np.result_type(*(limit_state.dtype for limit_state in known))
    return functools.reduce(
        join, jnp.broadcast_arrays(*(limit_state.astype(dtype) for limit_state in known))
    )


def _all(*operands: _Followed) -> Array | None:
    return _joined(jnp.minimum, [own.limit_state for own in operands])


def _any(*operands: _Followed) -> Array | None:
    limit_states = [own.limit_state for own in operands if not own.zero]
    return (
        None
        if any(limit_state is None for limit_state in limit_states)
        else _joined(jnp.maximum, limit_states)
    )


def _not(own: _Followed) -> Array | None:
    return None if own.limit_state is None or own.array.dtype != bool else -own.limit_state


def _greater(a: _Followed, b: _Followed) -> Array | None:
    if a.zero == b.zero:
        return _any(a, b)
    return _above(a, b) if b.zero else _above(b, a)


def _selected(which: _Followed, *cases: _Followed) -> Array | None:
    if len(cases) != 2 or cases[0].zero == cases[1].zero:
        return None
    return _all(which if cases[0].zero else replace(which, limit_state=_not(which)), *cases)


_ELEMENTWISE: dict[str, Callable[..., Array | None]] = {
    **dict.fromkeys(("gt", "ge"), _above),
    **dict.fromkeys(("lt", "le"), lambda low, high: _above(high, low)),
    **dict.fromkeys(("and", "mul", "min"), _all),
    **dict.fromkeys(("or", "add"), _any),
    **dict.fromkeys(_SCALINGS.split(), lambda own, *_: own.limit_state),
    "not": _not,
    "max": _greater,
    "select_n": _selected,
}
_REDUCTIONS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("reduce_and", "reduce_prod", "reduce_min"), jnp.min),
    **dict.fromkeys(("reduce_or", "reduce_sum", "reduce_max"), jnp.max),
}


def _limit_state_of(eqn: Equation, operands: list[_Followed]) -> Array | None:
    if eqn.name in _ELEMENTWISE:
        limit_state = _ELEMENTWISE[eqn.name](*operands)
        return None if limit_state is None else jnp.broadcast_to(limit_state, eqn.outputs[0].shape)
    limit_states: Any = [own.limit_state for own in operands]
    if not limit_states or any(
        limit_state is None or limit_state.dtype != limit_states[0].dtype
        for limit_state in limit_states
    ):
        return None
    if eqn.name in _REDUCTIONS and limit_states[0].size:
        return _REDUCTIONS[eqn.name](limit_states[0], eqn.params["axes"])
    return bind(eqn, (), limit_states)[0] if eqn.name in REARRANGEMENTS.split() else None


def _followed(eqn: Equation, bodies: Sequence[Body], given: Sequence[Any]) -> list[_Followed]:
    operands, plain = (
        list(map(_wrapped, given)),
        [replace(b, interpreter=SEARCHING) for b in bodies],
    )
    rule: Any = SEARCHING.rules.get(eqn.name, bind)
    results = rule(eqn, plain, [own.array for own in operands])
    keeps = eqn.name in (*REARRANGEMENTS.split(), *_SCALINGS.split())
    facts = any(own.varies for own in operands), keeps and all(own.zero for own in operands)
    return [_Followed(result, *facts, _limit_state_of(eqn, operands)) for result in results]


_FOLLOWING = Interpreter(
    dict.fromkeys(CALLS, lambda eqn, bodies, operands: bodies[0](*operands)), default=_followed
)


def limit_state_behind(program: Program, *inputs: Array) -> Array | None:
    """That of the one array that `program` gives, being any of its elements'; None if unknown."""
    (result,) = _FOLLOWING.run(program.jaxpr, program.values, [_Followed(a, True) for a in inputs])
    limit_state = _wrapped(result).limit_state
    return limit_state.max() if limit_state is not None and limit_state.size else None
