"""The sum of the terms of `multilevel`, and their shares of its budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.columns import Columns, precision_of, to_columns
from jaxmc._core.module import stacked
from jaxmc._core.numerics import ceil_power_of_two, every, floor_power_of_two, in_quadrature
from jaxmc._engine.plan import Plan, stage_samples
from jaxmc._engine.run import grown
from jaxmc._estimators.level_corrections import Level
from jaxmc._points.replicated import MAX_LENGTH
from jaxmc._statistics.assemble import assemble
from jaxmc._statistics.correlation import normalized, scaled
from jaxmc._statistics.error_bar import (
    CONSTANT_ROUNDINGS,
    REFUTING_CONFIDENCE,
    REFUTING_ROUNDINGS,
    STEP_FLOOR,
    Caveats,
    Summary,
    bias_flag,
    half_width,
    summarize,
)
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.reports import Levels
from jaxmc._statistics.status import FAULTS, Status, flag_if, union_of
from jaxmc._trace.support import known_outputs

_PILOT_SHARE, _FEWEST = 16, 32
_MARGIN = 1 - 1e-5  # For the rounding of a sum of prices, which must never pass n.
# The share by which a level's mean may depart from a geometric decay; and the doubt, before any is
# seen, that each level halves the mean, in halvings.
_DECAY_MISFIT, _DECAY_PRIOR = 0.1, 0.5
# The decay is fitted to this many differences, since earlier ones may not follow it yet; and it is
# sought between so many halvings a level.
_FITTED_LEVELS, _DECAY_ORDERS = 4, (0.1, 4.0)
# The last difference counts for at least its size less this many standard errors.
_SURE_ERRORS = 2.0
# No variance is forecast to fall faster than this power of n, which is that of scrambled nets on a
# smooth integrand (Owen, 1997).
_FASTEST_RATE = 3.0
# A difference of levels is heavy-tailed by nature, and the sum of several is less so. One sets
# `HEAVY_TAIL` only if it has this share of the whole variance.
_LEADING_LEVEL = 0.5


class Forecast(NamedTuple):
    """Variances (levels, columns) of the levels' means at one unit, and the powers they fall by."""

    variances: Array
    rates: Array

    def at(self, units: Array) -> Array:
        """Those after so many units of each level."""
        return self.variances * units.astype(self.rates.dtype)[:, None] ** -self.rates


class Hierarchy(NamedTuple):
    """How the levels differ.

    Attributes:
        costs: That of a sample of each one's term.
        finest: That of an evaluation on the last level alone.
        doublings: How many times the resolution doubles from one to the next.
        to_limit: Whether the error bar is about the limit of the levels, and not the last.
        own_tails: Whether a later level may have a heavier tail than the first.
    """

    costs: tuple[float, ...]
    finest: float
    doublings: float = 1.0
    to_limit: bool = False
    own_tails: bool = True


def least_budget(costs: Sequence[float], samples: int = _FEWEST) -> int:
    """What so many `samples` of each level cost, for the pilot and then for the estimate."""
    return 2 * sum(math.ceil(samples * cost) for cost in costs)


def check_affordable(n: int, costs: Sequence[float], samples: int = _FEWEST) -> None:
    """Refuse an `n` below that."""
    if n < (needed := least_budget(costs, samples)):
        raise ValueError(
            f"{len(costs)} levels need n >= {needed:,}, for a pilot and then {samples} samples of "
            f"each; got n={n}. Raise n, or use fewer levels."
        )


