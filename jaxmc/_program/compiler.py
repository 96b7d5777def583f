"""A quicker way to compile a function that is run at once on a CPU."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jaxlib
from jax.extend import core

# jaxlib 0.10 still has XLA's earlier code generator, which takes about half as long. Its code is as
# fast, except for a scatter. Only an outermost jit may choose it.
_HAS_CHOICE = jaxlib.__version__.startswith("0.10.")
_EARLIER = {"xla_cpu_use_fusion_emitters": False}


def _scatters(jaxpr: Any) -> bool:
    own = any(equation.primitive.name.startswith("scatter") for equation in jaxpr.eqns)
    return own or any(map(_scatters, core.subjaxprs(jaxpr)))


def outermost_jit(function: Callable[..., Any], args: Sequence[Any]) -> Callable[..., Any]:
    """`jax.jit(function)`, for calls like that on `args`: on a CPU, under no transformation."""
    usual = jax.jit(function)
    if not _HAS_CHOICE or _scatters(usual.trace(*args).jaxpr.jaxpr):
        return usual
    return jax.jit(function, compiler_options=_EARLIER)
