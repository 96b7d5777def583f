"""A proof that a comparison only chooses between formulas which agree where it flips.

That holds for `where(x > 0, x, 0.1 * x)`, which then needs no boundary term and no pilot. Both
formulas are evaluated in exact fractions, at a random point where the comparison's two sides are
equal. Any step but arithmetic gives a random number, the same for the same operands. Formulas that
agree there are the same formula, as in a test of polynomial identity.
"""

from __future__ import annotations

import operator
import random
from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from jaxmc._program.code import Code, Step, is_float

_COMPARISONS = ("lt", "le", "gt", "ge")
_ARITHMETIC: dict[str, Any] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "square": lambda x: x * x,
}
_AT_ZERO = {"exp": 1, "cos": 1} | dict.fromkeys(("expm1", "log1p", "tanh", "sin", "sqrt", "abs"), 0)
_PURE = frozenset((*_ARITHMETIC, *_AT_ZERO, "log", "integer_pow", "slice", "squeeze", "reduce_sum"))
_LONGEST = 200  # Bits in a fraction. A longer one is taken as an unknown.


def _is_identity(step: Step) -> bool:
    """Whether each element of the result is the one of the operand that NumPy would line up."""
    if step.name == "convert_element_type":
        (given,), (result,) = step.inputs, step.outputs
        exact = given.weak_type or given.dtype.itemsize <= result.dtype.itemsize
        return is_float(result) and exact
    if step.name != "broadcast_in_dim" or len(step.inputs) != 1:
        return False
    ndim = step.outputs[0].ndim
    return tuple(step.params["broadcast_dimensions"]) == tuple(
        range(ndim - step.inputs[0].ndim, ndim)
    )


class Seams:
    """The comparisons of some code, with what is known of its values."""

    def __init__(self, code: Code, values: Sequence[Any]) -> None:
        self.code, self.values = code, values
        self.makers = dict(zip(code.starts, code.steps, strict=True))
        self.users: dict[int, list[tuple[int, Step]]] = {}
        for start, step in zip(code.starts, code.steps, strict=True):
            for place in set(step.operands):
                self.users.setdefault(place, []).append((start, step))
        # Arrays that are computed alike get one name, which is the place of the first.
        self.names: dict[int, Hashable] = {}
        seen: dict[Hashable, int] = {}
        for start, step in zip(code.starts, code.steps, strict=True):
            if _is_identity(step):
                self.names[start] = self._name(step.operands[0])
            elif step.name in _PURE:
                recipe = step.name, str(step.params), step.inputs, *map(self._name, step.operands)
                self.names[start] = seen.setdefault(recipe, start)

    def _name(self, place: int) -> Hashable:
        value = self.values[~place] if place < 0 else None
        if (
            value is None
            or isinstance(value, jax.Array)
            or np.ndim(value)
            or np.iscomplexobj(value)
        ):
            return self.names.get(place, place)
        return (Fraction(float(value)),) if np.isfinite(float(value)) else place

    def _choices(self, place: int) -> Iterator[tuple[Hashable, Hashable] | None]:
        """The two formulas of each use of a condition; None for a use that is no such choice."""
        if place in self.code.results:
            yield None
        for start, step in self.users.get(place, ()):
            others = [self._name(operand) for operand in step.operands if operand != place]
            if _is_identity(step):
                yield from self._choices(start)
            elif step.name == "select_n" and step.operands[0] == place and len(others) == 2:
                yield others[0], others[1]
            elif step.name == "mul" and len(others) == 1:
                yield others[0], (Fraction(0),)
            else:
                yield None

    def _agree(self, pairs: list[Any], side: Any, other: Any, sign: int) -> bool:
        """Whether each pair is equal wherever `side` is `other`, if that can be put in."""
        source = random.Random(0)
        known: dict[Hashable, Fraction] = {}
        drawn: dict[Hashable, Fraction] = {}

        def unknown(name: Hashable) -> Fraction:
            return drawn.setdefault(name, Fraction(source.getrandbits(40) + 1, 2**39))

        def at(name: Any, depth: int = 8) -> Fraction:
            if isinstance(name, tuple):
                return name[0]
            if name not in known:
                known[name] = computed(name, depth)
            return known[name]

        def computed(name: int, depth: int) -> Fraction:
            step = self.makers.get(name)
            if step is None or not depth or not is_float(step.outputs[0]):
                return unknown(name)
            power = step.params["y"] if step.name == "integer_pow" else None
            if step.name not in (*_ARITHMETIC, *_AT_ZERO) and power not in (2, 3, 4):
                return unknown(name)
            given = [at(self._name(place), depth - 1) for place in step.operands]
            if step.name in _AT_ZERO:
                return unknown((step.name, *given)) if given[0] else Fraction(_AT_ZERO[step.name])
            result = given[0] ** power if power else _ARITHMETIC[step.name](*given)
            return result if result.denominator.bit_length() < _LONGEST else unknown(name)

        if isinstance(side, tuple):
            return False
        value, step = at(other), self.makers.get(side)
        if side in known:
            return False
        known[side] = value
        if step is not None and step.name == "abs":
            inner = self._name(step.operands[0])
            if isinstance(inner, tuple) or inner in known:
                return False
            known[inner] = sign * value
        return all(at(first) == at(second) for first, second in pairs)

    def is_seamless(self, number: int) -> bool:
        """Whether step `number` is a comparison whose flipping changes no result."""
        step = self.code.steps[number]
        if step.name not in _COMPARISONS or None in (
            pairs := list(self._choices(self.code.starts[number]))
        ):
            return False
        a, b = map(self._name, step.operands)
        try:
            return any(
                all(self._agree(pairs, *sides, sign) for sign in (1, -1))
                for sides in ((a, b), (b, a))
            )
        except ZeroDivisionError:
            return False
