"""Steering where `vmap` puts the axis of a batch."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

# The first `rank` axes take another `shape`. The rest are those of the batches round it.
_reshape = core.Primitive("jaxmc_batch_last")


def _reshaped(x: Array, rank: int, shape: tuple[int, ...]) -> Array:
    return lax.reshape(x, shape + x.shape[rank:])


def _moved(operands: Any, axes: Any, rank: int, shape: tuple[int, ...]) -> tuple[Array, int]:
    x = jnp.moveaxis(operands[0], axes[0], rank)
    return _reshape.bind(x, rank=rank, shape=shape), len(shape)


def _transposed(slope: Any, x: Any, rank: int, shape: tuple[int, ...]) -> list[Array]:
    return [_reshape.bind(ad.instantiate_zeros(slope), rank=len(shape), shape=x.aval.shape[:rank])]


def _described(x: Any, rank: int, shape: tuple[int, ...]) -> Any:
    if shape == x.shape[:rank]:
        return x
    return jax.typeof(jax.eval_shape(partial(_reshaped, rank=rank, shape=shape), x))


_reshape.def_impl(_reshaped)
_reshape.def_abstract_eval(_described)
mlir.register_lowering(_reshape, mlir.lower_fun(_reshaped, multiple_results=False))
ad.deflinear2(_reshape, _transposed)
batching.primitive_batchers[_reshape] = _moved


def batch_last(x: Array, shape: tuple[int, ...] | None = None) -> Array:
    """`x`, in any other `shape`. Under `vmap` the batch's axes come last.

    A CPU's vectors then run along them. JAX's own reshape would move them to the front.
    """
    return _reshape.bind(x, rank=x.ndim, shape=x.shape if shape is None else shape)
