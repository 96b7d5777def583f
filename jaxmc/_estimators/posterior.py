"""A Bayesian model's evidence and posterior, from its likelihood and prior alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._adaptive.centring import Centring
from jaxmc._adaptive.search import budget_for, search_posterior
from jaxmc._adaptive.target import NormalTransform, Target, trace_target
from jaxmc._core.autodiff import forbid_gradient
from jaxmc._core.checks import whole_number
from jaxmc._core.columns import precision_of, to_columns
from jaxmc._core.module import Module, PyTree, size_of
from jaxmc._core.primitives import zero_depending_on
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.base import Measure
from jaxmc._distributions.convert import read_distribution
from jaxmc._driver.mean import Estimand
from jaxmc._driver.piles import piles_of, without_needless_piles
from jaxmc._driver.ratio import estimate_ratio
from jaxmc._driver.rounding import resolved_facts
from jaxmc._driver.source import Sampler, may_step
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._estimators.resampling import resampled
from jaxmc._estimators.sample import spoiled
from jaxmc._points.base import Method
from jaxmc._proposals.mixture import DefensiveMixture, staged_draw, staged_log_ratio
from jaxmc._statistics.error_bar import Caveats, Floor
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import FAULTS, EstimateError, Status, explain
from jaxmc._trace.cache import staged
from jaxmc._trace.held import StaticValue
from jaxmc._trace.program import Program
from jaxmc._trace.switches import trace_integrand

_MAX_DRAWS = 2**22
_NO_DERIVATIVE = "Draws of a posterior have no derivative. Differentiate Posterior.expect instead."


class _Fit(Module):
    """A model, and what its search found; the last three are as in `SearchResult`."""

    log_scale: Array  # The log evidence, once it is known.

    def __init__(
        self,
        log_likelihood: Program,
        prior: Measure,
        centring: Centring,
        mixture: DefensiveMixture,
        error_floor: Array,
        flags: Array,
    ) -> None:
        self.log_likelihood, self.prior, self.centring = log_likelihood, prior, centring
        self.mixture, self.error_floor, self.flags = mixture, error_floor, flags

    @property
    def transform(self) -> NormalTransform:
        """From the mixture's variates to the prior's samples."""
        return NormalTransform.of(self.prior, "posterior")._replace(centring=self.centring)


def _weighted_mean(plan: Plan, key: Array, fit: _Fit, f: Program | None, spent: int = 0) -> Outcome:
    """The posterior mean of `f`; with none, the log evidence."""
    prior, log_likelihood = fit.prior, fit.log_likelihood
    transform, dtype = fit.transform, prior._space.dtype

    def term(u: Array, key: Any) -> Term:
        z = staged_draw(fit.mixture, u)
        point = transform.at(z) if plan.eager else transform.held(z)
        log_weight = point.log_weight - staged_log_ratio(fit.mixture, z)
        log_weight += log_likelihood(point.x).astype(dtype)
        if f is None:
            return Term(jnp.zeros(0, dtype), point.ok, log_weight=log_weight)
        # Far out in a wide prior, f may overflow where its weight has underflowed twice over.
        live = ~(log_weight <= fit.log_scale + 2 * math.log(jnp.finfo(dtype).tiny))
        x = point.x if plan.eager else prior._or_typical(live, point.x)
        return Term(jnp.where(live, to_columns(f(x), dtype), 0), point.ok, log_weight=log_weight)

    def piled(x: PyTree) -> Term:
        return Term(1.0 if f is None else [f(x), 1.0], log_weight=log_likelihood(x))

    facts, jumps = resolved_facts(prior), may_step(prior, log_likelihood, f)
    piles = (piles_of(Sampler(prior), own, piled) for own in (log_likelihood, f) if own)
    estimand = Estimand(
        term,
        transform.space,
        facts.valid & facts.normalized,
        spent=spent,
        caveats=Caveats(fit.flags, facts.crowding, jumps, floors=(Floor(fit.error_floor),)),
        piles=next(filter(None, piles), ()),
        eps=precision_of(log_likelihood.like, dtype),
    )
    return estimate_ratio(seed_of(key), estimand, f, plan)


def _searched(
    plan: Plan, key: Array, log_likelihood: Program, prior: Measure, user: StaticValue
) -> tuple[Outcome, tuple[Centring, DefensiveMixture, Array]]:
    transform, budget = NormalTransform.of(prior, user.item), budget_for(plan, user.item)
    target_in = partial(Target.of, log_likelihood, "log", batch=plan.batch_size)
    found, centring = search_posterior(plan.piloting(seed_of(key)), target_in, transform, budget)
    fitted = centring, found.mixture, found.error_floor
    fit = _Fit(log_likelihood, prior, *fitted, found.flags)
    return _weighted_mean(plan, key, fit, None, found.spent), fitted


def _draws(key: Array, fit: _Fit, sizes: StaticValue) -> Any:
    """The draws, the faults that were met, and what `Reservoirs` says of their number."""
    shape, most = sizes.item
    cause = forbid_gradient(
        zero_depending_on((fit.prior, fit.log_likelihood), np.float32), _NO_DERIVATIVE
    )
    fit = lax.stop_gradient(fit)
    transform = fit.transform
    target = Target.of(fit.log_likelihood, "log", transform, None)
    held = resampled(seed_of(key), target, fit.mixture, fit.log_scale, math.prod(shape), most)
    x = jax.vmap(transform.at)(held.z + cause.astype(held.z.dtype)).x
    faults = held.flags | fit.flags
    counts = held.enough, held.distinct, held.effective
    x = spoiled(x, held.enough & (faults == 0))
    return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), x), faults, counts


class Posterior(Module):
    """What `posterior` returns: a model, and a proposal that is fitted to it. A pytree.

    It keeps the model as it was at that call, data and all, and cannot be pickled.

    Attributes:
        log_evidence: The `Estimate` that `evidence` gives. Its flags say whether the proposal fits,
            and pass to every mean. Its `diagnostics.ess` is the effective size of its sample.
    """

    def __init__(self, log_evidence: Estimate, fit: _Fit) -> None:
        self.log_evidence, self._fit = log_evidence, fit

    def _checked_fit(self) -> _Fit:
        """With the flags that are of the model and the proposal, and not of one run."""
        flags = self.log_evidence.status & ~np.int32(Status.NOT_CONVERGED | Status.JUMP)
        return self._fit._replace(flags=flags, log_scale=lax.stop_gradient(self.log_evidence.value))

    def __repr__(self) -> str:
        size = size_of(self._fit.prior._space.like)
        return (
            f"Posterior of {size} number{'s' * (size != 1)}, with log evidence {self.log_evidence}"
        )

    def expect(
        self,
        key: Array,
        f: Callable[..., PyTree],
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
        """Estimate the posterior mean of `f(x, *args)`, from `n` more evaluations and no search.

        It is Σwf / Σw, as in `self_normalized`. `jax.grad` reaches the data, the hyperparameters
        and whatever `f` reads. The keywords are those of `integrate`.
        """
        plan = Plan(n, method, rtol, atol, batch_size, mesh, progress, covariance)
        program = trace_integrand("f", f, self._fit.prior._space.like, args=args)
        return plan.launch(_weighted_mean, check_key(key), self._checked_fit(), program)

    def sample(
        self,
        key: Array,
        n: int | float,
        *,
        chains: int | None = None,
        evaluations: int | float | None = None,
        check: bool = True,
    ) -> PyTree:
        """Draw `n` equally weighted samples, stacked along a first axis, in no order.

        They are resampled from fresh weighted points, which come until about 95% of the draws are
        distinct. Bare draws can carry no flag. So if under half are distinct, or the posterior is
        flagged, this raises `EstimateError`; under `jit`, every float is NaN and every integer the
        lowest. Draws have no derivative.

        Args:
            key: A JAX random key.
            n: How many to draw, at most 2²² in all. They are held in memory.
            chains: Give so many rows of `n`, shaped (chain, draw, ...) as ArviZ takes them.
            evaluations: The most to spend. By default 1,000 for each draw, and at least 2²⁰.
            check: If False, draw even though the posterior's weights are flagged as uneven.
        """
        shape: tuple[int, ...] = (whole_number("n", n, 1, _MAX_DRAWS),)
        if chains is not None:
            shape = (whole_number("chains", chains, 1, _MAX_DRAWS // shape[0]), *shape)
        count = math.prod(shape)
        most = min(max(1000 * count, 2**20), 2**31 - 1) if evaluations is None else evaluations
        sizes = StaticValue((shape, whole_number("evaluations", most, 1, 2**31 - 1)))
        fit = self._checked_fit()
        fit = fit if check else fit._replace(flags=fit.flags & FAULTS)
        x, faults, (enough, distinct, effective) = staged(_draws, check_key(key), fit, sizes)
        if not is_traced(faults) and faults:
            anyway = ["To have the draws anyway, pass check=False."] * (not faults & FAULTS)
            raise EstimateError(
                "\n".join(["The posterior is flagged.", *explain(int(faults)), *anyway])
            )
        if not is_traced(enough) and not enough:
            raise EstimateError(
                f"Too few points carry the weight: {float(effective):,.0f} in effect, for which "
                f"{int(distinct):,} of the {count:,} draws are distinct. Raise evaluations from "
                f"{int(most):,}, or ask for fewer draws; or give posterior a larger n."
            )
        return x


def _posterior(
    user: str, plan: Plan, key: Array, log_likelihood: Any, prior: Any, args: Any
) -> Posterior:
    prior = without_needless_piles(read_distribution(prior, f"{user}'s prior"))
    program = trace_target("log_likelihood", log_likelihood, "log", prior._space.like, args)
    log_evidence, (centring, mixture, floor) = plan.launch(
        _searched, check_key(key), program, prior, StaticValue(user), differentiates=True
    )
    return Posterior(
        log_evidence, _Fit(program, prior, centring, mixture, floor, log_evidence.status)
    )


def posterior(
    key: Array,
    log_likelihood: Callable[..., Any],
    prior: Any,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Posterior:
    """Search for a posterior once, and keep what gives its evidence, its means and its draws.

    The arguments and the method are those of `evidence`. For a NumPyro model, see `from_numpyro`.

    Example:
        >>> log_likelihood = lambda x: jax.scipy.stats.norm.logpdf(1.0, x)
        >>> post = mc.posterior(key, log_likelihood, mc.Normal(0.0, 1.0), 2**14)
        >>> print(f"{post.log_evidence.value:.2f} {post.expect(key, lambda x: x, 2**14).value:.2f}")
        -1.52 0.50
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    return _posterior("posterior", plan, key, log_likelihood, prior, args)


