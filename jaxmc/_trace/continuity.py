"""A proof that a comparison only chooses between formulas which agree where it flips.

That holds for `where(x > 0, x, 0.1 * x)`, which then needs no boundary term and no pilot. Both
formulas are evaluated in exact fractions, at a random point where the comparison's two sides are
equal. Any equation but arithmetic gives a random number, the same for the same operands. Formulas
that agree there are the same formula, as in a test of polynomial identity. Where that point fixes
all that a function is given, as in JAX's `ndtr`, the function's own value serves. Nothing is proved
of a formula that may be infinite there, since 0 · ∞ can be any number.
"""

import math
import operator
import random
from collections.abc import Callable, Hashable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._trace.jaxpr import Equation, Jaxpr, is_float
from jaxmc._trace.primitives import Sign
from jaxmc._trace.traits import NOWHERE, RANDOM, Known, Sites, Trait

_COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")}
_ARITHMETIC: dict[str, Any] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "square": lambda x: x * x,
}
_NAMES = "exp expm1 log log1p sin cos tanh sqrt erf erfc"
_FUNCTIONS = {name: getattr(math, name) for name in _NAMES.split()} | {"abs": abs}
_PURE = frozenset((*_ARITHMETIC, *_FUNCTIONS, "integer_pow", "slice", "squeeze", "reduce_sum"))
_ROUNDING = 1e-14  # Of a function's value in Python's floats.
_LONGEST = 200  # Bits in a fraction. A longer one is taken as an unknown.


class _Number(NamedTuple):
    """A formula's `value`, and whether it is `fixed`: free of any random number."""

    value: Fraction
    fixed: bool = False


def _is_identity(eqn: Equation) -> bool:
    """Whether each element of the result is the one of the operand that NumPy would line up."""
    if eqn.name == "convert_element_type":
        (given,), (result,) = eqn.inputs, eqn.outputs
        exact = given.weak_type or given.dtype.itemsize <= result.dtype.itemsize
        return is_float(result) and exact
    if eqn.name != "broadcast_in_dim" or len(eqn.inputs) != 1:
        return False
    ndim = eqn.outputs[0].ndim
    return tuple(eqn.params["broadcast_dimensions"]) == tuple(
        range(ndim - eqn.inputs[0].ndim, ndim)
    )


