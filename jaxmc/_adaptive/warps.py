"""Maps from even points to weighted ones: what they all give, and those that need no fitting.

A warp's results are *places*: uniforms for a bounded measure, and normal variates for any other.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxmc._adaptive.rotation import Rotation
from jaxmc._core.module import Module
from jaxmc._core.reductions import row_product, row_sum
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.random import inside


class Warp(Module):
    """The identity, on a measure that is `bounded` or not.

    Points are the columns of an array. Several ways may share a warp, each with its `setting`.
    """

    _static = ("bounded",)

    def __init__(self, bounded: bool) -> None:
        self.bounded = bounded

    def __call__(self, v: Array, coins: Array, setting: Array) -> tuple[Array, Array]:
        """The places that the uniforms `v` go to, and their weights. A mixture uses the `coins`."""
        return v if self.bounded else standard_quantile(v), jnp.ones_like(coins)

    def log_density(self, places: Array, setting: Array) -> Array:
        """Roughly how many times more often it draws these than the measure does, as a log."""
        return jnp.zeros_like(places[0])


class Periodic(Warp):
    """Korobov's map 10v³ − 15v⁴ + 6v⁵. Its weight vanishes at each face, along with its slope."""

    def __call__(self, v: Array, coins: Array, setting: Array) -> tuple[Array, Array]:
        near = jnp.minimum(v, 1 - v)
        depth = near**3 * (10 + near * (6 * near - 15))
        return inside(jnp.where(v < 0.5, depth, 1 - depth)), row_product(30 * (v * (1 - v)) ** 2)


class Turned(Warp):
    """Normal variates along the axes of a `rotation`, and wider as the setting is greater.

    Wider variates have weights that fade in the tails, which tames an integrand that grows there.
    """

    def __init__(self, rotation: Rotation) -> None:
        self.bounded, self.rotation = False, rotation

    @staticmethod
    def _log_density(normals: Array, widths: Array) -> Array:
        return row_sum((widths**2 - 1) / 2 * normals**2) - jnp.log(widths).sum()

    def __call__(self, v: Array, coins: Array, setting: Array) -> tuple[Array, Array]:
        normals, widths = standard_quantile(v), self.rotation.widths(setting)
        return self.rotation.forth(normals * widths), jnp.exp(-self._log_density(normals, widths))

    def log_density(self, places: Array, setting: Array) -> Array:
        widths = self.rotation.widths(setting)
        return self._log_density(self.rotation.back(places) / widths, widths)
