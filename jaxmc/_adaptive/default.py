"""The proposal that a search gives when no family is named."""

from __future__ import annotations

from dataclasses import dataclass

from jax import Array

from jaxmc._adaptive.family import Family
from jaxmc._adaptive.frame import Frame
from jaxmc._adaptive.gaussian_mixture import GaussianMixture
from jaxmc._adaptive.search import search
from jaxmc._adaptive.target import Target
from jaxmc._distributions.base import Measure
from jaxmc._engine.plan import Plan
from jaxmc._proposals.fitted import Covered, Fitted
from jaxmc._trace.program import Program


@dataclass(frozen=True)
class Searched(Family):
    """The search's own cover; or normals in the samples' coordinates, if they have no variates."""

    def __str__(self) -> str:
        return "a proposal"

    def _fit(self, seed: Array, f: Program, kind: str, measure: Measure, plan: Plan) -> Fitted:
        self._require(plan.n, 512)
        if measure._space.atoms:
            raise TypeError(
                "A search cannot fit a measure of real numbers with atoms. Try Vegas()."
            )
        frame = Frame.of(measure, "fit_proposal")
        if measure._space.keyed:
            return GaussianMixture(4)._fit(seed, f, kind, measure, plan)
        found = search(seed, Target.of(f, kind, frame, plan.batch_size), plan.n)
        return Covered(measure, found.cover, found.blur, found.sound)
