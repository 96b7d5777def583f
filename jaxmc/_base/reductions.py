"""Reductions, spelt as XLA runs them best."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_WRITTEN_OUT = 64
_REDUCTIONS = {"sum": (lax.add, 0.0), "max": (lax.max, -np.inf), "min": (lax.min, np.inf)}


def dot(x: Array, weights: Any = None) -> Array:
    """The sum of a sample's short vector, times any `weights` that all samples share.

    On a CPU, XLA's own reduction along the last axis of a batch takes some twenty times as long.
    """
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


def at_once(kinds: Sequence[str], arrays: Sequence[Array], axis: int) -> list[Array]:
    """`together`, as one reduction: on an accelerator one kernel, which reads its source once."""
    steps, starts = zip(*map(_REDUCTIONS.__getitem__, kinds), strict=True)

    def combine(first: list[Array], second: list[Array]) -> list[Array]:
        return [step(a, b) for step, a, b in zip(steps, first, second, strict=True)]

    starts = tuple(map(arrays[0].dtype.type, starts))
    return lax.reduce(list(arrays), list(starts), combine, (axis % arrays[0].ndim,))


def together(kinds: Sequence[str], arrays: Sequence[Array], axis: int) -> list[Array]:
    """The "sum", "max" or "min" along `axis` of each of some arrays of one shape and type.

    A CPU never takes them at once, even on an accelerator's path: it would add the terms one after
    another, not by a tree, and lose digits.
    """

    def apart(arrays: list[Array]) -> list[Array]:
        return [getattr(array, kind)(axis) for array, kind in zip(arrays, kinds, strict=True)]

    default = functools.partial(at_once, kinds, axis=axis)
    return lax.platform_dependent(list(arrays), cpu=apart, default=default)
