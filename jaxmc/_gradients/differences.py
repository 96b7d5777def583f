"""The difference of two integrals on common variates, and gradients by difference quotients."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.checks import one_of
from jaxmc._core.columns import as_inexact
from jaxmc._core.module import PyTree
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.parameters import parameters
from jaxmc._driver.controls import Controls
from jaxmc._driver.integral import Integral
from jaxmc._driver.mean import Estimand, estimate_mean
from jaxmc._engine.design import Space
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._gradients.model import GradientEstimator, Model, Part
from jaxmc._points.base import Method
from jaxmc._statistics.estimate import Estimate
from jaxmc._trace.held import StaticValue
from jaxmc._trace.program import Program
from jaxmc._trace.switches import trace_integrand

Variates = tuple[Array, Any]
_RESOLVED = 16  # A step must span this many floats.


def pair_space(space: Space, common: bool) -> Space:
    """What two samples of `space` consume."""
    return space if common else space._replace(dim=2 * space.dim)


def pair_variates(u: Array, key: Any, common: bool) -> tuple[Variates, Variates]:
    """The variates of two samples, from those of `pair_space`."""
    if common:
        return (u, key), (u, key)
    half, other = len(u) // 2, None if key is None else jax.random.fold_in(key, 2**31)
    return (u[:half], key), (u[half:], other)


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
    rounding = jax.tree.map(noise, value, a.value, b.value)
    return a._replace(value=value, ok=a.ok & b.ok, noise=rounding)


def _difference(
    plan: Plan, key: Array, integral: Integral, g: Program, common: StaticValue
) -> Outcome:
    shared = common.item
    first, second = integral.estimand(), Integral(g, integral.sampler, None).estimand()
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
        caveats=first.caveats._replace(jumps=first.caveats.jumps or second.caveats.jumps),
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

    With common random numbers, one sample has the variance Var f + Var g − 2 Cov(f, g) (Glasserman
    and Yao, Manage. Sci. 38, 1992).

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
    other = trace_integrand("g", g, integral.sampler.measure._space.like, args=args)
    return plan.launch(_difference, check_key(key), integral, other, StaticValue(bool(common)))


class FiniteDifference(GradientEstimator):
    """Difference quotients, for a `Simulator`, a jump, or code that JAX cannot differentiate.

    The central one is (f(θ + h) − f(θ − h))/2h, and the forward one (f(θ + h) − f(θ))/h
    (Glasserman, *Monte Carlo methods in financial engineering*, section 7.1).

    The error bar covers the sampling and rounding errors, but not the quotient's own bias, of
    order step² (central) or step (forward). For P parameters a sample costs 2P evaluations
    (central) or P + 1 (forward), all counted in `n`. A step too small for a parameter's precision
    raises, or under `jit` is `INVALID`.

    Args:
        step: One positive number, used for every parameter.
        scheme: `"central"` or `"forward"`.
        common: Share the random variates of both sides. If not, the variance grows as 1/step².
    """

    _static = ("scheme", "common")
    _advice = "The step is too small for the parameters' precision. Raise it, or work in float64."

    def __init__(self, step: ArrayLike, *, scheme: str = "central", common: bool = True) -> None:
        (self.step,) = parameters("FiniteDifference", step=step)
        traced = is_traced(step)
        if self.step.shape != () or not (traced or 0 < self.step < np.inf):
            raise ValueError(f"step must be one positive number; got {step}.")
        self.scheme, self.common = one_of("scheme", scheme, ("central", "forward")), bool(common)

    def _refusal(self, model: Model) -> Array:
        theta = model.theta
        eps = max(float(jnp.finfo(a.dtype).eps) for a in model._reals())
        step = jnp.asarray(self.step).astype(theta.dtype)
        return ~((step > _RESOLVED * eps * jnp.abs(theta)).all() & jnp.isfinite(step))

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        theta, base = model.theta, model.integral_at(model.theta, with_controls=True).estimand()
        step, central = jnp.asarray(self.step).astype(theta.dtype), self.scheme == "central"
        above, below = theta + step, theta - step if central else theta

        def each_side(function: Callable[[Array], PyTree], moved: Array) -> PyTree:
            axes = jnp.arange(theta.size, dtype=np.int32)
            # A map, not a vmap: each evaluation may be as wide as a batch.
            return lax.map(
                lambda i: function(jnp.where(axes == i, moved, theta)), axes, batch_size=8
            )

        def quotient(part: Part, common: bool) -> Callable[[Array, Any], Term]:
            def term(u: Array, key: Any) -> Term:
                one, other = pair_variates(u, key, common)

                def at(variates: Any) -> Callable[[Array], Term]:
                    return lambda t: part(model.integral_at(t), *variates)

                high = each_side(at(one), above)
                low = each_side(at(other), below) if central else at(other)(theta)
                each = jax.vmap(subtract, (0, 0 if central else None, None, 0), -1)
                result = each(high, low, base.eps, above - below)
                weight = None if result.weight is None else result.weight[0]
                controls = model.controls_at(part, *one)
                return result._replace(ok=jnp.all(result.ok), weight=weight, controls=controls)

            return term

        def valid(moved: Array) -> Array:
            return each_side(lambda t: model.source_at(t).facts().valid, moved).all()

        return replace(
            base,
            term=quotient(Integral.term, self.common),
            space=pair_space(base.space, self.common),
            valid=base.valid & valid(above) & valid(below),
            across=None,
            cost=2 * theta.size if central else theta.size + 1,
            missed=base.missed and quotient(Integral.missed, True),
        )
