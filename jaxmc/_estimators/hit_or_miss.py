"""Integration by counting the points that fall under a graph."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.autodiff import forbid_gradient
from jaxmc._distributions.box import Box, check_box
from jaxmc._distributions.parameters import parameters
from jaxmc._driver.mean import Estimand, estimate_mean
from jaxmc._driver.rounding import allowing_for_rounding, is_coarse
from jaxmc._driver.source import Sampler
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._points.base import Method
from jaxmc._points.plain import Plain
from jaxmc._statistics.estimate import Estimate
from jaxmc._trace.held import StaticValue
from jaxmc._trace.program import Program
from jaxmc._trace.switches import trace_integrand

_NO_GRADIENT = "hit_or_miss counts points, so its gradient would be wrong. Differentiate integrate."


def _hit_or_miss(
    plan: Plan, key: Array, f: Program, box: Box, height: Array, coarse: StaticValue
) -> Outcome:
    space = box._space._replace(dim=box._space.dim + 1)
    height = height.astype(space.dtype)

    def term(u: Array, key: Array | None) -> Term:
        x, volume, _ = box._draw(u[:-1], key)
        value = jnp.asarray(f(x))
        if jnp.iscomplexobj(value):
            raise TypeError("hit_or_miss needs a real integrand. Use integrate for a complex one.")
        value = value.astype(space.dtype)
        value, top, volume = forbid_gradient((value, height, volume), _NO_GRADIENT)
        hit = jnp.where(jnp.isfinite(value), (u[-1] * top < value).astype(space.dtype), np.nan)
        return Term(hit * top * volume, ~((value < 0) | (value > top)).any())

    valid = jnp.isfinite(box.upper - box.lower).all() & jnp.isfinite(height) & (height > 0)
    estimand = Estimand(term, space, valid, box._facts().sign == 0)
    return estimate_mean(
        seed_of(key), allowing_for_rounding(estimand, Sampler(box), f, coarse.item), plan
    )


def hit_or_miss(
    key: Array,
    f: Callable[..., Any],
    box: Box,
    height: ArrayLike,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    covariance: bool = False,
) -> Estimate:
    """Estimate ∫ f as the volume of `box` × `height` × the share of points under the graph.

    One sample has the variance I·(volume · height − I), for the integral I (Hammersley and
    Handscomb, *Monte Carlo methods*, 1964, section 5.2).

    It is never more accurate than `integrate`, and has no gradient. The keywords are those of
    `integrate`, but the default method is `Plain()`, as in the textbook estimator.

    Args:
        key: A JAX random key.
        f: `f(x, *args)`. If it is seen to leave [0, height], the estimate is `INVALID`.
        box: A finite `Box`.
        height: One positive number.
        n: The most evaluations to spend.

    Example:
        >>> est = mc.hit_or_miss(key, lambda x: x**2, mc.Box(3.0, 7.0), 49.0, 10**6)
        >>> print(f"{est.stderr:.2f}")
        0.10
    """
    (top,) = parameters("hit_or_miss", height=height)
    if top.shape != ():
        raise ValueError(f"height must be one number; got shape {top.shape}.")
    plan = Plan(n, method or Plain(), rtol, atol, batch_size, mesh, progress, covariance)
    box = check_box(box, "hit_or_miss")
    program = trace_integrand("f", f, box._space.like, args=args)
    return plan.launch(_hit_or_miss, check_key(key), program, box, top, StaticValue(is_coarse(box)))
