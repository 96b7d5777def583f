"""Choosing among weighted options with one uniform."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.numerics import every
from jaxmc._program.scopes import CHOICE


def cumulative(weights: Array) -> Array:
    """Running shares of `weights` along the last axis, ending on exactly 1."""
    sums = jnp.cumsum(weights, -1)
    return sums / sums[..., -1:]


def choose(shares: Array, u: Array) -> Array:
    """The number of the first running share, of a vector of them, that exceeds the scalar `u`."""
    if len(shares) <= 32:
        return (shares[:-1] <= u).sum(dtype=np.int32)
    return jnp.searchsorted(shares[:-1], u, side="right", method="scan_unrolled").astype(np.int32)


def choosing() -> AbstractContextManager[Any]:
    """Within this, a comparison is a switch, and `forbid_gradient` yields to a boundary term."""
    return jax.named_scope(CHOICE)


def valid_weights(weights: Array) -> Array:
    """Whether each vector along the last axis can be normalised to probabilities."""
    return every([jnp.isfinite(weights), weights >= 0, weights.sum(-1) > 0])
