"""The second stage of a search: Langevin chains, in two teams.

The particles go from the measure to the target by degrees, and are resampled on the way: they
temper a density (Del Moral, Doucet and Jasra, JRSS B 68, 2006) or climb a level (Au and Beck,
Probab. Eng. Mech. 16, 2001). They follow the mass, but may drop a region. The scouts start on the
target itself, where the first stage ended, and are never resampled, so they drop none.

No estimate is taken from a chain. So each may tune its step as it goes, and need not converge.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._adaptive.spacing import far_apart
from jaxmc._adaptive.starts import Starts
from jaxmc._adaptive.target import Seen, Target

MOVES = 4  # In a stage.
_KEPT = 4  # Stages.
_TUNING, _LONGEST_STEP = 0.6, 1.4
_ACCEPTANCE, _BLIND_ACCEPTANCE = 0.5, 0.3  # The rates to aim at, with a gradient and without.
_EFFECTIVE, _SURVIVING = 0.5, 0.25  # Shares of the particles, at each stage of heating or climbing.


class Chains(NamedTuple):
    """The chains: all the particles, and then as many scouts.

    Attributes:
        seen: Where they are; or when they have ended, (stages, chains) where they last were.
        steps: The length of each one's step.
        shapes: (2, d, d), what each team's steps are multiplied by; None for an event.
        progress: The power of the density that the particles follow, or the level that they pass.
    """

    seen: Seen
    steps: Array
    shapes: Array | None
    progress: Array


def _first_of(chosen: Array, count: int) -> Array:
    """The first `count` places where `chosen` holds, over and over if they are too few."""
    ranks = jnp.cumsum(chosen, dtype=np.int32)
    wanted = np.arange(count, dtype=np.int32) % jnp.maximum(ranks[-1], 1)
    return (ranks[None] <= wanted[:, None]).sum(1, dtype=np.int32) % len(chosen)


def _launched(target: Target, starts: Starts, team: int) -> Chains:
    (first, last, _), dim, dtype = starts, target.frame.dim, target.frame.space.dtype
    own, logs = np.arange(len(last.z)) % 2 == 0, target.log_density(last)
    particles = first.rows(_first_of(own & (first.height > -np.inf), team))
    # Half of the scouts lie far apart, for the sake of regions that few starts came to.
    live = logs > -np.inf
    middle = jnp.sort(logs)[-(live.sum(dtype=np.int32) + 1) * 2 // 3]
    varied = far_apart(last.z, jnp.where(logs >= middle, logs, -np.inf), team // 2, 0.0).rows
    usual = _first_of(
        live & (own | ((live & own).sum(dtype=np.int32) < team // 2)), team - team // 2
    )
    seen = jax.tree.map(
        lambda *a: jnp.concatenate(a), particles, last.rows(jnp.append(varied, usual))
    )
    if target.is_event:
        return Chains(seen, jnp.full(2 * team, 0.5, dtype), None, jnp.full((), -np.inf, dtype))
    steep = jnp.where(np.arange(2 * team) < team, 0, (seen.slope**2).mean(1))
    shapes = jnp.broadcast_to(jnp.eye(dim, dtype=dtype), (2, dim, dim))
    return Chains(seen, jnp.maximum((1 + steep) ** -0.25, 1e-6), shapes, jnp.zeros((), dtype))


def _heated(heights: Array, power: Array, left: Array) -> tuple[Array, Array]:
    """The next power, and the log weights that it gives; it is 1 when no stage is `left`."""
    live = heights > -np.inf
    gaps = jnp.where(live, heights - heights.max(), 0)
    rises = (1 - power) * np.geomspace(1e-12, 1, 96).astype(heights.dtype)
    weights = jnp.where(live[None], jnp.exp(rises[:, None] * gaps[None]), 0)
    enough = weights.sum(1) ** 2 >= _EFFECTIVE * live.sum().astype(gaps.dtype) * (weights**2).sum(1)
    wanted = power + jnp.where(enough, rises, rises[0]).max()
    new = jnp.where(left > 0, jnp.clip(wanted, power ** (left / (left + 1)), 1), 1)
    return new, jnp.where(live, (new - power) * gaps, -np.inf)


def _climbed(levels: Array, left: Array) -> tuple[Array, Array]:
    """The next level to pass, and the log weights; it is 0 when no stage is `left`."""
    above = (levels[None] > levels[:, None]).sum(1).astype(levels.dtype)
    # By counts and not by rank, since many may be tied on a plateau.
    bar = jnp.where(above >= _SURVIVING * len(levels), levels, -np.inf).max()
    bar = jnp.maximum(bar, jnp.where(above > 0, levels, np.inf).min())
    bar = jnp.where((above > 0).any(), bar, levels[0] - 1e-3 * jnp.abs(levels[0]) - 1e-30)
    bar = jnp.where(left > 0, jnp.minimum(bar, 0), 0)
    return bar, jnp.where(levels > bar, 0, -np.inf + jnp.zeros_like(levels))


def _advanced(target: Target, chains: Chains, left: Array) -> Chains:
    """The particles a stage nearer to the target, resampled. If all are lost, scouts fill in."""
    seen, team = chains.seen, len(chains.steps) // 2
    if target.is_event:
        progress, logs = _climbed(seen.height[:team], left)
    else:
        progress, logs = _heated(seen.height[:team], chains.progress, left)
    lost = ~(logs > -np.inf).any()
    logs = jnp.append(logs, jnp.where(lost, target.log_density(seen)[team:], -np.inf))
    ends = jnp.cumsum(jnp.nan_to_num(jnp.exp(logs - logs.max())))
    places = (np.arange(team, dtype=ends.dtype) + 0.5) / team * ends[-1]
    parents = (ends[None] < places[:, None]).sum(1, dtype=np.int32)
    rows = jnp.append(parents, np.arange(team, 2 * team, dtype=np.int32))
    return Chains(seen.rows(rows), chains.steps[rows], chains.shapes, progress)


def _by_team(chains: Chains, particles: Any, scouts: Any) -> Array:
    count = len(chains.steps)
    return jnp.where(np.arange(count) < count // 2, particles, scouts)


def _shaped(chains: Chains, rows: Array, transposed: bool = False) -> Array:
    """Each of `rows` (chains, d), times its team's shape."""
    if chains.shapes is None:
        return rows
    shapes = chains.shapes if transposed else chains.shapes.swapaxes(1, 2)
    return (rows.reshape(2, -1, rows.shape[1]) @ shapes).reshape(rows.shape)


