"""The Poisson distribution."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._measures import incomplete
from jaxmc._measures.counts import Counts, log_ratio, off_zero
from jaxmc._measures.parameters import Numbers, parameters
from jaxmc._measures.shared import Parameters


class Poisson(Counts):
    """Independent int32 counts. Every method serves it.

    A draw is a switch, so `jax.grad` of an integral reaches a positive `rate`.

    Args:
        rate: Means, from 0 to 10⁷ (to 10⁹ in float64).

    Example:
        >>> print(f"{mc.expect(key, lambda k: k == 0, mc.Poisson(2.0), 2**14).value:.2f}")
        0.14
    """

    def __init__(self, rate: Numbers) -> None:
        (self.rate,) = parameters("Poisson", rate=rate)

    @property
    def _given(self) -> Parameters:
        return (jnp.asarray(self.rate),)

    @staticmethod
    def _cumulants(given: Parameters) -> tuple[Array, Array, float]:
        return given[0], given[0], 1.0

    @staticmethod
    def _log_tail(given: Parameters, count: Array, upper: Array) -> Array:
        """A gamma variate's other tail."""
        t = log_ratio(off_zero(given[0]), count + 1)
        return incomplete.log_tail((jnp.broadcast_to(count + 1, t.shape),), t, ~upper)[0]

    def _log_mass(self, count: Array) -> Array:
        (rate,) = self._given
        safe = jnp.where(rate == 0, 1, rate)
        log_mass = incomplete.log_density((count + 1,), log_ratio(safe, count + 1)) - jnp.log(safe)
        return jnp.where(count == 0, -rate, jnp.where(rate == 0, -np.inf, log_mass))
