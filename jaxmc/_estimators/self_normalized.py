"""Estimators for a target that is known only up to a constant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._engine.checks import extra_arguments, function
from jaxmc._engine.columns import Columns, as_inexact, checked_output, precision_of, to_columns
from jaxmc._engine.count import Count
from jaxmc._engine.estimate import Estimate
from jaxmc._engine.kernel import Kernel, Sample
from jaxmc._engine.loop import Loop
from jaxmc._engine.module import PyTree
from jaxmc._engine.opaque import Opaque
from jaxmc._engine.random import seed_of
from jaxmc._engine.ratio import Weighted, WeightedMean
from jaxmc._engine.reading import Reading, read
from jaxmc._engine.run import Run
from jaxmc._engine.status import Status, flag_if
from jaxmc._estimators.assemble import assemble, effective_size, too_few
from jaxmc._estimators.plan import Plan
from jaxmc._measures.base import Measure
from jaxmc._measures.foreign import as_distribution
from jaxmc._measures.rejection import log_target_at
from jaxmc._methods.base import Method, Task


def _as_logarithm(weights: Reading, shift: Array) -> Reading:
    """The reading of the log of the mean weight."""
    mean, eps = weights.value, float(jnp.finfo(shift.dtype).eps)
    return weights.relative_to(mean, jnp.log(mean) + shift, eps)


def _as_ratio(state: Weighted, accumulator: WeightedMean, eps: float) -> Reading:
    """The reading of each output's weighted mean, with the flags that are its own."""
    averages = state.moments.average()
    mass = jnp.where(averages[-1] == 0, np.nan, averages[-1])
    change = averages[:-1] / mass
    whole = read(accumulator.recentered(state.moments, change), accumulator, eps)
    reading = whole.part(0, -1).relative_to(mass, state.center + change, eps)
    # An output that is constant to rounding has a tail of rounding errors, and no other.
    varies = reading.deviation > 16 * eps * jnp.abs(reading.value)
    flags = jnp.where(varies, reading.flags, reading.flags & ~np.int32(Status.HEAVY_TAIL))
    return reading._replace(flags=jnp.where(whole.hits[-1] > 0, flags, 0))


def _ratio(
    key: Array, plan: Plan, f: Opaque | None, log_target: Opaque, proposal: Measure, args: Opaque
) -> Estimate:
    proposal, extra = lax.stop_gradient(proposal), args.unwrap()
    space, dtype = proposal._space, proposal._space.dtype

    def output(x: PyTree) -> PyTree:
        return [] if f is None else checked_output(f(x, *extra))

    def sample(u: Array, key: Any) -> Sample:
        x, _, ok = lax.stop_gradient(proposal._draw(u, key))
        log_proposal = lax.stop_gradient(proposal._log_density(x)).astype(dtype)
        log_weight = log_target_at(log_target, x, dtype, *extra) - log_proposal
        values = jnp.where(log_weight == -np.inf, 0, to_columns(output(x), dtype))
        return Sample(values, ok, log_weight)

    method, kernel = plan.method_for(space), Kernel.trace(sample, space)
    method._check(space, plan.n)
    task = Task(kernel.frozen(), plan.execution, kernel.columns, plan.first_stage)
    design = method._design(seed_of(key), plan.n, task)
    design = replace(design, crowding=design.crowding * proposal._crowding())
    accumulator = WeightedMean(design, kernel.columns + 1, dtype)
    like = jax.eval_shape(output, proposal._like())
    eps = precision_of(like, dtype)
    valid = proposal._valid() & proposal._normalized()

    def finish(state: Weighted, count: Count) -> Estimate:
        weights = read(state.moments, accumulator, eps).part(-1)
        samples = state.moments.steps * design.lanes
        ess, normalizer = effective_size(weights, samples), _as_logarithm(weights, state.shift)
        flags = weights.flags | design.flags | flag_if(too_few(ess, samples), Status.LOW_ESS)
        if f is None:
            reading, columns, extras = normalizer, Columns(state.shift), {}
        else:
            reading = _as_ratio(state, accumulator, eps)
            columns = Columns(jax.eval_shape(lambda a: as_inexact(a, dtype), like))
            extras = {"log_normalizer": normalizer.value[0]}
        reading = reading._replace(flags=reading.flags | flags)
        plain = reading.deviation * lax.rsqrt(samples)
        return assemble(reading, columns, count, valid, ess, plain, f is None, **extras)

    return plan.complete(Run(Loop(design, kernel, plan.execution), accumulator, finish))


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
) -> Estimate:
    """Estimate the mean of `f` under the density ∝ `exp(log_target)`, as Σwf / Σw.

    The weights w are the target over the proposal, kept as logarithms. The estimate is consistent,
    with a bias of order 1/n; its variance is Σ w̄²(f − estimate)² for weights w̄ that sum to one.
    The keywords are those of `integrate`.

    Args:
        key: A JAX random key.
        f: `f(x, *args)`. It may be NaN where the target is zero.
        log_target: `log_target(x, *args)`, up to a constant; −inf where the target is zero.
        proposal: A distribution that covers the whole target. That is not checked.
        n: The most evaluations to spend.

    Example:
        >>> log_posterior = lambda x: -(x**2) / 2 - (1 - x) ** 2 / 2
        >>> est = mc.self_normalized(key, lambda x: x, log_posterior, mc.Normal(0.0, 1.0), 2**14)
        >>> print(f"{est.value:.2f}")
        0.50
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    target = function("log_target", log_target), as_distribution(proposal, "proposal")
    return plan.launch(_ratio, key, function("f", f), *target, extra_arguments(args))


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
    target = function("log_target", log_target), as_distribution(proposal, "proposal")
    return plan.launch(_ratio, key, None, *target, extra_arguments(args))
