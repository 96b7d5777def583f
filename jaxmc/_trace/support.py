"""The limit state behind an indicator: a number that is positive where a result is not zero.

It only steers a search, so it need not be exact. Loops and branches are not followed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._trace.interpreter import Body, Interpreter, bind
from jaxmc._trace.jaxpr import CALLS, Equation, is_float
from jaxmc._trace.primitives import REARRANGEMENTS
from jaxmc._trace.program import Program
from jaxmc._trace.searching import SEARCHING

_SCALINGS = "convert_element_type neg abs copy sqrt square div"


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
