"""What every gradient estimator provides."""

from __future__ import annotations

from typing import ClassVar

from jax import Array

from jaxmc._base.module import Module
from jaxmc._driver.estimand import Estimand
from jaxmc._engine.plan import Plan
from jaxmc._sensitivity.model import Model


class GradientEstimator(Module):
    """A subclass gives `_estimand`, whose values have a last axis that runs over the parameters."""

    _advice: ClassVar[str] = ""  # What to say when `_refusal` holds.

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        raise NotImplementedError

    def _refusal(self, model: Model) -> Array | bool:
        """Whether an assumption that can be checked only at run time fails."""
        return False
