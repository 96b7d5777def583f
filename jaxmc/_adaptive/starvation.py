"""Whether a way seldom goes where another, or a scout, found part of the integral.

Its own points cannot show that. A way that has lost a peak looks the most precise of all.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._adaptive.heats import HIT
from jaxmc._adaptive.scouts import Report, Sighting
from jaxmc._adaptive.trials import Trials
from jaxmc._adaptive.ways import Role
from jaxmc._core.reductions import times

# A way starves a point whose weighted value is this many times the mean. Even points gain little
# where they are so sparse, and a run may miss the place, so its variance joins the error bar.
_STARVED = 64.0
# A place is lost to a way if, holding the whole integral, it would get fewer samples than this.
_FEW_HITS = 16.0


def _raced(trials: Trials, units: Array, dim: int) -> Sighting:
    """The witnesses of each way's first heat, end to end, with a row of logs for each column."""
    seen, units = trials.by_way(trials.rounds.witnesses)[:, 0], trials.by_way(units)[:, 0]
    places, sizes, weights = (
        seen[:, :dim],
        jnp.abs(seen[:, dim:-1]) * units[..., None],
        seen[:, -1:],
    )
    own = places, jnp.log(sizes / weights), sizes / sizes.shape[2]
    return Sighting(*(a.swapaxes(0, 1).reshape(a.shape[1], -1) for a in own))


def _of_first_column(sighting: Sighting, trials: Trials, log_totals: Array) -> Sighting:
    """The same over the whole integral, with a row for each column."""
    (places, logs, shares, least), whole = sighting, log_totals[0]
    if least is not None and shares is not None:
        # Half of the blocks must vouch for it, or one lucky weight would excuse a lost region.
        hits = trials.by_way(trials.rounds.means[:, HIT, 0])[:, 0]
        whole = jnp.maximum(jnp.log(jnp.median(hits, 1).max()), least)
        shares *= jnp.exp(least - whole)
    logs, first = logs - whole, np.arange(len(log_totals)) == 0
    shares = jnp.exp(logs) / len(logs) if shares is None else shares
    return Sighting(places, *(jnp.where(first[:, None], a[None], 0) for a in (logs, shares)))


def _log_densities(trials: Trials, places: Array) -> Array:
    found: dict[tuple[Role, float], Array] = {}
    for role, warp in trials.warps.items():
        settings = sorted({way.setting for way in trials.ways if way.role is role})
        rows = jax.vmap(warp.log_density, (None, 0))(places, np.array(settings, places.dtype))
        found |= {(role, setting): row for setting, row in zip(settings, rows, strict=True)}
    return jnp.stack([found[way.role, way.setting] for way in trials.ways])


def starvation(
    trials: Trials, report: Report, units: Array, log_totals: Array, n: int
) -> tuple[Array, Array, Array]:
    """For each way and column: the share that it starves, its variance, and the share it loses.

    Each set of witnesses gives an estimate of those, and the greatest stands.
    """
    raced = _raced(trials, units, report.dim)
    scouted = [_of_first_column(own, trials, log_totals) for own in report.sightings]
    every: list[Any] = [raced, *scouted]
    places, logs, shares = (jnp.hstack([own[i] for own in every]) for i in range(3))
    counts = [trials.rounds.witnesses.shape[-1]] * len(trials.ways)
    counts += [own.places.shape[1] for own in scouted]
    ratios = jnp.exp(jnp.minimum(logs[None] - _log_densities(trials, places)[:, None], math.log(n)))
    shares = jnp.minimum(shares, 1)[None]
    limits = _STARVED, _STARVED, n / _FEW_HITS
    pairs = zip(limits, (shares, shares * ratios, shares), strict=True)
    terms = jnp.stack([jnp.where(ratios > limit, term, 0) for limit, term in pairs])
    starved, variance, lost = times(terms, np.repeat(np.eye(len(counts)), counts, 0)).max(-1)
    return jnp.minimum(starved, 1), variance, lost
