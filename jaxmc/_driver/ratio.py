"""The ratio of two means that share their weights, and the log of the weights' own mean."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.rule import Setting, boundary_tangent
from jaxmc._core.columns import Columns, as_inexact, precision_of, to_columns
from jaxmc._core.module import Module, PyTree, arrays_apart
from jaxmc._core.nan_derivatives import nan_derivative_if
from jaxmc._distributions.base import Facts, Measure
from jaxmc._distributions.convert import read_distribution
from jaxmc._distributions.rejection import trace_log_target
from jaxmc._driver.piles import Loss, Piles, pile_flags
from jaxmc._driver.pilot import look_at_rows
from jaxmc._driver.rounding import resolved_facts
from jaxmc._driver.source import is_smooth
from jaxmc._engine.batching import Span
from jaxmc._engine.design import Design, Space
from jaxmc._engine.doubts import Marks
from jaxmc._engine.error_derivative import Tunable
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome, Run
from jaxmc._points.sobol import method_for
from jaxmc._statistics.assemble import assemble, effective_size, too_few
from jaxmc._statistics.correlation import check_correlated
from jaxmc._statistics.error_bar import Summary, summarize
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.moments import Moments, power_of_two_below
from jaxmc._statistics.status import Status, flag_if, without_silence
from jaxmc._statistics.tags import tag_of
from jaxmc._statistics.thresholds import CONSTANT_ROUNDINGS
from jaxmc._statistics.weighted import Weighted, WeightedMean
from jaxmc._trace.program import Program
from jaxmc._trace.switches import may_jump, trace_integrand
from jaxmc._trace.zeros import known_outputs

# Log weights that are rounded to steps of h bias a mean by about this many h deviations, at worst:
# by h/√12 if the target changes by just one step, and far less if by many.
_STEP_BIAS = 0.2
# From such steps on, which float32 has beyond 2²¹, that bias reaches a percent of a deviation.
_COARSE_STEP = 0.2


def _as_logarithm(weights: Summary, state: Weighted) -> Summary:
    """The summary of the log of the mean weight."""
    mass, eps = state.moments.followed()[-1:], float(jnp.finfo(state.shift.dtype).eps)
    return weights.relative_to(mass, jnp.log(weights.value) + state.shift, eps)


def _as_ratio(
    state: Weighted, accumulator: WeightedMean, eps: float, *how: Any
) -> tuple[Summary, Moments]:
    """The summary of each weighted mean, with its own flags, and the moments about those means."""

    def ratios(averages: Array) -> tuple[Array, Array]:
        mass = jnp.where(averages[-1] == 0, np.nan, averages[-1])
        return averages[:-1] / mass, mass

    value = state.center + ratios(state.moments.average())[0]
    change, mass = ratios(state.moments.followed())
    centred = accumulator.recentered(state.moments, change)
    whole = summarize(centred, accumulator, eps, *how)
    summary = whole.part(0, -1).relative_to(mass, value, eps)
    varies = summary.deviation > CONSTANT_ROUNDINGS * eps * jnp.abs(summary.value)
    flags = jnp.where(varies, summary.flags, summary.flags & ~np.int32(Status.HEAVY_TAIL))
    return summary._replace(flags=jnp.where(whole.hits[-1] > 0, flags, 0)), centred


class Weights(NamedTuple):
    """A `term` on `space` that has a log weight; the rest are as in `Estimand`.

    `eps` is the precision of the user's log density. The term of `piles` ends in a column of ones.
    """

    term: Callable[[Array, Any], Term]
    space: Space
    facts: Facts
    jumps: bool
    eps: float
    piles: Piles | None
    spent: int = 0
    flags: Array | int = 0
    blur: Array | float = 0.0
    tunable: Tunable | None = None


class _Verdict(Module):
    """From weighted moments to the estimate of a ratio like `like`, or else of the log mass."""

    _static = ("accumulator", "like", "eps", "log_eps", "searched", "covariance")

    def __init__(
        self,
        seed: Array,
        f: Program | None,
        weights: Weights,
        design: Design,
        accumulator: WeightedMean,
        kernel: Kernel,
        loss: Loss | None,
    ) -> None:
        plan, self.loss, self.log_eps = kernel.plan, loss, weights.eps
        # What a pilot has fitted moves with every parameter, and has no derivative.
        fitted = not plan.eager and (design.spent or weights.space.searched)
        self.held = arrays_apart(kernel.program.values)[0] if fitted else ()
        like, facts, self.blur = f and f.like, weights.facts, weights.blur
        self.jumps, self.searched = weights.jumps and design.aligned, weights.space.searched
        self.zeros = to_columns(f and known_outputs(f), accumulator.dtype) == 0
        self.accumulator, self.like, self.covariance = accumulator, like, plan.covariance
        self.eps, self.valid = precision_of(like, accumulator.dtype), facts.valid & facts.normalized
        self.flags, self.crowding = design.flags | weights.flags, design.crowding * facts.crowding
        self.choice, self.tuning, self.seed = design.choice, design.tuning, seed

    def __call__(self, state: Weighted, count: Count) -> Estimate:
        how: Any = self.accumulator, self.eps, self.crowding, self.jumps, self.searched, self.tuning
        weights = summarize(state.moments, *how).part(-1)
        samples = state.moments.length * self.accumulator.replicates
        ess, normalizer = effective_size(weights, samples), _as_logarithm(weights, state)
        flags = weights.flags | self.flags | flag_if(too_few(ess, samples), Status.LOW_ESS)
        extras: dict[str, Any] = {"choice": self.choice}
        # Large log weights are rounded to steps, and that error does not average out.
        step = self.log_eps * power_of_two_below(jnp.abs(state.shift))
        bias = _STEP_BIAS * step
        coarse = (step > _COARSE_STEP) & (bias * jnp.sqrt(ess) > 1)
        if self.like is None:
            # The logarithm is right to its own rounding, but its derivative is a weighted mean.
            summary = normalizer._replace(value=nan_derivative_if(coarse, normalizer.value))
            summary, columns = summary.floored(self.blur + bias), Columns(state.shift)
        else:
            summary, centred = _as_ratio(state, *how)
            summary = summary.floored(bias * summary.deviation * jnp.sqrt(ess / samples))
            varies = summary.deviation > CONSTANT_ROUNDINGS * self.eps * jnp.abs(summary.value)
            flags |= flag_if(coarse & varies, Status.INVALID)
            summary = summary._replace(flags=without_silence(summary.flags, self.zeros))
            columns = Columns(
                jax.eval_shape(lambda a: as_inexact(a, self.accumulator.dtype), self.like)
            )
            extras["log_normalizer"] = normalizer.value[0]
            if self.covariance:
                extras["sampled"] = self.accumulator.correlation(centred, columns.size)
        if self.tuning is not None:
            # What the weights leave out shifts their log, and a ratio by that much of its spread.
            sizes = 1.0 if self.like is None else summary.deviation
            summary = summary.doubted(*(e[0] * sizes for e in self.tuning.errors(samples, 1.0)))
        if self.loss is not None:
            # The check's few samples may all have far less weight than the run's.
            weight = jnp.exp(jnp.minimum(self.loss.log_mass - normalizer.value[0], 0))
            shares = self.loss.shares * weight
            if self.like is None:  # A share of the mass is an amount of its logarithm.
                flags |= pile_flags(
                    [shares], summary._replace(value=shares**0, deviation=0 * shares)
                )
            else:
                flags |= pile_flags([shares[: columns.size], shares[columns.size :].sum()], summary)
        summary = summary._replace(flags=summary.flags | flags).holding(self.held)
        plain, tag = summary.deviation * lax.rsqrt(samples), tag_of(self.seed)
        return assemble(
            summary, columns, count, self.valid, ess, plain, tag, self.like is None, **extras
        )


def estimate_ratio(seed: Array, weights: Weights, f: Program | None, plan: Plan) -> Outcome:
    """Estimate the weighted mean of the term's values, which are those of `f`, or the log mass."""
    term, space, budget = weights.term, weights.space, plan.n - weights.spent
    method, kernel = method_for(plan, space), Kernel(term, space, plan)
    method._check(space, budget)
    spare, loss, looks = budget - method._minimum(space), None, 0
    if weights.piles is not None:
        loss, looks = weights.piles.look(seed, plan, spare)
    flags, rows = look_at_rows(seed, kernel, spare - looks)
    budget -= min(looks + rows, spare)
    weights = weights._replace(spent=weights.spent + looks + rows, flags=weights.flags | flags)
    if plan.covariance:
        check_correlated(kernel.columns)
    design = method._design(seed, budget, kernel._replace(taken=looks + rows))
    accumulator = WeightedMean(*design.table, kernel.columns + 1, space.dtype)
    accumulator = accumulator.correlated() if plan.covariance else accumulator
    verdict = _Verdict(seed, f, weights, design, accumulator, kernel, loss)

    def boundary(state: Weighted, span: Span | None) -> tuple[Array | None, list[Marks]]:
        def columns(u: Array, key: Any) -> Array:
            own: Any = term(u, key)
            weight = jnp.exp(own.log_weight - state.shift)
            return jnp.append(weight * (own.value - state.center), weight)

        setting = Setting(seed, plan, design, span, state.moments.length, state.moments.mean)
        return boundary_tangent(columns, space, setting)

    run = Run(kernel, design, accumulator, verdict, 1, weights.spent, boundary, weights.tunable)
    return run.complete()


