"""The families of `fit_proposal` that come of a search: its own mixture, or so many normals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.families import Family
from jaxmc._adaptive.multistart import Centres, far_apart
from jaxmc._adaptive.pmc import Population
from jaxmc._adaptive.search import SearchResult, search
from jaxmc._adaptive.target import NormalTransform, Target
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.checks import whole_number
from jaxmc._distributions.base import Measure, is_continuous
from jaxmc._distributions.normal import gaussian_log_density, invert_factor
from jaxmc._engine.plan import Plan
from jaxmc._proposals.fitted import Fitted, SampleMixture, SearchMixture, flatten_sample
from jaxmc._proposals.gaussians import Gaussians, moments, steadied
from jaxmc._proposals.mixture import DEFENCE
from jaxmc._trace.program import Program

_MAX_DIM = 128
_NEGLIGIBLE = 1e-5  # A share of the mass that is not worth a component.
_SPARE = 0.1  # The weight of any components that are left over, as wider copies of the rest.


def _nodes(dim: int) -> np.ndarray:
    """Points like normal ones, whose mean and covariance are exactly 0 and 1."""
    half = np.random.default_rng(0).normal(size=(2 * dim + 128, dim))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])


def _images(transform: NormalTransform, own: Gaussians, masses: Array) -> tuple[Array, Array]:
    """The mean and covariance of the samples of each variant; with no mass, the measure's."""
    nodes = _nodes(transform.dim).astype(masses.dtype)

    def image(mean: Array, axes: Array, sizes: Array, mass: Array) -> tuple[Array, Array]:
        z = jnp.where(mass > 0, mean[None] + (nodes * sizes[None]) @ axes.T, nodes)
        x = jax.vmap(lambda z: flatten_sample(transform.at(z).x).astype(z.dtype))(z)
        return moments(x, jnp.full(len(x), 1 / len(x), x.dtype))

    # A proposal that is too narrow costs more than one that is too wide.
    sizes, variants = (
        own.sizes * (1 + 0.15 / math.sqrt(transform.dim)),
        jax.vmap(image, (None, None, 0, None)),
    )
    return lax.map(lambda a: variants(*a), (own.means, own.axes, sizes, masses))


def _merged(weights: Array, centres: Centres, means: Array, covariances: Array) -> Any:
    """The weights, means, factors and whiteners of one normal for each of the `centres`.

    Those that are merged count by the root of their weight, so that the least is still covered.
    """
    (rows, used, nearest), dim = centres, means.shape[1]

    def merge(place: Array) -> tuple[Array, Array, Array]:
        members, copy = jnp.where(nearest == place % used, weights, 0), place // used
        shares = safe_divide(jnp.sqrt(members), jnp.sqrt(members).sum())
        mean, between = moments(means, shares)
        growth = jnp.exp(2 * jnp.sqrt(copy.astype(mean.dtype) / (dim + 2)))
        within = jnp.tensordot(shares, covariances, 1)
        return members.sum(), mean, jnp.linalg.cholesky(steadied(growth * (within + between)))

    places = jnp.arange(len(rows), dtype=np.int32)
    own, middles, factors = jax.vmap(merge)(places)
    copies = _SPARE * safe_divide(own, jnp.where(places < used, 0, own).sum())
    own = jnp.where(places < used, own, copies)
    # A region that is narrower than the floats has no factor. The defence must serve it.
    usable = jnp.isfinite(factors).all((1, 2)) & (jnp.diagonal(factors, 0, 1, 2) > 0).all(1)
    factors = jnp.where(usable[:, None, None], factors, jnp.eye(dim, dtype=factors.dtype)[None])
    middles = jnp.nan_to_num(middles, posinf=0, neginf=0)
    return own / own.sum(), middles, factors, jax.vmap(invert_factor)(factors)


