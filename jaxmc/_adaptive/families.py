"""The families of `fit_proposal` that learn from samples alone, and what every family provides."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._adaptive.loop import Learner, adapt, evaluator, largest_round
from jaxmc._adaptive.vegas import most_pairs, train
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.checks import whole_number
from jaxmc._core.columns import to_columns
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._core.reductions import tally
from jaxmc._distributions.base import Measure, is_continuous
from jaxmc._engine.design import Points, Space
from jaxmc._engine.kernel import Kernel, PilotValues, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._points.sobol import default_for
from jaxmc._proposals.fitted import AxisBins, Fitted, GridBins, bin_of
from jaxmc._proposals.mixture import DEFENCE
from jaxmc._trace.program import Program

_MAX_BINS = 2**16
_MAX_GRID = 2**16  # More cells would leave a float32 uniform too coarse to choose among them.
_REFITS = 4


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
