"""A measure's samples as a function of standard normal variates, which is where a search works."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.autodiff import motion
from jaxmc._core.module import Module, PyTree
from jaxmc._distributions.base import Measure, is_continuous, spread_out
from jaxmc._distributions.normal import LOG_ROOT_TWO_PI
from jaxmc._engine.design import Space
from jaxmc._proposals.fitted import flatten_sample

_MAX_DIM = 1024


class Point(NamedTuple):
    """A sample.

    Attributes:
        x: A point of the measure's support.
        log_weight: That of the measure over the normal law: 0 for most distributions.
        ok, rounding_share: See `Draw` and `Placed`.
    """

    x: PyTree
    log_weight: Array
    ok: Array | bool
    rounding_share: Array | float


def has_density(measure: Measure) -> bool:
    """Whether `measure` can give the log density of a sample."""
    try:
        jax.eval_shape(lambda own, x: own._log_density(x), measure, measure._space.like)
    except (TypeError, NotImplementedError):
        return False
    return True


def _check(measure: Measure, user: str) -> None:
    space = measure._space
    if space.keyed and not (is_continuous(measure) and has_density(measure)):
        raise TypeError(
            f"{user} must steer the samples, but this measure draws them from a key and has no "
            "continuous density. Build it from jaxmc's own distributions, or pass a simulator's "
            "noise as a Normal."
        )
    dim = sum(leaf.size for leaf in jax.tree.leaves(space.like)) if space.keyed else space.dim
    if not 0 < dim <= _MAX_DIM:
        raise ValueError(f"{user} searches from 1 to {_MAX_DIM:,} dimensions; got {dim:,}.")


class Frame(Module):
    """The measure's own map from its variates.

    One that draws from a key has none. Its samples are then `centre + spread · sinh(z)`, for the
    median and spread of a few of its draws, and are weighted by its density.
    """

    def __init__(self, measure: Measure) -> None:
        self.measure, self.centre, self.spread = measure, None, None

    @classmethod
    def of(cls, measure: Measure, user: str) -> Frame:
        """The frame of `measure`, or an error that names its `user`."""
        _check(measure, user)
        if not measure._space.keyed:
            return cls(measure)
        draws = jax.vmap(flatten_sample)(spread_out(measure, 64)).astype(measure._space.dtype)
        low, centre, high = jnp.quantile(draws, np.array([0.2, 0.5, 0.8], draws.dtype), axis=0)
        return cls(measure)._replace(centre=centre, spread=(high - low) / 2)

    @property
    def dim(self) -> int:
        """The number of variates."""
        return self.measure._space.dim if self.centre is None else len(self.centre)

    @property
    def space(self) -> Space:
        """What a draw from a `Cover` of this frame consumes."""
        space = self.measure._space
        return space._replace(dim=self.dim + 1, keyed=False, bounded=False, searched=True)

    def at(self, z: Array) -> Point:
        """The sample that `z` stands for."""
        measure = self.measure
        if self.centre is None or self.spread is None:
            (x, weight, ok), rounding_share = measure._from_normals(z)
            log_weight = jnp.zeros((), z.dtype) if weight is None else jnp.log(jnp.abs(weight))
            return Point(x, log_weight.astype(z.dtype), ok, rounding_share)
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, z.dtype), measure._space.like)
        x = ravel_pytree(zeros)[1](self.centre + self.spread * jnp.sinh(z))
        x = jax.tree.map(lambda a, like: a.astype(like.dtype), x, measure._space.like)
        log_slopes = jnp.log(self.spread * jnp.cosh(z)) + z * z / 2 + LOG_ROOT_TWO_PI
        log_weight = measure._log_density(x).astype(z.dtype) + log_slopes.sum()
        return Point(measure._or_typical(log_weight != -np.inf, x), log_weight, True, 0.0)

    def held(self, z: Array) -> Point:
        """The same, where the measure's parameters change the weight and move only the support.

        Were the sample to follow them, the derivative of a sharp likelihood would be mostly noise.
        """
        measure = self.measure._lumped()
        if not has_density(measure) or measure._space.atoms:
            return self.at(z)
        point = lax.stop_gradient(self).at(z)
        x, log_jacobian = measure._motion().carry(point.x)
        log_density = measure._log_density(x).astype(z.dtype)
        change = motion(jnp.where(jnp.isfinite(log_density), log_density, 0))
        change += jnp.asarray(log_jacobian).astype(z.dtype)
        if not measure._space.keyed:  # A singular normal has no density, and must be followed.
            x = jax.tree.map(partial(jnp.where, jnp.isnan(log_density)), self.at(z).x, x)
            change = jnp.where(jnp.isnan(log_density), 0, change)
        return point._replace(x=x, log_weight=point.log_weight + change)

    def followed(self, z: Array) -> Point:
        """The same, where the sample follows the measure's parameters if it can."""
        return self.at(z) if self.centre is None else self.held(z)
