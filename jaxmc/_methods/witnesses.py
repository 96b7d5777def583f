"""Points that the training of a map met, and whether the trained map starves any of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import safe_divide
from jaxmc._engine.design import Points
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import inside, uniforms
from jaxmc._methods.axis_map import log_jacobian
from jaxmc._statistics import thresholds

LogSize = Callable[[Array], Array]

CLIMB_COST, _CLIMBERS = 512, 32  # Evaluations, and the points that share them.
_STRIDE = 0.2


class Witnesses(NamedTuple):
    """Equally many points from each round.

    Attributes:
        u: (dim, rounds, points), where they are.
        values: (rounds, points), their weighted sizes, over the root mean square of the last round.
        jacobians: (rounds, points), the weights within those.
        log_unit: The log of that root mean square.
    """

    u: Array
    values: Array
    jacobians: Array
    log_unit: Array

    @classmethod
    def of(cls, tables: Array, log_scales: Array, mean_square: Array) -> Witnesses:
        """From each round's squares, their products with the weight and with `u`, and its scale."""
        tables = tables.reshape(*tables.shape[:2], -1).swapaxes(0, 1)
        facts = safe_divide(tables[1:], tables[:1])
        scales = jnp.exp(log_scales - log_scales[-1]) * lax.rsqrt(mean_square)
        log_unit = log_scales[-1] + jnp.log(mean_square) / 2
        return cls(facts[1:], jnp.sqrt(tables[0]) * scales[:, None], facts[0], log_unit)

    def are_lost(self, seed: Array, edges: Array, n: int, log_size: LogSize | None) -> Array:
        """Whether one would now, alone, upset an estimate from `n` samples, and so is never drawn.

        One that even points might have met may be on the flank of a peak, so it counts however low
        it is, and with a `log_size` the most suspect climb. The rest count by their share.
        """
        u, limit = self.u.reshape(len(edges), -1), math.log(thresholds.LOST_ERRORS * math.sqrt(n))
        heights = (jnp.log(self.values) - jnp.log(self.jacobians)).ravel()
        reach = heights + log_jacobian(edges, u)
        starved = jnp.where(reach.reshape(self.values.shape) > limit, self.values, 0)
        lost = starved.mean(1).max() > thresholds.LOST_SHARE * self.values[-1].mean()
        reach = jnp.where(self.jacobians.ravel() > thresholds.COMMON_WEIGHT, reach, -np.inf)
        lost |= (reach > limit).any()
        if log_size is None:
            return lost
        rows = lax.top_k(jnp.nan_to_num(2 * reach - heights, nan=-np.inf), _CLIMBERS)[1]
        u, heights = _climbed(seed, log_size, u[:, rows], heights[rows] + self.log_unit)
        summits = heights - self.log_unit + log_jacobian(edges, u)
        return lost | (summits > limit + thresholds.SUMMIT).any()


def log_size_of(kernel: Kernel, columns: slice) -> LogSize:
    """The log size of what a map adapts to, at points shaped (dim, points)."""

    def log_size(u: Array) -> Array:
        term = kernel.frozen()(Points(u[:, None]), kernel.plan.batch_size, False)
        if term.log_weight is not None:
            return term.log_weight[0]
        return jnp.log(jnp.abs(term.value[columns, 0]).max(0))

    return log_size


def _climbed(seed: Array, log_size: LogSize, u: Array, heights: Array) -> tuple[Array, Array]:
    """The points after some random steps, of which each takes those that lead up."""

    def step(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        noise = 2 * uniforms(seed, len(u), number, _CLIMBERS, u.dtype) - 1
        trial = state[0] + _STRIDE * len(u) ** -0.5 * noise
        trial = inside(1 - jnp.abs(1 - jnp.abs(trial)))
        there = log_size(trial)
        higher = (there > state[1]) & (there < np.inf)
        return (jnp.where(higher[None], trial, state[0]), jnp.where(higher, there, state[1])), None

    return lax.scan(step, (u, heights), jnp.arange(CLIMB_COST // _CLIMBERS, dtype=np.int32))[0]
