"""A smooth per-axis map. That of `Vegas` has a weight that jumps, which spoils even points."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._adaptive.rotation import Rotation
from jaxmc._adaptive.tempering import tempered
from jaxmc._adaptive.warps import Warp
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.reductions import mean, row_product, row_sum, running, times
from jaxmc._distributions.probit import normal_cdf, standard_quantile
from jaxmc._engine.random import inside
from jaxmc._points.stratified import tally

_EVEN_BINS = 0.5  # So many bins' worth of the points is spread by width, as a defence.


def _neighbours(widths: Array) -> tuple[Array, Array]:
    """The widths before and after each, going on in proportion past the ends."""
    ends = [safe_divide(widths[:, a] ** 2, widths[:, b])[:, None] for a, b in ((0, 1), (-1, -2))]
    return jnp.hstack([ends[0], widths[:, :-1]]), jnp.hstack([widths[:, 1:], ends[1]])


def _cubics(edges: Array) -> Array:
    """(axes, bins, 4): for each bin, the coefficients of the powers of a position within it."""
    widths = jnp.diff(edges)
    low, high = (safe_divide(2 * widths * own, widths + own) for own in _neighbours(widths))
    return jnp.stack([edges[:, :-1], low, 3 * widths - 2 * low - high, low + high - 2 * widths], -1)


class Spline(Warp):
    """A monotone cubic through the `edges` of the first axes (Fritsch and Butland, 1984).

    On an unbounded measure those are the axes of a `rotation`. It starts as the identity.
    """

    def __init__(self, axes: int, bins: int, dtype: np.dtype, rotation: Rotation | None) -> None:
        edges = np.broadcast_to(np.linspace(0, 1, bins + 1, dtype=dtype), (axes, bins + 1))
        cubics = np.stack([edges[:, :-1], np.diff(edges), *np.zeros((2, axes, bins), dtype)], -1)
        self.bounded, self.rotation = rotation is None, rotation
        self.edges, self.cubics = jnp.asarray(edges), jnp.asarray(cubics)

    def _slots(self, v: Array) -> tuple[Array, Array]:
        """The bin of each uniform of the first axes, and its position within that."""
        axes, bins, _ = self.cubics.shape
        slot = (v[:axes] * bins).astype(np.int32)
        return slot, v[:axes] * bins - slot.astype(v.dtype)

    def _coefficients(self, slot: Array) -> list[Array]:
        """Those of each slot's cubic. One gather of four is three times as fast as four of one."""
        axes, bins, _ = self.cubics.shape
        rows = self.cubics.reshape(-1, 4).at[slot + bins * np.arange(axes, dtype=np.int32)[:, None]]
        found = rows.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return [found[..., power] for power in range(4)]

    def __call__(self, v: Array, coins: Array, setting: Array) -> tuple[Array, Array]:
        (axes, bins, _), (slot, t) = self.cubics.shape, self._slots(v)
        a, b, c, d = self._coefficients(slot)
        u = inside(a + t * (b + t * (c + t * d)))
        u = u if axes == len(v) else jnp.concatenate([u, v[axes:]])
        weights = row_product(bins * (b + t * (2 * c + 3 * t * d)))
        return u if self.rotation is None else self.rotation.forth(standard_quantile(u)), weights

    def log_density(self, places: Array, setting: Array) -> Array:
        axes, bins, _ = self.cubics.shape
        u = places if self.rotation is None else normal_cdf(self.rotation.back(places)[:axes])
        slot = (self.edges[:, None, 1:-1] <= u[..., None]).sum(2, dtype=np.int32)
        a, b, c, d = self._coefficients(slot)
        width = b + c + d
        t = safe_divide(u - a, width)
        # In a bin that is much wider than its neighbour, the points keep to that side.
        ends = (b, t), (b + 2 * c + 3 * d, 1 - t)
        low, high = (jnp.maximum(slope, 2 * width * jnp.sqrt(jnp.abs(s))) for slope, s in ends)
        return -row_sum(jnp.log(bins * jnp.minimum(width, jnp.minimum(low, high))))

    def refitted(self, v: Array, sizes: Array) -> Spline:
        """After a step toward equal mean squares in all bins, from two replicates of points.

        Args:
            v: The uniforms that it was given: those of one replicate, and then those of the other.
            sizes: The absolute weighted values that came of them.
        """
        (axes, bins, _), count = self.cubics.shape, len(sizes)
        squares = tempered(sizes**2, jnp.ones_like(sizes)[None], count / 16)
        replicates = bins * (np.arange(count) >= count // 2).astype(np.int32)[None]
        sums = tally((self._slots(v)[0] + replicates)[:, None], squares, 2 * bins)
        smoothing = 6 * np.eye(bins) + np.eye(bins, k=1) + np.eye(bins, k=-1)
        smoothing += np.diag(8 - smoothing.sum(0))
        both = times(sums, np.kron([[1, 1], [1, -1]], smoothing / 16)).reshape(axes, 2, bins)
        both = safe_divide(both, mean(sums)[:, None, None]) - np.array([[[1], [0]]], v.dtype)
        # What the replicates disagree on is noise, and the step shrinks by its share (Wiener).
        powers = mean(both**2)
        trust = jnp.maximum(1 - safe_divide(powers[:, 1:], powers[:, :1]), 0)
        mass = jnp.sqrt(jnp.maximum(1 + trust * both[:, 0], 0))
        mass += (_EVEN_BINS * trust + 1e-6) * (widths := jnp.diff(self.edges))
        ends = running(mass)
        wanted = np.linspace(0, 1, bins + 1, dtype=v.dtype)[None, :, None] * ends[:, None, -1:]
        taken = jnp.clip(1 + safe_divide(wanted - ends[:, None], mass[:, None]), 0, 1)
        edges = jnp.minimum(bins * mean(taken * widths[:, None]), 1)
        edges = jnp.where(np.arange(bins + 1)[None] % bins == 0, self.edges, edges)
        return self._replace(edges=edges, cubics=_cubics(edges))
