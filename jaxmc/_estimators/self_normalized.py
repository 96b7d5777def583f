"""Expectations under a target that is known only up to a constant, and that constant."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxmc._core.checks import check_function
from jaxmc._core.module import PyTree
from jaxmc._driver.ratio import launch_ratio
from jaxmc._engine.plan import Plan
from jaxmc._points.base import Method
from jaxmc._statistics.estimate import Estimate


def self_normalized(
    key: Array,
    f: Callable[..., PyTree],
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
    covariance: bool = False,
) -> Estimate:
    """Estimate the mean of `f` under the density ∝ `exp(log_target)`, as Σwf / Σw.

    The weights w are the target over the proposal, kept as logarithms. The estimate is consistent,
    with a bias of order 1/n; its variance is Σ w̄²(f − estimate)² for weights w̄ that sum to one.
    The keywords are those of `integrate`.

    Args:
        key: A JAX random key.
        f: `f(x, *args)`. It may be NaN where the target is zero.
        log_target: `log_target(x, *args)`, up to a constant; −inf where the target is zero.
        proposal: A distribution. Its support is the domain, so it must cover the whole target.
        n: The most evaluations to spend.

    Example:
        >>> log_posterior = lambda x: -(x**2) / 2 - (1 - x) ** 2 / 2
        >>> est = mc.self_normalized(key, lambda x: x, log_posterior, mc.Normal(0.0, 1.0), 2**14)
        >>> print(f"{est.value:.2f}")
        0.50
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress, covariance)
    return launch_ratio(key, plan, check_function("f", f), log_target, proposal, args)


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
