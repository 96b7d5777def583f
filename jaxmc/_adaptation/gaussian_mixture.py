"""What a search found, as a given number of normals in the samples' own coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptation.ellipsoids import moments, steadied
from jaxmc._adaptation.family import Family
from jaxmc._adaptation.frame import Frame
from jaxmc._adaptation.rounds import DEFENCE
from jaxmc._adaptation.search import Found, search
from jaxmc._adaptation.spacing import far_apart
from jaxmc._adaptation.target import Target
from jaxmc._base.autodiff import safe_divide
from jaxmc._base.checks import whole_number
from jaxmc._engine.plan import Plan
from jaxmc._measures.base import Measure, is_continuous
from jaxmc._measures.fitted import Fitted, Gaussians, flatten_sample
from jaxmc._measures.normal import invert_factor
from jaxmc._program.program import Program

_MAX_DIM = 128
_NEGLIGIBLE = 1e-5  # A share of the mass that is not worth a component.
_SPARE = 0.1  # The weight of any components that are left over, as wider copies of the rest.


def _nodes(dim: int) -> np.ndarray:
    """Points like normal ones, whose mean and covariance are exactly 0 and 1."""
    half = np.random.default_rng(0).normal(size=(2 * dim + 128, dim))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])


def _images(frame: Frame, found: Found) -> tuple[Array, Array]:
    """The mean and covariance of the samples of each ellipsoid; with no mass, the measure's."""
    own, dtype = found.cover.ellipsoids, found.masses.dtype
    nodes = _nodes(frame.dim).astype(dtype)
    # A proposal that is too narrow costs more than one that is too wide.
    sizes = own.sizes[np.arange(len(own.means)), found.safest] * (1 + 0.15 / math.sqrt(frame.dim))

    def image(mean: Array, axes: Array, mass: Array) -> tuple[Array, Array]:
        z = jnp.where(mass > 0, mean[None] + nodes @ axes.T, nodes)
        x = jax.vmap(lambda z: flatten_sample(frame.at(z).x).astype(dtype))(z)
        return moments(x, jnp.full(len(x), 1 / len(x), dtype))

    return lax.map(lambda a: image(*a), (own.means, own.axes * sizes[:, None], found.masses))


def _merged(frame: Frame, found: Found, count: int) -> Gaussians:
    """So many normals. Those that are merged count by the root of their mass, to keep the least."""
    (means, covariances), own = _images(frame, found), found.cover.ellipsoids
    weights, dim = found.cover.weights.sum(1), means.shape[1]
    # The first spans all the rest, and is of use only if they are not apart.
    kept = (
        (found.masses > _NEGLIGIBLE).at[0].set((weights[0] > 0.1) | ~(found.masses[1:] > 0).any())
    )
    weights = jnp.where(kept, weights + _NEGLIGIBLE, 0)
    places = own.means @ own.whiteners[lax.argmax(weights, 0, np.int32)].T
    _, used, nearest = far_apart(places, jnp.log(weights), count, 0.0)

    def merge(place: Array) -> tuple[Array, Array, Array]:
        members, copy = jnp.where(nearest == place % used, weights, 0), place // used
        shares = safe_divide(jnp.sqrt(members), jnp.sqrt(members).sum())
        mean, between = moments(means, shares)
        growth = jnp.exp(2 * jnp.sqrt(copy.astype(mean.dtype) / (dim + 2)))
        within = jnp.tensordot(shares, covariances, 1)
        return members.sum(), mean, steadied(growth * (within + between))

    weights, means, covariances = jax.vmap(merge)(np.arange(count, dtype=np.int32))
    first = np.arange(count, dtype=np.int32) < used
    weights = jnp.where(
        first, weights, _SPARE * safe_divide(weights, jnp.where(first, 0, weights).sum())
    )
    defence = jnp.where(found.masses.any(), DEFENCE, 1 - DEFENCE).astype(weights.dtype)
    weights = jnp.append((1 - defence) * weights / weights.sum(), defence)
    factors = jnp.linalg.cholesky(covariances)
    # A region that is narrower than the floats has no factor. The defence must serve it.
    usable = jnp.isfinite(factors).all((1, 2)) & (jnp.diagonal(factors, 0, 1, 2) > 0).all(1)
    factors = jnp.where(usable[:, None, None], factors, jnp.eye(dim, dtype=factors.dtype)[None])
    whiteners, means = jax.vmap(invert_factor)(factors), jnp.nan_to_num(means, posinf=0, neginf=0)
    return Gaussians(frame.measure, weights, means, factors, whiteners, found.sound)


@dataclass(frozen=True)
class GaussianMixture(Family):
    """Normal components with full covariances: for several peaks, ridges and correlations.

    They are fitted by the search of `fit_proposal`. If it finds more regions than there are
    components, some share one. A twentieth of the mass stays with the measure itself, which bounds
    the weights. It needs a continuous measure of at most 128 dimensions and `n` ≥ 32 · components ·
    (dimensions + 1), and spends at most 262,144 evaluations.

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
        frame = Frame.of(measure, "GaussianMixture")
        found = search(seed, Target.of(f, kind, frame, plan.batch_size), plan.n, self.components)
        with jax.default_matmul_precision("highest"):
            return _merged(frame, found, self.components)
