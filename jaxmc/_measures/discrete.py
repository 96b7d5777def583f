"""Measures on integers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._engine.autodiff import forbid_gradient
from jaxmc._engine.checks import whole_number
from jaxmc._engine.kernel import Space
from jaxmc._engine.module import PyTree
from jaxmc._measures.base import (
    SCORE_ADVICE,
    Distribution,
    Draw,
    Measure,
    Numbers,
    default_float,
    every,
    log_where,
    parameters,
)

_FINE = 2**12  # One float32 uniform cannot choose evenly among more indices than this.


def is_index(x: Array, size: Any) -> Array:
    """Whether each element of `x`, of any real type, is a whole number in [0, size)."""
    index = x.astype(np.int32)
    return (index.astype(x.dtype) == x) & (index >= 0) & (index < size)


def cumulative(weights: Array) -> Array:
    """Running shares of `weights` along the last axis, ending on exactly 1."""
    sums = jnp.cumsum(weights, -1)
    return sums / sums[..., -1:]


def choose(shares: Array, u: Array) -> Array:
    """The number of the first running share, of a vector of them, that exceeds the scalar `u`."""
    if len(shares) <= 32:
        return (shares[:-1] <= u).sum(dtype=np.int32)
    return jnp.searchsorted(shares[:-1], u, side="right", method="scan_unrolled").astype(np.int32)


def valid_weights(weights: Array) -> Array:
    """Whether each vector along the last axis can be normalised to probabilities."""
    return every([jnp.isfinite(weights), weights >= 0, weights.sum(-1) > 0])


def all_indices(sizes: Sequence[int], limit: int) -> np.ndarray:
    """Every index vector for axes of these sizes, shaped (vectors, axes)."""
    if math.prod(map(int, sizes)) > limit:
        raise ValueError(
            f"An exact sum over this measure has more than {limit:,} terms. Sum over fewer of its "
            "components, and sample the rest."
        )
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
        return Space(self._sizes.size * (2 if coarse else 1), self._dtype)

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

    def _log_draw_density(self, x: Array) -> Array:
        return self._log_density(x) - np.log(self._sizes).sum().item()

    def _locate(self, x: Array) -> Array:
        middle = ((x.astype(self._dtype) + 0.5) / self._sizes.astype(self._dtype)).ravel()
        return jnp.pad(middle, (0, self._space.dim - middle.size), constant_values=0.5)

    def _cuts(self, bins: int) -> Array:
        sizes = np.ones((self._space.dim, 1), np.int64)  # The fine digits of an index get one bin.
        sizes[: self._sizes.size, 0] = self._sizes.ravel()
        return jnp.asarray(np.arange(bins + 1) * sizes // bins / sizes, self._dtype)


class Discrete(Distribution):
    """Independent components, each of which takes the values 0, 1, ... with given probabilities."""

    @property
    def _table(self) -> Array:
        """The probabilities, shaped (*sample shape, values)."""
        raise NotImplementedError

    @property
    def _space(self) -> Space:
        table = jax.eval_shape(lambda: self._table)
        return Space(math.prod(table.shape[:-1]), table.dtype)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        table = forbid_gradient(
            self._table, SCORE_ADVICE.format(type(self).__name__, "its probabilities")
        )
        shares = cumulative(table).reshape(len(u), -1)
        return Draw(jax.vmap(choose)(shares, u).reshape(table.shape[:-1]))

    def _log_density(self, x: Array) -> Array:
        table = self._table
        index = jnp.clip(x.astype(np.int32), 0, table.shape[-1] - 1)
        mass = jnp.take_along_axis(table, index[..., None], -1)[..., 0]
        return log_where(is_index(x, table.shape[-1]) & (mass != 0), mass).sum()

    def _atoms(self, limit: int) -> tuple[PyTree, Array]:
        *shape, values = self._table.shape
        table = self._table.reshape(-1, values)
        atoms = all_indices([values] * len(table), limit)
        return atoms.reshape(-1, *shape), table[np.arange(len(table))[None], atoms].prod(1)

    def _running(self) -> Array:
        """The ends of each value's range of uniforms, shaped (components, values + 1)."""
        shares = cumulative(self._table)
        return jnp.pad(shares.reshape(-1, shares.shape[-1]), [(0, 0), (1, 0)])

    def _locate(self, x: Array) -> Array:
        ends = self._running()
        index = jnp.clip(x.astype(np.int32).reshape(-1, 1), 0, ends.shape[1] - 2)
        return jnp.take_along_axis(ends[:, :-1] + ends[:, 1:], index, 1)[:, 0] / 2

    def _cuts(self, bins: int) -> Array:
        ends = self._running()
        return ends[:, np.arange(bins + 1) * (ends.shape[1] - 1) // bins]

    def _edges(self) -> PyTree:
        return jnp.where(self._table == 0, self._table, 0)


class Bernoulli(Discrete):
    """Independent int32 components that are 1 with probability `p`, else 0.

    For a derivative with respect to `p`, use `Score` or `rao_blackwellize`; `jax.grad` raises.

    Args:
        p: Probabilities in [0, 1].
    """

    def __init__(self, p: Numbers) -> None:
        (self.p,) = parameters("Bernoulli", p=p)

    @property
    def _table(self) -> Array:
        return jnp.stack([1 - self.p, self.p], -1)

    def _valid(self) -> Array:
        return valid_weights(self._table)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        p = forbid_gradient(jnp.asarray(self.p), SCORE_ADVICE.format("Bernoulli", "p"))
        # Floats are dense near 0, so this side resolves a tiny p.
        return Draw((u.reshape(p.shape) < p).astype(np.int32))

    def _running(self) -> Array:
        p = jnp.ravel(self.p)
        return jnp.stack([jnp.zeros_like(p), p, jnp.ones_like(p)], 1)

    def _locate(self, x: Array) -> Array:
        return super()._locate(1 - x.astype(np.int32))


class Categorical(Discrete):
    """An int32 index drawn with given probabilities.

    For a derivative with respect to `probs`, use `Score` or `rao_blackwellize`; `jax.grad` raises.

    Args:
        probs: Non-negative weights along the last axis, which are normalised. Leading axes make
            independent components.
    """

    def __init__(self, probs: Numbers) -> None:
        (self.probs,) = parameters("Categorical", probs=probs)
        if self.probs.ndim == 0 or self.probs.shape[-1] == 0:
            raise ValueError(
                f"Categorical needs one weight per category; got shape {self.probs.shape}. "
                "For a single probability use Bernoulli."
            )

    @property
    def _table(self) -> Array:
        return jnp.asarray(self.probs) / self.probs.sum(-1, keepdims=True)

    def _valid(self) -> Array:
        return valid_weights(jnp.asarray(self.probs))
