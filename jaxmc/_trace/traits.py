"""What is known of each array of a program, and how one equation changes that.

A division, a root or a logarithm jumps only by what precedes or follows it, as in x / |x|,
arctan(1 / x) and isnan(√x). So an array carries the *sites* at which it may vanish, be infinite or
turn NaN, and a later equation says which of those have become jumps.
"""

from __future__ import annotations

import enum
import functools
import operator
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._trace.jaxpr import Equation, Jaxpr, is_float, is_inexact
from jaxmc._trace.primitives import Form, Rule, Sign


class Trait(enum.IntFlag):
    """What an array depends on.

    Attributes:
        MOVED: The parameters, by a path that has a derivative.
        SAMPLED: The uniforms, by such a path.
        VEILED: The uniforms, through `stop_gradient`.
        KEYED: Randomness that no line can follow: a key, or a callback of the sample.
        ROUGH: A kink or a switch.
        SINGULAR: An equation that may be infinite at some sample.
        EXPONENTIAL: An exponential of the sample, which may overflow.
    """

    MOVED = 1
    SAMPLED = 2
    VEILED = 4
    KEYED = 8
    ROUGH = 16
    SINGULAR = 32
    EXPONENTIAL = 64


NONE = Trait(0)
RANDOM = Trait.SAMPLED | Trait.VEILED | Trait.KEYED
LASTING = Trait.KEYED | Trait.ROUGH  # What an integer can depend on.

Sites = frozenset[tuple[Jaxpr, int]]  # Equations, by their jaxpr and their number in it.
NOWHERE: Sites = frozenset()
_MANY = frozenset([1, 2])


class Known(NamedTuple):
    """What is known of an array.

    Attributes:
        traits, sign: See those.
        one_sided: Whether each element keeps its sign, known or not, from one sample to the next.
        zeros: The equations whose limit state is zero where it touches zero, as that of `abs` is.
        poles: Those at whose zero it may pass from one infinity to the other.
        edges: Those at whose zero it may turn NaN.
        scalars: Names for the numbers through which it depends on the sample: one, or more.
    """

    traits: Trait = NONE
    sign: Sign = Sign.ANY
    one_sided: bool = False
    zeros: Sites = NOWHERE
    poles: Sites = NOWHERE
    edges: Sites = NOWHERE
    scalars: frozenset[Hashable] = frozenset()

    @property
    def crosses(self) -> bool:
        """Whether an element may pass through zero as the sample changes."""
        return bool(self.traits & RANDOM) and not (self.sign or self.one_sided)

    @property
    def on_a_curve(self) -> bool:
        """Whether it is a function of one random number, so that its terms may vanish together."""
        return len(self.scalars) == 1

    def named(self, name: Hashable, aval: Any) -> Known:
        """The same, as a scalar of this `name` if it is one, and is no function of another."""
        if not (self.traits & RANDOM and is_inexact(aval)) or self.on_a_curve:
            return self
        return self._replace(scalars=frozenset([name]) if aval.size == 1 else _MANY)

    def having(self, traits: Trait) -> Known:
        """The same, with more `traits`."""
        return self._replace(traits=self.traits | traits)


def either(arrays: Iterable[Known]) -> Known:
    """What is known of an array that may be any of these."""

    def join(a: Known, b: Known) -> Known:
        sites, one_sided = map(operator.or_, a[3:], b[3:]), not (a.crosses or b.crosses)
        return Known(a.traits | b.traits, min(a.sign, b.sign), one_sided, *sites)

    return functools.reduce(join, arrays, Known(sign=Sign.POSITIVE))


def constant(value: Any, aval: Any, traits: Trait) -> Known:
    """A value that a program closed over. A JAX array of floats has these `traits`."""
    if isinstance(value, jax.Array) or not is_inexact(aval):
        return Known(traits if is_inexact(aval) else NONE)
    least = np.min(value, initial=np.inf) if np.isrealobj(value) else -1
    return Known(sign=Sign(int(least >= 0) + int(least > 0)))


def _tests_for_nan(eqn: Equation | None) -> bool:
    return eqn is not None and eqn.name == "ne" and eqn.operands[0] == eqn.operands[1]


