"""The settings that all estimators share."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc._base.checks import whole_number
from jaxmc._base.module import Module
from jaxmc._base.packing import opened
from jaxmc._engine.doubts import announced
from jaxmc._engine.pending import settled
from jaxmc._engine.progress import interruptible
from jaxmc._program.cache import is_eager, staged
from jaxmc._program.flow import has_fixed_key
from jaxmc._program.held import Pinned
from jaxmc._program.levels import declare_outer_switches
from jaxmc._program.program import programs_in
from jaxmc._program.scopes import SAMPLING
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import Status
from jaxmc._statistics.tolerance import Tolerance


def stage_samples(n: int) -> int:
    """The samples in the first stage of a run capped at `n`."""
    return min(max(n // 1024, 4096), 2**17, max(n // 4, 1))


def _checked_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}. "
            "Make one with jax.make_mesh((jax.device_count(),), ('samples',))."
        )
    # Results are replicated, and Explicit axes would make each use of them need a mesh context.
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:
        return Mesh(mesh.devices, mesh.axis_names)
    return mesh


def _run(estimator: Pinned, plan: Plan, *args: Any) -> Any:
    for program in () if plan.eager else programs_in(args):
        declare_outer_switches(program)
    return estimator.item(plan, *args)


def _unsafe(item: Any) -> Any:
    """An estimate whose samples share an inner estimator's error, flagged."""
    if not isinstance(item, Estimate):
        return item
    flag, seen = np.int32(Status.HEAVY_TAIL), item.diagnostics
    flags = jax.tree.map(lambda own: own | flag, seen.flags)
    return item._replace(status=item.status | flag, diagnostics=replace(seen, flags=flags))


class Plan(Module):
    """The keywords that all estimators share, checked, and the setting that they were given in.

    Attributes:
        n, method, tolerance, batch_size, mesh, progress, covariance: As the user gave them.
        running: Whether estimates at growing counts are wanted.
        replicates: The fewest replicates that the caller can use.
        eager: Whether no transformation is at work, so that the result has no derivative.
        debug_nans: Whether a NaN in the result would stop the user's program.
    """

    _static = (
        "n",
        "method",
        "batch_size",
        "mesh",
        "progress",
        "covariance",
        "running",
        "replicates",
        "eager",
        "debug_nans",
    )

    def __init__(
        self,
        n: Any,
        method: Any = None,
        rtol: Any = None,
        atol: Any = None,
        batch_size: Any = None,
        mesh: Any = None,
        progress: Any = False,
        covariance: Any = False,
        running: bool = False,
    ) -> None:
        self.n, self.method = whole_number("n", n, 2), method
        self.tolerance = Tolerance.checked(rtol, atol)
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        self.mesh, self.progress = _checked_mesh(mesh), bool(progress)
        self.covariance, self.running, self.replicates = bool(covariance), running, 2
        self.eager = is_eager()
        self.debug_nans = bool(jax.debug_nans.value)

    @property
    def devices(self) -> int:
        """Number of devices that share the samples."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def first_stage(self) -> int | None:
        """About how many samples come before the run may first be cut short, if it may."""
        if self.running:
            return max(self.n // 64, 4)
        return None if self.tolerance is None else max(stage_samples(self.n), 4)

    def pilot_size(self, share: int, least: int, most: int) -> int:
        """Evaluations for a pilot: 1/`share` of `n`, within bounds and within a quarter of `n`."""
        most = most if self.tolerance is None else min(most, stage_samples(self.n))
        return min(max(min(self.n // share, most), least), self.n // 4)

    def for_pilot(self, replicates: int) -> Plan:
        """The plan of a pilot, which is never cut short."""
        return self._replace(tolerance=None, running=False, replicates=replicates)

    def launch(
        self, estimator: Callable[..., Any], *args: Any, differentiates: bool = False
    ) -> Any:
        """Compile and call `estimator(self, *args)`; see `staged`."""
        differentiates = differentiates or getattr(self.method, "_differentiates", False)
        call = partial(
            staged,
            _run,
            Pinned(estimator),
            self,
            *args,
            mesh=self.mesh,
            differentiates=differentiates,
        )
        with interruptible() if self.progress else nullcontext(), jax.named_scope(SAMPLING):
            result = jax.block_until_ready(call()) if self.progress else settled(call())
            result = opened(announced(result))
        if not any(map(has_fixed_key, programs_in(args))):
            return result
        return jax.tree.map(_unsafe, result, is_leaf=lambda item: isinstance(item, Estimate))
