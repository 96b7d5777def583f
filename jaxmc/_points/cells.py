"""Pairs of points in the cells of a grid, shared out evenly or by a table."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import ceil_power_of_two
from jaxmc._core.platforms import unfused
from jaxmc._core.reductions import tally
from jaxmc._engine.design import Design, PointGenerator, Points, Space
from jaxmc._engine.random import U32, indices_of, inside, shuffle_bits, to_unit, uniforms
from jaxmc._points.base import shifted_strata

MAX_CELLS = 2**30
_BLOCK = 256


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

    def _position(self, batch_number: Array, width: int) -> Array:
        """Each index's place in its round. `round_size` is a power of two, or the only round."""
        step = indices_of(batch_number, width)[0]
        position = lax.rem(step, U32(self.round_size))
        # Neighbouring cells must fall into unrelated blocks of the tail diagnostic.
        mixed = position ^ shuffle_bits(step // U32(_BLOCK)) & U32(_BLOCK - 1)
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
