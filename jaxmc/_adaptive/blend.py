"""A mixture of a few normals with full covariances, fitted to the summits that scouts reached.

For up to eight peaks it does the work of a search's chains and rounds, in a far smaller program.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.tempering import tempered
from jaxmc._adaptive.warps import Warp
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import precise_matmul
from jaxmc._core.reductions import mean, row_sum, running, shares
from jaxmc._distributions.normal import LOG_ROOT_TWO_PI, invert_factor
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.random import inside

COMPONENTS, MAX_DIM = 8, 16
_SCALES = np.array([0.3, 1.0, 1.4, 2.2])  # Each normal comes in these sizes,
_TRIAL_SHARES = np.array([0.15, 0.4, 0.25, 0.1])  # and starts with these shares of its weight.
_TICKETS = 256  # Weights are multiples of its inverse, which even points then share out exactly.
_DEFENCE = 2  # Tickets that the measure itself gets at least.


def _ticketed(masses: Array, used: Array, caution: Any) -> Array:
    """Running counts of tickets for these `masses`, with a share `caution` spread over all."""
    numbers, dtype = np.arange(masses.size), masses.dtype
    live = (numbers // len(_SCALES)).astype(np.int32) < used
    trial = np.tile(_TRIAL_SHARES, len(masses)).astype(dtype) / jnp.maximum(used, 1).astype(dtype)
    wanted = jnp.where(live, (1 - caution) * masses.ravel() + caution * trial, 0)
    # Each normal keeps a ticket for its fitted size, and one for its widest.
    sure = jnp.minimum(((numbers + 1) // 2).astype(dtype), 2 * used.astype(dtype))
    return sure + jnp.floor(jnp.fmin(running(wanted), 1) * (_TICKETS - _DEFENCE - sure[-1]))


class Blend(Warp):
    """The first `used` of the normals `means + factors @ variates`, and the measure itself.

    With a setting of 1 it is the first normal alone, at its widest. A smooth peak then fades out
    at every face of the cube, as a lattice wants.

    Attributes:
        whiteners: The inverses of the factors.
        ends: The running count of the tickets of each size of each. The measure has the rest.
    """

    def __init__(self, bounded: bool, means: Array, widths: Array, used: Array) -> None:
        """A first guess, with independent axes of these `widths`."""
        eye = np.eye(means.shape[1], dtype=means.dtype)[None]
        self.bounded, self.means, self.used = bounded, means, used
        self.factors, self.whiteners = eye * widths[:, None], eye / widths[:, None]
        self.ends = _ticketed(jnp.zeros((len(means), len(_SCALES)), means.dtype), used, 1.0)

    def _set(self, setting: Array) -> tuple[Array, Array]:
        """`ends` and `used`."""
        alone = _TICKETS * (np.arange(len(self.ends)) >= len(_SCALES) - 1).astype(self.ends.dtype)
        return jnp.where(setting > 0, alone, self.ends), jnp.where(setting > 0, 1, self.used)

    def _weights(self, ends: Array) -> Array:
        return jnp.diff(ends, prepend=ends.dtype.type(0)).reshape(-1, len(_SCALES)) / _TICKETS

    def _log_volumes(self) -> Array:
        diagonal = np.eye(self.means.shape[1], dtype=bool)[None]
        return jnp.log(jnp.where(diagonal, self.factors, 1)).sum((1, 2))

    def _offsets(self, ends: Array) -> Array:
        """The log of each size's weight over its volume."""
        dim = self.means.shape[1]
        sizes = dim * (np.log(_SCALES) + self.bounded * LOG_ROOT_TWO_PI)
        volumes = self._log_volumes()[:, None] + sizes.astype(ends.dtype)[None]
        return jnp.log(self._weights(ends)) - volumes

    def _parts(self, offsets: Array, squares: Array, x: Array) -> list[Array]:
        """The weighted density of each size of one normal, over the measure's."""
        base = 0 if self.bounded else row_sum(x * x) / 2
        pairs = zip(offsets, _SCALES.tolist(), strict=True)
        return [jnp.exp(offset + base - squares * (0.5 / scale**2)) for offset, scale in pairs]

    def _density(self, x: Array, setting: Array) -> Array:
        ends, used = self._set(setting)
        offsets = self._offsets(ends)

        def add(number: Array, total: Array) -> Array:
            white = precise_matmul(self.whiteners[number], x - self.means[number][:, None])
            return sum(self._parts(offsets[number], row_sum(white**2), x), total)

        return lax.fori_loop(np.int32(0), used, add, jnp.full_like(x[0], 1 - ends[-1] / _TICKETS))

    def log_density(self, places: Array, setting: Array) -> Array:
        return jnp.log(self._density(places, setting))

    def __call__(self, v: Array, coins: Array, setting: Array) -> tuple[Array, Array]:
        (ends, used), normals = self._set(setting), standard_quantile(v)
        owners = (ends[None] <= np.arange(_TICKETS, dtype=v.dtype)[:, None]).sum(1, dtype=np.int32)
        owner = owners[(coins * _TICKETS).astype(np.int32)]
        scaled = normals * jnp.asarray(_SCALES, v.dtype)[owner % len(_SCALES)][None]

        def offer(number: Array, x: Array) -> Array:
            own = self.means[number][:, None] + precise_matmul(self.factors[number], scaled)
            return jnp.where(owner[None] // len(_SCALES) == number, own, x)

        even = v if self.bounded else normals
        x = lax.fori_loop(np.int32(0), used, offer, even)
        weights = 1 / self._density(x, setting)
        if self.bounded:
            x, weights = inside(x), jnp.where(row_sum(jnp.abs(jnp.floor(x))) == 0, weights, 0)
        # Outside the cube, or where the weight underflows, the integrand sees a harmless point.
        return jnp.where(weights[None] > 0, x, even), weights

    def refitted(self, x: Array, sizes: Array, caution: Array) -> Blend:
        """After one step of expectation-maximisation, on its own points and their weighted values.

        Each normal is fitted to its own points, whatever their share, so that none fades away.
        """
        dim, eye = len(x), np.eye(len(x), dtype=x.dtype)[None]
        white = self.whiteners @ (x[None] - self.means[..., None])
        squares = row_sum(white.swapaxes(0, 1) ** 2)
        each = jax.vmap(self._parts, (0, 0, None))(self._offsets(self.ends), squares, x)
        claims, parts = sum(each[1:], each[0]), jnp.stack(each, 1)
        density = row_sum(claims) + 1 - self.ends[-1] / _TICKETS
        masses = parts @ (sizes / density) / len(sizes)
        # Sizes overlap, so that plain steps would take long to tell which of them serves.
        gains = masses * safe_divide(masses, self._weights(self.ends)) ** 4
        masses = masses.sum(1, keepdims=True) * shares(gains)

        weights = tempered(sizes, claims / density[None], 4 * dim + 16)
        rows = jnp.concatenate([white, jnp.ones_like(white[:, :1]), weights[:, None]], 1)
        sums = (rows * weights[:, None]) @ rows.swapaxes(1, 2)
        total = sums[:, dim:-1, dim:-1]
        count, shift = total**2 / sums[:, dim:-1, -1:], sums[:, :dim, dim:-1] / total
        spread = sums[:, :dim, :dim] / total - shift * shift.swapaxes(1, 2)
        usual = mean(jnp.diagonal(spread, 0, 1, 2))[:, None, None]
        usual = (count * usual + dim) / (count + dim)
        spread = (count * spread + dim * usual * eye) / (count + dim) + 1e-5 * usual * eye
        # A normal with no points stays as it is.
        spread, shift = jnp.where(count > 1, spread, eye), jnp.where(count > 1, shift, 0)
        factors = self.factors @ jnp.linalg.cholesky(spread, symmetrize_input=False)
        means, whiteners = (
            self.means + (self.factors @ shift)[..., 0],
            jax.vmap(invert_factor)(factors),
        )
        fit = self._replace(means=means, factors=factors, whiteners=whiteners)
        used = jnp.where(caution > 0, fit._distinct(masses.sum(1)), self.used)
        return fit._replace(used=used, ends=_ticketed(masses, used, caution))

    def _distinct(self, masses: Array) -> Array:
        """The number of normals up to the last that is not within an earlier, heavier one."""
        (count, dim), volumes = self.means.shape, self._log_volumes()
        gaps = self.whiteners @ (self.means.T[None] - self.means[..., None])
        within = row_sum(gaps.swapaxes(0, 1) ** 2) < 1 + 1.5 * dim
        # A spike on a slab has the same centre.
        within &= jnp.abs(volumes[:, None] - volumes[None]) < 0.7 * dim
        numbers = np.arange(count, dtype=np.int32)
        within &= (numbers[:, None] < numbers[None]) & (masses[:, None] >= masses[None])
        own = ~(within & ~within.any(0)[:, None]).any(0) & (numbers < self.used)
        return jnp.where(own, numbers + 1, 0).max()
