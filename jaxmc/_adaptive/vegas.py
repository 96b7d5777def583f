"""VEGAS+: an adaptive map of each axis, and adaptive stratification behind it."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.loop import Learner, adapt, evaluator, largest_round, missed_mass
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.checks import whole_number
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._core.reductions import tally
from jaxmc._core.tracing import unfused
from jaxmc._engine.backend import in_turns
from jaxmc._engine.design import Design, PointGenerator, Points, Space
from jaxmc._engine.kernel import Kernel, PilotValues
from jaxmc._engine.random import derive, inside, uniforms
from jaxmc._points.base import Method
from jaxmc._points.replicated import Replicated
from jaxmc._points.stratified import Cells, Stratified, allocate, cell_variances, even_grid
from jaxmc._proposals.axis_map import AxisMap, crowding, first_edges
from jaxmc._statistics.error_bar import Caveats
from jaxmc._statistics.status import Status, flag_if

_BETA = 0.75  # Cells get samples in proportion to their standard deviation to this power.
_EVEN_SHARE = 0.02
_MOST_PAIRS, _LONG_ROUND, _KEPT = 2**17, 2**9, 2**10  # Pairs: in a round, and kept of it.
_ROUNDS = 12
_POLE_REACH = 4  # Strata may put most of n in one bin, and so reach a part in 4n of its width.
_CLIMBERS, _CLIMB_STEPS, _STRIDE = 32, 16, 0.2
# A map has lost a region if a point that its training saw there would now, alone, move the estimate
# by this many standard errors of independent draws.
_LOST_ERRORS = 3.0
# The log of a further factor for a point that has climbed: a peak's top is above its samples.
_SUMMIT = 1.0
# A point of a map with more weight than this lies where even points come nearly as often.
_COMMON_WEIGHT = 0.1
_NEIGHBOURS = 8  # The place of a point of the training may hold so many times its own share.


class _Mapped(PointGenerator):
    """Another generator's points, sent through a map."""

    def __init__(self, generator: PointGenerator, axis_map: AxisMap) -> None:
        self.generator, self.axis_map = generator, axis_map

    def batches(self, width: int) -> Callable[[Array], Points]:
        inner = self.generator.batches(width)

        def points(batch_number: Array) -> Points:
            batch = inner(batch_number)
            u, weights = self.axis_map.sample(batch.u)
            weights = weights if batch.jacobian is None else weights * batch.jacobian
            return batch._replace(u=unfused(batch_number, lambda: u), jacobian=weights)

        return points


class _Round(NamedTuple):
    """What is kept of a round of training.

    Attributes:
        u: (dim, points), some of its points.
        sizes: Their absolute weighted values, over the mean of those.
        weights: The importance weights within the sizes; and `map_weights`, those of the map alone.
        log_total: The log of that mean.
        spread: The root mean square of the sizes, as the map alone would have drawn them.
        pole: The `pole_width` of the map.
    """

    u: Array
    sizes: Array
    weights: Array
    map_weights: Array
    log_total: Array
    spread: Array
    pole: Array


