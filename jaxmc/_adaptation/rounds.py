"""The last stage of a search: a normal for each cluster of chains, refined by importance sampling.

Each is fitted to its own points, whatever its share of the mass, so none fades away (compare
Cappé et al., Stat. Comput. 18, 2008). Only the weights of the final mixture tell the shares.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptation.chains import Chains
from jaxmc._adaptation.ellipsoids import VARIANTS, ellipsoids_at, fit_ellipsoid
from jaxmc._adaptation.spacing import far_apart
from jaxmc._adaptation.target import Seen, Target
from jaxmc._base.autodiff import safe_divide
from jaxmc._measures.cover import WEIGHT_STEP, Cover, Ellipsoids
from jaxmc._statistics import thresholds
from jaxmc._statistics.status import union

DEFENCE = 0.05
_TRIAL_SIZES = np.array([0.6, 0.25, 0.15])  # The shares of the variants, until the last round.
_FLOOR_SIZES = np.array([0.2, 0.4, 0.4])
_FLOOR = 0.1  # Of the final weight: for the ellipsoids, and again for the shifts.


class Clusters(NamedTuple):
    """The chains, grouped.

    Attributes:
        first: A guess at each group's normal.
        count: The number of groups.
        members: (groups, chains), whether each chain is in each.
        log_shares: For each chain, a guess at the share of the mass that it stands for.
    """

    first: Ellipsoids
    count: Array
    members: Array
    log_shares: Array


def cluster(target: Target, chains: Chains, most: int) -> Clusters:
    """Group the chains that matter, so that no group is much wider than one normal would be."""
    dim, team, dtype = target.frame.dim, len(chains.steps) // 2, target.frame.space.dtype
    logs, places = target.log_density(chains.seen).mean(0), chains.seen.z.mean(0)
    live = logs[:team] > -np.inf
    usual = jnp.where(live, logs[:team], 0).sum() / live.sum().astype(dtype)
    gaps = logs - jnp.where(live.any(), usual, logs.max())
    rank = jnp.where(gaps > -thresholds.JUNK - math.sqrt(dim), logs, -np.inf)
    # Chains with no gradient show the size of their mode only by the steps that they can take.
    size = jnp.minimum(jnp.exp(jnp.log(chains.steps[:team]).mean()) * math.sqrt(dim), 1)
    shape = size * (jnp.eye(dim, dtype=dtype) if chains.shapes is None else chains.shapes[0])
    first = ellipsoids_at(places[:most], shape)
    radius = math.sqrt(2 * dim + 10 * math.sqrt(dim))
    # A spike on a slab has the same centre, and differs only in height.
    heights = jnp.where(rank > -np.inf, gaps, 0) * radius / (4 * math.sqrt(dim) + 6)
    features = jnp.append(places @ first.whiteners[0].T, heights[:, None], 1)
    rows, count, nearest = far_apart(features, rank, most, radius)
    members = (nearest[None] == np.arange(most, dtype=np.int32)[:, None]) & (rank > -np.inf)[None]
    log_shares = jnp.where(rank > -np.inf, jnp.minimum(gaps, 0) - math.log(2 * team), -np.inf)
    return Clusters(first._replace(means=places[rows]), count, members, log_shares)


class Round(NamedTuple):
    """A cover, and what was drawn from it.

    Attributes:
        cover: What was drawn from.
        seen: The points.
        weights: Their importance weights, over the largest of them.
        log_total: The log of the estimate that they give.
        parts: (k, variants, points), the density of each component over the cover's.
        shifted, plain: (points,), the same of the shifts as a whole, and of the measure.
        flags: The `Status` bits of all the rounds so far.
    """

    cover: Cover
    seen: Seen
    weights: Array
    log_total: Array
    parts: Array
    shifted: Array
    plain: Array
    flags: Array

    @property
    def claims(self) -> Array:
        """(k, points), the weight of each point that falls to each ellipsoid."""
        own = (self.parts * self.cover.weights[..., None]).sum(1)
        return self.weights[None] * safe_divide(own, own.sum(0, keepdims=True))


def _shares(numbers: Array) -> Array:
    return safe_divide(numbers, numbers.sum())


def _exact(cover: Cover) -> Cover:
    """`cover`, with weights that floats add exactly. The defence takes what is left."""
    shifts, weights = (
        jnp.floor(jnp.nan_to_num(a) / WEIGHT_STEP) * WEIGHT_STEP
        for a in (cover.shift_weights.at[0].set(0), cover.weights)
    )
    rest = 1 - shifts.sum() - weights.sum()
    return cover._replace(shift_weights=shifts.at[0].set(rest), weights=weights)


def _drawn(seed: Array, target: Target, cover: Cover, number: Array, last: Round) -> Round:
    z = jax.vmap(cover.draw, 0)(target.uniforms(seed, number, len(last.weights)))
    seen, flags = target.look(z, slopes=not target.is_event)
    parts = jax.vmap(lambda own: jax.vmap(own.log_ratios, 0, 1)(z))(cover.ellipsoids)
    others = cover._replace(shift_weights=cover.shift_weights.at[0].set(0))
    shifted, log_defence = jax.vmap(others.log_shifted)(z), jnp.log(cover.shift_weights[0])
    log_ratio = jax.nn.logsumexp(parts + jnp.log(cover.weights)[..., None], (0, 1))
    log_ratio = jnp.logaddexp(jnp.logaddexp(shifted, log_defence), log_ratio)
    logs = target.log_ratio(seen) - log_ratio
    top = jnp.maximum(logs.max(), float(jnp.finfo(z.dtype).min))
    weights = jnp.exp(logs - top)
    parts = jnp.where(cover.weights[..., None] > 0, jnp.exp(parts - log_ratio[None, None]), 0)
    shifted = safe_divide(jnp.exp(shifted - log_ratio), others.shift_weights.sum())
    log_total, flags = top + jnp.log(weights.mean()), last.flags | union(flags)
    return Round(cover, seen, weights, log_total, parts, shifted, jnp.exp(-log_ratio), flags)


def _refitted(target: Target, past: Seen, clusters: Clusters, last: Round) -> Ellipsoids:
    """Each ellipsoid, from its chains and its share of the last round, by what each is worth."""
    stages, dtype, claims = len(past.z), past.z.dtype, last.claims
    both = jax.tree.map(lambda a, b: jnp.concatenate([*a, b]), past, last.seen)
    scores = None if target.is_event else both.slope - both.z

    def refit(number: Array, ellipsoids: Ellipsoids) -> Ellipsoids:
        # Ionides's truncation (JCGS 17, 2008), or one large weight would waste all the rest.
        own = _shares(claims[number])
        own = _shares(jnp.minimum(own, lax.rsqrt((own > 1e-3 / len(own)).sum().astype(dtype))))
        drawn = safe_divide(own.sum(), (own**2).sum())
        members = jnp.tile(clusters.members[number].astype(dtype), stages) / stages
        weights = jnp.append(members, own * drawn)
        new = fit_ellipsoid(ellipsoids.row(number), both.z, scores, _shares(weights), weights.sum())
        return jax.tree.map(lambda a, b: a.at[number].set(b), ellipsoids, new)

    return lax.fori_loop(np.int32(0), clusters.count, refit, last.cover.ellipsoids)


def refine(
    seed: Array, target: Target, past: Seen, clusters: Clusters, shifts: Any, rounds: int, size: int
) -> Round:
    """The last of so many `rounds` of `size` points; `shifts` are the means and their shares."""
    (means, shift_shares), dtype, most = shifts, past.z.dtype, len(clusters.members)
    even = _shares((np.arange(most, dtype=np.int32) < clusters.count).astype(dtype))
    share = 0.3 * shift_shares.sum()

    def one_round(last: Round, number: Array) -> tuple[Round, None]:
        masses = _shares(even + _shares(jnp.sqrt(last.claims.sum(1))))
        weights = (0.98 - share) * masses[:, None] * _TRIAL_SIZES.astype(dtype)[None]
        ellipsoids = _refitted(target, past, clusters, last)
        cover = _exact(Cover(means, share * shift_shares, ellipsoids, weights))
        return _drawn(seed, target, cover, number, last), None

    cover = Cover(means, shift_shares, clusters.first, jnp.zeros((most, VARIANTS), dtype))
    seen = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[2:]), dtype), past)
    zeros, parts = seen.height, jnp.zeros((most, VARIANTS, size), dtype)
    nothing = Round(cover, seen, zeros, zeros[0], parts, zeros, zeros, jnp.zeros((), np.int32))
    return lax.scan(one_round, nothing, np.arange(rounds, dtype=np.int32))[0]


def weighed(last: Round, may_stand_alone: bool) -> Cover:
    """The cover with the weights that make the variance least, above floors that keep each part.

    If the measure does nearly as well, and `may_stand_alone`, it gets them all.
    """
    cover, dtype, squares = last.cover, last.weights.dtype, last.weights**2
    shift_shares = _shares(cover.shift_weights.at[0].set(0))
    densities = jnp.concatenate([last.plain[None], last.shifted[None], *last.parts])
    live = jnp.concatenate([jnp.ones(1, dtype), shift_shares.sum()[None], cover.weights.ravel()]) > 0
    masses = _shares(_shares(jnp.sqrt(last.claims.sum(1))) + 0.1 * _shares(cover.weights.sum(1)))
    floors = _FLOOR * (masses[:, None] * _FLOOR_SIZES.astype(dtype)[None]).ravel()
    floors = jnp.concatenate([jnp.full(1, DEFENCE, dtype), _FLOOR * shift_shares.sum()[None], floors])
    spare = 1 - floors.sum()

    def improve(_: Any, free: Array) -> Array:
        gains = densities @ safe_divide(squares, ((floors + spare * free) @ densities) ** 2)
        better = _shares(free * jnp.sqrt(gains))
        return jnp.where(better.sum() > 0, better, free)

    weights = floors + spare * lax.fori_loop(0, 16, improve, _shares(live.astype(dtype)))
    alone, mixed = (safe_divide(squares, q).sum() for q in (last.plain, weights @ densities))
    plain = may_stand_alone & (alone < 1.5 * mixed) & ((squares > 0) <= (last.plain > 0)).all()
    weights = jnp.where(plain, 0, weights)
    own = weights[2:].reshape(cover.weights.shape)
    return _exact(cover._replace(shift_weights=weights[1] * shift_shares, weights=own))
