"""Factors F of a covariance, with F Fᵀ = cov. It may be singular, or have repeated eigenvalues.

Any such F gives the right law. So each here follows the covariance as a Cholesky factor does, and
is turned by a rotation that has no derivative. Eigenvectors, whose derivative is infinite at a
repeated eigenvalue, are never differentiated. Nor has a root one at zero, so at a singular
covariance the derivative is that of one a rounding away.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._core.autodiff import largest_in_batch, motion
from jaxmc._core.numerics import every, precise_matmul

# Rounding a correlation's entries moves a pivot by about eps·√d. One within so many times that is
# zero, and a factor that leaves an entry off by so many times eps·d is that of no covariance.
NULL_ROUNDINGS, _NEGATIVE_ROUNDINGS = 4.0, 16.0

# A pivot within so many roundings of zero has a derivative that is mostly noise.
_NOISY_ROUNDINGS = 256.0

# How many times the usual rounding is taken for a sample drawn through computed eigenvectors.
FACTOR_ROUNDINGS = 4.0


class Factored(NamedTuple):
    """A covariance, factored.

    Attributes:
        factor: (d, d).
        whitener: Its inverse on its range, with no derivative.
        valid: Whether the covariance is symmetric, with no negative eigenvalue.
        singular: Whether it has a zero one.
    """

    factor: Array
    whitener: Array
    valid: Array
    singular: Array


class Triangular(NamedTuple):
    """The `lower` Cholesky factor of a covariance whose variables are taken in some `order`.

    A column that is `null` stands for zeros, but holds a tiny pivot so that it can be inverted.
    """

    lower: Array
    order: Array
    null: Array
    valid: Array

    @property
    def lifted(self) -> Array:
        """`lower`, with its rows as the covariance has them."""
        return jnp.zeros_like(self.lower).at[self.order].set(self.lower)

    @property
    def factor(self) -> Array:
        """The same, with no tiny pivot."""
        return jnp.where(self.null[None], 0, self.lifted)

    @property
    def whitener(self) -> Array:
        """The inverse of that on its range."""
        rows = jnp.eye(len(self.order), dtype=self.lower.dtype)[self.order]
        return jnp.where(self.null[:, None], 0, solve_triangular(self.lower, rows, lower=True))

    def reordered(self) -> tuple[Triangular, Array]:
        """That of the variables by falling pivot, and the rotation from its `lifted` to this one's.

        A change in a variable's covariances moves all that come after it, by that over its pivot.
        """
        rows = jnp.argsort(jnp.where(self.null, 0, -jnp.diagonal(self.lower)))
        rotation, upper = jnp.linalg.qr(self.lower[rows].T)
        return self._replace(lower=upper.T, order=self.order[rows]), rotation.T

    def following(self, cov: Array) -> Array:
        """`lifted`, with the derivatives of every order that `cov` gives it."""
        change = motion(cov)[self.order][:, self.order]
        for _ in range(2):
            change = solve_triangular(self.lower, change, lower=True).T
        step = jnp.linalg.cholesky(jnp.eye(len(cov), dtype=cov.dtype) + change)
        return precise_matmul(self.lifted, step)


def is_symmetric(cov: Array) -> Array:
    """Whether `cov` is, but for rounding."""
    deviations = jnp.sqrt(jnp.diagonal(cov))
    slack = float(jnp.finfo(cov.dtype).eps) ** 0.5 * deviations[:, None] * deviations[None]
    return (jnp.abs(cov - cov.T) <= slack).all()


def signs_of(columns: Array) -> Array:
    """A sign for each column, so that nearby matrices give nearby samples, as differences need."""
    generic = np.exp(-np.sqrt(np.arange(len(columns)))).astype(columns.dtype)
    return jnp.where(precise_matmul(generic, columns) < 0, -1, 1).astype(columns.dtype)[None]


def eigenvectors(matrix: Array) -> Array:
    """In columns, by falling eigenvalue, and orthogonal to the last digit."""
    vectors = jnp.linalg.eigh(matrix)[1]
    excess = precise_matmul(vectors.T, vectors) - jnp.eye(len(matrix), dtype=matrix.dtype)
    return (vectors - precise_matmul(vectors, excess) / 2)[:, ::-1]


@jax.custom_jvp
def _unless_differentiated(still: Array, moving: Array) -> Array:
    return still


@_unless_differentiated.defjvp
def _follow(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[1], tangents[1]


def pivoted(cov: Array) -> Triangular:
    """With complete pivoting, which is stable at any rank (Higham, 1990).

    The correlation is what is factored, or a component on a small scale would be lost.
    """
    dim, eps, variances = len(cov), float(jnp.finfo(cov.dtype).eps), jnp.diagonal(cov)
    widest, places = variances.max(), np.arange(dim, dtype=np.int32)
    scales = jnp.sqrt(jnp.where(variances > 0, variances, jnp.where(widest > 0, widest, 1)))
    correlation = (cov + cov.T) / 2 / scales[:, None] / scales[None]

    def column(state: tuple[Array, Array], number: Any) -> tuple[tuple[Array, Array], Any]:
        rows, left = state
        pivot = lax.argmax(left, 0, np.int32)
        own = correlation[pivot] - precise_matmul(rows[:, pivot], rows)
        null = ~(own[pivot] > NULL_ROUNDINGS * eps * dim**0.5)
        own = jnp.where(null | (left == -np.inf), 0, own * lax.rsqrt(own[pivot]))
        left = jnp.where(places == pivot, -np.inf, left - own**2)
        return (rows.at[number].set(own), left), (pivot, null)

    # Rounding must not break the ties of the first step.
    start = jnp.zeros_like(cov), (variances > 0).astype(cov.dtype)
    (rows, _), (order, null) = lax.scan(column, start, places)
    off = jnp.abs(correlation - precise_matmul(rows.T, rows))
    lower = rows.T[order] + jnp.diag(jnp.where(null, eps**0.5, 0).astype(cov.dtype))
    valid = (off <= _NEGATIVE_ROUNDINGS * eps * dim).all()
    return Triangular(scales[order, None] * lower, order, null, valid)


def _factored(cov: Array, own: Triangular, leading: Triangular, rotation: Array) -> Factored:
    """From `own`, with the derivative of the one that is `leading`; see `reordered`."""
    moving = precise_matmul(leading.following(cov), rotation)
    valid = every([own.valid, jnp.isfinite(cov), is_symmetric(cov)])
    return Factored(_unless_differentiated(own.factor, moving), own.whitener, valid, own.null.any())


def cholesky(cov: Array) -> Factored:
    """The Cholesky factor; or where there is none, one of the variables in another order."""
    frozen, dim = lax.stop_gradient(cov := jnp.asarray(cov)), len(cov)
    lower, eps = jnp.linalg.cholesky(frozen), float(jnp.finfo(cov.dtype).eps)
    least = (jnp.diagonal(lower) ** 2 / jnp.diagonal(frozen)).min(initial=1)
    found, clear = least > 0, least > _NOISY_ROUNDINGS * eps
    plain = Triangular(lower, jnp.arange(dim, dtype=np.int32), jnp.zeros(dim, bool), found)
    usual = plain, plain, jnp.eye(dim, dtype=cov.dtype)

    def careful() -> Any:
        own = jax.tree.map(partial(jnp.where, found), plain, pivoted(frozen))
        return jax.tree.map(partial(jnp.where, clear), usual, (own, *own.reordered()))

    needed = largest_in_batch((~clear).astype(np.int32)) > 0
    return _factored(cov, *lax.cond(needed, careful, lambda: usual))


def principal(cov: Array) -> Factored:
    """The factor whose columns are orthogonal, and fall in length."""
    own = pivoted(lax.stop_gradient(cov := jnp.asarray(cov)))
    unturned = own.factor / jnp.abs(own.lower).max()
    turn = eigenvectors(precise_matmul(unturned.T, unturned))
    turn *= signs_of(precise_matmul(unturned, turn))
    factor, whitener, *facts = _factored(cov, own, *own.reordered())
    return Factored(precise_matmul(factor, turn), precise_matmul(turn.T, whitener), *facts)
