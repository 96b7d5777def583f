"""Arithmetic that keeps its digits and its range on any device, and the bits of integers."""

import functools
import operator
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.autodiff import safe_divide, safe_sqrt


def summed_to(array: Array, ndim: int) -> Array:
    """`array`, summed over all but its first `ndim` axes."""
    return array.sum(tuple(range(ndim, array.ndim)))


def full_precision() -> AbstractContextManager[Any]:
    """Products traced within this keep all their digits, unless the user has asked for less.

    A GPU's default, TF32, keeps 10 bits of each factor. A rounded matrix is the same for every
    sample, so that error does not average out, and no error bar shows it.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def precise_matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b` at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def every(conditions: Iterable[Any]) -> Any:
    """Whether all elements of all `conditions` hold."""
    return functools.reduce(operator.and_, map(jnp.all, conditions), jnp.ones((), bool))


def next_up(x: Array) -> Array:
    """The float after `x` (Rump, Zimmermann, Boldo and Melquiond, BIT 49, 2009).

    XLA takes as long to compile `nextafter` as a small integrand. The step is never subnormal,
    since a CPU or a TPU would flush that to zero.
    """
    info = jnp.finfo(x.dtype)
    x, eps = jnp.maximum(x, float(info.min)), float(info.eps)
    return x + jnp.maximum(jnp.abs(x) * (eps / 2 * (1 + eps)), float(info.tiny))


def in_quadrature(errors: Array) -> Array:
    """The root of the sum of squares along the first axis, at any scale."""
    unit = lax.stop_gradient(errors.max(0))
    total = unit * safe_sqrt((safe_divide(errors, unit[None]) ** 2).sum(0))
    return jnp.where(unit == np.inf, unit, total)


def even_midpoints(dim: int, count: int) -> np.ndarray:
    """A fixed Latin hypercube of so many points, shaped (dim, count)."""
    middles = np.broadcast_to((np.arange(count) + 0.5) / count, (dim, count))
    return np.random.default_rng(0).permuted(middles, axis=1)


def floor_power_of_two(number: int) -> int:
    """The largest power of two that is at most `number`, and at least 1."""
    return 1 << max(number.bit_length() - 1, 0)


def ceil_power_of_two(number: int) -> int:
    """The smallest power of two that is at least `number`."""
    return 1 << max(number - 1, 0).bit_length()


def word_type(dtype: Any) -> Any:
    """The unsigned integer type as wide as the float type `dtype`."""
    return np.uint64 if dtype == np.float64 else np.uint32


def set_bits(number: Array, count: int) -> Array:
    """Whether each of the `count` lowest bits of `number` is set, along a new last axis."""
    shifts = np.arange(count, dtype=number.dtype).reshape(*(1,) * number.ndim, count)
    return (number[..., None] >> shifts) & 1 == 1
