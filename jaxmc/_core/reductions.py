"""Reductions, spelt as XLA runs them best.

Its CPU backend makes three kernels of a long `sum`, and each takes as long to compile as a small
integrand. A product with a constant makes one, and a short sum that is written out makes none.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide

_LONGEST_WRITTEN_OUT = 64
_REDUCTIONS = {"sum": (lax.add, 0.0), "max": (lax.max, -np.inf), "min": (lax.min, np.inf)}
MOST_WRITTEN_OUT = 16
_MOST_IN_ONE_COPY, _POINTS_PER_COPY = 2**13, 2**9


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
    if len(primals[0]) <= _LONGEST_WRITTEN_OUT:  # A CPU's argmin takes many times as long.
        rows = [
            [lax.index_in_dim(a[0], i, keepdims=False) for i in range(len(a[0]))]
            for a in (primals, tangents)
        ]
        lowest, slope = rows[0][0], rows[1][0]
        for row, own in zip(rows[0][1:], rows[1][1:], strict=True):
            lowest, slope = lax.min(row, lowest), lax.select(row < lowest, own, slope)
        return least(*primals), slope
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


def times(array: Array, constant: np.ndarray) -> Array:
    """The last axis of `array`, contracted with the first of a `constant`."""
    return jnp.tensordot(array, constant.astype(array.dtype), 1, precision="highest")


def mean(array: Array) -> Array:
    """The mean along the last axis."""
    return times(array, np.full(array.shape[-1], 1 / array.shape[-1]))


def total(array: Array) -> Array:
    """The sum along the last axis."""
    return times(array, np.ones(array.shape[-1]))


def shares(array: Array) -> Array:
    """`array` over its sum along the last axis."""
    return safe_divide(array, array.sum(-1, keepdims=True))


def row_product(rows: Array) -> Array:
    """The product along the first axis."""
    if len(rows) > MOST_WRITTEN_OUT:
        return rows.prod(0)
    return functools.reduce(lax.mul, list(rows))


def row_sum(rows: Array) -> Array:
    """The sum along the first axis."""
    if len(rows) > MOST_WRITTEN_OUT:
        return jnp.tensordot(np.ones(len(rows), rows.dtype), rows, 1, precision="highest")
    return functools.reduce(lax.add, list(rows))


def tally(slots: Array, terms: Array, size: int, faint: bool = True) -> Array:
    """The sums of non-negative `terms` (points,) by `slots` (tables, points): (tables, size).

    An accelerator adds into a slot in no set order, so that floats would give other sums each time.
    So the terms are rounded to 2⁻³⁰ of their total, and added as integers. Many points add into
    several copies of the tables, or its threads would queue for each slot.

    That rounds a faint slot to zero. So unless `faint` is False, no sum is less than its greatest
    term, which is the same in any order too.
    """
    (tables, points), whole = slots.shape, terms.sum()
    wanted = points // _POINTS_PER_COPY if points > _MOST_IN_ONE_COPY else 1
    copies = max(min(wanted, 2**17 // (tables * size)), 1)
    copy = (jnp.arange(points, dtype=np.int32) % copies)[None]
    first = (copy * tables + np.arange(tables, dtype=np.int32)[:, None]) * size
    places = jnp.zeros(copies * tables * size, np.int32).at[
        (first + slots.astype(np.int32)).ravel()
    ]

    def scattered(into: Callable[..., Array], numbers: Array) -> Array:
        each = jnp.broadcast_to(numbers, slots.shape).ravel()
        return into(each, mode="promise_in_bounds").reshape(copies, tables, size)

    shares = safe_divide(terms, whole)
    counts = scattered(places.add, jnp.round(shares * 2**30).astype(np.int32))
    sums = counts.sum(0, dtype=np.int32).astype(terms.dtype) / 2**30
    if faint:  # Positive floats are in the order of their bits.
        bits = scattered(places.max, shares.astype(np.float32).view(np.int32)).max(0)
        sums = jnp.maximum(sums, bits.view(np.float32).astype(terms.dtype))
    return sums * whole
