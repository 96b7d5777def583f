"""Choosing between the code for a CPU and that for an accelerator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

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
