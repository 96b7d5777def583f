"""A mixture of normals, fitted by tempered population Monte Carlo."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptation.family import Family
from jaxmc._base.autodiff import safe_divide
from jaxmc._base.bits import ceil_power_of_two
from jaxmc._base.checks import whole_number
from jaxmc._base.columns import to_columns
from jaxmc._driver.source import Source
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.loop import fold
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive, to_unit, words
from jaxmc._measures.base import Measure, is_continuous
from jaxmc._measures.choice import choose, cumulative
from jaxmc._measures.fitted import Fitted, Gaussians, flatten_sample
from jaxmc._measures.normal import invert_factor
from jaxmc._methods.plain import Plain
from jaxmc._program.program import Program
from jaxmc._statistics.accumulator import Accumulator, Batch

_DEFENCE = 0.05
_GENERATIONS = 8
_MAX_POPULATION = 2**14
_MAX_DIM = 128
_EM_STEPS = 4
_WIDENING = 1.05  # A proposal that is too narrow costs more than one that is too wide.


class _Population(NamedTuple):
    """Points (size, d), the logs of their importance weights, and whether all were sound."""

    x: Array
    log_weight: Array
    sound: Array


@dataclass(frozen=True)
class _Collect(Accumulator):
    """Keeps every sample of a small design of one lane."""

    shape: tuple[int, int]
    dtype: Any

    def empty(self) -> Array:
        return jnp.zeros(self.shape, self.dtype)

    def update(self, state: Array, batch: Batch) -> Array:
        values = batch.values[:, 0]
        return lax.dynamic_update_slice_in_dim(state, values, batch.number * values.shape[1], 1)

    def merge(self, a: Array, b: Array) -> Array:
        return a + b


def _draw_population(seed: Array, f: Program, source: Source, size: int, plan: Plan) -> _Population:
    def term(u: Array, key: Any) -> Term:
        drawn = source.draw(u, key)
        values = jnp.abs(drawn.weigh(to_columns(f(drawn.x), u.dtype), u.dtype))
        peak = values.max()
        norm = peak * jnp.sqrt((safe_divide(values, peak) ** 2).sum())
        x = flatten_sample(drawn.x).astype(u.dtype)
        return Term(jnp.append(x, jnp.where(drawn.ok, norm, np.nan)))

    kernel = Kernel(term, source.space, plan)
    design = Plain()._design(seed, size, kernel)
    collect = _Collect((kernel.columns, ceil_power_of_two(size)), source.space.dtype)
    table = fold(kernel, design, collect)[:, :size]
    finite = jnp.isfinite(table[-1])
    return _Population(table[:-1].T, jnp.log(jnp.where(finite, table[-1], 0)), finite.all())


def _temper(log_weight: Array, wanted: float) -> Array:
    """Normalised weights, to the largest power up to 1 that leaves `wanted` effective points."""
    live = log_weight > -np.inf
    relative = jnp.where(live, log_weight - log_weight.max(), 0)

    def weights(power: Array) -> Array:
        raw = jnp.where(live | ~live.any(), jnp.exp(power * relative), 0)
        return raw / raw.sum()

    powers = np.geomspace(1, 1e-4, 48).astype(log_weight.dtype)
    enough = 1 / jax.vmap(lambda power: (weights(power) ** 2).sum())(powers) >= wanted
    return weights(jnp.where(enough, powers, powers[-1]).max())


def _moments(x: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ x
    centred = x - mean[None]
    return mean, (centred * weights[:, None]).T @ centred


def _mixture(
    base: Measure, shares: Array, means: Array, covariances: Array, sound: Array
) -> Gaussians:
    factors = jnp.linalg.cholesky(covariances)
    weights = jnp.pad((1 - _DEFENCE) * shares / shares.sum(), (0, 1), constant_values=_DEFENCE)
    return Gaussians(base, weights, means, factors, jax.vmap(invert_factor)(factors), sound)


def _seeded(seed: Array, base: Measure, x: Array, weights: Array, components: int) -> Gaussians:
    """Components centred on weighted points that lie far apart (greedy k-means++)."""
    # With few points of any weight, the whole population's spread stands in for theirs.
    scarcity = jnp.minimum((weights**2).sum(), 1)
    typical = jnp.median(jnp.abs(x - jnp.median(x, 0, keepdims=True)), 0) ** 2
    least = jnp.finfo(x.dtype).tiny ** 0.5
    variance = jnp.diagonal(_moments(x, weights)[1]) + scarcity * typical + least

    def place(distance: Array, u: Array) -> tuple[Array, Array]:
        shares = cumulative(weights * (distance + 1e-6))
        candidates = x[jax.vmap(choose, (None, 0))(shares, u)]
        gaps = ((x[None] - candidates[:, None]) ** 2 / variance[None, None]).sum(-1)
        gaps = jnp.minimum(gaps, distance[None])
        best = jnp.argmin(gaps @ weights)
        return gaps[best], candidates[best]

    u = to_unit(words(seed, (components, 8), x.dtype))
    means = lax.scan(place, jnp.full(len(x), 1e6, x.dtype), u)[1]
    covariances = jnp.broadcast_to(jnp.diag(variance), (components, *2 * variance.shape))
    return _mixture(base, jnp.ones(components, x.dtype), means, covariances, jnp.ones((), bool))


def _em_step(mixture: Gaussians, x: Array, weights: Array) -> Gaussians:
    """One weighted expectation-maximisation step, shrunk to the old fit where points are few."""
    dim = x.shape[1]
    shares = jax.nn.softmax(jax.vmap(mixture._log_parts, out_axes=1)(x), axis=0) * weights[None]
    shares = jnp.nan_to_num(shares)
    mass = shares.sum(1)
    shares = safe_divide(shares, mass[:, None])
    means, covariances = jax.vmap(_moments, (None, 0))(x, shares)
    points = jnp.where(mass > 0, 1 / (shares**2).sum(1), 0)
    trust = (points / (points + dim + 2))[:, None]
    old = mixture.factors @ mixture.factors.swapaxes(1, 2)
    covariances = trust[..., None] * covariances + (1 - trust[..., None]) * old
    covariances *= 1 + 64 * float(jnp.finfo(x.dtype).eps) * jnp.eye(dim, dtype=x.dtype)[None]
    means = jnp.where(mass[:, None] > 0, means, mixture.means)
    return _mixture(mixture.base, mass + 0.01 / len(mass), means, covariances, mixture.sound)


@dataclass(frozen=True)
class GaussianMixture(Family):
    """Normal components with full covariances: for several peaks, ridges and correlations.

    Each of 8 to 32 generations draws from the last fit, tempers the weights until enough points
    count, and refits by weighted EM (Cappé et al., Stat. Comput. 18, 2008). A twentieth of the mass
    stays with the measure itself, which bounds the weights. It needs a continuous measure of at
    most 128 dimensions and `n` ≥ 32 · components · (dimensions + 1), and spends at most 524,288
    evaluations.

    Args:
        components: At most 64. A few more than there are peaks does no harm.
    """

    components: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", whole_number("components", self.components, 1, 64))

    def _fit(self, seed: Array, f: Program, measure: Measure, plan: Plan) -> Fitted:
        dim, n = sum(leaf.size for leaf in jax.tree.leaves(measure._space.like)), plan.n
        if not is_continuous(measure) or dim > _MAX_DIM:
            raise ValueError(
                f"GaussianMixture needs a continuous measure of at most {_MAX_DIM} dimensions. "
                "Use Binned for a discrete one, and Separable for a larger one."
            )
        self._require(n, 32 * self.components * (dim + 1))
        size = min(n // _GENERATIONS, _MAX_POPULATION)
        wanted = min(max(size / 20, 4.0 * self.components * (dim + 1)), size / 2)

        def refit(mixture: Gaussians, population: _Population) -> Gaussians:
            weights = _temper(population.log_weight, wanted)
            with jax.default_matmul_precision("highest"):
                fit = lax.fori_loop(
                    0, _EM_STEPS, lambda _, m: _em_step(m, population.x, weights), mixture
                )
            useful = (population.log_weight > -np.inf).any() & jnp.isfinite(fit.whiteners).all()
            fit = jax.tree.map(lambda new, old: jnp.where(useful, new, old), fit, mixture)
            widened = {"factors": fit.factors * _WIDENING, "whiteners": fit.whiteners / _WIDENING}
            return fit._replace(sound=fit.sound & population.sound, **widened)

        def generation(mixture: Gaussians, turn: Any) -> tuple[Gaussians, None]:
            source = Source(measure, mixture)
            population = _draw_population(derive(seed, turn), f, source, size, plan)
            return refit(mixture, population), None

        first = _draw_population(seed, f, Source(measure), size, plan)
        with jax.default_matmul_precision("highest"):
            weights = _temper(first.log_weight, wanted)
            start = _seeded(derive(seed, "centres"), measure, first.x, weights, self.components)
        turns = np.arange(min(n // size, 32) - 1, dtype=np.int32)
        return lax.scan(generation, refit(start, first), turns)[0]
