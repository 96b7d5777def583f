"""The mean of an `Estimand`: its pilots, its main run, and the statistics of the result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.rule import Setting, boundary_tangent
from jaxmc._core.columns import Columns, to_columns
from jaxmc._core.module import Module, PyTree, arrays_apart
from jaxmc._core.primitives import nan_derivative_in
from jaxmc._driver.controls import corrected, judge_controls, regress
from jaxmc._driver.piles import Loss, Piles, pile_flags
from jaxmc._driver.pilot import faults_of, look_at_rows, pilot_run
from jaxmc._engine.batching import Span
from jaxmc._engine.derivative import Tunable
from jaxmc._engine.design import Design, Space
from jaxmc._engine.doubts import Marks
from jaxmc._engine.kernel import Kernel, Term, shapes_of
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._engine.run import Outcome, Run
from jaxmc._points.base import Method
from jaxmc._points.plain import Plain
from jaxmc._points.sobol import method_for
from jaxmc._proposals.mixture import DefensiveMixture
from jaxmc._statistics.assemble import assemble, effective_size, too_few
from jaxmc._statistics.correlation import check_correlated
from jaxmc._statistics.error_bar import (
    MISSED_SHARE,
    REFUTING_CONFIDENCE,
    TOLERANCE_CONFIDENCE,
    UNSEEN_SAMPLES,
    Caveats,
    Summary,
    half_width,
    summarize,
)
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.status import FAULTS, Status, flag_if, union, without_silence
from jaxmc._statistics.tags import tag_of
from jaxmc._statistics.weighted import Weighted

# How far above one the rounding of large log densities may put the mean importance weight.
_WEIGHT_SLACK = 1e-3


@dataclass(frozen=True)
class Estimand:
    """The mean of `term(u, key)` over `space`; a weighted one, if the term has a log weight.

    Attributes:
        term: The per-sample function.
        space: What it consumes.
        valid: Whether the parameters are in range; if not, the answer is NaN.
        empty: Whether the measure has no mass, so that zeros are expected.
        cost: Evaluations per sample.
        spent: Evaluations already spent on a pilot.
        taken: Those in samples, if they are to cost a replicate and not half of each.
        caveats: What the error bar must know of the term, and of that pilot.
        missed: A term whose mean must be negligible: what a proposal never draws.
        measure_space: What that consumes.
        piles: Where draws may pile up, and the integrand may be singular.
        controls: The user's `Controls`, if the term has any.
        eps: The relative precision of the integrand, if coarser than that of the space.
        known: Like the term's value: zero where the program shows that it always is.
        probability: Whether any importance weights must average to at most one.
        across: The part of the term's value whose jumps have a boundary term under `jax.grad`.
        guide: The mixture that the term draws its normal variates from, if `across` is on their own
            law, with one uniform fewer. Its lines are then drawn through the mixture's points.
        outline: The integrand's own term, if this one is a derivative of it.
        held: Parameters that the error bar depends on in a way that `term` does not show.
        tunable: The term as a function of more such, if that can be had.
        may_vanish: See `Kernel`.
    """

    term: Callable[[Array, Any], Term]
    space: Space
    valid: Array | bool
    empty: Array | bool = False
    cost: int = 1
    spent: int = 0
    taken: int = 0
    caveats: Caveats = field(default_factory=Caveats)
    missed: Callable[[Array, Any], Term] | None = None
    measure_space: Space | None = None
    piles: tuple[Piles, ...] = ()
    controls: Any = None
    eps: float = 0.0
    known: Any = None
    probability: bool = False
    across: Callable[[Array, Any], PyTree] | None = None
    guide: DefensiveMixture | None = None
    outline: Callable[[Array, Any], Term] | None = None
    held: PyTree = ()
    tunable: Tunable | None = None
    may_vanish: bool = True


class Findings(NamedTuple):
    """What the pilots found.

    Attributes:
        flags: The `Status` bits that their samples raised.
        samples: How many they drew.
        known, coefficients: The means of any controls, and their (outputs, controls) coefficients.
        missed: For each output, the integral of its size over what the proposal never draws; or
            under log weights, the log of their mass there.
        piled: For each check, what is lost where draws pile up.
    """

    flags: Array | int = 0
    samples: int = 0
    known: Any = None
    coefficients: Any = None
    missed: Array | None = None
    piled: tuple[Loss, ...] = ()


def _pilot_size(plan: Plan, cost: int, share: int, least: int, most: int) -> int:
    return plan.pilot_size(share, least * cost, most * cost) // cost


def _budget(estimand: Estimand, plan: Plan, found: Findings) -> int:
    """The samples that are left after the pilots so far."""
    return (plan.n - estimand.spent) // estimand.cost - found.samples


def _fit_controls(seed: Array, estimand: Estimand, plan: Plan, method: Method) -> Findings:
    controls, space = estimand.controls, estimand.space
    known = lax.stop_gradient(to_columns(controls.means, space.dtype))
    count = known.size
    if controls.coefficients is not None:
        given = controls._given(shapes_of(estimand.term, space).value, count, space.dtype)
        return Findings(known=known, coefficients=lax.stop_gradient(given))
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
    seed = derive(plan.piloting(seed), "controls")
    moments, accumulator = pilot_run(seed, term, space, n, plan, method, count)
    samples = accumulator.replicates * accumulator.length
    return Findings(faults_of(moments), samples, known, regress(moments, accumulator))


def _look_outside(seed: Array, estimand: Estimand, plan: Plan, found: Findings) -> Findings:
    missed, space = estimand.missed, estimand.measure_space
    assert missed is not None and space is not None
    n = _pilot_size(plan, estimand.cost, 64, 32, 2**15)
    if n < 1:
        raise ValueError(
            f"This proposal may miss part of the measure, and checking that needs "
            f"n >= {4 * estimand.cost}; got n={plan.n}."
        )

    def size(u: Array, key: Any) -> Term:
        if (term := missed(u, key)).log_weight is not None:
            return term
        value = jnp.abs(to_columns(term.value, estimand.space.dtype))
        if term.controls is not None:
            value += jnp.abs(found.coefficients * term.controls[None]).sum(1)
        return Term(value)

    state, _ = pilot_run(derive(seed, "probe"), size, space, n, plan)
    lost = state.log_mass() if isinstance(state, Weighted) else state.average()
    return found._replace(samples=found.samples + n, missed=lost)


def _corrected(term: Term, found: Findings, dtype: Any) -> Term:
    """`term` less its controls' errors. Only its value keeps a derivative."""
    weight, noise, controls = lax.stop_gradient((term.weight, term.noise, term.controls))
    term = term._replace(weight=weight, noise=noise, controls=controls)
    return corrected(term, found.known, found.coefficients, dtype)


