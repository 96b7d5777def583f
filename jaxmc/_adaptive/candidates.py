"""The candidates of `Auto`, the pilot that runs them all, and the generator that can be any one."""

from __future__ import annotations

import enum
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.loop import Learner, adapt, evaluator, largest_round, one_round
from jaxmc._core.reductions import mean, row_sum
from jaxmc._distributions.probit import normal_cdf, standard_quantile
from jaxmc._engine.backend import Backend, on_backend
from jaxmc._engine.design import PointGenerator, Points, Space
from jaxmc._engine.kernel import Kernel, PilotValues
from jaxmc._engine.random import inside
from jaxmc._points.lattice import Lattice
from jaxmc._points.sobol import ScrambledNet
from jaxmc._proposals.power_map import PowerMap
from jaxmc._proposals.transport import Proposal, Rotation
from jaxmc._trace.stages import stage

NET, LATTICE, TENT = range(3)  # Even points: Sobol's, a lattice, and a lattice that is folded.
REPLICATES, BLOCKS = 2, 8  # In a round of the pilot; and the parts that each is summed in.
_MAX_PERIODIC = 8  # Dimensions. Each multiplies the mean square weight by 10/7.
_MOST_KEPT = 128  # Points of a round.
FACE_SIDES = np.array([0] * 5 + [1] * 3 + [2] * 8)  # Where `Faces` goes, in each block of a round.
_FARTHEST = 6.5  # Standard deviations: once in ten billion.
_LEADING = 4  # Rotated axes. Later ones are hardly widened.


class Slot(enum.IntEnum):
    """The proposals of one run. Each is compiled once, however many candidates share it."""

    EVEN = 0
    FIXED = 1  # `Periodizing` or `Rotated`, which can go further out than the measure does.
    MAP = 2
    MIXTURE = 3
    FACES = 4


class Candidate(NamedTuple):
    """Even points, and a proposal to send them through.

    Attributes:
        name: What the user is told.
        points: `NET`, `LATTICE` or `TENT`.
        slot, setting: Its proposal.
        cost: The factor by which its variance must be lower to pay for its time.
    """

    name: str
    points: int
    slot: Slot
    setting: float = 0.0
    cost: float = 1.0

    @property
    def reaches_far(self) -> bool:
        """Whether it goes to the faces of the cube, or further into the tails than the measure."""
        return self.points == LATTICE or (self.slot is Slot.FIXED and self.setting > 0)


SOBOL = Candidate("Sobol points", NET, Slot.EVEN)
FOLDED = Candidate("a lattice", TENT, Slot.EVEN, cost=1.01)
PERIODIC = Candidate("a periodised lattice", LATTICE, Slot.FIXED, cost=1.2)
ROTATED = Candidate("rotated Sobol points", NET, Slot.FIXED, cost=1.5)
WIDENED = Candidate("rotated and widened Sobol points", NET, Slot.FIXED, 0.8, cost=1.6)
WIDE_LATTICE = Candidate("a rotated and widened lattice", LATTICE, Slot.FIXED, 3.0, cost=1.7)
MAPPED = Candidate("a per-axis map on Sobol points", NET, Slot.MAP, cost=3.5)
MAPPED_LATTICE = Candidate("a per-axis map on a lattice", TENT, Slot.MAP, cost=3.6)
ON_PEAKS = Candidate("a mixture fitted to the peaks", NET, Slot.MIXTURE, cost=5.0)
ON_ONE_PEAK = Candidate("a lattice on one wide normal", LATTICE, Slot.MIXTURE, 1.0, cost=4.0)
SHIFTED = Candidate("normals shifted to where a search ended", NET, Slot.MIXTURE, cost=5.0)
ON_EVENT = Candidate("one normal over where a search ended", NET, Slot.MIXTURE, 1.0, cost=3.0)
PREINTEGRATED = Candidate("lines that are cut at the jumps", NET, Slot.EVEN, cost=1.5)
_PROBE = Candidate("", NET, Slot.FACES)
MAX_FULL_DIM = 16  # For a normal with a covariance of its own.


