"""Steering the loops that XLA's CPU backend fuses."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._base.platforms import by_platform


def unfused(index: Array, compute: Callable[[], Array]) -> Array:
    """`compute()`, written to memory once; `index` is any non-negative integer of the loop.

    XLA's CPU backend takes integer arithmetic and sines to be free, and copies them into every
    consumer. It drops optimisation barriers before it fuses, but cannot fuse through a conditional.
    """
    compute = jax.jit(compute)  # So that it is traced once, for its shape and both branches.
    like = jax.eval_shape(compute)
    return by_platform(
        cpu=lambda: lax.cond(index >= 0, compute, lambda: jnp.zeros(like.shape, like.dtype)),
        accelerator=compute,
    )
