"""Scrambled Sobol points, which are the default."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.numerics import set_bits, word_type
from jaxmc._core.tracing import unfused
from jaxmc._engine.design import PointGenerator, Points, Space
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import U64, derive, shuffle_bits, splitmix, to_unit, words
from jaxmc._points.base import Method
from jaxmc._points.plain import Plain
from jaxmc._points.replicated import BuiltIn

_BITS = 32


@functools.lru_cache(maxsize=8)
def direction_numbers(dim: int) -> np.ndarray:
    """Joe and Kuo's numbers (SIAM J. Sci. Comput. 30, 2008), as 32-bit fractions: (dim, 32)."""
    with (resources.files("jaxmc._points") / "data" / "joe_kuo.npz").open("rb") as file:
        data = np.load(file)
        polynomials = data["polynomials"][:dim].astype(np.int64)
        initial = data["initial"][:dim].astype(np.int64)
    degree = np.frexp(polynomials)[1] - 1
    m = np.pad(initial, [(0, 0), (0, _BITS - initial.shape[1])])
    for k in range(_BITS):
        rows = np.flatnonzero(degree <= k)
        new = m[rows, k - degree[rows]]
        for lag in range(1, min(k, initial.shape[1]) + 1):
            present = polynomials[rows] >> np.maximum(degree[rows] - lag, 0) & (lag <= degree[rows])
            new ^= present * m[rows, k - lag] << lag
        m[rows, k] = np.where(degree[rows] == 0, 1, new)
    return (m << np.arange(_BITS - 1, -1, -1)).astype(np.uint32)


def _combine(columns: Array, chosen: Array) -> Array:
    """The XOR, along the last axis, of the `columns` that are `chosen`."""
    terms = jnp.where(chosen, columns, 0)
    return lax.reduce(terms, terms.dtype.type(0), lax.bitwise_xor, (terms.ndim - 1,))


class DigitalNet(PointGenerator):
    """Point i is `shift` (dim, replicate) XOR the `columns` (dim, replicate, bit) set in i.

    With a `salt` like `shift`, the digits past those that the columns stratify are scrambled too.
    """

    def __init__(self, columns: Array, shift: Array, salt: Array | None = None) -> None:
        self.columns, self.shift, self.salt = columns, shift, salt

    def _jittered(self, x: Array) -> Array:
        if self.salt is None:
            return x
        word, bits = x.dtype.type, self.columns.shape[-1]
        cell, salt = x >> word(1) >> word(8 * x.dtype.itemsize - 1 - bits), self.salt[..., None]
        noise = splitmix(salt, cell) if x.dtype == U64 else shuffle_bits(shuffle_bits(cell) + salt)
        return x ^ noise >> word(bits)

    def batches(self, width: int) -> Callable[[Array], Points]:
        low = min(width.bit_length() - 1, self.columns.shape[-1])
        chosen = set_bits(jnp.arange(width, dtype=np.uint32), low)
        table = _combine(self.columns[:, :, None, :low], chosen[None, None]) ^ self.shift[..., None]
        high = self.columns[..., low:]

        def points(batch_number: Array) -> Points:
            bits = set_bits(batch_number, high.shape[-1])[None, None]
            offset = unfused(batch_number, lambda: _combine(high, bits))
            return Points(to_unit(self._jittered(table ^ offset[..., None])))

        return points


class ScrambledNet(PointGenerator):
    """So many independent scrambles of the first 2**`bits` Sobol points.

    Their columns are made within each pass, and so for only a few members of a `vmap` at a time.
    """

    _static = ("space", "replicates", "bits", "jitter")

    def __init__(self, seed: Array, space: Space, replicates: int, bits: int, jitter: bool) -> None:
        self.seed, self.space, self.replicates, self.bits, self.jitter = (
            seed,
            space,
            replicates,
            bits,
            jitter,
        )

    def batches(self, width: int) -> Callable[[Array], Points]:
        shape = self.space.dim, self.space.dtype, self.replicates, self.bits
        return _scrambled(self.seed, *shape, self.jitter).batches(width)


@functools.partial(jax.jit, static_argnums=range(1, 6))  # So that all passes share one trace.
def _scrambled(
    seed: Array, dim: int, dtype: Any, replicates: int, bits: int, jitter: bool
) -> DigitalNet:
    word, size = word_type(dtype), 8 * np.dtype(dtype).itemsize
    order = np.arange(bits, dtype=np.uint32)
    # Adding earlier columns to later ones reorders each leading 2**k points. Without it the
    # blocks of the tail diagnostic would be slabs of the first axis.
    mixer = words(derive(seed, "order"), (bits,), np.float32) & (2**order - 1) | 2**order
    plain = direction_numbers(dim)[:, None, :bits]
    digits = set_bits(_combine(jnp.asarray(plain), set_bits(mixer, bits)[None]), _BITS)
    random = words(derive(seed, "scramble"), (dim, replicates, bits + 1), dtype)
    diagonal = (word(1) << (size - 1 - order).astype(word))[None, None]
    triangle = random[..., 1:] & (diagonal - word(1)) | diagonal
    columns = _combine(triangle[:, :, None], digits[:, None, :, ::-1][..., :bits])
    # In few dimensions a linear scramble's error is nearly always tiny and now and then large,
    # which no t interval describes. Jitter makes it normal, at the same variance.
    salt = words(derive(seed, "jitter"), (dim, replicates), dtype)
    return DigitalNet(columns, random[..., 0], salt if jitter else None)


@dataclass(frozen=True, kw_only=True, repr=False)
class Sobol(BuiltIn):
    """Sobol points under a random linear scramble and shift (Matoušek, J. Complexity 14, 1998).

    The digits of point i are L C d + e (mod 2), for the digits d of i, a generator matrix C for
    each axis, and a random triangular L and shift e. On a smooth integrand the error falls as about
    n^(−3/2) (Owen, Ann. Stat. 25, 1997).

    The default, and the safe choice: up to 21,201 dimensions, and hardly ever worse than `Plain`.
    Each replicate holds a power of two of points, and there are as many as fit in `n`.

    Args:
        replicates: The fewest replicates to use. By default 8 to 32: more where their errors may
            be far from normal, as in few dimensions and on unbounded measures. One is the most
            accurate, and has no error bar: see [Inside a loss](losses.md).

    Example:
        >>> est = mc.integrate(key, jnp.exp, mc.Box(0.0, 1.0), 2**14, method=mc.Sobol())
        >>> print(f"{est.value:.3f}")
        1.718
    """

    _max_dim = 21201
    _max_shifted_dim = 4

    def _generator(self, seed: Array, space: Space, replicates: int, bits: int) -> PointGenerator:
        return ScrambledNet(seed, space, replicates, bits, jitter=space.dim <= 2 and replicates > 1)


def default_for(space: Space) -> Method:
    """The method of `method=None`."""
    return Plain() if space.keyed or space.dim > Sobol._max_dim else Sobol()


def method_for(plan: Plan, space: Space) -> Method:
    """The method that `plan` asks for, or the default for `space`."""
    method = plan.method or default_for(space)
    method._check(space)
    return method
