"""Gradients by difference quotients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._base.checks import one_of
from jaxmc._base.module import PyTree
from jaxmc._driver.estimand import Estimand
from jaxmc._driver.integral import Integral
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._measures.parameters import parameters
from jaxmc._sensitivity.base import GradientEstimator
from jaxmc._sensitivity.model import Model, Part
from jaxmc._sensitivity.pairs import pair_space, pair_variates, subtract

_RESOLVED = 16  # A step must span this many floats.


class FiniteDifference(GradientEstimator):
    """Difference quotients, for a `Simulator`, a jump, or code that JAX cannot differentiate.

    The error bar covers the sampling and rounding errors, but not the quotient's own bias, of
    order step² (central) or step (forward). For P parameters a sample costs 2P evaluations
    (central) or P + 1 (forward), all counted in `n`. A step too small for a parameter's precision
    raises, or under `jit` is `INVALID`.

    Args:
        step: One positive number, used for every parameter.
        scheme: `"central"` or `"forward"`.
        common: Share the random variates of both sides. If not, the variance grows as 1/step².
    """

    _static = ("scheme", "common")
    _advice = "The step is too small for the parameters' precision. Raise it, or work in float64."

    def __init__(self, step: ArrayLike, *, scheme: str = "central", common: bool = True) -> None:
        (self.step,) = parameters("FiniteDifference", step=step)
        traced = isinstance(step, jax.core.Tracer)
        if self.step.shape != () or not (traced or 0 < self.step < np.inf):
            raise ValueError(f"step must be one positive number; got {step}.")
        self.scheme, self.common = one_of("scheme", scheme, ("central", "forward")), bool(common)

    def _refusal(self, model: Model) -> Array:
        theta = model.theta
        eps = max(float(jnp.finfo(a.dtype).eps) for a in model._reals())
        step = jnp.asarray(self.step).astype(theta.dtype)
        return ~((step > _RESOLVED * eps * jnp.abs(theta)).all() & jnp.isfinite(step))

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        theta, base = model.theta, model.integral_at(model.theta, with_controls=True).estimand()
        step, central = jnp.asarray(self.step).astype(theta.dtype), self.scheme == "central"
        above, below = theta + step, theta - step if central else theta

        def each_side(function: Callable[[Array], PyTree], moved: Array) -> PyTree:
            axes = jnp.arange(theta.size, dtype=np.int32)
            # A map, not a vmap: each evaluation may be as wide as a batch.
            return lax.map(
                lambda i: function(jnp.where(axes == i, moved, theta)), axes, batch_size=8
            )

        def quotient(part: Part, common: bool) -> Callable[[Array, Any], Term]:
            def term(u: Array, key: Any) -> Term:
                one, other = pair_variates(u, key, common)

                def at(variates: Any) -> Callable[[Array], Term]:
                    return lambda t: part(model.integral_at(t), *variates)

                high = each_side(at(one), above)
                low = each_side(at(other), below) if central else at(other)(theta)
                each = jax.vmap(subtract, (0, 0 if central else None, None, 0), -1)
                result = each(high, low, base.eps, above - below)
                weight = None if result.weight is None else result.weight[0]
                controls = model.controls_at(part, *one)
                return result._replace(ok=jnp.all(result.ok), weight=weight, controls=controls)

            return term

        def valid(moved: Array) -> Array:
            return each_side(lambda t: model.source_at(t).facts().valid, moved).all()

        return replace(
            base,
            term=quotient(Integral.term, self.common),
            space=pair_space(base.space, self.common),
            valid=base.valid & valid(above) & valid(below),
            across=None,
            cost=2 * theta.size if central else theta.size + 1,
            missed=base.missed and quotient(Integral.missed, True),
        )
