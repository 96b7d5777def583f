"""Real samples that may fall on an atom, where `_log_density` gives a mass and not a density.

Any mass outweighs any density. So two laws can be compared at a point only if the same elements of
it are atoms of both (Wu, Srivastava, Hay, Du and Russell, ICML 2018).
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.module import PyTree, is_real
from jaxmc._base.numerics import every
from jaxmc._engine.space import Space
from jaxmc._measures.base import Measure


def has_atoms(space: Space) -> bool:
    """Whether an array from `space` may fall on an atom, once it is seen as real."""
    return space.atoms or not jnp.issubdtype(space.like.dtype, jnp.inexact)


def is_at(atom: Array, x: Array) -> Array:
    """Whether each element of `x` is that of `atom`, but for the rounding of a map."""
    return jnp.abs(atom - x) <= 4 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x)


def _on_atoms(measure: Measure, x: PyTree) -> list[Array]:
    pairs = zip(*map(jax.tree.leaves, (measure._snap(x), x)), strict=True)
    return [is_at(atom, leaf) for atom, leaf in pairs if is_real(leaf)]


def comparable(a: Measure, b: Measure, x: PyTree) -> Array | bool:
    """Whether the log densities of `a` and `b` at `x` are of one kind."""
    if not (a._space.atoms or b._space.atoms):
        return True
    a, b, x = lax.stop_gradient((a, b, x))
    return every(map(jnp.equal, _on_atoms(a, x), _on_atoms(b, x)))


def count_atoms(measure: Measure, x: PyTree) -> Any:
    """How many real elements of `x` lie on an atom of `measure`."""
    return sum((on.sum(dtype=np.int32) for on in _on_atoms(measure, x)), jnp.zeros((), np.int32))


def log_mixed(logs: Array, atoms: Array | None) -> Array:
    """The log sum of `logs` along the last axis, over those with the most `atoms` if given."""
    if atoms is not None:
        most = jnp.where(logs > -np.inf, atoms, 0).max(-1, keepdims=True)
        logs = jnp.where(atoms == most, logs, -np.inf)
    nowhere = (logs == -np.inf).all(-1)
    return jnp.where(nowhere, -np.inf, jax.nn.logsumexp(jnp.where(nowhere[..., None], 0, logs), -1))


def nearest(atoms: Array, x: Array, axis: int = 0) -> Array:
    """For each element of `x`, the nearest of `atoms` along `axis`; NaN is none."""
    if not is_real(x):
        return x
    gaps = jnp.nan_to_num(jnp.abs(atoms - jnp.expand_dims(x, axis)), nan=np.inf)
    return jnp.take_along_axis(atoms, gaps.argmin(axis, keepdims=True), axis).squeeze(axis)
