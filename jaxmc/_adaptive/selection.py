"""From the rounds of `Auto`'s pilot to a forecast of each candidate's error, and so to a choice.

The forecast of the squared relative error is the sum of three parts: the variance of the
candidate's short blocks, carried to the full length by the rate at which it has been falling; the
mass that others found where it seldom goes; and its rounding. The least forecast times the cost
wins.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxmc._adaptive.candidates import (
    FACE_SIDES,
    LATTICE,
    ON_ONE_PEAK,
    ON_PEAKS,
    PERIODIC,
    PREINTEGRATED,
    REPLICATES,
    Candidate,
    Means,
    Race,
    Round,
    Slot,
)
from jaxmc._adaptive.cut_lines import COST, LineTrial
from jaxmc._adaptive.loop import MissedMass, missed_mass
from jaxmc._core.reductions import mean, row_sum, times
from jaxmc._distributions.probit import normal_cdf, standard_quantile
from jaxmc._proposals.axis_map import crowding
from jaxmc._statistics.error_bar import COARSE_SHARE, POLE_DEPTH, STEP_FLOOR, Caveats, Floor
from jaxmc._statistics.reports import Choice
from jaxmc._statistics.status import Status, flag_if, union
from jaxmc._trace.stages import stage

# The power by which a variance goes on falling is a + b × the power by which it has fallen so far.
# That of a lattice keeps rising, if the integrand is smooth and fades out at the faces. The figures
# are a rounded regression on some forty integrands.
_RATES = {False: (0.9, 0.6), True: (0.2, 1.4)}
_JUMP_RATE = 1.5  # That across a curve in the plane. In more dimensions it is less.
_MOST_LOG = 40.0  # Of a round's unit over the integral. Its square must fit in a float32.
# For `missed_mass`. Even points gain little where a weight is so many times the mean, and a run may
# miss the place. It is lost if, holding the whole integral, it would get fewer than so many
# samples.
_SELDOM, _FEW_HITS = 64.0, 16.0
# Multiples of eps that a fitted weight is off by at every point alike. A rotation is orthogonal
# only to some more, which grow as the root of the dimension, and a mixture adds one for each axis.
_MAP_ROUNDINGS, _MIXTURE_ROUNDINGS, _POLE_ROUNDINGS = 2.0, 16.0, 16.0
# If this many samples carry the variance under the smooth map, it hides no pole: one would leave
# the variance to the last few. So the integrand's own tail, that of a peak, is not judged.
_SPLINE_ESS = 100.0


class Visited(NamedTuple):
    """Points `x` (dim, points) of the multistart, and the `logs` of the integrand there.

    Attributes:
        shares: The share of the integral that each stands for; None if the measure drew them.
        log_chance: On the boundary of an event, the logs are those of its indicator, and the shares
            are of this probability, which the event has at least.
    """

    x: Array
    logs: Array
    shares: Array | None
    log_chance: Array | None = None


class Pilot(NamedTuple):
    """All that the pilot saw.

    Attributes:
        candidates, race: The candidates, and their proposals as they were fitted.
        rounds: What each round of the `schedule` kept: `fits`, then `trials` of each, then `Faces`.
        visited: Points of the multistart that an estimate must not miss.
        is_event, peaked: Whether the integrand is zero outside a region, and whether the measure
            seldom goes to where the multistart ended.
        flags: The faults at the points that the measure itself drew.
        lines: The trial of preintegration, if the integrand jumps.
        log_lost: For each column, the log of the mass that lies beyond the reach of the map for its
            poles; −inf if it has none.
    """

    candidates: tuple[Candidate, ...]
    race: Race
    rounds: Round
    fits: int
    trials: int
    visited: list[Visited]
    is_event: bool
    peaked: Array
    flags: Array
    lines: LineTrial | None
    log_lost: Array

    def by_candidate(self, array: Array) -> Array:
        """From a first axis for the rounds to two, for the candidates and their trials."""
        return array[self.fits : -1].reshape(len(self.candidates), self.trials, *array.shape[1:])

    def marks(self, slot: Slot) -> np.ndarray:
        """Which candidates use the proposal in `slot`."""
        return np.array([own.slot is slot for own in self.candidates])

    @property
    def blocks(self) -> Means:
        """Each shaped (rounds, columns, blocks)."""
        return Means(*jnp.unstack(self.rounds.blocks, axis=1))


def _variances(pilot: Pilot, units: Array, means: Means) -> tuple[Array, Array, np.ndarray]:
    """Each candidate's variance of one point; that of the means of longer blocks; their numbers.

    A block of 2ᵏ consecutive points is itself a net or a lattice, with a shift of its own.
    """
    blocks = pilot.by_candidate(pilot.blocks.value * units[..., None])
    blocks = jnp.moveaxis(blocks.reshape(*blocks.shape[:3], REPLICATES, -1), 1, 3)
    blocks = blocks.reshape(*blocks.shape[:2], -1)
    total = blocks.shape[2]
    counts = total >> np.arange((total // REPLICATES).bit_length())
    pools = np.hstack([np.repeat(np.eye(c), total // c, 0) * c / total for c in counts])
    gaps = times(blocks - blocks[..., :1], pools - 1 / total)
    variances = times((gaps**2).mean(1), np.repeat(np.diag(1 / (counts - 1)), counts, 0))
    single = pilot.by_candidate((means.square - means.value**2) * units**2)
    return mean(single.reshape(len(single), -1)), variances, counts


def _forecast(pilot: Pilot, units: Array, means: Means, length: int) -> Array:
    """The relative variance of one replicate of this `length`, for each candidate."""
    single, variances, counts = _variances(pilot, units, means)
    rates = [_RATES[not pilot.is_event and own.points == LATTICE] for own in pilot.candidates]
    lengths = pilot.race.size * pilot.trials / counts
    if pilot.lines is None:
        return _carried(single, variances, counts, lengths, rates, length)
    # At a jump, the counts of a few long blocks may well be equal, and the rate is known to be low.
    jumps, steepest = pilot.lines.caveats.flags == 0, (counts / counts[0]) ** 3
    variances = jnp.maximum(
        variances, jnp.where(jumps, variances[:, :1], 0) * steepest[None].astype(single.dtype)
    )
    return _carried(
        single, variances, counts, lengths, rates, length, jnp.where(jumps, _JUMP_RATE, np.inf)
    )


def _line_forecast(lines: LineTrial, length: int) -> Array:
    """The same for preintegration, with so many evaluations in a replicate."""
    sums = lines.sums - lines.sums[:, :1, :1]
    single, variance = sums.var((1, 2)).mean(), sums.mean(2).var(1, ddof=1).mean()
    counts, lengths = np.array(sums.shape[1:])[:, None]
    whole = length // (COST * lines.size)
    return _carried(single[None], variance[None, None], counts, lengths, [_RATES[False]], whole)


def _carried(
    single: Array,
    variances: Array,
    counts: Any,
    lengths: Any,
    rates: Any,
    length: int,
    most: Any = np.inf,
) -> Array:
    """Variances at a `length`, from those of one point and of so many means of shorter ones."""
    dtype, dof = single.dtype, (counts - 1) / 2
    tiny, weights = float(jnp.finfo(dtype).eps) ** 2, np.sqrt(dof) / np.sqrt(dof).sum()
    # The log of a χ² variate is low by a known amount.
    bias = float((special.digamma(dof) - np.log(dof)) @ weights)
    log_variance = times(jnp.log(variances + tiny), weights) - bias
    log_length = float(np.log(lengths) @ weights)
    so_far = jnp.maximum((jnp.log(jnp.maximum(single, tiny)) - log_variance) / log_length, 0)
    least, gain = np.array(rates, dtype).T
    rate = jnp.minimum(least + gain * so_far, most)
    return jnp.exp(log_variance - rate * (math.log(length) - log_length))


def _log_probs(pilot: Pilot, x: Array) -> Array:
    """(candidates, points)."""
    found: dict[tuple[Slot, float], Array] = {}
    for slot, proposal in pilot.race.proposals.items():
        if settings := sorted({own.setting for own in pilot.candidates if own.slot is slot}):
            rows = jax.vmap(proposal.log_prob, (None, 0))(x, np.array(settings, x.dtype))
            found |= {(slot, setting): row for setting, row in zip(settings, rows, strict=True)}
    logs = [found[own.slot, own.setting] for own in pilot.candidates]
    if (lines := pilot.lines) is not None:
        # A piece of a line gets its share of the points, however little mass lies beyond its root.
        z = standard_quantile(x) if pilot.race.proposals[Slot.EVEN].bounded else x
        beyond = normal_cdf(-jnp.abs(row_sum(lines.along[:, None] * z)))
        logs.append(jnp.maximum(-jnp.log(2 * jnp.maximum(beyond, lines.hit)), 0))
    return jnp.stack(logs)


def _missed(pilot: Pilot, units: Array, log_totals: Array, n: int) -> MissedMass:
    """For each candidate and column, by the first trial of each and by the multistart."""
    rounds = pilot.rounds
    x, values, weights, units = (
        pilot.by_candidate(a)[:, 0].swapaxes(0, 1)
        for a in (rounds.x, rounds.values, rounds.weights, units)
    )
    sizes, first = jnp.abs(values) * units[..., None], np.arange(len(units))[:, None, None] == 0
    # Their logs and their shares, each (columns, sets, points).
    sets: list[Any] = [(jnp.log(sizes / weights), sizes / sizes.shape[2])]
    for _, logs, shares, least in pilot.visited:
        whole = log_totals[0]
        if least is not None and shares is not None:
            # Half of the blocks must vouch for it, or one lucky weight would excuse a lost region.
            hits = pilot.by_candidate(pilot.blocks.hit[:, 0])[:, 0]
            whole = jnp.maximum(jnp.log(jnp.median(hits, 1).max()), least)
            shares *= jnp.exp(least - whole)
        shares = jnp.exp(logs - whole) / len(logs) if shares is None else shares
        sets.append(tuple(jnp.where(first, a[None, None], 0) for a in (logs - whole, shares)))
    places = [x.reshape(len(x), -1), *(own.x for own in pilot.visited)]
    ends = np.cumsum([own.shape[1] for own in places])[:-1]
    log_probs = jnp.split(_log_probs(pilot, jnp.hstack(places)), ends, 1)
    found = (
        missed_mass(
            logs[None] - own.reshape(-1, 1, *logs.shape[1:]), shares, _SELDOM, n / _FEW_HITS
        )
        for (logs, shares), own in zip(sets, log_probs, strict=True)
    )
    return functools.reduce(MissedMass.worse, found)


def _lost_at_faces(sizes: Array, dim: int, bounded: bool) -> Array:
    """The share of each column that lies past the last floats, from the `sizes` under `Faces`.

    Floats are finer near 0, unless the measure rounds them. A pole then stops growing, and how far
    it has grown by the least uniform tells where.
    """
    eps, sides = float(jnp.finfo(sizes.dtype).epsneg), np.eye(3)[FACE_SIDES]
    least, low, high = dim * times(sizes, sides / sides.sum(0)).T
    depth = jnp.clip(jnp.log(least + 2) / jnp.log(low + 2), 1, 2) if bounded else 2
    # An integrand that is bounded near the faces has a few floats' worth there, and loses none.
    return POLE_DEPTH * jnp.maximum(eps**depth * least + eps * (high - 4 * dim), 0)


def _has_pole(pilot: Pilot, units: Array) -> Array | bool:
    """Whether a column passes 1/eps of its integral at the least uniform, eps², as 1/√u does.

    Normals follow such a pole for some way, and then show no sign of the rest.
    """
    if not pilot.race.proposals[Slot.EVEN].bounded or ON_PEAKS not in pilot.candidates:
        return False
    least = (pilot.blocks.size[-1] * units[-1][:, None])[:, FACE_SIDES == 0]
    return least.max() > 1 / float(jnp.finfo(units.dtype).eps)


def _rounding(pilot: Pilot, units: Array, means: Means) -> Array:
    """For each candidate and column, the relative error that the precision leaves in it."""
    eps, dim = float(jnp.finfo(units.dtype).eps), pilot.rounds.x.shape[1]
    bounded, mixes = pilot.race.proposals[Slot.EVEN].bounded, pilot.marks(Slot.MIXTURE)
    usual = ~pilot.marks(Slot.EVEN) * _MAP_ROUNDINGS * (1 if bounded else 4 + dim**0.5)
    own = (eps * np.where(mixes, dim + _MIXTURE_ROUNDINGS, usual)).astype(units.dtype)[:, None]
    if pilot.race.on_normals:
        return jnp.broadcast_to(own, (len(own), units.shape[1]))
    seen = jnp.maximum(pilot.by_candidate(means.at_faces)[:, 0] - 2 * dim * eps, 0)
    beyond = _lost_at_faces(pilot.blocks.size[-1] * units[-1][:, None], dim, bounded)[None]
    # A candidate that goes to the faces has no tail left there, to warn of what it cuts off.
    far = (mixes | [each.reaches_far for each in pilot.candidates])[:, None]
    periodic = np.array([[each is PERIODIC] for each in pilot.candidates])
    return own + jnp.maximum(jnp.where(far, beyond, 0), jnp.where(periodic, 0, seen))


def _faults(pilot: Pilot) -> tuple[Array, Array]:
    """Whether each candidate met a fault, and the flags that the estimate inherits.

    A fit steers away from faults, so they must outlive it. One far out only rules out a candidate.
    """
    far, flags = np.array([own.reaches_far for own in pilot.candidates]), pilot.rounds.flags
    met = (pilot.by_candidate(flags) != 0).any(1) | far & pilot.marks(Slot.FIXED) & (flags[-1] != 0)
    inherited = np.concatenate([[True] * pilot.fits, np.repeat(~far, pilot.trials), [False]])
    return met, pilot.flags | union(jnp.where(inherited, flags, 0))


class Selection(NamedTuple):
    """The `choice`, and the `caveats` that its error bar must know.

    Attributes:
        winner: The number of the best in the race, which is the choice unless preintegration is.
        concentrated: Whether its points follow an integrand that the measure's own would miss.
    """

    choice: Choice
    caveats: Caveats
    winner: Array
    concentrated: Array


@stage
def select(pilot: Pilot, replicates: int, length: int, weighted: bool) -> Selection:
    """The best candidate for a design of this shape."""
    n, rounds = replicates * length, pilot.rounds
    means, dtype = Means(*jnp.unstack(mean(rounds.blocks), axis=1)), rounds.blocks.dtype
    # The integral of each column's size is the most that any trial vouches for.
    doubts = 2 * jnp.sqrt(jnp.maximum(means.square - 1, 0) / pilot.race.size)
    log_totals = pilot.by_candidate(rounds.log_unit - doubts).max((0, 1))
    sizes, log_totals = jnp.exp(log_totals), jnp.where(log_totals > -np.inf, log_totals, 0)
    units = jnp.exp(jnp.minimum(rounds.log_unit - log_totals[None], _MOST_LOG))
    missed, rounding = _missed(pilot, units, log_totals, n), _rounding(pilot, units, means)
    mapped, mixed = pilot.marks(Slot.MAP), pilot.marks(Slot.MIXTURE)
    axis_map: Any = pilot.race.proposals[Slot.MAP]
    crowded = jnp.where(mapped, crowding(axis_map.edges), 1)

    squares = _forecast(pilot, units, means, length) / replicates
    poles, eps = pilot.log_lost > -np.inf, float(jnp.finfo(dtype).eps)
    beyond = jnp.exp(jnp.minimum(pilot.log_lost - log_totals, 0)) + _POLE_ROUNDINGS * eps
    rounding += jnp.where(poles, beyond, 0)[None]
    losses = jnp.minimum(missed.share**2, missed.variance / float(n))
    squares += (rounding**2 + losses[: len(squares)]).mean(1)
    squares += (eps * crowded) ** 2
    faulty, flags = _faults(pilot)
    barred = (faulty | mixed & ~pilot.peaked) & (np.arange(len(mixed)) > 0)
    squares = jnp.where(barred | jnp.isnan(squares), np.inf, squares)
    costs = np.array([own.cost for own in pilot.candidates], dtype)
    best = winner = lax.argmin(squares * costs, 0, np.int32)
    concentrated = jnp.asarray(mapped | mixed)[best] & (missed.share[0].max() > 0.5)
    defended = mixed & np.array([own is not ON_ONE_PEAK for own in pilot.candidates])
    kinds, names = np.stack([mapped, mixed, defended]), [own.name for own in pilot.candidates]
    flattened, weight = poles.any(), jnp.ones((), dtype)
    if (lines := pilot.lines) is not None:
        own = lines.caveats.floors[0].rounding + rounding[:1]
        square = (
            _line_forecast(lines, length)[0] / replicates + (own**2 + COST * losses[-1:]).mean()
        )
        # The floor for a jump that is missed only bounds the error, so half of it counts.
        square += (STEP_FLOOR * lines.caveats.step_weight * (COST / n) / lines.hit / 2) ** 2
        taken = square * PREINTEGRATED.cost < (squares * costs).min()
        # Its points go further out than the measure's, so a fault at the last probe rules it out.
        taken &= (lines.caveats.flags | rounds.flags[-1] == 0) & ~flattened
        best = jnp.where(taken, np.int32(len(names)), best)
        weight = jnp.where(taken, lines.caveats.step_weight, weight)
        rounding, crowded = jnp.vstack([rounding, own]), jnp.append(crowded, jnp.ones(1, dtype))
        kinds, names = np.pad(kinds, [(0, 0), (0, 1)]), [*names, PREINTEGRATED.name]

    each = jnp.stack([rounding, missed.share, missed.variance, missed.lost.astype(dtype)])
    rounding, share, variance, lost = lax.dynamic_index_in_dim(each, best, 1, keepdims=False)
    is_map, is_mixture, defensive = jnp.asarray(kinds)[:, best]
    unsafe = ((lost > 0) | (rounding > COARSE_SHARE)).any() | is_mixture & _has_pole(pilot, units)
    flags |= flag_if(unsafe & (flags == 0), Status.HEAVY_TAIL)
    # Under unnormalised weights, all errors are those of the weights' own column.
    floor = (
        Floor(rounding[0], share[0], variance[0])
        if weighted
        else Floor(rounding, share, variance, sizes)
    )
    pole_ess = jnp.where(is_map & ~flattened, _SPLINE_ESS, 0).astype(dtype)
    caveats = Caveats(
        flags, crowded[best], False, defensive, pole_ess, (floor,), step_weight=weight
    )
    return Selection(Choice(tuple(names), best, jnp.sqrt(squares)), caveats, winner, concentrated)
