"""Population Monte Carlo: a normal for each cluster of chains, refined by importance sampling.

Each round draws from the mixture, weighs its points by f p / q, and refits each normal to those
that it is responsible for (Cappé, Douc, Guillin, Marin and Robert, Stat. Comput. 18, 2008). Only
the weights of the final mixture tell the regions' shares.
"""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.loop import Learner
from jaxmc._adaptive.smc import Clusters
from jaxmc._adaptive.target import Evaluations, TargetValues, uniforms_like
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.reductions import shares
from jaxmc._proposals.gaussians import Gaussians, tempered
from jaxmc._proposals.mixture import DEFENCE, DefensiveMixture, Parts
from jaxmc._statistics.status import union

# The logs of the variants' sizes, times the root of the number of axes that grow. Beyond the
# boundary of an event the tail is the measure's own, so there the last is as wide as that.
_GROWTH, _EVENT_GROWTH = (0.0, 0.7, 1.8, 4.0), (0.3, 1.0, 2.0, np.inf)
VARIANTS = len(_GROWTH)
_PILOT_SHARES = np.array([0.5, 0.25, 0.15, 0.1])  # Of the variants, until the last round.
_FLOOR_SHARES = np.array([0.1, 0.4, 0.3, 0.2])
_FLOOR, _SHIFT_FLOOR = 0.2, 0.1  # Of the final weight.
_FARTHEST = 3.0  # Standard deviations from a normal to one that it gives rise to.
# A weight this many times the mean shows a part of the target that needs a normal of its own.
_OUTSIZE = 16.0


def _widened(is_event: bool, deviations: Array, lengths: Array) -> Array:
    """The fitted size, and some that are wider along each axis that the measure has room on."""
    room = jnp.maximum(jnp.log((1 if is_event else 1.25) / (deviations * lengths)), 0)[None]
    growth = np.array(_EVENT_GROWTH if is_event else _GROWTH, room.dtype)[:, None]
    # Along many axes at once, a small change of size leaves two normals nothing in common.
    growing: Any = len(deviations)
    for _ in range(2):
        growing = jnp.fmin((room / growth) ** 2 * (2 + growing), 1).sum(1, keepdims=True)
    return deviations[None] * jnp.exp(jnp.minimum(room, growth * lax.rsqrt(2 + growing)))


