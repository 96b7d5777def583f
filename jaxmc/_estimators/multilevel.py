"""Multilevel Monte Carlo: E f = E f₀ + Σ E (fₗ − fₗ₋₁), with samples ∝ √(variance / cost).

It runs a pilot, and then one round on fresh points, or as many as a tolerance needs. All rounds are
turns of one loop, so each level is compiled once. The pilot's samples are not kept: a level that
looked quiet in them would get few others, and its error bar would be too narrow.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._boundary.rule import Setting, boundary_tangent
from jaxmc._core.checks import whole_number
from jaxmc._core.columns import Columns
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._driver.piles import pile_flags
from jaxmc._driver.pilot import look_at_rows
from jaxmc._engine.batching import Span
from jaxmc._engine.design import Design
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.loop import fold, fold_start
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, derive, seed_of
from jaxmc._engine.run import Outcome, outcome_of, with_derivatives
from jaxmc._estimators.level_corrections import Correction, Level, read_levels
from jaxmc._estimators.telescoping_sum import (
    Budget,
    Hierarchy,
    TelescopingSum,
    check_affordable,
    flagged,
    least_budget,
)
from jaxmc._points.base import Method
from jaxmc._points.sobol import method_for
from jaxmc._statistics.correlation import check_correlated
from jaxmc._statistics.error_bar import Summary
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.status import FAULTS, Status, flag_if, union
from jaxmc._statistics.tags import tag_of
from jaxmc._trace.held import StaticValue
from jaxmc._trace.jaxpr import ON_HOST
from jaxmc._trace.program import programs_in

_MOST_LEVELS = 32
# Toward a tolerance, a forecast is trusted for a run this many times as long, and aims at this
# share of the variance that would just meet it.
_FORECAST_REACH, _FORECAST_AIM = 16.0, 0.9


class _Progress(NamedTuple):
    """The levels' `states` and `summaries` after `done` units, and the units that are `wanted`."""

    turn: Any
    states: list[Moments]
    summaries: Summary
    done: Any
    wanted: Any
    faults: Any


class _Rounds:
    """The levels as kernels, with their designs and their budget."""

    def __init__(
        self, seed: Array, levels: Sequence[Level], hierarchy: Hierarchy, plan: Plan
    ) -> None:
        spaces = [level.space for level in levels]
        hardest = max(spaces, key=lambda space: (space.keyed, space.dim))
        self.seed, self.levels, self.plan = seed, levels, plan
        hardest = hardest._replace(dim=max(space.dim for space in spaces))
        self.method = method_for(plan, hardest)._without_pilot(hardest)
        self.kernels = [Kernel(level.term, level.space, plan) for level in levels]
        sample = self.method._open_ended(seed, spaces[0], 1)
        self.budget, self.doubling = (
            Budget.of(plan, hierarchy.costs, sample.replicates),
            sample.doubling,
        )
        longest = max(map(np.multiply, self.budget.length, self.budget.most))
        table = sample.replicates, int(longest), sample.contrast, False
        accumulator = Mean(*table, self.kernels[0].columns, spaces[0].dtype)
        self.accumulator = accumulator.correlated() if plan.covariance else accumulator
        self.series = TelescopingSum(
            levels, hierarchy, self.accumulator, plan.covariance, tag_of(seed)
        )

    def _seed(self, number: int, pilot: Any) -> Array:
        return derive(derive(self.seed, f"level {number}"), jnp.asarray(pilot))

    def _design(self, number: int, pilot: Any) -> Design:
        most = self.budget.most[number]
        length = self.budget.length[number] * (floor_power_of_two(most) if self.doubling else most)
        return self.method._open_ended(
            self._seed(number, pilot), self.kernels[number].space, length
        )

    def _span(self, number: int, first: Array, last: Array) -> Span:
        return Span(first[number], last[number], self.budget.length[number])

    def _turn(self, now: _Progress) -> _Progress:
        accumulator, pilot, states = self.accumulator, now.turn == 0, []
        for number, (kernel, state) in enumerate(zip(self.kernels, now.states, strict=True)):
            span = self._span(number, now.done, now.wanted)
            given = kernel, self._design(number, pilot), accumulator, span
            whole = self.plan.tolerance is None
            states.append(fold_start(*given) if whole else accumulator.merge(state, fold(*given)))
        summaries = lax.stop_gradient(self.series.read(states))
        faults = now.faults | union(summaries.flags & FAULTS)
        forecast = self.series.forecast(summaries, states, now.wanted)
        enough: Array | float = -1.0
        growth, over = np.inf, ~pilot
        if (tolerance := lax.stop_gradient(self.plan.tolerance)) is not None:
            estimate = self.series.estimate(summaries, states, self.budget.spent(now.wanted))
            over = ~pilot & (tolerance.judge(estimate)[1] | (faults != 0))
            room = tolerance.room(self.series.total(summaries))
            # A run that is flagged, or has just missed, must still go on.
            most = jnp.where(pilot, np.inf, 0.5 if self.doubling else _FORECAST_AIM)
            share = _FORECAST_AIM * room**2
            enough, growth = (
                jnp.where((room < 1).any(), share, jnp.fmin(share, most)),
                _FORECAST_REACH,
            )
            states = jax.tree.map(
                partial(jnp.where, pilot), [accumulator.empty()] * len(states), states
            )
        wanted = self.budget.shared_out(now.wanted, forecast, self.doubling, enough, growth)
        done = jnp.where(pilot, 0, now.wanted)
        return _Progress(
            now.turn + 1, states, summaries, done, jnp.where(over, done, wanted), faults
        )

    def run(self) -> _Progress:
        """The state after the last round. It has no derivative."""
        none = np.zeros(len(self.levels), np.int32)
        states = [self.accumulator.empty()] * len(none)
        summaries = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.series.read, states))
        start = _Progress(np.int32(0), states, summaries, none, none + 1, np.int32(0))
        return lax.while_loop(lambda now: (now.wanted > now.done).any(), self._turn, start)

    def with_derivatives(self, number: int, state: Moments, done: Array) -> tuple[Moments, Any]:
        """The last `state` of one level with its derivatives, and their marks."""
        level, design = self.levels[number], self._design(number, False)

        def boundary(moments: Moments, span: Span | None) -> Any:
            seed, space = self._seed(number, False), level.space
            setting = Setting(seed, self.plan, design, span, moments.length, moments.mean)
            return boundary_tangent(lambda u, key: level.term(u, key).value, space, setting)

        span = self._span(number, 0 * done, done)
        return with_derivatives(
            self.kernels[number], design, self.accumulator, state, span, boundary
        )


