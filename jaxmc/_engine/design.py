"""The contract between a method and the sampling loop.

A design is a table of points, with a few *replicates* and many *indices*. The estimate is the mean
over the whole table. Its error comes either from the spread between the replicates, if they are
independent, or from the spread along the indices of one combination of them, the *contrast*: the
mean of an antithetic pair, or the difference of two points in one stratum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.module import Module, PyTree
from jaxmc._statistics.error_bar import Caveats
from jaxmc._statistics.reports import Choice


class Points(NamedTuple):
    """One batch of a design.

    Attributes:
        u: Points of the open unit cube, shaped (dimension, replicate, index).
        jacobian: Importance weights of an adapted generator. They become part of each value.
        stratum_weight: Mild weights that average to exactly one. They enter the sums, but not the
            tail diagnostics, where they would hide the integrand's own shape.
        keys: Data of one random key a point, shaped (2, replicate, index), for samplers that need
            one.
        labels: Whatever a training accumulator needs to know about each point.
        z: The normal variates of which `u` is Φ, if the generator works in those.
    """

    u: Array
    jacobian: Array | None = None
    stratum_weight: Array | None = None
    keys: Array | None = None
    labels: Any = None
    z: Array | None = None

    @property
    def inputs(self) -> Points:
        """Only what a kernel reads."""
        return Points(self.u, keys=self.keys, z=self.z)


class PointGenerator(Module):
    """The arrays (seeds, scrambles, adapted tables) from which a design's points are made."""

    def batches(self, width: int) -> Callable[[Array], Points]:
        """The function from a batch's number to its points, for batches of `width` indices.

        `width` is a power of two. Work that all batches share belongs in this outer call: under
        `vmap`, every member holds the generator at once, but only a few are in a pass.
        """
        raise NotImplementedError


class Lines(NamedTuple):
    """Points for the boundary term, and whether they are `anchored` where the integrand is."""

    generator: PointGenerator
    anchored: Array | bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """A table of points, to be produced a batch of indices at a time.

    Attributes:
        replicates: Points per index.
        length: The number of indices.
        generator: What makes the points.
        contrast: Weights on the replicates, or None if those are independent of one another.
        period: The table may be cut short only at multiples of this many indices.
        doubling: Whether it may be cut short only at powers of two.
        adapted: Whether the points follow the integrand, and have a `jacobian` that undoes it.
        aligned: Whether its cells are fixed, so that all can miss a jump by the same amount.
        spent: Evaluations used up in making the design.
        cost: Evaluations for each point, those that place it included.
        costly: If that is known only as the run starts: whether the `cost` holds. The run then
            covers the first 1/`cost` of the table.
        caveats: What those showed, that the error bar must know.
        choice: What a pilot chose the generator from, if one did.
        lines: What serves the boundary term, if the generator itself should not.
    """

    replicates: int = field(metadata={"static": True})
    length: int = field(metadata={"static": True})
    generator: PointGenerator
    contrast: tuple[float, ...] | None = field(metadata={"static": True})
    period: int = jax.tree.static(default=1)
    doubling: bool = jax.tree.static(default=False)
    adapted: bool = jax.tree.static(default=False)
    aligned: bool = jax.tree.static(default=True)
    spent: int = jax.tree.static(default=0)
    cost: int = jax.tree.static(default=1)
    costly: Array | None = None
    caveats: Caveats = field(default_factory=Caveats)
    choice: Choice | None = None
    lines: Lines | None = None

    @property
    def table(self) -> tuple[int, int, tuple[float, ...] | None, bool]:
        """What the statistics need to know: `replicates`, `length`, `contrast` and `adapted`."""
        return self.replicates, self.length, self.contrast, self.adapted


class Space(NamedTuple):
    """What is known of a measure's draws before any parameter is read.

    Attributes:
        dim: Number of uniforms that a draw consumes.
        dtype: Their type, the working precision.
        like: The shapes and types of a sample.
        keyed: Whether a draw takes a random key as well.
        bounded: Whether the samples stay in a bounded set.
        everywhere: Whether the density is positive everywhere.
        probability: Whether the total mass is one.
        atoms: Whether a real element of a sample may fall on an atom.
        piles: Whether draws may pile up on the last floats before an edge.
        searched: Whether they come from what a search has fitted.
    """

    dim: int
    dtype: Any
    like: PyTree = None
    keyed: bool = False
    bounded: bool = True
    everywhere: bool = False
    probability: bool = True
    atoms: bool = False
    piles: bool = False
    searched: bool = False


def even_edges(space: Space, bins: int) -> Array:
    """The edges of equal bins on each axis of the unit cube, shaped (dim, bins + 1)."""
    return jnp.broadcast_to(jnp.arange(bins + 1, dtype=space.dtype) / bins, (space.dim, bins + 1))
