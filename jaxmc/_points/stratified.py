"""Stratified sampling: pairs of points in the cells of a grid, shared out evenly or by Neyman."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.checks import one_of, whole_number
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two
from jaxmc._core.reductions import tally
from jaxmc._core.tracing import unfused
from jaxmc._engine.design import Design, PointGenerator, Points, Space
from jaxmc._engine.kernel import Kernel, PilotValues, Term
from jaxmc._engine.loop import fold
from jaxmc._engine.random import (
    U32,
    derive,
    indices_of,
    inside,
    shuffle_bits,
    to_unit,
    uniforms,
    words,
)
from jaxmc._points.base import Method, shifted_strata
from jaxmc._points.plain import Plain
from jaxmc._statistics.error_bar import Caveats
from jaxmc._statistics.moments import Accumulator, Batch

MAX_CELLS = 2**30
_BLOCK = 256
_MAX_TABLE = 2**20  # Cells under optimal allocation.
_LINE_ROUNDS = 16  # On a line a jump lies in one cell, and only many pairs are sure to straddle it.


def even_grid(axes: int, cells: int) -> tuple[int, ...]:
    """Counts for `axes` axes that differ by at most one, with a product of at most `cells`."""
    if not axes:
        return ()
    side = max(round(cells ** (1 / axes)), 1)
    side -= side > 1 and side**axes > cells
    counts, product = [side] * axes, side**axes
    for axis in range(axes):
        product = product // side * (side + 1)
        if product > cells:
            break
        counts[axis] += 1
    return tuple(counts)


def corners(cell: Array, counts: tuple[int, ...], dtype: Any) -> Array:
    """The position along each axis of the cells numbered `cell`, shaped (axes, *cell.shape)."""
    rows, cell = [], cell.astype(U32)
    for count in counts:
        if count > 1:
            rows.append(lax.rem(cell, U32(count)))
            cell = lax.div(cell, U32(count))
    slots = np.where(np.array(counts) > 1, np.cumsum(np.array(counts) > 1) - 1, len(rows))
    table = jnp.stack([*rows, jnp.zeros_like(cell)]).astype(np.int32).astype(dtype)
    return table[: len(counts)] if np.array_equal(slots, np.arange(len(counts))) else table[slots]


class Cells(PointGenerator):
    """Each index is two independent points in one cell, whose difference gives the variance.

    A round of `round_size` indices visits every cell: in turn, or as `table` (from `allocate`)
    says. With `stratum_shift`, each round of a one-dimensional grid has cells of its own. Labels
    are the cells.
    """

    _static = ("space", "counts", "round_size", "stratum_shift")

    def __init__(
        self,
        seed: Array,
        space: Space,
        counts: tuple[int, ...],
        round_size: int,
        table: tuple[Array, Array] | None = None,
        stratum_shift: bool = False,
    ) -> None:
        self.seed, self.space, self.counts = seed, space, counts
        self.round_size, self.table, self.stratum_shift = round_size, table, stratum_shift

    def design(self, rounds: int, spent: int = 0) -> Design:
        """The design of so many whole rounds."""
        # A run is cut only at powers of two, so a round of any other length is never cut.
        period = ceil_power_of_two(self.round_size)
        return Design(
            2,
            rounds * self.round_size,
            self,
            (0.5, -0.5),
            period=period,
            aligned=not self.stratum_shift and self.table is None,
            spent=spent,
        )

    def weight_at(self, u: Array) -> Array:
        """The weight that the `table` gives to points `u` (dim, points)."""
        assert self.table is not None
        counts = np.array(self.counts, np.int32)[:, None]
        corner = jnp.clip((u * counts.astype(u.dtype)).astype(np.int32), 0, counts - 1)
        cell = (corner * (counts.cumprod(0, np.int32) // counts)).sum(0, np.int32)
        pairs = jnp.zeros(math.prod(self.counts), np.int32).at[self.table[0]].add(1)
        return self.round_size / len(pairs) / pairs[cell].astype(u.dtype)

    def _position(self, batch_number: Array, width: int) -> Array:
        """Each index's place in its round. `round_size` is a power of two, or the only round."""
        index = indices_of(batch_number, width)[0]
        position = lax.rem(index, U32(self.round_size))
        # Neighbouring cells must fall into unrelated blocks of the tail diagnostic.
        mixed = position ^ shuffle_bits(index // U32(_BLOCK)) & U32(_BLOCK - 1)
        return jnp.where(position < self.round_size // _BLOCK * _BLOCK, mixed, position)

    def batches(self, width: int) -> Callable[[Array], Points]:
        dim, dtype, cells = self.space.dim, self.space.dtype, math.prod(self.counts)
        each, extra = divmod(self.round_size, cells)
        sides = (1 / np.array(self.counts, float)).astype(dtype)[:, None, None]

        def points(batch_number: Array) -> Points:
            position, jacobian, stratum_weight = self._position(batch_number, width), None, None
            if self.table is None:
                cell = lax.rem(position, U32(cells))
                if extra:
                    full, short = (self.round_size / cells / np.array([each + 1, each])).astype(
                        dtype
                    )
                    stratum_weight = jnp.broadcast_to(
                        jnp.where(cell < extra, full, short), (2, width)
                    )
            else:
                cell, weight = (column[position] for column in self.table)
                jacobian = jnp.broadcast_to(weight, (2, width))
            corner = unfused(batch_number, lambda: corners(cell, self.counts, dtype))
            jitter = uniforms(self.seed, 2 * dim, batch_number, width, dtype).reshape(dim, 2, width)
            u = inside((corner[:, None] + jitter) * sides)
            batch = Points(u, jacobian, stratum_weight, labels=cell)
            if not self.stratum_shift:
                return batch
            turn = lax.div(indices_of(batch_number, width)[0], U32(cells))
            stratum_shift = to_unit(shuffle_bits(shuffle_bits(turn + self.seed[0]) ^ self.seed[1]))
            return shifted_strata(batch, (stratum_shift.astype(dtype)[None, None] - 0.5) / 4)

        return points


def allocate(spread: Array, round_size: int, even_share: float) -> tuple[Array, Array]:
    """The cell of each pair of a round and its weight, with pairs about in proportion to `spread`.

    That is Neyman's allocation (1934), if the spread is the standard deviation. Every cell gets one
    pair, and `even_share` of the rest are spread evenly.
    """
    cells, dtype = len(spread), spread.dtype
    assert round_size >= cells
    mean = spread.mean()
    share = jnp.where(mean > 0, safe_divide((1 - even_share) * spread, mean) + even_share, 1)
    # Coarse levels and integer sums keep rounding, which varies by device, from moving pairs.
    level = jnp.exp2(jnp.round(2 * jnp.log2(share)) / 2)
    running = jnp.cumsum((level * (2**29 // cells)).astype(np.int32), dtype=np.int32).astype(dtype)
    spare = round_size - cells
    given = jnp.minimum((running / running[-1] * spare).astype(np.int32), spare)
    ends = given.at[-1].set(spare) + jnp.arange(1, cells + 1, dtype=np.int32)
    cell = jnp.cumsum(jnp.zeros(round_size, np.int32).at[ends[:-1]].set(1), dtype=np.int32)
    return cell, (round_size / cells / jnp.diff(ends, prepend=np.int32(0)).astype(dtype))[cell]


def cell_variances(values: Array, cell: Array, cells: int) -> Array:
    """A multiple of each cell's variance, from a round of `Cells`: Σ (f(a) − f(b))² over its pairs.

    `values` is (columns, 2 · pairs), with all the first points of the pairs before the second ones.
    """
    first, second = jnp.split(values, 2, 1)
    return tally(cell[None], ((first - second) ** 2).sum(0), cells)[0]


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
        pilot = Cells(derive(kernel.plan.piloting(seed), "pilot"), space, counts, trials).design(1)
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
