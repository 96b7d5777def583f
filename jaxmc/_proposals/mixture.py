"""What a search leaves: a mixture of normals in the normal variates behind a measure."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import precise_matmul
from jaxmc._core.reductions import dot
from jaxmc._distributions.discrete import choose
from jaxmc._distributions.probit import standard_quantile

SHIFTS_AT_ONCE = 8
WEIGHT_STEP = 2.0**-22  # Weights are multiples of this, so that their running sums are exact.


def _log_sum(logs: Array) -> Array:
    top = jnp.maximum(logs.max(), float(jnp.finfo(logs.dtype).min))
    return top + jnp.log(dot(jnp.exp(logs - top)))


def _in_use(weights: Array) -> Array:
    """The number of rows up to the last that has any weight."""
    used = (weights > 0).reshape(len(weights), -1).any(1)
    return jnp.where(used, np.arange(1, len(used) + 1, dtype=np.int32), 0).max()


class Ellipsoids(NamedTuple):
    """Normals with full covariances, each at a few sizes: `means + axes @ (sizes · normals)`.

    Attributes:
        means: (k, d).
        axes, whiteners: (k, d, d), each the inverse of the other.
        sizes: (k, variants, d).
        log_volumes: (k, variants), the log determinants of those maps.
    """

    means: Array
    axes: Array
    whiteners: Array
    sizes: Array
    log_volumes: Array

    def log_ratios(self, z: Array, along: Array | None = None) -> Array:
        """For one of them: `Cover.log_ratio` of each variant."""
        white, precisions = precise_matmul(self.whiteners, z - self.means), self.sizes**-2
        logs = (dot(z * z) - precise_matmul(precisions, white**2)) / 2 - self.log_volumes
        if along is None:
            return logs
        way = precise_matmul(self.whiteners, along)
        sharpness, pull = (precise_matmul(precisions, way * a) for a in (way, white))
        return logs + (pull**2 / sharpness - jnp.log(sharpness) - dot(z * along) ** 2) / 2

    def row(self, number: Array) -> Ellipsoids:
        """One of them."""
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, number, keepdims=False), self)


class Cover(NamedTuple):
    """The mixture. Its cost goes with the rows that have weight, so those come first.

    Attributes:
        shifts: (s, d), the means of normals of unit covariance. The first is zero: the defence.
        shift_weights: (s,).
        ellipsoids: The other components.
        weights: (k, variants), theirs. All the weights sum to one.
    """

    shifts: Array
    shift_weights: Array
    ellipsoids: Ellipsoids
    weights: Array

    def draw(self, u: Array) -> Array:
        """A point, from a uniform to choose by and one more for each dimension."""
        count, variants = len(self.shifts), self.weights.shape[1]
        which = choose(jnp.cumsum(jnp.append(self.shift_weights, self.weights)), u[0])
        normals = z = standard_quantile(u[1:])
        if count > 1:
            # A reflection turns the first variate, which even points serve best, along the shift.
            lengths = jnp.linalg.norm(self.shifts, axis=1, keepdims=True)
            mirrors = safe_divide(self.shifts, lengths)
            mirrors = mirrors.at[:, 0].add(jnp.where(mirrors[:, 0] < 0, -1, 1).astype(u.dtype))
            mirrors *= 2**0.5 / jnp.linalg.norm(mirrors, axis=1, keepdims=True)
            shift, mirror = (a.at[which].get(mode="clip") for a in (self.shifts, mirrors))
            z = shift + normals - mirror * dot(mirror * normals)
        sizes = self.ellipsoids.sizes.reshape(-1, len(normals))
        scaled = normals * sizes.at[jnp.maximum(which - count, 0)].get(mode="clip")

        def offer(number: Array, z: Array) -> Array:
            own, first = self.ellipsoids.row(number), count + variants * number
            chosen = (first <= which) & (which < first + variants)
            return jnp.where(chosen, own.means + precise_matmul(own.axes, scaled), z)

        return lax.fori_loop(np.int32(0), _in_use(self.weights), offer, z)

    def log_shifted(self, z: Array, along: Array | None = None) -> Array:
        """The shifts' part of `log_ratio`."""
        offsets = jnp.log(self.shift_weights) - (self.shifts**2).sum(1) / 2
        if len(self.shifts) == 1:
            return offsets[0] + 0 * z[0]

        def add(turn: Array, total: Array) -> Array:
            shifts, own = (
                lax.dynamic_slice_in_dim(a, turn * SHIFTS_AT_ONCE, SHIFTS_AT_ONCE)
                for a in (self.shifts, offsets)
            )
            logs = precise_matmul(shifts, z) + own
            if along is not None:
                ahead = precise_matmul(shifts, along)
                logs += ahead * (ahead / 2 - dot(z * along))
            return jnp.logaddexp(total, _log_sum(logs))

        turns = -(-_in_use(self.shift_weights) // SHIFTS_AT_ONCE)
        return lax.fori_loop(np.int32(0), turns, add, jnp.full((), -np.inf, z.dtype))

    def log_ratio(self, z: Array, along: Array | None = None) -> Array:
        """The log of its density over the standard normal's: at `z`, or on the whole line through
        `z` that runs `along` a unit vector.
        """

        def add(number: Array, total: Array) -> Array:
            logs = self.ellipsoids.row(number).log_ratios(z, along) + jnp.log(self.weights)[number]
            return jnp.logaddexp(total, _log_sum(logs))

        return lax.fori_loop(np.int32(0), _in_use(self.weights), add, self.log_shifted(z, along))