def candidates_for(space: Space, is_event: bool) -> tuple[Candidate, ...]:
    """Those that can serve. Where the integrand drops to zero, a lattice gains nothing.

    A stored `Choice` numbers them in this order, so each list keeps its length and its places.
    """
    few = space.dim <= MAX_FULL_DIM
    shifted = [SHIFTED, *[ON_EVENT] * few] if is_event else [SHIFTED] * (not space.bounded)
    mixtures = [ON_PEAKS, ON_ONE_PEAK] if few and not is_event else shifted
    if not space.bounded:
        return SOBOL, ROTATED, WIDENED, WIDE_LATTICE, MAPPED, *mixtures
    if is_event:
        return SOBOL, MAPPED, *mixtures
    periodic = [PERIODIC] * (space.dim <= _MAX_PERIODIC)
    return SOBOL, FOLDED, *periodic, MAPPED, MAPPED_LATTICE, *mixtures


class Selector(NamedTuple):
    """A candidate as data, so that one program serves all: `branch` is its slot's among theirs."""

    points: Any
    branch: Any
    setting: Any

    @classmethod
    def of(cls, candidates: Sequence[Candidate], slots: Sequence[Slot], dtype: Any) -> Selector:
        """Those of some `candidates`, along a first axis."""
        rows = [(own.points, sorted(slots).index(own.slot), own.setting) for own in candidates]
        return cls(*map(np.array, zip(*rows, strict=True), (np.int32, np.int32, dtype)))


class EvenPoints(PointGenerator):
    """The even points of all candidates, with one more axis, last, for a mixture to choose by."""

    def __init__(self, seed: Array, space: Space, replicates: int, bits: int) -> None:
        wider = space._replace(dim=space.dim + 1)
        self.net = ScrambledNet(seed, wider, replicates, bits, jitter=space.dim <= 2)
        self.lattice = Lattice(tent=False)._generator(seed, wider, replicates, bits)

    def makers(self, width: int) -> list[Callable[[Array, Array], Array]]:
        """For the net and the lattice: from `Selector.points` and a batch's number to uniforms."""
        net, lattice = self.net.batches(width), self.lattice.batches(width)

        def shifted(points: Array, batch_number: Array) -> Array:
            u = lattice(batch_number).u
            return jnp.where(points == TENT, inside(2 * jnp.minimum(u, 1 - u)), u)

        return [lambda points, batch_number: net(batch_number).u, shifted]

    def uniforms(self, width: int) -> Callable[[Array, Array], Array]:
        """The same for either."""
        net, lattice = self.makers(width)
        return lambda points, number: lax.cond(points == NET, net, lattice, points, number)


@stage
def _sampled(proposal: Proposal, setting: Array, v: Array) -> tuple[Array, Array]:
    rows = v.reshape(len(v), -1)
    x, weights = proposal.sample(rows[:-1], rows[-1], setting)
    return x.reshape(-1, *v.shape[1:]), weights.reshape(v.shape[1:])


def _points(bounded: bool, x: Array, weights: Array) -> Points:
    return Points(x, weights) if bounded else Points(normal_cdf(x), weights, z=x)


class Chosen(PointGenerator):
    """The points of the candidate that a `selector` names. Only its own proposal runs."""

    def __init__(
        self, even: EvenPoints, proposals: dict[Slot, Proposal], selector: Selector
    ) -> None:
        self.even, self.proposals, self.selector = even, proposals, selector

    def batches(self, width: int) -> Callable[[Array], Points]:
        (points, branch, setting), uniforms = self.selector, self.even.uniforms(width)
        identity, *others = (self.proposals[slot] for slot in sorted(self.proposals))

        def transported(batch_number: Array) -> tuple[Array, Array]:
            branches = [partial(_sampled, proposal) for proposal in others]
            return lax.switch(branch - 1, branches, setting, uniforms(points, batch_number))

        def direct(make: Callable[..., Array], batch_number: Array) -> tuple[Array, Array]:
            return _sampled(identity, setting, make(points, batch_number))

        # Even points have branches of their own, since to pass them through another copies them.
        makers = self.even.makers(width)[: 1 + identity.bounded]
        branches: list[Any] = [transported, *(partial(direct, make) for make in makers)]
        which = jnp.where(branch > 0, 0, 1 + jnp.minimum(points, 1))
        return lambda number: _points(identity.bounded, *lax.switch(which, branches, number))


class Either(PointGenerator):
    """The points of `first` if that is `taken`, or else those of `second`."""

    def __init__(self, taken: Array, first: PointGenerator, second: PointGenerator) -> None:
        self.taken, self.first, self.second = taken, first, second

    def batches(self, width: int) -> Callable[[Array], Points]:
        return partial(lax.cond, self.taken, self.first.batches(width), self.second.batches(width))


