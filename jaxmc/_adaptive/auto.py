"""The method that chooses: a multistart, a race between candidates, and the winner's design."""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.candidates import (
    MAX_FULL_DIM,
    ON_PEAKS,
    REPLICATES,
    ROTATED,
    SOBOL,
    Chosen,
    Either,
    EvenPoints,
    Faces,
    Race,
    Selector,
    Slot,
    candidates_for,
    run_race,
)
from jaxmc._adaptive.cut_lines import COST, TRIAL_SETS, CutLines, placing, try_lines
from jaxmc._adaptive.lines import Cutter, layout_of, piecewise_of
from jaxmc._adaptive.loop import largest_round
from jaxmc._adaptive.multistart import (
    NEGLIGIBLE_MODE,
    Multistart,
    distinct_shifts,
    far_apart,
    half_spaces,
    length_and_direction,
    multistart,
    unshifted,
)
from jaxmc._adaptive.poles import Flattened, find_poles
from jaxmc._adaptive.selection import Pilot, Visited, select
from jaxmc._adaptive.target import Target, is_on_normals
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two
from jaxmc._core.reductions import mean
from jaxmc._distributions.normal import LOG_ROOT_TWO_PI
from jaxmc._distributions.probit import normal_cdf
from jaxmc._engine.backend import in_turns
from jaxmc._engine.design import Design, Lines, PointGenerator, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import derive
from jaxmc._points.base import Method, Outline
from jaxmc._points.lattice import Lattice
from jaxmc._points.replicated import MAX_LENGTH, fewest_replicates
from jaxmc._points.sobol import default_for
from jaxmc._proposals.axis_map import MOST_SPLINE_BINS, SplineMap
from jaxmc._proposals.mixture import MixtureProposal
from jaxmc._proposals.power_map import DEPTHS
from jaxmc._proposals.transport import Periodizing, Proposal, Rotated, Rotation
from jaxmc._statistics.reports import Choice
from jaxmc._trace.stages import stage
from jaxmc._trace.switches import may_diverge

_FEWEST, _MOST_OUTPUTS, _MOST_DIM = 2**12, 2**12, Lattice._max_dim - 1
_MOST_STARTS, _FEWEST_ROUNDS, _LARGEST_ROUND = 256, 14, 2**12
_MOST_FITS, _MOST_TRIALS = 6, 32  # Rounds for each proposal that is fitted, and for each candidate.
_MOST_PEAKS = 8
_MOST_LINES = 128  # In each replicate of a trial of preintegration.
_LAST_STEP = 2.0  # Widths, on each axis.
_MAPPED_NORMALS = 16  # Axes of an unbounded measure that the map acts on.
_ALIGNED = 0.5  # With so much of the gradient along one direction, the map acts on rotated axes.
# A mixture is tried if the integrand has a mode this many times its mean, or is zero on all but one
# in so many samples. Short of that, the fit's own unevenness outweighs what it saves.
_PEAKED = 8.0


@dataclass(frozen=True)
class Auto(Method):
    """Lets a pilot find the most accurate way to sample, and estimates from fresh points.

    The pilot takes up to three eighths of `n`, and an eighth from 2¹⁸ on. It reads the integrand's
    program, follows its gradient to any peak or rare event, fits what may help, and races Sobol
    points against lattices, a rotation, a per-axis map, mixtures and, at a jump, `Preintegrated`.
    A pole on a face is first flattened by a power of that axis. `diagnostics.choice` says
    which won, and why. Gradients hold the choice fixed. It is adaptive importance sampling on
    randomised quasi-Monte Carlo points, and unbiased, since no pilot sample enters the estimate.

    Where a pilot cannot help, as below `n` = 4,096, this is `method=None`.

    Example:
        >>> peak = lambda x: jnp.exp(-1e4 * ((x - 0.3) ** 2).sum()) * 1e6 / jnp.pi**1.5
        >>> est = mc.integrate(key, peak, mc.Box(jnp.zeros(3), 1.0), 2**14, method=mc.Auto())
        >>> print(f"{est.value:.2f}")
        1.00
    """

    _supplies_keys = True
    _differentiates = True

    def _for_pilot(self, space: Space) -> Method:
        return default_for(space)

    _without_pilot = _for_pilot

    def _design_with(self, seed: Array, n: int, kernel: Kernel, outline: Outline | None) -> Design:
        if not (reason := _no_pilot(n, kernel)):
            seed = kernel.plan.piloting(seed)
            with jax.default_matmul_precision("highest"):
                return in_turns(lambda: _piloted(seed, n, kernel, outline))
        design = default_for(kernel.space)._design(seed, n, kernel)
        name = SOBOL.name if design.contrast is None else "independent points"
        nothing = jnp.zeros((), np.int32), jnp.full(1, np.inf, kernel.space.dtype)
        return replace(design, choice=Choice((name,), *nothing, reason))


