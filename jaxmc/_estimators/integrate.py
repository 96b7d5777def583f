"""Integrals and expectations."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxmc._core.module import PyTree
from jaxmc._distributions.convert import read_distribution
from jaxmc._distributions.normal_box import TruncatedNormal
from jaxmc._driver.controls import Controls
from jaxmc._driver.integral import launch_integral
from jaxmc._engine.plan import Plan
from jaxmc._estimators.box_probability import launch_truncated
from jaxmc._points.base import Method
from jaxmc._statistics.estimate import Estimate


def _launch(
    key: Array, plan: Plan, f: Any, measure: Any, args: Any, proposal: Any, controls: Any
) -> Estimate:
    if isinstance(measure, TruncatedNormal) and proposal is None and controls is None:
        return launch_truncated(key, plan, f, measure, args)
    return launch_integral(key, plan, f, measure, args, proposal, controls)


def integrate(
    key: Array,
    f: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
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
    """Estimate ∫ f(x, *args) d measure(x), with an error bar, in bounded memory.

    It works under `jit`, `vmap`, `grad` and their nestings. The derivative of the value is right
    where `f` jumps, or else it is NaN; `sensitivity` gives it with an error bar.

    Args:
        key: A JAX random key. Two calls with one key share their random variates.
        f: A function of one sample. It returns a number, an array or a pytree of them: real,
            complex, integer or bool. It is traced at each call, so it may close over anything.
        measure: A `Box`, `Indices` or a distribution, which may be NumPyro's or Distrax's. Its
            parameters set the shape of a sample and the working precision.
        n: The most evaluations of `f` to spend, pilots included. Static, from 1 to 2⁴⁰.
        args: Further arguments of `f`. Their arrays and Python numbers are traced.
        method: How to lay out the points; `Auto()` finds the best way. By default `Sobol()`, or
            `Plain()` for a measure that draws from a key.
        proposal: A distribution to draw from instead, for importance sampling. If it may leave
            out part of the measure, about `n`/64 evaluations check that `f` vanishes there.
        controls: Control variates.
        rtol: Stop once each 95% half-width is within `max(atol, rtol·|value|)`; `n` is then a cap.
            A flagged run goes on, but an output that stays zero leaves the decision to the others.
        atol: See `rtol`.
        batch_size: The most samples to evaluate at once. By default it suits the backend and the
            size of a sample. It changes the answer only by rounding.
        mesh: Devices to spread the samples over.
        progress: Say what the run is doing, and show a tqdm bar. It adds a host callback.
        covariance: Keep the `covariance` of the outputs, which `propagate` needs. They may hold up
            to 1,024 real numbers.

    Returns:
        An `Estimate`, shaped like the output of `f`.

    Example:
        >>> est = mc.integrate(key, lambda x: x**2, mc.Box(3.0, 7.0), 10_000)
        >>> print(f"{est.value:.1f}")
        105.3
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress, covariance)
    return _launch(key, plan, f, measure, args, proposal, controls)


def expect(
    key: Array,
    f: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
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
    """Estimate E[f(X, *args)]: `integrate`, but `measure` must be a probability distribution.

    Example:
        >>> mean = lambda s: mc.expect(key, jnp.cos, mc.Normal(0.0, s), 2**16).value
        >>> print(f"{jax.grad(mean)(1.0):.2f}")
        -0.61
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress, covariance)
    if not isinstance(measure, TruncatedNormal):
        measure = read_distribution(measure, "expect's measure")
    return _launch(key, plan, f, measure, args, proposal, controls)
