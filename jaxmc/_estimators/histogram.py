"""The distribution of an output, bin by bin."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._adaptive.target import trace_target
from jaxmc._boundary.rule import Setting
from jaxmc._core.autodiff import safe_divide, safe_sqrt
from jaxmc._core.module import Module, PyTree
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.discrete import choosing
from jaxmc._driver.binned import BinnedFinisher, Reading, run_binned, zeros_moving_as
from jaxmc._driver.integral import Integral
from jaxmc._driver.mean import Setup, set_up
from jaxmc._driver.piles import piles_of
from jaxmc._driver.rounding import grain_of, is_coarse
from jaxmc._driver.source import Sampler
from jaxmc._engine.doubts import Marks
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._points.base import Method
from jaxmc._statistics.bins import ROUNDINGS, BinnedMean, Bins, Label
from jaxmc._statistics.error_bar import FEW_ESS, STEP_FLOOR, Summary
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.status import Status, flag_if, union
from jaxmc._trace.program import Program

_MOST_BINS = 2**14
_WIDE_BINS = 8  # A pilot sees the bins joined into so many.


class _Bins(Module):
    """The `weight` of a sample, in that bin between the `edges` where `f` falls."""

    _static = ("density", "coarse")
    coarse = False  # Whether the measure has so few floats that they may matter.

    def __init__(self, f: Program, weight: Program | None, edges: Array, density: bool) -> None:
        self.f, self.weight, self.edges, self.density = f, weight, edges, density

    @property
    def widths(self) -> Array:
        """What each bin is divided by."""
        return jnp.diff(self.edges) if self.density else jnp.ones_like(self.edges[1:])

    def at(self, x: PyTree) -> tuple[Array, Array]:
        """The position and the weight, which is NaN if that is."""
        y = self.f(x).astype(self.edges.dtype)
        weight = jnp.ones_like(y) if self.weight is None else self.weight(x).astype(y.dtype)
        return y, jnp.where(jnp.isnan(y), np.nan, weight)

    def columns(self, x: PyTree) -> Array:
        """The weight in its own bin and zero in the others, as a boundary term can read it."""
        y, weight = self.at(x)
        with choosing():
            passed = jnp.searchsorted(self.edges, y, side="right").astype(np.int32)
        own = passed == np.arange(1, len(self.edges), dtype=np.int32)
        return jnp.where(own | jnp.isnan(y), weight, 0) / self.widths


class _Finisher(BinnedFinisher):
    def __init__(
        self, setup: Setup, own: _Bins, wide: Any, uneven: bool, grain: Any, mean: BinnedMean
    ) -> None:
        super().__init__(setup, mean, jax.ShapeDtypeStruct(wide.shape, mean.dtype), wide, uneven)
        self.widths, self.empty = lax.stop_gradient(own.widths), setup.estimand.empty
        self.blur = jnp.minimum(grain / jnp.diff(lax.stop_gradient(own.edges)), 1)

    def read(self, state: Bins, whole: Summary) -> Reading:
        samples = state.moments.length * self.accumulator.replicates
        parts, (top,), seen = self.accumulator.parts(state)[0], state.greatest, state.hits > 0
        size, count = state.norms * lax.rsqrt(samples), state.squares
        deviation = size * safe_sqrt(jnp.maximum(1 - safe_divide(parts.sum(0), size) ** 2, 0))
        # Equal weights have a binomial error, however few they are.
        sparse = flag_if(seen, Status.HEAVY_TAIL) | flag_if(~seen, Status.NO_SIGNAL)
        flags = jnp.where(self.uneven & (count < FEW_ESS), sparse, 0) | whole.flags
        flags = jnp.where(self.empty, 0, flags)
        fields = {"deviation": deviation, "effective_count": count, "hits": state.hits}
        summary, deviations, plain, _ = self.linear(state, whole, parts, flags=flags, **fields)
        # Rounding moves a share of the points across each edge, and even ones may all miss one.
        step = jnp.where(seen, top, top.max())
        moved = step * self.caveats.crowding + ROUNDINGS * top * state.hits / samples
        # So does the grain of a measure with few floats, from the bins on either side too.
        blurred = jnp.pad(self.blur * jnp.abs(summary.value), 1)
        blurred = jnp.maximum(blurred[1:-1], jnp.maximum(blurred[:-2], blurred[2:]))
        summary = summary.floored(self.eps * moved + blurred / 2).raised(
            STEP_FLOOR * step / samples
        )
        summary = self.checked(summary, samples)
        summary = summary.relative_to(self.widths, summary.value / self.widths, self.eps)
        return Reading(summary, deviations, plain / self.widths)

    def __call__(self, state: Bins, count: Count, bounds: Array) -> Estimate:
        """A bin with few samples has a flag of its own, which the status leaves out."""
        estimate = super().__call__(state, count, bounds)
        flags, sparse = estimate.diagnostics.flags, np.int32(Status.NO_SIGNAL | Status.HEAVY_TAIL)
        shared = ~union(~flags)
        return estimate._replace(status=estimate.status & ~sparse | shared)


def _histogram(plan: Plan, key: Array, own: _Bins, sampler: Sampler) -> Outcome:
    count, like = len(own.edges) - 1, sampler.measure._space.like
    kept = np.unique(np.linspace(0, count, _WIDE_BINS + 1).round().astype(np.int32))
    wide = own._replace(edges=own.edges[kept], density=False)
    estimand = Integral(Program.of(wide.columns, like), sampler, None).estimand()
    valid = estimand.valid & (own.edges[1:] > own.edges[:-1]).all()

    def position(x: PyTree) -> Term:
        """If this is singular on a pile, the pile's mass belongs in other bins."""
        y = own.at(x)[0]
        return Term(jnp.where((y < own.edges[0]) | (y >= own.edges[-1]), 0, y))

    piles = estimand.piles + piles_of(sampler, own.f, position)
    estimand = replace(estimand, valid=valid, piles=piles, held=(own, sampler))
    setup = set_up(seed_of(key), estimand, plan)

    def term(u: Array, key: Any) -> Term:
        drawn = sampler.draw(u, key)
        y, weight = own.at(drawn.x)
        weight = jnp.where((y < own.edges[0]) | (y >= own.edges[-1]), 0, weight)
        return Term(drawn.weigh(weight, u.dtype), drawn.ok, labels=Label(position=y))

    def moving(
        state: Bins, finisher: BinnedFinisher, setting: Setting
    ) -> tuple[Array, list[Marks]]:
        dense = Integral(Program.of(own.columns, like), sampler, None).term
        return zeros_moving_as(dense, dense, sampler.space, setting)

    joined = np.searchsorted(kept, np.arange(count), "right").astype(np.int32) - 1
    space = sampler.measure._space
    even = own.weight is None and sampler.proposal is None and (space.probability or space.bounded)
    grain = grain_of(sampler.measure, own.f) if own.coarse else 0.0
    return run_binned(
        setup, term, own.edges, partial(_Finisher, setup, own, joined, not even, grain), moving
    )


