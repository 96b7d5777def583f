"""From the rounds of the pilot to a forecast of each way's error, and so to a choice."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.faces import lost_at_faces
from jaxmc._adaptive.forecast import forecast
from jaxmc._adaptive.heats import NONFINITE, ROUNDING_SHARE, SIZE, SQUARE
from jaxmc._adaptive.scouts import Report
from jaxmc._adaptive.starvation import starvation
from jaxmc._adaptive.trials import Trials
from jaxmc._adaptive.ways import LATTICE, PERIODIC, Role, Way
from jaxmc._core.reductions import mean
from jaxmc._proposals.axis_map import crowding
from jaxmc._statistics.error_bar import Tuning
from jaxmc._statistics.reports import Choice
from jaxmc._statistics.status import Status, flag_if
from jaxmc._statistics.thresholds import COARSE_SHARE, LOST_SHARE

_MOST_LOG = 40.0  # Of a round's unit over the integral. Its square must fit in a float32.
# Multiples of eps that a fitted weight is off by at every point alike. A rotation is orthogonal
# only to some more, which grow as the root of the dimension, and a mixture adds one for each axis.
_WARP_ROUNDINGS, _MIXTURE_ROUNDINGS = 2.0, 16.0


class Verdict(NamedTuple):
    """The choice, and what goes with it into the `Design`.

    Attributes:
        concentrated: Whether its points follow an integrand that the measure's own would miss.
    """

    choice: Choice
    tuning: Tuning
    crowding: Array
    concentrated: Array
    flags: Array


def _log_totals(trials: Trials, means: Array) -> Array:
    """The log integral of each column's size: the most that any round vouches for."""
    doubts = 2 * jnp.sqrt(jnp.maximum(means[:, SQUARE] - 1, 0) / trials.size)
    return trials.by_way(trials.rounds.log_unit - doubts).max((0, 1))


def _reaches_far(way: Way) -> bool:
    return way.base == LATTICE or (way.role is Role.FADING and way.setting > 0)


def _roundings(way: Way, dim: int, bounded: bool) -> float:
    """How many times eps its weights, or its rotation, may be off in a way that no mean cancels."""
    if way.mixes:
        return dim + _MIXTURE_ROUNDINGS
    if way.role is Role.EVEN:
        return 0.0
    return _WARP_ROUNDINGS * (1 if bounded else 4 + dim**0.5)


def _rounding(trials: Trials, report: Report, means: Array, units: Array) -> Array:
    """For each way and column, the relative error that the precision leaves in it."""
    eps, ways, dim = float(jnp.finfo(means.dtype).eps), trials.ways, report.dim
    bounded = trials.warps[Role.EVEN].bounded
    own = np.array([[eps * _roundings(way, dim, bounded)] for way in ways], means.dtype)
    if report.on_normals:
        return jnp.broadcast_to(own, (len(ways), units.shape[1]))
    rounding_share = jnp.maximum(trials.by_way(means[:, ROUNDING_SHARE])[:, 0] - 2 * dim * eps, 0)
    sizes = trials.rounds.means[-1, SIZE] * units[-1][:, None]
    faces = lost_at_faces(sizes, dim, bounded)[None]
    # A way that goes to the faces has no tail left there, to warn of what it cuts off.
    far = np.array([[_reaches_far(way) or way.mixes] for way in ways])
    periodic = np.array([[way is PERIODIC] for way in ways])
    return own + jnp.maximum(jnp.where(far, faces, 0), jnp.where(periodic, 0, rounding_share))


def _faults(trials: Trials, means: Array) -> tuple[Array, Array]:
    """Whether each way met a fault, and the flags that the estimate inherits.

    A fit steers away from faults, so they must outlive it. One far out only rules out its way.
    """
    far = np.array(list(map(_reaches_far, trials.ways)))
    owners = np.pad(np.repeat(np.eye(len(far)), trials.heats, 1), [(0, 0), (trials.fits, 1)])
    inherited = np.append(far @ owners[:, :-1] == 0, 0)
    owners[:, -1] = [
        own and way.role is Role.FADING for own, way in zip(far, trials.ways, strict=True)
    ]
    met = np.vstack([owners, inherited]).astype(means.dtype) @ mean(means[:, NONFINITE:]) > 0
    return met[:-1].any(1), flag_if(met[-1, 0], Status.NONFINITE) | flag_if(
        met[-1, 1], Status.INVALID
    )


def judge(trials: Trials, report: Report, replicates: int, steps: int) -> Verdict:
    """The best way for so many `replicates` of `steps`."""
    ways, n, rounds = trials.ways, replicates * steps, trials.rounds
    means, dtype = mean(rounds.means), rounds.means.dtype
    log_totals = _log_totals(trials, means)
    sizes, log_totals = jnp.exp(log_totals), jnp.where(log_totals > -np.inf, log_totals, 0)
    units = jnp.exp(jnp.minimum(rounds.log_unit - log_totals[None], _MOST_LOG))
    starved, variance, lost = starvation(trials, report, units, log_totals, n)
    rounding = _rounding(trials, report, means, units)
    mapped, mixed = np.array([(way.role is Role.MAP, way.mixes) for way in ways]).T
    crowded = jnp.where(mapped, crowding(trials.warps[Role.MAP].edges), 1)

    unseen = jnp.minimum(starved**2, variance / n)
    squares = forecast(trials, units, means, steps, smooth=not report.is_event) / replicates
    squares += (rounding**2 + unseen).mean(1)
    squares += (float(jnp.finfo(dtype).eps) * crowded) ** 2
    faulty, flags = _faults(trials, means)
    barred = (faulty | mixed & ~report.peaked) & (np.arange(len(ways)) > 0)
    squares = jnp.where(barred | jnp.isnan(squares), np.inf, squares)
    best = lax.argmin(squares * np.array([way.cost for way in ways], dtype), 0, np.int32)

    each = jnp.stack([rounding, starved, variance, lost])
    rounding, own, variance, lost = lax.dynamic_index_in_dim(each, best, 1, keepdims=False)
    tuning = Tuning(
        jnp.asarray(mapped)[best], jnp.asarray(mixed)[best], sizes, rounding, own, variance
    )
    unsafe = (lost > LOST_SHARE) | (rounding > COARSE_SHARE)
    concentrated = (tuning.mapped | tuning.searched) & (starved[0].max() > 0.5)
    choice = Choice(tuple(way.name for way in ways), best, jnp.sqrt(squares))
    flags |= report.flags
    flags |= flag_if(unsafe.any() & (flags == 0), Status.HEAVY_TAIL)
    return Verdict(choice, tuning, crowded[best], concentrated, flags)
