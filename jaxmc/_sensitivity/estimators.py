"""Ways to turn one sample into an estimate of a derivative."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._engine.checks import one_of
from jaxmc._engine.columns import Columns, to_columns
from jaxmc._engine.kernel import Sample
from jaxmc._engine.module import Module, PyTree
from jaxmc._engine.random import derive
from jaxmc._estimators.driver import faults_of, pilot_run
from jaxmc._estimators.estimand import Estimand, Plan, Term, checked_output
from jaxmc._measures.base import parameters
from jaxmc._sensitivity.difference import pair_space, pair_variates, subtract
from jaxmc._sensitivity.model import Model, differentiated

_RESOLVED = 16  # A step must span this many floats.


class GradientEstimator(Module):
    """A subclass gives `_estimand`, whose values have a last axis that runs over the parameters."""

    _advice: ClassVar[str] = ""  # What to say when `_refusal` holds.

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        raise NotImplementedError

    def _refusal(self, model: Model) -> Array | bool:
        """Whether an assumption that can be checked only at run time fails."""
        return False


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


class Score(GradientEstimator):
    """The likelihood ratio: the mean of (f − b)·∇log p + ∇f, with a baseline b from a small pilot.

    It is right for discrete distributions, and where `f` jumps as long as only the measure's
    parameters move the jump. The measure needs a density, and a support that the parameters do
    not move: otherwise it raises, or under `jit` is `INVALID`.
    """

    _advice = (
        "Score cannot be used here: the parameters move the support of the measure, or give "
        "mass to a value that has none. Use Pathwise, FiniteDifference or rao_blackwellize."
    )

    def _refusal(self, model: Model) -> Array:
        def edges(theta: Array) -> Array:
            return to_columns(model.source_at(theta).measure._edges(), theta.dtype)

        # An edge that a comparison sets has no derivative, so a finite move is tried as well.
        theta = model.theta
        move = np.linspace(0.01, 0.02, theta.size).astype(theta.dtype) * (jnp.abs(theta) + 0.1)
        moved = jnp.abs(edges(theta + move) - edges(theta)) > 0
        return (jax.jacfwd(edges)(theta) != 0).any() | moved.any()

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        base, source = (
            model.integral_at(model.theta, with_controls=True),
            model.source_at(model.theta),
        )
        if source.proposal is not None:
            # Importance weights are likelihood ratios already, and a proposal may not cover enough
            # for a baseline to be unbiased.
            return Pathwise()._estimand(seed, model, plan)
        centred = model.moves_measure and source.measure._is_probability
        dtype, spent = base.space.dtype, plan.pilot(32, 16, 4096) if centred else 0
        like = base.space.shapes_of(base.term).value
        baseline, flags = (
            jnp.zeros(jax.eval_shape(lambda a: to_columns(a, dtype), like).size, dtype),
            0,
        )
        if spent:

            def sample(u: Array, key: Any) -> Sample:
                return Sample(to_columns(base.term(u, key).value, dtype))

            moments = pilot_run(
                derive(seed, "baseline"), sample, base.space, spent, plan.execution
            )[0]
            baseline, flags = moments.average(), faults_of(moments)  # type: ignore[assignment]

        def term(u: Array, key: Any) -> Term:
            drawn = lax.stop_gradient(lax.stop_gradient(source).draw(u, key))

            def surrogate(theta: Array) -> Term:
                value = to_columns(checked_output(model.f(drawn.x, model.params_at(theta))), dtype)
                if model.moves_measure:
                    log_density = (
                        model.source_at(theta).measure._score_density(drawn.x, key).astype(dtype)
                    )
                    value = (value - baseline) * jnp.exp(
                        log_density - lax.stop_gradient(log_density)
                    )
                return Term(Columns(like).restore(drawn.weigh(value, dtype)), drawn.ok)

            return differentiated(surrogate, model.theta, dtype)._replace(
                controls=model.controls_at(attrgetter("term"), u, key)
            )

        return replace(base, term=term, spent=spent, flags=flags)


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
        if self.step.shape != () or not (
            isinstance(step, jax.core.Tracer) or 0 < self.step < np.inf
        ):
            raise ValueError(f"step must be one positive number; got {step}.")
        self.scheme, self.common = one_of("scheme", scheme, ("central", "forward")), bool(common)

    def _refusal(self, model: Model) -> Array:
        theta = model.theta
        eps = max(float(jnp.finfo(a.dtype).eps) for a in model._reals())
        step = jnp.asarray(self.step).astype(theta.dtype)
        return ~((step > _RESOLVED * eps * jnp.abs(theta)).all() & jnp.isfinite(step))

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        theta, base = model.theta, model.integral_at(model.theta, with_controls=True)
        step, central = jnp.asarray(self.step).astype(theta.dtype), self.scheme == "central"
        above, below = theta + step, theta - step if central else theta

        def each_side(function: Callable[[Array], PyTree], moved: Array) -> PyTree:
            def one(i: Array) -> PyTree:
                return function(
                    jnp.where(jnp.arange(theta.size, dtype=np.int32) == i, moved, theta)
                )

            # A map, not a vmap: each evaluation may be as wide as a batch.
            return lax.map(one, jnp.arange(theta.size, dtype=np.int32), batch_size=8)

        def quotient(part: Callable[[Estimand], Any], common: bool) -> Callable[[Array, Any], Term]:
            def term(u: Array, key: Any) -> Term:
                one, other = pair_variates(u, key, common)

                def at(variates: Any) -> Callable[[Array], Term]:
                    return lambda t: Term(*part(model.integral_at(t))(*variates)[:3])

                high = each_side(at(one), above)
                low = each_side(at(other), below) if central else at(other)(theta)
                each = jax.vmap(
                    lambda a, b, h: subtract(a, b, base.eps, h), (0, 0 if central else None, 0), -1
                )
                result = each(high, low, above - below)
                weight = None if result.weight is None else result.weight[0]
                return result._replace(
                    ok=jnp.all(result.ok), weight=weight, controls=model.controls_at(part, *one)
                )

            return term

        def valid(moved: Array) -> Array:
            return each_side(lambda t: model.source_at(t).valid(), moved).all()

        return replace(
            base,
            term=quotient(attrgetter("term"), self.common),
            space=pair_space(base.space, self.common),
            valid=base.valid & valid(above) & valid(below),
            cost=2 * theta.size if central else theta.size + 1,
            missed=base.missed and quotient(attrgetter("missed"), True),
        )