def _edges(bins: Any, dtype: Any) -> Array:
    edges: Any = (jnp if is_traced(bins) else np).asarray(bins)
    if edges.ndim != 1 or not 2 <= len(edges) <= _MOST_BINS + 1 or edges.dtype.kind not in "fiu":
        raise ValueError(
            f"bins must be a vector of 2 to {_MOST_BINS + 1:,} edges, such as jnp.linspace(low, "
            f"high, 61); got {edges.dtype} of shape {edges.shape}."
        )
    edges = edges.astype(dtype)
    if not is_traced(edges) and not (rising := edges[1:] > edges[:-1]).all():
        place = int(rising.argmin())
        raise ValueError(
            f"The edges in bins must rise; in {edges.dtype}, numbers {place} and {place + 1} are "
            f"{edges[place]} and {edges[place + 1]}."
        )
    return edges


def histogram(
    key: Array,
    f: Callable[..., Any],
    measure: Any,
    n: int | float,
    *,
    bins: Any,
    weight: Callable[..., Any] | None = None,
    density: bool = False,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    covariance: bool = False,
) -> Estimate:
    """Estimate, for each bin i, the integral of `weight` where bins[i] ≤ f < bins[i + 1].

    Each bin has its own error bar, and an empty one has that of the samples it might have had.
    `jax.grad` includes the mass that crosses the edges. Under uneven weights, a bin that few
    samples reach has a flag in `diagnostics.flags`, which `status` and `ok` leave out. The keywords
    not listed here are those of `integrate`.

    Args:
        key: A JAX random key.
        f: `f(x, *args)`, one real number.
        measure: A `Box`, `Indices` or a distribution.
        n: The most evaluations to spend.
        bins: The rising edges of up to 16,384 bins. The outermost may be infinite.
        weight: `weight(x, *args)`, one real number; by default 1.
        density: Divide each entry by its bin's width, and by nothing else.

    Example:
        >>> est = mc.histogram(key, jnp.abs, mc.Normal(0.0, 1.0), 2**14, bins=[0, 1, 2, jnp.inf])
        >>> print(*(f"{share:.2f}" for share in est.value))
        0.68 0.27 0.05
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress, covariance)
    sampler = Sampler.read(measure, proposal)
    like, edges = sampler.measure._space.like, _edges(bins, sampler.space.dtype)
    weights = None if weight is None else trace_target("weight", weight, "number", like, args)
    own = _Bins(trace_target("f", f, "number", like, args), weights, edges, bool(density))
    own = own._replace(coarse=bool(is_coarse(sampler.measure)))
    return plan.launch(_histogram, check_key(key), own, sampler)
