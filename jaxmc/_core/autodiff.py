"""Small functions that steer `grad` and `vmap`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.module import PyTree


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def forbid_gradient(tree: PyTree, message: str) -> PyTree:
    """`tree`, unchanged; differentiating with respect to anything it depends on raises."""
    return tree


@partial(forbid_gradient.defjvp, symbolic_zeros=True)
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    if not tangents_of(jax.tree.leaves(tangents)):
        return primals[0], tangents[0]
    raise TypeError(message)


def tangents_of(tangents: Sequence[Any]) -> dict[int, Array]:
    """Those of a custom rule's `tangents` that are not symbolic zeros, by their place."""
    return {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}


def no_tangent(like: Array) -> SymbolicZero:
    """What a custom rule gives for a result that does not move."""
    return SymbolicZero(jax.typeof(like).to_tangent_aval())


@jax.custom_jvp
def nudge(x: Array, lower: Array, upper: Array) -> Array:
    """`x` clipped to undo a rounding error, with the derivative of `x` itself."""
    return jnp.minimum(jnp.maximum(x, lower), upper)


@nudge.defjvp
def _pass_through(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return nudge(*primals), tangents[0]


def motion(x: Array) -> Array:
    """Zero, with the derivative of `x`, which must be finite."""
    return x - lax.stop_gradient(x)


def safe_sqrt(x: Array) -> Array:
    """The square root, with a zero derivative at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def safe_divide(numerator: Array, denominator: Array) -> Array:
    """The quotient, with a zero denominator read as one."""
    return numerator / jnp.where(denominator == 0, 1, denominator)


def nan_unless(ok: Array | bool, tree: PyTree) -> PyTree:
    """`tree`, or NaN unless `ok`: by a product, so that no derivative is a plausible zero."""
    return jax.tree.map(lambda a: a * jnp.where(ok, jnp.ones((), a.dtype), np.nan), tree)


@jax.custom_batching.custom_vmap
def largest_in_batch(number: Array) -> Array:
    """`number`; under `vmap`, its maximum over the batch.

    Control flow that depends on the result stays a real branch instead of running both sides.
    """
    return number


@largest_in_batch.def_vmap
def _over_batch(_size: int, _batched: Any, number: Array) -> tuple[Array, bool]:
    return largest_in_batch(number.max(0)), False


def log_where(condition: Array, x: Array) -> Array:
    """`log(x)` where `condition` holds and −inf elsewhere, with a finite derivative."""
    return jnp.where(condition, jnp.log(jnp.where(condition, x, 1)), -np.inf)


def log_complement(log_mass: Array) -> Array:
    """`log(1 − exp(log_mass))` of a negative number, accurate at both ends."""
    small = log_mass < -0.7
    near = jnp.log1p(-jnp.exp(jnp.where(small, log_mass, -1)))
    return jnp.where(small, near, jnp.log(-jnp.expm1(jnp.where(small, -1, log_mass))))
