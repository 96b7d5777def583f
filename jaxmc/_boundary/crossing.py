"""One sample of the boundary term.

With the sample written as standard normals z, a switch whose limit state g(z, θ) passes zero at
position s on a line adds to the derivative

    (f just past it − f just before it) · φ(s) · ∂g/∂θ ÷ ∂g/∂s

(Lee, Yu and Yang, NeurIPS 2018, have this for affine switches). A sample takes one limit state, one
line and one root, each at random, so its cost does not grow with the number of any of them.
"""

import functools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.field import PiecewiseIntegrand, Theta, View, pick
from jaxmc._boundary.roots import Root, density, draw_root
from jaxmc._core.autodiff import safe_divide, tangents_of
from jaxmc._core.numerics import precise_matmul, word_type
from jaxmc._core.primitives import batch_last
from jaxmc._core.reductions import dot
from jaxmc._distributions.discrete import choose
from jaxmc._distributions.probit import normal_cdf
from jaxmc._engine.random import inside, shuffle_bits, to_unit
from jaxmc._proposals.mixture import staged_log_ratio
from jaxmc._trace.derivatives import slopes
from jaxmc._trace.limit_states import LimitState
from jaxmc._trace.stages import stage

OFFSETS = (-4.0, -2.0, -1.0, 1.0, 2.0, 4.0)  # Where the sides are seen, in margins from the root.
WIDEST_MARGIN = 2.0**-6
_NEAR = 0.4  # Standard deviations; see `near_root`.
# A limit state passes through its threshold if it changes by at most this share as much over a
# quarter of the distance. A straight one shows 1/4, a square root 1/2, and one that jumps over it
# 1.
_GRADUAL = 0.6
# A limit state has a kink at its root if its slopes on the two sides differ by this share of their
# sum. Rounding leaves under a tenth.
_KINKED = 0.2
# On doubling the distance from a root, the integrand's change grows by 2 if its sides are straight,
# give or take the first of these. A square root shows 1.41, and a cube root 1.26. Below the second
# it has a pole, as a logarithm has at 1.
STRAIGHT, POLE_GROWTH = 0.3, 1.15
# A step is no jump if it is under this share of what the sides' slopes add to it, since rounding
# and the root's own error leave as much at a kink. And it is no pole if its sides fall away by
# under this share of it.
SLIGHT_JUMP, SLIGHT_POLE = 0.25, 0.01
# Beyond this many standard deviations no sample of a usual run lies, so that an integrand may
# overflow there unseen. A jump out there that is not finite is left out.
REMOTE = 5.5
# Limit states that flip together are two switches if their speeds differ by this share of the
# greater, and by this share of the fastest of all. One at rest has a speed that is only rounding.
OTHER_PACE, AT_REST = 0.2, 1e-3


class LineProposal(NamedTuple):
    """How lines are drawn. Each table has a row for each moving limit state.

    Attributes:
        ends: The running sum of the chances that the limit states are taken, from 0 to 1.
        directions: (limit states, few, size) unit vectors. One that grazes a boundary fades out
            there.
        basis: (size, dimension) what those are written in, or None for the variates themselves.
        straight: Whether the limit state's few directions are one, along which it only rises.
        slopes: Its usual slope along its lines.
        scales: (2, limit states less extremes) what makes each rise about as its least and greatest
            do.
        margins: How far from a root the two sides are clear of rounding.
        deep: Whether roots may hide between the points of a coarse grid.
        parting: How far the parameters are moved along `heading`, to part switches that coincide.
        heading: See `heading_of`.
    """

    ends: Array
    directions: Array
    basis: Array | None
    straight: Array
    slopes: Array
    scales: Array
    margins: Array
    deep: Array
    parting: Array
    heading: Theta


class Line(NamedTuple):
    """The points `foot + s · directions[0]`, for limit state number `which`, and a root on them.

    The sample itself is at position `own`.
    """

    which: Array
    foot: Array
    directions: Array
    own: Array
    root: Root
    margin: Array

    def at(self, s: Array) -> Array:
        """The point at position `s`."""
        return _point(self.foot, self.directions[0], s)


