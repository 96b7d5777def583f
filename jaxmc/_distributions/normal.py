"""The normal distribution and its relatives."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr

from jaxmc._core.checks import one_of
from jaxmc._core.numerics import every, precise_matmul
from jaxmc._distributions.base import Distribution, Draw, Facts, InverseMap, Placed, array_space
from jaxmc._distributions.factors import FACTOR_ROUNDINGS, Factored, cholesky, principal
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.probit import log_standard_tail, standard_quantile, standard_tail_quantile
from jaxmc._distributions.univariate import Univariate
from jaxmc._engine.design import Space
from jaxmc._trace.cache import staged
from jaxmc._trace.scopes import SAMPLING

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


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
        cov: Shaped (d, d), symmetric and positive semi-definite; otherwise the estimate is
            `INVALID`. A singular one has no density.
        factor: How it is drawn. `"pca"` gives the first variates, which evenly spread points serve
            best, to the principal components.

    Example:
        >>> pair = mc.MultivariateNormal(jnp.zeros(2), jnp.array([[1.0, 0.6], [0.6, 1.0]]))
        >>> print(f"{mc.expect(key, jnp.prod, pair, 2**14).value:.1f}")
        0.6
    """

    _static = ("factor",)
    factor = "cholesky"  # Stored proposals from before the keyword have none of their own.
    _factored: Factored | None = None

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
        with jax.named_scope(SAMPLING):  # A choice of pivots leaves the law as it is: no switch.
            factored = staged(principal if self.factor == "pca" else cholesky, self.cov)
        return self._replace(_factored=factored)

    @property
    def _components(self) -> Factored:
        own = self._factored or self._read()._factored
        assert own is not None
        return own

    @property
    def _space(self) -> Space:
        return array_space(self.mean, bounded=False, everywhere=True)

    def _facts(self) -> Facts:
        facts = Facts(every([jnp.isfinite(self.mean), self._components.valid]))
        return facts._replace(crowding=FACTOR_ROUNDINGS) if self.factor == "pca" else facts

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        variances = xp.diagonal(self.cov)
        return self.mean, xp.where(variances == 0, np.inf, xp.sqrt(variances))

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._from_normals(standard_quantile(u)).draw

    def _from_normals(self, z: Array) -> Placed:
        return Placed(Draw(self.mean + precise_matmul(self._components.factor, z)))

    def _to_normals(self, x: Array) -> Array:
        return precise_matmul(self._components.whitener, x - self.mean)

    def _log_density(self, x: Array) -> Array:
        singular = self._components.singular
        factor = jnp.linalg.cholesky(jnp.where(singular, jnp.eye(x.size, dtype=x.dtype), self.cov))
        log_density = gaussian_log_density(x, self.mean, factor, invert_factor(factor))
        return jnp.where(singular, np.nan, log_density)

    def _inverse(self) -> InverseMap:
        return super()._inverse()._replace(locate=lambda x: ndtr(self._to_normals(x)))
