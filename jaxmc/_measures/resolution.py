"""How many floats the samples of a measure spread over, as far as its parameters say."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.module import PyTree
from jaxmc._base.numerics import every
from jaxmc._measures.base import Facts, Measure
from jaxmc._statistics import thresholds


def _located(measures: PyTree) -> list[Measure]:
    """The outermost parts that have an `_extent`."""

    def has_extent(item: Any) -> bool:
        return isinstance(item, Measure) and type(item)._extent is not Measure._extent

    return list(filter(has_extent, jax.tree.leaves(measures, is_leaf=has_extent)))


def _narrower(part: Measure, floats: float, beyond: float, xp: Any) -> Any:
    dtype = part._space.dtype
    size, spread = xp.broadcast_arrays(*(xp.abs(xp.asarray(a, dtype)) for a in part._extent(xp)))
    return (spread < floats * float(jnp.finfo(dtype).eps) * size) & (size >= beyond)


def _on_host(leaf: Any) -> Any:
    value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
    known = value is not None and getattr(value, "is_fully_addressable", True)
    return np.asarray(value) if known else None


def is_coarse(measures: PyTree) -> bool | None:
    """Whether some element has so few floats that rounding may matter; None if that is traced."""
    answer: bool | None = False
    for part in _located(measures):
        leaves, structure = jax.tree.flatten(part)
        values = list(map(_on_host, leaves))
        if any(value is None for value in values):
            answer = None
            continue
        with np.errstate(all="ignore"):
            if _narrower(
                jax.tree.unflatten(structure, values), thresholds.COARSE_FLOATS, 0, np
            ).any():
                return True
    return answer


def is_resolved(measures: PyTree, beyond: float = thresholds.LARGE_SAMPLE) -> Array:
    """Whether each element of at least that size spreads over more than a float or two."""
    parts = _located(lax.stop_gradient(measures))
    return every(~_narrower(part, thresholds.FEWEST_FLOATS, beyond, jnp) for part in parts)


def resolved_facts(measure: Measure) -> Facts:
    """Its facts, valid only if it `is_resolved`: for an estimator that cannot try its integrand."""
    facts = measure._facts()
    return facts._replace(valid=facts.valid & is_resolved(measure))
