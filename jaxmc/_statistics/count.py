"""A count of evaluations that outgrows 32 bits."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_BASE = 2**20


class Count(NamedTuple):
    """The integer `high · 2²⁰ + low`: a count can pass int32 where there is no int64."""

    high: Array
    low: Array

    @classmethod
    def of(cls, number: Any, times: Array | int = 1) -> Count:
        """The count `number · times`, where `times` may be traced. Both may be arrays."""
        high, low = map(np.int32, divmod(number, _BASE))
        many, few = divmod(jnp.asarray(times, np.int32), 2**10)
        middle = many * low
        total = cls((many * 2**10 + few) * high + middle // 2**10, middle % 2**10 * 2**10)
        return total.plus(cls(0 * few, few * low))

    def plus(self, other: Count) -> Count:
        """The sum of two counts."""
        carry, low = divmod(self.low + other.low, _BASE)
        return Count(self.high + other.high + carry, low)

    def total(self) -> Count:
        """The sum of up to 2²¹ counts that are stacked along a first axis."""
        many, few = (part.sum(0, dtype=np.int32) for part in divmod(self.low, 2**10))
        high = self.high.sum(0, dtype=np.int32) + many // 2**10
        return Count(high, many % 2**10 * 2**10).plus(Count(0 * few, few))

    def as_float(self, dtype: Any) -> Array:
        """The count, rounded to `dtype`."""
        return self.high.astype(dtype) * _BASE + self.low.astype(dtype)

    def as_integer(self) -> Any:
        """The count as a Python or NumPy integer; if traced, as the widest that JAX allows."""
        if not any(isinstance(part, jax.core.Tracer) for part in self):
            exact = np.asarray(self.high, np.int64) * _BASE + np.asarray(self.low)
            return exact if exact.ndim else int(exact)
        high, low = (jnp.asarray(part).astype(int) for part in self)
        largest = jnp.iinfo(high.dtype).max
        return jnp.where(high > largest // _BASE, largest, high * _BASE + low)
