"""What is lost where draws pile up on the last float before an edge, and the integrand varies on.

A sixth of Gamma(0.02) lies below the smallest float32. That does no harm to the mean of x, but
every such draw has the same log x, and no sample can show how far off that is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import safe_divide
from jaxmc._base.columns import to_columns
from jaxmc._base.module import PyTree, is_real
from jaxmc._base.numerics import every, next_up
from jaxmc._driver.pilot import pilot_run
from jaxmc._driver.source import Source, toward_ends
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._engine.space import Space
from jaxmc._measures.base import Measure, typical
from jaxmc._measures.univariate import lump_width
from jaxmc._statistics import thresholds
from jaxmc._statistics.reading import Reading
from jaxmc._statistics.status import Status, flag_if

PILE_COST = 3  # Evaluations for each sample of the check.


def _inward(x: Array, centre: Array, floats: Array) -> Array:
    if not is_real(x):
        return x
    return x + floats.astype(x.dtype) * jnp.sign(centre - x) * (next_up(jnp.abs(x)) - jnp.abs(x))


def pile_loss(
    measure: Measure, function: Callable[[PyTree], PyTree], u: Array, key: Array | None
) -> Term:
    """One sample of the error that piles leave in each output, and then of that output's size.

    From a pile, one and three floats inward are twice and four times as far from the edge. A
    smooth function changes twice as much on the second step, and a logarithm or a pole does not.
    """
    u, density = toward_ends(u)
    drawn, centre = Source(measure).draw(u, key), typical(measure)

    def at(floats: Array) -> Array:
        x = jax.tree.map(lambda a, b: _inward(a, b, floats), drawn.x, centre)
        return to_columns(drawn.weigh(function(x), u.dtype), u.dtype)

    here, near, far = lax.map(at, np.array([0, 1, 3], u.dtype)) / density
    first, second = jnp.abs(near - here), jnp.abs(far - near)
    rounding = thresholds.PILE_ROUNDINGS * float(jnp.finfo(u.dtype).eps) * jnp.abs(here)
    singular = (second < thresholds.PILE_GROWTH * first) & (second > rounding)
    lost = jnp.where(singular, second, 0)
    reals = filter(is_real, jax.tree.leaves(drawn.x))
    deep = ~every(jnp.abs(x) > lump_width(x.dtype) for x in reals)
    both = jnp.stack([jnp.where(deep, thresholds.PILE_DEPTH * lost, lost), jnp.abs(here)])
    return Term(jnp.where(jnp.isfinite(both), both, 0))


def piled_share(
    seed: Array, loss: Callable[[Array, Any], Term], space: Space, n: int, plan: Plan
) -> Array:
    """The largest share of an output's size that is lost, from `n` samples of a `pile_loss`."""
    moments, _ = pilot_run(derive(seed, "piles"), loss, space, n, plan)
    return safe_divide(*moments.average().reshape(2, -1)).max()


def pile_flags(share: Array, reading: Reading) -> Array:
    """`INVALID` where that share matters. The reading may be of the integrand's derivative."""
    lost = share * (jnp.abs(reading.value) + reading.deviation)
    return flag_if(lost > thresholds.MISSED_SHARE * reading.stderr, Status.INVALID)
