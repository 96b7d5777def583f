"""Measures on small integers, and the choice among weighted options by one uniform."""

import itertools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.autodiff import forbid_gradient, log_where
from jaxmc._core.checks import whole_number
from jaxmc._core.module import PyTree, is_real
from jaxmc._core.numerics import every
from jaxmc._distributions.base import (
    SCORE_ADVICE,
    Distribution,
    Draw,
    Facts,
    InverseMap,
    Measure,
    Motion,
)
from jaxmc._distributions.parameters import Numbers, default_float, parameters
from jaxmc._engine.design import Space
from jaxmc._trace.scopes import CHOICE

MOST_CHOICES = 2**12  # One float32 uniform cannot choose evenly among more indices than this.


def cumulative(weights: Array) -> Array:
    """Running shares of `weights` along the last axis, ending on exactly 1."""
    sums = jnp.cumsum(weights, -1)
    return sums / sums[..., -1:]


def choose(shares: Array, u: Array) -> Array:
    """The number of the first running share, of a vector of them, that exceeds the scalar `u`."""
    if len(shares) <= 32:
        return (shares[:-1] <= u).sum(dtype=np.int32)
    return jnp.searchsorted(shares[:-1], u, side="right", method="scan_unrolled").astype(np.int32)


def choosing() -> AbstractContextManager[Any]:
    """Within this, a comparison is a switch, and `forbid_gradient` yields to a boundary term."""
    return jax.named_scope(CHOICE)


def valid_weights(weights: Array) -> Array:
    """Whether each vector along the last axis can be normalised to probabilities."""
    return every([jnp.isfinite(weights), weights >= 0, weights.sum(-1) > 0])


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
            return whole_number("Each size of Indices", number, 1, 2**24)

        self.shape: Any = size(shape) if np.ndim(shape) == 0 else tuple(map(size, shape))  # type: ignore[arg-type]
        self._dtype = default_float()

    @property
    def _sizes(self) -> np.ndarray:
        return np.asarray(self.shape, np.int32)

    @property
    def _space(self) -> Space:
        coarse = self._dtype == np.float32 and self._sizes.max(initial=0) > MOST_CHOICES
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

    def _inverse(self) -> InverseMap:
        return InverseMap(self._locate, self._log_draw_density, self._cuts)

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

    _independent = True

    @property
    def _table(self) -> Array:
        """The probabilities, shaped (*sample shape, values)."""
        raise NotImplementedError

    @staticmethod
    def _space_of(shape: tuple[int, ...], dtype: Any) -> Space:
        like = jax.ShapeDtypeStruct(shape, np.int32)
        return Space(like.size, jax.dtypes.canonicalize_dtype(dtype), like)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        advice = SCORE_ADVICE.format(type(self).__name__, "its probabilities")
        with choosing():
            table = forbid_gradient(self._table, advice)
            shares = cumulative(table).reshape(len(u), -1)
            index = choose(shares[0], u[0]) if len(u) == 1 else jax.vmap(choose)(shares, u)
        return Draw(index.reshape(table.shape[:-1]))

    def _log_density(self, x: Array) -> Array:
        return self._log_terms(x).sum()

    def _log_terms(self, x: Array) -> Array:
        table = self._table
        index = jnp.clip(x.astype(np.int32), 0, table.shape[-1] - 1)
        mass = jnp.take_along_axis(table, index[..., None], -1)[..., 0]
        return log_where(is_index(x, table.shape[-1]) & (mass != 0), mass)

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

    def _inverse(self) -> InverseMap:
        return super()._inverse()._replace(locate=self._locate, cuts=self._cuts)

    def _motion(self) -> Motion:
        return (
            super()._motion()._replace(edges=lambda x: jnp.where(self._table == 0, self._table, 0))
        )


