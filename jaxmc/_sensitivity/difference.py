"""The difference of two integrals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._engine.checks import extra_arguments, function
from jaxmc._engine.estimate import Estimate
from jaxmc._engine.kernel import Space
from jaxmc._engine.module import Opaque, PyTree
from jaxmc._engine.random import seed_of
from jaxmc._estimators.controls import Controls, check_controls
from jaxmc._estimators.driver import estimate_mean
from jaxmc._estimators.estimand import Plan, Term
from jaxmc._estimators.integrate import integral_of
from jaxmc._estimators.source import Source
from jaxmc._methods.base import Method

Variates = tuple[Array, Any]


def pair_space(space: Space, common: bool) -> Space:
    """What two samples of `space` consume."""
    return space if common else space._replace(dim=2 * space.dim)


def pair_variates(u: Array, key: Any, common: bool) -> tuple[Variates, Variates]:
    """The variates of two samples, from those of `pair_space`."""
    if common:
        return (u, key), (u, key)
    return (u[: len(u) // 2], key), (
        u[len(u) // 2 :],
        None if key is None else jax.random.fold_in(key, 2**31),
    )


def subtract(a: Term, b: Term, eps: float, step: Array | float = 1.0) -> Term:
    """The term (a − b)/step, for values that were computed to the relative precision `eps`."""
    shapes = [jax.tree.map(jnp.shape, term.value) for term in (a, b)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"f and g must return one structure and shape; got {shapes[0]} and {shapes[1]}."
        )

    def quotient(x: Array, y: Array) -> Array:
        dtype = x.dtype if jnp.iscomplexobj(x) else y.dtype
        return (x.astype(dtype) - y.astype(dtype)) / jnp.asarray(step).astype(dtype)

    def noise(value: Array, x: Array, y: Array) -> Array:
        size = eps / 4 * (jnp.abs(x) + jnp.abs(y)) / jnp.asarray(step).astype(x.real.dtype)
        return jax.lax.complex(size, size) if jnp.iscomplexobj(value) else size

    value = jax.tree.map(quotient, a.value, b.value)
    return a._replace(
        value=value, ok=a.ok & b.ok, noise=jax.tree.map(noise, value, a.value, b.value)
    )


def _difference(
    key: Array,
    plan: Plan,
    f: Opaque,
    g: Opaque,
    source: Source,
    args: Opaque,
    controls: Any,
    common: Opaque,
) -> Estimate:
    shared = common.unwrap()
    first, second = (
        integral_of(f, source, args.unwrap(), controls),
        integral_of(g, source, args.unwrap(), None),
    )
    eps = max(first.eps, second.eps)

    def term(u: Array, key: Any) -> Term:
        one, other = pair_variates(u, key, shared)
        return subtract(first.term(*one), second.term(*other), eps)

    def missed(u: Array, key: Any) -> Term:
        assert first.missed is not None and second.missed is not None
        return subtract(first.missed(u, key), second.missed(u, key), eps)

    estimand = replace(
        first, term=term, space=pair_space(first.space, shared), missed=first.missed and missed
    )
    return estimate_mean(seed_of(key), estimand, plan)


def difference(
    key: Array,
    f: Callable[..., PyTree],
    g: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    common: bool = True,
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
    """Estimate ∫ f − ∫ g, with the error bar of the paired differences.

    `f` and `g` are each evaluated at most `n` times. With `common`, they see the same samples, and
    the noise that they share cancels; without it they see independent ones. The other arguments
    are those of `integrate`.

    Example:
        >>> est = mc.difference(key, jnp.exp, lambda x: 1 + x, mc.Box(0.0, 1.0), 2**14)
        >>> print(f"{est.value:.3f}")
        0.218
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    problem = function("f", f), function("g", g), Source(measure, proposal), extra_arguments(args)
    return plan.launch(_difference, key, *problem, check_controls(controls), Opaque(bool(common)))
