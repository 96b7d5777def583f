"""What we ask of a NumPyro or Distrax distribution, without importing either library."""

import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.module import PyTree, is_array
from jaxmc._core.numerics import every
from jaxmc._distributions.parameters import float_type

_LIBRARIES = ("numpyro", "distrax")
_TFP = "tensorflow_probability"  # Distrax wraps its distributions.
WRAPPERS = ("Independent", "ExpandedDistribution")
_CONSTANTS = (type(None), bool, int, float, str, np.dtype)
_LAW = ("sample", "_sample_n", "log_prob", "icdf")  # A class that gives one may change the law.
_CHOICES = ("Categorical", "Bernoulli", "Quantized", "Multinomial")


def package(item: Any) -> str:
    """The top-level package of a class or a function."""
    return str(item.__module__).partition(".")[0]


def library(item: Any) -> str | None:
    """The library whose distribution `item` is, if any."""
    for cls in type(item).__mro__:
        if cls.__name__ == "Distribution" and package(cls) in _LIBRARIES:
            return package(cls)
    return None


def kinds(dist: Any) -> Iterator[str]:
    """The names of the library's classes whose law `dist` has, the most particular first."""
    for cls in type(dist).__mro__:
        if package(cls) in _LIBRARIES:
            yield cls.__name__
        if not vars(cls).keys().isdisjoint(_LAW):
            return


def _names(dist: Any) -> set[str]:
    return {cls.__name__ for cls in type(dist).__mro__}


def _is_tfp(dist: Any) -> bool:
    return _TFP in map(package, type(dist).__mro__)


def is_data(owner: Any) -> bool:
    """Whether a distribution or bijector is the library's own code on its leaves, and no more."""
    leaves, seen = set(map(id, jax.tree.leaves(owner))), set()

    def plain(item: Any) -> bool:
        if isinstance(item, float) and package(type(owner)) == "distrax":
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
            return package(item) in (*_LIBRARIES, "builtins", "jax", "numpy") and not closes_over
        # A class that is made inside a function holds its data in closures.
        own = package(type(item)) in _LIBRARIES and "<locals>" not in type(item).__qualname__
        return own and hasattr(item, "__dict__") and all(map(plain, vars(item).values()))

    return plain(owner)


def _elementwise(dist: Any) -> Any:
    """`dist` without the wrappers that only reshape it."""
    while type(dist).__name__ in WRAPPERS:
        dist = dist.base_dist if library(dist) == "numpyro" else dist.distribution
    return dist


def nested(dist: Any) -> Iterator[Any]:
    """`dist` and the distributions that it is made of."""
    yield dist
    for field in vars(dist).values():
        for item in jax.tree.leaves(field, is_leaf=lambda node: library(node) is not None):
            if library(item):
                yield from nested(item)


def is_reparameterized(dist: Any) -> bool:
    """Whether a sample has a derivative in the parameters."""

    def own(part: Any) -> bool:
        if library(part) == "numpyro":
            return part.has_rsample
        if _is_tfp(part):
            return "FULLY" in str(part.reparameterization_type)
        # Distrax does not say. Its samplers are differentiable unless a choice is made inside.
        return not any(choice in name for name in _names(part) for choice in (*_CHOICES, "Mixture"))

    return all(map(own, nested(dist)))


def is_discrete(dist: Any) -> bool:
    """Whether every sample has a mass of its own, whatever its type."""
    if library(dist) == "numpyro":
        try:
            return bool(dist.support.is_discrete)
        except (AttributeError, NotImplementedError):
            return False
    if _is_tfp(dist):
        return "Deterministic" in _names(dist) or _onto_support(dist) is None
    return not _names(dist).isdisjoint((*_CHOICES, "Deterministic"))


def is_whole(dist: Any) -> bool:
    """Whether a discrete sample is made of whole numbers."""
    others = ("Deterministic", "FiniteDiscrete", "Empirical", "TransformedDistribution")
    return _names(dist).isdisjoint(others)


def _onto_support(dist: Any) -> Any:
    """TensorFlow Probability's map from the reals onto the support; None if that is discrete."""
    try:
        return dist.experimental_default_event_space_bijector()
    except NotImplementedError:
        return NotImplemented


def sample(dist: Any, key: Array) -> PyTree:
    """One draw, batch and event axes together."""
    return dist.sample(key) if library(dist) == "numpyro" else dist.sample(seed=key)


def _region(dist: Any) -> Any:
    """NumPyro's support. A class that leaves it out of its pytree is made afresh to find it."""
    if dist.support is None:
        dist = type(dist)(**{name: getattr(dist, name) for name in dist.arg_constraints})
    return dist.support


def feasible(dist: Any, x: Array) -> Array | None:
    """A point of the support that is shaped as `x`, if the library can name one without a draw."""
    try:
        return jnp.broadcast_to(_region(dist).feasible_like(x), x.shape).astype(x.dtype)
    except (AttributeError, NotImplementedError):
        return None


