"""The contract between the sampling loop and whatever is kept of its samples."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._base.module import PyTree


class Batch(NamedTuple):
    """An evaluated batch. The last two axes of its arrays are (lane, step).

    Attributes:
        number: Its place in the design.
        steps: How many of its steps lie within the design.
        valid: (step,) which those are, or None if all are.
        values: The real columns of each sample's term, along a first axis.
        ok: False where an assumption was seen to fail, or one such answer for all.
        log_weight: Unnormalised weights, for ratio estimators.
        u, jacobian, balance, labels: As in the `Points` that the samples came from.
    """

    number: Array
    steps: Array
    valid: Array | None
    values: Array
    ok: Array
    log_weight: Array | None
    u: Array
    jacobian: Array | None
    balance: Array | None
    labels: Any

    def masked(self, array: Array, fill: Any) -> Array:
        """`array`, whose last axis is the step, with `fill` past the end of the design."""
        if self.valid is None or not array.ndim:
            return array
        return jnp.where(jnp.broadcast_to(self.valid, array.shape), array, fill)


class Accumulator:
    """What to keep of the samples: a state of fixed size that batches and devices add to."""

    def empty(self) -> PyTree:
        """The state before any sample."""
        raise NotImplementedError

    def update(self, state: PyTree, batch: Batch) -> PyTree:
        """`state` with one more batch in it."""
        raise NotImplementedError

    def merge(self, a: PyTree, b: PyTree) -> PyTree:
        """The state of two disjoint sets of samples together."""
        raise NotImplementedError

    def pool(self, state: PyTree, axes: Any) -> PyTree:
        """The merged states of all devices along the mesh axes `axes`."""
        states = lax.all_gather(state, axes)
        return lax.scan(lambda a, b: (self.merge(a, b), None), self.empty(), states)[0]
