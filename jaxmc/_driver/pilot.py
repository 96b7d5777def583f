"""A short run whose moments tune the main one."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.columns import to_columns
from jaxmc._engine.design import Space
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.loop import fold
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive, key_words, uniforms
from jaxmc._points.base import Method
from jaxmc._points.plain import Plain
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.status import Status, flag_if
from jaxmc._statistics.weighted import WeightedMean
from jaxmc._trace.host import CHECKED_ROWS, with_row_check
from jaxmc._trace.jaxpr import ON_HOST


def pilot_run(
    seed: Array,
    term: Callable[[Array, Any], Term],
    space: Space,
    n: int,
    plan: Plan,
    method: Method | None = None,
    partners: int = 0,
) -> tuple[Any, Mean]:
    """The moments of at most `n` samples of `term`, `Weighted` if it is, with no derivative."""
    kernel = Kernel(term, space, plan.for_pilot(replicates=32 + 4 * partners))
    design = (method or Plain())._design(seed, n, kernel)
    accumulator = Mean(*design.table, kernel.columns, space.dtype, partners)
    if kernel.weighted:
        accumulator = WeightedMean(*design.table, kernel.columns + 1, space.dtype)
    return fold(kernel, design, accumulator), accumulator


def look_at_rows(seed: Array, kernel: Kernel, spare: int, cost: int = 1) -> tuple[Array | int, int]:
    """Raise if a function on the host mixes its rows. Gives any flags, and the samples spent.

    That is more than the `spare` ones only if those are fewer than eight.
    """
    if ON_HOST not in kernel.program.jaxpr.names:
        return 0, 0
    plan, space, seed, first = kernel.plan, kernel.space, derive(seed, "rows"), jnp.int32(0)
    rows = min(plan.n // (8 * cost), spare // 2, CHECKED_ROWS, plan.batch_size or CHECKED_ROWS)
    rows = max(rows, 4)
    u = uniforms(seed, space.dim, first, CHECKED_ROWS, space.dtype)[:, :rows]
    keys = key_words(seed, first, CHECKED_ROWS)[:, :rows]
    term = jax.vmap(with_row_check(kernel.program.frozen(), math.inf), 1)(u, keys)
    broken = jnp.isnan(to_columns([term.value, term.log_weight], space.dtype)).any()
    return flag_if(broken, Status.NONFINITE), 2 * rows


def faults_of(moments: Moments) -> Array:
    """The flags that a pilot's samples pass on, so that none is dropped unseen."""
    return flag_if(moments.nonfinite.any(), Status.NONFINITE) | flag_if(~moments.ok, Status.INVALID)
