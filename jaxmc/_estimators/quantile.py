"""Quantiles of an output, and its mean beyond them.

A pilot guesses each quantile. The main run sums the weights in bins that are finest there and cover
all the reals, so its memory is flat in `n`, and a poor guess only widens the error bar.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._adaptive.auto import Auto
from jaxmc._adaptive.loop import independent_terms, largest_round
from jaxmc._adaptive.search import budget_for
from jaxmc._adaptive.subset import FAR, search_tails
from jaxmc._adaptive.target import NormalTransform, can_search, trace_target
from jaxmc._boundary.rule import Setting
from jaxmc._core.tracing import concrete_value, is_traced
from jaxmc._distributions.convert import read_distribution
from jaxmc._distributions.probit import standard_quantile
from jaxmc._driver.binned import run_binned
from jaxmc._driver.integral import Integral
from jaxmc._driver.mean import Estimand, set_up
from jaxmc._driver.piles import piles_of
from jaxmc._driver.rounding import grain_of, is_coarse, resolved_facts
from jaxmc._driver.source import Sampler, WeightedDraw, may_step
from jaxmc._engine.design import Space
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, derive, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._estimators.tail_derivatives import (
    Moved,
    Output,
    Solved,
    moving_quantiles,
    moving_shortfalls,
)
from jaxmc._estimators.tail_errors import Asked, TailFinisher
from jaxmc._points.base import Method
from jaxmc._proposals.mixture import DefensiveMixture, staged_draw, staged_log_ratio
from jaxmc._statistics.bins import Bins, Label
from jaxmc._statistics.error_bar import Caveats, Floor
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.quantiles import Guess, Tails, origins_of
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.held import StaticValue
from jaxmc._trace.program import Program
from jaxmc._trace.stages import stage

_MOST_QUANTILES, _FEWEST, _FEWEST_TO_SEARCH = 256, 8, 2**12


class _Sampled(Output):
    def __init__(self, f: Program, sampler: Sampler) -> None:
        self.f, self.sampler = f, sampler

    @property
    def space(self) -> Space:
        return self.sampler.space

    def draw(self, u: Array, key: Any, across: bool = False) -> WeightedDraw:
        drawn = self.sampler.draw(u, key)
        return drawn._replace(x=self.f(drawn.x).astype(u.dtype))


class _Searched(Output):
    def __init__(self, f: Program, transform: NormalTransform, mixture: DefensiveMixture) -> None:
        self.f, self.transform, self.mixture = f, transform, mixture

    @property
    def space(self) -> Space:
        return self.transform.space

    def draw(self, u: Array, key: Any, across: bool = False) -> WeightedDraw:
        z = standard_quantile(u) if across else staged_draw(self.mixture, u)
        point = self.transform.followed(z)
        log_weight = point.log_weight - (0 if across else staged_log_ratio(self.mixture, z))
        return WeightedDraw(self.f(point.x).astype(u.dtype), (jnp.exp(log_weight),), point.ok)


def _pilot(
    seed: Array, output: Output, tails: Tails, plan: Plan, left: int
) -> tuple[Guess, Any, int]:
    """The guess, the faults that its samples met, and their number."""

    def term(u: Array, key: Any) -> Term:
        drawn = output.draw(u, key)
        weight = drawn.weigh(jnp.ones((), u.dtype), u.dtype)
        return Term((jnp.where(weight == 0, 0, drawn.x), weight), drawn.ok)

    kernel = Kernel(term, output.space, plan)
    count = min(plan.pilot_size(256, min(max(left // 32, 16), 2**12), 2**16), largest_round(kernel))
    seen = independent_terms(derive(plan.piloting(seed), "guess"), kernel, count)
    faults = flag_if(jnp.isnan(seen.value).any(), Status.NONFINITE)
    faults |= flag_if(~jnp.all(seen.ok), Status.INVALID)
    y, weights = seen.value[:, 0]
    return stage(Guess.of)(y, weights, tails), faults, count


def _estimate(
    plan: Plan, key: Array, f: Program, sampler: Sampler, tails: Tails, how: StaticValue
) -> Outcome:
    (shape, shortfall, searches, coarse), seed, measure = how.item, seed_of(key), sampler.measure
    output: Output = _Sampled(f, sampler)
    still, spent, guide = lax.stop_gradient(tails), 0, None
    if searches:
        transform, budget = NormalTransform.of(measure, "Auto"), budget_for(plan, "Auto")
        given = f.frozen(), lax.stop_gradient(transform), still, budget, plan.batch_size
        result = search_tails(plan.piloting(seed), *given)
        output, spent, guide = _Searched(f, transform, result.mixture), result.spent, result.mixture
    guess, faults, count = _pilot(seed, output, still, plan, plan.n - spent)

    def columns(y: Array) -> Array:
        past = still.sign * (y - guess.centre)
        return jnp.maximum(past, 0) if shortfall else (past >= 0).astype(y.dtype)

    def alike(y: Array) -> Array:
        """In units that make a pilot weigh all the tails alike."""
        return columns(y) / still.mass

    if searches:
        floor = result.error_floor + (transform.dim + 32) * float(jnp.finfo(output.space.dtype).eps)
        caveats = Caveats(result.flags, jumps=may_step(measure, f), floors=(Floor(floor),))
        valid = resolved_facts(measure).valid
        estimand = Estimand(partial(output.term, alike), output.space, valid, caveats=caveats)
    else:
        outline = Program.of(lambda x: alike(f(x).astype(output.space.dtype)), measure._space.like)
        estimand = Integral(outline, sampler, None).estimand()
    # A pile on which f is singular passes for an atom, and the tails' columns are flat there.
    kept, false_atoms = len(estimand.piles), piles_of(sampler, f, lambda x: Term(f(x)))
    estimand = replace(
        estimand,
        piles=estimand.piles + false_atoms,
        valid=estimand.valid & (still.mass > 0).all(),
        spent=spent + count,
        taken=spent + count,
        caveats=estimand.caveats.added(faults),
        held=(output, tails),
    )
    setup, edges = set_up(seed, estimand, plan), stage(Guess.edges)(guess)
    piled = sum(loss.shares.max() for loss in setup.found.piled[kept:]) > 1 / plan.n
    setup = setup._replace(found=setup.found._replace(piled=setup.found.piled[:kept]))

    def term(u: Array, key: Any) -> Term:
        drawn = output.draw(u, key)
        value = jnp.where(jnp.isnan(drawn.x), np.nan, columns(drawn.x).max())
        value, weight = drawn.weigh((value, jnp.ones((), u.dtype)), u.dtype)
        label = Label(weight=weight, position=drawn.x)
        return Term(value + 0 * weight, drawn.ok, labels=label)

    def moving(state: Bins, finisher: Any, setting: Setting) -> Moved:
        found = stage(TailFinisher.located)(finisher._replace(held=()), state)
        solved = Solved(output, tails, found, setting)
        if not shortfall:
            return moving_quantiles(solved)
        return moving_shortfalls(solved, finisher.excesses(state, found).sum(0))

    grain = grain_of(measure, f) if coarse else 0.0
    asked = Asked(tails, guess.tie, origins_of(edges) if shortfall else None, grain, piled)
    finisher = partial(TailFinisher, setup, asked, shape, searches or sampler.proposal is not None)
    return run_binned(setup, term, edges, finisher, moving, asked.origins, guide)


def _launch(
    key: Array, plan: Plan, f: Any, measure: Any, args: Any, proposal: Any, q: Any, shortfall: bool
) -> Estimate:
    sampler = Sampler.read(read_distribution(measure, "The measure of a quantile"), proposal)
    xp: Any = jnp if is_traced(q) else np
    q, dtype = xp.asarray(q), sampler.space.dtype
    if q.ndim > 1 or not 0 < q.size <= _MOST_QUANTILES or q.dtype.kind not in "fiu":
        raise ValueError(
            f"q must be a number, or a vector of up to {_MOST_QUANTILES}; got {q.dtype} of shape "
            f"{q.shape}."
        )
    known = None if (known := concrete_value(q)) is None else np.asarray(known, float)
    if known is not None and not ((known > 0) & (known < 1)).all():
        raise ValueError(f"q must lie strictly between 0 and 1, as 0.99 does; got {known}.")
    if plan.n < _FEWEST:
        raise ValueError(f"A quantile needs n >= {_FEWEST}; got n={plan.n}.")
    # The tail's mass is taken before it is rounded: 1 − 1e-9 is 1 in float32.
    each = xp.where((q > 0) & (q < 1), q, np.nan).ravel()
    upper = (each > 0.5) | shortfall
    mass, sign = xp.where(upper, 1 - each, each), xp.where(upper, 1, -1)
    far = known is None or np.minimum(1 - known, 1 if shortfall else known).min() <= FAR
    searches = isinstance(plan.method, Auto) and proposal is None and plan.n >= _FEWEST_TO_SEARCH
    searches = bool(searches and far and can_search(sampler.measure))
    how = StaticValue((q.shape, shortfall, searches, bool(is_coarse(sampler.measure))))
    program = trace_target("f", f, "number", sampler.measure._space.like, args)
    tails = Tails(mass.astype(dtype), sign.astype(dtype))
    return plan.launch(_estimate, check_key(key), program, sampler, tails, how)


def quantile(
    key: Array,
    f: Callable[..., Any],
    measure: Any,
    n: int | float,
    *,
    q: Any,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    covariance: bool = False,
) -> Estimate:
    """Estimate the least t with P(f(X, *args) ≤ t) ≥ q: a median, say, or a value at risk.

    An atom comes out exactly. With fewer than ten samples beyond the quantile it is flagged, and
    with none it is NaN too; `method=Auto()` searches for a far tail. `jax.grad` gives the mean of
    ∂f where f equals the quantile. The keywords not listed here are those of `integrate`.

    Args:
        key: A JAX random key.
        f: `f(x, *args)`, one real number.
        measure: A distribution.
        n: The most evaluations to spend, at least 8. A pilot takes up to a few percent.
        q: A number strictly between 0 and 1, or a vector of up to 256. The result has its shape.

    Example:
        >>> print(f"{mc.quantile(key, jnp.exp, mc.Normal(0.0, 0.5), 2**16, q=0.99).value:.1f}")
        3.2
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress, covariance)
    return _launch(key, plan, f, measure, args, proposal, q, shortfall=False)


def expected_shortfall(
    key: Array,
    f: Callable[..., Any],
    measure: Any,
    n: int | float,
    *,
    q: Any,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    covariance: bool = False,
) -> Estimate:
    """Estimate the mean of `f` over the highest 1 − q of its distribution. See `quantile`.

    An atom at the quantile counts by the share of it that lies in that tail (Rockafellar and
    Uryasev, 2002), so the result is convex in whatever `f` is convex in. For a lower tail, negate
    `f`.

    Example:
        >>> est = mc.expected_shortfall(key, jnp.exp, mc.Normal(0.0, 0.5), 2**18, q=0.99)
        >>> print(f"{est.value:.1f}")
        3.8
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress, covariance)
    return _launch(key, plan, f, measure, args, proposal, q, shortfall=True)
