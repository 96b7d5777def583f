"""Flattening weights until enough points carry them."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_POWERS = np.array([1, 0.7, 0.5, 0.3, 0.15, 0.06, 0.02, 0.0])


def tempered(weights: Array, claims: Array, wanted: float) -> Array:
    """Rows of `claims` times a power of `weights`, such that `wanted` points are effective in each.

    A fit to these moves part of the way to its target, where a few points would send it astray. If
    few points have any weight, a third of those is enough.
    """
    powers, logs = _POWERS.astype(weights.dtype), jnp.log(weights)
    options = jnp.where(weights[:, None] > 0, jnp.exp(logs[:, None] * powers[None]), 0)
    sums, squares = claims @ options, claims**2 @ options**2
    enough = sums**2 >= jnp.minimum(wanted, sums[:, -1:] / 3) * squares
    power = jnp.where(enough, powers[None], 0).max(1, keepdims=True)
    return claims * lax.select(
        jnp.broadcast_to(weights > 0, claims.shape), jnp.exp(power * logs[None]), 0 * claims
    )
