"""Fitting a proposal to an integrand."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._adaptive.families import Family, Searched
from jaxmc._adaptive.target import KINDS, trace_target
from jaxmc._core.checks import one_of
from jaxmc._core.module import PyTree
from jaxmc._distributions.base import Distribution, Measure
from jaxmc._distributions.convert import as_measure
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, derive, seed_of
from jaxmc._trace.program import Program


@jax.tree_util.register_static
class _Kind(str):
    """A `target`, which is static under `jit`."""


def _fit(
    plan: Plan, key: Array, f: Program, kind: str, measure: Measure, family: Family
) -> Distribution:
    # A stream of its own: a proposal fitted to the very points it is then used on would be biased.
    fitted = family._fit(derive(seed_of(key), "fit"), f, kind, lax.stop_gradient(measure), plan)
    return fitted._replace(base=None)


def fit_proposal(
    key: Array,
    f: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    family: Family | None = None,
    target: str = "value",
    args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Distribution:
    """Fit a proposal to an integrand, a posterior or an event, times the measure.

    The proposal of least variance is ∝ |f| p (Kahn and Marshall, 1953), and each family nears it.

    The result is a pytree of arrays with no derivative: fit once, and pass it as `proposal=` under
    any method. If the pilot meets a NaN or a bad parameter, estimates that use it are `INVALID`.

    Args:
        key: A JAX random key. It may be used again for the estimate.
        f: `f(x, *args)`. A search evaluates it far out in the tails too.
        measure: As for `integrate`.
        n: The most evaluations of `f` to spend. One with its gradient counts as one.
        family: By default, the mixture that the search of `probability` and `evidence` finds. It
            keeps to the measure's support, and spends from 512 to 262,144 evaluations; for a
            density, up to 1.5 million more go to further starts.
            `GaussianMixture(components)` comes of that search too. `Binned(bins)` and
            `Separable(bins)` learn from samples alone.
        target: What the density is to go with: |f| for "value", or the Euclidean norm of several
            outputs; exp f for "log", as of a log-likelihood; the event f > 0 for "level".
        args: Further arguments of `f`.
        batch_size: As for `integrate`.
        mesh: As for `integrate`.

    Example:
        >>> f, box = lambda x: jnp.exp(-50 * x), mc.Box(0.0, 1.0)
        >>> proposal = mc.fit_proposal(key, f, box, 4096, family=mc.Binned(64))
        >>> print(f"{mc.integrate(key, f, box, 2**14, proposal=proposal).value:.3f}")
        0.020
    """
    kind = _Kind(one_of("target", target, KINDS))
    if not isinstance(family := Searched() if family is None else family, Family):
        raise TypeError(
            "family must be None, Binned(bins), Separable(bins) or GaussianMixture(components); "
            f"got {family!r}."
        )
    plan, base = Plan(n, batch_size=batch_size, mesh=mesh), as_measure(measure)
    read = base._read()
    program = trace_target("f", f, kind, read._space.like, args)
    fitted = plan.launch(_fit, check_key(key), program, kind, read, family, differentiates=True)
    # The result holds the measure as it was given: it can be stored, and each use reads it anew.
    return fitted._replace(base=lax.stop_gradient(jax.tree.map(jnp.asarray, base)))
