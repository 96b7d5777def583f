"""The probability that a normal vector lies in a box, and means given that it does."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.columns import to_columns
from jaxmc._distributions.normal_box import TruncatedNormal
from jaxmc._distributions.parameters import Numbers
from jaxmc._driver.mean import Estimand, estimate_mean
from jaxmc._driver.ratio import estimate_ratio
from jaxmc._driver.rounding import is_resolved
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._points.base import Method
from jaxmc._statistics.error_bar import Caveats, Floor
from jaxmc._statistics.estimate import Estimate
from jaxmc._trace.program import Program
from jaxmc._trace.switches import may_jump, trace_integrand


def _probability(plan: Plan, key: Array, box: TruncatedNormal) -> Outcome:
    own = box._separated()
    bounds = jnp.stack([2 * jnp.exp(own.greatest), jnp.zeros_like(own.greatest)])[:, None]
    estimand = Estimand(
        lambda u, key: Term(own.factor * jnp.exp(own.draw(u)[1])),
        box._space._replace(bounded=True),  # The weights are.
        own.valid,
        empty=(own.factor == 0) | (own.offset < 0),
        caveats=Caveats(floors=(Floor(own.rounding),), bounds=bounds),
    )
    return estimate_mean(seed_of(key), estimand, plan)


def _mean(plan: Plan, key: Array, f: Program, box: TruncatedNormal) -> Outcome:
    own, space = box._separated(), box._space

    def term(u: Array, key: Any) -> Term:
        x, log_weight = own.draw(u)
        return Term(to_columns(f(x.reshape(space.like.shape)), u.dtype), log_weight=log_weight)

    estimand = Estimand(
        term,
        space,
        own.valid & (own.offset == 0) & is_resolved(box.dist),
        caveats=Caveats(jumps=may_jump(f)),
        eps=float(jnp.finfo(space.dtype).eps),
        may_vanish=False,
    )
    return estimate_ratio(seed_of(key), estimand, f, plan)


def launch_truncated(
    key: Array, plan: Plan, f: Callable[..., Any], box: TruncatedNormal, args: Any
) -> Estimate:
    """Trace `f`, and estimate its mean within the `box`."""
    program = trace_integrand("f", f, box._space.like, args=args)
    return plan.launch(_mean, check_key(key), program, box)


def box_probability(
    key: Array,
    dist: Any,
    lower: Numbers,
    upper: Numbers,
    n: int | float,
    *,
    method: Method | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate P(lower ≤ X ≤ upper) for a normal vector X: its distribution function, or any box.

    Each variable is integrated out given the earlier ones (Genz, 1992), under minimax tilting
    (Botev, 2017), so the relative error stays small far out in a tail. It is unbiased, and has
    gradients to the bounds and to the parameters of `dist`. For many boxes use `jax.vmap`. The
    keywords are those of `integrate`.

    Args:
        key: A JAX random key.
        dist: A `Normal`, `MultivariateNormal` or `Brownian` of up to 1,024 variables. Its
            covariance may be singular.
        lower: Lower bounds, which broadcast to a sample's shape and may be infinite.
        upper: Upper bounds. One below its lower bound is an error, or under `jit` NaN and a flag.
        n: The most samples to draw.

    Example:
        >>> three = mc.MultivariateNormal(jnp.zeros(3), 0.5 + 0.5 * jnp.eye(3))
        >>> print(f"{mc.box_probability(key, three, 0.0, jnp.inf, 2**12).value:.3f}")
        0.250
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    box = TruncatedNormal("box_probability", dist, lower, upper)
    return plan.launch(_probability, check_key(key), box)
