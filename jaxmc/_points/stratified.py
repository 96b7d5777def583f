"""Stratified sampling."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import one_of, whole_number
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two
from jaxmc._engine.design import Design, Points, Space
from jaxmc._engine.kernel import Kernel, PilotValues, Term
from jaxmc._engine.loop import fold
from jaxmc._engine.random import derive, inside, words
from jaxmc._points.base import Method
from jaxmc._points.cells import MAX_CELLS, Cells, allocate, cell_variances, corners, even_grid
from jaxmc._points.plain import Plain
from jaxmc._statistics.error_bar import Caveats
from jaxmc._statistics.moments import Accumulator, Batch

_MAX_TABLE = 2**20  # Cells under optimal allocation.
_LINE_ROUNDS = 16  # On a line a jump lies in one cell, and only many pairs are sure to straddle it.


class _Table(NamedTuple):
    """A multiple of each cell's variance, in units of `exp(log_unit)` squared; and any faults."""

    log_unit: Array
    variances: Array
    flags: Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class _CellVariances(Accumulator):
    """Accumulates a `_Table` for so many `cells`, from the first so many `outputs` of `Cells`."""

    cells: int
    outputs: int
    dtype: Any

    def empty(self) -> _Table:
        lowest = jnp.full((), jnp.finfo(self.dtype).min, self.dtype)
        return _Table(lowest, jnp.zeros(self.cells, self.dtype), jnp.zeros((), np.int32))

    def update(self, state: _Table, batch: Batch) -> _Table:
        values, ok = batch.masked(batch.values[: self.outputs], 0.0), batch.masked(batch.ok, True)
        log_weight = None if batch.log_weight is None else batch.masked(batch.log_weight, -np.inf)
        seen = PilotValues.of(Term(values, ok, log_weight=log_weight))
        values, log_unit = seen.in_one_unit()
        variances = cell_variances(values, batch.labels, self.cells)
        return self.merge(state, _Table(log_unit, variances, seen.flags))

    def merge(self, a: _Table, b: _Table) -> _Table:
        log_unit = jnp.maximum(a.log_unit, b.log_unit)
        first, second = (own.variances * jnp.exp(2 * (own.log_unit - log_unit)) for own in (a, b))
        return _Table(log_unit, first + second, a.flags | b.flags)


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

    The variance is Σ pₖ²σₖ²/nₖ, over cells of mass pₖ, and the difference within each pair
    estimates σₖ² (Owen, *Monte Carlo theory, methods and examples*, section 8.4).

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
        pilot = Cells(derive(seed, "pilot"), space, counts, trials).design(1)
        seen = fold(kernel, pilot, _CellVariances(cells, kernel.parts["value"].stop, space.dtype))
        round_size = min(_repeatable_round(budget // 16, 16 * cells), 2**22)
        if 8 * round_size > pairs:
            round_size = (
                _repeatable_round(min(pairs, budget), cells) if kernel.plan.first_stage else pairs
            )
        # A cell whose few pilot pairs happened to agree may still vary, and must not be starved.
        table = allocate(jnp.sqrt(seen.variances), round_size, even_share=0.15)
        design = Cells(seed, space, counts, round_size, table).design(
            pairs // round_size, 2 * trials
        )
        return replace(design, adapted=True, caveats=Caveats(seen.flags))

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
