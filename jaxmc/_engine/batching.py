"""How many steps go into a batch, on each kind of device."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxmc._engine.bits import ceil_power_of_two, floor_power_of_two
from jaxmc._engine.checks import whole_number
from jaxmc._engine.design import Design
from jaxmc._engine.kernel import Kernel

Result = TypeVar("Result")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Execution:
    """How the work is cut up. None of it changes the answer beyond rounding."""

    batch_size: int | None = None
    mesh: Mesh | None = None
    progress: bool = False

    @classmethod
    def checked(cls, batch_size: Any = None, mesh: Any = None, progress: Any = False) -> Execution:
        """From a user's keywords."""
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}. "
                "Make one with jax.make_mesh((jax.device_count(),), ('samples',))."
            )
        size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        # Results are replicated, and Explicit axes would make each use of them need a mesh context.
        if mesh is not None and jax.sharding.get_abstract_mesh().empty:
            mesh = Mesh(mesh.devices, mesh.axis_names)
        return cls(size, mesh, bool(progress))

    @property
    def devices(self) -> int:
        """Number of devices that share the samples."""
        return 1 if self.mesh is None else self.mesh.size


def _cpu_samples(sample_bytes: int) -> int:
    """A batch should stay in the level-2 cache, yet be long enough to pay for the loop."""
    in_cache = min(2**19 // sample_bytes, 8192)
    return max(in_cache, min(2**23 // sample_bytes, 256))


def _accelerator_samples(sample_bytes: int) -> int:
    """A batch should fill the device: a million samples, or 128 MiB in its largest array."""
    return min(2**27 // sample_bytes, 2**20)


def by_backend(
    run: Callable[[int, int | None], Result],
    design: Design,
    kernel: Kernel,
    execution: Execution,
    widest: int | None = None,
) -> Result:
    """Call `run(width, limit)` with the batch that suits the backend being compiled for.

    `width` is the number of steps in a batch, a power of two and at most `widest`. If even one
    step is too much, `limit` is how many of its samples to evaluate at a time.
    """
    sample_bytes = kernel.footprint * np.dtype(kernel.space.dtype).itemsize
    per_device = ceil_power_of_two(-(-design.steps // execution.devices))

    def shape(samples: int) -> tuple[int, int | None]:
        samples = max(execution.batch_size or samples, 1)
        # Lane counts are rarely powers of two, and the default size is a target, not a bound.
        slack = 0 if execution.batch_size else samples // 2
        width = min(floor_power_of_two((samples + slack) // design.lanes), per_device)
        if design.steps >= 2**31 * width:
            raise ValueError(
                f"batch_size={samples} makes over 2**31 batches. Raise it, or lower n."
            )
        return min(width, widest or width), (samples if samples + slack < design.lanes else None)

    cpu, other = shape(_cpu_samples(sample_bytes)), shape(_accelerator_samples(sample_bytes))
    if cpu == other:
        return run(*cpu)
    return lax.platform_dependent(cpu=lambda: run(*cpu), default=lambda: run(*other))
