"""What a sample is made from."""

from __future__ import annotations

from typing import Any, NamedTuple

from jaxmc._base.module import PyTree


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
