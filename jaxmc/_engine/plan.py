"""The keywords that all estimators share, and the launch of an estimator with them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback
from jax.sharding import Mesh

from jaxmc._core.checks import whole_number
from jaxmc._core.columns import opened
from jaxmc._core.module import Module
from jaxmc._core.tracing import is_eager, is_traced
from jaxmc._engine.backend import on_first_device
from jaxmc._engine.doubts import announced
from jaxmc._engine.progress import announce, interruptible
from jaxmc._statistics.error_bar import TOLERANCE_CONFIDENCE, Summary, half_width
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import FAULTS, Status, without_silence
from jaxmc._trace.cache import runs_in_parts, staged
from jaxmc._trace.eager import device_for
from jaxmc._trace.held import StaticValue
from jaxmc._trace.limit_states import declare_outer_switches
from jaxmc._trace.program import programs_in
from jaxmc._trace.scopes import SAMPLING
from jaxmc._trace.stages import display
from jaxmc._trace.switches import has_fixed_key


class Tolerance(NamedTuple):
    """Stop when every output's 95% half-width is within `max(atol, rtol·|value|)`."""

    rtol: Any
    atol: Any

    @classmethod
    def checked(cls, rtol: Any, atol: Any) -> Tolerance | None:
        """From a user's keywords; None if neither was given."""
        if rtol is None and atol is None:
            return None
        for name, value in (("rtol", rtol), ("atol", atol)):
            concrete = value is not None and not is_traced(value)
            if np.ndim(value) != 0 or (concrete and not value >= 0):
                raise ValueError(f"{name} must be one non-negative number; got {value}.")
        return cls(0.0 if rtol is None else rtol, 0.0 if atol is None else atol)

    def room(self, summary: Summary) -> Array:
        """The width that each column may have, over that of its interval."""
        rtol, atol = (jnp.asarray(t).astype(summary.stderr.dtype) for t in self)
        half = half_width(summary.stderr, summary.dof, TOLERANCE_CONFIDENCE)
        return jnp.where(half > 0, jnp.maximum(atol, rtol * jnp.abs(summary.value)) / half, np.inf)

    def judge(self, estimate: Estimate) -> tuple[Array, Array]:
        """Whether the tolerance is met, and whether more samples could change nothing."""
        diagnostics = estimate.diagnostics
        seen = diagnostics.dof, diagnostics.rounding, diagnostics.hits
        fields = map(jax.tree.leaves, (estimate.value, estimate.stderr, *seen))
        met, settled, heard = [], [], []
        for value, stderr, dof, rounding, hits in zip(*fields, strict=True):
            rtol, atol = (jnp.asarray(t).astype(stderr.dtype) for t in self)
            half = half_width(stderr, dof, TOLERANCE_CONFIDENCE)
            within = (half <= jnp.maximum(atol, rtol * jnp.abs(value))) | (hits == 0) & (value == 0)
            met.append(within.all())
            settled.append((within | (stderr <= rounding)).all())
            heard.append(((value != 0) | (stderr > 0)).any())
        # A run of zeros, or of samples that have only glimpsed a peak, is not convergence. But an
        # output that has been zero so far keeps its flag, and leaves the decision to any others.
        trusted = without_silence(estimate.status, jnp.stack(heard).any()) == 0
        hopeless = estimate.status & FAULTS != 0
        return trusted & jnp.stack(met).all(), (trusted & jnp.stack(settled).all()) | hopeless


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


def check_method(method: Any) -> Any:
    """`method`, which must be a method or None."""
    if method is not None and (isinstance(method, type) or not hasattr(method, "_design")):
        raise TypeError(f"method must be an instance such as Sobol() or Plain(); got {method!r}.")
    return method


def _run(estimator: StaticValue, plan: Plan, *args: Any) -> Any:
    if plan.progress:
        announce("compiling")  # This runs only as a new program is traced.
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
        in_parts: Whether the call is cut into several programs, as one outside `jit` is.
        debug_nans: Whether a NaN in the result would stop the user's program.
    """

    _static = (
        "n",
        "batch_size",
        "mesh",
        "progress",
        "covariance",
        "running",
        "replicates",
        "eager",
        "in_parts",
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
        self.n, self.method = whole_number("n", n, 1), check_method(method)
        self.tolerance = Tolerance.checked(rtol, atol)
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        self.mesh, self.progress = _checked_mesh(mesh), bool(progress)
        self.covariance, self.running, self.replicates = bool(covariance), running, 1
        self.eager, self.in_parts = is_eager(), runs_in_parts(self.mesh)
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

    def piloting(self, seed: Array) -> Array:
        """`seed`, for a pilot, which under `progress` says that it has begun."""
        if not self.progress:
            return seed
        say = partial(
            io_callback, partial(announce, "piloting"), jax.ShapeDtypeStruct((), np.int32)
        )
        with display():
            return seed + on_first_device(say, self.mesh).astype(seed.dtype)

    def launch(
        self, estimator: Callable[..., Any], *args: Any, differentiates: bool = False
    ) -> Any:
        """Compile and call `estimator(self, *args)`; see `staged`."""
        differentiates = differentiates or getattr(self.method, "_differentiates", False)
        call = partial(
            staged,
            _run,
            StaticValue(estimator),
            self,
            *args,
            mesh=self.mesh,
            differentiates=differentiates,
            in_parts=self.in_parts,
        )
        # A run with a bar is cut only if it is neither transformed nor spread over devices.
        by_bar = self.progress and not (
            self.in_parts and self.eager and device_for(jax.tree.leaves(args))
        )
        with interruptible() if by_bar else nullcontext(), jax.named_scope(SAMPLING):
            result = jax.block_until_ready(call()) if by_bar else call()
            result = opened(announced(result))
        if not any(map(has_fixed_key, programs_in(args))):
            return result
        return jax.tree.map(_unsafe, result, is_leaf=lambda item: isinstance(item, Estimate))