class Population(Learner):
    """A mixture, and the last round that was drawn from it, to which it has not been fitted.

    Attributes:
        past, members: The chains' last points, and which chains are in each cluster.
        shift_shares: Those of the mixture's shifts, among themselves.
        mixture, used: What was drawn from, and how many of its normals are in use.
        seen, parts: The points, and the mixture's parts there.
        weights: Their importance weights, over the largest of them.
        log_total: The log of the estimate that they give.
        log_rounding: The mean log of their rounding shares, under those weights.
        flags: The faults of all the rounds so far.
    """

    def __init__(
        self, seed: Array, past: Evaluations, clusters: Clusters, shifts: Any, nothing: Evaluations
    ) -> None:
        """`shifts` are means and their shares, and `nothing` has the size of a round."""
        zeros, most = jnp.zeros_like(nothing.value), len(clusters.members)
        self.seed, self.past, self.members, self.used = seed, past, clusters.members, clusters.used
        means, self.shift_shares = shifts
        weights = jnp.zeros((most, VARIANTS), zeros.dtype)
        self.mixture = DefensiveMixture(means, self.shift_shares, clusters.first, weights)
        self.seen, self.weights, self.flags = nothing, zeros, jnp.zeros((), np.int32)
        self.parts = Parts(jnp.zeros((most, VARIANTS, len(zeros)), zeros.dtype), zeros, zeros)
        self.log_total = self.log_rounding = zeros[0]

    def responsibilities(self, weights: Array) -> Array:
        """(k, points), the part of each point's weight that falls to each normal."""
        own = (self.parts.gaussians * self.mixture.weights[..., None]).sum(1)
        return weights[None] * safe_divide(own, own.sum(0, keepdims=True))

    def _refitted(self, turn: Array) -> Gaussians:
        """Each normal, from its chains and its part of the last round, by what each is worth.

        Chains that were resampled are worth less than their number, and give way round by round.
        """
        (stages, _, dim), dtype = self.past.z.shape, self.past.z.dtype
        flat = tempered(self.weights, jnp.ones_like(self.weights)[None], 4 * dim + 32, 0.1)[0]
        parts, worth = self.responsibilities(flat), jnp.maximum(0.4 ** turn.astype(dtype), 0.05)
        both = jax.tree.map(lambda a, b: jnp.concatenate([*a, b]), self.past, self.seen)

        def weights_of(number: Array) -> Array:
            # Ionides's truncation (JCGS 17, 2008), or one large weight would waste all the rest.
            own = shares(jnp.where(number == 0, flat, parts[number]))
            own = shares(jnp.minimum(own, lax.rsqrt((own > 1e-3 / len(own)).sum().astype(dtype))))
            members = jnp.tile(self.members[number].astype(dtype), stages) * (worth / stages)
            return jnp.append(members, own * safe_divide(own.sum(), (own**2).sum()))

        scores, widening = both.gradient - both.z, partial(_widened, both.is_event)
        assert self.mixture.gaussians is not None
        return self.mixture.gaussians.refitted(
            both.z,
            None if both.is_event else scores,
            weights_of,
            self.used,
            widening,
            both.is_event,
        )

    def _grown(self, gaussians: Gaussians) -> tuple[Gaussians, Array]:
        """With new normals toward the points of outsize weight, and how many are then in use.

        The idea is Raftery and Bao's (Biometrics 66, 2010).
        """
        most = len(gaussians.means)
        weights, rows = lax.top_k(self.weights, max(most // 6, 1))
        wanted = (weights > _OUTSIZE * self.weights.mean()).sum(dtype=np.int32)
        places = np.arange(most, dtype=np.int32)
        new, row = (places >= self.used), rows[jnp.clip(places - self.used, 0, len(rows) - 1)]
        nearest = lax.argmax(self.responsibilities(self.weights)[:, row], 0, np.int32)
        gaussians = jax.tree.map(lambda a: a[jnp.where(new, nearest, places)], gaussians)
        # In many dimensions any point is far from the mean, and a normal on it is of no use.
        offsets = self.seen.z[row] - gaussians.means
        distances = jnp.linalg.norm((gaussians.whiteners * offsets[:, None]).sum(2), axis=1)
        reach = jnp.where(new, jnp.fmin(_FARTHEST / distances, 1), 0)
        means = gaussians.means + reach[:, None] * offsets
        return gaussians._replace(means=means), jnp.minimum(self.used + wanted, most)

    @property
    def _root_masses(self) -> Array:
        return shares(jnp.sqrt(self.responsibilities(self.weights).sum(1)))

    def ask(self, turn: Array) -> tuple[Self, Array, None]:
        (gaussians, used), dtype = self._grown(self._refitted(turn)), self.weights.dtype
        even = shares((jnp.arange(len(self.members), dtype=np.int32) < used).astype(dtype))
        masses, shifted = shares(even + self._root_masses), 0.3 * self.shift_shares.sum()
        weights = (0.98 - shifted) * masses[:, None] * _PILOT_SHARES.astype(dtype)[None]
        shifts = self.mixture.shifts, shifted * self.shift_shares
        mixture = DefensiveMixture(*shifts, gaussians, weights).rounded()
        z = jax.vmap(mixture.draw)(uniforms_like(self.seed, turn, self.seen.z))
        return self._replace(mixture=mixture, used=used), z, None

    def tell(self, turn: Array, notes: None, values: TargetValues) -> tuple[Self, None]:
        seen = values.evaluations
        parts = self.mixture.parts(seen.z)
        logs = seen.log_ratio - parts.log_ratio
        top = jnp.maximum(logs.max(), float(jnp.finfo(logs.dtype).min))
        weights = jnp.exp(logs - top)
        return self._replace(
            seen=seen,
            parts=parts,
            weights=weights,
            log_total=top + jnp.log(weights.mean()),
            log_rounding=shares(weights) @ jnp.log(jnp.fmax(values.rounding_share, 1e-20)),
            flags=self.flags | union(values.flags),
        ), None

    def selected(self, may_stand_alone: bool) -> DefensiveMixture:
        """The mixture with the weights of least variance, above floors that keep each part.

        The second moment Σ w² q / Σ aⱼ qⱼ is convex in the weights a (He and Owen, 2014), and a
        multiplicative update descends it. If the measure does nearly as well, and
        `may_stand_alone`, it gets them all.
        """
        mixture, dtype, squares = self.mixture, self.weights.dtype, self.weights**2
        shift_shares, plain = (
            shares(mixture.shift_weights.at[0].set(0)),
            jnp.exp(-self.parts.log_ratio),
        )
        densities = jnp.concatenate([plain[None], self.parts.shifted[None], *self.parts.gaussians])
        one, shifted = jnp.ones(1, dtype), shift_shares.sum()[None]
        live = jnp.concatenate([one, shifted, mixture.weights.ravel()]) > 0
        masses = shares(self._root_masses + 0.1 * shares(mixture.weights.sum(1)))
        floors = _FLOOR * (masses[:, None] * _FLOOR_SHARES.astype(dtype)[None]).ravel()
        floors = jnp.concatenate([DEFENCE * one, _SHIFT_FLOOR * shifted, floors])
        spare = 1 - floors.sum()

        def improve(_: Any, free: Array) -> Array:
            gains = densities @ safe_divide(squares, ((floors + spare * free) @ densities) ** 2)
            better = shares(free * jnp.sqrt(gains))
            return jnp.where(better.sum() > 0, better, free)

        weights = floors + spare * lax.fori_loop(0, 16, improve, shares(live.astype(dtype)))
        alone, mixed = (safe_divide(squares, q).sum() for q in (plain, weights @ densities))
        enough = may_stand_alone & (alone < 1.5 * mixed) & ((squares > 0) <= (plain > 0)).all()
        weights = jnp.where(enough, 0, weights)
        own = weights[2:].reshape(mixture.weights.shape)
        return mixture._replace(shift_weights=weights[1] * shift_shares, weights=own).rounded()
