"""Independent points, and points in mirrored pairs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._engine.design import Design, PointGenerator, Points, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import inside, key_words, uniforms
from jaxmc._points.base import Method, first_points


class Independent(PointGenerator):
    """One replicate of independent points, with keys if the space needs them."""

    _static = ("space",)

    def __init__(self, seed: Array, space: Space) -> None:
        self.seed, self.space = seed, space

    def batches(self, width: int) -> Callable[[Array], Points]:
        def points(batch_number: Array) -> Points:
            u = uniforms(self.seed, self.space.dim, batch_number, width, self.space.dtype)
            keys = key_words(self.seed, batch_number, width)[:, None] if self.space.keyed else None
            return Points(u[:, None], keys=keys)

        return points


@dataclass(frozen=True)
class Plain(Method):
    """Independent draws. It serves every measure, and spends exactly `n` evaluations.

    The estimate is the mean of the values, and its standard error is s/√n (Owen, *Monte Carlo
    theory, methods and examples*, chapter 2).

    Example:
        >>> mc.integrate(key, jnp.exp, mc.Box(0.0, 1.0), 1001, method=mc.Plain()).n
        1001
    """

    _supplies_keys = True

    def _design(self, seed: Array, n: int, kernel: Kernel) -> Design:
        design = self._open_ended(seed, kernel.space, n)
        return design if n > 1 else replace(design, contrast=None)

    def _open_ended(self, seed: Array, space: Space, length: int) -> Design:
        return Design(1, length, Independent(seed, space), contrast=(1.0,))

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        return first_points(Independent(seed, space), n)


class _Mirrored(Independent):
    def batches(self, width: int) -> Callable[[Array], Points]:
        independent = super().batches(width)

        def points(batch_number: Array) -> Points:
            u = independent(batch_number).u
            return Points(jnp.where(np.array([[[True], [False]]]), u, inside(1 - u)))

        return points


@dataclass(frozen=True)
class Antithetic(Method):
    """Pairs of points u and 1 − u; `n` ≥ 4.

    These are antithetic variates (Hammersley and Morton, 1956). The variance is σ²(1 + ρ)/n, for
    the correlation ρ of f(u) and f(1 − u).

    It helps where the integrand is monotone, and doubles the variance where it is symmetric.
    `diagnostics.variance_reduction` says which.

    Example:
        >>> est = mc.integrate(key, jnp.exp, mc.Box(0.0, 1.0), 10**6, method=mc.Antithetic())
        >>> print(f"{est.diagnostics.variance_reduction:.0f}")
        31
    """

    def _minimum(self, space: Space) -> int:
        return 4

    def _design(self, seed: Array, n: int, kernel: Kernel) -> Design:
        return self._open_ended(seed, kernel.space, n // 2)

    def _open_ended(self, seed: Array, space: Space, length: int) -> Design:
        # A pair is one observation: counted apart, its correlated halves misstate the error.
        return Design(2, length, _Mirrored(seed, space), contrast=(0.5, 0.5))

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        return first_points(_Mirrored(seed, space), n, replicates=2)
