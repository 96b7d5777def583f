"""NaN derivatives that reach whoever asks for them, and nobody else.

A product with NaN would not do. Reverse mode gives a zero cotangent to each entry that is not asked
for, and 0 · NaN would spoil the gradient of the entries that are.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxmc._core.module import PyTree

Rule = Callable[[Array], Array]

# An elementwise map of tangents, whose transpose is given apart.
_linear = core.Primitive("jaxmc_linear")


def _apply(x: Array, *, forward: Rule, transpose: Rule) -> Array:
    return forward(x)


def _transposed(cotangent: Any, x: Any, *, forward: Rule, transpose: Rule) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    return [_linear.bind(cotangent, forward=transpose, transpose=transpose)]


_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda x, **rules: x)
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=False))
ad.deflinear2(_linear, _transposed)
batching.defvectorized(_linear)


def _nan(x: Array) -> Array:
    return jnp.full_like(x, np.nan)


def _nan_if_nonzero(x: Array) -> Array:
    return jnp.where(x == 0, x, np.nan)


def _nan_if_nan(x: Array) -> Array:
    return 0 * x


def _inexact(tree: PyTree) -> list[Array]:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.inexact)]


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _zero(x: Array, forward: Rule, transpose: Rule) -> Array:
    # The zeros are made from x, so that vmap batches them as it does their derivative.
    zeros = jnp.zeros_like(x)
    return lax.select(x == 0, zeros, zeros)


@_zero.defjvp
def _derivative(forward: Rule, transpose: Rule, primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = _linear.bind(tangents[0], forward=forward, transpose=transpose)
    return _zero(primals[0], forward, transpose), slope


def _with_nan_tangent(x: Array, forward: Rule) -> Array:
    return _zero(x, forward, _nan_if_nonzero)


def zero_depending_on(tree: PyTree, dtype: Any) -> Array:
    """Zero, with a zero derivative, through which a NaN cotangent reaches every float in `tree`."""
    total = sum((a.real.sum().astype(dtype) for a in _inexact(tree)), jnp.zeros((), dtype))
    # A curve passes that NaN on to the next derivative.
    return jnp.expm1(_zero(total, jnp.zeros_like, _nan_if_nan))


def nan_derivative_if(unknown: Array | bool, x: Array, cause: Array | None = None) -> Array:
    """`x`, with a NaN derivative where `unknown` holds, in all that `cause` depends on.

    `cause` is `x` itself, or else any real array that broadcasts to it, such as a
    `zero_depending_on`.
    """
    cause = x if cause is None else jnp.broadcast_to(cause, x.shape).astype(x.dtype)
    zero = _with_nan_tangent(cause, _nan)
    return x + (zero if unknown is True else jnp.where(unknown, zero, 0))


def nan_derivative_in(tree: PyTree, x: Array) -> Array:
    """`x`, with a NaN derivative in each number of `tree`, and its own in any other direction."""
    zeros = [
        _with_nan_tangent(array.real, _nan_if_nonzero).sum().astype(x.dtype)
        for array in _inexact(tree)
    ]
    return (
        x + _with_nan_tangent(jnp.broadcast_to(sum(zeros), x.shape), _nan_if_nonzero)
        if zeros
        else x
    )