def _no_pilot(n: int, kernel: Kernel) -> str:
    """Why a pilot cannot help, or nothing."""
    space, outputs = kernel.space, kernel.parts["value"].stop
    reasons = {
        "the measure draws from a key": space.keyed,
        "a search has placed the points already": space.searched,
        f"a pilot needs {_FEWEST:,} samples or more": n < _FEWEST,
        f"a pilot serves 1 to {_MOST_DIM:,} dimensions": not 0 < space.dim <= _MOST_DIM,
        f"a pilot serves 1 to {_MOST_OUTPUTS:,} outputs": (
            outputs > _MOST_OUTPUTS or not (outputs or kernel.weighted)
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _on_modes(starts: Multistart, bounded: bool) -> MixtureProposal:
    """A normal on each distinct mode, as wide as the change of gradient on the way up suggests."""
    first, best, dim = starts.first, starts.best, starts.best.z.shape[1]
    bend, distance = jnp.sqrt(
        mean(jnp.stack([first.gradient - best.gradient, first.z - best.z]) ** 2)
    )
    # A start that came from a flat background saw no change of gradient but on its last steps.
    flat = jnp.where((first.gradient == 0).all(1), starts.curvature, 0)
    widths = lax.rsqrt(1 + jnp.minimum(safe_divide(bend, distance) + flat, 1e12))
    # One of Newton's steps brings the stragglers up, or each would pass for a mode.
    step = (best.gradient - best.z) * widths[:, None]
    z = best.z + widths[:, None] * jnp.clip(step, -_LAST_STEP, _LAST_STEP)
    masses = best.log_density + dim * jnp.log(widths)
    rank = jnp.where(masses > masses.max() - NEGLIGIBLE_MODE - dim, best.log_density, -np.inf)
    rows, used, _ = far_apart(z, rank, _MOST_PEAKS, 1 + math.sqrt(dim), True, widths)
    z, widths = z[rows], jnp.broadcast_to(widths[rows, None], (_MOST_PEAKS, dim))
    if bounded:
        z, widths = normal_cdf(z), widths * jnp.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI)
    return MixtureProposal.on_peaks(z, widths, used, bounded)


@stage
def _findings(starts: Multistart, space: Space) -> tuple[Proposal | None, Array, list[Visited]]:
    """A mixture on where the starts ended, if one can serve; and `Pilot.peaked` and `visited`."""
    drawn, best, few = starts.first.rows(np.s_[::2]), starts.best, space.dim <= MAX_FULL_DIM
    start, end = (normal_cdf(own.z.T) if space.bounded else own.z.T for own in (drawn, best))
    if best.is_event:
        means, logs = half_spaces(best)
        shifts, event = distinct_shifts(means, logs), (best.z[::2], best.value[::2] > 0)
        greatest = jnp.maximum(logs.max(), -1e4)
        return (
            MixtureProposal.shifted(*shifts, space.bounded, event if few else None),
            (drawn.value > 0).astype(space.dtype).mean() < 1 / _PEAKED,
            [Visited(end, jnp.zeros_like(logs), unshifted(best, shifts[0], greatest), greatest)],
        )
    mixture = _on_modes(starts, space.bounded) if few else None
    if not (few or space.bounded):
        mixture = MixtureProposal.shifted(*distinct_shifts(best.z, best.log_density), False, None)
    usual = jax.nn.logsumexp(drawn.value) - math.log(len(drawn.value))
    # A peak's mass lies this far below its mode. A cusp would otherwise condemn every candidate.
    modes = Visited(end, best.value - space.dim / 2, jnp.full_like(best.value, 1 / len(best.z)))
    peaked = best.value.max() > usual + math.log(_PEAKED)
    return mixture, peaked, [Visited(start, drawn.value, None), modes]


@stage
def _proposals(
    starts: Multistart, space: Space, size: int, on_normals: bool
) -> dict[Slot, Proposal]:
    """All but the mixture, as they are before any round of `size` points."""
    axes = space.dim if space.bounded else min(space.dim, _MAPPED_NORMALS)
    # Each axis adds the noise of its own bins.
    bins = min(max(floor_power_of_two(size // (2 * axes)), 4), size // 16, MOST_SPLINE_BINS)
    rotation = (
        None if space.bounded else Rotation.toward(length_and_direction(starts.first.gradient)[1])
    )
    mapped = rotation and rotation.unless(rotation.shares[0] < _ALIGNED)
    return {
        Slot.EVEN: Proposal(space.bounded),
        Slot.FIXED: Periodizing(True) if rotation is None else Rotated(rotation),
        Slot.MAP: SplineMap(axes, bins, space.dtype, mapped),
        Slot.FACES: Faces(space.bounded, rotation if on_normals else None),
    }


def _shares(budget: int, is_event: bool) -> tuple[int, int, int, int]:
    """The starts and their steps, and the size and number of the rounds of the race."""
    # The regions of an event show themselves to the multistart alone, so it gets twice the share.
    share, steps = (3, 24) if is_event else (6, 16)
    count = min(budget // (2 * share * steps) * 2, _MOST_STARTS)
    if is_event:
        # Where the integrand jumps, all converge alike, and a short race tells them apart.
        budget = min(budget, max(budget // 4, 2**15))
    left = budget - count * steps
    size = min(floor_power_of_two(left // _FEWEST_ROUNDS), _LARGEST_ROUND)
    return count, steps, size, left // size


def _pilot(
    seed: Array, n: int, kernel: Kernel, outline: Outline | None
) -> tuple[Pilot, Cutter | None, int]:
    """What a run of `n` finds of its candidates, its poles and its jumps; and what that spends."""
    space, budget = kernel.space, 3 * n // 8 if n < 2**16 else n // 4 if n < 2**18 else n // 8
    searched = Kernel(outline, space, kernel.plan) if outline else kernel
    on_normals, spent = is_on_normals(searched), 0
    poles = cutter = trial = None
    # A derivative has lines of its own, and a running estimate must know its counts beforehand.
    piecewise = None if outline or kernel.plan.running else piecewise_of(kernel, kinks=False)
    layout = layout_of(piecewise, budget // 8)
    if layout and (lines := budget // (8 * COST * layout.size * TRIAL_SETS)) >= 4:
        lines = min(floor_power_of_two(lines), _MOST_LINES, max(largest_round(kernel) // 64, 4))
        cutter, trial = try_lines(seed, kernel, layout, lines)
        spent = layout.spent + COST * layout.size * TRIAL_SETS * lines
        budget -= spent
    # This round is beyond the budget, so that the rest is shaped alike for all integrands.
    size = _shares(budget, is_event=False)[2]
    log_lost = jnp.full(kernel.parts["value"].stop + kernel.weighted, -np.inf, space.dtype)
    if not on_normals and size >= 2 * DEPTHS * space.dim and may_diverge(searched.program, 1):
        shape, spent = (REPLICATES, size // REPLICATES), spent + size
        poles, log_lost = find_poles(derive(seed, "poles"), kernel, shape)
    target = Target.of_kernel(searched, poles)
    count, steps, size, rounds = _shares(budget, target.is_event)
    starts = multistart(derive(seed, "starts"), target, count, steps)
    mixture, peaked, visited = _findings(starts, space)
    if outline is not None or not (kernel.weighted or kernel.parts["value"].stop == 1):
        visited = []  # The target's values are those of no one column.

    candidates = candidates_for(space, target.is_event)
    fitted = (Slot.MAP, Slot.MIXTURE)[: 1 + (ON_PEAKS in candidates)]
    trials = min(floor_power_of_two(rounds * 3 // (5 * len(candidates))), _MOST_TRIALS)
    fits = min(rounds - 1 - trials * len(candidates), _MOST_FITS * len(fitted))
    offered = _proposals(starts, space, size, on_normals) | (
        {Slot.MIXTURE: mixture} if mixture else {}
    )
    proposals = {slot: offered[slot] for slot in (*(own.slot for own in candidates), Slot.FACES)}
    bits = ceil_power_of_two(size // REPLICATES * (trials + fits)).bit_length() - 1
    even = EvenPoints(derive(seed, "trials"), space, REPLICATES, bits)
    race = Race(even, proposals, fitted, size, on_normals, poles)
    race, seen = run_race(race, kernel, candidates, fits, peaked, trials)
    found = visited, target.is_event, peaked, starts.flags, trial, log_lost
    pilot = Pilot(candidates, race, seen, fits, trials, *found)
    return pilot, cutter, spent + count * steps + size * len(seen.flags)


def _piloted(seed: Array, n: int, kernel: Kernel, outline: Outline | None) -> Design:
    space, plan = kernel.space, kernel.plan
    # A run that may stop early is tuned for a length that it may well reach.
    usual = min(n, max(16 * (plan.first_stage or n), _FEWEST))
    pilot, cutter, spent = _pilot(seed, usual, kernel, outline)
    fewest = fewest_replicates(n, kernel)
    if n >= 2**18 and not plan.first_stage:
        fewest = min(fewest, 16)  # Longer replicates gain more than fewer of them lose.
    length = min(floor_power_of_two(n // fewest), MAX_LENGTH)
    # A round for poles is set aside even if it was not needed, so that integrands share programs.
    poles, aside = pilot.race.poles, pilot.race.size * (not pilot.race.on_normals)
    replicates = (n - spent - aside * (poles is None)) // length
    choice, caveats, winner, concentrated = select(
        pilot, replicates, min(length, usual // replicates), kernel.weighted
    )

    proposals = {own.slot: pilot.race.proposals[own.slot] for own in pilot.candidates}
    selectors = Selector.of(pilot.candidates, list(proposals), space.dtype)
    even = EvenPoints(seed, space, replicates, length.bit_length() - 1)

    def generator(number: Array) -> Chosen:
        return Chosen(even, proposals, jax.tree.map(lambda a: jnp.asarray(a)[number], selectors))

    # The lines of a boundary term go through the winner's points only if even ones miss the mass.
    unweighted = np.int32(pilot.candidates.index(SOBOL if space.bounded else ROTATED))
    lines = Lines(generator(jnp.where(concentrated, winner, unweighted)), concentrated)
    points: PointGenerator = generator(winner)
    if poles is not None:
        points = Flattened(points, poles)
    costly = None if cutter is None else choice.index != winner
    if cutter is not None and costly is not None:
        bits = (length // (COST * cutter.size)).bit_length() - 1
        feet = placing(space)._generator(seed, space, replicates, bits)
        points = Either(costly, CutLines(feet, cutter), points)
    return Design(
        replicates,
        length,
        points,
        None,
        doubling=True,
        adapted=True,
        spent=spent,
        cost=1 if cutter is None else COST,
        costly=costly,
        caveats=caveats,
        choice=choice,
        lines=lines,
    )
