"""Estimates at growing sample counts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxmc._base.module import PyTree
from jaxmc._driver.controls import Controls
from jaxmc._driver.integral import launch_integral
from jaxmc._engine.plan import Plan
from jaxmc._methods.base import Method
from jaxmc._statistics.estimate import Estimate


def running(
    key: Array,
    f: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    controls: Controls | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    covariance: bool = False,
) -> Estimate:
    """The estimates of `integrate` as its samples come in, from one pass.

    The counts grow geometrically up to `n`: by quarters, or by doubling for replicated methods.
    The result is for looking at, and cannot be differentiated.

    Returns:
        An `Estimate` whose members have a first axis for the stage; its `n` holds the counts.

    Example:
        >>> path = mc.running(key, jnp.exp, mc.Box(0.0, 1.0), 10_000, method=mc.Plain())
        >>> print(path.n[0], path.n[-1], path.stderr[-1] < path.stderr[0])
        16 10000 True
    """
    plan = Plan(n, method, batch_size=batch_size, mesh=mesh, covariance=covariance, running=True)
    return launch_integral(key, plan, f, measure, args, proposal, controls)
