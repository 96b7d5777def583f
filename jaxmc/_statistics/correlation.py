"""The covariance of an estimate's outputs. It is kept as a correlation, which cannot overflow."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.autodiff import safe_divide, safe_sqrt
from jaxmc._base.module import PyTree

MAX_CORRELATED = 1024


def check_correlated(columns: int, user: str = "covariance=True") -> None:
    """Refuse more real numbers than a covariance is kept for."""
    if columns > MAX_CORRELATED:
        raise ValueError(
            f"{user} serves up to {MAX_CORRELATED:,} real numbers; got {columns:,}. Return only "
            "those that are to be combined, or combine them within the integrand if that is linear."
        )


def per_column(tree: PyTree, value: PyTree, lead: int = 0) -> Array:
    """`tree`, which is shaped like `value`, along a last axis that follows the real columns."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(value), strict=True)
    parts = [
        leaf.reshape(*leaf.shape[:lead], -1)
        for leaf, like in pairs
        for _ in range(1 + jnp.iscomplexobj(like))
    ]
    traced = any(isinstance(part, jax.core.Tracer) for part in parts)
    module: Any = jnp if traced else np  # The host compiles nothing.
    return module.concatenate(parts, -1)


def scaled(matrix: Array, factors: Array) -> Array:
    """`matrix`, with each row and each column times its factor."""
    return matrix * factors[..., :, None] * factors[..., None, :]


def normalized(covariance: Array) -> Array:
    """The correlation; zero for what does not vary."""
    deviations = safe_sqrt(jnp.maximum(jnp.diagonal(covariance), 0))
    return scaled(covariance, safe_divide((deviations > 0).astype(deviations.dtype), deviations))


def with_floors(sampled: Array, sampling: Array, stderr: Array, whole: Array) -> Array:
    """The correlation of the errors, from that which was `sampled`.

    What a floor adds to the `sampling` error, to make `stderr`, is each column's own. `whole` is
    the error of the number that a column is part of: its own, unless that is complex.
    """
    shared = scaled(sampled, safe_divide(sampling, stderr))
    return scaled(jnp.where(np.eye(len(stderr), dtype=bool), 1, shared), safe_divide(stderr, whole))


@jax.jit
def pooled(correlations: Array, errors: Array, merged: Array) -> Array:
    """The correlation of a sum of runs with these `errors`, floored to the error `merged`."""
    shares = safe_divide(errors, merged[None])
    total = scaled(correlations, shares).sum(0)
    own = safe_divide(total, (shares**2).sum(0)[..., None])
    return jnp.where(jnp.broadcast_to(np.eye(total.shape[-1], dtype=bool), total.shape), own, total)
