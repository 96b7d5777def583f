"""The levels' shares of the budget. Each runs a number of units of its own, found at run time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.bits import ceil_power_of_two, floor_power_of_two
from jaxmc._engine.plan import Plan, stage_samples
from jaxmc._engine.run import grown
from jaxmc._methods.replicated import MAX_STEPS
from jaxmc._statistics.count import Count

_PILOT_SHARE, _FEWEST = 16, 32
_MARGIN = 1 - 1e-5  # For the rounding of a sum of prices, which must never pass n.


class Forecast(NamedTuple):
    """Variances (levels, columns) of the levels' means at one unit, and the powers they fall by."""

    variances: Array
    rates: Array

    def at(self, units: Array) -> Array:
        """Those after so many units of each level."""
        return self.variances * units.astype(self.rates.dtype)[:, None] ** -self.rates


def sample_costs(costs: Sequence[float]) -> list[float]:
    """The cost of a sample of each level, which is an evaluation there and one on that below."""
    return [own + below for own, below in zip(costs, [0, *costs], strict=False)]


def least_budget(costs: Sequence[float], samples: int = _FEWEST) -> int:
    """What so many `samples` of each level cost, for the pilot and then for the estimate."""
    return 2 * sum(math.ceil(samples * cost) for cost in sample_costs(costs))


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
        steps: The steps in each level's unit, a power of two.
        prices: The evaluations that a unit counts for.
        most: The most units that each level can run.
    """

    n: int
    steps: list[int]
    prices: list[int]
    most: list[int]

    @classmethod
    def of(cls, plan: Plan, costs: Sequence[float], lanes: int) -> Budget:
        """For levels whose evaluations have these `costs`, on designs with so many `lanes`."""
        pilot = plan.n // _PILOT_SHARE
        pilot = pilot if plan.tolerance is None else min(pilot, stage_samples(plan.n))
        least = ceil_power_of_two(-(-_FEWEST // lanes))
        check_affordable(plan.n, costs, least * lanes)
        costs = sample_costs(costs)
        pilot = min(pilot, plan.n // 2 - sum(math.ceil(least * lanes * cost) + 1 for cost in costs))
        wanted = (max(int(pilot / len(costs) / cost / lanes), 1) for cost in costs)
        steps = [min(max(floor_power_of_two(own), least), MAX_STEPS >> 10) for own in wanted]
        prices = [math.ceil(own * lanes * cost) for own, cost in zip(steps, costs, strict=True)]
        pairs = zip(steps, prices, strict=True)
        return cls(
            plan.n, steps, prices, [min(plan.n // p, MAX_STEPS // s, 2**29) for s, p in pairs]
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
