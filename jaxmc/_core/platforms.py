"""Choosing between the code for a CPU and that for an accelerator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Result = TypeVar("Result")

# Within `with accelerator_path(True)`, a CPU runs what any other device would, for its numbers to
# be checked. The setting is the thread's own, and is part of the key of every compiled program.
accelerator_path = jax.make_user_context(False)


def by_platform(
    *args: Any, cpu: Callable[..., Result], accelerator: Callable[..., Result]
) -> Result:
    """One of two functions of `args`, by the platform that is compiled for. Both are traced."""
    if accelerator_path.value:
        return accelerator(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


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
