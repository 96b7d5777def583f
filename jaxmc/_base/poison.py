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
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxmc._base.autodiff import no_tangent, tangents_of
from jaxmc._base.module import PyTree

# An elementwise map of tangents, whose transpose is given apart.
_linear = core.Primitive("jaxmc_linear")


def _apply(x: Array, *, forward: Callable[[Array], Array], transpose: Any) -> Array:
    return forward(x)


def _transposed(cotangent: Any, x: Any, *, forward: Any, transpose: Any) -> list[Any]:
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


@jax.custom_jvp
def _unit(arrays: list[Array]) -> Array:
    return jnp.ones((), np.float32)


@partial(_unit.defjvp, symbolic_zeros=True)
def _unit_derivative(primals: Any, tangents: Any) -> tuple[Array, Any]:
    one, moves = _unit(*primals), tangents_of(tangents[0]).values()
    if not moves:
        return one, no_tangent(one)
    total = sum(move.real.sum().astype(np.float32) for move in moves)
    # The factor passes a NaN on to the next derivative.
    return one, one * _linear.bind(total, forward=jnp.zeros_like, transpose=_nan_if_nan)


def tether(tree: PyTree, dtype: Any) -> Array:
    """Zero, with a zero derivative, through which a NaN cotangent reaches every float in `tree`."""
    return (_unit(_inexact(tree)) - 1).astype(dtype)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _poisoned(x: Array, forward: Callable[[Array], Array]) -> Array:
    return jnp.zeros_like(x)


@_poisoned.defjvp
def _poisoned_derivative(forward: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = _linear.bind(tangents[0], forward=forward, transpose=_nan_if_nonzero)
    return _poisoned(primals[0], forward), slope


def no_slope_if(unknown: Array | bool, x: Array, cause: Array | None = None) -> Array:
    """`x`, with a NaN derivative where `unknown` holds, in all that `cause` depends on.

    `cause` is `x` itself, or else any real array that broadcasts to it, such as a `tether`.
    """
    cause = x if cause is None else jnp.broadcast_to(cause, x.shape).astype(x.dtype)
    return x + jnp.where(unknown, _poisoned(cause, _nan), 0)


def no_slope_in(tree: PyTree, dtype: Any) -> Array:
    """Zero, with a NaN derivative in each number of `tree`, and in no other direction."""
    zeros = (_poisoned(array.real, _nan_if_nonzero).sum() for array in _inexact(tree))
    return sum((zero.astype(dtype) for zero in zeros), jnp.zeros((), dtype))