class Setup(NamedTuple):
    """A main run, ready to start after `spent` evaluations that its design does not count."""

    seed: Array
    estimand: Estimand
    found: Findings
    kernel: Kernel
    design: Design
    spent: int


def set_up(seed: Array, estimand: Estimand, plan: Plan) -> Setup:
    """Run the pilots that `estimand` needs, trace its term, and have the method lay out points."""
    space, cost, found = estimand.space, estimand.cost, Findings()
    method = method_for(plan, space)
    if plan.covariance:
        check_correlated(Columns(shapes_of(estimand.term, space).value).size)
    if estimand.controls is not None:
        found = _fit_controls(seed, estimand, plan, method)
    if estimand.missed is not None:
        found = _look_outside(seed, estimand, plan, found)
    if (budget := _budget(estimand, plan, found)) < 1:
        raise ValueError(
            f"Each sample costs {cost} evaluations here, and none is left after any pilot; got "
            f"n={plan.n}. Raise n."
        )
    method._check(space, budget)
    kernel = Kernel(
        lambda u, key: _corrected(estimand.term(u, key), found, space.dtype), space, plan
    )._replace(may_vanish=estimand.may_vanish)
    spare, taken = budget - max(method._minimum(space), min(budget, 2)), 0
    for piles in estimand.piles:
        loss, samples = piles.look(seed, plan, spare - taken, cost)
        found, taken = found._replace(piled=(*found.piled, loss)), taken + samples
    flags, samples = look_at_rows(seed, kernel, spare - taken, cost)
    found, taken = found._replace(flags=found.flags | flags), taken + samples
    budget -= min(taken, spare)
    own = kernel._replace(taken=taken + estimand.taken)
    design = method._design_with(seed, budget, own, estimand.outline)
    spent = estimand.spent + cost * (found.samples + taken)
    return Setup(seed, estimand, found, kernel, design, spent)


