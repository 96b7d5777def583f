"""A short run of lines, which finds out which switches are jumps and how to aim at them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.crossing import (
    AT_REST,
    OTHER_PACE,
    POLE_GROWTH,
    REMOTE,
    SLIGHT_POLE,
    Crossing,
    Flips,
    LineProposal,
    cross,
    draw_line,
    flips_of,
)
from jaxmc._boundary.directions import SPREAD, first_aim
from jaxmc._boundary.field import PiecewiseIntegrand, Theta, pick
from jaxmc._boundary.roots import DEPTH, density
from jaxmc._core import reductions
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.module import is_real
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._engine.random import derive, key_words, uniforms
from jaxmc._trace.derivatives import slopes
from jaxmc._trace.stages import stage
from jaxmc._trace.switches import Role

_SHARE, _FEWEST_LINES, _MOST_LINES = 64, 512, 2**14  # One line for so many samples, within bounds.
_ROOM = 2**20  # Numbers in the largest array of a round.
_PARTED, _MOST_STARTS = 32.0, 3  # Margins; and how often a pilot may part switches further.
_LARGEST = 1e6  # One contribution counts for no more, so that its square is in range.
# Among crowded switches, a step that is so many times larger at four times the distance is taken
# for a slope.
_SHRINKING = 1.5
# A jump of this many roundings of the integrand counts at once. A fainter one counts if most roots
# show it, since terms that cancel can leave as much at a few.
_PLAIN_JUMP, _FAINT_JUMP = 1024.0, 8.0
# The share of lines that is spread evenly over the limit states, for jumps that the pilot missed;
# and the lines that it takes for a limit state's own record to count as much as that of its whole
# switch.
_SPARE_CHANCE, _TRUSTED_LINES = 0.125, 8
# A switch is in doubt if this share of its jumps, and two at least, could not be resolved or lay on
# another switch. Chance puts a few in ten thousand there.
_DOUBTFUL_ROOTS = 0.05
# If parting two switches would move a jump by more standard deviations, they are left in doubt.
_WIDEST_PARTING = 0.05
# A limit state that seems to jump may only be steep, if its slope at the root makes up this share
# of the jump within a margin. That is well above the rounding of the limit state.
_STEEP = 1e-5
# A limit state that steps over its threshold by less than this many standard deviations' worth is
# taken to be rounded, which hides a root, and not to jump, which leaves none.
_SLIGHT_STEP = 0.03


def pilot_shape(piecewise: PiecewiseIntegrand, n: int) -> tuple[int, int]:
    """The rounds of a pilot for `n` samples, and the lines in each."""
    varying = [False] * len(piecewise.moved) + [True, True]
    footprint = max(piecewise.space.dim, piecewise.whole.jaxpr.footprint(varying), 1)
    width = min(floor_power_of_two(max(_ROOM // footprint, 1)), _FEWEST_LINES // 2)
    return min(max(n // _SHARE, _FEWEST_LINES), _MOST_LINES) // width, width


def pilot_points(
    piecewise: PiecewiseIntegrand, seed: Array, number: Array, width: int
) -> tuple[Array, Array]:
    """The uniforms and the keys' data of one round, with the lines along the last axis."""
    space = piecewise.sampled
    return uniforms(seed, space.dim, number, width, space.dtype), key_words(seed, number, width)


class Findings(NamedTuple):
    """What a pilot found.

    Attributes:
        aim: How to draw lines.
        active: Whether any switch is a jump. If not, there is no boundary term.
        error_floor: The relative error that finite margins leave in the term.
        unresolved: The number of a limit state whose jumps could not be resolved, or −1.
        cornered: Whether a jump may meet another switch.
    """

    aim: LineProposal
    active: Array
    error_floor: Array
    unresolved: Array
    cornered: Array


