"""The normal distribution and its relatives.

A covariance may be singular or have repeated eigenvalues. Any F with F Fᵀ = cov gives the right
law. So F follows the covariance as a symmetric square root does, and is turned onto the principal
axes by a rotation that has no derivative. The eigenvectors, whose derivative is infinite at a
repeated eigenvalue, are never differentiated.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr

from jaxmc._core.autodiff import motion, safe_divide
from jaxmc._core.checks import one_of
from jaxmc._core.numerics import every, precise_matmul
from jaxmc._distributions.base import Distribution, Draw, Facts, InverseMap, Placed, array_space
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.probit import log_standard_tail, standard_quantile, standard_tail_quantile
from jaxmc._distributions.univariate import Univariate
from jaxmc._engine.design import Space
from jaxmc._trace.cache import staged

_ORDERS = 4  # The derivatives of a factor are exact up to this order.
# Rounding a correlation's entries moves an eigenvalue by about eps·√d. One within so many times
# that is zero, and one below so many times eps·d is negative.
_NULL_ROUNDINGS, _NEGATIVE_ROUNDINGS = 1.0, 16.0
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# How many times that error is taken for a sample that is drawn through computed eigenvectors.
FACTOR_ROUNDINGS = 4.0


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


class Normal(Univariate):
    """Independent normal components.

    Args:
        loc: Means. A sample has the broadcast shape of the two parameters.
        scale: Standard deviations. Zero is allowed, but has no density.

    Example:
        >>> print(f"{mc.expect(key, jnp.cos, mc.Normal(0.0, 1.0), 2**16).value:.2f}")
        0.61
    """

    _everywhere = True

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        self.loc, self.scale = parameters("Normal", loc=loc, scale=scale)

    def _valid(self) -> Array:
        return every([jnp.isfinite(self.loc), jnp.isfinite(self.scale), self.scale >= 0])

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        return self.loc, xp.where(self.scale == 0, np.inf, self.scale)

    def _quantile(self, u: Array) -> Array:
        return self.loc + self.scale * standard_quantile(u)

    def _from_normal(self, z: Array) -> Array:
        return self.loc + self.scale * z

    def _log_pdf(self, x: Array) -> Array:
        return -0.5 * ((x - self.loc) / self.scale) ** 2 - jnp.log(self.scale) - LOG_ROOT_TWO_PI

    def _log_tail(self, x: Array, upper: Array) -> Array:
        z = (x - self.loc) / self.scale
        return log_standard_tail(jnp.where(upper, -z, z))

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        z = standard_tail_quantile(log_mass)
        return self.loc + self.scale * jnp.where(upper, -z, z)


class LogNormal(Univariate):
    """Independent components whose logarithms are `Normal(loc, scale)`.

    Args:
        loc: Means of the logarithm.
        scale: Standard deviations of the logarithm.
    """

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        self.loc, self.scale = parameters("LogNormal", loc=loc, scale=scale)

    @property
    def _normal(self) -> Normal:
        return Normal(self.loc, self.scale)

    def _valid(self) -> Array:
        return self._normal._valid()

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        median = xp.exp(self.loc)
        return median, xp.where(self.scale == 0, np.inf, median * self.scale)

    def _quantile(self, u: Array) -> Array:
        return jnp.exp(self._normal._quantile(u))

    def _from_normal(self, z: Array) -> Array:
        return jnp.exp(self._normal._from_normal(z))

    def _log_pdf(self, x: Array) -> Array:
        log = jnp.log(jnp.where(x <= 0, 1, x))
        return jnp.where(x <= 0, -np.inf, self._normal._log_pdf(log) - log)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        tail = self._normal._log_tail(jnp.log(jnp.where(x <= 0, 1, x)), upper)
        return jnp.where(x <= 0, jnp.where(upper, jnp.zeros_like(tail), -np.inf), tail)

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        return jnp.exp(self._normal._tail_quantile(log_mass, upper))


def gaussian_log_density(x: Array, mean: Array, factor: Array, whitener: Array) -> Array:
    """The log density at `x`, given a Cholesky factor of the covariance and its inverse."""
    z = precise_matmul(whitener, x - mean)
    return -0.5 * (z**2).sum() - jnp.log(jnp.diagonal(factor)).sum() - x.size * LOG_ROOT_TWO_PI


def invert_factor(factor: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    return solve_triangular(factor, jnp.eye(factor.shape[-1], dtype=factor.dtype), lower=True)


class MultivariateNormal(Distribution):
    """A normal vector.

    Args:
        mean: Shaped (d,).
        cov: Shaped (d, d), symmetric and positive definite; otherwise the estimate is `INVALID`.
        factor: How it is drawn. `"pca"` gives the first variates, which evenly spread points serve
            best, to the principal components. It takes a singular `cov` too, which has no density.

    Example:
        >>> pair = mc.MultivariateNormal(jnp.zeros(2), jnp.array([[1.0, 0.6], [0.6, 1.0]]))
        >>> print(f"{mc.expect(key, jnp.prod, pair, 2**14).value:.1f}")
        0.6
    """

    _static = ("factor",)
    factor = "cholesky"  # Stored proposals from before the keyword have none of their own.
    _principal: Principal | None = None

    def __init__(self, mean: Numbers, cov: Numbers, *, factor: str = "cholesky") -> None:
        self.mean, self.cov = parameters("MultivariateNormal", broadcast=False, mean=mean, cov=cov)
        if self.mean.ndim != 1 or self.cov.shape != 2 * self.mean.shape:
            raise ValueError(
                f"MultivariateNormal needs mean shaped (d,) and cov (d, d); got {self.mean.shape} "
                f"and {self.cov.shape}. For independent components use Normal."
            )
        if one_of("factor", factor, ("cholesky", "pca")) != self.factor:
            self.factor = factor

    def _read(self) -> Self:
        if self.factor == "cholesky":
            return self
        return self._replace(_principal=staged(principal, self.cov))

    @property
    def _components(self) -> Principal | None:
        return self._principal or self._read()._principal

    @property
    def _space(self) -> Space:
        return array_space(self.mean, bounded=False, everywhere=True)

    def _facts(self) -> Facts:
        cov, finite = jnp.asarray(self.cov), jnp.isfinite(self.mean)
        if components := self._components:
            return Facts(every([finite, components.valid]), crowding=FACTOR_ROUNDINGS)
        return Facts(every([finite, jnp.isfinite(jnp.linalg.cholesky(cov)), is_symmetric(cov)]))

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        variances = xp.diagonal(self.cov)
        return self.mean, xp.where(variances == 0, np.inf, xp.sqrt(variances))

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._from_normals(standard_quantile(u)).draw

    def _from_normals(self, z: Array) -> Placed:
        own = self._components
        factor = own.factor if own else jnp.linalg.cholesky(self.cov)
        return Placed(Draw(self.mean + precise_matmul(factor, z)))

    def _to_normals(self, x: Array) -> Array:
        own = self._components
        whitener = own.whitener if own else invert_factor(jnp.linalg.cholesky(self.cov))
        return precise_matmul(whitener, x - self.mean)

    def _log_density(self, x: Array) -> Array:
        own = self._components
        singular = own.singular if own else False
        factor = jnp.linalg.cholesky(jnp.where(singular, jnp.eye(x.size, dtype=x.dtype), self.cov))
        log_density = gaussian_log_density(x, self.mean, factor, invert_factor(factor))
        return jnp.where(singular, np.nan, log_density)

    def _inverse(self) -> InverseMap:
        return super()._inverse()._replace(locate=lambda x: ndtr(self._to_normals(x)))
