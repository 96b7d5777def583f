"""Turning the directions in which an integrand varies most onto the first axes.

They are the leading eigenvectors of the mean outer product of its gradients (Liu and Owen, SIAM J.
Numer. Anal. 61, 2023). Each gradient is normalised first, so that a few in a tail do not decide.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import precise_matmul

_MOST_DIRECTIONS = 32


class Rotation(NamedTuple):
    """An orthogonal matrix, and the share of the gradients' squares along each of its columns.

    With a `right` factor it is `I + left @ right`, a product of a few reflections, which costs a
    sample in proportion to its dimension. With none it is `left` itself.
    """

    left: Array
    right: Array | None
    shares: Array

    @classmethod
    def toward(cls, directions: Array) -> Rotation:
        """From unit vectors, or zeros, in rows."""
        dim, dtype = directions.shape[1], directions.dtype
        _, sizes, axes = jnp.linalg.svd(directions, full_matrices=False)
        count = min(len(sizes), _MOST_DIRECTIONS)
        shares = jnp.pad(safe_divide(sizes**2, (sizes**2).sum())[:count], (0, dim - count))
        if dim <= 2 * _MOST_DIRECTIONS:
            q = jnp.linalg.qr(axes[:count].T, mode="complete")[0]
            # A stretch of a few roundings biases every sample. One of Newton's steps removes most.
            return cls(
                q - precise_matmul(q, precise_matmul(q.T, q) - jnp.eye(dim, dtype=dtype)) / 2,
                None,
                shares,
            )
        # The compact form of Schreiber and Van Loan (SIAM J. Sci. Stat. Comput. 10, 1989).
        packed, scales = jnp.linalg.qr(axes[:count].T, mode="raw")
        mirrors = jnp.triu(packed, 1) + jnp.eye(count, dim, dtype=dtype)
        overlaps = scales[:, None] * precise_matmul(mirrors, mirrors.T)
        right = solve_triangular(overlaps, scales[:, None] * mirrors, unit_diagonal=True)
        return cls(-mirrors.T, right, shares)

    def unless(self, idle: Array) -> Rotation:
        """The identity if `idle`."""
        same = jnp.eye(len(self.left), dtype=self.left.dtype) if self.right is None else 0
        return self._replace(left=jnp.where(idle, same, self.left))

    def forth(self, normals: Array) -> Array:
        """The variates whose coordinates along its axes are the columns of `normals`."""
        if self.right is None:
            return precise_matmul(self.left, normals)
        return normals + precise_matmul(self.left, precise_matmul(self.right, normals))

    def back(self, z: Array) -> Array:
        """The inverse of that."""
        if self.right is None:
            return precise_matmul(self.left.T, z)
        return z + precise_matmul(self.right.T, precise_matmul(self.left.T, z))

    def widths(self, strength: Array | float) -> Array:
        """A column of deviations, greater along the axes that matter, by a common `strength`."""
        return jnp.sqrt(1 + strength * jnp.sqrt(self.shares))[:, None]
