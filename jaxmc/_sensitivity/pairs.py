"""Two samples on common or independent variates, and their difference."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._engine.kernel import Term
from jaxmc._engine.space import Space

Variates = tuple[Array, Any]


def pair_space(space: Space, common: bool) -> Space:
    """What two samples of `space` consume."""
    return space if common else space._replace(dim=2 * space.dim)


def pair_variates(u: Array, key: Any, common: bool) -> tuple[Variates, Variates]:
    """The variates of two samples, from those of `pair_space`."""
    if common:
        return (u, key), (u, key)
    half, other = len(u) // 2, None if key is None else jax.random.fold_in(key, 2**31)
    return (u[:half], key), (u[half:], other)


def subtract(a: Term, b: Term, eps: float, step: Array | float = 1.0) -> Term:
    """The term (a − b)/step, for values that were computed to the relative precision `eps`."""
    shapes = [jax.tree.map(jnp.shape, term.value) for term in (a, b)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"f and g must return one structure and shape; got {shapes[0]} and {shapes[1]}."
        )

    def quotient(x: Array, y: Array) -> Array:
        dtype = x.dtype if jnp.iscomplexobj(x) else y.dtype
        return (x.astype(dtype) - y.astype(dtype)) / jnp.asarray(step).astype(dtype)

    def noise(value: Array, x: Array, y: Array) -> Array:
        size = eps / 4 * (jnp.abs(x) + jnp.abs(y)) / jnp.asarray(step).astype(x.real.dtype)
        return jax.lax.complex(size, size) if jnp.iscomplexobj(value) else size

    value = jax.tree.map(quotient, a.value, b.value)
    rounding = jax.tree.map(noise, value, a.value, b.value)
    return a._replace(value=value, ok=a.ok & b.ok, noise=rounding)
