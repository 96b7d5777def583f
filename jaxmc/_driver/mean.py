"""The mean of an `Estimand`: its pilots, its main run, and the statistics of the result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.rule import Setting, boundary_tangent
from jaxmc._core.columns import Columns, to_columns
from jaxmc._core.module import Module, PyTree, arrays_apart
from jaxmc._driver.controls import corrected, judge_controls, regress
from jaxmc._driver.piles import Piles, pile_flags
from jaxmc._driver.pilot import faults_of, look_at_rows, pilot_run
from jaxmc._engine.batching import Span
from jaxmc._engine.design import Design, Space
from jaxmc._engine.doubts import Marks
from jaxmc._engine.error_derivative import Tunable
from jaxmc._engine.kernel import Kernel, Term, shapes_of
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._engine.run import Outcome, Run
from jaxmc._points.base import Method
from jaxmc._points.plain import Plain
from jaxmc._points.sobol import method_for
from jaxmc._proposals.mixture import Cover
from jaxmc._statistics.assemble import assemble, effective_size, too_few
from jaxmc._statistics.correlation import check_correlated
from jaxmc._statistics.error_bar import Summary, summarize
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.status import FAULTS, Status, flag_if, union, without_silence
from jaxmc._statistics.student import half_width
from jaxmc._statistics.tags import tag_of
from jaxmc._statistics.thresholds import (
    MISSED_SHARE,
    REFUTING_CONFIDENCE,
    TOLERANCE_CONFIDENCE,
    UNSEEN_SAMPLES,
)

# How far above one the rounding of large log densities may put the mean importance weight.
_WEIGHT_SLACK = 1e-3


@dataclass(frozen=True)
class Estimand:
    """The mean of `term(u, key)` over `space`.

    Attributes:
        term: The per-sample function.
        space: What it consumes.
        valid: Whether the parameters are in range; if not, the answer is NaN.
        empty: Whether the measure has no mass, so that zeros are expected.
        cost: Evaluations per sample.
        spent: Evaluations already spent on a pilot.
        flags: The `Status` bits that they raised.
        missed: A term whose mean must be negligible: what a proposal never draws.
        measure_space: What that consumes.
        piles: Where draws may pile up, and the integrand may be singular.
        controls: The user's `Controls`, if the term has any.
        eps: The relative precision of the integrand, if coarser than that of the space.
        log_rounding: A further relative error of the weights, in units of the space's eps.
        crowding: That of the distribution which the term draws from; see `Design`.
        known: Like the term's value: zero where the program shows that it always is.
        jumps: Whether the term may be discontinuous.
        probability: Whether any importance weights must average to at most one.
        across: The part of the term's value whose jumps have a boundary term under `jax.grad`.
        guide: The cover that the term draws its normal variates from, if `across` is on their own
            law, with one uniform fewer. Its lines are then drawn through the cover's points.
        outline: The integrand's own term, if this one is a derivative of it.
        blur: A relative error of the term that no number of samples reduces.
        held: Parameters that the error bar depends on in a way that `term` does not show.
        tunable: The term as a function of more such, if that can be had.
    """

    term: Callable[[Array, Any], Term]
    space: Space
    valid: Array | bool
    empty: Array | bool = False
    cost: int = 1
    spent: int = 0
    flags: Array | int = 0
    missed: Callable[[Array, Any], Term] | None = None
    measure_space: Space | None = None
    piles: tuple[Piles, ...] = ()
    controls: Any = None
    eps: float = 0.0
    log_rounding: Array | float = 0.0
    crowding: Array | float = 1.0
    known: Any = None
    jumps: bool = False
    probability: bool = False
    across: Callable[[Array, Any], PyTree] | None = None
    guide: Cover | None = None
    outline: Callable[[Array, Any], Term] | None = None
    blur: Array | None = None
    held: PyTree = ()
    tunable: Tunable | None = None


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
    samples = found.samples + accumulator.replicates * accumulator.length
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


def _exceeds_one(weights: Summary, samples: Array) -> Array:
    """Whether the mean weight is above one beyond doubt, so that some density must be wrong."""
    half = half_width(weights.stderr, weights.dof, REFUTING_CONFIDENCE)
    least = weights.value * jnp.exp(-UNSEEN_SAMPLES / samples) - half
    return (least > 1 + _WEIGHT_SLACK)[0]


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
        whole = summarize(moments, self.accumulator, *how)
        part = {name: whole.part(own.start, own.stop) for name, own in self.parts.items()}
        summary, valid = part["value"], self.valid
        extras: dict[str, Any] = {"choice": self.choice}
        samples = ess = moments.length * self.accumulator.replicates
        faults = union(jnp.asarray(found.flags, np.int32))  # All but those of single samples.
        if "controls" in part:
            seen = part["raw"], part["controls"]
            summary, refuted = judge_controls(
                summary, *seen, found.known, found.coefficients, samples
            )
            faults |= refuted
            extras["coefficients"] = columns.result(found.coefficients)
        flags = without_silence(summary.flags, self.zeros)
        if "noise" in part:
            summary = summary.floored(jnp.abs(part["noise"].value))
        if self.tuning is not None:
            summary = summary.doubted(*self.tuning.errors(samples, self.tuning.sizes))
        if self.blur is not None:
            summary = summary.floored(self.blur * jnp.abs(summary.value))
        if "weight" in part:
            summary = summary.floored(self.log_rounding * eps * jnp.abs(summary.value))
            ess = effective_size(part["weight"], samples)
            # Uneven weights are the very aim of a rare-event proposal, and harm only if the
            # weighted values are uneven too.
            uneven = too_few(ess, samples) & too_few(summary.effective_count, samples)
            flags |= flag_if(uneven, Status.LOW_ESS)
            excess = self.probability & _exceeds_one(part["weight"], samples)
            faults |= flag_if(excess, Status.INVALID)
            valid &= (part["weight"].hits[0] > 0) | self.empty
        if found.missed is not None:
            # The probe is noisy too, so a loss within the interval only widens it.
            half = half_width(summary.stderr, summary.dof, TOLERANCE_CONFIDENCE)
            faults |= flag_if(~(found.missed <= half) & ~jnp.isnan(half), Status.INVALID)
            notable = found.missed > MISSED_SHARE * summary.stderr
            summary = summary.raised(jnp.where(notable, jnp.hypot(summary.stderr, found.missed), 0))
        if found.piled:
            faults |= pile_flags(found.piled, summary)
        flags = jnp.where(self.empty, (flags | faults) & FAULTS, flags | faults)
        if self.covariance:
            extras["sampled"] = self.accumulator.correlation(moments, columns.size)
        plain = part.get("raw", summary).deviation * lax.rsqrt(samples)
        summary, tag = summary._replace(flags=flags).holding(self.held), tag_of(self.seed)
        extras |= {"foreseen": faults, "ok": moments.ok}
        return assemble(summary, columns, count, valid, ess, plain, tag, **extras)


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
        setting = Setting(seed, plan, design, span, moments.length, moments.mean, estimand.guide)
        own = space._replace(dim=space.dim - (estimand.guide is not None))
        return boundary_tangent(estimand.across, own, setting)

    run = Run(kernel, design, accumulator, verdict, cost, spent, estimand.across and boundary)
    return replace(run, tunable=estimand.tunable).complete()
