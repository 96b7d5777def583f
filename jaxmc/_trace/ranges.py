"""Bounds on a program's outputs, by interval arithmetic (Moore, *Interval analysis*, 1966).

Each array is a `Range`, or is known exactly, or is None if nothing is known of it. An end that is
NaN is unknown too. The bounds may be far too wide, and hold only to within rounding.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._trace.interpreter import Body, Interpreter, bind
from jaxmc._trace.jaxpr import CALLS, Equation, is_float, is_inexact
from jaxmc._trace.primitives import MOVES, RULES, Form, rule_of
from jaxmc._trace.program import Program
from jaxmc._trace.searching import is_quantile

_RISING = """exp exp2 expm1 log log1p sqrt cbrt tanh logistic erf atan asin sinh asinh floor ceil
    round sign max min clamp"""
_SUMS = "add add_any reduce_sum cumsum reduce_max reduce_min stop_gradient nextafter"


class Range(NamedTuple):
    """The least and the greatest that each element can be."""

    low: Array
    high: Array

    @property
    def size(self) -> Array:
        """The greatest absolute value."""
        return jnp.maximum(-self.low, self.high)

    @property
    def sizes(self) -> Range:
        """That of the absolute values."""
        return Range(jnp.maximum(jnp.maximum(self.low, -self.high), 0), self.size)


class _Multiple(Range):
    """That of a known `factor` times the array with the range `base`, as −a x is in −a x x."""

    base: Range
    factor: Any


def _is_complex(aval: Any) -> bool:
    return is_inexact(aval) and not is_float(aval)


def _constant(low: float, high: float, aval: Any) -> Range:
    return Range(*(jnp.full(aval.shape, end, aval.dtype) for end in (low, high)))


def range_of(item: Any, aval: Any) -> Range:
    """What is known of an array, as a range."""
    if _is_complex(aval):
        return Range(*2 * [jnp.full(aval.shape, complex(np.nan, np.nan), aval.dtype)])
    if item is None and not is_float(aval):
        return _constant(-np.inf, np.inf, jax.ShapeDtypeStruct(aval.shape, np.float32))
    if item is None:
        return _constant(-np.inf, np.inf, aval)
    return item if isinstance(item, Range) else Range(*2 * [jnp.asarray(item, aval.dtype)])


def _hull(arrays: Sequence[Array]) -> Range:
    return Range(functools.reduce(jnp.minimum, arrays), functools.reduce(jnp.maximum, arrays))


def _rising(eqn: Equation, operands: Sequence[Any]) -> Range | None:
    """For an equation whose result rises with each float, if all its other operands are known."""
    pairs = list(zip(operands, eqn.inputs, strict=True))
    if any(item is None and not is_float(aval) for item, aval in pairs):
        return None
    ends = [range_of(item, aval) if is_float(aval) else (item, item) for item, aval in pairs]
    return Range(*(bind(eqn, (), own)[0] for own in zip(*ends, strict=True)))


def _falling(eqn: Equation, operands: Sequence[Any]) -> Range | None:
    return (ends := _rising(eqn, operands)) and Range(*ends[::-1])


def _even(eqn: Equation, operands: Sequence[Any]) -> Range | None:
    return _rising(eqn, [range_of(operands[0], eqn.inputs[0]).sizes] * len(operands))


def _as_multiple(own: Range) -> tuple[Range, Any]:
    return (own.base, own.factor) if isinstance(own, _Multiple) else (own, 1)


def _scaled(own: Range, factor: Any) -> Range:
    result = _Multiple(*_product(own, Range(factor, factor)))
    result.base, earlier = _as_multiple(own)
    result.factor = earlier * factor
    return result


def _product(a: Range, b: Range) -> Range:
    (base, first), (other, second) = map(_as_multiple, (a, b))
    if base is other:
        a, b = Range(*2 * [first * second]), Range(*(end**2 for end in base.sizes))
    return _hull([jnp.where((x == 0) | (y == 0), 0, x * y) for x in a for y in b])


def _inverse(own: Range) -> Range:
    clear = (own.low > 0) | (own.high < 0)
    return Range(jnp.where(clear, 1 / own.high, -np.inf), jnp.where(clear, 1 / own.low, np.inf))


def _integer_power(eqn: Equation, operands: Sequence[Any]) -> Range | None:
    positive = eqn._replace(params={"y": abs(power := eqn.params["y"])})
    own = (_rising if power % 2 else _even)(positive, operands)
    return own and (own if power >= 0 else _inverse(own))


def _power(eqn: Equation, a: Range, b: Range) -> Range:
    return _hull([jnp.where(x >= 0, lax.pow(x, y), np.nan) for x in a for y in b])


def _dot(eqn: Equation, *factors: Range) -> Range:
    if [aval.ndim for aval in (*eqn.inputs, *eqn.outputs)] == [1, 1, 0]:
        return Range(*(end.sum(dtype=eqn.outputs[0].dtype) for end in _product(*factors)))
    middles = [(own.low + own.high) / 2 for own in factors]
    sizes = [own.size for own in factors], list(map(jnp.abs, middles))
    middle, most, usual = (bind(eqn, (), pair)[0] for pair in (middles, *sizes))
    return Range(middle - (most - usual), middle + (most - usual))


def _running_product(eqn: Equation, own: Range) -> Range:
    least, most = (bind(eqn, (), [end])[0] for end in (own.low, own.size))
    return Range(jnp.where((own.low >= 0).all(), least, -most), most)


def _selected(eqn: Equation, operands: Sequence[Any]) -> Range | None:
    if operands[0] is not None:
        return _rising(eqn, operands)
    return _hull([end for case in operands[1:] for end in range_of(case, eqn.outputs[0])])


# Rules that learn nothing if any operand is unknown, and so take ranges.
_ARITHMETIC: dict[str, Any] = {
    "sub": lambda eqn, a, b: Range(a.low - b.high, a.high - b.low),
    "mul": lambda eqn, a, b: _product(a, b),
    "div": lambda eqn, a, b: _product(a, _inverse(b)),
    "pow": _power,
    "dot_general": _dot,
    **dict.fromkeys(("reduce_prod", "cumprod"), _running_product),
}
_LIMITING: dict[str, Any] = {
    **dict.fromkeys(_RISING.split(), _rising),
    **dict.fromkeys(("erfc", "rsqrt", "acos"), _falling),
    **dict.fromkeys(("abs", "square", "cosh"), _even),
    **dict.fromkeys(("sin", "cos"), lambda eqn, _: _constant(-1, 1, eqn.outputs[0])),
    "integer_pow": _integer_power,
}
_KEEPING = dict.fromkeys(f"{MOVES} {_SUMS}".split(), _rising)


def _result(eqn: Equation, operands: Sequence[Any]) -> Any:
    """That of an equation with one result, which depends on the inputs."""
    name, known = eqn.name, all(item is not None for item in operands)
    if name == "ne" and eqn.operands[0] == eqn.operands[1]:  # A test for NaN.
        return np.zeros(eqn.outputs[0].shape, bool)
    if not is_float(eqn.outputs[0]) or any(map(_is_complex, eqn.inputs)):
        return None
    if name == "convert_element_type" and eqn.inputs[0].dtype == bool:
        return _constant(0, 1, eqn.outputs[0])
    if name == "select_n" and any(item is not None for item in operands[1:]):
        return _selected(eqn, operands)
    if name in ("mul", "dot_general") and rule_of(eqn, [True]) is RULES["square"]:
        return _even(eqn, operands)
    if name == "neg" and known:
        return _scaled(operands[0], -1)
    if name in _ARITHMETIC and known and all(map(is_float, eqn.inputs)):
        own, other = sorted((operands[0], operands[-1]), key=lambda a: not isinstance(a, Range))
        if name == "mul" and not isinstance(other, Range):
            return _scaled(own, other)
        return _ARITHMETIC[name](eqn, *map(range_of, operands, eqn.inputs))
    rule = _LIMITING.get(name) or (_KEEPING.get(name) if known else None)
    return rule and rule(eqn, operands)


def _step(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    nothing, rule = [None] * len(eqn.outputs), RULES.get(eqn.name)
    if eqn.name in CALLS and not is_quantile(eqn):
        return bodies[0](*operands)
    if all(item is not None and not isinstance(item, Range) for item in operands):
        plain = rule is None or rule.form not in (Form.CALL, Form.FOREIGN)
        pure = plain and not (eqn.bodies or eqn.primitive.multiple_results or eqn.name == "new_ref")
        return bind(eqn, bodies, operands) if pure else nothing
    if eqn.name in ("unstack", "split") and operands[0] is not None:
        return list(map(Range, *(bind(eqn, (), [end]) for end in operands[0])))
    return [_result(eqn, operands)] if len(nothing) == 1 else nothing


_BOUNDING = Interpreter({}, default=_step)


def output_ranges(program: Program, *inputs: Range | None) -> list[Any]:
    """What is known of each array that `program` gives, from what is known of its `inputs`."""
    return _BOUNDING.run(program.jaxpr, program.values, inputs)
