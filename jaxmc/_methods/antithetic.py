"""Points in mirrored pairs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._engine.design import Design, Points
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import inside
from jaxmc._engine.space import Space
from jaxmc._methods.base import Method, first_points
from jaxmc._methods.plain import Independent


class _Mirrored(Independent):
    def batches(self, width: int) -> Callable[[Array], Points]:
        independent = super().batches(width)

        def points(index: Array) -> Points:
            u = independent(index).u
            return Points(jnp.where(np.array([[[True], [False]]]), u, inside(1 - u)))

        return points


@dataclass(frozen=True)
class Antithetic(Method):
    """Pairs of points u and 1 − u; `n` ≥ 4.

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

    def _open_ended(self, seed: Array, space: Space, steps: int) -> Design:
        # A pair is one observation: counted apart, its correlated halves misstate the error.
        return Design(2, steps, _Mirrored(seed, space), contrast=(0.5, 0.5))

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        return first_points(_Mirrored(seed, space), n, lanes=2)
