"""Random walks, correlation matrices and small tables, from variates that jaxmc can invert."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def walk(steps: Array) -> Array:
    """The positions after `steps` along the last axis."""
    return jnp.cumsum(steps, -1)


def correlation_factor(tangents: Array) -> Array:
    """The Cholesky factor of a C-vine (Lewandowski, Kurowicka and Joe, 2009).

    Its partial correlations, row by row, are the sines of the angles with these `tangents`. A sine
    itself would round to ±1, where the cosine still has digits.
    """
    size = math.isqrt(2 * tangents.shape[-1]) + 1
    places, below = np.zeros((size, size), np.int32), np.tri(size, k=-1, dtype=bool)
    places[below] = np.arange(tangents.shape[-1])
    tangents = tangents[..., places]
    below, diagonal = (
        np.broadcast_to(a, tangents.shape) for a in (below, np.eye(size, dtype=bool))
    )
    cosines = jnp.where(below, 1 / jnp.hypot(1, tangents), 1)
    return jnp.where(below, tangents, diagonal.astype(tangents.dtype)) * jnp.cumprod(cosines, -1)


def correlations(tangents: Array) -> Array:
    """The matrix of that factor."""
    factor = correlation_factor(tangents)
    diagonal = np.broadcast_to(np.eye(factor.shape[-1], dtype=bool), factor.shape)
    return jnp.where(diagonal, 1, (factor[..., :, None, :] * factor[..., None, :, :]).sum(-1))


def listed(index: Array, values: Array) -> Array:
    """The entries of a table."""
    return values[index]


def beta_binomial_masses(a: Array, b: Array, trials: int) -> Array:
    """Along a new last axis, by the ratios of neighbours: log betas of large shapes lose digits."""
    k = np.broadcast_to(np.arange(trials, dtype=a.dtype), (*a.shape, trials))
    ratios = (trials - k) / (k + 1) * (k + a[..., None]) / (trials - 1 - k + b[..., None])
    return jax.nn.softmax(jnp.cumulative_sum(jnp.log(ratios), axis=-1, include_initial=True))
