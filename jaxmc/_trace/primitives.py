"""The table of how smooth each primitive is. One that is not in it may jump anywhere."""

import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxmc._trace import gaps
from jaxmc._trace.jaxpr import (
    CUSTOM_RULES,
    ESTIMATOR,
    ON_HOST,
    PASS,
    Equation,
    is_float,
    is_inexact,
)
from jaxmc._trace.scopes import DECLARED, UNREADABLE, is_under


class Form(enum.Enum):
    """What a primitive does to a float that varies."""

    LINEAR = "Moves, adds or multiplies. A pole stays a pole."
    EVEN = "Smooth, and alike on both sides of a pole."
    SMOOTH = "Smooth, but it may turn a pole into a jump, as arctan does."
    KINK = "Continuous, with a kink where its limit state is zero."
    JUMP = "Jumps where its limit state is zero, and is constant in between."
    CUT = "Jumps where its limit state is zero, and is smooth in between."
    POLE = "Infinite where its limit state is zero."
    EDGE = "NaN where its limit state is negative, and perhaps infinite where it is zero."
    CALL = "As smooth as the jaxpr that it holds."
    FOREIGN = "Runs code that cannot be read, and has no derivative."


class Sign(enum.IntEnum):
    """What is sure of all the elements of an array, underflow aside."""

    ANY = 0
    NONNEGATIVE = 1
    POSITIVE = 2


def _unknown(signs: Sequence[Sign]) -> Sign:
    return Sign.ANY


def _least(signs: Sequence[Sign]) -> Sign:
    return min(signs, default=Sign.ANY)


def _first(signs: Sequence[Sign]) -> Sign:
    return signs[0]


def _sum(signs: Sequence[Sign]) -> Sign:
    return max(signs) if all(signs) else Sign.ANY


def _magnitude(signs: Sequence[Sign]) -> Sign:
    return max(signs[0], Sign.NONNEGATIVE)


def _positive(signs: Sequence[Sign]) -> Sign:
    return Sign.POSITIVE


class Rule(NamedTuple):
    """What is known of one primitive.

    Attributes:
        form: How smooth it is.
        limit_state: Where it is not, or for an even one where it is zero; None if that has no
            formula.
        sign: That of its results, from those of its float operands.
        critical: The operand at whose zero it has its pole or its edge.
        safe: The sign of that operand, if any, that rules those out, or a cut.
        factors: Whether its result passes through zero only where an operand does.
    """

    form: Form
    limit_state: Callable[[Equation, gaps.Used], gaps.Kind | None] | None = None
    sign: Callable[[Sequence[Sign]], Sign] = _unknown
    critical: int = 0
    safe: Sign | None = None
    factors: bool = False


# These only move elements about: the first kind by fixed places, and the second by an operand too.
REARRANGEMENTS = "broadcast_in_dim reshape transpose squeeze slice rev concatenate stack"
MOVES = f"""{REARRANGEMENTS} unstack split tile pad copy dynamic_slice dynamic_update_slice gather
    scatter convert_element_type"""
_KEEPING = f"""{MOVES} select_n reduce_precision stop_gradient name device_put optimization_barrier
    pvary reshard sharding_constraint layout_constraint jaxmc_batch_last jaxmc_retype"""
_LINEAR = """sub real imag complex conj fft scatter-sub scatter-mul triangular_solve
    tridiagonal_solve custom_linear_solve psum psum_invariant all_gather ppermute all_to_all get
    swap addupdate new_ref freeze nextafter debug_callback debug_print check jaxmc_vanishing
    jaxmc_linear bcoo_dot_general bcsr_dot_general bcoo_todense bcsr_todense bcoo_extract"""
_PRODUCTS = "mul reduce_prod cumprod"
_SUMS = "dot_general conv_general_dilated reduce_sum cumsum reduce_window_sum scatter-add"
# A change of pivot makes the factors of `lu` jump, but no solution and no determinant.
_SMOOTH = """sin cos cumlogsumexp igamma igammac igamma_grad_a regularized_incomplete_beta
    bessel_i1e cholesky cholesky_update random_gamma lu"""
