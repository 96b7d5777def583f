"""Piecewise-constant proposals."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmc._adaptive.family import Family
from jaxmc._adaptive.vegas import MAX_ROUND_SIZE, train
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.checks import whole_number
from jaxmc._core.columns import to_columns
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._distributions.base import Measure, is_continuous
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._points.stratified import Stratified, Training, tally
from jaxmc._proposals.fitted import AxisWarped, Fitted, GridWarped, Warped, bin_of
from jaxmc._statistics.moments import Batch
from jaxmc._trace.program import Program

_MAX_BINS = 2**16
_MAX_GRID = 2**16  # More cells would leave a float32 uniform too coarse to choose among them.
_DEFENCE = 0.05
_ROUNDS = 4


def _kernel(
    f: Program, kind: str, measure: Measure, plan: Plan, warped: Warped | None = None
) -> Kernel:
    """Sampling `f` on `measure`, directly or through `warped`."""
    # The fitted density will need both of these, so a measure without them is refused now.
    inverse = measure._inverse()
    jax.eval_shape(lambda x: (inverse.locate(x), inverse.log_density(x)), measure._space.like)

    def term(u: Array, key: Any) -> Term:
        u, log_density = (u, jnp.zeros((), u.dtype)) if warped is None else warped._warp(u)
        x, weight, ok = measure._draw(u, key)
        values = to_columns(f(x), u.dtype)
        if kind == "log":
            log_weight = (
                values[0] - log_density + (0 if weight is None else jnp.log(jnp.abs(weight)))
            )
            return Term(values[:0], ok, log_weight=log_weight)
        if kind == "level":
            values = jnp.where(jnp.isnan(values), np.nan, (values > 0).astype(u.dtype))
        return Term(values * (1 if weight is None else weight) * jnp.exp(-log_density), ok)

    return Kernel(term, measure._space, plan)


def _survey(
    seed: Array, kernel: Kernel, n: int, slots: Partial, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """Sums of f² over `n` samples, in the `slots(u)` of each table, and whether all was sound."""

    def tabulate(slots: Partial, values: Array, batch: Batch) -> list[Array]:
        slot = jax.vmap(jax.vmap(slots, 1, 1), 2, 2)(batch.u)
        return [tally(slot, (values**2).sum(0), shape[1])]

    training = Training(slice(None), [shape], Partial(tabulate, slots), kernel.space.dtype)
    tables = training.run(Stratified()._design(seed, n, kernel), kernel)
    return tables.sums[0], tables.flags == 0


def _blend(best: Array, even: Array, share: float) -> Array:
    """`best`, normalised along its last axis, with a `share` of `even` so that no bin starves."""
    total = best.sum(-1, keepdims=True)
    return jnp.where(total > 0, safe_divide((1 - share) * best, total) + share * even, even)


@dataclass(frozen=True)
class Binned(Family):
    """Bins of equal mass under the measure, reweighted ∝ √(mean of f² in each).

    It serves continuous and discrete measures. A twentieth of the mass stays as it was, so no bin
    is starved. In several dimensions it fits the full grid if that has at most 65,536 cells and
    `n` gives eight points to each; otherwise it fits each axis apart, over four rounds.

    Args:
        bins: Bins per axis, at most 65,536.
    """

    bins: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "bins", whole_number("bins", self.bins, 1, _MAX_BINS))

    def _fit(self, seed: Array, f: Program, kind: str, measure: Measure, plan: Plan) -> Fitted:
        dim, n = measure._space.dim, plan.n
        if dim > 1 and self.bins**dim <= min(n // 8, _MAX_GRID):
            return self._fit_grid(seed, _kernel(f, kind, measure, plan), measure, n)
        rounds, cuts = _ROUNDS if dim > 1 else 1, measure._inverse().cuts(self.bins)
        self._require(n, 4 * rounds)

        def improve(fitted: Any, turn: Any) -> tuple[Any, None]:
            slots = Partial(lambda fitted, u: fitted._choose(u)[0], fitted)
            kernel, shape = _kernel(f, kind, measure, plan, fitted), (dim, self.bins)
            squares, sound = _survey(derive(seed, turn), kernel, n // rounds, slots, shape)
            masses = _blend(jnp.sqrt(fitted.masses * squares), jnp.diff(cuts), _DEFENCE / dim)
            return fitted._replace(masses=masses, sound=fitted.sound & sound), None

        start = AxisWarped(measure, cuts, jnp.diff(cuts), jnp.ones((), bool))
        return lax.scan(improve, start, np.arange(rounds, dtype=np.int32))[0]

    def _fit_grid(self, seed: Array, kernel: Kernel, measure: Measure, n: int) -> Fitted:
        cuts, dim = measure._inverse().cuts(self.bins), kernel.space.dim
        strides = (self.bins ** np.arange(dim)[::-1]).astype(np.int32)

        def cell(cuts: Array, u: Array) -> Array:
            return (bin_of(cuts, u) * strides).sum(keepdims=True, dtype=np.int32)

        squares, sound = _survey(seed, kernel, n, Partial(cell, cuts), (1, self.bins**dim))
        even = functools.reduce(jnp.outer, jnp.diff(cuts)).ravel()
        masses = _blend(jnp.sqrt(even * squares[0]), even, _DEFENCE)
        return GridWarped(measure, cuts, masses.reshape((self.bins,) * dim), sound)


@dataclass(frozen=True)
class Separable(Family):
    """The VEGAS map as a distribution: on each axis, bins that crowd where the integrand is large.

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
        round_size = min(floor_power_of_two(n // 16), MAX_ROUND_SIZE)
        iterations = min(n // (2 * round_size), 32)
        kernel = _kernel(f, kind, measure, plan)
        trained = train(seed, kernel, slice(None), round_size, iterations, self.bins)
        return AxisWarped(measure, trained.edges, None, trained.flags == 0)