def evidence(
    key: Array,
    log_likelihood: Callable[..., Any],
    prior: Any,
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
    """Estimate log ∫ exp(log_likelihood(x, *args)) d prior(x), without underflow.

    This is importance sampling: the log of the mean of likelihood · prior / q. A search tempers
    from the prior to the posterior (Del Moral, Doucet and Jasra, 2006), and fits a defensive
    mixture q to its modes (Cappé et al., 2008). That is frozen, so the exponential of the estimate
    is unbiased. `jax.grad` reaches the parameters of the likelihood and of the prior. For the
    posterior itself, see `posterior`. The keywords are those of `integrate`.

    Args:
        key: A JAX random key.
        log_likelihood: `log_likelihood(x, *args)`, one real number; −inf where the data rule `x`
            out. It must not be NaN anywhere that the prior reaches.
        prior: A distribution of at most 1,024 dimensions, such as a `Uniform`, a `Joint`, a `Chain`
            or one of NumPyro's.
        n: The most evaluations to spend, at least 1,024. The search takes up to half, and one with
            its gradient counts as one.

    Example:
        >>> log_likelihood = lambda x: jax.scipy.stats.norm.logpdf(1.0, x)
        >>> print(f"{mc.evidence(key, log_likelihood, mc.Normal(0.0, 1.0), 2**14).value:.2f}")
        -1.52
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    return _posterior("evidence", plan, key, log_likelihood, prior, args).log_evidence
