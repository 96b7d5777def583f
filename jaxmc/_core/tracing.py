"""What JAX is doing just now, and for which platform: all that we ask of its tracing machinery."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

Result = TypeVar("Result")

# Within `with accelerator_path(True)`, a CPU runs what any other device would, for its numbers to
# be checked. The setting is the thread's own, and is part of the key of every compiled program.
accelerator_path = jax.make_user_context(False)


def is_eager() -> bool:
    """Whether no transformation is at work, so that a computation runs at once and as it stands."""
    with jax.core.eval_context():
        outermost = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() == outermost


def is_staging() -> bool:
    """Whether operations are being written into a jaxpr, as under `jit`, and not run."""
    return not is_eager() and is_traced(lax.stop_gradient(np.float32(0)))


def is_stepwise() -> bool:
    """Whether `jax.disable_jit` is in force."""
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def concrete_value(leaf: Any) -> Any:
    """`leaf`, or the value behind a tracer if it has one, as under an eager `grad`; else None."""
    return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf


def by_platform(
    *args: Any, cpu: Callable[..., Result], accelerator: Callable[..., Result]
) -> Result:
    """One of two functions of `args`, by the platform that is compiled for. Both are traced."""
    if accelerator_path.value:
        return accelerator(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def unfused(index: Array, compute: Callable[[], Result]) -> Result:
    """`compute()`, written to memory once; `index` is any non-negative integer of the loop.

    XLA's CPU backend takes integer arithmetic and sines to be free, and copies them into every
    consumer. It drops optimisation barriers before it fuses, but cannot fuse through a conditional.
    """
    compute = jax.jit(compute)  # So that it is traced once, for its shape and both branches.
    like = jax.eval_shape(compute)
    return by_platform(
        cpu=lambda: lax.cond(index >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, like)),
        accelerator=compute,
    )
