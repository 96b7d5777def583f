"""The distributions that `fit_proposal` returns."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.autodiff import log_where
from jaxmc._core.module import PyTree
from jaxmc._distributions.base import Distribution, Draw, Facts, Measure, Motion, is_continuous
from jaxmc._distributions.discrete import choose, cumulative
from jaxmc._distributions.joint import draw_from
from jaxmc._distributions.normal import LOG_ROOT_TWO_PI
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.design import Space
from jaxmc._engine.random import inside
from jaxmc._proposals.axis_map import crowding
from jaxmc._proposals.gaussians import Gaussians, LogSum
from jaxmc._proposals.mixture import DefensiveMixture


class Fitted(Distribution):
    """A distribution on the support of `base`; `sound` is False if the pilot met a fault."""

    base: Measure
    sound: Array

    def _facts(self) -> Facts:
        base = self.base._facts()
        return Facts(self.sound & base.valid & base.normalized)

    def _motion(self) -> Motion:
        return super()._motion()._replace(edges=self.base._motion().edges)


def _lookup(table: Array, index: Array) -> Array:
    return jnp.take_along_axis(table, index[:, None], 1, mode="promise_in_bounds")[:, 0]


def bin_of(cuts: Array, u: Array) -> Array:
    """For each axis, the bin of `cuts` (dim, bins + 1) that holds `u` (dim,)."""
    return jax.vmap(choose)(cuts[:, 1:], inside(u))


class Bins(Fitted):
    """`base`, fed with uniforms whose density is constant on each bin of `cuts` (dim, bins + 1).

    A subclass gives `_choose` and `_log_mass`.
    """

    _order = ("base", "cuts", "masses", "sound")

    def __init__(self, base: Measure, cuts: Array, masses: Array | None, sound: Array) -> None:
        self.base, self.cuts, self.masses, self.sound = base, cuts, masses, sound

    @property
    def _space(self) -> Space:
        return self.base._space._replace(probability=True)

    def _choose(self, u: Array) -> tuple[Array, Array]:
        """The bin on each axis, and the position within it."""
        raise NotImplementedError

    def _log_mass(self, slot: Array) -> Array:
        """The log probability of the cell with these bins."""
        raise NotImplementedError

    def transport(self, u: Array) -> tuple[Array, Array, Array]:
        """The uniforms to feed `base`, their log density, and their bin on each axis."""
        slot, within = self._choose(u)
        start, end = _lookup(self.cuts, slot), _lookup(self.cuts, slot + 1)
        return inside(start + (end - start) * within), self._log_cube_density(slot), slot

    def _log_cube_density(self, slot: Array) -> Array:
        widths = _lookup(self.cuts, slot + 1) - _lookup(self.cuts, slot)
        return self._log_mass(slot) - jnp.log(jnp.where(widths > 0, widths, 1)).sum()

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self.base._draw(self.transport(u)[0], key)._replace(weight=None)

    def _log_density(self, x: PyTree) -> Array:
        inverse = self.base._inverse()
        slot = bin_of(self.cuts, lax.stop_gradient(inverse.locate(x)))
        return inverse.log_density(x) + self._log_cube_density(slot)


class AxisBins(Bins):
    """Independent axes, with `masses` shaped (dim, bins), or None for equal ones."""

    def _facts(self) -> Facts:
        crowded = crowding(self.cuts, self.masses) * self.base._facts().crowding
        return super()._facts()._replace(crowding=crowded)

    def _choose(self, u: Array) -> tuple[Array, Array]:
        bins = self.cuts.shape[1] - 1
        if self.masses is None:
            slot = jnp.minimum((u * bins).astype(np.int32), bins - 1)
            return slot, u * bins - slot.astype(u.dtype)
        ends = jnp.pad(cumulative(self.masses), [(0, 0), (1, 0)])
        slot = bin_of(ends, u)
        start, end = _lookup(ends, slot), _lookup(ends, slot + 1)
        return slot, inside((u - start) / (end - start))

    def _log_mass(self, slot: Array) -> Array:
        if self.masses is None:
            return jnp.full((), -len(slot) * math.log(self.cuts.shape[1] - 1), self.cuts.dtype)
        mass = _lookup(self.masses, slot)
        return log_where(mass > 0, mass).sum()


class GridBins(Bins):
    """A full grid, with `masses` shaped (bins, ..., bins). One more uniform chooses the cell."""

    masses: Array

    @property
    def _space(self) -> Space:
        return super()._space._replace(dim=self.base._space.dim + 1)

    def _choose(self, u: Array) -> tuple[Array, Array]:
        cell = choose(cumulative(self.masses.ravel()), u[0])
        return jnp.stack(jnp.unravel_index(cell, self.masses.shape)).astype(np.int32), u[1:]

    def _log_mass(self, slot: Array) -> Array:
        mass = jnp.asarray(self.masses)[tuple(slot)]
        return log_where(mass > 0, mass)


def flatten_sample(x: PyTree) -> Array:
    """A sample of real numbers as one vector."""
    return ravel_pytree(x)[0]


class SampleMixture(Fitted):
    """A defensive mixture in the samples' own coordinates. The last of the `weights` is `base`'s.

    `means` is shaped (k, d); `factors` and their inverses `whiteners` are shaped (k, d, d).
    """

    _order = ("base", "factors", "means", "sound", "weights", "whiteners")

    def __init__(
        self,
        base: Measure,
        weights: Array,
        means: Array,
        factors: Array,
        whiteners: Array,
        sound: Array,
    ) -> None:
        self.base, self.weights, self.means = base, weights, means
        self.factors, self.whiteners, self.sound = factors, whiteners, sound

    @property
    def _space(self) -> Space:
        space = self.base._space
        dim = 1 + max(space.dim, self.means.shape[1])
        facts = {"bounded": False, "everywhere": True, "probability": True, "searched": True}
        return space._replace(dim=dim, **facts)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        which = choose(cumulative(self.weights), u[0])
        z = standard_quantile(u[1 : 1 + self.means.shape[1]])
        own = draw_from(self.base, u[1:], key)
        flat, restore = ravel_pytree(own.x)
        flat = self._gaussians.draw(which, z, flat, np.int32(len(self.means)))
        return Draw(restore(flat), ok=own.ok)

    @property
    def _gaussians(self) -> Gaussians:
        return Gaussians.of(*map(jnp.asarray, (self.means, self.factors, self.whiteners)))

    def _log_density(self, x: PyTree) -> Array:
        flat, logs = flatten_sample(x), jnp.log(self.weights)
        offsets, used = logs[:-1, None] - len(flat) * LOG_ROOT_TWO_PI, np.int32(len(self.means))
        normals = self._gaussians.added_to(LogSum.of(logs[-1] - np.inf), flat, offsets, 0, used).log
        return jnp.logaddexp(normals, self.base._inverse().log_density(x) + logs[-1])


class SearchMixture(Fitted):
    """`base`, fed with normal variates from a `mixture`; the rest are as in `SearchResult`."""

    _order = ("base", "error_floor", "mixture", "sound")

    def __init__(
        self, base: Measure, mixture: DefensiveMixture, error_floor: Array, sound: Array
    ) -> None:
        self.base, self.mixture, self.error_floor, self.sound = base, mixture, error_floor, sound

    @property
    def _space(self) -> Space:
        space = self.base._space
        return space._replace(dim=space.dim + 1, bounded=False, probability=True, searched=True)

    def _facts(self) -> Facts:
        crowding = 1 + self.error_floor / float(jnp.finfo(self.error_floor.dtype).epsneg)
        return super()._facts()._replace(crowding=crowding)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self.base._from_normals(self.mixture.draw(u)).draw._replace(weight=None)

    def _draw_with_density(self, u: Array, key: Any) -> tuple[Draw, Array]:
        # With the variates in hand, this serves a measure that has no way back to them too.
        z = self.mixture.draw(u)
        x, weight, ok = self.base._from_normals(z).draw
        log_density = self.base._log_density(x) + self.mixture.log_ratio(z)
        return Draw(x, ok=ok), log_density - (0 if weight is None else jnp.log(jnp.abs(weight)))

    @property
    def _underlying(self) -> Measure:
        return self.base

    def _log_density(self, x: PyTree) -> Array:
        if not is_continuous(self.base):
            raise TypeError(
                "A search's fit to a discrete measure has no log_prob. Fit Binned(bins)."
            )
        z = self.base._to_normals(x)
        log_ratio = self.mixture.log_ratio(jnp.where(jnp.isfinite(z), z, 0))
        return self.base._inverse().log_density(x) + log_ratio
