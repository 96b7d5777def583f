"""Moving the cells of an evenly spread set at random, without bias."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmc._engine.design import Layout, Points
from jaxmc._engine.random import inside


def tilted(points: Points, tilt: Array) -> Points:
    """`points` with the middle of each axis moved by `tilt`/2, and weights that undo it.

    Evenly spread sets all miss a jump across one axis by the same amount if it lies near the edge
    of their common cells, and agree on a wrong answer. A random tilt gives each set its own cells.
    """
    u, left = points.u, points.u < 0.5
    u = jnp.where(left, u * (1 + tilt), 1 - (1 - u) * (1 - tilt))
    balance = functools.reduce(operator.mul, list(jnp.where(left, 1 + tilt, 1 - tilt)))
    balance = balance if points.balance is None else balance * points.balance
    return points._replace(u=inside(u), balance=balance)


class Tilted(Layout):
    """Another layout's points, under a `tilt` shaped (dim, lane, 1)."""

    def __init__(self, layout: Layout, tilt: Array) -> None:
        self.layout, self.tilt = layout, tilt

    def batches(self, width: int) -> Callable[[Array], Points]:
        points = self.layout.batches(width)
        return lambda index: tilted(points(index), self.tilt)
