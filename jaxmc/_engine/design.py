"""The contract between a method and the sampling loop.

A design is a table of points with a few *lanes* and many *steps*. The estimate is the mean over
the whole table. Its error comes either from the spread between lanes, which are then independent
replicates, or from the spread along the steps of one combination of the lanes, the *contrast*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmc._base.module import Module


class Points(NamedTuple):
    """One batch of a design.

    Attributes:
        u: Points of the open unit cube, shaped (dimension, lane, step).
        jacobian: Importance weights of an adapted layout. They become part of each value.
        balance: Mild weights that average to exactly one. They enter the sums, but not the tail
            diagnostics, where they would hide the integrand's own shape.
        keys: Data of one random key a point, shaped (2, lane, step), for samplers that need one.
        labels: Whatever a training accumulator needs to know about each point.
    """

    u: Array
    jacobian: Array | None = None
    balance: Array | None = None
    keys: Array | None = None
    labels: Any = None


class Layout(Module):
    """The arrays (seeds, scrambles, adapted tables) from which a design's points are made."""

    def batches(self, width: int) -> Callable[[Array], Points]:
        """The function from a batch's number to its points, for batches of `width` steps.

        `width` is a power of two. Work that all batches share belongs in this outer call.
        """
        raise NotImplementedError


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["layout", "flags", "crowding"],
    meta_fields=["lanes", "steps", "contrast", "period", "doubling", "adapted", "tilted", "spent"],
)
@dataclass(frozen=True)
class Design:
    """A table of points, to be produced a batch of steps at a time.

    Attributes:
        lanes: Points per step.
        steps: Length of the table.
        layout: What makes the points.
        contrast: Weights on the lanes, or None if the lanes are independent replicates.
        period: The table may be cut short only at multiples of this many steps.
        doubling: Whether it may be cut short only at powers of two.
        adapted: Whether the points follow the integrand, and have a `jacobian` that undoes it.
        tilted: Whether its cells are moved at random, so that some must straddle any jump.
        spent: Evaluations used up in making the design.
        flags: The `Status` bits that those evaluations raised.
        crowding: How many times more of the points can fall on one float of an axis than of even
            ones, once a map has moved them.
    """

    lanes: int
    steps: int
    layout: Layout
    contrast: tuple[float, ...] | None
    period: int = 1
    doubling: bool = False
    adapted: bool = False
    tilted: bool = False
    spent: int = 0
    flags: Array | int = 0
    crowding: Array | float = 1.0

    @property
    def aligned(self) -> bool:
        """Whether its cells are fixed, so that all of them can miss a jump by the same amount."""
        return not (self.tilted or self.adapted)

    @property
    def table(self) -> tuple[int, int, tuple[float, ...] | None, bool]:
        """What the statistics need to know: `lanes`, `steps`, `contrast` and `adapted`."""
        return self.lanes, self.steps, self.contrast, self.adapted
