"""The search for where an integral lives: a multistart, then chains, then a mixture on those."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._adaptive.centring import Centring, refitted, uninformed
from jaxmc._adaptive.loop import adapt, missed_mass
from jaxmc._adaptive.multistart import (
    Multistart,
    distinct_shifts,
    half_spaces,
    multistart,
    unshifted,
)
from jaxmc._adaptive.pmc import VARIANTS, Population
from jaxmc._adaptive.smc import MOVES, Chains, cluster, run_chains
from jaxmc._adaptive.target import Evaluations, NormalTransform, Target
from jaxmc._core.reductions import shares
from jaxmc._engine.backend import in_turns
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._proposals.gaussians import tempered
from jaxmc._proposals.mixture import DefensiveMixture
from jaxmc._statistics.status import FAULTS, Status, flag_if
from jaxmc._trace.stages import stage

_MOST_BUDGET, _MOST_STARTS, _STARTS_ROOM = 2**18, 2**17, 2**22
# For `missed_mass`. Above the first weight, a region with a hundredth of the mass gets two samples
# of 65,536, so its share joins the error bar. Above the second, a tenth could hide there.
_SELDOM, _NEVER = 300.0, 3000.0
# If rounding moves more of the answer than this, any amount may lie beyond the last float.
_COARSE_SHARE = 0.05
_CENTRING_POINTS = 256  # Effective ones. Its precisions are then right to about a tenth.
_MASS_ERRORS = 3.0  # Two searches disagree if intervals of so many standard errors do not meet.


class Budget(NamedTuple):
    """How a search spends its evaluations: on starts, on chains, and on rounds of some `size`."""

    starts: int
    steps: int
    particles: int
    stages: int
    rounds: int
    size: int

    @classmethod
    def within(cls, budget: int, most_starts: int = 0) -> Budget:
        """For at most `budget` evaluations, which is at least 64.

        What the fit has no use for goes to more starts, up to `most_starts` in all.
        """
        spare, budget = max(budget - _MOST_BUDGET, 0), min(budget, _MOST_BUDGET)
        steps, rounds = (12, 6) if budget >= 2**11 else (4, 2)
        starts = 2 * (3 * budget // (32 * steps))
        particles = max(min(budget // 384, math.isqrt(budget) // 2), min(budget // 32, 8))
        stages = 7 * budget // (32 * MOVES * particles)
        rest = budget - starts * steps - 2 * particles * stages * MOVES
        starts = max(starts, min(starts + spare // steps, most_starts) // 2 * 2)
        return cls(
            starts, steps, particles, stages, rounds, rest // rounds // particles * particles
        )

    @property
    def spent(self) -> int:
        """The evaluations in all. One with its gradient counts as one."""
        chains = 2 * self.particles * self.stages * MOVES
        return self.starts * self.steps + chains + self.rounds * self.size


def budget_for(plan: Plan, user: str) -> int:
    """What an estimator leaves to its search: half of `n`, and a smaller share of a large one."""
    if plan.n < 2**10:
        raise ValueError(f"{user} needs n >= 1,024, since it searches first; got n={plan.n}.")
    return min(plan.n // 2, max(2**16, 0 if plan.tolerance is not None else plan.n // 4))


class SearchResult(NamedTuple):
    """What a search found.

    Attributes:
        mixture: The frozen proposal, in the target's normal variates.
        last: The last round of points, which it was not fitted to.
        error_floor: The relative error that no number of samples removes: the share of the answer
            that lies where the search went and the mixture hardly does, or that rounding may move.
        flags: The `Status` bits of an estimate that rests on it.
        spent: Its evaluations.
    """

    mixture: DefensiveMixture
    last: Population
    error_floor: Array
    flags: Array
    spent: int

    @property
    def sound(self) -> Array:
        """Whether it met no fault."""
        return self.flags & FAULTS == 0


def _shared_out(budget: int, dim: int, is_event: bool) -> Budget:
    # A narrow mode is found only by a start in its basin, whereas a level leads to its event.
    return Budget.within(budget, 0 if is_event else min(_MOST_STARTS, _STARTS_ROOM // dim))


def search(seed: Array, target: Target, budget: int, components: int | None = None) -> SearchResult:
    """Find where `target` lives. With so many `components` at least, the mixture has no shifts."""
    shared = _shared_out(budget, target.transform.dim, target.is_event)
    with jax.default_matmul_precision("highest"):
        return in_turns(lambda: _search(seed, target, shared, components))


def search_posterior(
    seed: Array,
    target_in: Callable[[NormalTransform], Target],
    transform: NormalTransform,
    budget: int,
) -> tuple[SearchResult, Centring]:
    """`search`; or for a hierarchical prior two, the first of which gives the second a centring.

    The result then has no `last` round.
    """
    if not (first := uninformed(transform.measure)):
        return search(seed, target_in(transform), budget), ()
    prior, half = lax.stop_gradient(transform.measure), budget // 2

    def once(centring: Centring, seed: Array) -> tuple[Centring, Any]:
        found = search(seed, target_in(transform._replace(centring=centring)), half)
        weights, mass = _weights_and_log_mass(found.last)
        kept = found._replace(last=None, spent=None), centring  # type: ignore[arg-type]
        return refitted(centring, prior, found.last.seen.z, weights), (kept, mass)

    seeds = jnp.stack([derive(seed, "centring"), seed])
    found, centring = _checked_against_first(*lax.scan(once, first, seeds)[1])
    return found._replace(spent=2 * _shared_out(half, transform.dim, False).spent), centring


@stage
def _weights_and_log_mass(last: Population) -> tuple[Array, Array]:
    """Weights to fit by, and bounds on the log of the mass that the round has found."""
    weights = tempered(last.weights, jnp.ones_like(last.weights)[None], _CENTRING_POINTS)[0]
    error = _MASS_ERRORS * jnp.sqrt((shares(last.weights) ** 2).sum())
    return shares(weights), last.log_total + jnp.log1p(jnp.stack([-jnp.fmin(error, 1), error]))


@stage
def _checked_against_first(
    both: tuple[SearchResult, Centring], masses: Array
) -> tuple[SearchResult, Centring]:
    """The second of two searches, with the faults of the first, and flagged if that found more."""
    found, centring = jax.tree.map(lambda a: a[1], both)
    flags = both[0].flags[0] & FAULTS | flag_if(masses[0, 0] > masses[1, 1], Status.HEAVY_TAIL)
    return found._replace(flags=found.flags | flags), centring


def _search(seed: Array, target: Target, budget: Budget, components: int | None) -> SearchResult:
    seed, dim = derive(seed, "search"), target.transform.dim
    # As many normals as a round has points to fit, and as the main run can afford.
    most = 1 + max(min(budget.size // (16 * dim + 32), 512 // dim, 32), 2, components or 0)
    starts = multistart(derive(seed, "starts"), target, budget.starts, budget.steps)
    chains = run_chains(derive(seed, "chains"), target, starts, budget.particles, budget.stages)
    shifted, nothing = target.is_event and components is None, target.unevaluated(budget.size)
    first, log_shares = _first_population(
        derive(seed, "rounds"), starts, chains, most, shifted, nothing
    )
    last, _ = adapt(first, target.evaluator(gradients=not target.is_event), budget.rounds)
    kinds = shifted, components is None, bool(target.transform.centring)
    mixture, floor, flags = _checked(starts, last, log_shares, *kinds)
    return SearchResult(mixture, last, floor, flags, budget.spent)


@stage
def _first_population(
    seed: Array, starts: Multistart, chains: Chains, most: int, shifted: bool, nothing: Evaluations
) -> tuple[Population, Array]:
    """One with at `most` so many normals, and the `log_shares` of the chains."""
    clusters, zero = cluster(chains, most, VARIANTS), jnp.zeros_like(nothing.z[:1])
    shifts = distinct_shifts(*half_spaces(starts.best)) if shifted else (zero, zero[:, 0])
    return Population(seed, chains.past, clusters, shifts, nothing), clusters.log_shares


def _by_density(points: Evaluations, last: Population, above: float = 0.0) -> Array:
    """The mass of a mode at each of `points`, over the last round's, if it were no wider.

    In a funnel the particles have not arrived and no mode is round, so the usual guesses at a share
    are far too large, and this bounds them. It lets pass a wide, low mode that two searches lose.
    """
    weights = shares(last.weights)
    usual = jnp.where(weights > 0, weights * last.seen.log_density, 0).sum()
    return jnp.exp(points.log_density - above - usual)


@stage
def _checked(
    starts: Multistart,
    last: Population,
    log_shares: Array,
    shifted: bool,
    may_stand_alone: bool,
    hierarchical: bool,
) -> tuple[DefensiveMixture, Array, Array]:
    """The `mixture`, `error_floor` and `flags` of a `SearchResult`."""
    mixture = last.selected(may_stand_alone)
    visited, masses = last.past.rows(-1), jnp.exp(log_shares)
    if hierarchical:
        masses = jnp.fmin(masses, _by_density(visited, last) / len(masses))
    if shifted:
        visited = visited.joined(starts.best)
        masses = jnp.append(masses, unshifted(starts.best, mixture.shifts, last.log_total))
    logs = visited.log_ratio - jax.vmap(mixture.log_ratio)(visited.z) - last.log_total
    missed = missed_mass(logs[None], masses[None], _SELDOM, _NEVER)
    if not visited.is_event:  # A start that ended on a mode of its own was still finding new mass.
        ends = starts.best
        logs = ends.log_ratio - jax.vmap(mixture.log_ratio)(ends.z) - last.log_total
        masses = jnp.exp(starts.log_masses - last.log_total)
        if hierarchical:  # A normal's peak lies dim/2 above the log density of its usual points.
            masses = jnp.fmin(masses, _by_density(ends, last, ends.z.shape[1] / 2))
        missed = missed.worse(missed_mass(logs[:, None], masses[:, None], _SELDOM, _NEVER))
    rounding = jnp.where(last.weights.any(), jnp.exp(last.log_rounding), 0)
    unsafe = missed.lost | (rounding > _COARSE_SHARE)
    flags = starts.flags | last.flags | flag_if(unsafe, Status.HEAVY_TAIL)
    return mixture, jnp.minimum(missed.share + rounding, 1), flags