class Budget(NamedTuple):
    """What each level may spend. The pilot runs one unit of each.

    Attributes:
        n: The evaluations at level 0 that there are to spend.
        length: The indices in each level's unit, a power of two.
        prices: The evaluations that a unit counts for.
        most: The most units that each level can run.
    """

    n: int
    length: list[int]
    prices: list[int]
    most: list[int]

    @classmethod
    def of(cls, plan: Plan, costs: Sequence[float], replicates: int) -> Budget:
        """For levels whose samples have these `costs`, on designs with so many `replicates`."""
        pilot = plan.n // _PILOT_SHARE
        pilot = pilot if plan.tolerance is None else min(pilot, stage_samples(plan.n))
        least = ceil_power_of_two(-(-_FEWEST // replicates))
        check_affordable(plan.n, costs, least * replicates)
        pilot = min(
            pilot, plan.n // 2 - sum(math.ceil(least * replicates * cost) + 1 for cost in costs)
        )
        wanted = (max(int(pilot / len(costs) / cost / replicates), 1) for cost in costs)
        length = [min(max(floor_power_of_two(own), least), MAX_LENGTH >> 10) for own in wanted]
        prices = [
            math.ceil(own * replicates * cost) for own, cost in zip(length, costs, strict=True)
        ]
        pairs = zip(length, prices, strict=True)
        return cls(
            plan.n, length, prices, [min(plan.n // p, MAX_LENGTH // s, 2**29) for s, p in pairs]
        )

    def spent(self, units: Array) -> Count:
        """The evaluations of the pilot and of so many units."""
        return Count.of(np.array(self.prices, np.int64), units + 1).total()

    def shared_out(
        self, units: Array, forecast: Forecast, doubling: bool, enough: Any, growth: float
    ) -> Array:
        """More `units`, each step going where it takes most from the variance for its price.

        It ends when the variance of every column is down to `enough`, or no step can be afforded
        within `n` and within a `growth` by this factor. Under independent points that is Giles's
        optimum, samples ∝ √(variance / cost).
        """
        dtype = forecast.rates.dtype
        prices = (np.array(self.prices) / self.n).astype(dtype)

        def price(units: Array) -> Array:
            return prices * units.astype(dtype)

        left = jnp.minimum(_MARGIN - float(prices.sum()), growth * price(units).sum())

        def offers(units: Array) -> tuple[Array, Array]:
            more = grown(units, doubling)
            extra = price(more - units)
            fits = (price(units).sum() + extra <= left) & (more <= np.array(self.most, np.int32))
            gain = (forecast.at(units) - forecast.at(more)).sum(1) / extra
            return more, jnp.where(fits, gain, -1)

        def going(units: Array) -> Array:
            return (offers(units)[1].max() >= 0) & (forecast.at(units).sum(0) > enough).any()

        def step(units: Array) -> Array:
            more, gains = offers(units)
            return jnp.where(np.arange(len(units)) == jnp.argmax(gains), more, units)

        return lax.while_loop(going, step, units)


def _refuted(terms: Summary, fine: Summary) -> Array:
    """Whether a level's coarse samples belie the mean of the level below, as Giles checks."""
    halves = [half_width(r.stderr, r.dof, REFUTING_CONFIDENCE) for r in (terms, fine)]
    halves = [h + REFUTING_ROUNDINGS * fine.rounding for h in halves]
    gap = jnp.abs(fine.value[1:] - terms.value[1:] - fine.value[:-1])
    # The few samples of a fine level may all agree by chance, where those of another do not.
    varies = fine.deviation > CONSTANT_ROUNDINGS * fine.rounding
    trusted = ((fine.flags[1:] | fine.flags[:-1]) == 0) & (varies[1:] == varies[:-1])
    return (trusted & (gap > halves[0][1:] + halves[1][1:] + halves[1][:-1])).any(0)


@dataclass(frozen=True)
class TelescopingSum:
    """The `levels`, their `hierarchy`, and the `accumulator` that they share.

    Its summaries have a first axis for the level, and then the columns of the terms and of `f`.
    """

    levels: Sequence[Level]
    hierarchy: Hierarchy
    accumulator: Mean
    covariance: bool
    tag: Array

    @property
    def _outputs(self) -> int:
        return self.accumulator.columns // 2

    def _parts(self, summaries: Summary) -> tuple[Summary, Summary]:
        size = self._outputs
        terms, fine = (
            jax.tree.map(lambda a, s=s: a[:, s : s + size], summaries) for s in (0, size)
        )
        return terms, fine

    def _samples(self, states: Sequence[Moments]) -> Array:
        return jnp.stack([state.length for state in states]) * self.accumulator.replicates

    def read(self, states: Sequence[Moments]) -> Summary:
        """The summary of each level."""
        accumulator, moments, dtype = self.accumulator, stacked(states), self.accumulator.dtype
        eps = max(precision_of(level.fine.like, dtype) for level in self.levels)
        crowding = jnp.stack([jnp.asarray(a.facts().crowding, dtype) for a in self.levels])
        jumps = np.array([level.jumps and accumulator.contrast is None for level in self.levels])

        def summarized(own: Moments, crowding: Array, jumps: Any) -> Summary:
            return summarize(own, accumulator, eps, Caveats(crowding=crowding, jumps=jumps))

        summaries = jax.vmap(summarized)(moments, crowding, jumps)
        # A level that was zero in every sample may yet differ now and then, as those below it did.
        sizes = jnp.maximum(moments.high, -moments.low).max((2, 3))
        below = [sizes[0] * float(any(level.jumps for level in self.levels))]
        for size in sizes[1:-1]:
            below.append(jnp.where(size > 0, size, below[-1]))
        unseen = jnp.stack([0 * sizes[0], *below]) / self._samples(states)[:, None]
        unseen = jnp.where(summaries.hits == 0, STEP_FLOOR * unseen, 0)
        return summaries.raised(unseen)

    def forecast(self, summaries: Summary, states: Sequence[Moments], units: Array) -> Forecast:
        """What more samples would give, in shares of each column's variance now."""
        terms, samples = self._parts(summaries)[0], self._samples(states)[:, None]
        whole = in_quadrature(terms.stderr)[None]
        shares = safe_divide(terms.stderr, whole) ** 2 - safe_divide(terms.rounding, whole) ** 2
        rates = jnp.ones_like(shares)
        if self.accumulator.contrast is None:
            # One point of a replicate is an independent draw, and the rest have gained this much.
            gain = 2 * jnp.log(terms.deviation / terms.stderr) - jnp.log(samples)
            rates += jnp.nan_to_num(gain) / jnp.log(
                jnp.maximum(samples / self.accumulator.replicates, 4)
            )
        rates = jnp.where(terms.hits == 0, 2, jnp.clip(rates, 1, _FASTEST_RATE))
        scale = units.astype(rates.dtype)[:, None] ** rates
        return Forecast(jnp.nan_to_num(jnp.maximum(shares, 0)) * scale, rates)

    def total(self, summaries: Summary) -> Summary:
        """The summary of the sum."""
        terms, fine = self._parts(summaries)
        stderr, rounding = in_quadrature(terms.stderr), terms.rounding.sum(0)
        shares = lax.stop_gradient(safe_divide(terms.stderr, stderr[None]) ** 2)
        leading = (shares >= _LEADING_LEVEL) & self.hierarchy.own_tails
        leading |= (np.arange(len(shares)) == 0)[:, None]
        heavy = (leading & (terms.flags & np.int32(Status.HEAVY_TAIL) != 0)).any(0)
        known = to_columns(known_outputs(self.levels[-1].fine), stderr.dtype) == 0
        flags = (
            jnp.bitwise_or.reduce(terms.flags & FAULTS, axis=0)
            | flag_if(heavy, Status.HEAVY_TAIL)
            | flag_if((fine.hits == 0).all(0) & ~known, Status.NO_SIGNAL)
            | flag_if(_refuted(*lax.stop_gradient((terms, fine))), Status.INVALID)
        )
        return Summary(
            value=terms.value[::-1].sum(0),
            stderr=jnp.maximum(stderr, rounding),
            sampling=in_quadrature(terms.sampling),
            rounding=rounding,
            deviation=fine.deviation[-1],
            dof=jnp.fmax(shares.sum(0) ** 2 / (shares**2 / terms.dof).sum(0), terms.dof.min(0)),
            tail_index=jnp.take_along_axis(terms.tail_index, shares.argmax(0)[None], 0)[0],
            effective_count=safe_divide(shares.sum(0), (shares**2 / terms.effective_count).sum(0)),
            hits=fine.hits.sum(0),
            nonfinite=terms.nonfinite.sum(0),
            flags=flags,
        )

    def estimate(
        self, summaries: Summary, states: Sequence[Moments], count: Count, flags: Array | int = 0
    ) -> Estimate:
        """The estimate, with any further `flags`, before its bias is held against it."""
        total, terms, columns = self.total(summaries), self._parts(summaries)[0], self.columns
        samples, dtype = self._samples(states), self.accumulator.dtype
        extras: dict[str, Any] = {}
        if self.covariance:
            each = jax.vmap(lambda m: self.accumulator.correlation(m, columns.size))(
                stacked(states)
            )
            shares = safe_divide(terms.sampling, total.sampling[None])
            extras["sampled"] = normalized(scaled(each, shares).sum(0))
        seen = lax.stop_gradient(terms)
        bias = remaining_bias(seen.value, seen.stderr, self.hierarchy.doublings)
        extras["bias"] = columns.result(bias, jnp.hypot)
        if self.hierarchy.to_limit:
            # A sum of further corrections that exceeds the last one is no safe extrapolation.
            slow = bias > jnp.abs(seen.value[-1])
            flags |= bias_flag(jnp.where(slow, bias, 0), total.stderr, total.dof)
            total = total._replace(stderr=in_quadrature(jnp.stack([total.stderr, bias])))
        extras["levels"] = Levels(
            columns.result(seen.value.T),
            columns.result(seen.stderr.T, jnp.hypot),
            columns.result(seen.deviation.T**2, jnp.add),
            samples,
            jnp.asarray(self.hierarchy.costs, dtype),
        )
        # What the finest level alone would give, for one evaluation a sample.
        alone = total.deviation * lax.rsqrt(count.as_float(dtype) / self.hierarchy.finest)
        valid = every(level.facts().valid for level in self.levels)
        total = total._replace(flags=total.flags | flags)
        return assemble(total, columns, count, valid, samples.sum(), alone, self.tag, **extras)

    @property
    def columns(self) -> Columns:
        """Those of the output."""
        return Columns(self.levels[0].like)


def flagged(estimate: Estimate, flags: Array) -> Estimate:
    """`estimate` with these `flags`, and `NOT_CONVERGED` where its bias exceeds its error bar."""
    seen = estimate.diagnostics
    biased = jax.tree.map(bias_flag, seen.bias, estimate.stderr, seen.dof)
    each = jax.tree.map(lambda own, bias: own | bias | flags, seen.flags, biased)
    return estimate._replace(status=union_of(each), diagnostics=replace(seen, flags=each))


def remaining_bias(means: Array, errors: Array, doublings: float = 1.0) -> Array:
    """The size of the sum of all further levels' means, from those (levels, columns) so far.

    A geometric decay is fitted to the last few (Giles, Acta Numerica 24, 2015). Where they are
    lost in their noise it is taken as a halving for each of a level's `doublings`, as under
    Euler's scheme and in a nested mean.
    """
    means, errors = (a[1:][-_FITTED_LEVELS:] for a in (means, errors))
    unit = jnp.maximum(jnp.abs(means), errors).max(0)
    means, errors = safe_divide(means, unit[None]), safe_divide(errors, unit[None])
    doubts = errors**2 + (_DECAY_MISFIT * means) ** 2
    weights = 1 / jnp.maximum(doubts, float(jnp.finfo(means.dtype).eps) ** 2)[None]
    orders = np.linspace(*_DECAY_ORDERS, 40).astype(means.dtype)
    shapes = np.exp2(doublings * np.outer(orders, np.arange(len(means))[::-1])).astype(means.dtype)[
        ..., None
    ]
    last = (weights * shapes * means[None]).sum(1) / (weights * shapes**2).sum(1)
    misfit = (weights * (means[None] - last[:, None] * shapes) ** 2).sum(1)
    best = jnp.argmin(misfit + ((orders[:, None] - 1) / _DECAY_PRIOR) ** 2, 0)
    fitted = jnp.abs(jnp.take_along_axis(last, best[None], 0)[0])
    # Means that change sign fit no decay, but the last of them is still there.
    size = jnp.maximum(fitted, jnp.abs(means[-1]) - _SURE_ERRORS * errors[-1])
    return unit * size / (jnp.exp2(doublings * jnp.asarray(orders)[best]) - 1)