class _Sight(NamedTuple):
    """What one line saw.

    Attributes:
        which, credited: The limit state that it was for, and an extreme that would have done as
            well.
        step, jump, size: For each column: see `Crossing`; and how large the values were.
        pole: For each column, whether its sides rise without bound.
        weight: What the jump stands for.
        counts: Whether a jump that is not finite is to be taken seriously.
        real: See `Crossing`.
        lost: Whether there may be a root that could not be resolved.
        depth, margin: See `Root` and `Line`.
        flipped: The number of moving limit states that flip there.
        speed, parting: How fast the boundary moves along the heading; how far to go along that
            to part it from another, or 0.
    """

    which: Array
    credited: Array
    step: Array
    jump: Array
    size: Array
    pole: Array
    weight: Array
    counts: Array
    real: Array
    lost: Array
    depth: Array
    margin: Array
    flipped: Array
    speed: Array
    parting: Array


def _parting(
    piecewise: PiecewiseIntegrand, aim: LineProposal, theta: Theta, crossing: Crossing, data: Array
) -> Any:
    """A `_Sight`'s last two members.

    The two sides of a root show the sum of the jumps of all that flips there. That is right for
    one condition written twice, and wrong for two that a parameter would move apart.
    """
    line, flips, dtype = crossing.line, crossing.flips, crossing.point.dtype

    def gaps(t: Array) -> Array:
        return piecewise.limit_states(
            piecewise.shifted(theta, aim.heading, t[0]), crossing.point, data
        ).gap

    def speeds(flips: Flips, rates: Array) -> tuple[Array, Array]:
        rise = flips.rise[0] + flips.rise[2]
        # The rise of a limit state that is flat on one side is all on the other.
        sides = 2 - (flips.rise[0] * flips.rise[2] == 0).astype(dtype)
        return rates * (3 * sides * line.margin) / rise, flips.passed > 0

    rates = stage(lambda: slopes(gaps, 1, dtype)[:, 0])()
    pace, flipped = speeds(flips, rates)
    fastest = jnp.nan_to_num(jnp.abs(rates) / aim.slopes, posinf=0).max()
    own = pick(pace, line.which)
    # Off the root, a limit state that is flat on the other side shows no speed.
    flipped &= (pace != 0) | (flips.rise != 0).all(0)
    if crossing.sides.still is not None:
        met = (flips_of(crossing.sides.still, piecewise.strict(Role.STILL)).passed > 0).any()
        pace, flipped = jnp.append(pace, jnp.zeros(1, dtype)), jnp.append(flipped, met)
    apart = jnp.abs(pace - own)
    other = flipped & (apart > OTHER_PACE * jnp.maximum(jnp.abs(pace), jnp.abs(own)))
    other &= apart > AT_REST * fastest
    parting = jnp.where(other & crossing.real, _PARTED * line.margin / apart, 0).max()
    return jnp.where(crossing.real & jnp.isfinite(own), jnp.abs(own), 0), parting


def _look(
    piecewise: PiecewiseIntegrand,
    aim: LineProposal,
    theta: Theta,
    u: Array,
    data: Array,
    spread: Array,
) -> _Sight:
    line = draw_line(piecewise, aim, theta, u, data, spread)
    crossing, root, which = cross(piecewise, aim, theta, line, data), line.root, line.which
    flips, found, leaves = crossing.flips, root.weight > 0, piecewise.count

    before, step, after = (jnp.abs(pick(rise, which)) for rise in flips.rise)
    rounded = (step > 0) & (step < _SLIGHT_STEP * pick(aim.slopes, which))
    # A limit state that truly jumps is no steeper at the root than beside it.
    steep = jnp.abs(crossing.slope) * line.margin > (before + after) / 2 + _STEEP * step
    lost = jnp.where(crossing.real, ~jnp.isfinite(crossing.factor), rounded | steep)
    lost = found & (lost | ~root.settled | (root.depth >= DEPTH - 1))

    extremes = (flips.passed > 0) & aim.straight & (np.arange(len(aim.straight)) >= leaves)
    credited = jnp.where(extremes.any(), lax.argmax(extremes, 0, np.int32), which)
    flipped = (flips.passed[:leaves] > 0).astype(u.dtype).sum()
    speed, parting = _parting(piecewise, aim, theta, crossing, data)
    near, middle, far = map(jnp.abs, crossing.steps)
    pole = (crossing.growth > 0) & (crossing.growth <= POLE_GROWTH)
    pole &= near - middle > SLIGHT_POLE * near
    return _Sight(
        which=which,
        credited=credited,
        step=jnp.where(flips.clear | (far < _SHRINKING * near), crossing.step, 0),
        jump=crossing.jump(),
        size=jnp.abs(crossing.sides.value).max(0),
        pole=pole & crossing.real & flips.clear,
        weight=root.weight * density(root.position) / jnp.maximum(flipped, 1),
        counts=(spread == 1) & (jnp.abs(root.position) < REMOTE),
        real=crossing.real,
        lost=lost,
        depth=root.depth,
        margin=line.margin,
        flipped=flipped,
        speed=speed,
        parting=parting,
    )


