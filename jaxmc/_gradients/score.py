"""Gradients by the likelihood ratio."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.field import PiecewiseIntegrand, Theta, read_integrand
from jaxmc._boundary.term import BoundarySampler
from jaxmc._core.autodiff import motion
from jaxmc._core.columns import Columns, to_columns
from jaxmc._distributions.base import spread_out
from jaxmc._driver.integral import Integral
from jaxmc._driver.mean import Estimand
from jaxmc._driver.pilot import faults_of, pilot_run
from jaxmc._engine.kernel import Term, shapes_of
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._gradients.model import GradientEstimator, Model, differentiated
from jaxmc._gradients.pathwise import pathwise
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.derivatives import jacobian
from jaxmc._trace.host import with_still_host
from jaxmc._trace.jaxpr import ON_HOST
from jaxmc._trace.switches import reaches_host


def _baseline(seed: Array, integral: Estimand, n: int, plan: Plan) -> tuple[Any, Any]:
    """The integral's columns from a pilot of `n` samples, and the flags that those raised."""

    def term(u: Array, key: Any) -> Term:
        return Term(integral.term(u, key).value)

    moments, _ = pilot_run(derive(seed, "baseline"), term, integral.space, n, plan)
    return moments.average(), faults_of(moments)


def _moving_jumps(seed: Array, model: Model, plan: Plan) -> Array | int:
    """`JUMP` if the parameters move a jump of `f` itself, with the sample held still."""
    sampler, theta = model.source_at(model.theta), [model.theta]
    space = sampler.space

    def value(theta: Theta, u: Array, key: Any) -> Array:
        return to_columns(model.f(sampler.draw(u, key).x, model.arrays_at(theta[0])), space.dtype)

    field = PiecewiseIntegrand.of(
        read_integrand(value, theta, space), theta, [True], space, hidden=True
    )
    if field is None:
        return 0
    return flag_if(BoundarySampler.of(field, theta, seed, plan.n).incomplete.any(), Status.JUMP)


class Score(GradientEstimator):
    """The likelihood ratio: the mean of (f − b)·∇log p + ∇f, with a baseline b from a small pilot.

    It is also called the score function, or REINFORCE (Glynn, Commun. ACM 33, 1990).

    It is right for discrete distributions, and where `f` jumps as long as only the measure's
    parameters move the jump: otherwise it is NaN, and flagged `JUMP`. The measure needs a density,
    and a support that the parameters do not move: otherwise it raises, or under `jit` is `INVALID`.
    """

    _advice = (
        "Score cannot be used here: the parameters move the support of the measure, or give "
        "mass to a value that has none. Use Pathwise, FiniteDifference or rao_blackwellize."
    )

    def _refusal(self, model: Model) -> Array:
        samples = spread_out(model.source_at(model.theta).measure)

        def edges(theta: Array) -> Array:
            at = model.source_at(theta).measure._motion().edges
            return jax.vmap(lambda x: to_columns(at(x), theta.dtype))(samples).ravel()

        # An edge that a comparison sets has no derivative, so a finite move is tried as well.
        theta = model.theta
        move = np.linspace(0.01, 0.02, theta.size).astype(theta.dtype) * (jnp.abs(theta) + 0.1)
        moved = jnp.abs(edges(theta + move) - edges(theta)) > 0
        return (jacobian(lambda t: (edges(t), None), theta)[0] != 0).any() | moved.any()

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        sampler, cost = model.source_at(model.theta), 1
        if ON_HOST in model.f.jaxpr.names:
            # It is run a second time, to show that it ignores the parameters.
            cost += reaches_host(model.f, len(jax.tree.leaves(sampler.space.like)))
            model = model._replace(f=with_still_host(model.f))
        flags = _moving_jumps(seed, model, plan)
        if sampler.proposal is not None:
            # Importance weights are likelihood ratios already, and a proposal may not cover enough
            # for a baseline to be unbiased.
            base = pathwise(model)
            return replace(base, cost=cost, caveats=base.caveats.added(flags))
        base = model.integral_at(model.theta, with_controls=True).estimand()
        dtype, columns = base.space.dtype, Columns(shapes_of(base.term, base.space).value)
        centred = model.moves_measure and sampler.measure._space.probability
        spent = plan.pilot_size(32, 16, 4096) if centred else 0
        baseline, faults = _baseline(seed, base, spent, plan) if spent else (0.0, 0)

        def term(u: Array, key: Any) -> Term:
            drawn = lax.stop_gradient(lax.stop_gradient(sampler).draw(u, key))

            def surrogate(theta: Array) -> Term:
                value = to_columns(model.f(drawn.x, model.arrays_at(theta)), dtype)
                if model.moves_measure:
                    measure = model.source_at(theta).measure._lumped()
                    log = measure._motion().score(drawn.x, key).astype(dtype)
                    value = (value - baseline) * jnp.exp(motion(log))
                return Term(columns.restore(drawn.weigh(value, dtype)), drawn.ok)

            controls = model.controls_at(Integral.term, u, key)
            return differentiated(surrogate, model.theta, dtype)._replace(controls=controls)

        caveats = base.caveats.added(flags | faults)
        return replace(base, term=term, cost=cost, spent=spent, caveats=caveats, across=None)
