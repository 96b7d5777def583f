"""Latin hypercube sampling."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._engine.design import PointGenerator, Points, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import U32, derive, indices_of, inside, uniforms, words
from jaxmc._points.plain import Plain
from jaxmc._points.replicated import BuiltIn


class _Permuted(PointGenerator):
    """Each axis of each replicate visits its `2**bits` slices in the order of a keyed hash."""

    _static = ("space", "replicates", "bits")

    def __init__(self, seed: Array, space: Space, replicates: int, bits: int) -> None:
        self.seed, self.space, self.replicates, self.bits = seed, space, replicates, bits

    def batches(self, width: int) -> Callable[[Array], Points]:
        dim, replicates = self.space.dim, self.replicates
        salts = words(derive(self.seed, "order"), (4, dim, replicates, 1), np.float32)
        mask, half = U32(2**self.bits - 1), U32(max(self.bits // 2, 1))

        def points(batch_number: Array) -> Points:
            cell = indices_of(batch_number, width)[0][None, None]
            # Each operation is a bijection on `bits` bits, and the last makes every cell as likely.
            for salt, odd in zip(salts[:3], (0x85EBCA6B, 0xC2B2AE35, 0x9E3779B1), strict=True):
                cell = (cell ^ salt) * U32(odd) & mask
                cell ^= cell >> half
            cell = ((cell + salts[3]) & mask).astype(np.int32).astype(self.space.dtype)
            jitter = uniforms(self.seed, dim * replicates, batch_number, width, self.space.dtype)
            return Points(inside((cell + jitter.reshape(dim, replicates, width)) * 2.0**-self.bits))

        return points


@dataclass(frozen=True, kw_only=True, repr=False)
class LatinHypercube(BuiltIn):
    """One point in each slice of each axis (McKay, Beckman and Conover, 1979).

    Point i has the coordinates (πⱼ(i) + Uᵢⱼ)/n, for a random permutation πⱼ of each axis.

    It removes the variance of the integrand's additive part. It cannot stop at a tolerance.

    Args:
        replicates: The fewest independent hypercubes to use; by default 32. One has no
            error bar.
    """

    def _check_extensible(self) -> None:
        raise ValueError(
            f"{self} cannot be cut short or extended, as a tolerance, a running estimate and "
            "multilevel need. Use Sobol(), which is stratified on each axis at every stage."
        )

    def _fewest_replicates(self, n: int, kernel: Kernel) -> int:
        return self.replicates or 32  # A larger hypercube is hardly more accurate per point.

    def _generator(self, seed: Array, space: Space, replicates: int, bits: int) -> PointGenerator:
        return _Permuted(seed, space, replicates, bits)

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        cell = jnp.argsort(words(derive(seed, "order"), (space.dim, 1, n), space.dtype))
        return Points(inside((cell.astype(space.dtype) + Plain()._points(seed, n, space).u) / n))
