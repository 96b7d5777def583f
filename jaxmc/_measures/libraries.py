"""What we ask of a NumPyro or Distrax distribution, without importing either library."""

from __future__ import annotations

import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.module import PyTree, is_array
from jaxmc._measures.base import every

_LIBRARIES = ("numpyro", "distrax")
_WRAPPERS = ("Independent", "ExpandedDistribution")
_CONSTANTS = (type(None), bool, int, float, str, np.dtype)


def _package(item: Any) -> str:
    return str(item.__module__).partition(".")[0]


def library(item: Any) -> str | None:
    """The library whose distribution `item` is, if any."""
    for cls in type(item).__mro__:
        if cls.__name__ == "Distribution" and _package(cls) in _LIBRARIES:
            return _package(cls)
    return None


def is_data(dist: Any) -> bool:
    """Whether `dist` is the library's own code on its leaves, with nothing of the user's in it."""
    leaves, seen = set(map(id, jax.tree.leaves(dist))), set()

    def plain(item: Any) -> bool:
        if isinstance(item, float) and library(dist) == "distrax":
            return id(item) in leaves  # A bijector keeps a Python float as it keeps its structure.
        if isinstance(item, _CONSTANTS) or id(item) in seen:
            return True
        seen.add(id(item))
        if is_array(item) or isinstance(item, jax.ShapeDtypeStruct):
            return id(item) in leaves
        if type(item) in (tuple, list, dict):
            return all(map(plain, item.values() if isinstance(item, dict) else item))
        if isinstance(item, type | types.FunctionType):
            closes_over = isinstance(item, types.FunctionType) and item.__closure__
            return _package(item) in (*_LIBRARIES, "builtins", "jax", "numpy") and not closes_over
        own = _package(type(item)) in _LIBRARIES and hasattr(item, "__dict__")
        return own and all(map(plain, vars(item).values()))

    return plain(dist)


def _elementwise(dist: Any) -> Any:
    """`dist` without the wrappers that only reshape it."""
    while type(dist).__name__ in _WRAPPERS:
        dist = dist.base_dist if library(dist) == "numpyro" else dist.distribution
    return dist


def _nested(dist: Any) -> Iterator[Any]:
    """`dist` and the distributions that it is made of."""
    yield dist
    for field in vars(dist).values():
        for item in jax.tree.leaves(field, is_leaf=lambda node: library(node) is not None):
            if library(item):
                yield from _nested(item)


def is_reparameterized(dist: Any) -> bool:
    """Whether a sample has a derivative in the parameters."""
    if library(dist) == "numpyro":
        return dist.has_rsample
    # Distrax does not say. Its samplers are differentiable unless a choice is made inside.
    choices = ("Categorical", "Bernoulli", "Quantized", "Mixture", "Multinomial")
    names = [cls.__name__ for part in _nested(dist) for cls in type(part).__mro__]
    return not any(choice in name for name in names for choice in choices)


def sample(dist: Any, key: Array) -> PyTree:
    """One draw, batch and event axes together."""
    return dist.sample(key) if library(dist) == "numpyro" else dist.sample(seed=key)


def support(dist: Any) -> tuple[Any, Any] | None:
    """Elementwise bounds of a real sample, where they are known."""
    dist = _elementwise(dist)
    if dist.event_shape != ():
        return None
    if library(dist) == "numpyro":
        region = dist.support
        return getattr(region, "lower_bound", -np.inf), getattr(region, "upper_bound", np.inf)
    known = {"Gamma": (0.0, np.inf), "Beta": (0.0, 1.0)}
    return (dist.low, dist.high) if hasattr(dist, "low") else known.get(type(dist).__name__)


def log_pdf(dist: Any, x: Array, safe: Array) -> Array:
    """The log density of each independent part of `x`; `safe` is any sample in the support."""
    dist = _elementwise(dist)
    # Outside the support, both libraries may give NaN or even a finite number.
    if library(dist) == "numpyro":
        within = dist.support(x)
        mask = within.reshape(within.shape + (1,) * (x.ndim - within.ndim))
        return jnp.where(within, dist.log_prob(jnp.where(mask, x, safe)), -np.inf)
    if not jnp.issubdtype(safe.dtype, jnp.floating) or (ends := support(dist)) is None:
        return dist.log_prob(x)
    outside = (x < ends[0]) | (x > ends[1])
    return jnp.where(outside, -np.inf, dist.log_prob(jnp.where(outside, safe, x)))


def in_range(dist: Any) -> Array:
    """Whether the parameters meet the constraints that the library declares."""
    dist = _elementwise(dist)
    return every(
        constraint(getattr(dist, name))
        for name, constraint in getattr(dist, "arg_constraints", {}).items()
        if name in vars(dist) and "Dependent" not in type(constraint).__name__
    )


def atoms(dist: Any) -> Array | None:
    """Every value of a scalar sample, if they are few enough for the library to list."""
    if library(dist) == "numpyro" and dist.has_enumerate_support:
        return dist.enumerate_support()
    if type(dist).__name__ in ("Bernoulli", "Categorical"):
        return jnp.arange(getattr(dist, "num_categories", 2), dtype=np.int32)
    return None


def quantile(dist: Any, u: Array) -> Array:
    """The elementwise inverse of `cdf`."""
    return _elementwise(dist).icdf(u).astype(u.dtype)


def cdf(dist: Any, x: Array) -> Array:
    """The elementwise distribution function."""
    return _elementwise(dist).cdf(x)
