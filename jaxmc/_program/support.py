"""The level behind an indicator: a number that is positive where a program's result is not zero.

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

from jaxmc._program.code import CALLS, Step, is_float
from jaxmc._program.interpreter import Body, Interpreter, bind
from jaxmc._program.program import Program
from jaxmc._program.searching import SEARCHING

_MOVES = "reshape squeeze broadcast_in_dim transpose slice rev concatenate stack"
_SCALINGS = "convert_element_type neg abs copy sqrt square div"


@dataclass(frozen=True)
class _Known:
    """An array, whether it `varies` with the inputs or is plainly `zero`, and any level."""

    array: Any
    varies: bool
    zero: bool = False
    level: Array | None = None


def _known(item: Any) -> _Known:
    if isinstance(item, _Known):
        return item
    return _Known(item, False, not isinstance(item, jax.Array) and not np.any(item))


def _above(high: _Known, low: _Known) -> Array | None:
    real = is_float(jax.typeof(high.array))
    return lax.sub(high.array, low.array) if real and (high.varies or low.varies) else None


def _joined(join: Callable[..., Array], levels: Sequence[Array | None]) -> Array | None:
    known = [level for level in levels if level is not None]
    if not known:
        return None
    dtype = np.result_type(*(level.dtype for level in known))
    return functools.reduce(join, jnp.broadcast_arrays(*(level.astype(dtype) for level in known)))


def _all(*operands: _Known) -> Array | None:
    return _joined(jnp.minimum, [own.level for own in operands])


def _any(*operands: _Known) -> Array | None:
    levels = [own.level for own in operands if not own.zero]
    return None if any(level is None for level in levels) else _joined(jnp.maximum, levels)


def _not(own: _Known) -> Array | None:
    return None if own.level is None or own.array.dtype != bool else -own.level


def _greater(a: _Known, b: _Known) -> Array | None:
    if a.zero == b.zero:
        return _any(a, b)
    return _above(a, b) if b.zero else _above(b, a)


def _selected(which: _Known, *cases: _Known) -> Array | None:
    if len(cases) != 2 or cases[0].zero == cases[1].zero:
        return None
    return _all(which if cases[0].zero else replace(which, level=_not(which)), *cases)


_ELEMENTWISE: dict[str, Callable[..., Array | None]] = {
    **dict.fromkeys(("gt", "ge"), _above),
    **dict.fromkeys(("lt", "le"), lambda low, high: _above(high, low)),
    **dict.fromkeys(("and", "mul", "min"), _all),
    **dict.fromkeys(("or", "add"), _any),
    **dict.fromkeys(_SCALINGS.split(), lambda own, *_: own.level),
    "not": _not,
    "max": _greater,
    "select_n": _selected,
}
_REDUCTIONS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("reduce_and", "reduce_prod", "reduce_min"), jnp.min),
    **dict.fromkeys(("reduce_or", "reduce_sum", "reduce_max"), jnp.max),
}


def _level_of(step: Step, operands: list[_Known]) -> Array | None:
    if step.name in _ELEMENTWISE:
        level = _ELEMENTWISE[step.name](*operands)
        return None if level is None else jnp.broadcast_to(level, step.outputs[0].shape)
    levels: Any = [own.level for own in operands]
    if not levels or any(level is None or level.dtype != levels[0].dtype for level in levels):
        return None
    if step.name in _REDUCTIONS and levels[0].size:
        return _REDUCTIONS[step.name](levels[0], step.params["axes"])
    return bind(step, (), levels)[0] if step.name in _MOVES.split() else None


def _followed(step: Step, bodies: Sequence[Body], given: Sequence[Any]) -> list[_Known]:
    operands, plain = list(map(_known, given)), [replace(b, interpreter=SEARCHING) for b in bodies]
    rule: Any = SEARCHING.rules.get(step.name, bind)
    results = rule(step, plain, [own.array for own in operands])
    keeps = step.name in (*_MOVES.split(), *_SCALINGS.split())
    facts = any(own.varies for own in operands), keeps and all(own.zero for own in operands)
    return [_Known(result, *facts, _level_of(step, operands)) for result in results]


_FOLLOWING = Interpreter(
    dict.fromkeys(CALLS, lambda step, bodies, operands: bodies[0](*operands)), default=_followed
)


def level_behind(program: Program, *inputs: Array) -> Array | None:
    """That of the one array that `program` gives, being any of its elements'; None if unknown."""
    (result,) = _FOLLOWING.run(program.code, program.values, [_Known(a, True) for a in inputs])
    level = _known(result).level
    return level.max() if level is not None and level.size else None
