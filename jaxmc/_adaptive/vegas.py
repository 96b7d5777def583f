"""Points that the training of a map met, and whether the trained map starves any of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.checks import whole_number
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._engine.backend import in_turns
from jaxmc._engine.design import Design, Points, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import derive, inside, uniforms
from jaxmc._points.base import Method
from jaxmc._points.cells import Cells, allocate, even_grid
from jaxmc._points.replicated import Replicated
from jaxmc._points.stratified import Stratified, Training, cell_variances, tally
from jaxmc._proposals.axis_map import (
    Mapped,
    crowding,
    first_edges,
    log_jacobian,
    pole_widths,
    refine,
)
from jaxmc._statistics.moments import Batch
from jaxmc._statistics.status import Status, flag_if
from jaxmc._statistics.thresholds import LOST_SHARE

LogSize = Callable[[Array], Array]

CLIMB_COST, _CLIMBERS = 512, 32  # Evaluations, and the points that share them.
_STRIDE = 0.2
_BETA = 0.75  # Cells get samples in proportion to their standard deviation to this power.
_EVEN_SHARE = 0.02
_WITNESSES, _LONG_ROUND = 2**10, 2**9  # Pairs.
_ROUNDS = 12
_POLE_REACH = 4  # Strata may put most of n in one bin, and so reach a part in 4n of its width.
MAX_ROUND_SIZE = 2**17  # Pairs in an iteration. It caps the memory, and the cost of training.
# A map has lost a region if a point that its training saw there would now, alone, move the estimate
# by this many standard errors of independent draws.
_LOST_ERRORS = 3.0
# The log of a further factor for a point that has climbed: a peak's top is above its samples.
_SUMMIT = 1.0
# A point of a map with more weight than this lies where even points come nearly as often.
_COMMON_WEIGHT = 0.1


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
        u, limit = self.u.reshape(len(edges), -1), math.log(_LOST_ERRORS * math.sqrt(n))
        heights = (jnp.log(self.values) - jnp.log(self.jacobians)).ravel()
        reach = heights + log_jacobian(edges, u)
        starved = jnp.where(reach.reshape(self.values.shape) > limit, self.values, 0)
        lost = starved.mean(1).max() > LOST_SHARE * self.values[-1].mean()
        reach = jnp.where(self.jacobians.ravel() > _COMMON_WEIGHT, reach, -np.inf)
        lost |= (reach > limit).any()
        if log_size is None:
            return lost
        rows = lax.top_k(jnp.nan_to_num(2 * reach - heights, nan=-np.inf), _CLIMBERS)[1]
        u, heights = _climbed(seed, log_size, u[:, rows], heights[rows] + self.log_unit)
        summits = heights - self.log_unit + log_jacobian(edges, u)
        return lost | (summits > limit + _SUMMIT).any()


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


class Trained(NamedTuple):
    """The map's edges, the grid and each of its cells' variance, and the flags of the samples.

    `witnesses` are some points of each round, to show whether the map has turned away from any.
    `pole` is the width of the narrowest bin that seems to hold a pole at 0.
    """

    edges: Array
    counts: tuple[int, ...]
    variance: Array
    flags: Array
    witnesses: Witnesses
    pole: Array


def train(
    seed: Array, kernel: Kernel, columns: slice, round_size: int, iterations: int, bins: int
) -> Trained:
    """Adapt to `columns` over `iterations` rounds of `round_size` pairs of points."""
    space = kernel.space
    counts = even_grid(space.dim, max(round_size // 2, 1))
    cells, kept = math.prod(counts), min(round_size, _WITNESSES)

    def tabulate(values: Array, batch: Batch) -> list[Array]:
        slot, weight, cell = batch.labels
        values = values * lax.rsqrt(weight)[None]  # A square is to carry the cell's weight once.
        squares = (values**2).sum(0)
        stride, width = round_size // kept, squares.shape[-1]
        start = batch.number * width
        # Tables are merged by the scale of their squares, so a witness's facts are times its own.
        assert batch.jacobian is not None
        facts = jnp.concatenate(
            [jnp.ones_like(batch.u[:1]), (batch.jacobian / weight)[None], batch.u]
        )
        each = (facts * squares[None])[..., ::stride]
        each = jnp.where(start % stride == 0, each, 0)
        seen = jnp.zeros((space.dim + 2, 2, kept), squares.dtype)
        seen = lax.dynamic_update_slice_in_dim(seen, each, start // stride, 2)
        by_bin = [tally(slot, terms, bins) for terms in (weight, squares)]
        return [*by_bin, cell_variances(values, batch, cell, cells), seen]

    shapes = [(space.dim, bins), (space.dim, bins), (cells,), (space.dim + 2, 2, kept)]
    training = Training(columns, shapes, tabulate, space.dtype, counts=1)

    def iterate(state: Any, step: Any) -> tuple[Any, Any]:
        (edges, variance, flags), (turn, damping) = state, step
        table = allocate(variance ** (_BETA / 2), round_size, _EVEN_SHARE)
        design = Cells(derive(seed, turn), space, counts, round_size, table).design(1)
        tables = training.run(replace(design, generator=Mapped(design.generator, edges)), kernel)
        hits, squares, seen, witnesses = tables.sums
        # A cell's variance rests on a pair or two, so earlier iterations keep a say.
        variance = 0.6 * variance + safe_divide(seen, seen.sum())
        state = refine(edges, squares, hits, damping), variance, flags | tables.flags
        pole = pole_widths(edges, squares, hits).min()
        return state, (witnesses, tables.log_scale, squares[0].sum() / (2 * round_size), pole)

    # Bold steps find a narrow peak soon, and gentle ones then average out the noise.
    # Long rounds see enough to go gently from the start, which keeps more of several peaks.
    ends = (1.2, 0.3) if round_size < _LONG_ROUND or iterations < _ROUNDS else (0.7, 0.5)
    dampings = np.geomspace(*ends, iterations).astype(space.dtype)
    steps = np.arange(iterations, dtype=np.int32), dampings
    start: Any = first_edges(space, bins), jnp.zeros(cells, space.dtype), np.int32(0)
    (edges, variance, flags), (seen, log_scales, means, poles) = lax.scan(iterate, start, steps)
    witnesses = Witnesses.of(seen, log_scales, means[-1])
    return Trained(edges, counts, variance, flags, witnesses, poles[-1])


@dataclass(frozen=True)
class Vegas(Method):
    """VEGAS+ (Lepage, J. Comput. Phys. 439, 2021), for peaks; `n` ≥ 256, up to 1,024 dimensions.

    It trains on up to half of `n` (and at most 3.2 million evaluations), freezes what it has
    learnt, and estimates from fresh points, so it is unbiased. Gradients hold the map fixed.

    Args:
        points: `Sobol()` or `Lattice()`, to feed the trained map in place of adaptive strata. That
            is usually far more accurate.
        adapt_to: Which number of the flattened output to adapt to. By default, the Euclidean norm
            of all. Under `self_normalized` it always adapts to the weights.

    Example:
        >>> peak = lambda x: jnp.exp(-100 * ((x - 0.5) ** 2).sum()) * (100 / jnp.pi) ** 2
        >>> method = mc.Vegas(points=mc.Sobol())
        >>> est = mc.integrate(key, peak, mc.Box(jnp.zeros(4), 1.0), 2**18, method=method)
        >>> print(f"{est.value:.2f}")
        1.00
    """

    points: Method | None = None
    _: KW_ONLY
    adapt_to: int | None = None

    _max_dim = 1024

    def __post_init__(self) -> None:
        if self.points is not None and not isinstance(self.points, Replicated):
            raise TypeError(
                f"points must be a replicated method such as Sobol(); got {self.points!r}."
            )
        if self.adapt_to is not None:
            object.__setattr__(self, "adapt_to", whole_number("adapt_to", self.adapt_to, 0))

    def _minimum(self, space: Space) -> int:
        return max(256, 0 if self.points is None else 2 * self.points._minimum(space))

    def _for_pilot(self, space: Space) -> Method:
        return self.points or Stratified()

    def _columns(self, outputs: int) -> slice:
        """The columns to adapt to."""
        if self.adapt_to is None:
            return slice(outputs)
        if self.adapt_to >= outputs:
            raise ValueError(
                f"adapt_to={self.adapt_to}, but the output has {outputs} real numbers."
            )
        return slice(self.adapt_to, self.adapt_to + 1)

    def _schedule(self, n: int, dim: int) -> tuple[int, int, int]:
        """The pairs in a round of training, the rounds, and the bins on each axis."""
        if self.points is not None:
            round_size, rounds = min(floor_power_of_two(n // 64), MAX_ROUND_SIZE), 8
        else:
            round_size = min(floor_power_of_two(n // (4 * _ROUNDS)), MAX_ROUND_SIZE)
            rounds = min(n // (4 * round_size), 16) if round_size <= 2 * _LONG_ROUND else _ROUNDS
        # The outer bins of a peak leave a variance of about 1/bins. Each axis adds its own noise.
        bins = min(2 * round_size // dim, round_size // 2, max(round_size // 4, 128), 1024)
        return round_size, rounds, max(bins, 4)

    def _design(self, seed: Array, n: int, kernel: Kernel) -> Design:
        return in_turns(lambda: self._trained(seed, n, kernel))

    def _trained(self, seed: Array, n: int, kernel: Kernel) -> Design:
        columns = self._columns(kernel.parts["value"].stop)
        if not kernel.space.dim:
            return self._for_pilot(kernel.space)._design(seed, n, kernel)
        budget = min(n, 64 * (kernel.plan.first_stage or n))
        round_size, iterations, bins = self._schedule(budget, kernel.space.dim)
        trained = train(derive(seed, "training"), kernel, columns, round_size, iterations, bins)
        # On an unbounded measure, uphill often leads out to where there is no mass.
        climbs = kernel.space.bounded and n >= 16 * CLIMB_COST
        spent = 2 * round_size * iterations + CLIMB_COST * climbs
        if self.points is None:
            table = allocate(trained.variance ** (_BETA / 2), round_size, _EVEN_SHARE)
            cells = Cells(seed, kernel.space, trained.counts, round_size, table)
            design = cells.design((n - spent) // (2 * round_size))
        else:
            design = self.points._design(seed, n - spent, kernel)
        generator, crowded = Mapped(design.generator, trained.edges), crowding(trained.edges)
        log_size = log_size_of(kernel, columns) if climbs else None
        lost = trained.witnesses.are_lost(derive(seed, "climb"), trained.edges, n - spent, log_size)
        # No point goes below eps². A pole that the points follow so far is cut off, and looks tame.
        cut = trained.pole < _POLE_REACH * n * float(np.finfo(kernel.space.dtype).eps) ** 2
        flags = trained.flags | flag_if(lost | cut, Status.HEAVY_TAIL)
        learnt: Any = {"generator": generator, "flags": flags, "crowding": crowded}
        return replace(design, adapted=True, spent=spent, **learnt)
