"""The probability of an event, however small."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._adaptive.search import budget_for, search
from jaxmc._adaptive.target import NormalTransform, Point, Target, trace_target
from jaxmc._distributions.base import Measure
from jaxmc._distributions.convert import read_distribution
from jaxmc._distributions.discrete import choosing
from jaxmc._distributions.probit import standard_quantile
from jaxmc._driver.mean import Estimand, estimate_mean
from jaxmc._driver.rounding import resolved_facts
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._points.base import Method
from jaxmc._proposals.mixture import staged_draw, staged_log_ratio
from jaxmc._statistics.error_bar import Caveats, Floor
from jaxmc._statistics.estimate import Estimate
from jaxmc._trace.program import Program


def _probability(plan: Plan, key: Array, level: Program, measure: Measure) -> Outcome:
    seed, transform = seed_of(key), NormalTransform.of(measure, "probability")
    target = Target.of(level, "level", transform, plan.batch_size)
    found, space = (
        search(plan.piloting(seed), target, budget_for(plan, "probability")),
        transform.space,
    )

    def at(z: Array) -> tuple[Array, Point]:
        """Whether `z` is in the event, as a number that is NaN where the level is."""
        point = transform.followed(z)
        value = level(point.x).astype(z.dtype)
        with choosing():
            hit = value > 0
        return jnp.where(jnp.isnan(value), np.nan, hit.astype(z.dtype)), point

    def term(u: Array, key: Any) -> Term:
        hit, point = at(z := staged_draw(found.mixture, u))
        weight = jnp.exp(point.log_weight - staged_log_ratio(found.mixture, z))
        return Term(hit * weight, point.ok, weight)

    def across(u: Array, key: Any) -> Array:
        hit, point = at(standard_quantile(u))
        return hit * jnp.exp(point.log_weight)

    # Where the measure serves as it is, all samples may hit though one in n would not.
    floor = found.error_floor + (found.mixture.shift_weights[0] == 1).astype(space.dtype) / float(
        plan.n
    )
    floor += (transform.dim + 32) * float(jnp.finfo(space.dtype).eps)  # That of the log weights.
    estimand = Estimand(
        term,
        space,
        resolved_facts(measure).valid,
        spent=found.spent,
        caveats=Caveats(found.flags, jumps=True, floors=(Floor(floor),)),
        across=across,
        guide=found.mixture,
    )
    return estimate_mean(seed, estimand, plan)


def probability(
    key: Array,
    level: Callable[..., Any],
    measure: Any,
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
    """Estimate P(level(X, *args) > 0), however small it is.

    This is importance sampling: the mean of 1{level > 0} p/q. A search finds every region of the
    event that it can, by its design points (Hasofer and Lind, 1974) and by subset simulation (Au
    and Beck, 2001), and fits a defensive mixture q to them. That is frozen, so the estimate is
    unbiased. `jax.grad` reaches the parameters of the level and of the measure. The keywords are
    those of `integrate`.

    Args:
        key: A JAX random key.
        level: `level(x, *args)`, one real number that rises toward the event: `load − capacity`,
            and not `load > capacity`. For any of several events take the `max` of their levels,
            and for all of them the `min`. It is also evaluated far out in the tails.
        measure: A distribution of at most 1,024 dimensions.
        n: The most evaluations to spend, at least 1,024. The search takes up to half, and one with
            its gradient counts as one.

    Example:
        >>> est = mc.probability(key, lambda z: z.sum() - 20, mc.Normal(jnp.zeros(9), 1.0), 2**15)
        >>> print(f"{est.value:.1e}")
        1.3e-11
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    measure = read_distribution(measure, "probability's measure")
    program = trace_target("level", level, "level", measure._space.like, args)
    return plan.launch(_probability, check_key(key), program, measure, differentiates=True)