class Bernoulli(Discrete):
    """Independent int32 components that are 1 with probability `p`, else 0.

    A draw is a switch, so `jax.grad` of an integral reaches a `p` strictly between 0 and 1.

    Args:
        p: Probabilities in [0, 1].
    """

    def __init__(self, p: Numbers) -> None:
        (self.p,) = parameters("Bernoulli", p=p)

    @property
    def _table(self) -> Array:
        return jnp.stack([1 - self.p, self.p], -1)

    @property
    def _space(self) -> Space:
        return self._space_of(self.p.shape, self.p.dtype)

    def _facts(self) -> Facts:
        return Facts(valid_weights(self._table))

    def _draw(self, u: Array, key: Array | None) -> Draw:
        with choosing():
            p = forbid_gradient(jnp.asarray(self.p), SCORE_ADVICE.format("Bernoulli", "p"))
            # Floats are dense near 0, so this side resolves a tiny p.
            return Draw((u.reshape(p.shape) < p).astype(np.int32))

    def _running(self) -> Array:
        p = jnp.ravel(self.p)
        return jnp.stack([jnp.zeros_like(p), p, jnp.ones_like(p)], 1)

    def _locate(self, x: Array) -> Array:
        return super()._locate(1 - x.astype(np.int32))


class Coin(Bernoulli):
    """One that is given the chance `q` of a 0 as well, whose digits 1 − `p` may not keep."""

    def __init__(self, p: Array, q: Array) -> None:
        self.p, self.q = p, q

    @property
    def _table(self) -> Array:
        return jnp.stack([self.q, self.p], -1)


class Categorical(Discrete):
    """An int32 index drawn with given probabilities.

    A draw is a switch, so `jax.grad` of an integral reaches every positive weight.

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

    @property
    def _space(self) -> Space:
        return self._space_of(self.probs.shape[:-1], self.probs.dtype)

    def _facts(self) -> Facts:
        return Facts(valid_weights(jnp.asarray(self.probs)))


class Recast(Distribution):
    """The int32 samples of `base` in the type of `like`; or one-hot, if that has one more axis."""

    _static = ("like",)

    def __init__(self, base: Distribution, like: Any) -> None:
        self.base, self.like = base, like

    @property
    def _space(self) -> Space:
        return self.base._space._replace(like=self.like, atoms=is_real(self.like))

    @property
    def _independent(self) -> bool:
        return self.base._independent and not self._one_hot

    @property
    def _one_hot(self) -> bool:
        return self.like.shape != self.base._space.like.shape

    def _encoded(self, index: Array) -> Array:
        if self._one_hot:
            return jax.nn.one_hot(index, self.like.shape[-1], dtype=self.like.dtype)
        return index.astype(self.like.dtype)

    def _decoded(self, x: Array) -> Array:
        """The sample of `base`; a number that it never draws, if there is none."""
        if not self._one_hot:
            return x.astype(np.int32) if x.dtype == bool else x
        index = x.argmax(-1).astype(np.int32)
        return jnp.where((self._encoded(index).astype(x.dtype) == x).all(-1), index, -1)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        draw = self.base._draw(u, key)
        return draw._replace(x=self._encoded(draw.x))

    def _typical(self) -> Array:
        return self._encoded(self.base._typical())

    def _log_terms(self, x: Array) -> Array:
        return self.base._log_terms(self._decoded(x))

    def _log_density(self, x: Array) -> Array:
        return self._log_terms(x).sum()

    def _snap(self, x: Array) -> Array:
        return jnp.round(x) if is_real(x) else x

    def _facts(self) -> Facts:
        return self.base._facts()

    def _motion(self) -> Motion:
        return super()._motion()._replace(edges=self.base._motion().edges)

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        atoms = self.base._atoms(limit)
        return atoms and (self._encoded(atoms[0]), atoms[1])

    def _inverse(self) -> InverseMap:
        base = self.base._inverse()
        return InverseMap(lambda x: base.locate(self._decoded(x)), self._log_density, base.cuts)