class Faces(Proposal):
    """Moves one coordinate of each point as far out as any candidate can take it, to look there.

    On the cube that is to the least uniform, to eps, or to the last float below 1, in turn along
    the `FACE_SIDES`. With a `rotation` it is to the far tails of the leading axes.
    """

    def __init__(self, bounded: bool, rotation: Rotation | None) -> None:
        self.bounded, self.rotation = bounded, rotation

    def sample(self, v: Array, coins: Any = None, setting: Any = 0.0) -> tuple[Array, Array]:
        (dim, count), info = v.shape, jnp.finfo(v.dtype)
        side, weights = np.repeat(FACE_SIDES, count // len(FACE_SIDES)), jnp.ones_like(v[0])
        axes = dim if self.rotation is None else min(dim, _LEADING)
        moved = np.arange(dim)[:, None] == np.arange(count)[None] % axes
        if self.rotation is None:
            ends = np.array([info.eps**2, info.epsneg, 1 - info.epsneg], v.dtype)[side]
            u = jnp.where(moved, ends[None], v)
            return u if self.bounded else standard_quantile(u), weights
        ends = np.where(side == 2, _FARTHEST, -_FARTHEST).astype(v.dtype)[None]
        ends = ends * self.rotation.widths(WIDE_LATTICE.setting)
        return self.rotation.forth(jnp.where(moved, ends, standard_quantile(v))), weights


class Turn(NamedTuple):
    """A round of the pilot.

    Attributes:
        selector: The candidate to draw from.
        batch: The number of its batch of even points.
        refit: 0, or 1 + the place among `Race.fitted` of the proposal to fit to it.
        caution: See `Proposal.fit`.
    """

    selector: Selector
    batch: Any
    refit: Any
    caution: Any


def _may_mix(candidates: Sequence[Candidate], fits: int) -> np.ndarray:
    return ((fits - np.arange(fits)) % 3 == 1) & (ON_PEAKS in candidates)


def schedule(
    candidates: Sequence[Candidate], fits: int, trials: int, peaked: bool, dtype: Any
) -> Turn:
    """The turns: first the `fits`, then so many `trials` of each candidate, and last of `Faces`.

    A mixture on peaks gets the last third of the fits, since it needs fewer than the map. If the
    integrand is not `peaked`, the map gets them all, and Sobol points run the mixtures' trials.
    """
    rows: list[Any] = []
    for turn, mixes in enumerate(_may_mix(candidates, fits) & peaked):
        caution = 0.8 * (1 - (turn + 1) / fits) ** 2
        rows.append((ON_PEAKS if mixes else MAPPED, trials + turn, 1 + mixes, caution))
    rows = [rows[turn] for turn in np.argsort(_may_mix(candidates, fits), kind="stable")]
    for own in candidates:
        runner = own if peaked or own.slot is not Slot.MIXTURE else SOBOL
        rows += [(runner, turn, 0, 0) for turn in range(trials)]
    runners, *columns = zip(*rows, (_PROBE, 0, 0, 0), strict=True)
    selectors = Selector.of(runners, list({own.slot for own in (*candidates, _PROBE)}), dtype)
    return Turn(selectors, *map(np.array, columns, (np.int32, np.int32, dtype)))


class Means(NamedTuple):
    """Means over a round, of each column's weighted values in its own unit.

    Attributes:
        value, size, square: Of the value, its absolute value, and its square.
        at_faces: Of the size that lies on the last floats before a face of the cube.
        hit: Of the weight, where the value is not zero.
    """

    value: Array
    size: Array
    square: Array
    at_faces: Array
    hit: Array


class Round(NamedTuple):
    """What is kept of a round of the pilot.

    Attributes:
        log_unit, flags: As in `PilotValues`.
        blocks: (5, columns, blocks), the `Means` over consecutive parts of each replicate.
        x, values, weights: A few of its points, in columns; their values; the weights in those.
    """

    log_unit: Array
    flags: Array
    blocks: Array
    x: Array
    values: Array
    weights: Array


@stage
def _fit(proposal: Proposal, *round_: Array) -> Proposal:
    return proposal.fit(*round_)


class Race(Learner):
    """The `proposals`, of which those in the slots `fitted` learn, in rounds of `size` points.

    If the measure is `on_normals`, it has no faces at which floats run out. The points go
    last through the map for any `poles`, which the proposals never see.
    """

    _static = ("fitted", "size", "on_normals")

    def __init__(
        self,
        even: EvenPoints,
        proposals: dict[Slot, Proposal],
        fitted: tuple[Slot, ...],
        size: int,
        on_normals: bool,
        poles: PowerMap | None = None,
    ) -> None:
        self.even, self.proposals, self.fitted = even, proposals, fitted
        self.size, self.on_normals, self.poles = size, on_normals, poles

    def ask(self, turn: Turn) -> tuple[Self, Points, Any]:
        selector = turn.selector
        v = self.even.uniforms(self.size // REPLICATES)(selector.points, turn.batch)
        branches = [partial(_sampled, self.proposals[slot]) for slot in sorted(self.proposals)]
        x, weights = lax.switch(selector.branch, branches, selector.setting, v)
        points = _points(self.proposals[Slot.MAP].bounded, x, weights)
        return (
            self,
            points if self.poles is None else self.poles(points),
            jax.tree.map(lambda a: a.reshape(-1, self.size), (v[:-1], x, points.u, weights)),
        )

    def tell(self, turn: Turn, notes: Any, values: PilotValues) -> tuple[Self, Round]:
        (v, x, u, weights), signed, info = notes, values.values, jnp.finfo(values.values.dtype)
        sizes, near = jnp.abs(signed), jnp.zeros_like(weights)
        if not self.on_normals:
            # Near one on the last floats before a face, and falling fast away from those.
            gaps = jnp.maximum(float(info.epsneg) / (1 - u), float(info.eps) ** 2 / u)
            near = jnp.minimum(row_sum(gaps**2), 1)[None]
        terms = jnp.stack(
            Means(signed, sizes, sizes**2, sizes * near, jnp.where(sizes > 0, weights, 0))
        )
        blocks = mean(terms.reshape(*terms.shape[:2], REPLICATES * BLOCKS, -1))
        count = min(max(2**13 // len(signed), 8), _MOST_KEPT)
        kept = [a[:, :count] for a in (x, signed, weights)]
        # A ratio is best served by adapting to its weights, and other outputs all count alike.
        target = sizes[0] if values.weighted else sizes.mean(0)

        def refitted(slot: Slot | None) -> dict[Slot, Proposal]:
            own = {each: self.proposals[each] for each in self.fitted}
            return (
                own if slot is None else own | {slot: _fit(own[slot], v, x, target, turn.caution)}
            )

        fitted = lax.switch(turn.refit, [partial(refitted, slot) for slot in (None, *self.fitted)])
        race = self._replace(proposals=self.proposals | fitted)
        return race, Round(values.log_unit, values.flags, blocks, *kept)


def run_race(
    race: Race,
    kernel: Kernel,
    candidates: Sequence[Candidate],
    fits: int,
    peaked: Array,
    trials: int,
) -> tuple[Race, Round]:
    """`adapt`, on the `schedule`.

    An accelerator waits for the host at each branch, and a round is too small to keep it busy. So
    it fits the map apart from the rest, and runs many trials at once.
    """
    dtype, maps = kernel.space.dtype, fits - int(_may_mix(candidates, fits).sum())
    either = (schedule(candidates, fits, trials, each, dtype) for each in (True, False))

    def run(backend: Backend, race: Race, kernel: Kernel, turns: Turn) -> tuple[Race, Round]:
        evaluate = evaluator(kernel)
        if backend.on_cpu:
            return adapt(race, evaluate, turns)
        first, second, rest = (
            jax.tree.map(operator.itemgetter(rows), turns)
            for rows in np.s_[:maps, maps:fits, fits:]
        )
        alone = race._replace(proposals={Slot.MAP: race.proposals[Slot.MAP]}, fitted=(Slot.MAP,))
        alone, mapped = adapt(alone, evaluate, first)
        race, mixed = adapt(
            race._replace(proposals=race.proposals | alone.proposals), evaluate, second
        )

        def trial(turn: Turn) -> Round:
            return one_round(evaluate, race._replace(fitted=()), turn)[1]

        tried = lax.map(trial, rest, batch_size=max(largest_round(kernel) // race.size, 1))
        return race, jax.tree.map(lambda *rows: jnp.concatenate(rows), mapped, mixed, tried)

    return on_backend(run, race, kernel.frozen(), jax.tree.map(partial(jnp.where, peaked), *either))
