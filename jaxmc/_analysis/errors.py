"""How the errors of several estimates add up in a linear combination of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxmc._core.autodiff import safe_divide, safe_sqrt
from jaxmc._core.numerics import precise_matmul
from jaxmc._statistics.correlation import Correlation
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.tags import tags_of


class Errors(NamedTuple):
    """How the errors of some runs go together, for the `members` of each.

    Attributes:
        correlation: (members, columns, columns), and so on, for each member's own columns.
        owners: (columns, runs), whether each column is of each run.
        keys: For a batch, the same number for the members that have one key.
    """

    correlation: Correlation
    owners: np.ndarray
    keys: Array | None = None

    @classmethod
    def of(cls, runs: Sequence[Estimate], dtype: Any) -> Errors:
        """For single runs, which are together one member; or for one batch."""
        members = np.size(runs[0].status)
        alone = Correlation(jnp.ones((members, 1, 1), dtype), jnp.zeros((members, 1), dtype))
        blocks = [run.diagnostics.correlation or alone for run in runs]
        sizes = [own.floors.shape[-1] for own in blocks]
        pairs = zip(blocks, sizes, strict=True)
        sampled = jax.vmap(block_diag)(*(own.sampled.reshape(-1, k, k) for own, k in pairs))
        floors = jnp.concatenate([own.floors.reshape(members, -1) for own in blocks], 1)
        own = cls(
            Correlation(sampled.astype(dtype), floors.astype(dtype)),
            np.repeat(np.eye(len(runs), dtype=dtype), sizes, 0),
        )
        if not np.ndim(runs[0].status):
            return own
        tags = tags_of(runs[0]).ravel()
        return own._replace(keys=jnp.searchsorted(jnp.sort(tags), tags))

    def scores(self, z: Any) -> Array:
        """Independent normal scores (numbers, probes), made to go together as the errors do."""
        members, columns = self.correlation.floors.shape
        if columns == 1:
            return jnp.asarray(z)
        variances, axes = jnp.linalg.eigh(jnp.nan_to_num(self.correlation.matrix()))
        factors = axes * jnp.sqrt(jnp.maximum(variances, 0))[:, None]
        return precise_matmul(factors, z.reshape(members, columns, -1)).reshape(z.shape)

    def combined(self, parts: Array, dof: Array) -> Combined:
        """From what each number adds to each output, (outputs, numbers), and its `dof`."""
        (sampled, floors), owners = self.correlation, jnp.asarray(self.owners)
        parts = parts.reshape(len(parts), *floors.shape)
        mixed = jnp.einsum("omc,mcd->omd", parts, sampled, precision="highest")

        def by_run(terms: Array) -> Array:
            return precise_matmul(terms, owners)

        # Within a member the floors may all err the same way, and so may members with one key.
        shown = jnp.maximum(by_run(mixed * parts), 0)
        errors = safe_sqrt(shown + by_run(jnp.abs(parts) * floors[None]) ** 2)
        # Any combination of its columns has about the degrees of freedom of its parts.
        inverse = safe_divide(by_run(parts**2 / dof.reshape(1, *floors.shape)), by_run(parts**2))
        if self.keys is None:
            return Combined(errors[:, 0], shown[:, 0], inverse[:, 0], mixed[:, 0])

        def pooled(terms: Array) -> Array:
            return jnp.zeros_like(terms).at[:, self.keys].add(terms)[:, self.keys]

        variances = errors * pooled(errors)
        total, apart = variances.sum(1), pooled(jnp.ones_like(errors[:1])) == 1
        inverse = safe_divide((variances * pooled(variances) * inverse).sum(1), total**2)
        mixed = jnp.where(apart, mixed, 0).reshape(len(parts), -1)
        return Combined(safe_sqrt(total), jnp.where(apart, shown, 0).sum(1), inverse, mixed)


class Combined(NamedTuple):
    """What some runs add to each output.

    Attributes:
        errors: (outputs, runs).
        shown: The part of their squares that the samples show.
        inverse_dof: One over their degrees of freedom, by Welch and Satterthwaite.
        mixed: (outputs, numbers), the covariance of that part with each number, over its error.
    """

    errors: Array
    shown: Array
    inverse_dof: Array
    mixed: Array
