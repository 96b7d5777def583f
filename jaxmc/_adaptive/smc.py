"""Sequential Monte Carlo with Langevin moves, and the clusters that its chains end in.

Half of the chains are particles, which go from the measure p to the target by degrees and are
resampled on the way. They follow p·fᵝ as β rises to 1 (Del Moral, Doucet and Jasra, JRSS B 68,
2006), or p given that a limit state passes a rising threshold (subset simulation: Au and Beck,
Probab. Eng. Mech. 16, 2001). They follow the mass, but may drop a region. The other half are free:
they start on the target itself, where the multistart ended, and are never resampled.

No estimate is taken from a chain. So each may tune its step as it goes, and need not converge.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._adaptive.loop import Learner, adapt
from jaxmc._adaptive.multistart import NEGLIGIBLE_MODE, Multistart, far_apart
from jaxmc._adaptive.target import Evaluations, Target, TargetValues, normals_like
from jaxmc._core.reductions import shares
from jaxmc._proposals.gaussians import Gaussians
from jaxmc._trace.stages import stage

MOVES = 4  # In a stage.
_NARROWER = 2.0
_KEPT = 4  # Stages.
_TUNING, _LONGEST_STEP = 0.6, 1.4
_ACCEPTANCE, _BLIND_ACCEPTANCE = 0.5, 0.3  # The rates to aim at, with a gradient and without.
_EFFECTIVE, _SURVIVING = 0.5, 0.25  # Shares of the particles at each stage, of a density or event.


def _first_of(chosen: Array, count: int) -> Array:
    """The first `count` places where `chosen` holds, over and over if they are too few."""
    ranks = jnp.cumsum(chosen, dtype=np.int32)
    wanted = np.arange(count, dtype=np.int32) % jnp.maximum(ranks[-1], 1)
    return (ranks[None] <= wanted[:, None]).sum(1, dtype=np.int32) % len(chosen)


def _next_power(logs: Array, power: Array, left: Array) -> tuple[Array, Array]:
    """The next β, and the log weights that it gives; it is 1 when no stage is `left`."""
    live = logs > -np.inf
    gaps = jnp.where(live, logs - logs.max(), 0)
    rises = (1 - power) * np.geomspace(1e-12, 1, 96).astype(logs.dtype)
    weights = jnp.where(live[None], jnp.exp(rises[:, None] * gaps[None]), 0)
    enough = weights.sum(1) ** 2 >= _EFFECTIVE * live.sum().astype(gaps.dtype) * (weights**2).sum(1)
    wanted = power + jnp.where(enough, rises, rises[0]).max()
    new = jnp.where(left > 0, jnp.clip(wanted, power ** (left / (left + 1)), 1), 1)
    return new, jnp.where(live, (new - power) * gaps, -np.inf)


def _next_threshold(values: Array, left: Array) -> tuple[Array, Array]:
    """The next threshold to pass, and the log weights; it is 0 when no stage is `left`."""
    above = (values[None] > values[:, None]).sum(1).astype(values.dtype)
    # By counts and not by rank, since many may be tied on a plateau.
    bar = jnp.where(above >= _SURVIVING * len(values), values, -np.inf).max()
    bar = jnp.maximum(bar, jnp.where(above > 0, values, np.inf).min())
    bar = jnp.where((above > 0).any(), bar, values[0] - 1e-3 * jnp.abs(values[0]) - 1e-30)
    bar = jnp.where(left > 0, jnp.minimum(bar, 0), 0)
    return bar, jnp.where(values > bar, 0, -np.inf + jnp.zeros_like(values))


class Chains(Learner):
    """So many particles, and then as many free chains. A turn is one move of each.

    A move is Metropolis-adjusted Langevin (Roberts and Tweedie, Bernoulli 2, 1996): it proposes
    z + h S (h/2 Sᵀ∇log π + noise), for a step h and a shape S.

    Attributes:
        now: Where they are.
        past: (stages, chains), where they were at the end of the last few stages.
        steps: Each one's h.
        shapes: (2, d, d), the S of each half; None for an event.
        progress: The β that the particles follow, or the threshold that they pass.
    """

    _static, _whole = ("stages",), True

    def __init__(self, seed: Array, starts: Multistart, particles: int, stages: int) -> None:
        first, best, (dim, dtype) = (
            starts.first,
            starts.best,
            (starts.best.z.shape[1], starts.best.z.dtype),
        )
        even, logs = np.arange(len(best.z)) % 2 == 0, best.log_density
        if not best.is_event:
            others = jnp.where(starts.held_out, -np.inf, logs)
            logs = jnp.where((others > -np.inf).any(), others, logs)
        # Half of the free chains lie far apart, for the sake of regions that few starts came to.
        # Of a density, a quarter are the highest, since a narrow mode is so and needs a few.
        live, half = logs > -np.inf, particles // 2
        middle = jnp.sort(logs)[-(live.sum(dtype=np.int32) + 1) * 2 // 3]
        worthy, masses = logs >= middle, starts.log_masses
        if not best.is_event:  # A mode may be low and still heavy.
            worthy |= masses > masses.max() - NEGLIGIBLE_MODE / 2
        varied = far_apart(best.z, jnp.where(worthy, logs, -np.inf), half, 0.0).rows
        usual = _first_of(
            live & (even | ((live & even).sum(dtype=np.int32) < half)), particles - half
        )
        if not best.is_event:
            highest, rows = lax.top_k(logs, min(particles // 4, len(logs)))
            usual = usual.at[: len(rows)].set(jnp.where(highest > -np.inf, rows, usual[0]))
        drawn = first.rows(_first_of(even & (first.value > -np.inf), particles))
        self.seed, self.stages = seed, stages
        self.now = now = drawn.joined(best.rows(jnp.append(varied, usual)))
        kept = min(_KEPT, (stages + 1) // 2)
        self.past = jax.tree.map(lambda a: jnp.zeros((kept, *a.shape), a.dtype), now)
        self.progress = jnp.full((), -np.inf if now.is_event else 0, dtype)
        steep = jnp.where(np.arange(2 * particles) < particles, 0, (now.gradient**2).mean(1))
        steps = jnp.maximum((1 + steep) ** -0.25, 1e-6)
        self.steps = jnp.full_like(steps, 0.5) if now.is_event else steps
        self.shapes = None if now.is_event else jnp.stack([jnp.eye(dim, dtype=dtype)] * 2)

    @property
    def particles(self) -> int:
        """Their number."""
        return len(self.steps) // 2

    def _by_half(self, particles: Any, free: Any) -> Array:
        return jnp.where(np.arange(len(self.steps)) < self.particles, particles, free)

    def _shaped(self, rows: Array, transposed: bool = False) -> Array:
        """Each of `rows` (chains, d), times the shape of its half."""
        if self.shapes is None:
            return rows
        shapes = self.shapes if transposed else self.shapes.swapaxes(1, 2)
        return (rows.reshape(2, -1, rows.shape[1]) @ shapes).reshape(rows.shape)

    def _resampled(self, stage: Array) -> Self:
        """The particles a stage nearer to the target. If all are lost, free chains fill in."""
        now, count = self.now, self.particles
        arrival = max(self.stages - len(self.past.z) - self.stages // 8 - 1, 0)
        left = (arrival - stage).astype(now.z.dtype)
        if now.is_event:
            progress, logs = _next_threshold(now.value[:count], left)
        else:
            progress, logs = _next_power(now.value[:count], self.progress, left)
        lost = ~(logs > -np.inf).any()
        logs = jnp.append(logs, jnp.where(lost, now.log_density[count:], -np.inf))
        ends = jnp.cumsum(jnp.nan_to_num(jnp.exp(logs - logs.max())))
        places = (np.arange(count, dtype=ends.dtype) + 0.5) / count * ends[-1]
        parents = (ends[None] < places[:, None]).sum(1, dtype=np.int32)
        rows = jnp.append(parents, np.arange(count, 2 * count, dtype=np.int32))
        moved = self._replace(now=now.rows(rows), steps=self.steps[rows], progress=progress)
        return moved if now.is_event else moved._reshaped()

    def _reshaped(self) -> Self:
        """With shapes from the inverse of the gradients' covariance (Titsias, NeurIPS 2023).

        Unlike the covariance of the points, that does not feel how far apart the modes are.
        """

        def renewed(shape: Array, scores: Array) -> tuple[Array, Array]:
            (count, dim), lengths = scores.shape, jnp.linalg.norm(scores, axis=1, keepdims=True)
            usual = jnp.exp(jnp.log(jnp.clip(lengths, 1e-3, 1e15)).mean())
            scores = jnp.nan_to_num(scores * jnp.minimum(1, 2 * usual / lengths))
            scores -= scores.mean(0, keepdims=True)
            seen = shape.T @ shape + scores.T @ scores / count
            size, trust = jnp.trace(seen) / dim, count / (count + 2 * dim + dim**2 / 32)
            diagonal = jnp.diag(0.9 * jnp.diagonal(seen) + 0.1 * size)
            factor = jnp.linalg.cholesky(trust * seen + (1 - trust) * diagonal)
            new = solve_triangular(factor, shape.T, lower=True).T
            sound = jnp.isfinite(new).all()
            return jnp.where(sound, new, shape), jnp.where(sound, jnp.sqrt(size), 1)

        assert self.shapes is not None
        scores = self._shaped(self._by_half(self.progress, 1.0)[:, None] * self.now.gradient, True)
        shapes, sizes = jax.vmap(renewed)(self.shapes, scores.reshape(2, self.particles, -1))
        # Gradients on the way uphill say nothing of the size of a mode, so free chains keep theirs.
        return self._replace(shapes=shapes, steps=self.steps * self._by_half(1.0, sizes[1]))

    def _tempered(self, seen: Evaluations) -> tuple[Array, Array]:
        """log π and Sᵀ∇log π, for the π that each chain follows now."""
        progress = self._by_half(self.progress, 0.0 if seen.is_event else 1.0)
        if seen.is_event:
            logs, score = jnp.where(seen.value > progress, seen.log_weight, -np.inf), -seen.z
        else:
            logs = jnp.where(seen.value > -np.inf, progress * seen.value, -np.inf)
            score = progress[:, None] * seen.gradient - seen.z
        return logs - (seen.z**2).sum(1) / 2, self._shaped(score, transposed=True)

    def ask(self, turn: Array) -> tuple[Self, Array, Any]:
        now, steps = self.now, self.steps[:, None]
        coins, noise = normals_like(self.seed, turn, now.z)
        before, drift = self._tempered(now)
        z = now.z + self._shaped(steps * (steps / 2 * drift + noise))
        return self, jnp.where(jnp.isfinite(z), z, now.z), (coins, noise, before, drift)

    def tell(self, turn: Array, notes: Any, values: TargetValues) -> tuple[Self, None]:
        (coins, noise, before, drift), seen, stage = notes, values.evaluations, turn // MOVES
        (after, back), kept = self._tempered(seen), len(self.past.z)
        odds = (noise**2 - (noise + self.steps[:, None] / 2 * (drift + back)) ** 2).sum(1) / 2
        # Early on, a free chain takes any step uphill.
        greedy = self._by_half(False, 2 * stage < self.stages - kept)
        odds = after - before + jnp.where(greedy, jnp.maximum(odds, 0), odds)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(odds, 0)))
        aim = _BLIND_ACCEPTANCE if seen.is_event else _ACCEPTANCE
        reach = jnp.ones((), chance.dtype)
        if self.shapes is not None:
            reach = self._by_half(*lax.rsqrt((self.shapes**2).sum(2).mean(1)))
        steps = jnp.minimum(self.steps * jnp.exp(_TUNING * (chance - aim)), _LONGEST_STEP * reach)
        return self._replace(now=seen.where(coins < chance, self.now), steps=steps), None


_first_chains = stage(Chains)


def _noted(chains: Chains, number: Any) -> Chains:
    """With where they are now in their `past`, as the end of the stage of this `number`."""
    row = number % len(chains.past.z)
    return chains._replace(
        past=jax.tree.map(lambda a, b: a.at[row].set(b), chains.past, chains.now)
    )


@stage
def _next_stage(chains: Chains, number: Array) -> tuple[Chains, Array]:
    turns = number * MOVES + np.arange(MOVES, dtype=np.int32)
    return _noted(chains, number - 1)._resampled(number), turns


def run_chains(
    seed: Array, target: Target, starts: Multistart, particles: int, stages: int
) -> Chains:
    """The chains after so many `stages`, of `MOVES` evaluations each."""
    evaluate = target.evaluator(gradients=not target.is_event)

    def advance(chains: Chains, own: Any) -> tuple[Chains, None]:
        chains, turns = _next_stage(chains, own)
        return adapt(chains, evaluate, turns)[0], None

    first = _first_chains(seed, starts, particles, stages)
    return _noted(lax.scan(advance, first, np.arange(stages, dtype=np.int32))[0], stages - 1)


class Clusters(NamedTuple):
    """The chains that matter, in groups. The first holds them all, since few points fit one best.

    Attributes:
        first: A guess at each group's normal.
        used: The number of groups.
        members: (groups, chains), whether each chain is in each.
        log_shares: For each chain, a guess at the share of the mass that it stands for.
    """

    first: Gaussians
    used: Array
    members: Array
    log_shares: Array


def cluster(chains: Chains, most: int, variants: int) -> Clusters:
    """At `most` so many groups. None but the first is much wider than a normal would be."""
    past, count = chains.past, chains.particles
    dim, dtype, logs, places = (
        past.z.shape[2],
        past.z.dtype,
        past.log_density.mean(0),
        past.z.mean(0),
    )
    live = logs[:count] > -np.inf
    usual = jnp.where(live, logs[:count], 0).sum() / live.sum().astype(dtype)
    gaps = logs - jnp.where(live.any(), usual, logs.max())
    matters = gaps > -NEGLIGIBLE_MODE - math.sqrt(dim)

    # Chains with no gradient show the size of their mode only by the steps that they can take.
    size = jnp.minimum(jnp.exp(jnp.log(chains.steps[:count]).mean()) * math.sqrt(dim), 1)
    shape = size * (jnp.eye(dim, dtype=dtype) if chains.shapes is None else chains.shapes[0])
    whitener = solve_triangular(shape, jnp.eye(dim, dtype=dtype))
    strays = (past.z - places[None]) @ whitener.T
    units = jnp.maximum(jnp.sqrt((strays**2).mean((0, 2))), 1)
    radius = math.sqrt(2 * dim + 10 * math.sqrt(dim))
    # A spike on a slab has the same centre, and differs only in height.
    heights = jnp.where(matters, gaps, 0) * radius / (4 * math.sqrt(dim) + 6)
    features = jnp.append(places @ whitener.T, heights[:, None], 1)
    rank = jnp.where(matters, logs, -np.inf)
    rows, found, nearest = far_apart(features, rank, most - 1, radius, units=units)

    groups = np.arange(most, dtype=np.int32)[:, None]
    members = ((nearest[None] + 1 == groups) & (found > 1) | (groups == 0)) & matters[None]
    log_shares = jnp.where(matters, jnp.minimum(gaps, 0) - math.log(2 * count), -np.inf)
    # A mode that is far narrower than the particles' own shows it by its gradients.
    squares = jnp.where(matters, (((past.gradient - past.z) @ shape) ** 2).mean((0, 2)), 0)
    steep = jnp.sqrt(shares(members.astype(dtype)) @ squares)
    steep = jnp.where((steep > _NARROWER) & (groups[:, 0] > 0) & (not past.is_event), steep, 1)
    axes, whiteners = shape[None] / steep[:, None, None], whitener[None] * steep[:, None, None]
    means = places[rows[np.maximum(groups[:, 0] - 1, 0)]]
    first = Gaussians.of(means, axes, whiteners, np.ones(variants))
    return Clusters(first, found + (found > 1).astype(np.int32), members, log_shares)