def estimate_levels(
    seed: Array, levels: Sequence[Level], hierarchy: Hierarchy, plan: Plan
) -> Outcome:
    """Estimate the sum of the levels' terms."""
    if plan.covariance:
        check_correlated(Columns(levels[0].like).size)
    first, spare, looks, loss = levels[0], plan.n - least_budget(hierarchy.costs), 0, None
    seen: Array | int = 0
    if piles := first.piles:
        loss, looks = piles.look(seed, plan, spare)
    if any(ON_HOST in program.jaxpr.names for program in programs_in(first)):
        kernel, cost = Kernel(first.term, first.space, plan), int(hierarchy.costs[0])
        seen, rows = look_at_rows(seed, kernel, (spare - looks) // cost, cost)
        looks += cost * rows
    rounds, marks = (
        _Rounds(seed, levels, hierarchy, plan._replace(n=plan.n - min(looks, spare))),
        [],
    )
    _, states, summaries, done, _, flags = rounds.run()
    flags |= seen
    if not plan.eager:
        for number, state in enumerate(states):
            states[number], own = rounds.with_derivatives(number, state, done)
            marks += own
        summaries = rounds.series.read(states)
    count = rounds.budget.spent(done).plus(Count.of(looks))
    if loss is not None:
        flags |= union(pile_flags([loss.shares], rounds.series.total(summaries)))
    estimate = rounds.series.estimate(summaries, states, count, flags)
    if plan.tolerance is not None:
        flags |= flag_if(~plan.tolerance.judge(estimate)[0], Status.NOT_CONVERGED)
    return outcome_of(flagged(estimate, flags), marks, plan)


def _hierarchy(cost: Any, levels: int) -> Hierarchy:
    if cost is not None and not callable(cost):
        raise TypeError(f"cost must be a function of the level, as lambda l: 4**l; got {cost!r}.")
    costs = [2**level if cost is None else np.asarray(cost(level))[()] for level in range(levels)]
    if not all(isinstance(each, numbers.Real) and 0 < float(each) < math.inf for each in costs):
        raise ValueError(f"cost must give one positive number for each level; got {costs}.")
    own = [float(each / costs[0]) for each in costs]
    # A sample is an evaluation on its level, and one on that below.
    return Hierarchy(tuple(a + b for a, b in zip(own, [0, *own], strict=False)), own[-1])


def _multilevel(
    plan: Plan, key: Array, levels: list[Correction], hierarchy: StaticValue
) -> Outcome:
    return estimate_levels(seed_of(key), levels, hierarchy.item, plan)


def multilevel(
    key: Array,
    f: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    levels: int,
    coarsen: Callable[[Any], Any] | None = None,
    cost: Callable[[int], float] | None = None,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    covariance: bool = False,
) -> Estimate:
    """Estimate the mean of `f` at its finest level, mostly from samples of coarser ones.

    It sums the mean of `f(x, 0)` and, for each further level l, that of `f(x, l) − f(coarsen(x),
    l − 1)` (Giles, Acta Numerica 24, 2015). A pilot shares out `n`. The error bar is that of the
    finest level's mean. If the bias that the levels' trend leaves beyond it exceeds the bar's
    half-width, the estimate is `NOT_CONVERGED`. See `diagnostics.levels` and `diagnostics.bias`.
    The keywords not listed here are those of `integrate`.

    Args:
        key: A JAX random key.
        f: `f(x, level, *args)`. The level is a Python integer, so it may set shapes.
        measure: `measure(level)`, or one measure for all levels.
        n: The most to spend, in evaluations at level 0.
        levels: How many there are, from 2 to 32.
        coarsen: From a sample to one of the level below, with that level's law. By default it
            keeps those times of a `Brownian` path that the level below has, and all else as it is.
        cost: `cost(level)`, that of an evaluation there, in any unit; by default 2**level.
        method: `Sobol()`, the default, `Lattice()`, `Plain()` or `Antithetic()`.

    Example:
        >>> path = lambda level: mc.Brownian(jnp.arange(1, 2**level + 1) / 2**level)
        >>> energy = lambda w, level: (w**2).mean()
        >>> est = mc.multilevel(key, energy, path, 2**16, levels=3)
        >>> print(f"{est.value:.1f} is off by {est.diagnostics.bias:.1f}")
        0.6 is off by 0.1
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, covariance=covariance)
    hierarchy = _hierarchy(cost, whole_number("levels", levels, 2, _MOST_LEVELS))
    check_affordable(plan.n, hierarchy.costs)
    read = read_levels(f, measure, len(hierarchy.costs), coarsen, args)
    return plan.launch(_multilevel, check_key(key), read, StaticValue(hierarchy))
