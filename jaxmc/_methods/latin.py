"""Latin hypercube sampling."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._engine.design import Layout, Points
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import U32, derive, inside, steps_of, uniforms, words
from jaxmc._engine.space import Space
from jaxmc._methods.plain import Plain
from jaxmc._methods.replicated import Replicated


class _Permuted(Layout):
    """Each axis of each lane visits its `2**bits` slices in an order that a keyed hash computes."""

    _static = ("space", "lanes", "bits")

    def __init__(self, seed: Array, space: Space, lanes: int, bits: int) -> None:
        self.seed, self.space, self.lanes, self.bits = seed, space, lanes, bits

    def batches(self, width: int) -> Callable[[Array], Points]:
        dim, lanes = self.space.dim, self.lanes
        salts = words(derive(self.seed, "order"), (4, dim, lanes, 1), np.float32)
        mask, half = U32(2**self.bits - 1), U32(max(self.bits // 2, 1))

        def points(index: Array) -> Points:
            cell = steps_of(index, width)[0][None, None]
            # Each operation is a bijection on `bits` bits, and the last makes every cell as likely.
            for salt, odd in zip(salts[:3], (0x85EBCA6B, 0xC2B2AE35, 0x9E3779B1), strict=True):
                cell = (cell ^ salt) * U32(odd) & mask
                cell ^= cell >> half
            cell = ((cell + salts[3]) & mask).astype(np.int32).astype(self.space.dtype)
            jitter = uniforms(self.seed, dim * lanes, index, width, self.space.dtype)
            return Points(inside((cell + jitter.reshape(dim, lanes, width)) * 2.0**-self.bits))

        return points


@dataclass(frozen=True, kw_only=True, repr=False)
class LatinHypercube(Replicated):
    """One point in each slice of each axis (McKay, Beckman and Conover, 1979); `n` ≥ 2.

    It removes the variance of the integrand's additive part. It cannot stop at a tolerance.

    Args:
        replicates: The fewest independent hypercubes to use; by default 32.
    """

    _extensible = False

    def _fewest_lanes(self, n: int, kernel: Kernel) -> int:
        return self.replicates or 32  # A larger hypercube is hardly more accurate per point.

    def _layout(self, seed: Array, space: Space, lanes: int, bits: int) -> Layout:
        return _Permuted(seed, space, lanes, bits)

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        cell = jnp.argsort(words(derive(seed, "order"), (space.dim, 1, n), space.dtype))
        return Points(inside((cell.astype(space.dtype) + Plain()._points(seed, n, space).u) / n))