class _Tally(NamedTuple):
    """Sums and extremes over the lines so far.

    Attributes:
        counts: For each limit state, its lines with a root, a plain jump, a faint one, one in
            doubt, or a root that another switch shares.
        energy: For each limit state, the sum of the squared contributions that are credited to it.
        weighed: The sums of the margins and of the speeds, each times such a square.
        depth: The greatest at a jump.
        fewest: The fewest limit states that flipped at one.
    """

    counts: Array
    energy: Array
    weighed: Array
    depth: Array
    fewest: Array


def _add(tally: _Tally, seen: _Sight) -> _Tally:
    """`tally` with a round more."""
    dtype = seen.size.dtype
    # By the round's usual size too, since a value near zero may be what is left of larger ones.
    usual = jnp.where(jnp.isfinite(seen.size) & seen.counts[:, None], seen.size, 0).mean(0)[None]
    scale = jnp.maximum(seen.size, usual)
    rounding, jump = float(jnp.finfo(dtype).eps) * scale, jnp.abs(seen.jump)

    broken = ~jnp.isfinite(jump) & seen.counts[:, None]
    plain = ((jump > _PLAIN_JUMP * rounding) | broken).any(1)
    faint = (jump > _FAINT_JUMP * rounding).any(1)
    stepped = jnp.abs(seen.step) > _PLAIN_JUMP * rounding
    doubtful = (stepped & (seen.lost[:, None] | seen.pole)).any(1)

    size = safe_divide(jump, jnp.where(usual > 0, usual, scale)).max(1) * seen.weight
    energy = jnp.where(faint & jnp.isfinite(size), jnp.minimum(size, _LARGEST) ** 2, 0)
    rows = jnp.stack([seen.real, plain, faint, doubtful, seen.parting > 0], 1).astype(np.int32)
    return _Tally(
        tally.counts
        + jnp.zeros_like(tally.counts, np.int32).at[seen.which].add(rows).astype(dtype),
        tally.energy + reductions.tally(seen.credited[None], energy, len(tally.energy))[0],
        tally.weighed + (energy[None] * jnp.stack([seen.margin, seen.speed])).sum(1),
        jnp.maximum(tally.depth, jnp.where(faint, seen.depth, 0).max()),
        jnp.minimum(tally.fewest, jnp.where(plain, seen.flipped, np.inf).min()),
    )


def _parting_for(seen: _Sight, parting: Array) -> Array:
    """How far to part the parameters: no further, unless more switches coincide than by chance."""
    dtype = seen.parting.dtype
    tied, roots = (lines.astype(dtype).sum() for lines in (seen.parting > 0, seen.real))
    common = tied >= jnp.maximum(2, _DOUBTFUL_ROOTS / 2 * roots)
    # A geometric mean, since a few pairs part far more slowly than the rest.
    usual = jnp.exp(safe_divide(jnp.log(jnp.where(seen.parting > 0, seen.parting, 1)).sum(), tied))
    return jnp.where(common, jnp.where(parting > 0, 4 * parting, usual), parting)


def _first(marked: Array) -> Array:
    return jnp.where(marked.any(), lax.argmax(marked, 0, np.int32), -1)


def _by_switch(piecewise: PiecewiseIntegrand, numbers: Array) -> Array:
    """For each limit state, the sum of `numbers` over the limit states of its switch."""
    owners = jnp.asarray(piecewise.owners)
    if not is_real(numbers):
        return jnp.zeros_like(numbers).at[owners].add(numbers)[owners]
    return reductions.tally(owners[None], numbers, len(numbers))[0, owners]


