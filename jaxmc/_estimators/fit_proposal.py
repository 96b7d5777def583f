"""Fitting a proposal to an integrand."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._engine.batching import Execution
from jaxmc._engine.checks import extra_arguments, function
from jaxmc._engine.columns import checked_output, to_columns
from jaxmc._engine.module import PyTree
from jaxmc._engine.opaque import Opaque
from jaxmc._engine.random import derive, seed_of
from jaxmc._estimators.plan import Plan
from jaxmc._measures.base import Distribution, Measure
from jaxmc._measures.foreign import as_measure

Integrand = Callable[[PyTree], Array]


class Family:
    """A kind of proposal, and how to fit it. A subclass is a frozen dataclass."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def _fit(
        self, seed: Array, f: Integrand, measure: Measure, n: int, execution: Execution
    ) -> Distribution:
        """Fit to `f`, which gives a vector, with at most `n` evaluations."""
        raise NotImplementedError

    def _require(self, n: int, least: int) -> None:
        if n < least:
            raise ValueError(f"Fitting {self} here needs n >= {least:,}; got n={n}.")


def _fit(
    key: Array, plan: Plan, f: Opaque, measure: Measure, args: Opaque, family: Family
) -> Distribution:
    measure = lax.stop_gradient(measure)

    def columns(x: PyTree) -> Array:
        return to_columns(checked_output(f(x, *args.unwrap())), measure._space.dtype)

    # A stream of its own: a proposal fitted to the very points it is then used on would be biased.
    return family._fit(derive(seed_of(key), "fit"), columns, measure, plan.n, plan.execution)


def fit_proposal(
    key: Array,
    f: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    family: Family,
    args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Distribution:
    """Fit a proposal for ∫ f d measure, aiming at the ideal density ∝ |f| × the measure's.

    The result is a pytree of arrays with no derivative: fit once, and pass it as `proposal=` under
    any method. If the pilot meets a NaN or a bad parameter, estimates that use it are `INVALID`.

    Args:
        key: A JAX random key. It may be used again for the estimate.
        f: `f(x, *args)`. For several outputs, their Euclidean norm counts.
        measure: As for `integrate`.
        n: The most evaluations of `f` to spend.
        family: `Binned(bins)`, `Separable(bins)` or `GaussianMixture(components)`.
        args: Further arguments of `f`.
        batch_size: As for `integrate`.
        mesh: As for `integrate`.

    Example:
        >>> f, box = lambda x: jnp.exp(-50 * x), mc.Box(0.0, 1.0)
        >>> proposal = mc.fit_proposal(key, f, box, 4096, family=mc.Binned(64))
        >>> print(f"{mc.integrate(key, f, box, 2**14, proposal=proposal).value:.3f}")
        0.020
    """
    if not isinstance(family, Family):
        raise TypeError(
            "family must be Binned(bins), Separable(bins) or GaussianMixture(components); "
            f"got {family!r}."
        )
    problem = function("f", f), as_measure(measure), extra_arguments(args)
    return Plan(n, batch_size=batch_size, mesh=mesh).launch(_fit, key, *problem, family)