def _point(foot: Array, along: Array, s: Array) -> Array:
    return batch_last(foot) + batch_last(jnp.broadcast_to(s, foot.shape)) * batch_last(along)


def _noise(u: Array) -> tuple[Array, Array]:
    """Two uniforms that have nothing to do with where `u` lies, from a hash of its bits."""
    bits = lax.bitcast_convert_type(u[:4], word_type(u.dtype))
    words = bits.astype(np.uint32) ^ (bits >> 24).astype(np.uint32)
    word = shuffle_bits(words + np.arange(len(words), dtype=np.uint32)).sum(dtype=np.uint32)
    first, second = shuffle_bits(word), shuffle_bits(~word)
    return to_unit(first).astype(u.dtype), to_unit(second).astype(u.dtype)


def _choices(aim: LineProposal, u: Array, dither: Array) -> tuple[Array, Array, Array]:
    """A limit state, one of its directions, and uniforms that are independent of both.

    The leading digits of the first uniform choose, and the rest take its place. So the choices are
    as evenly spread as the method's points are.
    """
    few, which, rest = aim.directions.shape[1], jnp.zeros((), np.int32), u[0]
    if len(aim.straight) > 1:
        which = choose(aim.ends[1:], rest)
        start, end = pick(aim.ends, which), pick(aim.ends, which + 1)
        rest = (rest - start + (dither - 0.5) * rest * float(jnp.finfo(u.dtype).epsneg)) / (
            end - start
        )
    rest = inside(rest) * jnp.where(pick(aim.straight, which), 1, few).astype(u.dtype)
    turn = jnp.minimum(rest.astype(np.int32), few - 1)
    first = np.arange(len(u)) == 0
    return which, turn, jnp.where(first, inside(rest - turn.astype(u.dtype)), u)


def draw_line(
    piecewise: PiecewiseIntegrand,
    aim: LineProposal,
    theta: Theta,
    u: Array,
    data: Array,
    spread: Array | float = 1.0,
    anchored: Array | bool = False,
) -> Line:
    """The line that the uniforms `u` stand for, at `spread` times its distance from the centre.

    Unless the caller needs it, as for `near_root`, the sample's own position chooses the root.
    """
    piecewise, theta = piecewise.frozen(), lax.stop_gradient(theta)
    spare, goal = _noise(u)
    which, turn, u = _choices(aim, u, spare)
    few = aim.directions.shape[1]
    rows = aim.directions.reshape(-1, aim.directions.shape[2])
    directions = jnp.stack([pick(rows, few * which + (turn + i) % few) for i in range(few)])
    if aim.basis is not None:
        directions = precise_matmul(directions, aim.basis)
    z, along, margin = piecewise.variates(u), directions[0], pick(aim.margins, which)
    own = dot(z * along)
    foot, along = batch_last(spread * (z - own * along)), batch_last(along)

    focus = piecewise.focus(which, aim.scales)
    root = draw_root(
        lambda s: piecewise.limit_state(theta, _point(foot, along, s), data, focus),
        strict=pick(piecewise.strict(), which),
        deep=aim.deep,
        several=piecewise.has_lattices,
        coins=(jnp.where(piecewise.guide is not None or anchored, spare, normal_cdf(own)), goal),
        tolerance=margin / 4,
        slope=pick(aim.slopes, which),
    )
    root = root._replace(position=jnp.where(root.weight > 0, root.position, own))
    if piecewise.guide is not None:
        root = root._replace(
            weight=root.weight * jnp.exp(-staged_log_ratio(piecewise.guide, z, along))
        )
    if piecewise.rounds_to_uniforms:
        upper = jnp.maximum(foot + root.position * along, 0)
        rounding_shares = jnp.minimum(float(jnp.finfo(u.dtype).epsneg) / density(upper), 1)
        margin = jnp.clip(4 * dot(jnp.abs(along) * rounding_shares), margin, WIDEST_MARGIN)
    # With margins of many lengths, the rounding on the two sides averages out.
    return Line(which, foot, directions, own, root, margin * (1 + goal / 2))


