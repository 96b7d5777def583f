"""The base class of a user's own point set."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import whole_number
from jaxmc._core.module import UserModule
from jaxmc._engine.design import PointGenerator, Points, Space
from jaxmc._engine.random import as_key, derive, indices_of, inside, key_like, words
from jaxmc._points.base import first_points
from jaxmc._points.replicated import MAX_REPLICATES, Replicated
from jaxmc._trace.program import trace
from jaxmc._trace.scopes import pruned
from jaxmc._trace.switches import unread_inputs


class AbstractPointSet(UserModule, Replicated):
    """Subclass this for a method of your own: randomised quasi-Monte Carlo on your points.

    jaxmc runs 8 to 63 replicates, each with a key of its own and a power of two of points, and
    takes the error bar from their spread. It is a pytree, as an `AbstractDistribution` is. See
    [Your own parts](extending.md).

    Attributes:
        extensible: Set it to True if the rows do not depend on `n`. Tolerances, `running` and
            `multilevel` need that.
        replicates: Optionally, the fewest replicates to use.

    Example:
        >>> class Grid(mc.AbstractPointSet):  # For one dimension.
        ...     def points(self, key, indices, dim, n):
        ...         return (indices[:, None].astype(float) + jax.random.uniform(key)) / n
        >>> print(f"{mc.integrate(key, jnp.exp, mc.Box(0.0, 1.0), 2**14, method=Grid()).value:.2f}")
        1.72
    """

    _has_leaves = True
    _max_shifted_dim = 0
    extensible: bool = False

    def __init__(self, *, replicates: int | None = None) -> None:
        if replicates is not None:
            self.replicates = replicates

    def points(self, key: Array, indices: Array, dim: int, n: int) -> Array:
        """Those rows of one set of `n` points, shaped (len(indices), dim).

        The `key` randomises the set, and must leave each row uniform on the unit cube. `indices`
        are traced, and `dim` and `n` are Python integers.
        """
        raise TypeError(
            f"{type(self).__name__} must define points(self, key, indices, dim, n), which gives "
            "those rows of one randomised set of n points."
        )

    def _check(self, space: Space, n: int | None = None) -> None:
        if self.replicates is not None:
            whole_number("replicates", self.replicates, 2, MAX_REPLICATES)
        super()._check(space, n)

    def _check_extensible(self) -> None:
        if not self.extensible:
            raise ValueError(
                "A tolerance, a running estimate and multilevel extend a set as they go. If the "
                f"rows of {type(self).__name__}.points do not depend on n, set extensible = True."
            )

    def _generator(self, seed: Array, space: Space, replicates: int, bits: int) -> PointGenerator:
        return _Replicates(self, seed, space, replicates, 2**bits)

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        return first_points(_Replicates(self, seed, space, 1, n), n)


class _Replicates(PointGenerator):
    """So many randomisations of the `n` points of a user's set."""

    _static = ("space", "replicates", "n")

    def __init__(
        self, points: AbstractPointSet, seed: Array, space: Space, replicates: int, n: int
    ) -> None:
        self.points, self.seed = lax.stop_gradient(points), seed
        self.space, self.replicates, self.n = space, replicates, n

    def batches(self, width: int) -> Callable[[Array], Points]:
        name, dim = f"{type(self.points).__name__}.points", self.space.dim

        def checked(rows: Any) -> Array:
            shape = getattr(rows, "shape", type(rows).__name__)
            if shape != (width, dim) or not jnp.issubdtype(rows.dtype, jnp.floating):
                raise ValueError(
                    f"{name} must return floats shaped (len(indices), dim), here {(width, dim)}; "
                    f"got {getattr(rows, 'dtype', '')} {shape}."
                )
            return jnp.asarray(rows).astype(self.space.dtype).T

        def rows(key: Array, indices: Array) -> Array:
            return self.points.points(key, indices, dim, self.n)

        program = trace(name, rows, key_like(), np.zeros(width, np.int32), then=checked)
        if dim and unread_inputs(pruned(program.jaxpr))[0]:
            raise ValueError(
                f"{name} does not use its key, so all replicates would agree, and give no error "
                "bar. Randomise the set, as with (rows + jax.random.uniform(key, (dim,))) % 1."
            )
        keys = jax.vmap(as_key)(words(derive(self.seed, "set"), (self.replicates, 2), np.float32))

        def points(batch_number: Array) -> Points:
            indices = indices_of(batch_number, width)[0] % np.uint32(self.n)
            u = jax.vmap(program, (0, None), 1)(keys, indices.astype(np.int32))
            # A point outside the cube spoils its weight too, since f may pass over a NaN.
            sound = ((u >= 0) & (u <= 1)).all(0)
            weights = jnp.where(sound, jnp.ones((), u.dtype), np.nan)
            return Points(inside(u) * weights[None], stratum_weight=weights)

        return points
