"""A short run whose moments tune the main one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.loop import fold
from jaxmc._engine.plan import Plan
from jaxmc._engine.space import Space
from jaxmc._methods.base import Method
from jaxmc._methods.plain import Plain
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.status import Status, flag_if


def pilot_run(
    seed: Array,
    term: Callable[[Array, Any], Term],
    space: Space,
    n: int,
    plan: Plan,
    method: Method | None = None,
    partners: int = 0,
) -> tuple[Moments, Mean]:
    """The moments of at most `n` samples of `term`, with no derivative."""
    kernel = Kernel(term, space, plan.for_pilot(replicates=32 + 4 * partners))
    design = (method or Plain())._design(seed, n, kernel)
    accumulator = Mean(*design.table, kernel.columns, space.dtype, partners)
    return fold(kernel, design, accumulator), accumulator


def faults_of(moments: Moments) -> Array:
    """The flags that a pilot's samples pass on, so that none is dropped unseen."""
    return flag_if(moments.nonfinite.any(), Status.NONFINITE) | flag_if(~moments.ok, Status.INVALID)
