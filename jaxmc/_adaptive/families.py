"""The families of `fit_proposal`: bins that learn from samples, and normals from a search."""

import functools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.loop import Learner, adapt, evaluator, largest_round
from jaxmc._adaptive.multistart import Centres, far_apart
from jaxmc._adaptive.pmc import Population
from jaxmc._adaptive.search import SearchResult, search
from jaxmc._adaptive.target import NormalTransform, Target
from jaxmc._adaptive.vegas import most_pairs, train
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.checks import whole_number
from jaxmc._core.columns import to_columns
from jaxmc._core.module import size_of
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._core.reductions import tally
from jaxmc._distributions.base import Measure, is_continuous
from jaxmc._distributions.normal import gaussian_log_density, invert_factor
from jaxmc._engine.design import Points, Space
from jaxmc._engine.kernel import Kernel, PilotValues, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._points.sobol import default_for
from jaxmc._proposals.fitted import (
    AxisBins,
    Fitted,
    GridBins,
    SampleMixture,
    SearchMixture,
    bin_of,
    flatten_sample,
)
from jaxmc._proposals.gaussians import Gaussians, moments, steadied
from jaxmc._proposals.mixture import DEFENCE
from jaxmc._trace.program import Program

_MAX_BINS = 2**16
_MAX_GRID = 2**16  # More cells would leave a float32 uniform too coarse to choose among them.
_REFITS = 4
_MAX_DIM = 128
_NEGLIGIBLE = 1e-5  # A share of the mass that is not worth a component.
_SPARE = 0.1  # The weight of any components that are left over, as wider copies of the rest.


