"""What an error bar must know of a layout that a pilot chose."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Tuning(NamedTuple):
    """The layout's kind, and the errors that its own replicates may not show.

    Attributes:
        mapped: Whether its weights are those of a per-axis map, which can hide a pole.
        searched: Whether they are those of a mixture, which a share of the measure bounds.
        sizes: (columns,), the integral of each one's absolute value. The rest are relative to it.
        rounding: (columns,), what the precision leaves in the weights and at the cube's faces.
        starved: (columns,), the share that lies where the pilot saw it and the layout seldom goes.
        variance: (columns,), what that share adds to the variance of one sample.
    """

    mapped: Array
    searched: Array
    sizes: Array
    rounding: Array
    starved: Array
    variance: Array

    def errors(self, samples: Any, sizes: Any) -> tuple[Array, Array]:
        """In these units: the rounding error, and the least standard error of so many `samples`."""
        unseen = jnp.minimum(self.starved, jnp.sqrt(self.variance / samples))
        return self.rounding * sizes, unseen * sizes
