"""What JAX is doing just now. These are the only questions that we put to its tracing machinery."""

from __future__ import annotations

from typing import Any

import jax
from jax.extend import core


def is_eager() -> bool:
    """Whether no transformation is at work, so that a computation runs at once and as it stands."""
    with jax.core.eval_context():
        outermost = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() == outermost


def is_stepwise() -> bool:
    """Whether `jax.disable_jit` is in force."""
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def concrete_value(leaf: Any) -> Any:
    """`leaf`, or the value behind a tracer if it has one, as under an eager `grad`; else None."""
    return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
