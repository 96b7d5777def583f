"""Normal components with full covariances: their density, and their fit to weighted points.

The fit must work in more dimensions than the points alone could serve. With the gradient of the log
density, the covariance that matches both the points' spread and the gradients' is exact for a
normal target from d + 1 points (it minimises Fisher's divergence, as in nutpie's adaptation).
Without, it is the points' own. Either way it departs from a first guess only by more than noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._core.numerics import precise_matmul
from jaxmc._core.reductions import MOST_WRITTEN_OUT, row_sum

# Eigenvalues of a sample covariance are noise within the Marchenko–Pastur law's edges. Weighted and
# correlated points spread them this much further than their effective number says.
_BULK_MARGIN = 1.3
_POWERS = np.array([*np.geomspace(1, 0.1, 8), 0.05, 0.02, 0.0])

# From the deviations along a normal's axes, and those axes' lengths, to its `Gaussians.sizes`.
Widening = Callable[[Array, Array], Array]


class LogSum(NamedTuple):
    """The running sum `total · exp(top)`, to which a term is added with no logarithm."""

    top: Array
    total: Array

    @classmethod
    def of(cls, log: Array) -> LogSum:
        """That of one term."""
        top = jnp.maximum(log, float(jnp.finfo(log.dtype).min))
        return cls(top, (log != -np.inf).astype(log.dtype))

    def plus(self, logs: Array) -> LogSum:
        """With the terms of a vector of `logs`."""
        top = jnp.maximum(self.top, lax.stop_gradient(logs.max()))
        return LogSum(top, self.total * jnp.exp(self.top - top) + jnp.exp(logs - top).sum())

    @property
    def log(self) -> Array:
        """Its logarithm."""
        return self.top + jnp.log(self.total)


class Gaussians(NamedTuple):
    """k normals, each in a few variants: x = mean + axes @ (size · z), for standard normal z.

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

    @classmethod
    def of(cls, means: Array, axes: Array, whiteners: Array, scales: Any = (1.0,)) -> Gaussians:
        """From triangular `axes`, with a variant for each of some `scales`."""
        (count, dim), scales = means.shape, np.asarray(scales, means.dtype)
        sizes = jnp.broadcast_to(scales[None, :, None], (count, len(scales), dim))
        log_volumes = jnp.log(jnp.diagonal(axes, 0, 1, 2)).sum(1, keepdims=True)
        return cls(means, axes, whiteners, sizes, log_volumes + dim * np.log(scales)[None])

    @classmethod
    def diagonal(cls, means: Array, widths: Array, scales: Any = (1.0,)) -> Gaussians:
        """With independent axes of these `widths` (k, d)."""
        eye = np.eye(means.shape[1], dtype=means.dtype)[None]
        return cls.of(means, eye * widths[:, None], eye / widths[:, None], scales)

    def row(self, number: Array | int) -> Gaussians:
        """One of them."""
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, number, keepdims=False), self)

    def log_kernels(self, x: Array, along: Array | None = None) -> Array:
        """For one `row`: each variant's log density at `x`, without the constant of 2π.

        With a unit vector, that is integrated over the line through `x` that runs `along` it.
        """
        white, precisions = precise_matmul(self.whiteners, x - self.means), self.sizes**-2
        if len(x) > MOST_WRITTEN_OUT:
            logs = -precise_matmul(precisions, white**2) / 2 - self.log_volumes
        else:  # So short a product is sooner done within the loop that takes its exponential.
            logs = (
                -jnp.stack([row_sum(own * white**2) for own in precisions]) / 2 - self.log_volumes
            )
        if along is None:
            return logs
        ahead = precise_matmul(self.whiteners, along)
        sharpness, pull = (precise_matmul(precisions, ahead * a) for a in (ahead, white))
        return logs + (pull**2 / sharpness - jnp.log(sharpness)) / 2

    def added_to(
        self,
        total: LogSum,
        x: Array,
        offsets: Array,
        base: Any,
        used: Any,
        along: Array | None = None,
    ) -> LogSum:
        """`total` + Σ exp(`log_kernels` + `offsets` (k, variants) − `base`), over `used` rows."""

        def add(number: Array, total: LogSum) -> LogSum:
            return total.plus(self.row(number).log_kernels(x, along) + (offsets[number] - base))

        return lax.fori_loop(np.int32(0), used, add, total)

    def draw(self, which: Array, normals: Array, otherwise: Array, used: Any) -> Array:
        """Points of the variants `which`, counted along the first `used` rows, or else `otherwise`.

        The `normals` are (d,), or (d, points) with a vector `which`.
        """
        variants, wide = self.sizes.shape[1], (..., *(None,) * which.ndim)

        def offer(number: Array, x: Array) -> Array:
            own, variant = self.row(number), which[None] - variants * number
            size = own.sizes[0][wide]
            for other in range(1, variants):
                size = jnp.where(variant == other, own.sizes[other][wide], size)
            chosen = (variant >= 0) & (variant < variants)
            return jnp.where(chosen, own.means[wide] + precise_matmul(own.axes, normals * size), x)

        return lax.fori_loop(np.int32(0), used, offer, otherwise)

    def refitted(
        self,
        x: Array,
        scores: Array | None,
        weights_of: Callable[[Array], Array],
        used: Array,
        widening: Widening,
        to_standard: bool = False,
    ) -> Gaussians:
        """The M-step of EM, for the first `used` rows.

        Each is fitted to its own points, whatever its share of the mass, so that none fades away.

        Args:
            x: (points, d).
            scores: The gradients of the target's log density there, if it has any.
            weights_of: From a row's number to its points' weights, which sum to their effective
                number.
            used: How many rows to fit.
            widening: What gives the variants.
            to_standard: Whether the first guess is the standard normal, or else the fit so far.
        """
        ones = jnp.ones_like(self.means[:1])
        standard = Gaussians.diagonal(0 * ones, ones).row(0) if to_standard else None

        def refit(number: Array, fits: Gaussians) -> Gaussians:
            old = fits.row(number)
            new = _fitted(old, standard or old, x, scores, weights_of(number), widening)
            return jax.tree.map(lambda a, b: a.at[number].set(b), fits, new)

        return lax.fori_loop(np.int32(0), used, refit, self)


