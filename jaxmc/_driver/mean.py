"""The mean of an `Estimand`: its pilots, its main run, and the judgement of the result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.columns import Columns, to_columns
from jaxmc._base.module import Module, arrays_apart
from jaxmc._boundary.rule import Setting, boundary_drift
from jaxmc._driver.controls import corrected, judge_controls, regress
from jaxmc._driver.estimand import Estimand
from jaxmc._driver.piles import Piles, pile_flags
from jaxmc._driver.pilot import faults_of, look_at_rows, pilot_run
from jaxmc._engine.batching import Span
from jaxmc._engine.design import Design
from jaxmc._engine.doubts import Marks
from jaxmc._engine.kernel import Kernel, Term, shapes_of
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._engine.run import Outcome, Run
from jaxmc._methods.base import Method
from jaxmc._methods.default import method_for
from jaxmc._methods.plain import Plain
from jaxmc._statistics import thresholds
from jaxmc._statistics.assemble import assemble, effective_size, too_few
from jaxmc._statistics.correlation import check_correlated
from jaxmc._statistics.count import Count
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.reading import Reading, read
from jaxmc._statistics.status import FAULTS, Status, flag_if, union, without_silence
from jaxmc._statistics.student import half_width
from jaxmc._statistics.tags import tag_of


class _Findings(NamedTuple):
    """What the pilots found.

    Attributes:
        flags: The `Status` bits that their samples raised.
        samples: How many they drew.
        known, coefficients: The means of any controls, and their (outputs, controls) coefficients.
        missed: For each output, the integral of its size over what the proposal never draws.
        piled: For each check, the shares of the outputs' sizes that are lost where draws pile up.
    """

    flags: Array | int
    samples: int = 0
    known: Any = None
    coefficients: Any = None
    missed: Array | None = None
    piled: tuple[Array, ...] = ()


def _pilot_size(plan: Plan, cost: int, share: int, least: int, most: int) -> int:
    return plan.pilot_size(share, least * cost, most * cost) // cost


def _budget(estimand: Estimand, plan: Plan, found: _Findings) -> int:
    """The samples that are left after the pilots so far."""
    return (plan.n - estimand.spent) // estimand.cost - found.samples


def _fit_controls(
    seed: Array, estimand: Estimand, plan: Plan, method: Method, found: _Findings
) -> _Findings:
    controls, space = estimand.controls, estimand.space
    known = lax.stop_gradient(to_columns(controls.means, space.dtype))
    count = known.size
    if controls.coefficients is not None:
        given = controls._given(shapes_of(estimand.term, space).value, count, space.dtype)
        return found._replace(known=known, coefficients=lax.stop_gradient(given))
    method = method._for_pilot(space)
    n = _pilot_size(plan, estimand.cost, 10, max(32 + 8 * count, method._minimum(space)), 2**17)
    if n < count + 3:
        raise ValueError(
            f"Fitting {count} controls needs n >= {4 * (count + 3) * estimand.cost}; got "
            f"n={plan.n}. Raise n, or give Controls its coefficients."
        )

    def term(u: Array, key: Any) -> Term:
        return estimand.term(u, key)._replace(weight=None, noise=None)

    method = method if n >= method._minimum(space) else Plain()
    moments, accumulator = pilot_run(derive(seed, "controls"), term, space, n, plan, method, count)
    samples = found.samples + accumulator.lanes * accumulator.steps
    return _Findings(
        found.flags | faults_of(moments), samples, known, regress(moments, accumulator)
    )


def _look_outside(seed: Array, estimand: Estimand, plan: Plan, found: _Findings) -> _Findings:
    missed, space = estimand.missed, estimand.measure_space
    assert missed is not None and space is not None
    n = _pilot_size(plan, estimand.cost, 64, 32, 2**15)
    if n < 1:
        raise ValueError(
            f"This proposal may miss part of the measure, and checking that needs "
            f"n >= {4 * estimand.cost}; got n={plan.n}."
        )

    def size(u: Array, key: Any) -> Term:
        term = missed(u, key)
        value = jnp.abs(to_columns(term.value, estimand.space.dtype))
        if term.controls is not None:
            value += jnp.abs(found.coefficients * term.controls[None]).sum(1)
        return Term(value)

    moments, _ = pilot_run(derive(seed, "probe"), size, space, n, plan)
    return found._replace(samples=found.samples + n, missed=moments.average())


def _look_at_piles(
    seed: Array, piles: Piles, estimand: Estimand, plan: Plan, method: Method, found: _Findings
) -> _Findings:
    spare = _budget(estimand, plan, found) - method._minimum(estimand.space)
    loss, samples = piles.look(seed, plan, spare, estimand.cost)
    return found._replace(samples=found.samples + samples, piled=(*found.piled, loss.shares))


def _corrected(term: Term, found: _Findings, dtype: Any) -> Term:
    """`term` less its controls' errors. Only its value keeps a derivative."""
    weight, noise, controls = lax.stop_gradient((term.weight, term.noise, term.controls))
    term = term._replace(weight=weight, noise=noise, controls=controls)
    return corrected(term, found.known, found.coefficients, dtype)


