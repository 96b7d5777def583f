"""The integral of a user's function: the estimand that most estimators start from."""

from __future__ import annotations

from typing import Any

import jax
from jax import Array

from jaxmc._base.columns import precision_of
from jaxmc._base.module import Module, PyTree
from jaxmc._driver.controls import Controls, read_controls
from jaxmc._driver.estimand import Estimand
from jaxmc._driver.mean import estimate_mean
from jaxmc._driver.piles import pile_loss
from jaxmc._driver.rounding import allowing_for_rounding
from jaxmc._driver.source import Source
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._measures.base import is_continuous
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

    def piled(self, u: Array, key: Array | None) -> Term:
        """One sample's share of what is lost where the measure's draws pile up."""
        f = self.f
        assert f is not None
        return pile_loss(self.source.measure, lambda x: f(x, *self.inputs), u, key)

    def estimand(self) -> Estimand:
        """What the driver is to average."""
        assert self.f is not None
        source, space, facts = self.source, self.source.space, self.source.facts()
        piles, samples = source.measure._space.piles, len(jax.tree.leaves(space.like))
        estimand = Estimand(
            self.term,
            space,
            facts.valid,
            empty=facts.sign == 0,
            missed=self.missed if source.may_miss else None,
            piled=self.piled if piles and may_diverge(self.f.code, samples) else None,
            measure_space=source.measure._space,
            controls=self.controls,
            eps=precision_of(self.f.like, space.dtype),
            log_rounding=source.log_rounding(),
            crowding=facts.crowding,
            known=known_outputs(self.f),
            jumps=may_jump(self.f.code) or not is_continuous(source.measure),
            across=lambda u, key: self.term(u, key).value,
            probability=source.measure._space.probability,
        )
        return allowing_for_rounding(estimand, source, lambda x: self._at(x)[0], self.coarse)


def _estimate(plan: Plan, key: Array, integral: Integral) -> Outcome:
    return estimate_mean(seed_of(key), integral.estimand(), plan)


def launch_integral(
    key: Array, plan: Plan, f: Any, measure: Any, args: Any, proposal: Any, controls: Any
) -> Estimate:
    """Check and trace a user's arguments, and estimate their integral."""
    return plan.launch(
        _estimate, check_key(key), Integral.read(f, measure, args, proposal, controls)
    )