def _term(proposal: Measure, functions: Any, u: Array, key: Any) -> Term:
    (f, log_target), ((x, _, ok), log_proposal) = functions, proposal._draw_with_density(u, key)
    log_weight = log_target(x).astype(u.dtype) - log_proposal.astype(u.dtype)
    values = jnp.where(log_weight == -np.inf, 0, to_columns(f and f(x), u.dtype))
    return Term(values, ok, log_weight=log_weight)


def _ratio(
    plan: Plan, key: Array, f: Program | None, log_target: Program, proposal: Measure
) -> Outcome:
    held, space, functions = lax.stop_gradient(proposal), proposal._space, (f, log_target)

    def log_weight(x: PyTree) -> Array:
        return log_target(x).astype(space.dtype) - held._log_density(x).astype(space.dtype)

    def piled(x: PyTree) -> Term:
        return Term([f and f(x), 1.0], log_weight=log_weight(x))

    jumps = any(may_jump(program) for program in functions if program)
    smooth = not (plan.eager or jumps) and is_smooth(held, log_weight)
    weights = Weights(
        partial(_term, held, functions),
        space,
        resolved_facts(held),
        jumps,
        precision_of(log_target.like, space.dtype),
        Piles(held, piled) if space.piles else None,
        tunable=Tunable(proposal, functions, _term if smooth else None),
    )
    return estimate_ratio(seed_of(key), weights, f, plan)


def launch_ratio(
    key: Array, plan: Plan, f: Any, log_target: Any, proposal: Any, args: Any
) -> Estimate:
    """Check and trace a user's arguments, and estimate the mean of `f`, or else the log mass."""
    proposal = read_distribution(proposal, "proposal")
    program = None if f is None else trace_integrand("f", f, proposal._space.like, args=args)
    target = trace_log_target(log_target, proposal, args)
    return plan.launch(_ratio, check_key(key), program, target, proposal)