class Finisher(Module):
    """From what the main run accumulated to an `Estimate`: a subclass gives `__call__`.

    It holds nothing of the integrand, so that all integrands can share its compiled program.
    """

    _static: ClassVar[tuple[str, ...]] = ("accumulator", "like", "eps", "covariance")

    def __init__(self, setup: Setup, accumulator: Mean, like: PyTree) -> None:
        self.seed, estimand, found, kernel, design, _ = setup
        self.accumulator = accumulator.correlated() if kernel.plan.covariance else accumulator
        self.like, self.covariance, self.choice = like, kernel.plan.covariance, design.choice
        if not accumulator.has_error_bar and (self.covariance or kernel.plan.first_stage):
            raise ValueError(
                "One sample or one replicate has no error bar, which a tolerance, a covariance and "
                "a running estimate need. Raise n, or leave out replicates=1."
            )
        self.found, self.valid = found, estimand.valid
        self.eps = max(estimand.eps, float(jnp.finfo(accumulator.dtype).eps))
        own, adapted = estimand.caveats, design.caveats
        self.caveats = adapted.added(own.flags | found.flags, *own.floors)._replace(
            crowding=adapted.crowding * own.crowding,
            bounds=own.bounds,
            jumps=own.jumps and design.aligned,
            pilot_term=adapted.pilot_term if own.jumps else None,
            defensive=adapted.defensive | own.defensive | estimand.space.searched,
        )
        # What a pilot has fitted moves with every parameter, and has no derivative.
        fitted = estimand.controls is not None and estimand.controls.coefficients is None
        held = estimand.held, kernel.program.values * bool(fitted or estimand.spent or design.spent)
        moving = [] if kernel.plan.eager else arrays_apart(held)[0]
        # As one number, whatever the integrand closes over.
        self.held = nan_derivative_in(moving, jnp.zeros((), accumulator.dtype)) if moving else ()
        known = np.ones(Columns(like).size) if estimand.known is None else estimand.known
        self.zeros = to_columns(known, accumulator.dtype) == 0

    def reported(self, summary: Summary) -> Summary:
        """`summary`, once every check has read its error."""
        summary = summary.holding(self.held)
        if self.accumulator.has_error_bar:
            return summary
        return summary.raised(jnp.full_like(summary.stderr, np.inf))


def with_missed(summary: Summary, missed: Array) -> tuple[Summary, Array]:
    """`summary` with what a proposal has `missed`, and any flags for that.

    The probe is noisy too, so a loss within the interval only widens it.
    """
    half = half_width(summary.stderr, summary.dof, TOLERANCE_CONFIDENCE)
    notable = missed > MISSED_SHARE * summary.stderr
    wider = summary.raised(jnp.where(notable, jnp.hypot(summary.stderr, missed), 0))
    return wider, flag_if(~(missed <= half) & ~jnp.isnan(half), Status.INVALID)


def _exceeds_one(weights: Summary, samples: Array) -> Array:
    """Whether the mean weight is above one beyond doubt, so that some density must be wrong."""
    half = half_width(weights.stderr, weights.dof, REFUTING_CONFIDENCE)
    least = weights.value * jnp.exp(-UNSEEN_SAMPLES / samples) - half
    return (least > 1 + _WEIGHT_SLACK)[0]


