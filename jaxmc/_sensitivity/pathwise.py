"""Gradients by differentiating each sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array

from jaxmc._driver.estimand import Estimand
from jaxmc._driver.integral import Integral
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._sensitivity.base import GradientEstimator
from jaxmc._sensitivity.model import Model, Part, differentiated


class Pathwise(GradientEstimator):
    """Differentiate each sample, as `jax.grad` does: by the cheaper mode that `f` allows.

    It has the least variance where the integrand is continuous, and is **wrong where it jumps**.
    """

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        base = model.integral_at(model.theta, with_controls=True).estimand()

        def slope(part: Part) -> Callable[[Array, Any], Term]:
            return lambda u, key: differentiated(
                lambda t: part(model.integral_at(t, with_controls=True), u, key),
                model.theta,
                u.dtype,
            )

        return replace(
            base, term=slope(Integral.term), missed=base.missed and slope(Integral.missed)
        )
