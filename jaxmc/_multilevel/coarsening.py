"""How a sample of one level becomes one of the level below, unless the user says."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxmc._base.module import PyTree
from jaxmc._measures.base import Measure, every
from jaxmc._measures.brownian import Brownian
from jaxmc._measures.joint import Joint

_ROUNDINGS = 64


def _stride(count: int, wanted: int) -> slice:
    """Every so many of the times, ending at the last: the second, if their number doubles."""
    for stride in (2, *range(1, count + 1)):
        if -(-count // stride) == wanted:
            return slice((count - 1) % stride, None, stride)
    raise ValueError(
        f"No even choice among a path's {count} times gives the {wanted} of the level below. "
        "Double the times at each level, or pass coarsen."
    )


def _paths(fine: Measure, coarse: Measure) -> list[tuple[Brownian, Brownian]]:
    if isinstance(fine, Joint) and isinstance(coarse, Joint):
        return [
            pair for both in zip(fine.parts, coarse.parts, strict=False) for pair in _paths(*both)
        ]
    return [(fine, coarse)] if isinstance(fine, Brownian) and isinstance(coarse, Brownian) else []


def coarsener(fine: Measure, coarse: Measure) -> Callable[[PyTree], PyTree]:
    """The function that thins each Brownian path in a sample, and keeps all else."""
    if isinstance(fine, Brownian) and isinstance(coarse, Brownian):
        kept = _stride(len(fine.times), len(coarse.times))
        return lambda path: path[kept]
    if not (isinstance(fine, Joint) and _paths(fine, coarse)):
        return lambda x: x
    assert isinstance(coarse, Joint)
    each = [coarsener(*both) for both in zip(fine.parts, coarse.parts, strict=True)]

    def coarsen(x: PyTree) -> PyTree:
        members = zip(each, fine._structure.flatten_up_to(x), strict=True)
        return fine._structure.unflatten([thin(member) for thin, member in members])

    return coarsen


def times_to_match(fine: Measure, coarse: Measure) -> list[tuple[Any, Any]]:
    """The times of each pair of paths that `coarsener` takes for one another."""
    return [(a.times, b.times) for a, b in _paths(fine, coarse)]


def are_nested(pairs: list[tuple[Any, Any]]) -> Any:
    """Whether the times that are kept of each path are those of the level below."""
    return every(
        jnp.abs(jnp.asarray(fine)[_stride(len(fine), len(coarse))] - coarse)
        <= _ROUNDINGS * float(jnp.finfo(fine.dtype).eps) * fine[-1]
        for fine, coarse in pairs
    )
