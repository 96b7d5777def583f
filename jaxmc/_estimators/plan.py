"""The settings that all estimators share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxmc._engine.batching import Execution
from jaxmc._engine.checks import whole_number
from jaxmc._engine.estimate import Estimate
from jaxmc._engine.kernel import Space
from jaxmc._engine.module import Module
from jaxmc._engine.progress import interruptible
from jaxmc._engine.random import check_key
from jaxmc._engine.run import Run, stage_samples
from jaxmc._engine.staging import staged
from jaxmc._engine.tolerance import Tolerance
from jaxmc._methods.base import Method, check_method
from jaxmc._methods.plain import Plain
from jaxmc._methods.sobol import Sobol


class Plan(Module):
    """The keywords that all estimators share, checked."""

    _static = ("n", "running")

    def __init__(
        self,
        n: Any,
        method: Any = None,
        rtol: Any = None,
        atol: Any = None,
        batch_size: Any = None,
        mesh: Any = None,
        progress: Any = False,
        running: bool = False,
    ) -> None:
        self.n, self.running = whole_number("n", n, 2), running
        self.method = check_method(method)
        self.tolerance = Tolerance.checked(rtol, atol)
        self.execution = Execution.checked(batch_size, mesh, progress)

    def method_for(self, space: Space) -> Method:
        """The method asked for, or the default for `space`."""
        method = self.method or (Plain() if space.keyed else Sobol())
        method._check(space)
        return method

    @property
    def first_stage(self) -> int | None:
        """About how many samples come before the run may first be cut short, if it may."""
        if self.running:
            return max(self.n // 64, 4)
        return None if self.tolerance is None else max(stage_samples(self.n), 4)

    def pilot(self, share: int, least: int, most: int) -> int:
        """Evaluations for a pilot: 1/`share` of `n`, within bounds and within a quarter of `n`."""
        most = most if self.tolerance is None else min(most, stage_samples(self.n))
        return min(max(min(self.n // share, most), least), self.n // 4)

    def complete(self, run: Run) -> Estimate:
        """Carry out `run`."""
        return run.running() if self.running else run.estimate(self.tolerance)

    def launch(self, estimator: Callable[..., Any], key: Any, *args: Any) -> Any:
        """Compile and call `estimator(key, self, *args)`."""
        call = partial(staged, estimator, check_key(key), self, *args, mesh=self.execution.mesh)
        if not self.execution.progress:
            return call()
        with interruptible():
            return jax.block_until_ready(call())
