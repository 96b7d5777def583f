"""Stratified sampling."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import one_of, whole_number
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two
from jaxmc._engine.design import Design, Points, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.loop import fold
from jaxmc._engine.random import derive, inside, words
from jaxmc._points.base import Method
from jaxmc._points.cells import MAX_CELLS, Cells, allocate, corners, even_grid
from jaxmc._points.plain import Plain
from jaxmc._statistics.moments import Accumulator, Batch, power_of_two_below
from jaxmc._statistics.status import Status, flag_if

_ONE_COPY = 2**12  # Indices in the longest batch that adds into a single table.
_INDICES_PER_COPY = 2**8
_MAX_TABLE = 2**20  # Cells under optimal allocation.
_LINE_ROUNDS = 16  # On a line a jump lies in one cell, and only many pairs are sure to straddle it.


class Tables(NamedTuple):
    """Sums of squares in units of `exp(log_scale)` squared, and the flags of the samples seen."""

    log_scale: Array
    sums: list[Array]
    flags: Array


def tally(slots: Array, terms: Array, size: int) -> Array:
    """The sums of `terms` (replicate, index) by `slots` (table, replicate, index).

    A large batch adds into several copies, or an accelerator's threads would queue for each slot.
    """
    tables, _, length = slots.shape
    wanted = length // _INDICES_PER_COPY if length > _ONE_COPY else 1
    copies = max(min(wanted, 2**22 // (tables * size)), 1)
    copy = (jnp.arange(length, dtype=np.int32) % copies)[None, None]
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
        tabulate: From scaled values (column, replicate, index) and their batch to the tables. If it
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
        # The generator will steer away from samples that count as zero, so the flag must outlive
        # them.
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


def _whole_numbers(name: str, value: Any, minimum: int) -> Any:
    if value is None:
        return None
    if np.ndim(value) == 0:
        return whole_number(name, value, minimum, MAX_CELLS)
    return tuple(whole_number(f"each of {name}", item, minimum, MAX_CELLS) for item in value)


def _repeatable_round(pairs: int, cells: int) -> int:
    """The length of a round, a power of two: at most `pairs`, unless the `cells` need more."""
    return max(floor_power_of_two(pairs), ceil_power_of_two(cells))


@dataclass(frozen=True)
class Stratified(Method):
    """Independent pairs of points in every cell of a grid; `n` ≥ 2 per cell, and `n` ≥ 4.

    Args:
        strata: Slices per stratified axis: one count for all, or one each. By default, about as
            many as `n` allows.
        dims: The axes to stratify, counted along the flattened sample; by default all.
        allocation: `"proportional"` gives each cell the same share. `"optimal"` spends about a
            fifth of `n` on a pilot and shares the rest by each cell's standard deviation (Neyman);
            it needs `n` ≥ 8 per cell, and at most 2²⁰ cells.

    Example:
        >>> est = mc.integrate(key, jnp.exp, mc.Box(0.0, 1.0), 4096, method=mc.Stratified())
        >>> print(f"{est.value:.3f}")
        1.718
    """

    strata: int | Sequence[int] | None = None
    _: KW_ONLY
    dims: int | Sequence[int] | None = None
    allocation: str = "proportional"

    def __post_init__(self) -> None:
        one_of("allocation", self.allocation, ("proportional", "optimal"))
        object.__setattr__(self, "strata", _whole_numbers("strata", self.strata, 1))
        object.__setattr__(self, "dims", _whole_numbers("dims", self.dims, -MAX_CELLS))

    def _axes(self, dim: int) -> list[int]:
        axes = range(dim) if self.dims is None else np.atleast_1d(self.dims).tolist()
        if any(not -dim <= a < dim for a in axes) or len({a % dim for a in axes}) < len(axes):
            raise ValueError(
                f"dims must be distinct axes of the {dim} that a sample has; got {self.dims}."
            )
        return [axis % dim for axis in axes]

    def _counts(self, dim: int, cells: int) -> tuple[int, ...]:
        """Slices on every axis; if none were asked for, so that there are at most `cells` cells."""
        axes = self._axes(dim)
        given: Any = even_grid(len(axes), cells) if self.strata is None else self.strata
        given = given if isinstance(given, tuple) else (given,) * len(axes)
        if len(given) != len(axes):
            raise ValueError(
                f"strata gives {len(given)} counts for {len(axes)} stratified axes. Give one count "
                "for all, or name the axes with dims=."
            )
        slices = dict(zip(axes, given, strict=True))
        return tuple(slices.get(axis, 1) for axis in range(dim))

    @property
    def _per_cell(self) -> int:
        """The fewest samples that a cell needs."""
        return 8 if self.allocation == "optimal" else 2

    def _minimum(self, space: Space) -> int:
        return max(math.prod(self._counts(space.dim, 1)), 2) * self._per_cell

    def _for_pilot(self, space: Space) -> Method:
        return replace(self, allocation="proportional")

    def _check(self, space: Space, n: int | None = None) -> None:
        super()._check(space)
        counts = [count for count in self._counts(space.dim, 1) if count > 1]
        cells, limit = math.prod(counts), _MAX_TABLE if self.allocation == "optimal" else MAX_CELLS
        if counts and (cells > limit or (n is not None and n < self._minimum(space))):
            made = f"{counts[0]}**{len(counts)}" if len(set(counts)) == 1 else f"{cells:,}"
            raise ValueError(
                f"Stratified(strata={self.strata}) in {space.dim} dimensions makes {made} cells, "
                f"and needs n >= {self._per_cell} * {made} and at most {limit:,} cells"
                f"{'' if n is None else f'; got n={n}'}. "
                "Stratify fewer axes with dims=, or use LatinHypercube()."
            )
        super()._check(space, n)

    def _design(self, seed: Array, n: int, kernel: Kernel) -> Design:
        if self.allocation == "optimal":
            return self._optimal(seed, n, kernel)
        pairs, space = n // 2, kernel.space
        budget = min(pairs, (kernel.plan.first_stage or n) // 2, 2**24)
        on_a_line = len(self._axes(space.dim)) == 1
        stratum_shift = self.strata is None and space.dim == 1 and budget >= 2 * _LINE_ROUNDS
        wanted = max(budget // _LINE_ROUNDS if on_a_line else budget, 1)
        # Shifted cells must meet at 1/2, and fill each turn.
        counts = (floor_power_of_two(wanted),) if stratum_shift else self._counts(space.dim, wanted)
        cells = math.prod(counts)
        round_size = _repeatable_round(budget, cells)
        if pairs <= MAX_CELLS and (not kernel.plan.first_stage or round_size > pairs):
            round_size = pairs // cells * cells if stratum_shift else pairs
        return Cells(seed, space, counts, round_size, stratum_shift=stratum_shift).design(
            pairs // round_size
        )

    def _optimal(self, seed: Array, n: int, kernel: Kernel) -> Design:
        space, budget = kernel.space, min(n, 4 * (kernel.plan.first_stage or n)) // 2
        counts = self._counts(space.dim, min(max(budget // 40, 1), 2**14))
        cells = math.prod(counts)
        trials = max(min(budget // 5, 2**22) // cells, 1) * cells
        pairs = n // 2 - trials

        def tabulate(values: Array, batch: Batch) -> list[Array]:
            return [cell_variances(values, batch, batch.labels, cells)]

        pilot = Cells(derive(seed, "pilot"), space, counts, trials).design(1)
        tables = Training(kernel.parts["value"], [(cells,)], tabulate, space.dtype).run(
            pilot, kernel
        )
        round_size = min(_repeatable_round(budget // 16, 16 * cells), 2**22)
        if 8 * round_size > pairs:
            round_size = (
                _repeatable_round(min(pairs, budget), cells) if kernel.plan.first_stage else pairs
            )
        # A cell whose few pilot pairs happened to agree may still vary, and must not be starved.
        table = allocate(jnp.sqrt(tables.sums[0]), round_size, even_share=0.15)
        design = Cells(seed, space, counts, round_size, table).design(
            pairs // round_size, 2 * trials
        )
        return replace(design, adapted=True, flags=tables.flags)

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        if self.allocation == "optimal":
            return super()._points(seed, n, space)
        counts = self._counts(space.dim, min(n, MAX_CELLS))
        cells = math.prod(counts)
        if cells > n:
            raise ValueError(f"{self} makes {cells:,} cells, and needs n at least that; got n={n}.")
        # Spare points go to cells chosen at random, so that the set as a whole is unbiased.
        order = jnp.argsort(words(derive(seed, "order"), (cells,), space.dtype))
        corner = corners(jnp.resize(order, (n,)), counts, space.dtype)[:, None]
        sides = np.array(counts, space.dtype)[:, None, None]
        return Points(inside((corner + Plain()._points(seed, n, space).u) / sides))
