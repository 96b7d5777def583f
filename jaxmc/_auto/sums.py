"""Sums and products, spelt so that XLA's CPU backend compiles few kernels for them.

It makes three of a long `sum` and four of a `cumsum`, and each takes as long to compile as a small
integrand. A product with a constant makes one, and a short sum that is written out makes none.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import safe_divide

_LONGEST_WRITTEN_OUT = 16


def times(array: Array, constant: np.ndarray) -> Array:
    """The last axis of `array`, contracted with the first of a `constant`."""
    return jnp.tensordot(array, constant.astype(array.dtype), 1, precision="highest")


def mean(array: Array) -> Array:
    """The mean along the last axis."""
    return times(array, np.full(array.shape[-1], 1 / array.shape[-1]))


def running(array: Array) -> Array:
    """The running sums along the last axis."""
    return times(array, np.tri(array.shape[-1]).T)


def shares(array: Array) -> Array:
    """`array` over its sum along the last axis, which is short."""
    return safe_divide(array, array.sum(-1, keepdims=True))


def row_product(rows: Array) -> Array:
    """The product along the first axis."""
    if len(rows) > _LONGEST_WRITTEN_OUT:
        return rows.prod(0)
    return functools.reduce(lax.mul, list(rows))


def row_sum(rows: Array) -> Array:
    """The sum along the first axis."""
    if len(rows) > _LONGEST_WRITTEN_OUT:
        return jnp.tensordot(np.ones(len(rows), rows.dtype), rows, 1, precision="highest")
    return functools.reduce(lax.add, list(rows))
