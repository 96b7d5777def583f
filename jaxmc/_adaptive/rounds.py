"""The last stage of a search: a normal for each cluster of chains, refined by importance sampling.

Each is fitted to its own points, whatever its share of the mass, so none fades away (compare
Cappé et al., Stat. Comput. 18, 2008). Only the weights of the final mixture tell the shares.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.clusters import Clusters
from jaxmc._adaptive.ellipsoids import VARIANTS, fit_ellipsoid
from jaxmc._adaptive.target import Seen, Target
from jaxmc._core.autodiff import safe_divide
from jaxmc._proposals.mixture import WEIGHT_STEP, Cover, Ellipsoids
from jaxmc._statistics.status import union

DEFENCE = 0.05
_TRIAL_SIZES = np.array([0.5, 0.25, 0.15, 0.1])  # The shares of the variants, until the last round.
_FLOOR_SIZES = np.array([0.1, 0.4, 0.3, 0.2])
_FLOOR, _SHIFT_FLOOR = 0.2, 0.1  # Of the final weight.
_FARTHEST = 3.0  # Standard deviations from an ellipsoid to one that it gives rise to.
# A weight this many times the mean shows a part of the target that needs a normal of its own.
_OUTSIZE = 16.0


class Round(NamedTuple):
    """A cover, and what was drawn from it.

    Attributes:
        cover, used: What was drawn from, and how many of its ellipsoids are in use.
        seen: The points.
        weights: Their importance weights, over the largest of them.
        log_total: The log of the estimate that they give.
        log_rounding_share: The mean log of their grain, under those weights.
        parts: (k, variants, points), the density of each component over the cover's.
        shifted, plain: (points,), the same of the shifts as a whole, and of the measure.
        flags: The `Status` bits of all the rounds so far.
    """

    cover: Cover
    used: Array
    seen: Seen
    weights: Array
    log_total: Array
    log_rounding_share: Array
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
    seen, flags, rounding_shares = target.look(z, slopes=not target.is_event)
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
    log_rounding_share = _shares(weights) @ jnp.log(jnp.fmax(rounding_shares, 1e-20))
    densities = parts, shifted, jnp.exp(-log_ratio)
    return Round(cover, last.used, seen, weights, log_total, log_rounding_share, *densities, flags)


def _tempered(weights: Array, wanted: int) -> Array:
    """The weights to a power that leaves `wanted` effective points, or a third of those that count.

    A fit then moves part of the way to its target, where a few points would send it astray.
    """
    powers = np.geomspace(1, 0.1, 8).astype(weights.dtype)
    options = jnp.where(weights[None] > 0, jnp.exp(powers[:, None] * jnp.log(weights)[None]), 0)
    least = jnp.minimum(wanted, (weights > 0).sum().astype(weights.dtype) / 3)
    enough = options.sum(1) ** 2 >= least * (options**2).sum(1)
    return options[lax.argmax(enough.at[-1].set(True), 0, np.int32)]


def _refitted(
    target: Target, past: Seen, clusters: Clusters, last: Round, number: Array
) -> Ellipsoids:
    """Each ellipsoid, from its chains and its part of the last round, by what each is worth.

    Chains that were resampled are worth less than their number, and give way from round to round.
    """
    stages, dtype = len(past.z), past.z.dtype
    last = last._replace(weights=_tempered(last.weights, 4 * target.frame.dim + 32))
    claims, worth = last.claims, jnp.maximum(0.4 ** number.astype(dtype), 0.05) / stages
    both = jax.tree.map(lambda a, b: jnp.concatenate([*a, b]), past, last.seen)
    scores = None if target.is_event else both.slope - both.z

    def refit(number: Array, ellipsoids: Ellipsoids) -> Ellipsoids:
        # Ionides's truncation (JCGS 17, 2008), or one large weight would waste all the rest.
        own = _shares(jnp.where(number == 0, last.weights, claims[number]))
        own = _shares(jnp.minimum(own, lax.rsqrt((own > 1e-3 / len(own)).sum().astype(dtype))))
        drawn = safe_divide(own.sum(), (own**2).sum())
        members = jnp.tile(clusters.members[number].astype(dtype), stages) * worth
        weights = jnp.append(members, own * drawn)
        new = fit_ellipsoid(ellipsoids.row(number), both.z, scores, _shares(weights), weights.sum())
        return jax.tree.map(lambda a, b: a.at[number].set(b), ellipsoids, new)

    return lax.fori_loop(np.int32(0), last.used, refit, last.cover.ellipsoids)


def _grown(ellipsoids: Ellipsoids, last: Round) -> tuple[Ellipsoids, Array]:
    """`ellipsoids` with new ones toward the points of outsize weight, and how many are in use.

    The idea is Raftery and Bao's (Biometrics 66, 2010).
    """
    most = len(ellipsoids.means)
    weights, rows = lax.top_k(last.weights, max(most // 6, 1))
    wanted = (weights > _OUTSIZE * last.weights.mean()).sum(dtype=np.int32)
    places = np.arange(most, dtype=np.int32)
    new, row = (places >= last.used), rows[jnp.clip(places - last.used, 0, len(rows) - 1)]
    parents = jnp.where(new, lax.argmax(last.claims[:, row], 0, np.int32), places)
    ellipsoids = jax.tree.map(lambda a: a[parents], ellipsoids)
    # In many dimensions any point is far from the mean, and a normal centred on it is of no use.
    offsets = last.seen.z[row] - ellipsoids.means
    distances = jnp.linalg.norm((ellipsoids.whiteners * offsets[:, None]).sum(2), axis=1)
    shares = jnp.where(new, jnp.fmin(_FARTHEST / distances, 1), 0)
    means = ellipsoids.means + shares[:, None] * offsets
    return ellipsoids._replace(means=means), jnp.minimum(last.used + wanted, most)


def refine(
    seed: Array, target: Target, past: Seen, clusters: Clusters, shifts: Any, rounds: int, size: int
) -> Round:
    """The last of so many `rounds` of `size` points; `shifts` are the means and their shares."""
    (means, shift_shares), dtype, most = shifts, past.z.dtype, len(clusters.members)
    share = 0.3 * shift_shares.sum()

    def one_round(last: Round, number: Array) -> tuple[Round, None]:
        ellipsoids, count = _grown(_refitted(target, past, clusters, last, number), last)
        even = _shares((jnp.arange(most, dtype=np.int32) < count).astype(dtype))
        masses = _shares(even + _shares(jnp.sqrt(last.claims.sum(1))))
        weights = (0.98 - share) * masses[:, None] * _TRIAL_SIZES.astype(dtype)[None]
        cover = _exact(Cover(means, share * shift_shares, ellipsoids, weights))
        return _drawn(seed, target, cover, number, last._replace(used=count)), None

    cover = Cover(means, shift_shares, clusters.first, jnp.zeros((most, VARIANTS), dtype))
    seen = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[2:]), dtype), past)
    zeros, parts = seen.height, jnp.zeros((most, VARIANTS, size), dtype)
    flags = jnp.zeros((), np.int32)
    logs = zeros[0], zeros[0]
    nothing = Round(cover, clusters.used, seen, zeros, *logs, parts, zeros, zeros, flags)
    return lax.scan(one_round, nothing, jnp.arange(rounds, dtype=np.int32))[0]


def weighed(last: Round, may_stand_alone: bool) -> Cover:
    """The cover with the weights that make the variance least, above floors that keep each part.

    If the measure does nearly as well, and `may_stand_alone`, it gets them all.
    """
    cover, dtype, squares = last.cover, last.weights.dtype, last.weights**2
    shift_shares = _shares(cover.shift_weights.at[0].set(0))
    densities = jnp.concatenate([last.plain[None], last.shifted[None], *last.parts])
    live = (
        jnp.concatenate([jnp.ones(1, dtype), shift_shares.sum()[None], cover.weights.ravel()]) > 0
    )
    masses = _shares(_shares(jnp.sqrt(last.claims.sum(1))) + 0.1 * _shares(cover.weights.sum(1)))
    floors = _FLOOR * (masses[:, None] * _FLOOR_SIZES.astype(dtype)[None]).ravel()
    floors = jnp.concatenate(
        [jnp.full(1, DEFENCE, dtype), _SHIFT_FLOOR * shift_shares.sum()[None], floors]
    )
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
