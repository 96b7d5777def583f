"""What the measures that are made of others have in common."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.module import PyTree
from jaxmc._engine.random import inside
from jaxmc._engine.space import Space
from jaxmc._measures.base import Draw, Facts, Measure


def common_space(spaces: Sequence[Space], dim: int, like: PyTree) -> Space:
    """A space of `dim` uniforms that can serve all of `spaces`."""
    return Space(
        dim,
        np.result_type(*{space.dtype for space in spaces}),
        like,
        keyed=any(space.keyed for space in spaces),
        bounded=all(space.bounded for space in spaces),
        everywhere=all(space.everywhere for space in spaces),
        probability=all(space.probability for space in spaces),
        atoms=any(space.atoms for space in spaces),
        piles=any(space.piles for space in spaces),
    )


def gathered(arrays: Iterable[Any], dtype: Any) -> Array:
    """Numbers or arrays, end to end in one vector of `dtype`."""
    return jnp.concatenate([jnp.ravel(array).astype(dtype) for array in arrays])


def pooled_facts(facts: Sequence[Facts], dtype: Any) -> Facts:
    """The facts of measures that are drawn together, from their own or from stacks of those."""
    valid, normalized, signs, crowdings = zip(*facts, strict=True)
    both = (gathered(each, bool).all() for each in (valid, normalized))
    return Facts(*both, gathered(signs, dtype).prod(), gathered(crowdings, dtype).max())


def common_facts(measures: Sequence[Measure]) -> Facts:
    """The facts of `measures` that are drawn together."""
    dtype = np.result_type(*{measure._space.dtype for measure in measures})
    return pooled_facts([measure._facts() for measure in measures], dtype)


def draw_from(measure: Measure, u: Array, key: Array | None) -> Draw:
    """Draw with the first uniforms of `u`, in the measure's own precision."""
    space = measure._space
    u = u[: space.dim]
    return measure._draw(u if u.dtype == space.dtype else inside(u.astype(space.dtype)), key)


def member_key(key: Array | None, number: Any) -> Any:
    """The key of one member."""
    return None if key is None else jax.random.fold_in(key, number)
