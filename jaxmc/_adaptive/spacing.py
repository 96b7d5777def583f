"""Choosing points that lie far apart."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Centres(NamedTuple):
    """Some of a set of points.

    Attributes:
        rows: Which they are, in the order of their choosing; then the first again, to fill up.
        used: How many were chosen.
        nearest: For each point of the set, the place among them of the nearest.
    """

    rows: Array
    used: Array
    nearest: Array


def far_apart(
    points: Array, rank: Array, most: int, radius: float, by_rank: bool = False, units: Any = None
) -> Centres:
    """At `most` so many centres, until every point lies within `radius` of one.

    The point of the highest `rank` is the first, and one whose rank is −inf is left out. Each next
    is the farthest from those before (Gonzalez, Theor. Comput. Sci. 38, 1985), or the highest in
    rank of those beyond the radius. If points have `units`, a distance is in the lesser of two.
    """

    def wanted(gaps: Array) -> Array:
        return (gaps > radius**2) & (rank > -np.inf)

    def add(state: tuple[Centres, Array]) -> tuple[Centres, Array]:
        (rows, count, nearest), gaps = state
        claims = jnp.where(wanted(gaps), jnp.where(by_rank | (count == 0), rank, gaps), -np.inf)
        row = lax.argmax(claims, 0, np.int32)
        own = jnp.nan_to_num(((points - points[row][None]) ** 2).sum(1)).at[row].set(0)
        own = own if units is None else own / jnp.minimum(units, units[row]) ** 2
        rows = jnp.where(np.arange(most, dtype=np.int32) >= count, row, rows)
        return Centres(rows, count + 1, jnp.where(own < gaps, count, nearest)), jnp.fmin(gaps, own)

    none = Centres(
        jnp.zeros(most, np.int32), jnp.zeros((), np.int32), jnp.zeros(len(rank), np.int32)
    )
    start = none, jnp.full(len(rank), np.inf, points.dtype)
    found = lax.while_loop(lambda s: (s[0].used < most) & wanted(s[1]).any(), add, start)[0]
    spare = np.arange(most, dtype=np.int32) >= found.used
    return found._replace(rows=jnp.where(spare, found.rows[0], found.rows))
