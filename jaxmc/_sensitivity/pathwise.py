"""Gradients by differentiating each sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any

from jax import Array

from jaxmc._estimators.estimand import Estimand, Term
from jaxmc._estimators.plan import Plan
from jaxmc._sensitivity.base import GradientEstimator
from jaxmc._sensitivity.model import Model, differentiated


class Pathwise(GradientEstimator):
    """Differentiate each sample, as `jax.grad` does: by reverse mode if that is cheaper.

    It has the least variance where the integrand is continuous, and is **wrong where it jumps**.
    """

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        base = model.integral_at(model.theta, with_controls=True)

        def slope(part: Callable[[Estimand], Any]) -> Callable[[Array, Any], Term]:
            return lambda u, key: differentiated(
                lambda t: part(model.integral_at(t, with_controls=True))(u, key),
                model.theta,
                u.dtype,
            )

        missed = base.missed and slope(attrgetter("missed"))
        return replace(base, term=slope(attrgetter("term")), missed=missed)
