"""The mean of an `Estimand`: its main run, and the statistics of the result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.rule import Setting, boundary_tangent
from jaxmc._core.columns import Columns
from jaxmc._driver.controls import judge_controls
from jaxmc._driver.estimand import Estimand, Finisher, Setup, set_up
from jaxmc._driver.piles import pile_flags
from jaxmc._engine.batching import Span
from jaxmc._engine.doubts import Marks
from jaxmc._engine.plan import Plan
from jaxmc._engine.run import Outcome, Run
from jaxmc._statistics.assemble import assemble, effective_size, too_few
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


def _exceeds_one(weights: Summary, samples: Array) -> Array:
    """Whether the mean weight is above one beyond doubt, so that some density must be wrong."""
    half = half_width(weights.stderr, weights.dof, REFUTING_CONFIDENCE)
    least = weights.value * jnp.exp(-UNSEEN_SAMPLES / samples) - half
    return (least > 1 + _WEIGHT_SLACK)[0]


class _MeanFinisher(Finisher):
    _static = (*Finisher._static, "parts")

    def __init__(self, setup: Setup) -> None:
        kernel, like = setup.kernel, setup.kernel.program.like
        accumulator = Mean(*setup.design.table, kernel.columns, kernel.space.dtype)
        super().__init__(setup, accumulator, like.value if like.raw is None else like.raw)
        self.parts = kernel.parts
        self.empty, self.probability = setup.estimand.empty, setup.estimand.probability

    def __call__(self, moments: Moments, count: Count) -> Estimate:
        found, columns = self.found, Columns(self.like)
        whole = summarize(moments, self.accumulator, self.eps, self.caveats)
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
            faults |= pile_flags([loss.shares for loss in found.piled], summary)
        flags = jnp.where(self.empty, (flags | faults) & FAULTS, flags | faults)
        if self.covariance:
            extras["sampled"] = self.accumulator.correlation(moments, columns.size)
        plain = part.get("raw", summary).deviation * lax.rsqrt(samples)
        summary, tag = summary._replace(flags=flags).holding(self.held), tag_of(self.seed)
        extras |= {"foreseen": faults, "ok": moments.ok}
        return assemble(summary, columns, count, valid, ess, plain, tag, **extras)


def estimate_mean(seed: Array, estimand: Estimand, plan: Plan) -> Outcome:
    """Estimate the mean of `estimand` as `plan` says."""
    setup, space = set_up(seed, estimand, plan), estimand.space
    design, finish = setup.design, _MeanFinisher(setup)

    def boundary(moments: Moments, span: Span | None) -> tuple[Array | None, list[Marks]]:
        assert estimand.across is not None
        setting = Setting(seed, plan, design, span, moments.length, moments.mean, estimand.guide)
        own = space._replace(dim=space.dim - (estimand.guide is not None))
        return boundary_tangent(estimand.across, own, setting)

    run = Run(setup.kernel, design, finish.accumulator, finish, estimand.cost, setup.spent)
    return replace(run, boundary=estimand.across and boundary, tunable=estimand.tunable).complete()
