"""NumPyro and Distrax distributions as measures, recognised without importing either library."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._engine.autodiff import forbid_gradient
from jaxmc._engine.kernel import Space
from jaxmc._engine.module import PyTree, is_real
from jaxmc._engine.opaque import Opaque
from jaxmc._measures.base import SCORE_ADVICE, Distribution, Draw, Measure, every
from jaxmc._measures.indices import all_indices
from jaxmc._measures.parameters import float_type
from jaxmc._measures.univariate import Univariate

_WRAPPERS = ("Independent", "ExpandedDistribution")


def _library(item: Any) -> str | None:
    for cls in type(item).__mro__:
        library = cls.__module__.partition(".")[0]
        if cls.__name__ == "Distribution" and library in ("numpyro", "distrax"):
            return library
    return None


def is_measure(item: Any) -> bool:
    """Whether `as_measure` accepts `item`."""
    return isinstance(item, Measure) or _library(item) is not None


def as_measure(item: Any, name: str = "measure") -> Measure:
    """`item` as a `Measure`; `name` is what to call it in an error."""
    if isinstance(item, Measure):
        return item
    if _library(item) is None:
        raise TypeError(
            f"{name} must be a jaxmc measure such as Box(lower, upper) or Normal(loc, scale), or a "
            f"NumPyro or Distrax distribution; got {type(item).__name__}."
        )
    invertible = Invertible(item)
    try:
        like = Foreign(item)._like()
        inverted = jax.eval_shape(invertible._quantile, like) if is_real(like) else None
    except (NotImplementedError, AttributeError, ImportError):  # Some quantiles need TensorFlow.
        return Foreign(item)
    return invertible if inverted is not None and inverted.shape == like.shape else Foreign(item)


def as_distribution(item: Any, name: str) -> Measure:
    """`item` as a `Measure` of total mass one."""
    measure = as_measure(item, name)
    if not measure._is_probability:
        raise TypeError(
            f"{name} must be a probability distribution; got {type(item).__name__}. Use Uniform in "
            "place of Box and Categorical in place of Indices, or call integrate."
        )
    return measure


def measure_or_function(item: Any, name: str) -> Measure | Opaque:
    """`item` as a `Measure`, or as a function that is to give one."""
    return Opaque(item) if callable(item) and not is_measure(item) else as_measure(item, name)


def _as_array(leaf: Any) -> Any:
    """A Python float as an array, so that a new value of it compiles nothing."""
    return jnp.asarray(leaf) if isinstance(leaf, float) else leaf


def _elementwise(dist: Any) -> Any:
    """`dist` without the wrappers that only reshape it."""
    while type(dist).__name__ in _WRAPPERS:
        dist = dist.base_dist if _library(dist) == "numpyro" else dist.distribution
    return dist


def _nested(dist: Any) -> Iterator[Any]:
    """`dist` and the distributions that it is made of."""
    yield dist
    for field in vars(dist).values():
        for item in jax.tree.leaves(field, is_leaf=lambda node: _library(node) is not None):
            if _library(item):
                yield from _nested(item)


class Foreign(Distribution):
    """A distribution drawn by its own `sample` method; its batch and event axes form one sample."""

    def __init__(self, dist: Any) -> None:
        self.dist = Opaque(jax.tree.map(_as_array, dist))

    def _sample(self, key: Any) -> PyTree:
        dist = self.dist.unwrap()
        return dist.sample(key) if _library(dist) == "numpyro" else dist.sample(seed=key)

    def _like(self) -> PyTree:
        return jax.eval_shape(lambda: self._sample(jax.random.key(0)))

    def _typical(self) -> PyTree:
        return lax.stop_gradient(self._sample(jax.random.key(0)))

    @property
    def _space(self) -> Space:
        dtype = float_type(*jax.tree.leaves(self._like()), *self.dist.arrays)
        return Space(0, dtype, keyed=True, bounded=False)

    def _reparameterized(self) -> bool:
        dist = self.dist.unwrap()
        if _library(dist) == "numpyro":
            return dist.has_rsample
        # Distrax does not say. Its samplers are differentiable unless a choice is made inside.
        choices = ("Categorical", "Bernoulli", "Quantized", "Mixture", "Multinomial")
        names = [cls.__name__ for part in _nested(dist) for cls in type(part).__mro__]
        return not any(choice in name for name in names for choice in choices)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        if self._reparameterized():
            return Draw(self._sample(key))
        message = SCORE_ADVICE.format(type(self.dist.unwrap()).__name__, "its parameters")
        dist = self.dist._replace(arrays=forbid_gradient(self.dist.arrays, message))
        return Draw(self._replace(dist=dist)._sample(key))

    def _log_pdf(self, x: PyTree) -> Array:
        dist = _elementwise(self.dist.unwrap())
        # Outside the support, both libraries may give NaN or even a finite number.
        if _library(dist) == "numpyro":
            within = dist.support(x)
            mask = within.reshape(within.shape + (1,) * (x.ndim - within.ndim))
            return jnp.where(within, dist.log_prob(jnp.where(mask, x, self._typical())), -np.inf)
        if (support := self._support()) is None:
            return dist.log_prob(x)
        outside = (x < support[0]) | (x > support[1])
        return jnp.where(outside, -np.inf, dist.log_prob(jnp.where(outside, self._typical(), x)))

    def _log_density(self, x: PyTree) -> Array:
        return self._log_pdf(x).sum().astype(self._space.dtype)

    def _support(self) -> tuple[Any, Any] | None:
        dist = _elementwise(self.dist.unwrap())
        if not is_real(self._like()) or dist.event_shape != ():
            return None
        if _library(dist) == "numpyro":
            support = dist.support
            return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
        known = {"Gamma": (0.0, np.inf), "Beta": (0.0, 1.0)}
        return (dist.low, dist.high) if hasattr(dist, "low") else known.get(type(dist).__name__)

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        dist, like = self.dist.unwrap(), self._like()
        if _library(dist) == "numpyro" and dist.has_enumerate_support and like.shape == ():
            atoms = dist.enumerate_support()
        elif type(dist).__name__ in ("Bernoulli", "Categorical") and like.shape == ():
            count = getattr(dist, "num_categories", 2)
            atoms = all_indices([count], limit)[:, 0].astype(like.dtype)
        else:
            return None
        return atoms, jnp.exp(jax.vmap(self._log_density)(atoms))

    def _valid(self) -> Array:
        dist = _elementwise(self.dist.unwrap())
        checks = [~jnp.isnan(self._log_density(self._typical()))]
        for name, constraint in getattr(dist, "arg_constraints", {}).items():
            if name in vars(dist) and "Dependent" not in type(constraint).__name__:
                checks.append(constraint(getattr(dist, name)))
        return every(checks)


class Invertible(Foreign, Univariate):
    """A foreign distribution with a quantile function, which every method can then use."""

    @property
    def _template(self) -> Array:
        like = self._like()
        return np.zeros(like.shape, like.dtype)  # type: ignore[return-value]

    _space = Univariate._space
    _draw = Univariate._draw

    def _typical(self) -> PyTree:
        return Measure._typical(self)

    def _quantile(self, u: Array) -> Array:
        return _elementwise(self.dist.unwrap()).icdf(u).astype(u.dtype)

    def _cdf(self, x: Array) -> Array:
        return _elementwise(self.dist.unwrap()).cdf(x)