def support(dist: Any) -> tuple[Any, Any]:
    """Elementwise bounds of a sample, infinite where none is known."""
    dist, whole = _elementwise(dist), (-np.inf, np.inf)
    if library(dist) == "numpyro":
        region = _region(dist)
        while hasattr(region, "base_constraint"):
            region = region.base_constraint
        lower, upper = getattr(region, "lower_bound", -np.inf), getattr(region, "upper_bound", None)
        return lower, np.inf if upper is None or "Multinomial" in type(region).__name__ else upper
    if _is_tfp(dist):
        if is_discrete(dist) or (onto := _onto_support(dist)) is NotImplemented or dist.event_shape:
            return whole
        a, b = (onto.forward(jnp.full((), far, dist.dtype)) for far in (-1e30, 1e30))
        ends = jnp.minimum(a, b), jnp.maximum(a, b)
        return tuple(
            jnp.where(jnp.abs(e) < 1e15, e, far) for e, far in zip(ends, whole, strict=True)
        )  # type: ignore[return-value]
    known = {
        "Gamma": (0.0, np.inf),
        "Multinomial": (0.0, np.inf),
        "VonMises": (-np.pi, np.pi),
        **dict.fromkeys(("Beta", "Dirichlet", "Bernoulli", "OneHotCategorical"), (0.0, 1.0)),
    }
    for name in _names(dist) & known.keys():
        return known[name]
    low, high = (getattr(dist, name, None) for name in ("low", "high"))
    return -np.inf if low is None else low, np.inf if high is None else high


def extent(dist: Any) -> tuple[Any, Any]:
    """The location and scale of a family that has both, and otherwise 0 and 1."""
    given = [vars(dist).get(name, vars(dist).get(f"_{name}")) for name in ("loc", "scale")]
    known = all(is_array(a) or isinstance(a, int | float) for a in given)
    return (
        (given[0], given[1]) if known and len({np.shape(a) for a in given} - {()}) < 2 else (0, 1)
    )


def inner_supports(dist: Any) -> list[tuple[Any, Any]]:
    """The bounds of the distributions that `dist` is made of."""
    return [support(part) for part in list(nested(_elementwise(dist)))[1:]]


def _has_total(dist: Any, x: Array) -> Array | bool:
    """Whether a Distrax vector has the sum that its law demands."""
    if _is_tfp(dist) or _names(dist).isdisjoint(("OneHotCategorical", "Multinomial")):
        return True
    return x.sum(-1).astype(np.float32) == jnp.asarray(getattr(dist, "total_count", 1), np.float32)


def log_pdf(dist: Any, x: Array, safe: Array) -> Array:
    """The log density of each independent part of `x`; `safe` is any sample in the support."""
    dist = _elementwise(dist)
    events = tuple(range(x.ndim - len(dist.event_shape), x.ndim))
    # Outside the support, both libraries may give NaN or even a finite number.
    if library(dist) == "numpyro":
        within = _region(dist)(x)
    else:
        value = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(np.float32)
        low, high = (jnp.asarray(end).astype(value.dtype) for end in support(dist))
        within = ((value >= low) & (value <= high)).all(events) & _has_total(dist, x)
        within &= jax.lax.stop_gradient(dist.log_prob(x)) > -np.inf
    mask = within.reshape(within.shape + (1,) * (x.ndim - within.ndim))
    log = dist.log_prob(jnp.where(mask, x, safe))
    return jnp.where(within & ~jnp.isnan(log), log, -np.inf)


def in_range(dist: Any, x: Array) -> Array:
    """Whether the parameters meet the library's constraints, and give the sample `x` a density."""
    try:
        checks = [~jnp.isnan(dist.log_prob(x))]
    except NotImplementedError:
        checks = []
    dist = _elementwise(dist)
    checks += [
        constraint(getattr(dist, name))
        for name, constraint in getattr(dist, "arg_constraints", {}).items()
        if name in vars(dist) and "Dependent" not in type(constraint).__name__
    ]
    return every(checks)


def within_reach(dist: Any, x: Array) -> Array | None:
    """Whether the counts are small enough for the library's Poisson and binomial samplers.

    These reject by a difference of log factorials, whose rounding error grows with the count.
    The answer is None if neither is used.
    """
    parts = [
        part
        for part in nested(dist)
        if any("Poisson" in name or "Binomial" in name for name in _names(part))
        or (_is_tfp(part) and "Multinomial" in type(part).__name__)
    ]
    if not parts:
        return None
    dtype = float_type(*jax.tree.leaves(dist))
    sizes = [x, *(getattr(part, name, None) for part in parts for name in ("total_count", "rate"))]
    most = 2**-7 / float(jnp.finfo(dtype).eps)
    return every(jnp.asarray(size).astype(dtype) <= most for size in sizes if size is not None)


def atoms(dist: Any) -> Array | None:
    """Every value of a scalar sample, if they are few enough for the library to list."""
    if library(dist) == "numpyro" and dist.has_enumerate_support:
        return dist.enumerate_support()
    if library(dist) == "distrax" and not _names(dist).isdisjoint(("Bernoulli", "Categorical")):
        return jnp.arange(getattr(dist, "num_categories", 2), dtype=np.int32)
    return None


def quantile(dist: Any, u: Array) -> Array:
    """The elementwise inverse of `cdf`."""
    return _elementwise(dist).icdf(u).astype(u.dtype)


def cdf(dist: Any, x: Array) -> Array:
    """The elementwise distribution function."""
    return _elementwise(dist).cdf(x)
