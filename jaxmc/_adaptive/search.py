"""The one search for where an integral lives: starts, then chains, then rounds of refitting."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._adaptive.chains import MOVES, run_chains
from jaxmc._adaptive.clusters import cluster
from jaxmc._adaptive.rounds import Round, refine, weighed
from jaxmc._adaptive.shifts import distinct_shifts, unshifted
from jaxmc._adaptive.starts import half_spaces, spread_starts
from jaxmc._adaptive.target import Seen, Target
from jaxmc._engine.backend import in_turns
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._proposals.mixture import Cover
from jaxmc._statistics.status import FAULTS, Status, flag_if
from jaxmc._statistics.thresholds import LOST_SHARE

MOST_BUDGET = 2**18
# Weights, over their mean, at points that the search visited. Above the first, a region with a
# hundredth of the mass gets two samples of 65,536, so its share joins the error bar. Above the
# second, a tenth could hide there, and `LOST_SHARE` applies.
_UNREACHED = 300.0, 3000.0
# If rounding moves more of the answer than this, any amount may lie beyond the last float.
_COARSE_ROUNDING_SHARE = 0.05


class Effort(NamedTuple):
    """How a search spends its evaluations: on starts, on two teams of chains, and on rounds."""

    starts: int
    steps: int
    team: int
    stages: int
    rounds: int
    size: int

    @classmethod
    def within(cls, budget: int) -> Effort:
        """For at most `budget` evaluations, which is at least 64."""
        budget = min(budget, MOST_BUDGET)
        steps, rounds = (12, 6) if budget >= 2**11 else (4, 2)
        starts = 2 * (3 * budget // (32 * steps))
        team = max(min(budget // 384, math.isqrt(budget) // 2), min(budget // 32, 8))
        stages = 7 * budget // (32 * MOVES * team)
        rest = budget - starts * steps - 2 * team * stages * MOVES
        return cls(starts, steps, team, stages, rounds, rest // rounds // team * team)

    @property
    def spent(self) -> int:
        """The evaluations in all. One with its gradient counts as one."""
        chains = 2 * self.team * self.stages * MOVES
        return self.starts * self.steps + chains + self.rounds * self.size


def budget_for(plan: Plan, user: str) -> int:
    """What an estimator leaves to its search: half of `n`, and a smaller share of a large one."""
    if plan.n < 2**10:
        raise ValueError(f"{user} needs n >= 1,024, since it searches first; got n={plan.n}.")
    return min(plan.n // 2, max(2**16, 0 if plan.tolerance is not None else plan.n // 4))


class Found(NamedTuple):
    """What a search found.

    Attributes:
        cover: The frozen proposal, on the target's frame.
        last: The last round of points, which it was not fitted to.
        blur: The relative error that no number of samples removes: the share of the answer that
            lies where the search went and the cover hardly does, or that rounding may move.
        flags: The `Status` bits of an estimate that rests on it.
        spent: Its evaluations.
    """

    cover: Cover
    last: Round
    blur: Array
    flags: Array
    spent: int

    @property
    def sound(self) -> Array:
        """Whether it met no fault."""
        return self.flags & FAULTS == 0


def _judged(
    target: Target, cover: Cover, last: Round, witnesses: Seen, shares: Array
) -> tuple[Array, Array]:
    """The blur and the flags, from points that stand for these `shares` of the answer."""
    logs = target.log_ratio(witnesses) - jax.vmap(cover.log_ratio)(witnesses.z) - last.log_total
    lost, unseen = (jnp.where(logs > math.log(w), shares, 0).sum() for w in _UNREACHED)
    rounding_share = jnp.where(last.weights.any(), jnp.exp(last.log_rounding_share), 0)
    unsafe = (unseen > LOST_SHARE) | (rounding_share > _COARSE_ROUNDING_SHARE)
    return jnp.minimum(lost + rounding_share, 1), last.flags | flag_if(unsafe, Status.HEAVY_TAIL)


def _most_ellipsoids(dim: int, effort: Effort) -> int:
    """As many as a round has points to fit, and as the main run can afford."""
    return max(min(effort.size // (16 * dim + 32), 512 // dim, 32), 2)


def search(seed: Array, target: Target, budget: int, components: int | None = None) -> Found:
    """Find where `target` lives. With so many `components` at least, the cover has no shifts."""
    return in_turns(lambda: _search(seed, target, budget, components))


def _search(seed: Array, target: Target, budget: int, components: int | None) -> Found:
    effort, seed, dim = Effort.within(budget), derive(seed, "search"), target.frame.dim
    dtype = target.frame.space.dtype
    most = 1 + max(_most_ellipsoids(dim, effort), components or 0)
    with jax.default_matmul_precision("highest"):
        starts = spread_starts(derive(seed, "starts"), target, effort.starts, effort.steps)
        chains = run_chains(derive(seed, "chains"), target, starts, effort.team, effort.stages)
        clusters, ends = cluster(target, chains, most), chains.seen.rows(-1)
        shifts = jnp.zeros((1, dim), dtype), jnp.zeros(1, dtype)
        if shifted := target.is_event and components is None:
            shifts = distinct_shifts(*half_spaces(starts.last))
        seed = derive(seed, "rounds")
        last = refine(seed, target, chains.seen, clusters, shifts, effort.rounds, effort.size)
        cover = weighed(last, may_stand_alone=components is None)

        witnesses, shares = ends, jnp.exp(clusters.log_shares)
        if shifted:
            witnesses = jax.tree.map(lambda *a: jnp.concatenate(a), ends, starts.last)
            shares = jnp.append(shares, unshifted(starts.last, shifts[0], last.log_total))
        blur, flags = _judged(target, cover, last, witnesses, shares)
    return Found(cover, last, blur, flags | starts.flags, effort.spent)
