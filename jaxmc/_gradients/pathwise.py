"""Gradients by differentiating each sample, with or without what moving jumps contribute."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._boundary.field import PiecewiseIntegrand, Theta, read_integrand
from jaxmc._boundary.term import BoundarySampler
from jaxmc._core.columns import Columns, to_columns
from jaxmc._core.primitives import nan_derivative_if, no_curvature_if, zero_depending_on
from jaxmc._driver.integral import Integral
from jaxmc._driver.mean import Estimand
from jaxmc._engine.kernel import Term, shapes_of
from jaxmc._engine.plan import Plan
from jaxmc._gradients.model import GradientEstimator, Model, Part, differentiated
from jaxmc._statistics.error_bar import Floor
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.derivatives import jacobian
from jaxmc._trace.program import Program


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

    The pathwise or reparameterisation estimator is the mean of ∂/∂θ f(x(u, θ), θ) (Glasserman,
    *Monte Carlo methods in financial engineering*, section 7.2).

    It is **wrong where the integrand jumps**, and nothing says so. Where the integrand is known to
    be continuous, it gives what `Boundary` does, and spares the time to check that.
    """

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        return pathwise(model)


def _with_open_choices(term: Callable[[Array], Term], theta: Array, dtype: Any) -> Term:
    return differentiated(Program.of(term, theta).with_open_choices(), theta, dtype)


class Boundary(GradientEstimator):
    """What `jax.grad` computes: each sample's derivative, and the term of each jump that moves.

    By Reynolds's transport theorem, a jump on the surface g(x, θ) = 0 adds ∫ (f₊ − f₋) p ∂g/∂θ /
    |∇g| dS to the pathwise derivative (Lee, Yu and Yang, NeurIPS 2018).

    The jumps are read from the program of `f` and of the measure. If the parameters move none,
    this is `Pathwise`. If a pilot finds that some are real jumps, each sample also searches one
    line for one of them, which takes some 20 to 60 evaluations that `n` does not count. Where the
    term cannot be had, the estimate is NaN, and flagged `JUMP`.
    """

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        base = pathwise(model, _with_open_choices if model.moves_measure else differentiated)
        base = replace(base, across=lambda u, key: inner(u, key).value)
        inner, space, theta = base.term, base.space, [model.theta]

        def value(theta: Theta, u: Array, key: Any) -> Array:
            return to_columns(model.integral_at(theta[0]).term(u, key).value, space.dtype)

        piecewise = PiecewiseIntegrand.of(read_integrand(value, theta, space), theta, [True], space)
        if piecewise is None:
            return base
        sampler = BoundarySampler.of(piecewise, theta, seed, plan.n)
        flags = flag_if(sampler.incomplete.any(), Status.JUMP)
        base = replace(base, caveats=base.caveats.added(flags, Floor(sampler.error_floor)))
        if sampler.found is None:
            return base
        # A root that few lines find has a large weight, but one that fades as the line grazes.
        base = replace(base, caveats=base.caveats._replace(defensive=sampler.found.active))
        columns = Columns(shapes_of(model.integral_at(model.theta).term, space).value)

        def term(u: Array, key: Any) -> Term:
            def boundary() -> Array:
                jump, limit_state = sampler.sample(theta, u, key)
                rates = jacobian(lambda t: (limit_state([t])[None], None), model.theta)[0]
                return jump[:, None] * rates.astype(space.dtype)

            like = jax.ShapeDtypeStruct((columns.size, model.theta.size), space.dtype)
            added = sampler.if_active(boundary, like)
            if not plan.eager:  # The term has one derivative of its own, and none at a corner.
                cause = zero_depending_on((piecewise, theta), space.dtype)
                added = nan_derivative_if(sampler.cornered.any(), added, cause)
                added += no_curvature_if(sampler.jumps.any(), cause)
            own, added = inner(u, key), columns.restore(added)
            return own._replace(value=jax.tree.map(jnp.add, own.value, added))

        return replace(base, term=term)
