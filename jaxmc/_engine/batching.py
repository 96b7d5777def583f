"""How a design is cut into batches, on each kind of device.

A CPU takes batches that stay in its cache. An accelerator takes as much at once as memory allows,
since each batch costs it several kernel launches.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.module import PyTree
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two
from jaxmc._engine.backend import Backend, on_backend
from jaxmc._engine.design import Design, PointGenerator, Points
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._trace.jaxpr import ON_HOST

_ROOM = 2**30  # Bytes in the largest array of an accelerator's batch.
_MOST_SAMPLES = 2**26  # In one batch. With more, a launch costs nothing beside the work.
_TILE = 2**10  # Indices. A table of points this long stays in an accelerator's cache.
# Up to so many of a CPU's batches are run stage by stage. A call from Python costs as much as a
# small batch, so a design of up to so many bytes is one batch, and is made from a table this long.
_MOST_CUT, _ONE_BATCH, _CUT_TILE = 16, 2**21, 2**8
_LOOPS = "while", "scan", ON_HOST  # With these a sample may be dear, and Ctrl-C wait for a batch.


@partial(jax.tree_util.register_dataclass, data_fields=["first", "last"], meta_fields=["unit"])
@dataclass(frozen=True)
class Span:
    """A stretch of a design, from `first` up to `last`, in `unit` indices (a power of 2)."""

    first: Any
    last: Any
    unit: int


class Batching(NamedTuple):
    """Consecutive batches of one width. Their points are made as `tiles`, side by side.

    Attributes:
        length: The length of the design.
        tile: The indices in a tile, a power of two.
        tiles: The tiles in a batch, a power of two.
        first: The number of the first tile.
        count: The number of batches, which may be known only at run time.
        most: A bound on that.
        rest: The indices of a batch that is cut short by the end of the design, if one may be.
        limit: If even one index is too much, how many of its samples to evaluate at a time.
        on_cpu: Whether they are for a CPU.
        cut: Whether they are so few that Python can afford to call each stage of each.
    """

    length: int
    tile: int
    tiles: int
    first: Any
    count: Any
    most: int
    rest: int
    limit: int | None
    on_cpu: bool
    cut: bool

    @property
    def width(self) -> int:
        """The indices in a batch."""
        return self.tile * self.tiles

    def start_of(self, turn: Array) -> Array:
        """The first tile of batch number `turn`."""
        return self.first + turn * self.tiles

    def is_whole(self, start: Array) -> Array:
        """Whether the batch from tile `start` ends within the design."""
        return start <= self.length // self.tile - self.tiles

    def length_of(self, start: Array) -> tuple[Array, Array | None]:
        """The `length` and `valid` of the batch from tile `start`."""
        if not self.rest:
            return jnp.full((), self.width, np.int32), None
        length = jnp.where(self.is_whole(start), np.int32(self.width), np.int32(self.rest))
        return length, jnp.arange(self.width, dtype=np.int32) < length

    def points(self, generator: PointGenerator) -> Callable[[Array], Points]:
        """The function from a batch's first tile to its points.

        A generator makes a tile from a table and one offset. So a batch needs two small arrays,
        where a table as wide as itself would be written to memory and read again.
        """
        tile = generator.batches(self.tile)
        if self.tiles == 1:
            return tile

        def side_by_side(start: Array) -> Points:
            tiles = jax.vmap(tile, out_axes=-2)(start + jnp.arange(self.tiles, dtype=np.int32))
            return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], self.width), tiles)

        return side_by_side

    def evaluate(self, kernel: Kernel, points: Points, differentiated: bool = False) -> Term:
        """The kernel on `points`, by tiles: XLA fuses a long computation across no reshape."""
        tiles, rest = divmod(width := points.u.shape[-1], self.tile)
        if tiles == 1 and points.u.shape[1] == 1:  # A CPU sums far slower across an axis of one.
            row = jax.tree.map(lambda a: a[:, 0], points.inputs)
            term = kernel(row, self.limit, self.on_cpu, differentiated)
            return jax.tree.map(lambda a: a[..., None, :], term)
        if rest or tiles == 1 or self.on_cpu:
            return kernel(points, self.limit, self.on_cpu, differentiated)
        points = jax.tree.map(lambda a: a.reshape(*a.shape[:-1], tiles, self.tile), points.inputs)
        term = kernel(points, self.limit, self.on_cpu, differentiated)
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], width), term)


def _cpu_samples(kernel: Kernel) -> int:
    """A batch should stay in the level-2 cache, yet be long enough to pay for the loop.

    Each turn of a `while_loop` in the kernel has a fixed cost too, which outweighs that cache. A
    call to the host has a greater one.
    """
    size, names = kernel.sample_bytes, kernel.program.jaxpr.names
    room = 2**19 if names.isdisjoint(("while", ON_HOST)) else 2**21
    least = min(2**23 // size, kernel.least_batch)
    return max(min(room // size, 2**15 if ON_HOST in names else 8192), least)


class _Sizes(NamedTuple):
    """The `width` of the widest batch, its `limit`, and the `bytes` of its largest array."""

    width: int
    limit: int | None
    bytes: int
    cut: bool


def _sizes(
    kernel: Kernel, design: Design, size: int, unit: int | None, on_cpu: bool, cut: bool
) -> _Sizes:
    plan, replicates = kernel.plan, design.replicates
    if plan.batch_size:
        samples = most = plan.batch_size
    elif on_cpu:
        # Replicate counts are rarely powers of two, and this size is a target, not a bound.
        most = (samples := _cpu_samples(kernel)) + samples // 2
        whole = replicates * ceil_power_of_two(design.length)
        if (
            cut
            and unit is None
            and whole * size <= _ONE_BATCH
            and kernel.program.jaxpr.names.isdisjoint(_LOOPS)
        ):
            most = max(most, whole)
    else:
        samples = most = min(_ROOM // size, _MOST_SAMPLES)
    per_device = ceil_power_of_two(-(-design.length // plan.devices))
    width = min(floor_power_of_two(most // replicates), per_device)
    if design.length >= 2**31 * width:
        raise ValueError(f"batch_size={samples} makes over 2**31 batches. Raise it, or lower n.")
    if unit is not None:
        # A span takes as many wide batches as fit in it, then single units. The root of the
        # number of units makes those two counts alike.
        units = 1 if on_cpu else floor_power_of_two(math.isqrt(-(-design.length // unit)))
        width = min(width, unit * units)
    cut = cut and unit is None and design.length <= _MOST_CUT * width
    limit = None if most >= replicates else max(samples, 1)
    return _Sizes(width, limit, size * (limit or width * replicates), cut)


def _batchings(design: Design, span: Span | None, sizes: _Sizes, on_cpu: bool) -> list[Batching]:
    """The batches of `span`, or of the whole design."""
    length, width = design.length, sizes.width
    narrow = width if span is None else min(width, span.unit)
    tile = narrow if on_cpu else min(narrow, max(_TILE, ceil_power_of_two(length >> 30)))
    tile = min(tile, _CUT_TILE) if sizes.cut and width >= length else tile

    def batches(width: int, first: Any, count: Any, most: int, rest: int = 0) -> Batching:
        return Batching(
            length, tile, width // tile, first, count, most, rest, sizes.limit, on_cpu, sizes.cut
        )

    whole, rest = divmod(length, narrow)
    total, tiles = whole + bool(rest), narrow // tile
    if span is None and on_cpu:
        return [batches(width, 0, total, total, rest)]
    if span is None:
        # The last batch stands apart: to choose it within the loop, the host would have to wait.
        tail = [batches(max(ceil_power_of_two(rest), tile), whole * tiles, 1, 1, rest)]
        return [batches(width, 0, whole, whole)] * bool(whole) + tail * bool(rest)
    first, last = (
        jnp.minimum(end * (span.unit // narrow), total) for end in (span.first, span.last)
    )
    if (ratio := width // narrow) == 1:
        return [batches(narrow, first * tiles, last - first, total, rest)]
    count = jnp.maximum(jnp.minimum(last, whole) - first, 0) // ratio
    middle = first + count * ratio
    return [
        batches(width, first * tiles, count, whole // ratio),
        batches(narrow, middle * tiles, last - middle, ratio, rest),
    ]


def in_batches(
    run: Callable[..., PyTree],
    kernel: Kernel,
    design: Design,
    span: Span | None,
    *others: PyTree,
    size: int = 0,
    cut: bool = False,
) -> PyTree:
    """`run(batchings, kernel, design, *others)`, for the platform that is compiled for.

    The batchings cover `span`, or the whole design. A sample takes `size` bytes, or those of the
    kernel's largest array if more. As for `on_backend`, `run` may close over no traced array.
    If `cut`, it can run a CPU's batches stage by stage.
    """
    size, unit = max(size, kernel.sample_bytes), None if span is None else span.unit
    sizes = {
        on_cpu: _sizes(kernel, design, size, unit, on_cpu, cut and on_cpu)
        for on_cpu in (True, False)
    }

    def batched(backend: Backend, kernel: Kernel, design: Design, span: Any, *rest: Any) -> PyTree:
        batchings = _batchings(design, span, sizes[backend.on_cpu], backend.on_cpu)
        return run(batchings, kernel, design, *rest)

    return on_backend(
        batched, kernel, design, span, *others, size=lambda on: sizes[on.on_cpu].bytes
    )
