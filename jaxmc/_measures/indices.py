"""Counting measure on index vectors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.checks import whole_number
from jaxmc._base.module import PyTree
from jaxmc._engine.space import Space
from jaxmc._measures.base import Chart, Draw, Measure
from jaxmc._measures.parameters import default_float

_FINE = 2**12  # One float32 uniform cannot choose evenly among more indices than this.


def is_index(x: Array, size: Any) -> Array:
    """Whether each element of `x`, of any real type, is a whole number in [0, size)."""
    index = x.astype(np.int32)
    return (index.astype(x.dtype) == x) & (index >= 0) & (index < size)


def check_terms(count: int, limit: int) -> None:
    """Refuse an exact sum of more than `limit` terms."""
    if count > limit:
        raise ValueError(
            f"An exact sum over this measure has more than {limit:,} terms. Sum over fewer of its "
            "components, and sample the rest."
        )


def all_indices(sizes: Sequence[int], limit: int) -> np.ndarray:
    """Every index vector for axes of these sizes, shaped (vectors, axes)."""
    check_terms(math.prod(map(int, sizes)), limit)
    return np.array(list(itertools.product(*map(range, sizes))), np.int32)


class Indices(Measure):
    """Counting measure: `integrate` gives the sum of `f` over all index vectors.

    Args:
        shape: The number of values of each index, at most 2²⁴. A sample is an int32 vector of
            `len(shape)` indices, or a scalar if `shape` is one integer.

    Example:
        >>> est = mc.integrate(key, lambda i: i.sum(), mc.Indices((4, 4, 4)), 2**16)
        >>> print(f"{est.value:.0f}")
        288
    """

    _static = ("shape", "_dtype")

    def __init__(self, shape: int | Sequence[int]) -> None:
        def size(number: Any) -> int:
            return whole_number("each size in Indices' shape", number, 1, 2**24)

        self.shape: Any = size(shape) if np.ndim(shape) == 0 else tuple(map(size, shape))  # type: ignore[arg-type]
        self._dtype = default_float()

    @property
    def _sizes(self) -> np.ndarray:
        return np.asarray(self.shape, np.int32)

    @property
    def _space(self) -> Space:
        coarse = self._dtype == np.float32 and self._sizes.max(initial=0) > _FINE
        like = jax.ShapeDtypeStruct(self._sizes.shape, np.int32)
        return Space(like.size * (2 if coarse else 1), self._dtype, like, probability=False)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        sizes = self._sizes
        if u.size == sizes.size:
            index = (u.reshape(sizes.shape) * sizes.astype(u.dtype)).astype(np.int32)
        else:
            # The top word of size × (a 48-bit fraction), by long multiplication in base 256.
            digits = (u.reshape(2, *sizes.shape) * 2**24).astype(np.uint32)
            carry = jnp.zeros(sizes.shape, np.uint32)
            for word, shift in [(1, 8), (1, 16), (0, 0), (0, 8), (0, 16)]:
                carry = (carry + (digits[word] >> shift & 255) * sizes.astype(np.uint32)) >> 8
            index = carry.astype(np.int32)
        return Draw(jnp.minimum(index, sizes - 1), jnp.prod(sizes.astype(u.dtype)))

    def _log_density(self, x: Array) -> Array:
        return jnp.where(is_index(x, self._sizes).all(), jnp.zeros((), self._dtype), -np.inf)

    def _atoms(self, limit: int) -> tuple[PyTree, Array]:
        atoms = all_indices(self._sizes.ravel().tolist(), limit).reshape(-1, *self._sizes.shape)
        return atoms, jnp.ones(len(atoms), self._dtype)

    def _chart(self) -> Chart:
        return Chart(self._locate, self._log_draw_density, self._cuts)

    def _log_draw_density(self, x: Array) -> Array:
        return self._log_density(x) - np.log(self._sizes).sum().item()

    def _locate(self, x: Array) -> Array:
        middle = ((x.astype(self._dtype) + 0.5) / self._sizes.astype(self._dtype)).ravel()
        return jnp.pad(middle, (0, self._space.dim - middle.size), constant_values=0.5)

    def _cuts(self, bins: int) -> Array:
        sizes = np.ones((self._space.dim, 1), np.int64)  # The fine digits of an index get one bin.
        sizes[: self._sizes.size, 0] = self._sizes.ravel()
        return jnp.asarray(np.arange(bins + 1) * sizes // bins / sizes, self._dtype)
