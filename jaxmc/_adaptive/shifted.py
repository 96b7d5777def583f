"""A mixture of shifted normals, for a rare event, or for a peak in many dimensions."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.rotation import Rotation
from jaxmc._adaptive.warps import Warp
from jaxmc._core.numerics import precise_matmul
from jaxmc._core.reductions import row_sum, running
from jaxmc._distributions.probit import normal_cdf, standard_quantile
from jaxmc._proposals.mixture import SHIFTS_AT_ONCE

_TICKETS = 2**12  # Weights are multiples of its inverse, which even points then share out exactly.


class Shifted(Warp):
    """Normals of unit covariance with these `means`, on the axes of a `rotation`.

    Those that have `shares` come first. The very first is the measure itself, and takes the rest.
    """

    def __init__(self, bounded: bool, rotation: Rotation, means: Array, shares: Array) -> None:
        self.bounded, self.rotation, self.means = bounded, rotation, means
        tickets = jnp.ceil(shares * (_TICKETS - len(shares)))
        later = tickets.sum() - running(tickets)
        tickets = jnp.where(np.arange(len(shares)) == 0, _TICKETS - later, tickets)
        self.owners = (
            later[None] >= _TICKETS - np.arange(_TICKETS, dtype=later.dtype)[:, None]
        ).sum(1, dtype=np.int32)
        self.offsets = jnp.log(tickets / _TICKETS) - (means**2).sum(1) / 2

    def _density(self, z: Array) -> Array:
        def add(turn: Array, total: Array) -> Array:
            means, offsets = (
                lax.dynamic_slice_in_dim(a, turn * SHIFTS_AT_ONCE, SHIFTS_AT_ONCE)
                for a in (self.means, self.offsets)
            )
            return total + row_sum(jnp.exp(precise_matmul(means, z) + offsets[:, None]))

        turns = self.owners[-1] // SHIFTS_AT_ONCE + 1
        return lax.fori_loop(np.int32(0), turns, add, jnp.zeros_like(z[0]))

    def __call__(self, v: Array, coins: Array, setting: Array) -> tuple[Array, Array]:
        which = self.owners[(coins * _TICKETS).astype(np.int32)]
        z = self.rotation.forth(standard_quantile(v)) + self.means.T[:, which]
        return normal_cdf(z) if self.bounded else z, 1 / self._density(z)

    def log_density(self, places: Array, setting: Array) -> Array:
        return jnp.log(self._density(standard_quantile(places) if self.bounded else places))
