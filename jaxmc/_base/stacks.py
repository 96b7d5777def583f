"""Many pytrees of one form as a single one, so that XLA compiles their work once."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._base.module import PyTree


def form_of(tree: PyTree) -> Hashable:
    """The structure of `tree`, and the shape and type of each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """Each leaf with a new first axis. Known ones are joined on the host, to compile nothing."""

    def stack(*leaves: Any) -> Any:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return jnp.stack(leaves) if traced else np.stack(leaves)

    return jax.tree.map(stack, *trees)
