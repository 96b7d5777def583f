"""Gradients by differentiating each sample, and adding what moving jumps contribute."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._base.columns import Columns, to_columns
from jaxmc._base.poison import no_slope_if, tether
from jaxmc._boundary.field import Field, Theta, read_integrand
from jaxmc._boundary.term import Edges
from jaxmc._driver.estimand import Estimand
from jaxmc._engine.kernel import Term, shapes_of
from jaxmc._engine.plan import Plan
from jaxmc._program.program import Program
from jaxmc._program.slopes import jacobian
from jaxmc._sensitivity.base import GradientEstimator
from jaxmc._sensitivity.model import Model, differentiated
from jaxmc._sensitivity.pathwise import pathwise
from jaxmc._statistics.status import Status, flag_if


def _with_open_choices(term: Callable[[Array], Term], theta: Array, dtype: Any) -> Term:
    return differentiated(Program.of(term, theta).with_open_choices(), theta, dtype)


@jax.custom_jvp
def _no_curvature_if(unknown: Array, cause: Array) -> Array:
    """Zero, with a NaN second derivative in the zero `cause` if that is `unknown`."""
    return jnp.where(unknown, cause, cause)


@_no_curvature_if.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _no_curvature_if(*primals), tangents[1] * no_slope_if(*primals)


class Boundary(GradientEstimator):
    """What `jax.grad` computes: each sample's derivative, and the term of each jump that moves.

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

        field = Field.of(read_integrand(value, theta, space), theta, [True], space)
        if field is None:
            return base
        edges = Edges.of(field, theta, seed, plan.n)
        flags = base.flags | flag_if(edges.incomplete.any(), Status.JUMP)
        base = replace(base, flags=flags, blur=edges.blur)
        if edges.found is None:
            return base
        columns = Columns(shapes_of(model.integral_at(model.theta).term, space).value)

        def term(u: Array, key: Any) -> Term:
            def boundary() -> Array:
                jumps, level = edges.sample(theta, u, key)
                rates = jacobian(lambda t: (level([t])[None], None), model.theta)[0]
                return jumps[:, None] * rates.astype(space.dtype)

            like = jax.ShapeDtypeStruct((columns.size, model.theta.size), space.dtype)
            added = edges.if_active(boundary, like)
            if not plan.eager:  # The term has one derivative of its own, and none at a corner.
                cause = tether((field, theta), space.dtype)
                added = no_slope_if(edges.cornered.any(), added, cause)
                added += _no_curvature_if(edges.jumps.any(), cause)
            own, added = inner(u, key), columns.restore(added)
            return own._replace(value=jax.tree.map(jnp.add, own.value, added))

        return replace(base, term=term)
