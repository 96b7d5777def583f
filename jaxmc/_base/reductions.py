"""Reductions over a short vector that each sample has, spelt as XLA's CPU backend runs them best.

Its own reduction along the last axis of a batch takes some twenty times as long as these.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_WRITTEN_OUT = 64


def dot(x: Array, weights: Any = None) -> Array:
    """The sum of a vector, times any `weights` that all samples share."""
    weights = np.ones(len(x), x.dtype) if weights is None else weights
    return x[0] * weights[0] if len(x) == 1 else jnp.dot(x, weights, precision="highest")


@jax.custom_jvp
def least(x: Array) -> Array:
    """The minimum along the first axis.

    JAX's derivative looks for the elements that equal it. XLA may compute those twice, rounded in
    two ways, and then finds none. This one takes a single element's.
    """
    if len(x) > _LONGEST_WRITTEN_OUT:
        return x.min(0)
    return functools.reduce(
        lax.min, (lax.index_in_dim(x, i, keepdims=False) for i in range(len(x)))
    )


@least.defjvp
def _of_the_least(primals: Any, tangents: Any) -> tuple[Array, Array]:
    place = lax.argmin(primals[0], 0, np.int32)[None]
    return least(*primals), jnp.take_along_axis(tangents[0], place, 0, mode="clip")[0]
