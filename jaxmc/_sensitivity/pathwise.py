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


def pathwise(model: Model, differentiate: Callable[..., Term] = differentiated) -> Estimand:
    """The mean of each sample's derivative."""
    base = model.integral_at(model.theta, with_controls=True).estimand()

    def slope(part: Part) -> Callable[[Array, Any], Term]:
        return lambda u, key: differentiate(
            lambda t: part(model.integral_at(t, with_controls=True), u, key), model.theta, u.dtype
        )

    missed = base.missed and slope(Integral.missed)
    return replace(base, term=slope(Integral.term), missed=missed, across=None)


class Pathwise(GradientEstimator):
    """Differentiate each sample, by the cheaper mode that `f` allows, and look for no jump.

    It is **wrong where the integrand jumps**, and nothing says so. Where the integrand is known to
    be continuous, it gives what `Boundary` does, and spares the time to check that.
    """

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        return pathwise(model)
