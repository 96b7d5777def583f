"""Moments of values under unnormalised weights that are known by their logarithm."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.autodiff import safe_divide
from jaxmc._statistics.moments import Batch, Mean, Moments


class Weighted(NamedTuple):
    """Moments of the columns `[w·(f − center), w]`, where `w = exp(log_weight − shift)`."""

    moments: Moments
    shift: Array
    center: Array

    def log_mass(self) -> Array:
        """The log of the mean weight."""
        return self.shift + jnp.log(self.moments.average()[-1])


@dataclass(frozen=True)
class WeightedMean(Mean):
    """Accumulates `Weighted`; `columns` counts the weight's own, which is always a partner."""

    partners: int = 1

    def empty(self) -> Weighted:
        lowest = jnp.full((), jnp.finfo(self.dtype).min, self.dtype)
        return Weighted(self.empty_moments(), lowest, jnp.zeros(self.columns - 1, self.dtype))

    def moments(self, state: Weighted) -> Moments:
        return state.moments

    def with_moments(self, state: Weighted, moments: Moments) -> Weighted:
        return state._replace(moments=moments)

    def values(self, state: Weighted, batch: Batch) -> Array:
        assert batch.log_weight is not None
        weight = jnp.exp(batch.log_weight - state.shift)[None]
        if batch.jacobian is not None:
            weight *= batch.jacobian[None]
        centred = batch.values - state.center[:, None, None]
        return jnp.concatenate([weight * centred, weight])

    def of_batch(self, batch: Batch) -> Weighted:
        return self._alone(self.empty(), batch)

    def update(self, state: Weighted, batch: Batch) -> Weighted:
        return self.merge(state, self._alone(state, batch))

    def _alone(self, state: Weighted, batch: Batch) -> Weighted:
        """The state of `batch`, under a shift no lower than that of `state`."""
        assert batch.log_weight is not None
        log_weight = batch.masked(batch.log_weight, -jnp.inf)
        highest = jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf).max()
        own = state._replace(shift=jnp.maximum(state.shift, highest), center=self.empty().center)
        products = batch.masked(self.values(own, batch), 0.0)
        sums = products.sum((1, 2))
        own = own._replace(center=safe_divide(sums[:-1], sums[-1]))
        moments = self.summarize(own, batch)
        hits = (products != 0).sum((1, 2)).astype(self.dtype)
        return own._replace(moments=moments._replace(hits=hits))

    def merge(self, a: Weighted, b: Weighted) -> Weighted:
        shift = jnp.maximum(a.shift, b.shift)
        first, second = (self._shifted(state, shift) for state in (a, b))
        mass, other = (m.length * m.average()[-1] for m in (first, second))
        share = safe_divide(other, mass + other)
        gap = b.center - a.center
        center = jnp.where(share < 0.5, a.center + gap * share, b.center - gap * (1 - share))
        moments = super().merge(
            self.recentered(first, center - a.center), self.recentered(second, center - b.center)
        )
        return Weighted(moments, shift, center)

    def _shifted(self, state: Weighted, shift: Array) -> Moments:
        tiny = float(jnp.finfo(self.dtype).tiny)
        factor, moments = jnp.maximum(jnp.exp(state.shift - shift), tiny), state.moments
        scale = jnp.maximum(moments.scale * factor, tiny)
        extremes = {name: getattr(moments, name) for name in ("high", "low", "bare")}
        return moments._replace(scale=scale, **jax.tree.map(lambda a: a * factor, extremes))

    def recentered(self, moments: Moments, change: Array) -> Moments:
        """The moments after adding `change` to the center. Tail diagnostics keep the old one."""
        change = jnp.append(change, jnp.zeros(1, self.dtype))
        reach = change * moments.scale[-1]
        moments = self.rescaled(moments, jnp.maximum(moments.scale, jnp.abs(reach)))
        slope, cross = reach / moments.scale, moments.cross[:, -1]
        moves = {name: getattr(moments, name) for name in ("mean_tangent", "spread_tangent")}
        spread = moments.spread - slope * (2 * cross - slope * moments.spread[-1])
        left = cross - slope * moments.spread[-1]
        moved = slope[:, None] * self.last(cross)[None] + left[:, None] * self.last(slope)[None]
        return moments._replace(
            mean=moments.mean - slope[:, None] * moments.mean[-1:],
            mean_error=moments.mean_error - slope[:, None] * moments.mean_error[-1:],
            unweighted_gap=moments.unweighted_gap - slope[:, None] * moments.unweighted_gap[-1:],
            spread=jnp.maximum(spread, 0),
            cross=moments.cross - moved,
            **jax.tree.map(lambda move: move - change[:, None] * move[-1:], moves),
        )
