"""A short run whose moments tune the main one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxmc._engine.batching import Execution
from jaxmc._engine.kernel import Kernel, Sample, Space
from jaxmc._engine.loop import Loop
from jaxmc._engine.moments import Mean, Moments
from jaxmc._engine.status import Status, flag_if
from jaxmc._methods.base import Method, Task
from jaxmc._methods.plain import Plain


def pilot_run(
    seed: Array,
    sample: Callable[[Array, Any], Sample],
    space: Space,
    n: int,
    execution: Execution,
    method: Method | None = None,
    partners: int = 0,
) -> tuple[Moments, Mean]:
    """The moments of at most `n` samples, with no derivative."""
    kernel = Kernel.trace(sample, space).frozen()
    task = Task(kernel, execution, kernel.columns - partners, replicates=32 + 4 * partners)
    design = (method or Plain())._design(seed, n, task)
    accumulator = Mean(design, kernel.columns, space.dtype, partners)
    return Loop(design, kernel, execution).fold(accumulator), accumulator


def faults_of(moments: Moments) -> Array:
    """The flags that a pilot's samples pass on, so that none is dropped unseen."""
    return flag_if(moments.nonfinite.any(), Status.NONFINITE) | flag_if(~moments.ok, Status.INVALID)
