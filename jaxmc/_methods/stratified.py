"""Stratified sampling."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.bits import ceil_power_of_two, floor_power_of_two
from jaxmc._base.checks import one_of, whole_number
from jaxmc._engine.design import Design, Points
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import derive, inside, words
from jaxmc._engine.space import Space
from jaxmc._methods.allocation import allocate
from jaxmc._methods.base import Method
from jaxmc._methods.cells import MAX_CELLS, Cells, corners, even_grid
from jaxmc._methods.plain import Plain
from jaxmc._methods.training import Training, cell_variances
from jaxmc._statistics.accumulator import Batch

_MAX_TABLE = 2**20  # Cells under optimal allocation.
_LINE_ROUNDS = 16  # On a line a jump lies in one cell, and only many pairs are sure to straddle it.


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
        tilt = self.strata is None and space.dim == 1 and budget >= 2 * _LINE_ROUNDS
        wanted = max(budget // _LINE_ROUNDS if on_a_line else budget, 1)
        # Tilted cells must meet at 1/2, and fill each turn.
        counts = (floor_power_of_two(wanted),) if tilt else self._counts(space.dim, wanted)
        cells = math.prod(counts)
        tickets = _repeatable_round(budget, cells)
        if pairs <= MAX_CELLS and (not kernel.plan.first_stage or tickets > pairs):
            tickets = pairs // cells * cells if tilt else pairs
        return Cells(seed, space, counts, tickets, tilt=tilt).design(pairs // tickets)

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
        tickets = min(_repeatable_round(budget // 16, 16 * cells), 2**22)
        if 8 * tickets > pairs:
            tickets = (
                _repeatable_round(min(pairs, budget), cells) if kernel.plan.first_stage else pairs
            )
        # A cell whose few pilot pairs happened to agree may still vary, and must not be starved.
        table = allocate(jnp.sqrt(tables.sums[0]), tickets, even_share=0.15)
        design = Cells(seed, space, counts, tickets, table).design(pairs // tickets, 2 * trials)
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
