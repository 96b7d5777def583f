"""Fitting one normal to weighted points, in more dimensions than the points alone could serve.

With the gradient of the log density, the covariance that matches both the points' spread and the
gradients' is exact for a normal target from d + 1 points (it minimises Fisher's divergence, as in
nutpie's adaptation). That is the first guess, or for an event the measure itself.
The points' own moments then correct it, but only where they differ from it by more than noise.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._proposals.mixture import Ellipsoids

# The logs of the variants' sizes, times the root of the number of axes that grow. Beyond the
# boundary of an event the tail is the measure's own, so there the last is as wide as that.
_GROWTH, _EVENT_GROWTH = (0.0, 0.7, 1.8, 4.0), (0.3, 1.0, 2.0, np.inf)
VARIANTS = len(_GROWTH)
# Eigenvalues of a sample covariance are noise within the Marchenko–Pastur law's edges. Weighted and
# correlated points spread them this much further than their effective number says.
_BULK_MARGIN = 1.3


def moments(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of `rows`, under `weights` that sum to one."""
    mean = weights @ rows
    centred = (rows - mean[None]) * jnp.sqrt(weights)[:, None]
    return mean, centred.T @ centred


def steadied(covariance: Array) -> Array:
    """`covariance`, raised by enough that rounding leaves it a Cholesky factor."""
    dim, eps = len(covariance), float(jnp.finfo(covariance.dtype).eps)
    return covariance * (1 + 64 * eps * jnp.eye(dim, dtype=covariance.dtype))


def _denoised(variances: Array, count: Array) -> Array:
    """Eigenvalues from `count` points, with those that may be noise set to their mean."""
    spread = _BULK_MARGIN * jnp.sqrt(len(variances) / count)
    low, high = jnp.maximum(1 - spread, 0) ** 2, (1 + spread) ** 2

    def mean(chosen: Array) -> Array:
        return jnp.where(chosen, variances, 0).sum() / jnp.maximum(chosen.sum(), 1).astype(
            count.dtype
        )

    # The variances are in order. With few points, their median says nothing of the bulk.
    centre = jnp.where(
        spread < 0.7, variances[len(variances) // 2], mean(variances <= high * variances.mean())
    )
    bulk = (variances >= low * centre) & (variances <= high * centre)
    return jnp.where(bulk, mean(bulk), variances)


def _sizes(variances: Array, lengths: Array, is_event: bool) -> Array:
    """The fitted size, and some that are wider along each axis that the measure has room on."""
    fitted = jnp.sqrt(variances)
    room = jnp.maximum(jnp.log((1 if is_event else 1.25) / (fitted * lengths)), 0)[None]
    growth = np.array(_EVENT_GROWTH if is_event else _GROWTH, room.dtype)[:, None]
    # Along many axes at once, a small change of size leaves two normals nothing in common.
    growing: Any = len(variances)
    for _ in range(2):
        growing = jnp.fmin((room / growth) ** 2 * (2 + growing), 1).sum(1, keepdims=True)
    return fitted[None] * jnp.exp(jnp.minimum(room, growth * lax.rsqrt(2 + growing)))


def fit_ellipsoid(
    old: Ellipsoids, z: Array, scores: Array | None, weights: Array, count: Array
) -> Ellipsoids:
    """The normal for points `z` that are worth `count` independent ones.

    Args:
        old: The fit so far, which stands where the points say nothing.
        z: (points, d).
        scores: The gradients of the log density there, or None for an event.
        weights: They sum to one.
        count: The effective number of points.
    """
    dim, eye = z.shape[1], jnp.eye(z.shape[1], dtype=z.dtype)
    mean, spread = moments(
        z if scores is None else (z - old.means[None]) @ old.whiteners.T, weights
    )
    prior = 1 / (count + 1)
    if scores is None:
        usual = jnp.trace(spread) / dim + prior * (old.axes**2).sum() / dim
        variances, axes = jnp.linalg.eigh(spread + prior * usual * eye)
        offset = -mean @ axes
    else:
        score, sharpness = moments(scores @ old.axes, weights)
        left, right = jnp.linalg.cholesky(
            jax.vmap(steadied)(jnp.stack([sharpness, spread]) + prior * eye[None])
        )
        turn, variances, _ = jnp.linalg.svd(left.T @ right)
        own = solve_triangular(left.T, turn) * jnp.sqrt(variances)[None]
        mean, axes, offset = old.means + old.axes @ mean, old.axes @ own, score @ own
    # James and Stein: the mean goes to the guess by the share of the gap that noise explains.
    variances = _denoised(variances, count)
    noise = _BULK_MARGIN * dim / count
    mean += axes @ offset * jnp.minimum(noise / (offset**2 / variances).sum(), 1)
    sizes = _sizes(variances, jnp.linalg.norm(axes, axis=0), scores is None)
    axes, sizes = axes * sizes[:1], sizes / sizes[:1]
    rotation, triangle = jnp.linalg.qr(axes)
    whiteners = solve_triangular(triangle, rotation.T)
    log_volume = jnp.log(jnp.abs(jnp.diagonal(triangle))).sum()
    new = Ellipsoids(mean, axes, whiteners, sizes, log_volume + jnp.log(sizes).sum(1))
    sound = (count > 1) & jnp.isfinite(whiteners.sum() + mean.sum() + new.log_volumes.sum())
    return jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, old)


def ellipsoids_at(means: Array, axes: Array) -> Ellipsoids:
    """A first guess: normals with these `means` (k, d), which share upper triangular `axes`."""
    count, dim = means.shape
    whiteners = solve_triangular(axes, jnp.eye(dim, dtype=axes.dtype))
    own = axes, whiteners, jnp.ones((VARIANTS, dim), means.dtype)
    log_volumes = jnp.full((count, VARIANTS), jnp.log(jnp.diagonal(axes)).sum())
    axes, whiteners, sizes = (jnp.broadcast_to(a, (count, *a.shape)) for a in own)
    return Ellipsoids(means, axes, whiteners, sizes, log_volumes)
