"""What every family of proposals provides."""

from __future__ import annotations

import jax
from jax import Array

from jaxmc._distributions.base import Measure
from jaxmc._engine.plan import Plan
from jaxmc._proposals.fitted import Fitted
from jaxmc._trace.program import Program


class Family:
    """A kind of proposal, and how to fit it. A subclass is a frozen dataclass."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def _fit(self, seed: Array, f: Program, kind: str, measure: Measure, plan: Plan) -> Fitted:
        """Fit to `f`, taken as a target of this `kind`, with at most `plan.n` evaluations."""
        raise NotImplementedError

    def _require(self, n: int, least: int) -> None:
        if n < least:
            raise ValueError(f"Fitting {self} here needs n >= {least:,}; got n={n}.")
