"""Steering the loops that XLA's CPU backend fuses."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

_COMBINE = {"reduce_sum": lax.add, "reduce_prod": lax.mul}
_MAX_TERMS = 16
_MAX_COPIED = 1024  # Operations. Each term gets its own copy of all those that lead up to it.


def unfused(index: Array, compute: Callable[[], Array]) -> Array:
    """`compute()`, written to memory once; `index` is any non-negative integer of the loop.

    XLA's CPU backend takes integer arithmetic and sines to be free, and copies them into every
    consumer. It drops optimisation barriers before it fuses, but cannot fuse through a conditional.
    """
    like = jax.eval_shape(compute)
    return lax.platform_dependent(
        cpu=lambda: lax.cond(index >= 0, compute, lambda: jnp.zeros(like.shape, like.dtype)),
        default=compute,
    )


def _size(equation: Any) -> int:
    """The number of operations in `equation`, those of any function that it calls included."""
    inner = core.jaxprs_in_params(equation.params)
    return 1 + sum(_size(part) for jaxpr in inner for part in jaxpr.eqns)


def _terms(equation: Any) -> int:
    """The number of terms, if `equation` sums or multiplies a vector of floats; else 0."""
    if equation.primitive.name not in _COMBINE:
        return 0
    vector = equation.invars[0].aval
    whole = vector.ndim == 1 and equation.outvars[0].aval.ndim == 0
    return vector.size if whole and vector.dtype in (np.float32, np.float64) else 0


def _written_out(equation: Any) -> Any:
    combine, vector = _COMBINE[equation.primitive.name], equation.invars[0].aval
    like = jax.ShapeDtypeStruct(vector.shape, vector.dtype, weak_type=vector.weak_type)
    (call,) = jax.make_jaxpr(jax.jit(lambda x: functools.reduce(combine, list(x))))(like).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def unrolled(jaxpr: Any) -> Any:
    """A per-sample `jaxpr`, with the short sums and products of a small one written term by term.

    XLA's CPU backend stores a batch's terms before it reduces them. Written out, they join one
    loop from the point's index to its value, which is up to twice as fast.
    """
    size = sum(map(_size, jaxpr.eqns))
    longest = min(_MAX_TERMS, _MAX_COPIED // max(size, 1))
    equations = [_written_out(e) if 1 < _terms(e) <= longest else e for e in jaxpr.eqns]
    return jaxpr.replace(eqns=equations)
