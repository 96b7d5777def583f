"""How many steps go into a batch, on each kind of device."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.bits import ceil_power_of_two, floor_power_of_two
from jaxmc._engine.design import Design
from jaxmc._engine.kernel import Kernel
from jaxmc._program.code import ON_HOST

Result = TypeVar("Result")


class Span(NamedTuple):
    """A stretch of a design, from `first` up to `last`, counted in `unit` steps (a power of 2).

    Off the CPU, each end is a multiple of `stride` units, or is the end of the design.
    """

    first: Array
    last: Array
    unit: int
    stride: int = 1


class Batching(NamedTuple):
    """How a design is cut up for one backend.

    Attributes:
        steps: The length of the design.
        width: The steps in a batch, a power of two.
        limit: If even one step is too much, how many of its samples to evaluate at a time.
        on_cpu: Whether the backend is a CPU, or None if this serves every backend.
    """

    steps: int
    width: int
    limit: int | None
    on_cpu: bool | None

    def range_of(self, span: Span | None) -> tuple[Any, Any]:
        """The first batch of `span`, and the one after its last."""
        total = -(-self.steps // self.width)
        if span is None:
            return 0, total
        batches, units = max(span.unit // self.width, 1), max(self.width // span.unit, 1)
        return span.first // units * batches, jnp.minimum(-(-span.last // units) * batches, total)

    def steps_in(self, index: Array) -> tuple[Array, Array | None]:
        """The `steps` and `valid` of batch number `index`."""
        whole, rest = divmod(self.steps, self.width)
        if not rest:
            return jnp.full((), self.width, np.int32), None
        steps = jnp.where(index < whole, np.int32(self.width), np.int32(rest))
        return steps, jnp.arange(self.width, dtype=np.int32) < steps


def _sample_bytes(kernel: Kernel) -> int:
    return kernel.footprint * np.dtype(kernel.space.dtype).itemsize


def _cpu_samples(kernel: Kernel) -> int:
    """A batch should stay in the level-2 cache, yet be long enough to pay for the loop.

    Each turn of a `while_loop` in the kernel has a fixed cost too, which outweighs that cache. A
    call to the host has a greater one.
    """
    size, names = _sample_bytes(kernel), kernel.program.code.names
    room = 2**19 if names.isdisjoint(("while", ON_HOST)) else 2**21
    return max(min(room // size, 2**15 if ON_HOST in names else 8192), min(2**23 // size, 256))


def _accelerator_samples(kernel: Kernel) -> int:
    """A batch should fill the device: a million samples, or 128 MiB in its largest array."""
    return min(2**27 // _sample_bytes(kernel), 2**20)


def _steps_for(samples: int, lanes: int) -> int:
    """Lane counts are rarely powers of two, and a default size is a target, not a bound."""
    return floor_power_of_two((samples + samples // 2) // lanes)


def accelerator_stride(kernel: Kernel, design: Design, unit: int) -> int:
    """How many units of a staged run it takes to fill an accelerator, once."""
    steps = _steps_for(_accelerator_samples(kernel), design.lanes)
    return max(min(steps, ceil_power_of_two(design.steps)) // unit, 1)


def by_backend(
    run: Callable[[Batching], Result], kernel: Kernel, design: Design, span: Span | None
) -> Result:
    """Call `run` with the batches that suit the backend being compiled for, and that fit `span`."""
    plan = kernel.plan
    per_device = ceil_power_of_two(-(-design.steps // plan.devices))

    def batching(samples: int, stride: int, on_cpu: bool) -> Batching:
        samples = max(plan.batch_size or samples, 1)
        if plan.batch_size:
            width, fits = floor_power_of_two(samples // design.lanes), samples >= design.lanes
        else:
            width, fits = _steps_for(samples, design.lanes), samples + samples // 2 >= design.lanes
        width = min(width, per_device)
        if design.steps >= 2**31 * width:
            raise ValueError(
                f"batch_size={samples} makes over 2**31 batches. Raise it, or lower n."
            )
        width = width if span is None else min(width, span.unit * stride)
        return Batching(design.steps, width, None if fits else samples, on_cpu)

    cpu = batching(_cpu_samples(kernel), 1, True)
    if plan.cpu_only:
        return run(cpu)
    if plan.either_backend and plan.on_cpu_host:
        return run(cpu._replace(on_cpu=False))
    other = batching(_accelerator_samples(kernel), 1 if span is None else span.stride, False)
    if plan.either_backend:
        return run(other)
    if (cpu.width, cpu.limit) == (other.width, other.limit):
        return run(cpu._replace(on_cpu=None))
    return lax.platform_dependent(cpu=lambda: run(cpu), default=lambda: run(other))