def smooth_result(eqn: Equation, rule: Rule, given: list[Known], jaxpr: Jaxpr) -> Known:
    """The result of `eqn`, but for any jump, kink, pole or edge of its own."""
    floats = [own for own, aval in zip(given, eqn.inputs, strict=True) if is_inexact(aval)]
    signs, one_sided = [own.sign for own in floats], not any(own.crosses for own in floats)
    if eqn.name == "select_n" and _tests_for_nan(jaxpr.makers.get(eqn.operands[0])):
        signs = signs[:1]
    traits, _, _, zeros, poles, edges, _ = joint = either(given)
    sign = rule.sign(signs) if signs else Sign.ANY
    # Terms vanish together on no boundary, unless they are the same or follow one number.
    apart = not (joint.on_a_curve and sign)
    if eqn.name in ("add", "sub", "max") and apart:
        zeros = given[0].zeros & given[1].zeros
    reduces = ("reduce" in eqn.name or eqn.name == "dot_general") and apart
    if sign is Sign.POSITIVE or (reduces and eqn.inputs[0].size > eqn.outputs[0].size):
        zeros = zeros if eqn.name in ("reduce_prod", "reduce_min") else NOWHERE
    if rule.form is Form.FOREIGN and traits & RANDOM:
        traits = traits & ~Trait.SAMPLED | Trait.KEYED | Trait.SINGULAR
    if eqn.name in ("exp", "exp2", "expm1", "sinh", "cosh") and traits & RANDOM:
        traits |= Trait.EXPONENTIAL
    if eqn.name == "stop_gradient":
        veiled = Trait.VEILED if Trait.SAMPLED in traits else NONE
        traits = traits & ~(Trait.MOVED | Trait.SAMPLED) | veiled
    return Known(traits, sign, rule.factors and one_sided, zeros, poles, edges)


def is_ruled_out(rule: Rule, given: list[Known]) -> bool:
    """Whether the sign of an operand keeps an equation clear of its pole, its edge or its cut."""
    return rule.safe is not None and given[rule.critical].sign >= rule.safe


def rough_result(
    eqn: Equation, rule: Rule, given: list[Known], result: Known, site: Sites
) -> tuple[Known, Sites]:
    """`result` with what the equation at `site` adds, and the zeros and poles it makes jump."""
    form, critical = rule.form, given[rule.critical]
    site = site if rule.limit_state else NOWHERE
    if is_ruled_out(rule, given):
        form = Form.SMOOTH if form is Form.CUT else Form.LINEAR
    # Smooth numbers are equal too seldom for that to be a switch.
    if form in (Form.KINK, Form.JUMP, Form.CUT) and eqn.name not in ("eq", "ne"):
        result = result.having(Trait.ROUGH)
    if form is Form.EVEN or eqn.name == "abs":
        alone = eqn.inputs[0].size == eqn.outputs[0].size and is_float(eqn.inputs[0])
        touches = critical.crosses and (alone or critical.on_a_curve)
        zeros = result.zeros | site if touches else result.zeros
        result = result.having(Trait.ROUGH if touches and eqn.name == "abs" else NONE)
        return result._replace(zeros=zeros, poles=NOWHERE), NOWHERE
    if form in (Form.JUMP, Form.CUT):
        traits = result.traits & LASTING if form is Form.JUMP else result.traits
        return Known(traits, result.sign), result.poles
    if form in (Form.SMOOTH, Form.KINK):
        return result._replace(poles=NOWHERE), result.poles
    if form not in (Form.POLE, Form.EDGE) or not critical.traits & RANDOM:
        return result, NOWHERE
    shifted = rule.safe is not Sign.POSITIVE  # Its limit state is not the operand itself.
    crossings = site if critical.crosses or shifted else NOWHERE
    if form is Form.EDGE:
        finite = eqn.name in ("sqrt", "asin", "acos", "acosh")
        inverts = eqn.name == "rsqrt" or (eqn.name == "pow" and not given[1].sign)
        # The root of a square has a kink.
        traits = (NONE if finite else Trait.SINGULAR) | (Trait.ROUGH if critical.zeros else NONE)
        result = result.having(traits)._replace(edges=result.edges | crossings)
        return result, critical.zeros if inverts else NOWHERE
    result = result.having(Trait.SINGULAR)._replace(zeros=given[0].zeros)
    if Trait.ROUGH in result.traits:
        return result, crossings | critical.zeros
    # Where smooth functions vanish together, their ratio is smooth or has a pole.
    return result._replace(poles=(result.poles - critical.poles) | crossings), NOWHERE
