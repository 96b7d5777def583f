"""Pairs of points in the cells of a grid, shared out evenly or by a table."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.bits import ceil_power_of_two
from jaxmc._engine.design import Design, Layout, Points
from jaxmc._engine.fusion import unfused
from jaxmc._engine.random import U32, inside, shuffle_bits, steps_of, to_unit, uniforms
from jaxmc._engine.space import Space
from jaxmc._methods.tilt import tilted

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


class Cells(Layout):
    """Each step is two independent points in one cell, whose difference gives the variance.

    A round of `tickets` steps visits every cell: in turn, or as `table` (from `allocate`) says.
    With `tilt`, each round of a one-dimensional grid has cells of its own. Labels are the cells.
    """

    _static = ("space", "counts", "tickets", "tilt")

    def __init__(
        self,
        seed: Array,
        space: Space,
        counts: tuple[int, ...],
        tickets: int,
        table: tuple[Array, Array] | None = None,
        tilt: bool = False,
    ) -> None:
        self.seed, self.space, self.counts = seed, space, counts
        self.tickets, self.table, self.tilt = tickets, table, tilt

    def design(self, rounds: int, spent: int = 0) -> Design:
        """The design of so many whole rounds."""
        # A run is cut only at powers of two, so a round of any other length is never cut.
        period = ceil_power_of_two(self.tickets)
        return Design(
            2,
            rounds * self.tickets,
            self,
            (0.5, -0.5),
            period=period,
            tilted=self.tilt,
            spent=spent,
        )

    def _ticket(self, index: Array, width: int) -> Array:
        """Each step's place in its round. `tickets` is a power of two unless there is one round."""
        step = steps_of(index, width)[0]
        ticket = lax.rem(step, U32(self.tickets))
        # Neighbouring cells must fall into unrelated blocks of the tail diagnostic.
        mixed = ticket ^ shuffle_bits(step // U32(_BLOCK)) & U32(_BLOCK - 1)
        return jnp.where(ticket < self.tickets // _BLOCK * _BLOCK, mixed, ticket)

    def batches(self, width: int) -> Callable[[Array], Points]:
        dim, dtype, cells = self.space.dim, self.space.dtype, math.prod(self.counts)
        each, extra = divmod(self.tickets, cells)
        sides = (1 / np.array(self.counts, float)).astype(dtype)[:, None, None]

        def points(index: Array) -> Points:
            ticket, jacobian, balance = self._ticket(index, width), None, None
            if self.table is None:
                cell = lax.rem(ticket, U32(cells))
                if extra:
                    full, short = (self.tickets / cells / np.array([each + 1, each])).astype(dtype)
                    balance = jnp.broadcast_to(jnp.where(cell < extra, full, short), (2, width))
            else:
                cell, weight = (column[ticket] for column in self.table)
                jacobian = jnp.broadcast_to(weight, (2, width))
            corner = unfused(index, lambda: corners(cell, self.counts, dtype))
            jitter = uniforms(self.seed, 2 * dim, index, width, dtype).reshape(dim, 2, width)
            u = inside((corner[:, None] + jitter) * sides)
            batch = Points(u, jacobian, balance, labels=cell)
            if not self.tilt:
                return batch
            turn = lax.div(steps_of(index, width)[0], U32(cells))
            tilt = to_unit(shuffle_bits(shuffle_bits(turn + self.seed[0]) ^ self.seed[1]))
            return tilted(batch, (tilt.astype(dtype)[None, None] - 0.5) / 4)

        return points