class Seams:
    """The comparisons of a jaxpr, with its values and what is `known` of each array."""

    def __init__(self, jaxpr: Jaxpr, values: Sequence[Any], known: Callable[[int], Known]) -> None:
        self.jaxpr, self.values, self.known = jaxpr, values, known
        self.users: dict[int, list[tuple[int, Equation]]] = {}
        for start, eqn in zip(jaxpr.starts, jaxpr.eqns, strict=True):
            for place in set(eqn.operands):
                self.users.setdefault(place, []).append((start, eqn))
        # Arrays that are computed alike get one name, which is the place of the first.
        self.names: dict[int, Hashable] = {}
        seen: dict[Hashable, int] = {}
        for start, eqn in zip(jaxpr.starts, jaxpr.eqns, strict=True):
            if _is_identity(eqn):
                self.names[start] = self._name(eqn.operands[0])
            elif eqn.name in _PURE:
                recipe = eqn.name, str(eqn.params), eqn.inputs, *map(self._name, eqn.operands)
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

    def _choices(self, place: int) -> Iterator[tuple[int | None, int] | None]:
        """For each use of a condition, the places of its formulas if false and if true.

        A product's first is None, for zero. A use that is no such choice gives None.
        """
        if place in self.jaxpr.results:
            yield None
        for start, eqn in self.users.get(place, ()):
            others = [operand for operand in eqn.operands if operand != place]
            if _is_identity(eqn):
                yield from self._choices(start)
            elif eqn.name == "select_n" and eqn.operands[0] == place and len(others) == 2:
                yield others[0], others[1]
            elif eqn.name == "mul" and len(others) == 1:
                yield None, others[0]
            else:
                yield None

    def _agree(self, pairs: list[Any], side: Any, other: Any, sign: int) -> bool:
        """Whether each pair is equal wherever `side` is `other`, if that can be put in."""
        source, pinned = random.Random(0), False
        known: dict[Hashable, _Number] = {}
        drawn: dict[Hashable, Fraction] = {}

        def unknown(name: Hashable) -> _Number:
            return _Number(drawn.setdefault(name, Fraction(source.getrandbits(40) + 1, 2**39)))

        def at(name: Any, depth: int = 8) -> _Number:
            if isinstance(name, tuple):
                return _Number(name[0], True)
            if name not in known:
                known[name] = computed(name, depth)
            return known[name]

        def chosen(eqn: Equation, depth: int) -> _Number | None:
            cases = [at(self._name(place), depth) for place in eqn.operands[1:]]
            condition: Any = self._name(eqn.operands[0])
            test = self.jaxpr.makers.get(condition)
            if test is not None and test.name in _COMPARISONS:
                a, b = (at(self._name(place), depth) for place in test.operands)
                if a.fixed and b.fixed and a.value != b.value:
                    return cases[_COMPARISONS[test.name](a.value, b.value)]
            return cases[0] if len(set(cases)) == 1 else None

        def computed(name: int, depth: int) -> _Number:
            eqn = self.jaxpr.makers.get(name)
            if eqn is not None and depth and is_float(eqn.outputs[0]):
                power = eqn.params["y"] if eqn.name == "integer_pow" else None
                if eqn.name == "select_n" and (case := chosen(eqn, depth - 1)):
                    return case
                if eqn.name in (*_ARITHMETIC, *_FUNCTIONS) or power in (2, 3, 4):
                    given = [at(self._name(place), depth - 1) for place in eqn.operands]
                    values, fixed = [a.value for a in given], all(a.fixed for a in given)
                    if eqn.name in _FUNCTIONS and (fixed or not values[0]):
                        return _Number(Fraction(_FUNCTIONS[eqn.name](values[0])), fixed)
                    divisor = self.known(eqn.operands[-1])
                    vanishes = divisor.traits & RANDOM and divisor.sign is not Sign.POSITIVE
                    if eqn.name == "div" and pinned and vanishes and not given[1].fixed:
                        raise ZeroDivisionError
                    if eqn.name not in _FUNCTIONS:
                        result = values[0] ** power if power else _ARITHMETIC[eqn.name](*values)
                        if result.denominator.bit_length() < _LONGEST:
                            return _Number(result, fixed)
                    elif eqn.name not in ("log", "log1p"):
                        return unknown((eqn.name, *values))
            if pinned and Trait.SINGULAR in self.known(name).traits:
                raise ZeroDivisionError
            return unknown(name)

        def equal(first: _Number, second: _Number) -> bool:
            close = (
                first.fixed
                and second.fixed
                and math.isclose(first.value, second.value, rel_tol=_ROUNDING)
            )
            return close or first.value == second.value

        if isinstance(side, tuple):
            return False
        value, eqn = at(other), self.jaxpr.makers.get(side)
        if side in known:
            return False
        known[side], pinned = value, True
        if eqn is not None and eqn.name == "abs":
            inner = self._name(eqn.operands[0])
            if isinstance(inner, tuple) or inner in known:
                return False
            known[inner] = value._replace(value=sign * value.value)
        return all(equal(at(first), at(second)) for first, second in pairs)

    def is_seamless(self, number: int) -> bool:
        """Whether equation `number` is a comparison whose flipping changes no result."""
        eqn, choices = self.jaxpr.eqns[number], list(self._choices(self.jaxpr.starts[number]))
        if eqn.name not in _COMPARISONS or None in choices:
            return False
        zero = (Fraction(0),)
        pairs = [[zero if p is None else self._name(p) for p in pair] for pair in choices if pair]
        a, b = map(self._name, eqn.operands)

        def proved(side: Hashable, other: Hashable) -> bool:
            try:
                return all(self._agree(pairs, side, other, sign) for sign in (1, -1))
            except (ArithmeticError, ValueError):
                return False

        return proved(a, b) or proved(b, a)

    def passed_on(self, number: int, outcome: bool) -> Sites:
        """The edges whose NaN gives equation `number` this `outcome`, and is still chosen."""
        places = [pair and pair[outcome] for pair in self._choices(self.jaxpr.starts[number])]
        edges = [NOWHERE if place is None else self.known(place).edges for place in places]
        return frozenset.intersection(*edges) if edges else NOWHERE