def _safest(target: Target, last: Population, options: Any) -> Array:
    """The widest of the mixtures that does nearly as well as any, on the last round's points.

    It goes by the fourth moment of the weights, since the second hardly shows a heavy tail.
    """
    measure, points = target.transform.measure, jax.vmap(target.transform.at)(last.seen.z)
    x = jax.vmap(flatten_sample)(points.x).astype(last.weights.dtype)
    log_ratios = last.seen.log_ratio - last.log_total
    logs = log_ratios - points.log_weight + jax.vmap(measure._log_density)(points.x).astype(x.dtype)

    def fourth_moment(mixture: Any) -> Array:
        each = jax.vmap(gaussian_log_density, (0, None, None, None))
        parts = lax.map(lambda own: jnp.log(own[0]) + each(x, *own[1:]), mixture)
        weights = jnp.fmin(logs - jax.nn.logsumexp(parts, 0), log_ratios - math.log(DEFENCE))
        return jax.nn.logsumexp(
            jnp.where(last.weights > 0, jnp.log(last.weights) + 3 * weights, -np.inf)
        )

    fourths = lax.map(fourth_moment, options)
    near = fourths <= fourths.min() + math.log(2)
    return jnp.where(near, np.arange(len(near), dtype=np.int32), 0).max()


def _in_sample_coordinates(target: Target, found: SearchResult, count: int) -> SampleMixture:
    own, weights = found.mixture.gaussians, found.mixture.weights.sum(1)
    assert own is not None
    masses = safe_divide(
        found.last.responsibilities(found.last.weights).sum(1), found.last.weights.sum()
    )
    # The first spans all the rest, and is of use only if they are not apart.
    kept = (masses > _NEGLIGIBLE).at[0].set((weights[0] > 0.1) | ~(masses[1:] > _NEGLIGIBLE).any())
    weights = jnp.where(kept, weights + _NEGLIGIBLE, 0)
    places = own.means @ own.whiteners[lax.argmax(weights, 0, np.int32)].T
    merge = partial(_merged, weights, far_apart(places, jnp.log(weights), count, 0.0))
    options = jax.vmap(merge, 1)(*_images(target.transform, own, masses))
    best = _safest(target, found.last, options)
    weights, means, factors, whiteners = (option[best] for option in options)
    defence = jnp.where(masses.any(), DEFENCE, 1 - DEFENCE).astype(weights.dtype)
    weights = jnp.append((1 - defence) * weights, defence)
    return SampleMixture(target.transform.measure, weights, means, factors, whiteners, found.sound)


@dataclass(frozen=True)
class GaussianMixture(Family):
    """Normal components with full covariances: for several peaks, ridges and correlations.

    The density is 0.05 p + 0.95 Σ wₖ N(meanₖ, covarianceₖ), in the samples' own coordinates. The
    components are fitted by the search of `fit_proposal`, and matched there by their moments. If it
    finds more regions than there are components, some share one. The share of the measure p bounds
    the weights (Hesterberg, 1995). It needs a continuous measure of at most 128 dimensions and `n`
    ≥ 32 · components · (dimensions + 1), and spends at most 262,144 evaluations.

    Args:
        components: At most 64. A few more than there are peaks does no harm.
    """

    components: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", whole_number("components", self.components, 1, 64))

    def _fit(self, seed: Array, f: Program, kind: str, measure: Measure, plan: Plan) -> Fitted:
        dim = sum(leaf.size for leaf in jax.tree.leaves(measure._space.like))
        if not is_continuous(measure) or dim > _MAX_DIM:
            raise ValueError(
                f"GaussianMixture needs a continuous measure of at most {_MAX_DIM} dimensions. "
                "Leave out the family, or use Binned for a discrete measure."
            )
        self._require(plan.n, 32 * self.components * (dim + 1))
        target = Target.of(f, kind, NormalTransform.of(measure, "GaussianMixture"), plan.batch_size)
        found = search(seed, target, plan.n, self.components)
        with jax.default_matmul_precision("highest"):
            return _in_sample_coordinates(target, found, self.components)


@dataclass(frozen=True)
class Searched(Family):
    """The search's own mixture; or for samples with no variates, normals in their coordinates."""

    def __str__(self) -> str:
        return "a proposal"

    def _fit(self, seed: Array, f: Program, kind: str, measure: Measure, plan: Plan) -> Fitted:
        self._require(plan.n, 512)
        if measure._space.atoms:
            raise TypeError(
                "A search cannot fit a measure of real numbers with atoms. Try Vegas()."
            )
        transform = NormalTransform.of(measure, "fit_proposal")
        if measure._space.keyed:
            return GaussianMixture(4)._fit(seed, f, kind, measure, plan)
        found = search(seed, Target.of(f, kind, transform, plan.batch_size), plan.n)
        return SearchMixture(measure, found.mixture, found.error_floor, found.sound)