class MeanFinisher(Finisher):
    """For the mean of the term; or for what is `derived` from it, and is `like` some other tree.

    The covariances with so many `partners`, the last columns of the value, are kept for that.
    """

    _static = (*Finisher._static, "parts")

    def __init__(self, setup: Setup, like: PyTree = None, partners: int = 0) -> None:
        kernel, term = setup.kernel, setup.kernel.program.like
        partners += bool(partners) * (kernel.columns - kernel.parts["value"].stop)
        accumulator = Mean(*setup.design.table, kernel.columns, kernel.space.dtype, partners)
        own = term.value if term.raw is None else term.raw
        super().__init__(setup, accumulator, own if like is None else like)
        self.parts = kernel.parts
        self.empty, self.probability = setup.estimand.empty, setup.estimand.probability

    def derived(self, summary: Summary, moments: Moments) -> Summary:
        """The summary of the outputs, from that of the term's value."""
        return summary

    def __call__(self, moments: Moments, count: Count, bounds: Array) -> Estimate:
        found, columns = self.found, Columns(self.like)
        caveats = self.caveats._replace(bounds=jnp.minimum(bounds, self.caveats.bounds))
        whole = summarize(moments, self.accumulator, self.eps, caveats)
        part = {name: whole.part(own.start, own.stop) for name, own in self.parts.items()}
        summary, valid = part["value"], self.valid
        extras: dict[str, Any] = {"choice": self.choice}
        samples = ess = moments.length * self.accumulator.replicates
        faults = union(jnp.asarray(self.caveats.flags, np.int32))  # Not those of single samples.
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
        summary = summary.with_floors(self.caveats.floors, samples, jnp.abs(summary.value))
        if "weight" in part:
            ess = effective_size(part["weight"], samples)
            # Uneven weights are the very aim of a rare-event proposal, and harm only if the
            # weighted values are uneven too.
            uneven = too_few(ess, samples) & too_few(summary.effective_count, samples)
            uneven &= too_few(samples / (1 + (summary.deviation / summary.value) ** 2), samples)
            flags |= flag_if(uneven, Status.LOW_ESS)
            excess = self.probability & _exceeds_one(part["weight"], samples)
            faults |= flag_if(excess, Status.INVALID)
            valid &= (part["weight"].hits[0] > 0) | self.empty
        if found.missed is not None:
            summary, lost = with_missed(summary, found.missed)
            faults |= lost
        if found.piled:
            faults |= pile_flags([loss.shares for loss in found.piled], summary)
        flags = jnp.where(self.empty, (flags | faults) & FAULTS, flags | faults)
        if self.covariance:
            extras["sampled"] = self.accumulator.correlation(moments, columns.size)
        summary = self.derived(summary._replace(flags=flags), moments)
        plain = part.get("raw", summary).deviation * lax.rsqrt(samples)
        summary, tag = self.reported(summary), tag_of(self.seed)
        extras |= {
            "foreseen": faults if np.size(faults) == columns.size else union(faults),
            "ok": moments.ok,
        }
        return assemble(summary, columns, count, valid, ess, plain, tag, **extras)


def estimate_mean(
    seed: Array, estimand: Estimand, plan: Plan, finisher: Callable[[Setup], Any] = MeanFinisher
) -> Outcome:
    """Estimate the mean of `estimand` as `plan` says."""
    setup, space = set_up(seed, estimand, plan), estimand.space
    design, finish = setup.design, finisher(setup)

    def boundary(moments: Moments, span: Span | None) -> tuple[Array | None, list[Marks]]:
        assert estimand.across is not None
        setting = Setting(seed, plan, design, span, moments.length, moments.mean, estimand.guide)
        own = space._replace(dim=space.dim - (estimand.guide is not None))
        return boundary_tangent(estimand.across, own, setting)

    run = Run(setup.kernel, design, finish.accumulator, finish, estimand.cost, setup.spent)
    return replace(run, boundary=estimand.across and boundary, tunable=estimand.tunable).complete()
