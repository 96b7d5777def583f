"""Self-normalised importance sampling: Σ w f / Σ w, and the log of the weights' own mean.

The error bar is the delta method's, √Σ w² (f − μ)² / Σ w for independent points, and the bias is of
order 1/n (Owen, *Monte Carlo theory, methods and examples*, section 9.2).
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.rule import Setting, boundary_tangent
from jaxmc._core.columns import Columns, as_inexact, precision_of, to_columns
from jaxmc._core.module import PyTree
from jaxmc._core.primitives import nan_derivative_if
from jaxmc._distributions.base import Measure
from jaxmc._distributions.convert import read_distribution
from jaxmc._distributions.rejection import trace_log_target
from jaxmc._driver.mean import Estimand, Finisher, Setup, set_up, with_missed
from jaxmc._driver.piles import Piles, pile_flags
from jaxmc._driver.rounding import resolved_facts
from jaxmc._driver.source import is_smooth, may_step
from jaxmc._engine.batching import Span
from jaxmc._engine.derivative import Tunable
from jaxmc._engine.doubts import Marks
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome, Run
from jaxmc._statistics.assemble import assemble, effective_size, too_few
from jaxmc._statistics.error_bar import CONSTANT_ROUNDINGS, Caveats, Summary, summarize
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.moments import Moments, power_of_two_below
from jaxmc._statistics.status import Status, flag_if, without_silence
from jaxmc._statistics.tags import tag_of
from jaxmc._statistics.weighted import Weighted, WeightedMean
from jaxmc._trace.program import Program
from jaxmc._trace.support import known_outputs
from jaxmc._trace.switches import may_jump, trace_integrand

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
    state: Weighted, accumulator: WeightedMean, eps: float, caveats: Caveats
) -> tuple[Summary, Moments]:
    """The summary of each weighted mean, with its own flags, and the moments about those means."""

    def ratios(averages: Array) -> tuple[Array, Array]:
        mass = jnp.where(averages[-1] == 0, np.nan, averages[-1])
        return averages[:-1] / mass, mass

    value = state.center + ratios(state.moments.average())[0]
    change, mass = ratios(state.moments.followed())
    centred = accumulator.recentered(state.moments, change)
    whole = summarize(centred, accumulator, eps, caveats)
    summary = whole.part(0, -1).relative_to(mass, value, eps)
    varies = summary.deviation > CONSTANT_ROUNDINGS * eps * jnp.abs(summary.value)
    flags = jnp.where(varies, summary.flags, summary.flags & ~np.int32(Status.HEAVY_TAIL))
    return summary._replace(flags=jnp.where(whole.hits[-1] > 0, flags, 0)), centred


def _in_units(bounds: Array, state: Weighted) -> Array:
    """From those of a kernel, bounds on the columns of `state`. Only the weight's own are known."""
    greatest = jnp.exp(bounds[0, -1] - lax.stop_gradient(state.shift))
    return (
        jnp.full_like(bounds, np.inf).at[:, -1].set(jnp.stack([greatest, jnp.zeros_like(greatest)]))
    )