_KINKS = """cummax cummin scatter-max scatter-min reduce_window_max reduce_window_min pmax pmin"""
_CALLS = "shard_map custom_vmap_call reduce reduce_window linear_call composite remat_opt"
_ZERO, _ORDER = gaps.operand(0), Rule(Form.JUMP, gaps.difference)

RULES: dict[str, Rule] = {
    **dict.fromkeys(
        f"{_KEEPING} {_PRODUCTS}".split(), Rule(Form.LINEAR, sign=_least, factors=True)
    ),
    **dict.fromkeys(_SUMS.split(), Rule(Form.LINEAR, sign=_least)),
    "neg": Rule(Form.LINEAR, factors=True),
    **dict.fromkeys(_LINEAR.split(), Rule(Form.LINEAR)),
    **dict.fromkeys(("add", "add_any"), Rule(Form.LINEAR, sign=_sum)),
    "square": Rule(Form.EVEN, _ZERO, _magnitude),
    **dict.fromkeys(("cosh", "bessel_i0e"), Rule(Form.EVEN, sign=_positive)),
    **dict.fromkeys(_SMOOTH.split(), Rule(Form.SMOOTH)),
    **dict.fromkeys(("exp", "exp2", "logistic", "erfc"), Rule(Form.SMOOTH, sign=_positive)),
    **dict.fromkeys(
        ("sinh", "tanh", "atan", "asinh", "erf", "expm1", "cbrt"), Rule(Form.SMOOTH, sign=_first)
    ),
    "abs": Rule(Form.KINK, _ZERO, _magnitude),
    "max": Rule(Form.KINK, gaps.difference, max),
    "min": Rule(Form.KINK, gaps.difference, _least),
    "clamp": Rule(Form.KINK, gaps.bounds, lambda s: min(max(s[:2]), s[2])),
    **dict.fromkeys(("reduce_max", "reduce_min"), Rule(Form.KINK, gaps.leads, _least)),
    **dict.fromkeys((*_KINKS.split(), *CUSTOM_RULES), Rule(Form.KINK)),
    **dict.fromkeys(("gt", "ge", "lt", "le", "lt_to", "le_to"), _ORDER),
    **dict.fromkeys(("eq", "ne", "eq_to"), Rule(Form.JUMP, gaps.equality)),
    **dict.fromkeys(("floor", "ceil"), Rule(Form.JUMP, gaps.lattice())),
    **dict.fromkeys(("argmax", "argmin"), Rule(Form.JUMP, gaps.leads)),
    "round": Rule(Form.JUMP, gaps.lattice(offset=0.5)),
    "sign": Rule(Form.JUMP, gaps.signs, _first),
    "is_finite": Rule(Form.JUMP),
    "rem": Rule(Form.CUT, gaps.quotient),
    "atan2": Rule(Form.CUT, gaps.axes, critical=1, safe=Sign.POSITIVE),
    **dict.fromkeys(("sort", "top_k"), Rule(Form.CUT, gaps.pairs, _least)),
    "div": Rule(Form.POLE, gaps.operand(1), _least, 1, Sign.POSITIVE, factors=True),
    "tan": Rule(Form.POLE, gaps.lattice(math.pi, 0.5)),
    **dict.fromkeys(("lgamma", "digamma"), Rule(Form.POLE, safe=Sign.POSITIVE)),
    **dict.fromkeys(("polygamma", "zeta"), Rule(Form.POLE, critical=1, safe=Sign.POSITIVE)),
    **dict.fromkeys(("sqrt", "rsqrt"), Rule(Form.EDGE, _ZERO, _magnitude, safe=Sign.POSITIVE)),
    "pow": Rule(Form.EDGE, _ZERO, _first, safe=Sign.POSITIVE),
    "log": Rule(Form.EDGE, _ZERO, safe=Sign.POSITIVE),
    "log1p": Rule(Form.EDGE, gaps.operand(0, -1.0), _first, safe=Sign.NONNEGATIVE),
    "acosh": Rule(Form.EDGE, gaps.operand(0, 1.0)),
    **dict.fromkeys(("asin", "acos", "atanh", "erf_inv"), Rule(Form.EDGE, gaps.unit_interval)),
    **dict.fromkeys(_CALLS.split(), Rule(Form.CALL)),
    # An estimator adds its own boundary term, and declares the switches that it leaves out.
    **dict.fromkeys((ESTIMATOR, PASS), Rule(Form.LINEAR)),
    **dict.fromkeys(("pure_callback", "io_callback", "ffi_call", ON_HOST), Rule(Form.FOREIGN)),
}

