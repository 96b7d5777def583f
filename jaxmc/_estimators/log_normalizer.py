"""The logarithm of a target's integral."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxmc._driver.ratio import launch_ratio
from jaxmc._engine.plan import Plan
from jaxmc._methods.base import Method
from jaxmc._statistics.estimate import Estimate


def log_normalizer(
    key: Array,
    log_target: Callable[..., Any],
    proposal: Any,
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
    """Estimate log ∫ exp(log_target(x, *args)) dx, without overflow.

    The arguments are those of `self_normalized`. The estimate's exponential is unbiased.

    Example:
        >>> est = mc.log_normalizer(key, lambda x: 1000 - x**2 / 2, mc.Cauchy(0.0, 1.0), 2**14)
        >>> print(f"{est.value:.1f}")
        1000.9
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    return launch_ratio(key, plan, None, log_target, proposal, args)