def moments(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of `rows`, under `weights` that sum to one."""
    mean = weights @ rows
    centred = (rows - mean[None]) * jnp.sqrt(weights)[:, None]
    return mean, centred.T @ centred


def steadied(covariance: Array) -> Array:
    """`covariance`, raised by enough that rounding leaves it a Cholesky factor."""
    dim, eps = len(covariance), float(jnp.finfo(covariance.dtype).eps)
    return covariance * (1 + 64 * eps * jnp.eye(dim, dtype=covariance.dtype))


def tempered(weights: Array, shares: Array, wanted: float, least_power: float = 0.0) -> Array:
    """Rows of `shares` times a power of `weights`, such that each has `wanted` effective points.

    A fit to these moves part of the way to its target, where a few points would send it astray
    (Koblents and Míguez, Stat. Comput. 25, 2015). If few points have any weight, a third of those
    is enough.
    """
    powers, logs = _POWERS.astype(weights.dtype), jnp.log(weights)
    options = jnp.where(weights[:, None] > 0, jnp.exp(logs[:, None] * powers[None]), 0)
    sums, squares = shares @ options, shares**2 @ options**2
    enough = sums**2 >= jnp.minimum(wanted, sums[:, -1:] / 3) * squares
    power = jnp.where(enough, powers[None], 0).max(1, keepdims=True, initial=least_power)
    live = jnp.broadcast_to(weights > 0, shares.shape)
    return shares * lax.select(live, jnp.exp(power * logs[None]), 0 * shares)


def _denoised(variances: Array, count: Array) -> Array:
    """Eigenvalues from `count` points, with those that may be noise set to their mean."""
    spread = _BULK_MARGIN * jnp.sqrt(len(variances) / count)
    low, high = jnp.maximum(1 - spread, 0) ** 2, (1 + spread) ** 2

    def mean(chosen: Array) -> Array:
        number = jnp.maximum(chosen.sum(), 1).astype(count.dtype)
        return jnp.where(chosen, variances, 0).sum() / number

    # The variances are in order. With few points, their median says nothing of the bulk.
    centre = jnp.where(
        spread < 0.7, variances[len(variances) // 2], mean(variances <= high * variances.mean())
    )
    bulk = (variances >= low * centre) & (variances <= high * centre)
    return jnp.where(bulk, mean(bulk), variances)


def _fitted(
    old: Gaussians,
    guess: Gaussians,
    x: Array,
    scores: Array | None,
    weights: Array,
    widening: Widening,
) -> Gaussians:
    """One normal, found in the coordinates of the `guess`; or `old`, if the points say nothing."""
    (dim, count), eye = (x.shape[1], weights.sum()), jnp.eye(x.shape[1], dtype=x.dtype)
    weights, prior = weights / jnp.where(count > 0, count, 1), 1 / (count + 1)
    mean, spread = moments((x - guess.means[None]) @ guess.whiteners.T, weights)
    # Steps from the fit so far add up, so each need only be cautious: d more points side with it.
    stepwise = scores is None and guess is old
    if scores is None:
        prior, kept = (dim / (count + dim), count / (count + dim)) if stepwise else (prior, 1)
        usual = (kept * jnp.trace(spread) + prior * ((guess.whiteners @ old.axes) ** 2).sum()) / dim
        variances, axes = jnp.linalg.eigh(kept * spread + prior * usual * eye)
        offset = -mean @ axes
    else:
        score, sharpness = moments(scores @ guess.axes, weights)
        left, right = jnp.linalg.cholesky(
            jax.vmap(steadied)(jnp.stack([sharpness, spread]) + prior * eye[None])
        )
        turn, variances, _ = jnp.linalg.svd(left.T @ right)
        axes = solve_triangular(left.T, turn) * jnp.sqrt(variances)[None]
        offset = score @ axes
    mean, axes = guess.means + guess.axes @ mean, guess.axes @ axes
    if not stepwise:
        # James and Stein: the mean goes to the guess by the share of the gap that noise explains.
        variances, noise = _denoised(variances, count), _BULK_MARGIN * dim / count
        mean += axes @ offset * jnp.minimum(noise / (offset**2 / variances).sum(), 1)
    sizes = widening(jnp.sqrt(variances), jnp.linalg.norm(axes, axis=0))
    axes, sizes = axes * sizes[:1], sizes / sizes[:1]
    rotation, triangle = jnp.linalg.qr(axes)
    whiteners = solve_triangular(triangle, rotation.T)
    log_volume = jnp.log(jnp.abs(jnp.diagonal(triangle))).sum()
    new = Gaussians(mean, axes, whiteners, sizes, log_volume + jnp.log(sizes).sum(1))
    sound = (count > 1) & jnp.isfinite(whiteners.sum() + mean.sum() + new.log_volumes.sum())
    return jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, old)
