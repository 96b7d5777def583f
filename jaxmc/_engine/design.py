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
from jaxmc._statistics.choice import Choice
from jaxmc._statistics.tuning import Tuning


class Points(NamedTuple):
    """One batch of a design.

    Attributes:
        u: Points of the open unit cube, shaped (dimension, lane, step).
        jacobian: Importance weights of an adapted layout. They become part of each value.
        balance: Mild weights that average to exactly one. They enter the sums, but not the tail
            diagnostics, where they would hide the integrand's own shape.
        keys: Data of one random key a point, shaped (2, lane, step), for samplers that need one.
        labels: Whatever a training accumulator needs to know about each point.
        z: The normal variates of which `u` is Φ, if the layout works in those.
    """

    u: Array
    jacobian: Array | None = None
    balance: Array | None = None
    keys: Array | None = None
    labels: Any = None
    z: Array | None = None

    @property
    def places(self) -> Array:
        """`z`, or else `u`."""
        return self.u if self.z is None else self.z

    @property
    def inputs(self) -> Points:
        """Only what a kernel reads."""
        return Points(self.u, keys=self.keys, z=self.z)


class Layout(Module):
    """The arrays (seeds, scrambles, adapted tables) from which a design's points are made."""

    def batches(self, width: int) -> Callable[[Array], Points]:
        """The function from a batch's number to its points, for batches of `width` steps.

        `width` is a power of two. Work that all batches share belongs in this outer call: under
        `vmap`, every member holds the layout at once, but only a few are in a pass.
        """
        raise NotImplementedError


class Lines(NamedTuple):
    """Points for the boundary term, and whether they are `anchored` where the integrand is."""

    layout: Layout
    anchored: Array | bool


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["layout", "flags", "crowding", "choice", "tuning", "lines"],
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
        choice: What a pilot chose the layout from, if one did.
        tuning: What the statistics must then know of the layout.
        lines: What serves the boundary term, if the layout itself should not.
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
    choice: Choice | None = None
    tuning: Tuning | None = None
    lines: Lines | None = None

    @property
    def aligned(self) -> bool:
        """Whether its cells are fixed, so that all of them can miss a jump by the same amount."""
        return self.tuning is not None or not (self.tilted or self.adapted)

    @property
    def table(self) -> tuple[int, int, tuple[float, ...] | None, bool]:
        """What the statistics need to know: `lanes`, `steps`, `contrast` and `adapted`."""
        return self.lanes, self.steps, self.contrast, self.adapted
