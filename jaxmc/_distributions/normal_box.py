"""A normal law and a box, as a user gives them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.autodiff import nan_unless
from jaxmc._core.module import Module
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.base import array_space
from jaxmc._distributions.brownian import Brownian, is_rising
from jaxmc._distributions.normal import MultivariateNormal, Normal
from jaxmc._distributions.parameters import Numbers, parameters, shaped
from jaxmc._distributions.separation import Separated, separate
from jaxmc._engine.design import Space

_MAX_DIM = 1024


def _moments(dist: Normal | MultivariateNormal | Brownian) -> tuple[Array, Array]:
    """The mean and the covariance of a flat sample. Bad parameters give no covariance."""
    if isinstance(dist, MultivariateNormal):
        return jnp.asarray(dist.mean), jnp.asarray(dist.cov)
    if isinstance(dist, Normal):
        return jnp.ravel(dist.loc), jnp.diag(jnp.ravel(dist.scale * jnp.abs(dist.scale)))
    times = nan_unless(jnp.asarray(is_rising(dist.times)), jnp.asarray(dist.times))
    cov = jnp.minimum(times[:, None], times[None])
    cov = cov if dist.cov is None else jnp.kron(cov, jnp.atleast_2d(dist.cov))
    return jnp.zeros(len(cov), cov.dtype), cov


class TruncatedNormal(Module):
    """A normal `dist` between bounds. It is no `Measure`, since its weights need normalising."""

    _instead = (
        "Its draws are weighted. So it serves only as the whole measure of expect, or of sample "
        "with weights=True, and takes no proposal or controls."
    )

    def __init__(self, user: str, dist: Any, lower: Numbers, upper: Numbers) -> None:
        self.dist = dist
        if not isinstance(self.dist, Normal | MultivariateNormal | Brownian):
            raise TypeError(
                f"{user} needs jaxmc's own Normal, MultivariateNormal or Brownian; got "
                f"{type(dist).__name__}. For another library's normal, write "
                "mc.MultivariateNormal(mean, cov); for any other law, use probability."
            )
        like = self.dist._space.like
        if not 0 < like.size <= _MAX_DIM:
            raise ValueError(f"{user} serves 1 to {_MAX_DIM:,} variables; got {like.size:,}.")
        bounds = parameters(user, lower=lower, upper=upper)
        try:
            self.lower, self.upper = (shaped(end, like.shape, like.dtype) for end in bounds)
        except ValueError:
            raise ValueError(
                f"{user}'s bounds, shaped {bounds[0].shape}, do not fit samples shaped "
                f"{like.shape}. For many boxes use jax.vmap."
            ) from None
        if not is_traced(bounds) and not np.all(np.less_equal(*bounds)):
            raise ValueError(
                f"{user} needs lower <= upper in every variable, and no NaN; got {bounds[0]} and "
                f"{bounds[1]}. For an open side use jnp.inf."
            )

    @property
    def _space(self) -> Space:
        return array_space(self.lower, bounded=False)

    def _separated(self) -> Separated:
        return separate(*_moments(self.dist), jnp.ravel(self.lower), jnp.ravel(self.upper))
