"""One normal over a whole event, for a boundary that curves too much for shifted normals."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxmc._adaptive.warps import Warp
from jaxmc._core.reductions import row_sum, shares
from jaxmc._distributions.probit import normal_cdf, standard_quantile

_DEFENCE = 1 / 16  # The share of the measure itself, which bounds the weights.
_MARGIN, _LEAST_WIDTH = 1.1, 1e-4


class Spread(Warp):
    """Independent normal variates with the means and deviations of the points `z` that `landed`."""

    def __init__(self, bounded: bool, z: Array, landed: Array) -> None:
        weights = shares(landed.astype(z.dtype))
        self.bounded, self.centre = bounded, (weights @ z)[:, None]
        squares = weights @ (z - self.centre.T) ** 2
        self.widths = jnp.maximum(_MARGIN * jnp.sqrt(squares), _LEAST_WIDTH)[:, None]

    def _density(self, z: Array) -> Array:
        logs = (z**2 - ((z - self.centre) / self.widths) ** 2) / 2 - jnp.log(self.widths)
        return _DEFENCE + (1 - _DEFENCE) * jnp.exp(row_sum(logs))

    def __call__(self, v: Array, coins: Array, setting: Array) -> tuple[Array, Array]:
        normals = standard_quantile(v)
        z = jnp.where(coins[None] < _DEFENCE, normals, self.centre + self.widths * normals)
        return normal_cdf(z) if self.bounded else z, 1 / self._density(z)

    def log_density(self, places: Array, setting: Array) -> Array:
        return jnp.log(self._density(standard_quantile(places) if self.bounded else places))