class Training(Learner):
    """A map, and the variance in each cell of a grid behind it, from rounds of so many `pairs`."""

    _static = ("space", "column", "pairs")
    # The rounds magnify the last bit, so they must round just as they do under `jit`.
    _whole = True

    def __init__(
        self, seed: Array, space: Space, column: int | None, pairs: int, bins: int
    ) -> None:
        self.seed, self.space, self.column, self.pairs = seed, space, column, pairs
        self.axis_map, self.flags = AxisMap(first_edges(space, bins)), jnp.zeros((), np.int32)
        self.variances = jnp.zeros(math.prod(self._counts), space.dtype)

    @property
    def _counts(self) -> tuple[int, ...]:
        return even_grid(self.space.dim, max(self.pairs // 2, 1))

    def cells(self, seed: Array) -> Cells:
        """The strata, with a round's pairs allocated by their variances."""
        table = allocate(self.variances ** (_BETA / 2), self.pairs, _EVEN_SHARE)
        return Cells(seed, self.space, self._counts, self.pairs, table)

    def ask(self, turn: Any) -> tuple[Self, Points, Any]:
        even = self.cells(derive(self.seed, turn[0])).batches(self.pairs)(jnp.zeros((), np.int32))
        u, weights = self.axis_map.sample(even.u)
        assert even.jacobian is not None
        return self, Points(u, weights * even.jacobian), (even, u, weights)

    def tell(self, turn: Any, notes: Any, values: PilotValues) -> tuple[Self, _Round]:
        (even, u, weights), axis_map, dim = notes, self.axis_map, self.space.dim
        columns, log_unit = values.in_one_unit(self.column)
        # A square is to carry the cell's weight once.
        cell_weights = even.jacobian.ravel()
        scaled = columns * lax.rsqrt(cell_weights)[None]
        each, slots = (scaled**2).sum(0), axis_map.slots(even.u).reshape(dim, -1)
        hits = tally(slots, cell_weights, axis_map.bins, faint=False)
        squares = tally(slots, each, axis_map.bins)
        seen = cell_variances(scaled, even.labels, len(self.variances))
        trained = self._replace(
            axis_map=axis_map.refined(squares, hits, turn[1]),
            # A cell's variance rests on a pair or two, so earlier rounds keep a say.
            variances=0.6 * self.variances + safe_divide(seen, seen.sum()),
            flags=self.flags | values.flags,
        )
        sizes = jnp.sqrt(each * cell_weights)
        total, kept = sizes.mean(), np.s_[:: max(self.pairs // _KEPT, 1)]
        return trained, _Round(
            u.reshape(dim, -1)[:, kept],
            safe_divide(sizes[kept], total),
            (weights.ravel() * cell_weights)[kept],
            weights.ravel()[kept],
            log_unit + jnp.log(total),
            jnp.sqrt(each.mean()) / total,
            axis_map.pole_width(squares, hits),
        )


def most_pairs(kernel: Kernel) -> int:
    """Those in a round of training. It caps the memory, and the cost."""
    return max(min(_MOST_PAIRS, largest_round(kernel) // 2), 16)


def train(
    seed: Array, kernel: Kernel, column: int | None, pairs: int, rounds: int, bins: int
) -> tuple[Training, _Round]:
    """Adapt to one `column` of the kernel, or to the norm of all."""
    # Bold steps find a narrow peak soon, and gentle ones then average out the noise.
    # Long rounds see enough to go gently from the start, which keeps more of several peaks.
    ends = (1.2, 0.3) if pairs < _LONG_ROUND or rounds < _ROUNDS else (0.7, 0.5)
    turns = (
        np.arange(rounds, dtype=np.int32),
        np.geomspace(*ends, rounds).astype(kernel.space.dtype),
    )
    start = Training(seed, kernel.space, column, pairs, bins)
    return adapt(start, evaluator(kernel), turns)


class _Climb(Learner):
    """Points `u` (dim, points) that take random steps, and keep those that raise their `logs`."""

    _static, _whole = ("column",), True

    def __init__(self, seed: Array, column: int | None, u: Array, logs: Array) -> None:
        self.seed, self.column, self.u, self.logs = seed, column, u, logs

    def ask(self, turn: Array) -> tuple[Self, Points, Array]:
        noise = 2 * uniforms(self.seed, len(self.u), turn, _CLIMBERS, self.u.dtype) - 1
        trial = self.u + _STRIDE * len(self.u) ** -0.5 * noise
        trial = inside(1 - jnp.abs(1 - jnp.abs(trial)))
        return self, Points(trial[:, None]), trial

    def tell(self, turn: Array, notes: Array, values: PilotValues) -> tuple[Self, None]:
        columns, log_unit = values.in_one_unit(self.column)
        logs = jnp.log(jnp.abs(columns).max(0)) + log_unit
        u = jnp.where((logs > self.logs)[None], notes, self.u)
        return self._replace(u=u, logs=jnp.fmax(logs, self.logs)), None


class _Reweighted(NamedTuple):
    """The points `u` (dim, points) of all rounds. The rest are (rounds, points).

    Attributes:
        shares: The share of the integral that each stands for.
        logs: The log of the integrand there, over the integral.
        log_weights: That of its weighted value under the final map, over the integral.
    """

    u: Array
    shares: Array
    logs: Array
    log_weights: Array


def _reweighted(axis_map: AxisMap, seen: _Round) -> _Reweighted:
    u = seen.u.swapaxes(0, 1).reshape(seen.u.shape[1], -1)
    sizes = seen.sizes * jnp.exp(seen.log_total - seen.log_total[-1])[:, None]
    logs = jnp.log(sizes) - jnp.log(seen.weights)
    log_weights = logs - axis_map.log_prob(u).reshape(logs.shape)
    return _Reweighted(u, sizes / sizes.shape[1], logs, log_weights)


def _largest_term(axis_map: AxisMap, met: _Reweighted, cells: Cells, n: int) -> Array:
    """The most that a point of the training would add to the sum of the run, over the mean.

    A map may leave a jump within a wide bin, where the few pairs of a cell all fall on one side.
    """
    terms = jnp.exp(met.log_weights).ravel() * cells.weight_at(axis_map.inverse(met.u))
    return jnp.nanmax(jnp.minimum(terms, _NEIGHBOURS * float(n) * met.shares.ravel()), initial=0)


def _is_lost(
    seed: Array, trained: Training, seen: _Round, met: _Reweighted, n: int, kernel: Kernel | None
) -> Array:
    """Whether the map has turned away from part of the integral that a round of training met.

    A point that even points might have met may be on the flank of a peak, so it counts however low
    it is, and with a `kernel` the most suspect climb. The rest count by their share.
    """
    log_total, limit = seen.log_total[-1], _LOST_ERRORS * math.sqrt(n) * seen.spread[-1]
    (u, shares, logs, log_weights), common = met, seen.map_weights > _COMMON_WEIGHT
    lost = missed_mass(log_weights, jnp.where(common, 1, shares), limit, limit).lost
    if kernel is None:
        return lost
    suspects = jnp.nan_to_num(jnp.where(common, 2 * log_weights - logs, -np.inf), nan=-np.inf)
    rows = lax.top_k(suspects.ravel(), _CLIMBERS)[1]
    start = _Climb(seed, trained.column, u[:, rows], logs.ravel()[rows] + log_total)
    tops, _ = adapt(start, evaluator(kernel), _CLIMB_STEPS)
    log_weights = (tops.logs - log_total - trained.axis_map.log_prob(tops.u) - _SUMMIT)[None]
    return lost | missed_mass(log_weights, jnp.ones_like(log_weights), limit, limit).lost


@partial(jax.tree_util.register_dataclass, data_fields=["points"], meta_fields=["adapt_to"])
@dataclass(frozen=True)
class Vegas(Method):
    """VEGAS+ (Lepage, J. Comput. Phys. 439, 2021), for peaks; `n` ≥ 256, up to 1,024 dimensions.

    Each axis is cut into bins of equal probability, whose edges move until the mean of (f/q)² is
    the same in all. Behind that map, the cells of a grid get samples in proportion to σ^0.75.

    It trains on up to half of `n` (and at most 3.2 million evaluations), freezes what it has
    learnt, and estimates from fresh points, so it is unbiased. Gradients hold the map fixed.

    Args:
        points: `Sobol()`, `Lattice()` or a set of your own, to feed the trained map in place of
            adaptive strata. That is usually far more accurate.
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
    _has_leaves = True  # Those of a user's own points.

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

    def _schedule(self, n: int, kernel: Kernel) -> tuple[int, int, int]:
        """The pairs in a round of training, the rounds, and the bins on each axis."""
        if self.points is not None:
            pairs, rounds = min(floor_power_of_two(n // 64), most_pairs(kernel)), 8
        else:
            pairs = min(floor_power_of_two(n // (4 * _ROUNDS)), most_pairs(kernel))
            rounds = min(n // (4 * pairs), 16) if pairs <= 2 * _LONG_ROUND else _ROUNDS
        # The outer bins of a peak leave a variance of about 1/bins. Each axis adds its own noise.
        bins = min(2 * pairs // kernel.space.dim, pairs // 2, max(pairs // 4, 128), 1024)
        return pairs, rounds, max(bins, 4)

    def _design(self, seed: Array, n: int, kernel: Kernel) -> Design:
        seed = kernel.plan.piloting(seed)
        return in_turns(lambda: self._trained(seed, n, kernel))

    def _trained(self, seed: Array, n: int, kernel: Kernel) -> Design:
        space, outputs = kernel.space, kernel.parts["value"].stop
        if self.adapt_to is not None and self.adapt_to >= outputs:
            raise ValueError(
                f"adapt_to={self.adapt_to}, but the output has {outputs} real numbers."
            )
        if not space.dim:
            return self._for_pilot(space)._design(seed, n, kernel)
        pairs, rounds, bins = self._schedule(min(n, 64 * (kernel.plan.first_stage or n)), kernel)
        trained, seen = train(derive(seed, "training"), kernel, self.adapt_to, pairs, rounds, bins)
        # On an unbounded measure, uphill often leads out to where there is no mass.
        climbs = space.bounded and n >= 16 * _CLIMBERS * _CLIMB_STEPS
        spent = 2 * pairs * rounds + _CLIMBERS * _CLIMB_STEPS * climbs
        left, met = n - spent, _reweighted(trained.axis_map, seen)
        if self.points is None:
            cells = trained.cells(seed)
            design = cells.design(left // (2 * pairs))
            term = _largest_term(trained.axis_map, met, cells, left)
        else:
            design, term = self.points._design(seed, left, kernel), None
        lost = _is_lost(derive(seed, "climb"), trained, seen, met, left, kernel if climbs else None)
        # No point goes below eps². A pole that the points follow so far is cut off, and looks tame.
        cut = seen.pole[-1] < _POLE_REACH * n * float(np.finfo(space.dtype).eps) ** 2
        flags = trained.flags | flag_if(lost | cut, Status.HEAVY_TAIL)
        return replace(
            design,
            generator=_Mapped(design.generator, trained.axis_map),
            adapted=True,
            aligned=False,
            spent=spent,
            caveats=Caveats(flags, crowding(trained.axis_map.edges), pilot_term=term),
        )
