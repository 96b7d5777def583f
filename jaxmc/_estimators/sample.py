"""Drawing samples."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.checks import whole_number
from jaxmc._base.module import PyTree
from jaxmc._driver.source import Source
from jaxmc._engine.design import Points
from jaxmc._engine.random import as_key, check_key, seed_of
from jaxmc._methods.base import Method, check_method
from jaxmc._methods.plain import Plain
from jaxmc._program.cache import staged
from jaxmc._program.held import Pinned

_MAX_SAMPLES = 2**30


def sample_count(n: Any) -> Pinned:
    """A user's number of samples, static under `jit`."""
    return Pinned(whole_number("n", n, 1, _MAX_SAMPLES))


def at_each(function: Callable[[Array, Any], PyTree], points: Points) -> PyTree:
    """`function(u, key)` on one lane of points, stacked along a first axis."""
    keys = None if points.keys is None else jax.vmap(as_key, 1)(points.keys[:, 0])
    return jax.vmap(function, (1, 0))(points.u[:, 0], keys)


def spoiled(samples: PyTree, good: Array) -> PyTree:
    """`samples`, with NaN, or the lowest integer, in the rows that are not `good`."""

    def spoil(leaf: Array) -> Array:
        rows = good.reshape(-1, *(1,) * (leaf.ndim - 1))
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            return jnp.where(rows, leaf, leaf.dtype.type(jnp.iinfo(leaf.dtype).min))
        return jnp.where(rows, leaf, np.nan) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(spoil, samples)


def _sample(key: Array, source: Source, n: Pinned, method: Method) -> tuple[PyTree, Array]:
    space = source.space
    method._check(space)

    def draw(u: Array, key: Any) -> tuple[PyTree, Array, Array | bool]:
        drawn = source.draw(u, key)
        return drawn.x, drawn.weigh(1 / n.item, u.dtype), drawn.ok

    x, weights, ok = at_each(
        draw, method._without_pilot(space)._points(seed_of(key), n.item, space)
    )
    sound = jnp.all(ok) & source.facts().valid & ~jnp.isnan(weights).any()
    return spoiled((x, weights), sound), sound


def sample(
    key: Array,
    dist: Any,
    n: int | float,
    *,
    method: Method | None = None,
    weights: bool = False,
    proposal: Any = None,
) -> PyTree:
    """Draw exactly `n` samples of `dist`, stacked along a first axis.

    A bad parameter raises; under `jit` it makes every float NaN, and every integer the lowest.

    Args:
        key: A JAX random key.
        dist: A distribution, or with `weights` any measure.
        n: From 1 to 2³⁰. All the samples are held in memory.
        method: By default `Plain()`: independent draws. Any other gives one evenly spread set.
        weights: Return `(samples, weights)`, such that Σ weight·f(sample) estimates ∫ f d`dist`.
        proposal: With `weights`, a distribution to draw from instead. That it covers all of `dist`
            is not checked. A draw outside `dist` becomes a point within it, of weight zero.

    Example:
        >>> mc.sample(key, mc.Normal(jnp.zeros(3), 1.0), 100, method=mc.Sobol()).shape
        (100, 3)
    """
    size, source = sample_count(n), Source.read(dist, proposal)
    if not weights and proposal is not None:
        raise ValueError("Draws from a proposal need their weights. Pass weights=True.")
    if not weights and not source.space.probability:
        raise TypeError(
            f"dist must be a probability distribution; got {type(dist).__name__}. Use Uniform in "
            "place of Box and Categorical in place of Indices, or pass weights=True."
        )
    method = check_method(method) or Plain()
    both, sound = staged(_sample, check_key(key), source, size, method, differentiates=False)
    if not isinstance(sound, jax.core.Tracer) and not sound:
        raise ValueError(
            f"Cannot sample this {type(dist).__name__}: a parameter is NaN or out of range, an "
            "envelope is too low, or a density is missing. Check them against its documentation."
        )
    return both if weights else both[0]