def _reshaped(chains: Chains) -> Chains:
    """Steps shaped by the inverse of the gradients' covariance (Titsias, NeurIPS 2023).

    Unlike the covariance of the points, that does not feel how far apart the modes are.
    """
    assert chains.shapes is not None
    slopes = _by_team(chains, chains.progress, 1.0)[:, None] * chains.seen.slope
    slopes = _shaped(chains, slopes, transposed=True).reshape(2, -1, slopes.shape[1])

    def renewed(shape: Array, slopes: Array) -> tuple[Array, Array]:
        (count, dim), lengths = slopes.shape, jnp.linalg.norm(slopes, axis=1, keepdims=True)
        usual = jnp.exp(jnp.log(jnp.clip(lengths, 1e-3, 1e15)).mean())
        slopes = jnp.nan_to_num(slopes * jnp.minimum(1, 2 * usual / lengths))
        slopes -= slopes.mean(0, keepdims=True)
        seen = shape.T @ shape + slopes.T @ slopes / count
        size, trust = jnp.trace(seen) / dim, count / (count + 2 * dim + dim**2 / 32)
        diagonal = jnp.diag(0.9 * jnp.diagonal(seen) + 0.1 * size)
        factor = jnp.linalg.cholesky(trust * seen + (1 - trust) * diagonal)
        new = solve_triangular(factor, shape.T, lower=True).T
        sound = jnp.isfinite(new).all()
        return jnp.where(sound, new, shape), jnp.where(sound, jnp.sqrt(size), 1)

    shapes, sizes = jax.vmap(renewed)(chains.shapes, slopes)
    # Gradients on the way uphill say nothing of the size of a mode, so scouts keep their own.
    return chains._replace(shapes=shapes, steps=chains.steps * _by_team(chains, 1.0, sizes[1]))


