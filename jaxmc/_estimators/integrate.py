"""Integrals and expectations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxmc._engine.checks import extra_arguments, function
from jaxmc._engine.columns import checked_output, precision_of
from jaxmc._engine.estimate import Estimate
from jaxmc._engine.module import PyTree
from jaxmc._engine.opaque import Opaque
from jaxmc._engine.random import seed_of
from jaxmc._estimators.controls import Controls, check_controls
from jaxmc._estimators.driver import estimate_mean
from jaxmc._estimators.estimand import Estimand, Term
from jaxmc._estimators.plan import Plan
from jaxmc._estimators.source import Source
from jaxmc._measures.foreign import as_distribution
from jaxmc._methods.base import Method


def integral_of(
    f: Callable[..., PyTree], source: Source, args: tuple[Any, ...], controls: Controls | None
) -> Estimand:
    """The estimand ∫ f(x, *args) over the measure of `source`."""
    space = source.space

    def both(x: PyTree) -> tuple[PyTree, Array | None]:
        g = None if controls is None else controls._values(x, args, space.dtype)
        return checked_output(f(x, *args)), g

    def term(u: Array, key: Array | None) -> Term:
        drawn = source.draw(u, key)
        value, g = drawn.weigh(both(drawn.x), space.dtype)
        return Term(value, drawn.ok, drawn.weight, controls=g)

    def missed(u: Array, key: Array | None) -> Term:
        value, g = source.missed(both, u, key)
        return Term(value, controls=g)

    return Estimand(
        term,
        space,
        source.valid(),
        empty=source.measure._sign() == 0,
        missed=missed if source.may_miss else None,
        measure_space=source.measure._space,
        controls=controls,
        log_rounding=source.log_rounding(),
        crowding=(source.proposal or source.measure)._crowding(),
        eps=precision_of(jax.eval_shape(lambda x: both(x)[0], source.measure._like()), space.dtype),
    )


def _integrate(
    key: Array, plan: Plan, f: Opaque, source: Source, args: Opaque, controls: Controls | None
) -> Estimate:
    return estimate_mean(seed_of(key), integral_of(f, source, args.unwrap(), controls), plan)


def launch_integral(
    key: Array, plan: Plan, f: Any, measure: Any, args: Any, proposal: Any, controls: Any
) -> Estimate:
    """Check a user's arguments, and estimate their integral."""
    problem = function("f", f), Source(measure, proposal), extra_arguments(args)
    return plan.launch(_integrate, key, *problem, check_controls(controls))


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
) -> Estimate:
    """Estimate ∫ f(x, *args) d measure(x), with an error bar, in bounded memory.

    It works under `jit`, `vmap`, `grad` and their nestings. `jax.grad` differentiates the samples,
    which is wrong where `f` jumps: see `sensitivity` and `rao_blackwellize`.

    Args:
        key: A JAX random key. Two calls with one key share their random variates.
        f: A function of one sample. It returns a number, an array or a pytree of them: real,
            complex, integer or bool.
        measure: A `Box`, `Indices` or a distribution, which may be NumPyro's or Distrax's. Its
            parameters set the shape of a sample and the working precision.
        n: The most evaluations of `f` to spend, pilots included. Static, from 2 to 2⁴⁰.
        args: Further arguments of `f`. New values of them compile nothing.
        method: How to lay out the points. By default `Sobol()`, or `Plain()` for a measure that
            draws from a key.
        proposal: A distribution to draw from instead, for importance sampling. If it may leave
            out part of the measure, about `n`/64 evaluations check that `f` vanishes there.
        controls: Control variates.
        rtol: Stop once each 95% half-width is within `max(atol, rtol·|value|)`; `n` is then a cap.
            A flagged run goes on, so an output that is always zero takes it to the cap.
        atol: See `rtol`.
        batch_size: The most samples to evaluate at once. By default it suits the backend and the
            size of a sample. It changes the answer only by rounding.
        mesh: Devices to spread the samples over.
        progress: Show a tqdm bar, and let Ctrl-C stop the run. It adds a host callback.

    Returns:
        An `Estimate`, shaped like the output of `f`.

    Example:
        >>> est = mc.integrate(key, lambda x: x**2, mc.Box(3.0, 7.0), 10_000)
        >>> print(f"{est.value:.1f}")
        105.3
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    return launch_integral(key, plan, f, measure, args, proposal, controls)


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
) -> Estimate:
    """Estimate E[f(X, *args)]: `integrate`, but `measure` must be a probability distribution.

    Example:
        >>> mean = lambda s: mc.expect(key, jnp.cos, mc.Normal(0.0, s), 2**16).value
        >>> print(f"{jax.grad(mean)(1.0):.2f}")
        -0.61
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    measure = as_distribution(measure, "expect's measure")
    return launch_integral(key, plan, f, measure, args, proposal, controls)
