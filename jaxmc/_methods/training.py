"""What adaptive methods learn from a pilot: sums of squares by cell and by bin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._engine.design import Design
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.loop import fold
from jaxmc._statistics.accumulator import Accumulator, Batch
from jaxmc._statistics.moments import power_of_two_below
from jaxmc._statistics.status import Status, flag_if

_ONE_COPY = 2**12  # Steps in the longest batch that adds into a single table.
_STEPS_PER_COPY = 2**8


class Tables(NamedTuple):
    """Sums of squares in units of `exp(log_scale)` squared, and the flags of the samples seen."""

    log_scale: Array
    sums: list[Array]
    flags: Array


def tally(slots: Array, terms: Array, size: int) -> Array:
    """The sums of `terms` (lane, step) by `slots` (table, lane, step), shaped (table, size).

    A large batch adds into several copies, or an accelerator's threads would queue for each slot.
    """
    tables, _, steps = slots.shape
    wanted = steps // _STEPS_PER_COPY if steps > _ONE_COPY else 1
    copies = max(min(wanted, 2**22 // (tables * size)), 1)
    copy = (jnp.arange(steps, dtype=np.int32) % copies)[None, None]
    table = copy * tables + jnp.arange(tables, dtype=np.int32)[:, None, None]
    where, terms = table * size + slots.astype(np.int32), jnp.broadcast_to(terms, slots.shape)
    sums = jnp.zeros(copies * tables * size, terms.dtype)
    sums = sums.at[where.ravel()].add(terms.ravel(), mode="promise_in_bounds")
    return sums.reshape(copies, tables, size).sum(0)


def cell_variances(values: Array, batch: Batch, cell: Array, cells: int) -> Array:
    """Terms that sum, over a round of `Cells`, to a multiple of each cell's variance."""
    gap = ((values[:, 0] - values[:, 1]) ** 2).sum(0, keepdims=True)
    return tally(cell[None, None], gap, cells)[0]


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["tabulate"],
    meta_fields=["columns", "shapes", "dtype", "counts"],
)
@dataclass(frozen=True)
class Training(Accumulator):
    """Accumulates `Tables`.

    Attributes:
        columns: The columns to adapt to.
        shapes: The shape of each table.
        tabulate: From scaled values (column, lane, step) and their batch to the tables. If it
            reads a traced array, it must be a `Partial` of that.
        dtype: The working precision.
        counts: How many of the tables, first among them, count points and so have no unit.
    """

    columns: slice
    shapes: list[tuple[int, ...]]
    tabulate: Callable[[Array, Batch], list[Array]]
    dtype: Any
    counts: int = 0

    def empty(self) -> Tables:
        lowest = jnp.full((), jnp.finfo(self.dtype).min, self.dtype)
        sums = [jnp.zeros(shape, self.dtype) for shape in self.shapes]
        return Tables(lowest, sums, jnp.zeros((), np.int32))

    def update(self, state: Tables, batch: Batch) -> Tables:
        values, log_weight = batch.values, batch.log_weight
        columns, shift = self.columns, jnp.zeros((), self.dtype)
        if log_weight is not None:  # A ratio is best served by adapting to its weights.
            shift = jnp.where(jnp.isfinite(log_weight), batch.masked(log_weight, -np.inf), -np.inf)
            shift = jnp.maximum(shift.max(), self.empty().log_scale)
            values, columns = jnp.concatenate([jnp.exp(log_weight - shift)[None], values]), slice(1)
        jacobian = batch.jacobian
        values = batch.masked(values if jacobian is None else values * jacobian[None], 0.0)
        # The layout will steer away from samples that count as zero, so the flag must outlive them.
        finite = jnp.isfinite(values)
        flags = flag_if(~finite.all(), Status.NONFINITE)
        flags |= flag_if(~batch.masked(batch.ok, True).all(), Status.INVALID)
        values = jnp.where(finite, values, 0)[columns]
        scale = power_of_two_below(jnp.abs(values).max())
        sums = self.tabulate(values * (1 / scale), batch)
        return self.merge(state, Tables(jnp.log(scale) + shift, sums, flags))

    def merge(self, a: Tables, b: Tables) -> Tables:
        log_scale = jnp.maximum(a.log_scale, b.log_scale)
        first, second = (jnp.exp(2 * (side.log_scale - log_scale)) for side in (a, b))
        sums = [
            x + y if number < self.counts else x * first + y * second
            for number, (x, y) in enumerate(zip(a.sums, b.sums, strict=True))
        ]
        return Tables(log_scale, sums, a.flags | b.flags)

    def run(self, design: Design, kernel: Kernel) -> Tables:
        """The tables of one pass over `design`."""
        return fold(kernel, design, self)