class Family:
    """A kind of proposal, and how to fit it. A subclass is a frozen dataclass."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def _fit(self, seed: Array, f: Program, kind: str, measure: Measure, plan: Plan) -> Fitted:
        """Fit to `f`, taken as a target of this `kind`, with at most `plan.n` evaluations."""
        raise NotImplementedError

    def _require(self, n: int, least: int) -> None:
        if n < least:
            raise ValueError(f"Fitting {self} here needs n >= {least:,}; got n={n}.")


def _kernel(f: Program, kind: str, measure: Measure, plan: Plan) -> Kernel:
    """Sampling `f` on `measure`, as a target of this `kind`."""
    # The fitted density will need both of these, so a measure without them is refused now.
    inverse = measure._inverse()
    jax.eval_shape(lambda x: (inverse.locate(x), inverse.log_density(x)), measure._space.like)

    def term(u: Array, key: Any) -> Term:
        x, weight, ok = measure._draw(u, key)
        values = to_columns(f(x), u.dtype)
        if kind == "log":
            log_weight = values[0] + (0 if weight is None else jnp.log(jnp.abs(weight)))
            return Term(values[:0], ok, log_weight=log_weight)
        if kind == "level":
            values = jnp.where(jnp.isnan(values), np.nan, (values > 0).astype(u.dtype))
        return Term(values * (1 if weight is None else weight), ok)

    return Kernel(term, measure._space, plan)


class _Histogram(Learner):
    """Sums of (f/q)² by bin: of each axis under `AxisBins`, or of the `grid` under the measure.

    After every `period` rounds of `size` points, the `masses` are refitted to those sums.
    """

    _static = ("space", "grid", "size", "period")

    def __init__(
        self, seed: Array, space: Space, cuts: Array, grid: bool, size: int, period: int
    ) -> None:
        self.seed, self.space, self.cuts, self.grid = seed, space, cuts, grid
        self.size, self.period, self.flags = size, period, jnp.zeros((), np.int32)
        widths = jnp.diff(cuts)
        self.even = self.masses = (
            functools.reduce(jnp.outer, widths).reshape(1, -1) if grid else widths
        )
        self.squares = jnp.zeros_like(self.even)
        self.log_unit = jnp.full((), jnp.finfo(cuts.dtype).min, cuts.dtype)

    def ask(self, turn: Array) -> tuple[Self, Points, Array]:
        v = default_for(self.space)._points(derive(self.seed, turn), self.size, self.space).u[:, 0]
        if self.grid:
            strides = (self.cuts.shape[1] - 1) ** np.arange(len(v), dtype=np.int32)[::-1, None]
            slots = jax.vmap(bin_of, (None, 1), 1)(self.cuts, v) * strides
            return self, Points(v[:, None]), slots.sum(0, keepdims=True, dtype=np.int32)
        bins: Any = AxisBins(None, self.cuts, self.masses, None)  # type: ignore[arg-type]
        u, log_ratio, slots = jax.vmap(bins.transport, 1, -1)(v)
        return self, Points(u[:, None], jnp.exp(-log_ratio)[None]), slots

    def tell(self, turn: Array, notes: Array, values: PilotValues) -> tuple[Self, None]:
        columns, own = values.in_one_unit()
        log_unit = jnp.maximum(self.log_unit, own)
        squares = tally(notes, (columns**2).sum(0), self.even.shape[1])
        squares *= jnp.exp(2 * (own - log_unit))
        squares += self.squares * jnp.exp(2 * (self.log_unit - log_unit))
        best, defence = jnp.sqrt(self.masses * squares), DEFENCE / len(squares)
        total, due = best.sum(1, keepdims=True), (turn + 1) % self.period == 0
        best = (1 - defence) * safe_divide(best, total) + defence * self.even
        return self._replace(
            masses=jnp.where(due, jnp.where(total > 0, best, self.even), self.masses),
            squares=jnp.where(due, 0, squares),
            log_unit=jnp.where(due, float(jnp.finfo(own.dtype).min), log_unit),
            flags=self.flags | values.flags,
        ), None


@dataclass(frozen=True)
class Binned(Family):
    """Bins of equal mass under the measure, reweighted ∝ √(mean of f² in each).

    Those weights give the least variance that a piecewise-constant density can (Lepage, 1978).
    It serves continuous and discrete measures. A twentieth of the mass stays as it was, so no bin
    is left empty. In several dimensions it fits the full grid if that has at most 65,536 cells and
    `n` gives eight points to each; otherwise it fits each axis apart, over four rounds.

    Args:
        bins: Bins per axis, at most 65,536.
    """

    bins: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "bins", whole_number("bins", self.bins, 1, _MAX_BINS))

    def _fit(self, seed: Array, f: Program, kind: str, measure: Measure, plan: Plan) -> Fitted:
        space, n = measure._space, plan.n
        grid = space.dim > 1 and self.bins**space.dim <= min(n // 8, _MAX_GRID)
        refits = _REFITS if space.dim > 1 and not grid else 1
        self._require(n, 4 * refits)
        kernel, cuts = _kernel(f, kind, measure, plan), measure._inverse().cuts(self.bins)
        period = -(-(n // refits) // largest_round(kernel))
        start = _Histogram(seed, space, cuts, grid, n // (refits * period), period)
        fit, _ = adapt(start, evaluator(kernel), refits * period)
        if grid:
            return GridBins(
                measure, cuts, fit.masses.reshape((self.bins,) * space.dim), fit.flags == 0
            )
        return AxisBins(measure, cuts, fit.masses, fit.flags == 0)


@dataclass(frozen=True)
class Separable(Family):
    """The VEGAS map as a distribution: on each axis, bins that crowd where the integrand is large.

    The density is Π 1/(bins · width of the bin), fitted as by `Vegas` (Lepage, J. Comput. Phys. 27,
    1978).

    It suits one peak, or any product of one-dimensional features, on a continuous measure. It
    needs `n` ≥ 256, and spends at most 8.4 million evaluations.

    Args:
        bins: Bins per axis, at most 65,536.
    """

    bins: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "bins", whole_number("bins", self.bins, 2, _MAX_BINS))

    def _fit(self, seed: Array, f: Program, kind: str, measure: Measure, plan: Plan) -> Fitted:
        n = plan.n
        self._require(n, 256)
        if not is_continuous(measure):
            raise TypeError("Separable needs a continuous measure. For a discrete one use Binned.")
        kernel = _kernel(f, kind, measure, plan)
        pairs = min(floor_power_of_two(n // 16), most_pairs(kernel))
        trained, _ = train(seed, kernel, None, pairs, min(n // (2 * pairs), 32), self.bins)
        return AxisBins(measure, trained.axis_map.edges, None, trained.flags == 0)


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
    ≥ 32 · components · (dimensions + 1), and spends no more than `fit_proposal` would.

    Args:
        components: At most 64. A few more than there are peaks does no harm.
    """

    components: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", whole_number("components", self.components, 1, 64))

    def _fit(self, seed: Array, f: Program, kind: str, measure: Measure, plan: Plan) -> Fitted:
        dim = size_of(measure._space.like)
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
