"""Derivatives of an integral, with error bars."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.module import PyTree
from jaxmc._core.tracing import is_traced
from jaxmc._driver.controls import Controls
from jaxmc._driver.mean import estimate_mean
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._gradients.model import GradientEstimator, Model
from jaxmc._gradients.pathwise import Boundary
from jaxmc._points.base import Method
from jaxmc._statistics.estimate import Estimate

_BOUNDARY = Boundary()


def _sensitivity(
    plan: Plan, key: Array, model: Model, estimator: GradientEstimator
) -> tuple[Outcome, Array]:
    seed, refused = seed_of(key), jnp.asarray(estimator._refusal(model))
    flat = estimator._estimand(seed, model, plan)

    def shaped(term: Callable[[Array, Any], Term]) -> Callable[[Array, Any], Term]:
        def like_params(u: Array, key: Any) -> Term:
            result = term(u, key)
            value, noise = model.like_params((result.value, result.noise))
            return result._replace(value=value, noise=noise)

        return like_params

    missed = flat.missed and shaped(flat.missed)
    slope = flat.across
    across = slope and (lambda u, key: model.like_params(slope(u, key)))
    estimand = replace(
        flat, term=shaped(flat.term), missed=missed, across=across, valid=flat.valid & ~refused
    )
    estimand = replace(
        estimand, known=model.known_derivatives(), outline=model.integral_at(model.theta).term
    )
    return estimate_mean(seed, estimand, plan), refused


def launch_sensitivity(
    key: Array, plan: Plan, model: Model, estimator: GradientEstimator
) -> Estimate:
    """Run `estimator`; outside `jit`, raise if it does not apply."""
    estimate, refused = plan.launch(
        _sensitivity, check_key(key), model, estimator, differentiates=True
    )
    if estimator._advice and not is_traced(refused) and refused:
        raise ValueError(estimator._advice)
    return estimate


def sensitivity(
    key: Array,
    f: Callable[[Any, Any], PyTree],
    measure: Any,
    params: PyTree,
    n: int | float,
    *,
    estimator: GradientEstimator = _BOUNDARY,
    method: Method | None = None,
    proposal: Any = None,
    controls: Controls | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    covariance: bool = False,
) -> Estimate:
    """Estimate the derivative of ∫ f(x, params) with respect to `params`, with an error bar.

    The keywords not listed here are those of `integrate`.

    Args:
        key: A JAX random key.
        f: `f(x, params)`.
        measure: A measure, or a function from `params` to one.
        params: Any pytree. Its float arrays and Python numbers are differentiated; other leaves
            are passed through, and are None in the result.
        n: The most evaluations of `f`, or of `f` with its derivative, to spend.
        estimator: `Boundary()`, `Pathwise()`, `Score()` or `FiniteDifference(step)`.
        proposal: A distribution, or a function from `params` to one. It is held fixed.
        controls: `Controls(g, means)` with `g(x, params)`, and `means` that hold at `params`.

    Returns:
        An `Estimate` shaped like `params`; for an array or pytree output, like `jax.jacobian`'s.

    Example:
        >>> est = mc.sensitivity(key, lambda x, p: x > 1, lambda p: mc.Normal(p, 1.0), 0.0, 2**10)
        >>> print(f"{est.value:.4f}")
        0.2420
    """
    if not isinstance(estimator, GradientEstimator):
        raise TypeError(
            f"estimator must be Boundary(), Pathwise(), Score() or FiniteDifference(step); "
            f"got {estimator!r}."
        )
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress, covariance)
    return launch_sensitivity(key, plan, Model(f, measure, params, proposal, controls), estimator)
