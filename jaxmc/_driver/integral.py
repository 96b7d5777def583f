"""The integral of a user's function: the estimand that most estimators start from."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.autodiff import motion
from jaxmc._core.columns import precision_of, to_columns
from jaxmc._core.module import Module, PyTree
from jaxmc._core.primitives import nan_derivative_in
from jaxmc._distributions.base import is_continuous
from jaxmc._distributions.joint import draw_from
from jaxmc._driver.controls import Controls, corrected, read_controls
from jaxmc._driver.mean import Estimand, estimate_mean
from jaxmc._driver.piles import piles_of
from jaxmc._driver.rounding import allowing_for_rounding, is_coarse
from jaxmc._driver.source import Sampler, WeightedDraw, is_smooth
from jaxmc._engine.derivative import Tunable
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._statistics.estimate import Estimate
from jaxmc._trace.program import Program
from jaxmc._trace.support import known_outputs
from jaxmc._trace.switches import may_jump, trace_integrand


class Integral(Module):
    """∫ f(x, *inputs) over the measure of `sampler`, and the same of any controls.

    With no `f`, its terms hold the controls alone.
    """

    _static = ("coarse",)
    coarse: bool | None = None  # What `is_coarse` said of the sampler, before it was traced.

    def __init__(
        self, f: Program | None, sampler: Sampler, controls: Controls | None, inputs: Any = ()
    ) -> None:
        self.f, self.sampler, self.controls, self.inputs = f, sampler, controls, inputs

    @classmethod
    def read(cls, f: Any, measure: Any, args: Any, proposal: Any, controls: Any) -> Integral:
        """From a user's arguments."""
        sampler = Sampler.read(measure, proposal)
        like = sampler.measure._space.like
        return cls(
            trace_integrand("f", f, like, args=args), sampler, read_controls(controls, like, args)
        )._replace(coarse=is_coarse(sampler))

    def _at(self, x: PyTree) -> tuple[PyTree, Array | None]:
        g = None if self.controls is None else self.controls._values(x, self.sampler.space.dtype)
        return self.f and self.f(x, *self.inputs), g

    def term(self, u: Array, key: Array | None) -> Term:
        """One sample's share of the integral."""
        drawn = self.sampler.draw(u, key)
        value, g = drawn.weigh(self._at(drawn.x), u.dtype)
        return Term(value, drawn.ok, drawn.weight, controls=g)

    def missed(self, u: Array, key: Array | None) -> Term:
        """One sample's share of the part that the proposal never draws."""
        drawn = self.sampler.draw_missed(u, key)
        value, g = drawn.weigh(self._at(drawn.x), u.dtype)
        return Term(value, controls=g)

    def estimand(self) -> Estimand:
        """What the driver is to average."""
        assert self.f is not None
        f, sampler, space, facts = self.f, self.sampler, self.sampler.space, self.sampler.facts()
        estimand = Estimand(
            self.term,
            space,
            facts.valid,
            empty=facts.sign == 0,
            caveats=sampler.caveats(f, facts),
            missed=self.missed if sampler.may_miss else None,
            measure_space=sampler.measure._space,
            piles=piles_of(sampler, f, lambda x: Term(f(x, *self.inputs))),
            controls=self.controls,
            eps=precision_of(f.like, space.dtype),
            known=known_outputs(f),
            across=lambda u, key: self.term(u, key).value,
            probability=sampler.measure._space.probability,
            held=(
                sampler.proposal,
                self.controls and (self.controls, sampler.measure, self.inputs),
            ),
        )
        return allowing_for_rounding(estimand, sampler, lambda x: self._at(x)[0], self.coarse)


def _corrected(term: Term, controls: Controls | None, dtype: Any) -> Term:
    if controls is None:
        return term
    known = to_columns(controls.means, dtype)
    return corrected(term, known, controls._given(term.value, known.size, dtype), dtype)


def _followed(tuned: Any, others: Any, u: Array, key: Array | None) -> Term:
    (proposal, controls), (f, measure) = tuned, others
    term = Integral(f, Sampler(measure, proposal, held=False), controls).term(u, key)
    return _corrected(term, controls, u.dtype)


def _reweighted(means: Array, tuned: Any, others: Any, u: Array, key: Array | None) -> Term:
    """√r (y − μ) + μ, where r is the moved proposal over the fixed one, and y has its weight."""
    (proposal, controls), (f, measure) = tuned, others
    sampler = Sampler(measure, proposal)
    term, moving = Integral(f, sampler, controls).term(u, key), sampler.densities()[1]._motion()
    x = lax.stop_gradient(draw_from(lax.stop_gradient(proposal), u, key).x)
    log_ratio = nan_derivative_in(moving.edges(x), motion(moving.score(x, key).astype(u.dtype)))
    value, g = WeightedDraw(x, (jnp.exp(-log_ratio),), True).weigh(
        (term.value, term.controls), u.dtype
    )
    term = _corrected(term._replace(value=value, controls=g), controls, u.dtype)
    y = to_columns(term.value, u.dtype)
    return term._replace(value=jnp.exp(log_ratio / 2) * (y - means[: y.size]) + means[: y.size])


def _tunable(integral: Integral) -> Estimand:
    """The estimand, whose error bar has a derivative in the proposal and in fixed controls."""
    estimand, sampler, controls = integral.estimand(), integral.sampler, integral.controls
    proposal, measure = sampler.proposal, sampler.measure
    fitted, atoms = controls and controls.coefficients is None, proposal and measure._space.atoms
    if fitted or atoms or not (proposal or controls):
        return estimand
    assert integral.f is not None
    steps = controls is not None and may_jump(controls.g)
    smooth = proposal is None or (
        not (steps or may_jump(integral.f))
        and is_continuous(measure)
        and is_smooth(proposal, sampler.log_weight)
    )
    followed, reweighted = _followed if smooth else None, _reweighted if proposal else None
    tunable = Tunable((proposal, controls), (integral.f, measure), followed, reweighted)
    held = controls and (measure, controls.g if steps else None)
    return replace(estimand, held=held, tunable=tunable)


def _estimate(plan: Plan, key: Array, integral: Integral) -> Outcome:
    estimand = integral.estimand() if plan.eager else _tunable(integral)
    return estimate_mean(seed_of(key), estimand, plan)


def launch_integral(
    key: Array, plan: Plan, f: Any, measure: Any, args: Any, proposal: Any, controls: Any
) -> Estimate:
    """Check and trace a user's arguments, and estimate their integral."""
    return plan.launch(
        _estimate, check_key(key), Integral.read(f, measure, args, proposal, controls)
    )