def _exceeds_one(weights: Reading, samples: Array) -> Array:
    """Whether the mean weight is above one beyond doubt, so that some density must be wrong."""
    half = half_width(weights.stderr, weights.dof, thresholds.REFUTING_LEVEL)
    least = weights.value * jnp.exp(-thresholds.UNSEEN_SAMPLES / samples) - half
    return (least > 1 + thresholds.WEIGHT_SLACK)[0]


class _Verdict(Module):
    """From the moments of the main run to an estimate. It holds nothing of the integrand."""

    _static = ("accumulator", "parts", "like", "eps", "searched", "covariance")

    def __init__(
        self,
        seed: Array,
        estimand: Estimand,
        found: _Findings,
        kernel: Kernel,
        design: Design,
        accumulator: Mean,
    ) -> None:
        like = kernel.program.like
        self.like = like.value if like.raw is None else like.raw
        self.accumulator, self.parts, self.eps = accumulator, kernel.parts, estimand.eps
        self.searched, self.covariance = estimand.space.searched, kernel.plan.covariance
        self.choice, self.tuning, self.seed = design.choice, design.tuning, seed
        self.found = found._replace(flags=found.flags | design.flags)
        self.valid, self.empty, self.blur = estimand.valid, estimand.empty, estimand.blur
        self.crowding, self.log_rounding = (
            design.crowding * estimand.crowding,
            estimand.log_rounding,
        )
        self.jumps, self.probability = estimand.jumps and design.aligned, estimand.probability
        # What a pilot has fitted moves with every parameter, and has no derivative.
        fitted = estimand.controls is not None and estimand.controls.coefficients is None
        held = estimand.held, kernel.program.values * bool(fitted or estimand.spent or design.spent)
        self.held = () if kernel.plan.eager else arrays_apart(held)[0]
        known = np.ones(Columns(self.like).size) if estimand.known is None else estimand.known
        self.zeros = to_columns(known, accumulator.dtype) == 0

    def __call__(self, moments: Moments, count: Count) -> Estimate:
        found, columns = self.found, Columns(self.like)
        eps = float(jnp.finfo(self.accumulator.dtype).eps)
        how = max(self.eps, eps), self.crowding, self.jumps, self.searched, self.tuning
        whole = read(moments, self.accumulator, *how)
        part = {name: whole.part(own.start, own.stop) for name, own in self.parts.items()}
        reading, valid = part["value"], self.valid
        extras: dict[str, Any] = {"choice": self.choice}
        samples = ess = moments.steps * self.accumulator.lanes
        faults = union(jnp.asarray(found.flags, np.int32))  # All but those of single samples.
        if "controls" in part:
            seen = part["raw"], part["controls"]
            reading, refuted = judge_controls(
                reading, *seen, found.known, found.coefficients, samples
            )
            faults |= refuted
            extras["coefficients"] = columns.result(found.coefficients)
        flags = without_silence(reading.flags, self.zeros)
        if "noise" in part:
            reading = reading.floored(jnp.abs(part["noise"].value))
        if self.tuning is not None:
            reading = reading.doubted(*self.tuning.errors(samples, self.tuning.sizes))
        if self.blur is not None:
            reading = reading.floored(self.blur * jnp.abs(reading.value))
        if "weight" in part:
            reading = reading.floored(self.log_rounding * eps * jnp.abs(reading.value))
            ess = effective_size(part["weight"], samples)
            # Uneven weights are the very aim of a rare-event proposal, and harm only if the
            # weighted values are uneven too.
            uneven = too_few(ess, samples) & too_few(reading.effective_count, samples)
            flags |= flag_if(uneven, Status.LOW_ESS)
            excess = self.probability & _exceeds_one(part["weight"], samples)
            faults |= flag_if(excess, Status.INVALID)
            valid &= (part["weight"].hits[0] > 0) | self.empty
        if found.missed is not None:
            # The probe is noisy too, so a loss within the interval only widens it.
            half = half_width(reading.stderr, reading.dof, thresholds.TOLERANCE_LEVEL)
            faults |= flag_if(~(found.missed <= half) & ~jnp.isnan(half), Status.INVALID)
            notable = found.missed > thresholds.MISSED_SHARE * reading.stderr
            reading = reading.raised(jnp.where(notable, jnp.hypot(reading.stderr, found.missed), 0))
        if found.piled:
            faults |= pile_flags(found.piled, reading)
        flags = jnp.where(self.empty, (flags | faults) & FAULTS, flags | faults)
        if self.covariance:
            extras["sampled"] = self.accumulator.correlation(moments, columns.size)
        plain = part.get("raw", reading).deviation * lax.rsqrt(samples)
        reading, tag = reading._replace(flags=flags).holding(self.held), tag_of(self.seed)
        extras |= {"foreseen": faults, "ok": moments.ok}
        return assemble(reading, columns, count, valid, ess, plain, tag, **extras)