def _ends(piecewise: PiecewiseIntegrand, energy: Array, lines: int) -> Array:
    """`LineProposal.ends`. The best chances go as the root mean square contribution (Neyman)."""
    dtype, leaves = energy.dtype, np.arange(len(energy)) < piecewise.count
    sizes = np.bincount(piecewise.owners[leaves])[piecewise.owners].astype(dtype)
    # Few lines say little of one limit state, and more of its switch.
    trust = lines / (lines + _TRUSTED_LINES * piecewise.count)
    pooled = _by_switch(piecewise, jnp.where(leaves, energy, 0)) / sizes
    shares = jnp.sqrt(jnp.where(leaves, trust * energy + (1 - trust) * pooled, energy))
    spare = _SPARE_CHANCE
    even = (spare * leaves / piecewise.count).astype(dtype)
    ends = jnp.cumsum((1 - spare) * safe_divide(shares, shares.sum()) + even)
    return jnp.pad(ends / ends[-1], (1, 0))


def _concluded(
    piecewise: PiecewiseIntegrand, aim: LineProposal, tally: _Tally, lines: int
) -> Findings:
    roots, plain, faint, doubtful, tied = tally.counts.T
    jumps = (plain > 0) | (2 * faint > roots) & (faint > 2)
    margin, speed = safe_divide(tally.weighed, tally.energy.sum())
    aim = aim._replace(
        ends=_ends(piecewise, tally.energy, lines),
        # One margin for all, or a condition that is written twice might be seen so from one side.
        margins=jnp.maximum(aim.margins, jnp.where(jumps, aim.margins, 0).max()),
        deep=(tally.depth > 0) | (jumps & ~aim.straight).any(),
    )

    def common(some: Array, among: Array) -> Array:
        some, among = (
            _by_switch(piecewise, a.astype(np.int32)).astype(a.dtype) for a in (some, among)
        )
        return (some > 1) & (some > _DOUBTFUL_ROOTS * among)

    unresolved = common(doubtful, plain) | common(tied, roots)
    unresolved |= jumps & (aim.parting * speed > _WIDEST_PARTING)
    several = tally.fewest < jumps.sum().astype(margin.dtype)
    cornered = jumps & (several | piecewise.has_corners)
    error_floor = jnp.where(jumps.any(), margin / 4 + aim.parting * speed, 0)
    return Findings(aim, jumps.any(), error_floor, _first(unresolved), cornered.any())


def explore(piecewise: PiecewiseIntegrand, theta: Theta, seed: Array, n: int) -> Findings:
    """Run the pilot for an estimate from `n` samples. It has no derivative."""
    piecewise, theta = piecewise.frozen(), lax.stop_gradient(theta)
    aim = first_aim(piecewise, theta, derive(seed, "directions"))
    (rounds, width), dtype, limit_states = (
        pilot_shape(piecewise, n),
        piecewise.space.dtype,
        len(piecewise.owners),
    )
    zeros = partial(jnp.zeros, dtype=dtype)
    nothing = _Tally(
        zeros((limit_states, 5)), zeros(limit_states), zeros(2), zeros(()), zeros(()) + np.inf
    )
    spreads: Any = np.resize(np.array([1, 1, 1, SPREAD], dtype), width)

    def one_round(state: Any) -> Any:
        number, starts, parting, tally = state
        look = partial(_look, piecewise, aim, piecewise.shifted(theta, aim.heading, parting))
        seen = jax.vmap(look, -1)(
            *pilot_points(piecewise, derive(seed, "lines"), number, width), spreads
        )
        # A round that finds switches which coincide parts them, and the pilot starts again.
        again = ((wanted := _parting_for(seen, parting)) > parting) & (starts < _MOST_STARTS)
        tally = jax.tree.map(partial(jnp.where, again), nothing, _add(tally, seen))
        number, parting = jnp.where(again, 0, number + 1), jnp.where(again, wanted, parting)
        return number, starts + again.astype(np.int32), parting, tally

    start = jnp.zeros((), np.int32), jnp.zeros((), np.int32), aim.parting, nothing
    *_, parting, tally = lax.while_loop(lambda state: state[0] < rounds, one_round, start)
    return stage(partial(_concluded, piecewise))(
        aim._replace(parting=parting), tally, rounds * width
    )
