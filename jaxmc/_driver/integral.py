"""The integral of a user's function: the estimand that most estimators start from."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._base.autodiff import motion
from jaxmc._base.columns import precision_of, to_columns
from jaxmc._base.module import Module, PyTree
from jaxmc._base.poison import no_slope_in
from jaxmc._driver.controls import Controls, corrected, read_controls
from jaxmc._driver.estimand import Estimand
from jaxmc._driver.mean import estimate_mean
from jaxmc._driver.piles import Piles
from jaxmc._driver.rounding import allowing_for_rounding
from jaxmc._driver.source import Source, WeightedDraw, is_smooth
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._engine.scatter import Tunable
from jaxmc._measures.base import is_continuous
from jaxmc._measures.members import draw_from
from jaxmc._measures.resolution import is_coarse
from jaxmc._program.flow import may_diverge, may_jump
from jaxmc._program.program import Program, trace_integrand
from jaxmc._program.zeros import known_outputs
from jaxmc._statistics.estimate import Estimate


class Integral(Module):
    """∫ f(x, *inputs) over the measure of `source`, and the same of any controls.

    With no `f`, its terms hold the controls alone.
    """

    _static = ("coarse",)
    coarse: bool | None = None  # What `is_coarse` said of the source, before it was traced.

    def __init__(
        self, f: Program | None, source: Source, controls: Controls | None, inputs: Any = ()
    ) -> None:
        self.f, self.source, self.controls, self.inputs = f, source, controls, inputs

    @classmethod
    def read(cls, f: Any, measure: Any, args: Any, proposal: Any, controls: Any) -> Integral:
        """From a user's arguments."""
        source = Source.read(measure, proposal)
        like = source.measure._space.like
        return cls(
            trace_integrand("f", f, like, args=args), source, read_controls(controls, like, args)
        )._replace(coarse=is_coarse(source))

    def _at(self, x: PyTree) -> tuple[PyTree, Array | None]:
        g = None if self.controls is None else self.controls._values(x, self.source.space.dtype)
        return self.f and self.f(x, *self.inputs), g

    def term(self, u: Array, key: Array | None) -> Term:
        """One sample's share of the integral."""
        drawn = self.source.draw(u, key)
        value, g = drawn.weigh(self._at(drawn.x), u.dtype)
        return Term(value, drawn.ok, drawn.weight, controls=g)

    def missed(self, u: Array, key: Array | None) -> Term:
        """One sample's share of the part that the proposal never draws."""
        value, g = self.source.missed(self._at, u, key)
        return Term(value, controls=g)

    def _piles(self) -> tuple[Piles, ...]:
        f, source = self.f, self.source
        measure, proposal, piles = source.measure, source.proposal, []
        assert f is not None
        if measure._space.piles:
            piles.append(Piles(measure, lambda x: Term(f(x, *self.inputs))))
        if proposal is not None and proposal._space.piles and not measure._space.atoms:
            weighted = lambda x: Term(f(x, *self.inputs), log_weight=source.log_weight(x))
            piles.append(Piles(proposal, weighted))
        samples = len(jax.tree.leaves(source.space.like))
        return tuple(piles) if piles and may_diverge(f, samples) else ()

    def estimand(self) -> Estimand:
        """What the driver is to average."""
        assert self.f is not None
        source, space, facts = self.source, self.source.space, self.source.facts()
        estimand = Estimand(
            self.term,
            space,
            facts.valid,
            empty=facts.sign == 0,
            missed=self.missed if source.may_miss else None,
            measure_space=source.measure._space,
            piles=self._piles(),
            controls=self.controls,
            eps=precision_of(self.f.like, space.dtype),
            log_rounding=source.log_rounding(),
            crowding=facts.crowding,
            known=known_outputs(self.f),
            jumps=may_jump(self.f) or not is_continuous(source.measure),
            across=lambda u, key: self.term(u, key).value,
            probability=source.measure._space.probability,
            held=(source.proposal, self.controls and (self.controls, source.measure, self.inputs)),
        )
        return allowing_for_rounding(estimand, source, lambda x: self._at(x)[0], self.coarse)


def _corrected(term: Term, controls: Controls | None, dtype: Any) -> Term:
    if controls is None:
        return term
    known = to_columns(controls.means, dtype)
    return corrected(term, known, controls._given(term.value, known.size, dtype), dtype)


def _followed(tuned: Any, others: Any, u: Array, key: Array | None) -> Term:
    (proposal, controls), (f, measure) = tuned, others
    term = Integral(f, Source(measure, proposal, held=False), controls).term(u, key)
    return _corrected(term, controls, u.dtype)


def _reweighted(means: Array, tuned: Any, others: Any, u: Array, key: Array | None) -> Term:
    """√r (y − μ) + μ, where r is the moved proposal over the fixed one, and y has its weight."""
    (proposal, controls), (f, measure) = tuned, others
    source = Source(measure, proposal)
    term, moving = Integral(f, source, controls).term(u, key), source.densities()[1]._motion()
    x = lax.stop_gradient(draw_from(lax.stop_gradient(proposal), u, key).x)
    log_ratio = no_slope_in(moving.edges(x), motion(moving.score(x, key).astype(u.dtype)))
    value, g = WeightedDraw(x, (jnp.exp(-log_ratio),), True).weigh(
        (term.value, term.controls), u.dtype
    )
    term = _corrected(term._replace(value=value, controls=g), controls, u.dtype)
    y = to_columns(term.value, u.dtype)
    return term._replace(value=jnp.exp(log_ratio / 2) * (y - means[: y.size]) + means[: y.size])


def _tunable(integral: Integral) -> Estimand:
    """The estimand, whose error bar has a derivative in the proposal and in fixed controls."""
    estimand, source, controls = integral.estimand(), integral.source, integral.controls
    proposal, measure = source.proposal, source.measure
    fitted, atoms = controls and controls.coefficients is None, proposal and measure._space.atoms
    if fitted or atoms or not (proposal or controls):
        return estimand
    steps = controls is not None and may_jump(controls.g)
    smooth = proposal is None or (
        not (estimand.jumps or steps) and is_smooth(proposal, source.log_weight)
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
