"""Powers of two, and the bits of integers."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array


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
