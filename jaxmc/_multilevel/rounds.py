"""Running the levels: a pilot, and then one round on fresh points, or as many as a tolerance needs.

All rounds are turns of one loop, so each level is compiled once. The pilot's samples are not kept:
a level that looked quiet in them would get few others, and its error bar would be too narrow.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.bits import floor_power_of_two
from jaxmc._base.columns import Columns
from jaxmc._boundary.rule import Setting, boundary_drift
from jaxmc._driver.piles import Piles, pile_flags
from jaxmc._driver.pilot import look_at_rows
from jaxmc._engine.batching import Span
from jaxmc._engine.design import Design
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.loop import fold
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._engine.run import Outcome, outcome_of, with_derivatives
from jaxmc._methods.default import method_for
from jaxmc._multilevel.budget import Budget, least_budget
from jaxmc._multilevel.rung import Rung
from jaxmc._multilevel.telescope import Telescope, flagged
from jaxmc._program.code import ON_HOST
from jaxmc._statistics import thresholds
from jaxmc._statistics.correlation import check_correlated
from jaxmc._statistics.count import Count
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.reading import Reading
from jaxmc._statistics.status import FAULTS, Status, flag_if, union
from jaxmc._statistics.tags import tag_of


class _Progress(NamedTuple):
    """The levels' `states` and `readings` after `done` units, and the units that are `wanted`."""

    turn: Any
    states: list[Moments]
    readings: Reading
    done: Any
    wanted: Any
    faults: Any


class _Rounds:
    """The levels as kernels, with their designs and their budget."""

    def __init__(
        self, seed: Array, levels: Sequence[Rung], costs: Sequence[float], plan: Plan
    ) -> None:
        spaces = [level.measure._space for level in levels]
        hardest = max(spaces, key=lambda space: (space.keyed, space.dim))
        self.seed, self.levels, self.plan = seed, levels, plan
        hardest = hardest._replace(dim=max(space.dim for space in spaces))
        self.method = method_for(plan, hardest)._without_pilot(hardest)
        self.kernels = [Kernel(level.term, level.measure._space, plan) for level in levels]
        sample = self.method._open_ended(seed, spaces[0], 1)
        self.budget, self.doubling = Budget.of(plan, costs, sample.lanes), sample.doubling
        longest = max(map(np.multiply, self.budget.steps, self.budget.most))
        table = sample.lanes, int(longest), sample.contrast, False
        accumulator = Mean(*table, self.kernels[0].columns, spaces[0].dtype)
        self.accumulator = accumulator.correlated() if plan.covariance else accumulator
        self.telescope = Telescope(levels, costs, self.accumulator, plan.covariance, tag_of(seed))

    def _seed(self, number: int, pilot: Any) -> Array:
        return derive(derive(self.seed, f"level {number}"), jnp.asarray(pilot))

    def _design(self, number: int, pilot: Any) -> Design:
        most = self.budget.most[number]
        steps = self.budget.steps[number] * (floor_power_of_two(most) if self.doubling else most)
        return self.method._open_ended(self._seed(number, pilot), self.kernels[number].space, steps)

    def _span(self, number: int, first: Array, last: Array) -> Span:
        return Span(first[number], last[number], self.budget.steps[number])

    def _turn(self, now: _Progress) -> _Progress:
        accumulator, pilot, states = self.accumulator, now.turn == 0, []
        for number, (kernel, state) in enumerate(zip(self.kernels, now.states, strict=True)):
            span = self._span(number, now.done, now.wanted)
            new = fold(kernel, self._design(number, pilot), accumulator, span)
            states.append(new if self.plan.tolerance is None else accumulator.merge(state, new))
        readings = lax.stop_gradient(self.telescope.read(states))
        faults = now.faults | union(readings.flags & FAULTS)
        forecast = self.telescope.forecast(readings, states, now.wanted)
        enough: Array | float = -1.0
        growth, over = np.inf, ~pilot
        if (tolerance := lax.stop_gradient(self.plan.tolerance)) is not None:
            estimate = self.telescope.estimate(readings, states, self.budget.spent(now.wanted))
            over = ~pilot & (tolerance.judge(estimate)[1] | (faults != 0))
            room = tolerance.room(self.telescope.total(readings))
            # A run that is flagged, or has just missed, must still go on.
            most = jnp.where(pilot, np.inf, 0.5 if self.doubling else thresholds.FORECAST_AIM)
            share = thresholds.FORECAST_AIM * room**2
            enough, growth = (
                jnp.where((room < 1).any(), share, jnp.fmin(share, most)),
                thresholds.FORECAST_REACH,
            )
            states = jax.tree.map(
                partial(jnp.where, pilot), [accumulator.empty()] * len(states), states
            )
        wanted = self.budget.shared_out(now.wanted, forecast, self.doubling, enough, growth)
        done = jnp.where(pilot, 0, now.wanted)
        return _Progress(
            now.turn + 1, states, readings, done, jnp.where(over, done, wanted), faults
        )

    def run(self) -> _Progress:
        """The state after the last round. It has no derivative."""
        none = np.zeros(len(self.levels), np.int32)
        states = [self.accumulator.empty()] * len(none)
        readings = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.telescope.read, states))
        start = _Progress(np.int32(0), states, readings, none, none + 1, np.int32(0))
        return lax.while_loop(lambda now: (now.wanted > now.done).any(), self._turn, start)

    def with_derivatives(self, number: int, state: Moments, done: Array) -> tuple[Moments, Any]:
        """The last `state` of one level with its derivatives, and their marks."""
        level, design = self.levels[number], self._design(number, False)

        def boundary(moments: Moments, span: Span | None) -> Any:
            seed, space = self._seed(number, False), level.measure._space
            setting = Setting(seed, self.plan, design, span, moments.steps, moments.mean)
            return boundary_drift(lambda u, key: level.term(u, key).value, space, setting)

        span = self._span(number, 0 * done, done)
        return with_derivatives(
            self.kernels[number], design, self.accumulator, state, span, boundary
        )


def estimate_levels(
    seed: Array, levels: Sequence[Rung], costs: Sequence[float], plan: Plan
) -> Outcome:
    """Estimate the sum of the levels' terms, when one evaluation at each has these `costs`."""
    if plan.covariance:
        check_correlated(Columns(levels[0].like).size)
    first, spare, looks, loss = levels[0], plan.n - least_budget(costs), 0, None
    seen: Array | int = 0
    if first.piles:
        loss, looks = Piles(first.measure, lambda x: Term(first.fine(x))).look(seed, plan, spare)
    if ON_HOST in first.fine.code.names:
        kernel = Kernel(first.term, first.measure._space, plan)
        seen, rows = look_at_rows(seed, kernel, spare - looks)
        looks += rows
    rounds, marks = _Rounds(seed, levels, costs, plan._replace(n=plan.n - min(looks, spare))), []
    _, states, readings, done, _, flags = rounds.run()
    flags |= seen
    if not plan.eager:
        for number, state in enumerate(states):
            states[number], own = rounds.with_derivatives(number, state, done)
            marks += own
        readings = rounds.telescope.read(states)
    count = rounds.budget.spent(done).plus(Count.of(looks))
    if loss is not None:
        flags |= union(pile_flags([loss.shares], rounds.telescope.total(readings)))
    estimate = rounds.telescope.estimate(readings, states, count, flags)
    if plan.tolerance is not None:
        flags |= flag_if(~plan.tolerance.judge(estimate)[0], Status.NOT_CONVERGED)
    return outcome_of(flagged(estimate, flags), marks, plan)
