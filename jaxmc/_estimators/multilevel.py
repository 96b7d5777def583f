"""Multilevel Monte Carlo."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._base.checks import whole_number
from jaxmc._base.module import PyTree
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._methods.base import Method
from jaxmc._multilevel.budget import check_affordable
from jaxmc._multilevel.rounds import estimate_levels
from jaxmc._multilevel.rung import Rung, read_levels
from jaxmc._program.held import Pinned
from jaxmc._statistics.estimate import Estimate

_MOST_LEVELS = 32


def _costs(cost: Any, levels: int) -> tuple[float, ...]:
    if cost is not None and not callable(cost):
        raise TypeError(f"cost must be a function of the level, as lambda l: 4**l; got {cost!r}.")
    costs = [2**level if cost is None else np.asarray(cost(level))[()] for level in range(levels)]
    if not all(isinstance(each, numbers.Real) and 0 < float(each) < math.inf for each in costs):
        raise ValueError(f"cost must give one positive number for each level; got {costs}.")
    return tuple(float(each / costs[0]) for each in costs)


def _multilevel(plan: Plan, key: Array, levels: list[Rung], costs: Pinned) -> Outcome:
    return estimate_levels(seed_of(key), levels, costs.item, plan)


def multilevel(
    key: Array,
    f: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    levels: int,
    coarsen: Callable[[Any], Any] | None = None,
    cost: Callable[[int], float] | None = None,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    covariance: bool = False,
) -> Estimate:
    """Estimate the mean of `f` at its finest level, mostly from samples of coarser ones.

    It sums the mean of `f(x, 0)` and, for each further level l, that of `f(x, l) − f(coarsen(x),
    l − 1)` (Giles, Acta Numerica 24, 2015). A pilot shares out `n`. The error bar is that of the
    finest level's mean. If the bias that the levels' trend leaves beyond it exceeds the bar's
    half-width, the estimate is `NOT_CONVERGED`. See `diagnostics.levels` and `diagnostics.bias`.
    The keywords not listed here are those of `integrate`.

    Args:
        key: A JAX random key.
        f: `f(x, level, *args)`. The level is a Python integer, so it may set shapes.
        measure: `measure(level)`, or one measure for all levels.
        n: The most to spend, in evaluations at level 0.
        levels: How many there are, from 2 to 32.
        coarsen: From a sample to one of the level below, with that level's law. By default it
            keeps those times of a `Brownian` path that the level below has, and all else as it is.
        cost: `cost(level)`, that of an evaluation there, in any unit; by default 2**level.
        method: `Sobol()`, the default, `Lattice()`, `Plain()` or `Antithetic()`.

    Example:
        >>> path = lambda level: mc.Brownian(jnp.arange(1, 2**level + 1) / 2**level)
        >>> energy = lambda w, level: (w**2).mean()
        >>> est = mc.multilevel(key, energy, path, 2**16, levels=3)
        >>> print(f"{est.value:.1f} is off by {est.diagnostics.bias:.1f}")
        0.6 is off by 0.1
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, covariance=covariance)
    costs = _costs(cost, whole_number("levels", levels, 2, _MOST_LEVELS))
    check_affordable(plan.n, costs)
    read = read_levels(f, measure, len(costs), coarsen, args)
    return plan.launch(_multilevel, check_key(key), read, Pinned(costs))