def estimate_mean(seed: Array, estimand: Estimand, plan: Plan) -> Outcome:
    """Estimate the mean of `estimand` as `plan` says."""
    space, cost, found = estimand.space, estimand.cost, _Findings(estimand.flags)
    method = method_for(plan, space)
    if plan.covariance:
        check_correlated(Columns(shapes_of(estimand.term, space).value).size)
    if estimand.controls is not None:
        found = _fit_controls(seed, estimand, plan, method, found)
    if estimand.missed is not None:
        found = _look_outside(seed, estimand, plan, found)
    for piles in estimand.piles:
        found = _look_at_piles(seed, piles, estimand, plan, method, found)
    if (budget := _budget(estimand, plan, found)) < 2:
        raise ValueError(
            f"Each sample costs {cost} evaluations here, and an error bar needs two "
            f"samples after any pilot; got n={plan.n}. Raise n."
        )
    method._check(space, budget)
    kernel = Kernel(
        lambda u, key: _corrected(estimand.term(u, key), found, space.dtype), space, plan
    )
    spare = budget - method._minimum(space)
    flags, looks = look_at_rows(seed, kernel, spare, cost)
    found, budget = found._replace(flags=found.flags | flags), budget - min(looks, spare)
    spent = estimand.spent + cost * (found.samples + looks)
    design = method._design_with(seed, budget, kernel._replace(taken=looks), estimand.outline)
    accumulator = Mean(*design.table, kernel.columns, space.dtype)
    accumulator = accumulator.correlated() if plan.covariance else accumulator
    verdict = _Verdict(seed, estimand, found, kernel, design, accumulator)

    def boundary(moments: Moments, span: Span | None) -> tuple[Array | None, list[Marks]]:
        assert estimand.across is not None
        setting = Setting(seed, plan, design, span, moments.steps, moments.mean, estimand.guide)
        own = space._replace(dim=space.dim - (estimand.guide is not None))
        return boundary_drift(estimand.across, own, setting)

    run = Run(kernel, design, accumulator, verdict, cost, spent, estimand.across and boundary)
    return replace(run, tunable=estimand.tunable).complete()