class Flips(NamedTuple):
    """What each limit state does at a root.

    Attributes:
        passed: The thresholds that it passes through, not counting any that it jumps over.
        rise: (3, limit states) its change before the innermost `OFFSETS`, between them, and after.
        clear: Whether none flips in the outer two.
    """

    passed: Array
    rise: Array
    clear: Array


def flips_of(limit_states: LimitState, strict: Any) -> Flips:
    """From the limit states at the `OFFSETS`."""
    limit_states = jax.tree.map(lambda a: jnp.concatenate([a[:1], a[2:4], a[5:]]), limit_states)
    index, gap = limit_states.outcome(strict[None]), limit_states.gap
    rise = jnp.diff(gap, axis=0) + jnp.diff(limit_states.number, axis=0)

    def gradual(rise: Array) -> Array:
        return jnp.isfinite(rise[1]) & (
            jnp.abs(rise[1]) <= _GRADUAL * jnp.abs(rise[0] + rise[1] + rise[2])
        )

    # Thresholds that lie on one another make the number jump, and leave the gap whole.
    through = gradual(rise) | (gradual(jnp.diff(gap, axis=0)) & (gap[1] * gap[2] <= 0))
    clear = dot(((index[0] != index[1]) | (index[2] != index[3])).astype(gap.dtype)) == 0
    return Flips(jnp.where(through, jnp.abs(index[2] - index[1]), 0), rise, clear)


class Crossing(NamedTuple):
    """A boundary point. The term is its `jump` × `factor` × the limit state's derivative.

    Attributes:
        line: The line that found it.
        sides: What there is at the `OFFSETS`.
        flips: What the moving limit states do there.
        real: Whether the line's own limit state passes through its threshold.
        point: Where that limit state is differentiated: just off the root, if it has a kink there.
        slope: That limit state's slope along the line there.
        factor: All the weights.
    """

    line: Line
    sides: View
    flips: Flips
    real: Array
    point: Array
    slope: Array
    factor: Array

    @property
    def steps(self) -> tuple[Array, Array, Array]:
        """The change in each column across the root, from 1, 2 and 4 margins away."""
        values = self.sides.value
        return values[3] - values[2], values[4] - values[1], values[5] - values[0]

    @property
    def growth(self) -> Array:
        """2^p for each column, if its sides go as the power p of the distance from the root."""
        near, middle, far = lax.stop_gradient(self.steps)
        return (far - middle) / (middle - near)

    @property
    def step(self) -> Array:
        """The limit of the `steps` at the root, by Aitken's extrapolation; zero if that is slight.

        Sides that look straight are taken to be so, which lets in the least rounding.
        """
        (near, middle, far), growth = self.steps, self.growth
        power = (growth > POLE_GROWTH) & (jnp.abs(growth - 2) > STRAIGHT)
        rest = jnp.where(power, (middle - near) / jnp.where(power, growth - 1, 1), (far - near) / 3)
        slight = jnp.abs(near - rest) < SLIGHT_JUMP * jnp.abs(rest)
        return jnp.where(self.flips.clear, jnp.where(slight, 0, near - rest), near)

    def near_root(self, either_side: bool) -> Array:
        """A weight of mean one along the line, which is zero far from the root.

        A design that is adapted to the integrand has few points along most of a line, and many
        next to the boundary, on the side where the integrand is larger.
        """
        own, past = self.line.own, self.line.own - self.line.root.position
        weight = jnp.exp((own**2 - (past / _NEAR) ** 2) / 2) / _NEAR
        if either_side:
            return weight
        before, after = (dot(jnp.abs(side)) for side in lax.stop_gradient(self.sides.value[2:4]))
        return jnp.where((past > 0) == (after > before), 2 * weight, 0)

    def jump(self, linear: bool = False) -> Array:
        """The jump in each column, with the slopes on either side taken out.

        It is the `step`, unless it must be `linear` in the values.
        """
        if linear:
            near, _, far = self.steps
            jump = jnp.where(self.flips.clear, near + (near - far) / 3, near)
            return jnp.where(self.real, jump, 0)
        jump = self.step
        remote = ~jnp.isfinite(jump) & (jnp.abs(self.line.root.position) > REMOTE)
        return jnp.where(self.real & ~remote, jump, 0)


