"""The covariance of an estimate's outputs. It is kept as a correlation, which cannot overflow."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.autodiff import safe_divide, safe_sqrt
from jaxmc._core.module import PyTree
from jaxmc._core.tracing import is_traced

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
    traced = is_traced(parts)
    module: Any = jnp if traced else np  # The host compiles nothing.
    return module.concatenate(parts, -1)


def scaled(matrix: Array, factors: Array) -> Array:
    """`matrix`, with each row and each column times its factor."""
    return matrix * factors[..., :, None] * factors[..., None, :]


def normalized(covariance: Array) -> Array:
    """The correlation; zero for what does not vary."""
    deviations = safe_sqrt(jnp.maximum(jnp.diagonal(covariance), 0))
    return scaled(covariance, safe_divide((deviations > 0).astype(deviations.dtype), deviations))


class Correlation(NamedTuple):
    """The covariance of the columns' errors, over the standard errors of their outputs.

    Attributes:
        sampled: (columns, columns), the part that the samples show.
        floors: (columns,), the deviation that a floor adds. How those go together is not known.
    """

    sampled: Array
    floors: Array

    @classmethod
    def of(cls, sampled: Array, sampling: Array, stderr: Array, whole: Array) -> Correlation:
        """From the correlation of the `sampling` errors, which floors have raised to `stderr`.

        `whole` is the error of the number that a column is part of: its own, if that is real.
        """
        seen, own = safe_divide(sampling, whole), safe_divide(stderr, whole)
        return cls(scaled(sampled, seen), safe_sqrt(jnp.maximum((own - seen) * (own + seen), 0)))

    def matrix(self) -> Array:
        """Both parts together, with the floors taken as independent."""
        apart = np.eye(self.floors.shape[-1], dtype=self.floors.dtype)
        return self.sampled + scaled(jnp.broadcast_to(apart, self.sampled.shape), self.floors)

    def among(self, columns: Array) -> Correlation:
        """That of some of the columns."""
        sampled, floors = map(jnp.asarray, self)
        return Correlation(sampled[..., columns[:, None], columns[None]], floors[..., columns])

    @jax.jit
    def pooled(self, errors: Array, merged: Array) -> Correlation:
        """For a stack of runs: that of their sum, from their `errors` and its own, `merged`."""
        shares = safe_divide(errors, merged[None])
        own = shares**2 * jnp.diagonal(self.matrix(), axis1=-2, axis2=-1)
        raised = jnp.maximum(
            safe_divide(jnp.ones_like(merged), (shares**2).sum(0)) - 1, 0
        ) * own.sum(0)
        floors = safe_sqrt(((shares * self.floors) ** 2).sum(0) + raised)
        return Correlation(scaled(self.sampled, shares).sum(0), floors)