def _moved(target: Target, chains: Chains, coins: Array, noise: Array, early: Array) -> Chains:
    """One Metropolis-adjusted Langevin step. While it is `early`, a scout takes any step uphill."""
    progress = _by_team(chains, chains.progress, 0.0 if target.is_event else 1.0)

    def tempered(seen: Seen) -> tuple[Array, Array]:
        if target.is_event:
            logs, score = jnp.where(seen.height > progress, seen.log_weight, -np.inf), -seen.z
        else:
            logs = jnp.where(seen.height > -np.inf, progress * seen.height, -np.inf)
            score = progress[:, None] * seen.slope - seen.z
        return logs - (seen.z**2).sum(1) / 2, _shaped(chains, score, transposed=True)

    (before, mean_tangent), steps = tempered(chains.seen), chains.steps[:, None]
    z = chains.seen.z + _shaped(chains, steps * (steps / 2 * mean_tangent + noise))
    seen = target.look(jnp.where(jnp.isfinite(z), z, chains.seen.z), slopes=not target.is_event)[0]
    after, back = tempered(seen)
    odds = (noise**2 - (noise + steps / 2 * (mean_tangent + back)) ** 2).sum(1) / 2
    greedy = early & (np.arange(len(odds)) >= len(odds) // 2)
    odds = after - before + jnp.where(greedy, jnp.maximum(odds, 0), odds)
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(odds, 0)))
    steps = chains.steps * jnp.exp(
        _TUNING * (chance - (_BLIND_ACCEPTANCE if target.is_event else _ACCEPTANCE))
    )
    reach = jnp.ones((), steps.dtype)
    if chains.shapes is not None:
        reach = _by_team(chains, *lax.rsqrt((chains.shapes**2).sum(2).mean(1)))
    steps = jnp.minimum(steps, _LONGEST_STEP * reach)
    return chains._replace(seen=seen.where(coins < chance, chains.seen), steps=steps)


def run_chains(seed: Array, target: Target, starts: Starts, team: int, stages: int) -> Chains:
    """Run two teams of so many chains, for `stages` of `MOVES` evaluations each."""
    kept, dtype = min(_KEPT, (stages + 1) // 2), target.frame.space.dtype
    arrival = max(stages - kept - stages // 8 - 1, 0)

    def stage(state: tuple[Chains, Seen], number: Array) -> tuple[tuple[Chains, Seen], None]:
        def move(chains: Chains, turn: Array) -> tuple[Chains, None]:
            variates = target.normals(seed, MOVES * number + turn, 2 * team)
            return _moved(target, chains, *variates, 2 * number < stages - kept), None

        chains = _advanced(target, state[0], (arrival - number).astype(dtype))
        chains = chains if target.is_event else _reshaped(chains)
        chains = lax.scan(move, chains, jnp.arange(MOVES, dtype=np.int32))[0]
        past = jax.tree.map(lambda a, b: a.at[number % kept].set(b), state[1], chains.seen)
        return (chains, past), None

    start = _launched(target, starts, team)
    past = jax.tree.map(lambda a: jnp.zeros((kept, *a.shape), a.dtype), start.seen)
    chains, past = lax.scan(stage, (start, past), jnp.arange(stages, dtype=np.int32))[0]
    return chains._replace(seen=past)
