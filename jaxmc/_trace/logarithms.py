"""A program's output by its logarithm, which still has a slope where the output has underflowed.

An array that comes of `exp` carries its logarithm along, through products, powers and sums. A
choice can also keep just one term of each such sum, or of each maximum. The slope then leads to
that term's own mode, even from where another term hides it, as in a mixture.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import log_where
from jaxmc._trace.interpreter import Body, Interpreter, bind
from jaxmc._trace.jaxpr import Equation, is_float
from jaxmc._trace.primitives import REARRANGEMENTS
from jaxmc._trace.program import Program
from jaxmc._trace.searching import SEARCHING

_SUMS = "add", "add_any", "reduce_sum", "dot_general"
# All that is in `logaddexp` and `logsumexp`, whose custom rules would hide their terms.
_LOG_SUMS = """max sub ne add abs neg exp log1p select_n broadcast_in_dim reduce_max reduce_sum log
    is_finite stop_gradient sign"""


@dataclass(frozen=True)
class _Logged:
    """An array that varies with the inputs, and the `log` of its size if that is carried."""

    array: Any
    log: Array | None = None


def _array(item: Any) -> Any:
    return item.array if isinstance(item, _Logged) else item


def _log(item: Any) -> Array:
    if isinstance(item, _Logged) and item.log is not None:
        return item.log
    size = jnp.abs(_array(item))
    return log_where(size != 0, size)


def _terms(eqn: Equation, arrays: Sequence[Array]) -> Array:
    """What a sum or a maximum is of, along a first axis."""
    if len(arrays) > 1:
        return jnp.stack(jnp.broadcast_arrays(*arrays))
    axes = eqn.params.get("axes", (0,))
    return jnp.moveaxis(arrays[0], axes, range(len(axes))).reshape(-1, *eqn.outputs[0].shape)


_CARRYING: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("neg", "abs", "copy"), lambda eqn, own: _log(own)),
    **dict.fromkeys(
        (*REARRANGEMENTS.split(), "convert_element_type"),
        lambda eqn, *parts: bind(eqn, (), list(map(_log, parts)))[0],
    ),
    "mul": lambda eqn, a, b: _log(a) + _log(b),
    "div": lambda eqn, a, b: _log(a) - _log(b),
    "sqrt": lambda eqn, own: _log(own) / 2,
    "square": lambda eqn, own: 2 * _log(own),
    "integer_pow": lambda eqn, own: eqn.params["y"] * _log(own),
    "reduce_prod": lambda eqn, own: _log(own).sum(eqn.params["axes"]),
    "select_n": lambda eqn, which, *cases: lax.select_n(_array(which), *map(_log, cases)),
}


class _Run:
    """One run of a program. With a `choice` other than zero, it keeps one term at each place."""

    def __init__(self, choice: Array | None) -> None:
        self.choice, self.places = choice, itertools.count()

    def one_or(self, whole: Array, terms: Array) -> Array:
        if self.choice is None:
            return whole
        # The top bits of a product with an odd number, which is another at each place.
        odd = np.uint32(0x9E3779B1 ** (1 + next(self.places)) % 2**32)
        number = (self.choice * odd >> np.uint32(16)) % np.uint32(len(terms))
        own = lax.dynamic_index_in_dim(terms, number.astype(np.int32), keepdims=False)
        return jnp.where(self.choice > 0, own, whole)

    def summed(self, eqn: Equation, operands: Sequence[Any]) -> Array | None:
        logs, signs = list(map(_log, operands)), [jnp.signbit(_array(a)) for a in operands]
        if eqn.name == "dot_general":
            if any(aval.ndim != 1 for aval in eqn.inputs) or eqn.outputs[0].shape:
                return None
            logs, signs = [logs[0] + logs[1]], [signs[0] ^ signs[1]]
        terms = _terms(eqn, logs)
        weights = jnp.where(_terms(eqn, signs), -1, 1).astype(terms.dtype)
        whole = jax.nn.logsumexp(terms, 0, weights, return_sign=True)[0]
        if len(logs) == 1:
            return self.one_or(whole, terms) if len(terms) > 1 else whole
        return self.one_or(whole, terms[np.flatnonzero([isinstance(a, _Logged) for a in operands])])

    def __call__(self, eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Any:
        name, varying = eqn.name, [item for item in operands if isinstance(item, _Logged)]
        inner = bodies[0].jaxpr.names if name == "custom_jvp_call" else frozenset()
        mixes = "exp" in inner and inner <= {*_LOG_SUMS.split()}
        if varying and (name == "jit" or (mixes and (len(varying) > 1 or "reduce_sum" in inner))):
            return bodies[0](*operands)
        arrays, plain = (
            list(map(_array, operands)),
            [replace(b, interpreter=SEARCHING) for b in bodies],
        )
        rule: Any = SEARCHING.rules.get(name, bind)
        results = rule(eqn, plain, arrays)
        if not varying:
            return results
        floats = all(map(is_float, (*eqn.inputs[name == "select_n" :], *eqn.outputs)))
        if len(results) != 1 or not floats or not all(aval.size for aval in eqn.inputs):
            return list(map(_Logged, results))
        (array,), log = results, None
        if name == "exp":
            log = arrays[0]
        elif name in ("max", "reduce_max") and len(varying) == len(operands):
            terms = _terms(eqn, arrays)
            array = self.one_or(array, terms) if len(terms) > 1 else array
        elif any(item.log is not None for item in varying):
            if name == "log":
                array = jnp.where(arrays[0] >= 0, _log(operands[0]), np.nan)
            elif name in _SUMS:
                log = self.summed(eqn, operands)
            elif name in _CARRYING:
                log = _CARRYING[name](eqn, *operands)
        return [_Logged(array, log)]


def with_logarithm(
    program: Program, *inputs: Array, choice: Array | None = None
) -> tuple[Array, Array | None]:
    """The one array that `program` gives, and the log of its size if an `exp` shows that.

    A `choice` is a uint32. Zero keeps all terms, and any other stands for one at each place.
    """
    interpreter = Interpreter({}, default=_Run(choice))
    (result,) = interpreter.run(program.jaxpr, program.values, list(map(_Logged, inputs)))
    return jnp.asarray(_array(result)), getattr(result, "log", None)
