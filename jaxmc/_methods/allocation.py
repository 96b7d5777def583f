"""Sharing the points of a round among cells, by their spread."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.autodiff import safe_divide


def allocate(spread: Array, tickets: int, even_share: float) -> tuple[Array, Array]:
    """The cell of each ticket and its weight, with tickets about in proportion to `spread`.

    Every cell gets one ticket, and `even_share` of the rest are spread evenly.
    """
    cells, dtype = len(spread), spread.dtype
    assert tickets >= cells
    mean = spread.mean()
    share = jnp.where(mean > 0, safe_divide((1 - even_share) * spread, mean) + even_share, 1)
    # Coarse levels and integer sums keep rounding, which varies by device, from moving tickets.
    level = jnp.exp2(jnp.round(2 * jnp.log2(share)) / 2)
    running = jnp.cumsum((level * (2**29 // cells)).astype(np.int32), dtype=np.int32).astype(dtype)
    spare = tickets - cells
    given = jnp.minimum((running / running[-1] * spare).astype(np.int32), spare)
    ends = given.at[-1].set(spare) + jnp.arange(1, cells + 1, dtype=np.int32)
    cell = jnp.cumsum(jnp.zeros(tickets, np.int32).at[ends[:-1]].set(1), dtype=np.int32)
    return cell, (tickets / cells / jnp.diff(ends, prepend=np.int32(0)).astype(dtype))[cell]
