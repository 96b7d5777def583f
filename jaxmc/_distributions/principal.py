"""The principal components of a covariance, which may be singular or have repeated eigenvalues.

Any F with F Fᵀ = cov gives the right law. So F follows the covariance as a symmetric square root
does, and is turned onto the principal axes by a rotation that has no derivative. The eigenvectors,
whose derivative is infinite at a repeated eigenvalue, are never differentiated.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import motion, safe_divide
from jaxmc._core.numerics import every, precise_matmul

_ORDERS = 4  # The derivatives of a factor are exact up to this order.
# Rounding a correlation's entries moves an eigenvalue by about eps·√d. One within so many times
# that is zero, and one below so many times eps·d is negative.
_NULL_ROUNDINGS, _NEGATIVE_ROUNDINGS = 1.0, 16.0


class Principal(NamedTuple):
    """A covariance, factored.

    Attributes:
        factor: (d, d), with orthogonal columns that fall in length.
        whitener: Its inverse on its range, with no derivative.
        valid: Whether the covariance is symmetric, with no negative eigenvalue.
        singular: Whether it has a zero one.
    """

    factor: Array
    whitener: Array
    valid: Array
    singular: Array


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


def _moving_root(roots: Array, change: Array) -> Array:
    """The square root of diag(`roots`)² + `change`. Each turn gives one more of its derivatives."""
    sums = roots[:, None] + roots[None]
    step = change / sums
    for _ in range(_ORDERS - 1):
        step = (change - precise_matmul(step, step)) / sums
    return jnp.diag(roots) + step


def principal(cov: Array) -> Principal:
    """Factor `cov`, shaped (d, d)."""
    cov = jnp.asarray(cov)
    eps, variances = float(jnp.finfo(cov.dtype).eps), jnp.diagonal(cov)
    # The correlation is what is factored, or a component on a small scale would be lost.
    varies, widest = variances > 0, lax.stop_gradient(variances.max())
    scales = jnp.sqrt(jnp.where(varies, variances, jnp.where(widest > 0, widest, 1)))
    correlation = (cov + cov.T) / 2 / scales[:, None] / scales[None]
    frozen, units = lax.stop_gradient((correlation, scales))
    # Rayleigh quotients, since a solver's small eigenvalues drown in the largest one's rounding.
    vectors = eigenvectors(frozen)
    values = (vectors * precise_matmul(frozen, vectors)).sum(0)
    null = values < _NULL_ROUNDINGS * eps * len(cov) ** 0.5
    roots = jnp.sqrt(jnp.where(null, 0, values))
    # A root has no derivative at zero. So a derivative is that of a covariance one rounding away.
    change = precise_matmul(precise_matmul(vectors.T, motion(correlation)), vectors)
    lifted = _moving_root(jnp.maximum(roots, eps**0.5), change)
    root = _unless_differentiated(jnp.diag(roots), lifted)

    unturned = (units / units.max())[:, None] * vectors * roots[None]
    turn = eigenvectors(precise_matmul(unturned.T, unturned))
    turn *= signs_of(precise_matmul(unturned, turn))
    factor = scales[:, None] * precise_matmul(precise_matmul(vectors, root), turn)
    inverse = jnp.where(null[None], 0, safe_divide(vectors, roots[None])) / units[:, None]
    sound = (
        jnp.isfinite(cov),
        is_symmetric(cov),
        values > -_NEGATIVE_ROUNDINGS * eps * len(cov),
    )
    return Principal(factor, precise_matmul(inverse, turn).T, every(sound), null.any())
