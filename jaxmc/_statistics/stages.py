"""The moments at several growing counts, from batches that each span many of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._statistics.accumulator import Accumulator, Batch
from jaxmc._statistics.moments import Mean, Moments


@dataclass(frozen=True)
class Stages(Accumulator):
    """Accumulates the states of `mean` at each of the `ends`, along a first axis.

    The ends are counted in `unit` steps, a power of two. Each unit is summarised once, and a
    stage pools the units before its end.
    """

    mean: Mean
    ends: np.ndarray
    unit: int

    @property
    def sample_bytes(self) -> int:
        """A sample's share of the block extremes of its unit."""
        kept = (4 if self.mean.adapted else 2) * self.mean.columns * self.mean.blocks
        return kept * np.dtype(self.mean.dtype).itemsize // self.unit

    def empty(self) -> Moments:
        return jax.vmap(self.mean.empty, axis_size=len(self.ends))()

    def merge(self, a: Moments, b: Moments) -> Moments:
        return jax.vmap(self.mean.merge)(a, b)

    def update(self, state: Moments, batch: Batch) -> Moments:
        length = min(batch.values.shape[-1], self.unit)
        count = batch.values.shape[-1] // length
        order = jnp.arange(count, dtype=np.int32)
        numbers = batch.number * count + order
        steps = jnp.clip(batch.steps - order * length, 0, length)

        def cut(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], count, length), -2, 0)

        unread: Any = dict.fromkeys(("number", "steps", "u", "labels"))
        own = jax.tree.map(cut, batch._replace(**unread))
        parts = jax.vmap(self.mean.of_batch)(own._replace(number=numbers, steps=steps))

        def or_empty(chosen: Array, part: Moments) -> Moments:
            return jax.tree.map(partial(jnp.where, chosen), part, self.mean.empty())

        def until(end: Any) -> Moments:
            chosen = (numbers // (self.unit // length) < end) & (steps > 0)
            return self.mean.pooled(jax.vmap(or_empty)(chosen, parts))

        return self.merge(state, jax.vmap(until)(self.ends))
