"""Transport maps from even points to weighted ones: what all give, and those that need no pilot.

A map T gives ∫ f dp = E f(T(V)) p(T(V)) / q(T(V)), where q is the density of T(V). Its results are
the uniforms that a bounded measure is drawn from, or the normal variates behind any other.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.module import Module
from jaxmc._core.numerics import precise_matmul
from jaxmc._core.reductions import row_product, row_sum
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.random import inside

_MOST_DIRECTIONS = 32


class Proposal(Module):
    """The identity, on a measure that is `bounded` or not. Points are the columns of an array.

    Several of `Auto`'s candidates may share one proposal, and so its compiled code, each with a
    `setting` of its own.
    """

    _static: ClassVar[tuple[str, ...]] = ("bounded",)

    def __init__(self, bounded: bool) -> None:
        self.bounded = bounded

    def sample(self, v: Array, coins: Any = None, setting: Any = 0.0) -> tuple[Array, Array]:
        """The points T(`v`), and their weights p/q. A mixture chooses by the uniforms `coins`."""
        return v if self.bounded else standard_quantile(v), jnp.ones_like(v[0])

    def log_prob(self, x: Array, setting: Any = 0.0) -> Array:
        """log q/p at the points `x`. Only `missed_mass` is given it, so it may be rough."""
        return jnp.zeros_like(x[0])

    def fit(self, v: Array, x: Array, sizes: Array, caution: Array) -> Self:
        """The proposal after a round, in which `sample` took `v` to `x`.

        Args:
            v, x: (dim, points), two independent replicates end to end.
            sizes: (points,), the absolute weighted values there, with a mean of one.
            caution: From 1 down to 0 in the last round: how much to keep of what it started with.
        """
        return self


class Periodizing(Proposal):
    """Korobov's map T(v) = 10v³ − 15v⁴ + 6v⁵, on each axis (Sloan and Joe, 1994, section 2.12).

    Its weight 30v²(1 − v)² vanishes at each face along with its slope, so that a lattice sees a
    smooth periodic integrand.
    """

    def sample(self, v: Array, coins: Any = None, setting: Any = 0.0) -> tuple[Array, Array]:
        near = jnp.minimum(v, 1 - v)
        depth = near**3 * (10 + near * (6 * near - 15))
        return inside(jnp.where(v < 0.5, depth, 1 - depth)), row_product(30 * (v * (1 - v)) ** 2)


class Rotation(NamedTuple):
    """The active subspace: eigenvectors of E ∇f ∇fᵀ (Liu and Owen, SIAM J. Numer. Anal. 61, 2023).

    It turns the directions in which f varies most onto the first axes, which even points serve
    best. With a `right` factor its matrix is `I + left @ right`, a product of a few reflections,
    which costs a sample in proportion to its dimension. With none it is `left` itself. `shares` are
    the eigenvalues over their sum.
    """

    left: Array
    right: Array | None
    shares: Array

    @classmethod
    def toward(cls, directions: Array) -> Rotation:
        """From gradients in rows, each of length one or zero, so that a few do not decide."""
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


class Rotated(Proposal):
    """Normal variates along the axes of a `rotation`, and wider as the setting is greater.

    Wider variates have weights that fade in the tails, which tames an integrand that grows there.
    """

    def __init__(self, rotation: Rotation) -> None:
        self.bounded, self.rotation = False, rotation

    @staticmethod
    def _log_ratio(normals: Array, widths: Array) -> Array:
        return row_sum((widths**2 - 1) / 2 * normals**2) - jnp.log(widths).sum()

    def sample(self, v: Array, coins: Any = None, setting: Any = 0.0) -> tuple[Array, Array]:
        normals, widths = standard_quantile(v), self.rotation.widths(setting)
        return self.rotation.forth(normals * widths), jnp.exp(-self._log_ratio(normals, widths))

    def log_prob(self, x: Array, setting: Any = 0.0) -> Array:
        widths = self.rotation.widths(setting)
        return self._log_ratio(self.rotation.back(x) / widths, widths)
