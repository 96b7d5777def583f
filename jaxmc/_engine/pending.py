"""The part of an eager call that does not depend on the integrand, compiled apart.

Most of what XLA compiles for an estimate is its statistics. Left to a second program, they are
compiled once for each shape of run, and a new integrand pays only for its own evaluation.
"""

from __future__ import annotations

from collections.abc import Callable

import jax

from jaxmc._core.module import Module, PyTree
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.moments import Batch, Mean
from jaxmc._trace.cache import staged


class Pending(Module):
    """An estimate yet to be made, from the accumulator's state or from a batch of all samples."""

    _static = ("accumulator",)

    def __init__(
        self,
        seen: PyTree,
        accumulator: Mean,
        finish: Callable[[PyTree, Count], Estimate],
        count: Count,
    ) -> None:
        self.seen, self.accumulator, self.finish, self.count = seen, accumulator, finish, count


def _finished(pending: Pending) -> Estimate:
    accumulator, seen = pending.accumulator, pending.seen
    return pending.finish(
        accumulator.of_batch(seen) if isinstance(seen, Batch) else seen, pending.count
    )


def _is_pending(item: PyTree) -> bool:
    return isinstance(item, Pending)


def settled(result: PyTree) -> PyTree:
    """`result`, with an estimate in place of each `Pending`."""
    return jax.tree.map(
        lambda item: staged(_finished, item) if _is_pending(item) else item,
        result,
        is_leaf=_is_pending,
    )
