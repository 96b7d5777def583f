"""Steering where `vmap` puts the axis of a batch."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

_batch_last = core.Primitive("jaxmc_batch_last")
_batch_last.def_impl(lambda x, rank: x)
_batch_last.def_abstract_eval(lambda x, rank: x)
mlir.register_lowering(_batch_last, lambda context, x, rank: [x])
ad.deflinear2(_batch_last, lambda slope, x, rank: [slope])


def _moved(operands: Any, axes: Any, rank: int) -> tuple[Array, int]:
    return _batch_last.bind(jnp.moveaxis(operands[0], axes[0], rank), rank=rank), rank


batching.primitive_batchers[_batch_last] = _moved


def batch_last(x: Array) -> Array:
    """`x`. Under `vmap` the batch's axes come last, so that a CPU's vectors run along them."""
    return _batch_last.bind(x, rank=x.ndim)
