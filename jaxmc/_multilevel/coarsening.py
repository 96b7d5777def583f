"""How a sample of one level becomes one of the level below, unless the user says."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._base.module import PyTree
from jaxmc._base.numerics import every
from jaxmc._measures.base import Measure
from jaxmc._measures.brownian import Brownian
from jaxmc._measures.joint import Joint
from jaxmc._statistics.thresholds import TIME_ROUNDINGS


def _agree(kept: Any, wanted: Any) -> Any:
    return abs(kept - wanted) <= TIME_ROUNDINGS * float(jnp.finfo(kept.dtype).eps) * kept[-1]


def _kept(fine: Any, coarse: Any) -> slice:
    """Every so many of the `fine` times, ending at the last: the second, if they double."""
    count, wanted = len(fine), len(coarse)
    strides = [stride for stride in range(1, count + 1) if -(-count // stride) == wanted]
    if not strides:
        raise ValueError(
            f"No even choice among a path's {count} times gives the {wanted} of the level below. "
            "Double the times at each level, or pass coarsen."
        )
    strides.sort(key=lambda stride: stride.bit_count() > 1)
    choices = [slice((count - 1) % stride, None, stride) for stride in strides]
    if any(isinstance(times, jax.core.Tracer) for times in (fine, coarse)):
        return choices[0]
    fine, coarse = np.asarray(fine), np.asarray(coarse)
    if not (nested := [kept for kept in choices if _agree(fine[kept], coarse).all()]):
        raise ValueError(
            f"The times of each level must be among those of the next; got {coarse} and then "
            f"{fine}. Write T * jnp.arange(1, 2**level + 1) / 2**level, or pass coarsen."
        )
    return nested[0]


def _paths(fine: Measure, coarse: Measure) -> list[tuple[Brownian, Brownian]]:
    if isinstance(fine, Joint) and isinstance(coarse, Joint):
        return [
            pair for both in zip(fine.parts, coarse.parts, strict=False) for pair in _paths(*both)
        ]
    return [(fine, coarse)] if isinstance(fine, Brownian) and isinstance(coarse, Brownian) else []


def coarsener(fine: Measure, coarse: Measure) -> Callable[[PyTree], PyTree]:
    """The function that thins each Brownian path in a sample, and keeps all else."""
    if isinstance(fine, Brownian) and isinstance(coarse, Brownian):
        kept = _kept(fine.times, coarse.times)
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
    """For each path, the times that `coarsener` keeps, and those of the level below."""

    def thinned(times: Any, kept: slice) -> Any:
        return (times if isinstance(times, jax.core.Tracer) else np.asarray(times))[kept]

    return [(thinned(a.times, _kept(a.times, b.times)), b.times) for a, b in _paths(fine, coarse)]


def are_nested(pairs: list[tuple[Any, Any]]) -> Any:
    """Whether those agree."""
    return every(_agree(*pair) for pair in pairs)