class _RatioFinisher(Finisher):
    """For the weighted mean of `f`, or with none, for the log of the mean weight."""

    _static = (*Finisher._static, "log_eps")
    accumulator: WeightedMean

    def __init__(self, setup: Setup, f: Program | None) -> None:
        kernel, estimand, like = setup.kernel, setup.estimand, f and f.like
        dtype, self.log_eps = kernel.space.dtype, estimand.eps
        estimand = replace(
            estimand,
            eps=precision_of(like, dtype),
            known=f and known_outputs(f),
            held=(estimand.held, kernel.program.values * kernel.space.searched),
        )
        accumulator = WeightedMean(*setup.design.table, kernel.columns + 1, dtype)
        super().__init__(setup._replace(estimand=estimand), accumulator, like)

    def __call__(self, state: Weighted, count: Count, bounds: Array) -> Estimate:
        how = self.accumulator, self.eps, self.caveats._replace(bounds=_in_units(bounds, state))
        weights = summarize(state.moments, *how).part(-1)
        samples = state.moments.length * self.accumulator.replicates
        ess, normalizer = effective_size(weights, samples), _as_logarithm(weights, state)
        # Even points can know the mass better than as many independent ones would.
        worth = ess if self.like is not None else jnp.fmax(ess, normalizer.stderr[0] ** -2)
        flags = weights.flags | flag_if(too_few(worth, samples), Status.LOW_ESS)
        faults = jnp.asarray(self.caveats.flags, np.int32)  # Not those of single samples.
        extras: dict[str, Any] = {"choice": self.choice}
        # Large log weights are rounded to steps, and that error does not average out.
        step = self.log_eps * power_of_two_below(jnp.abs(state.shift))
        bias = _STEP_BIAS * step
        coarse = (step > _COARSE_STEP) & (
            bias * jnp.sqrt(samples if self.like is None else ess) > 1
        )
        if self.like is None:
            # The logarithm is right to its own rounding, but its derivative is a weighted mean.
            unknown = coarse | ~jnp.isfinite(normalizer.value)
            summary = normalizer._replace(value=nan_derivative_if(unknown, normalizer.value))
            summary, columns = summary.floored(bias), Columns(state.shift)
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
        # What the weights leave out shifts their log, and a ratio by that much of its spread.
        sizes = 1.0 if self.like is None else summary.deviation
        summary = summary.with_floors(self.caveats.floors, samples, sizes)
        if self.found.missed is not None:
            summary, lost = with_missed(summary, jnp.exp(self.found.missed - normalizer.value))
            faults |= lost
        for loss in self.found.piled:
            # The check's few samples may all have far less weight than the run's.
            shares = loss.shares * jnp.exp(jnp.minimum(loss.log_mass - normalizer.value[0], 0))
            if self.like is None:  # A share of the mass is an amount of its logarithm.
                faults |= pile_flags(
                    [shares], summary._replace(value=shares**0, deviation=0 * shares)
                )
            else:
                faults |= pile_flags(
                    [shares[: columns.size], shares[columns.size :].sum()], summary
                )
        summary = self.reported(summary._replace(flags=summary.flags | flags | faults))
        if self.like is None:
            extras |= {"foreseen": faults, "ok": state.moments.ok}
        plain, tag = summary.deviation * lax.rsqrt(samples), tag_of(self.seed)
        return assemble(
            summary, columns, count, self.valid, ess, plain, tag, self.like is None, **extras
        )


def estimate_ratio(seed: Array, estimand: Estimand, f: Program | None, plan: Plan) -> Outcome:
    """Estimate the weighted mean of the term's values, which are those of `f`, or the log mass.

    The estimand's `eps` is that of the user's log density. The term of its `piles` ends in a column
    of ones.
    """
    setup = set_up(seed, estimand, plan)
    design, finish = setup.design, _RatioFinisher(setup, f)

    def boundary(state: Weighted, span: Span | None) -> tuple[Array | None, list[Marks]]:
        def columns(u: Array, key: Any) -> Array:
            own: Any = estimand.term(u, key)
            weight = jnp.exp(own.log_weight - state.shift)
            return jnp.append(weight * (own.value - state.center), weight)

        setting = Setting(seed, plan, design, span, state.moments.length, state.moments.mean)
        return boundary_tangent(columns, estimand.space, setting)

    run = Run(setup.kernel, design, finish.accumulator, finish, spent=setup.spent)
    return replace(run, boundary=boundary, tunable=estimand.tunable).complete()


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
    facts = resolved_facts(held)
    estimand = Estimand(
        partial(_term, held, functions),
        space,
        facts.valid & facts.normalized,
        caveats=Caveats(crowding=facts.crowding, jumps=may_step(held, *functions)),
        piles=(Piles(held, piled),) * space.piles,
        eps=precision_of(log_target.like, space.dtype),
        tunable=Tunable(proposal, functions, _term if smooth else None),
    )
    return estimate_ratio(seed_of(key), estimand, f, plan)


def launch_ratio(
    key: Array, plan: Plan, f: Any, log_target: Any, proposal: Any, args: Any
) -> Estimate:
    """Check and trace a user's arguments, and estimate the mean of `f`, or else the log mass."""
    proposal = read_distribution(proposal, "proposal")
    program = None if f is None else trace_integrand("f", f, proposal._space.like, args=args)
    target = trace_log_target(log_target, proposal, args)
    return plan.launch(_ratio, check_key(key), program, target, proposal)