@jax.custom_jvp
def _drift(piecewise: PiecewiseIntegrand, theta: Theta, line: Line, data: Array) -> Array:
    """Zero, with the derivative of the position of the line's root."""
    return jnp.zeros_like(line.margin)


@partial(_drift.defjvp, symbolic_zeros=True)
def _root_speed(primals: Any, tangents: Any) -> tuple[Array, Array]:
    structure: Any
    (line, data), (leaves, structure) = primals[2:], jax.tree.flatten(primals[:2])
    moves, root = tangents_of(jax.tree.leaves(tangents[:2])), line.root

    def gap(changed: dict[int, Array], s: Array) -> Array:
        piecewise, theta = structure.unflatten([changed.get(i, a) for i, a in enumerate(leaves)])
        return piecewise.gap(theta, line.at(s), data, line.which, guarded=True)

    # On the steeper side, since the other may be flat.
    sides = root.position + line.margin * np.array([-1, 1], line.margin.dtype)
    before, after = slopes(lambda t: jax.vmap(partial(gap, {}))(sides + t[0]), 1, sides.dtype)[:, 0]
    slope, s = jnp.where(
        jnp.abs(after) > jnp.abs(before),
        jnp.stack([after, sides[1]]),
        jnp.stack([before, sides[0]]),
    )
    speed = jax.jvp(partial(gap, s=s), ({i: leaves[i] for i in moves},), (moves,))[1]
    usable = (root.weight > 0) & (jnp.abs(slope) > 0)
    return jnp.zeros_like(s), jnp.where(usable, speed, 0) / jnp.where(usable, -slope, 1)


def cross(
    piecewise: PiecewiseIntegrand,
    aim: LineProposal,
    theta: Theta,
    line: Line,
    data: Array,
    seen_at: Theta | None = None,
) -> Crossing:
    """What `line` meets at its root. It has a derivative in `theta`, for the second order.

    The sides are looked at with the parameters `seen_at`, which must leave the limit states as they
    are.
    """
    which, root = line.which, line.root
    position = root.position + _drift(piecewise, theta, line, data)
    offsets = line.margin * np.array(OFFSETS, position.dtype)
    sides = stage(jax.vmap(lambda s: piecewise.view(seen_at or theta, line.at(s), data)))(
        position + offsets
    )
    flips = flips_of(sides.moving, piecewise.strict())
    real = (root.weight > 0) & (pick(flips.passed, which) > 0)

    before, _, after = (pick(rise, which) for rise in flips.rise)
    kinked = jnp.abs(after - before) > _KINKED * jnp.abs(after + before)
    aside = jnp.where(jnp.abs(after) > jnp.abs(before), line.margin, -line.margin)
    point = line.at(position + jnp.where(kinked, aside, 0))

    def gap(t: Array) -> Array:
        moves = (t[i] * direction for i, direction in enumerate(line.directions))
        return piecewise.gap(theta, sum(moves, point), data, which)[None]

    found = stage(lambda: slopes(gap, len(line.directions), point.dtype)[0])()
    rates = list(jnp.where(real, found, 1))
    unit = lax.stop_gradient(functools.reduce(jnp.maximum, map(jnp.abs, rates)))
    # Each direction takes a share of the boundary in proportion to the square of its rate.
    # XLA would turn a quotient of quotients into a division by unit², which may be out of range.
    fade = (len(rates) / unit) * (rates[0] / (unit * sum((rate / unit) ** 2 for rate in rates)))
    # Limit states that flip together are one condition written twice: any of them might have led
    # here.
    chance = dot(flips.passed, jnp.diff(aim.ends))
    factor = safe_divide(root.weight, chance) * density(position) * fade
    counts = real & (jnp.isfinite(factor) | (jnp.abs(position) < REMOTE))
    return Crossing(line, sides, flips, real, point, found[0], jnp.where(counts, factor, 0))