NAMED_CALLS = {
    "searchsorted": Rule(Form.JUMP, gaps.table),
    "remainder": Rule(Form.CUT, gaps.quotient),
    "floor_divide": Rule(Form.JUMP, gaps.quotient),
    "signbit": Rule(Form.JUMP, _ZERO),
}
"""Functions of jax.numpy that stay calls, since each is one switch that its body would hide."""

UNKNOWN = Rule(Form.CUT, gaps.opaque)
_BRANCHED = ("atan", "asinh", *(name for name, rule in RULES.items() if rule.form is Form.EDGE))
_VALUES = {"sort": 0, "top_k": 0, "svd": 0, "eigh": 1}  # The result that has only kinks.


def _named(eqn: Equation) -> Rule | None:
    name, shapes = eqn.params["name"], [aval.shape for aval in eqn.inputs]
    if name not in NAMED_CALLS or not eqn.inputs or not is_float(eqn.inputs[0]):
        return None
    aligned = len(shapes) > 1 and (shapes[0] == shapes[1] or () in shapes[:2])
    fits = {"signbit": True, "searchsorted": len(shapes) > 1}.get(name, aligned)
    return NAMED_CALLS[name] if fits else None


def rule_of(eqn: Equation, used: gaps.Used) -> Rule | None:
    """The rule for `eqn`, of whose results those `used` matter; None if its bodies decide."""
    name, floats = eqn.name, list(filter(is_inexact, eqn.inputs[: eqn.params.get("num_keys")]))
    if eqn.bodies and name not in CUSTOM_RULES:
        return _named(eqn) if name == "jit" else None
    rule = RULES.get(name, UNKNOWN)
    imaginary = any(jnp.issubdtype(aval.dtype, jnp.complexfloating) for aval in floats)
    match name:
        case _ if not floats and rule.form not in (Form.CALL, Form.FOREIGN):
            return RULES["copy"]
        case "ge" if is_under(UNREADABLE, eqn):
            return UNKNOWN
        case "ge" if is_under(DECLARED, eqn):
            return Rule(Form.JUMP, gaps.declared)
        case "convert_element_type" if not is_inexact(eqn.outputs[0]):
            return Rule(Form.JUMP, gaps.cast)
        case _ if imaginary and name in _BRANCHED:
            return Rule(Form.CUT, gaps.axes)
        case "abs" if imaginary:  # Like a sum of two squares.
            return Rule(Form.EVEN, gaps.axes, _magnitude)
        case _ if imaginary and (rule.form is Form.POLE or name in ("sign", "integer_pow")):
            return Rule(Form.POLE, critical=rule.critical)
        case "integer_pow":
            power, sign = eqn.params["y"], _first if eqn.params["y"] % 2 else _magnitude
            if power < 0:
                return Rule(Form.POLE, _ZERO, sign, safe=Sign.POSITIVE)
            return Rule(Form.LINEAR if power % 2 else Form.EVEN, _ZERO, sign)
        case "mul" | "dot_general" if eqn.operands[0] == eqn.operands[1] and not imaginary:
            summed, paired = eqn.params.get("dimension_numbers", [((), ())] * 2)
            alike = summed[0] == summed[1] and paired[0] == paired[1]
            whole = name == "mul" or len(summed[0]) + len(paired[0]) == floats[0].ndim
            return RULES["square"] if alike and whole else rule
        case _ if name in _VALUES and not any(u for i, u in enumerate(used) if i != _VALUES[name]):
            return rule._replace(
                form=Form.KINK, limit_state=None if rule is UNKNOWN else rule.limit_state
            )
    return rule
