"""The logarithm of an expectation, for an integrand that is known by its own."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._adaptive.target import trace_target
from jaxmc._core.columns import precision_of
from jaxmc._distributions.convert import read_distribution
from jaxmc._driver.mean import Estimand
from jaxmc._driver.piles import piles_of
from jaxmc._driver.ratio import estimate_ratio
from jaxmc._driver.rounding import is_resolved
from jaxmc._driver.source import Sampler, WeightedDraw
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._points.base import Method
from jaxmc._statistics.estimate import Estimate
from jaxmc._trace.program import Program
from jaxmc._trace.switches import may_be_infinite


def _log_mean(plan: Plan, key: Array, log_f: Program, sampler: Sampler) -> Outcome:
    space, facts = sampler.space, sampler.facts()

    def term(drawn: WeightedDraw) -> Term:
        log_weight = drawn.weigh_log(log_f(drawn.x).astype(space.dtype))
        return Term(jnp.zeros(0, space.dtype), drawn.ok, log_weight=log_weight)

    estimand = Estimand(
        lambda u, key: term(sampler.draw(u, key)),
        space,
        facts.valid & is_resolved(sampler),
        caveats=sampler.caveats(log_f, facts),
        missed=(lambda u, key: term(sampler.draw_missed(u, key))) if sampler.may_miss else None,
        measure_space=sampler.measure._space,
        piles=piles_of(
            sampler, log_f, lambda x: Term(1.0, log_weight=log_f(x).astype(space.dtype))
        ),
        eps=precision_of(log_f.like, space.dtype),
        held=sampler.proposal,
        may_vanish=may_be_infinite(log_f),
    )
    return estimate_ratio(seed_of(key), estimand, None, plan)


def log_expect(
    key: Array,
    log_f: Callable[..., Any],
    measure: Any,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate log E[exp(log_f(X, *args))], without underflow or overflow.

    It is the log of what `expect` would give on the same points, so its exponential is unbiased,
    and it is low by about half of its own variance (Train, *Discrete choice methods with
    simulation*, chapter 10). It makes no search: for a likelihood that few draws of the measure
    reach, pass a `proposal`, or use `evidence`. The keywords are those of `integrate`.

    Args:
        key: A JAX random key.
        log_f: `log_f(x, *args)`, one real number; −inf for zero. For several, use `jax.vmap`.
        measure: A distribution.
        n: The most evaluations to spend.

    Example:
        >>> print(f"{mc.log_expect(key, lambda z: z - 1000, mc.Normal(0.0, 1.0), 2**14).value:.1f}")
        -999.5
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    sampler = Sampler.read(read_distribution(measure, "log_expect's measure"), proposal)
    program = trace_target("log_f", log_f, "log", sampler.measure._space.like, args)
    return plan.launch(_log_mean, check_key(key), program, sampler)
