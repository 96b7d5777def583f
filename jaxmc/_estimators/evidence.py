"""The evidence for a Bayesian model, from its likelihood and prior alone."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._adaptive.search import budget_for, search
from jaxmc._adaptive.target import NormalTransform, Target, trace_target
from jaxmc._core.columns import precision_of
from jaxmc._distributions.base import Measure
from jaxmc._distributions.convert import read_distribution
from jaxmc._driver.mean import Estimand
from jaxmc._driver.piles import piles_of
from jaxmc._driver.ratio import estimate_ratio
from jaxmc._driver.rounding import resolved_facts
from jaxmc._driver.source import Sampler, may_step
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._points.base import Method
from jaxmc._proposals.mixture import staged_draw, staged_log_ratio
from jaxmc._statistics.error_bar import Caveats, Floor
from jaxmc._statistics.estimate import Estimate
from jaxmc._trace.program import Program


def _evidence(plan: Plan, key: Array, log_likelihood: Program, prior: Measure) -> Outcome:
    seed, transform = seed_of(key), NormalTransform.of(prior, "evidence")
    target = Target.of(log_likelihood, "log", transform, plan.batch_size)
    found = search(plan.piloting(seed), target, budget_for(plan, "evidence"))

    def term(u: Array, key: Any) -> Term:
        z = staged_draw(found.mixture, u)
        point = transform.at(z) if plan.eager else transform.held(z)
        log_weight = point.log_weight - staged_log_ratio(found.mixture, z)
        log_weight += log_likelihood(point.x).astype(u.dtype)
        return Term(jnp.zeros(0, u.dtype), point.ok, log_weight=log_weight)

    facts, jumps = resolved_facts(prior), may_step(prior, log_likelihood)
    estimand = Estimand(
        term,
        transform.space,
        facts.valid & facts.normalized,
        spent=found.spent,
        caveats=Caveats(found.flags, facts.crowding, jumps, floors=(Floor(found.error_floor),)),
        piles=piles_of(
            Sampler(prior), log_likelihood, lambda x: Term(1.0, log_weight=log_likelihood(x))
        ),
        eps=precision_of(log_likelihood.like, transform.space.dtype),
    )
    return estimate_ratio(seed, estimand, None, plan)


def evidence(
    key: Array,
    log_likelihood: Callable[..., Any],
    prior: Any,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate log ∫ exp(log_likelihood(x, *args)) d prior(x), without underflow.

    This is importance sampling: the log of the mean of likelihood · prior / q. A search tempers
    from the prior to the posterior (Del Moral, Doucet and Jasra, 2006), and fits a defensive
    mixture q to its modes (Cappé et al., 2008). That is frozen, so the exponential of the estimate
    is unbiased. `jax.grad` reaches the parameters of the likelihood and of the prior. For the
    posterior itself, see `fit_proposal`. The keywords are those of `integrate`.

    Args:
        key: A JAX random key.
        log_likelihood: `log_likelihood(x, *args)`, one real number; −inf where the data rule `x`
            out. It must not be NaN anywhere that the prior reaches.
        prior: A distribution of at most 1,024 dimensions, such as a `Uniform`, a `Joint`, a `Chain`
            or one of NumPyro's.
        n: The most evaluations to spend, at least 1,024. The search takes up to half, and one with
            its gradient counts as one.

    Example:
        >>> log_likelihood = lambda x: jax.scipy.stats.norm.logpdf(1.0, x)
        >>> print(f"{mc.evidence(key, log_likelihood, mc.Normal(0.0, 1.0), 2**14).value:.2f}")
        -1.52
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    prior = read_distribution(prior, "evidence's prior")
    program = trace_target("log_likelihood", log_likelihood, "log", prior._space.like, args)
    return plan.launch(_evidence, check_key(key), program, prior, differentiates=True)
