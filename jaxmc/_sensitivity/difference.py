"""The difference of two integrals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxmc._base.columns import as_inexact
from jaxmc._base.module import PyTree
from jaxmc._driver.controls import Controls
from jaxmc._driver.integral import Integral
from jaxmc._driver.mean import estimate_mean
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._methods.base import Method
from jaxmc._program.held import Pinned
from jaxmc._program.program import Program, trace_integrand
from jaxmc._sensitivity.pairs import pair_space, pair_variates, subtract
from jaxmc._statistics.estimate import Estimate


def _difference(plan: Plan, key: Array, integral: Integral, g: Program, common: Pinned) -> Outcome:
    shared = common.item
    first, second = integral.estimand(), Integral(g, integral.source, None).estimand()
    eps = max(first.eps, second.eps)

    def term(u: Array, key: Any) -> Term:
        one, other = pair_variates(u, key, shared)
        return subtract(first.term(*one), second.term(*other), eps)

    def missed(u: Array, key: Any) -> Term:
        assert first.missed is not None and second.missed is not None
        return subtract(first.missed(u, key), second.missed(u, key), eps)

    space = pair_space(first.space, shared)
    ahead, behind = (Term(as_inexact(each.known, space.dtype)) for each in (first, second))
    estimand = replace(
        first,
        term=term,
        across=lambda u, key: term(u, key).value,
        space=space,
        missed=first.missed and missed,
        piles=first.piles + second.piles,
        known=subtract(ahead, behind, eps).value,
        jumps=first.jumps or second.jumps,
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
    covariance: bool = False,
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
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress, covariance)
    integral = Integral.read(f, measure, args, proposal, controls)
    other = trace_integrand("g", g, integral.source.measure._space.like, args=args)
    return plan.launch(_difference, check_key(key), integral, other, Pinned(bool(common)))
