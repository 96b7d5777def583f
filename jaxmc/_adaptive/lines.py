"""The pilot of preintegration: which way to draw lines, and which roots to cut them at."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.crossing import REMOTE
from jaxmc._boundary.cuts import Iterate, SoughtRoot, margin, search, signed_limit_state
from jaxmc._boundary.directions import unit_vectors
from jaxmc._boundary.field import PiecewiseIntegrand, data_of, read_integrand
from jaxmc._boundary.roots import density
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.columns import to_columns
from jaxmc._core.numerics import floor_power_of_two, precise_matmul
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import derive, uniforms
from jaxmc._proposals.transport import Rotation
from jaxmc._statistics.error_bar import Caveats, Floor
from jaxmc._trace.derivatives import jacobian
from jaxmc._trace.stages import stage
from jaxmc._trace.switches import Role, Sought
from jaxmc._trace.traits import Trait

_FEWEST_GRADIENTS, _MOST_GRADIENTS, _ROOM = 32, 1024, 2**19
_TURNS, _MOST_LINES, _MOST_TRIED = 12, 64, 64
# A switch of so few limit states has each one tried. Of one with so many, only the least and the
# greatest are, which decide an `all` and an `any`. Between the two, all of those are.
_FEW, _MANY = 3, 8
_THRESHOLDS = (0, -1, 1, -2, 2, -3, 3)  # Of a staircase, from the nearest at the median sample.
_SIDES = 4  # Evaluations round a root: on each side, one margin away and many.
_SLANTED = 0.5  # With a mean cosine below this, a few lines may hold all that is beyond a boundary.


class Layout(NamedTuple):
    """What the program alone says of its lines.

    Attributes:
        piecewise: The integrand and its limit states.
        tried: (3, roots), the limit state, threshold and sign of each root that the pilot tries.
        size: The points of a line.
        gradients, lines: Those of the pilot.
    """

    piecewise: PiecewiseIntegrand
    tried: np.ndarray
    size: int
    gradients: int
    lines: int

    @property
    def spent(self) -> int:
        """The evaluations of the pilot."""
        return self.gradients + self.lines * self.tried.shape[1] * (_TURNS + _SIDES)


def _places(piecewise: PiecewiseIntegrand) -> list[tuple[int, int]]:
    """The limit states to try, each with the number of a threshold."""
    places, first = [], 0
    for switch in piecewise.switches[Role.MOVING]:
        states = list(range(first, first + min(switch.size, _MANY)))
        if switch.size > _FEW and not switch.kind.lattice:
            states = [*piecewise.extremes[:, first], *states * (switch.size < _MANY)]
        thresholds = _THRESHOLDS if switch.kind.lattice else (0,)
        places += [(state, step) for step in thresholds for state in states]
        first += switch.size
    return places


def piecewise_of(kernel: Kernel, kinks: bool) -> PiecewiseIntegrand | None:
    """Its term with the jumps to cut at; or if it has none and `kinks` may serve, with those."""
    space, program = kernel.space, kernel.program.frozen()
    if space.keyed or not space.dim:
        return None

    def columns(_: Any, u: Array, key: Any) -> Array:
        term = program(u, data_of(None))
        return to_columns([term.value, term.log_weight], space.dtype)

    integrand = read_integrand(columns, [], space)
    piecewise = PiecewiseIntegrand.of_samples(integrand, space, Sought.JUMPS)
    if piecewise is None and kinks:
        piecewise = PiecewiseIntegrand.of_samples(integrand, space, Sought.KINKS)
    return piecewise


def layout_of(piecewise: PiecewiseIntegrand | None, budget: int) -> Layout | None:
    """For a pilot of this `budget`; None if that is too little, or there is nothing to cut at."""
    if piecewise is None:
        return None
    space, places = piecewise.space, _places(piecewise)
    tried = np.array([(*own, sign) for own in places for sign in (1, -1)][:_MOST_TRIED], np.int32).T
    most = min(budget // 8, _MOST_GRADIENTS, _ROOM // (len(set(tried[0])) * space.dim))
    gradients = floor_power_of_two(max(most, _FEWEST_GRADIENTS))
    lines = (budget - gradients) // (tried.shape[1] * (_TURNS + _SIDES))
    if lines < 4:
        return None
    size, lines = 4 if len(places) <= 4 else 8, min(floor_power_of_two(lines), _MOST_LINES)
    return Layout(piecewise, tried, size, gradients, lines)


@stage
def _rotation(gaps: Array, gradients: Array) -> tuple[Rotation, Array]:
    """From limit states (points, states) and their gradients: axes, of which the first crosses.

    The others are the active subspace of the roots (Liu and Owen, 2023). The flag says whether any
    boundary is `_SLANTED` to the first.
    """
    dim, dtype = gradients.shape[2], gradients.dtype
    normals, above = unit_vectors(gradients), (gaps > 0).astype(dtype).mean(0)
    distances = jnp.nan_to_num(jnp.abs(gaps / (gradients * normals).sum(2)), nan=np.inf)
    # A limit state counts as often as it flips; or if none was seen to, as it is near to that.
    weights = jnp.sqrt(above * (1 - above)) + (0.01 / (1 + distances**2) ** 2).mean(0)
    weights = safe_divide(weights, weights.max())
    means = weights[:, None] * normals.mean(0)
    leading = means[lax.argmax((means**2).sum(1), 0, np.int32)]
    along = jnp.where((means * leading[None]).sum(1, keepdims=True) < 0, -means, means).sum(0)
    along = unit_vectors(along + 1e-20 * np.eye(1, dim, dtype=dtype)[0])
    # What the limit states leave open keeps to the measure's own axes.
    own = 0.01 * np.eye(min(dim, 32), dim) * np.linspace(1, 0.5, min(dim, 32))[:, None]
    rows = jnp.vstack([(weights[None, :, None] * normals).reshape(-1, dim), own.astype(dtype)])
    rows -= precise_matmul(rows, along)[:, None] * along[None]
    rotation = Rotation.toward(jnp.vstack([2 * len(rows) ** 0.5 * along[None], rows]))
    cosines = jnp.abs((normals * along[None, None]).sum(2))
    return rotation, (jnp.where((normals != 0).any(2), cosines - _SLANTED, 0).sum(0) < 0).any()


def lines_through(rotation: Rotation, u: Array) -> tuple[Array, Array, Array]:
    """The feet (dim, lines) that the uniforms stand for, the direction, and one uniform more.

    That one places the points on a line, and matters less than the first few across the lines.
    """
    own, z = min(len(u) - 1, 3), standard_quantile(u)
    feet = rotation.forth(jnp.concatenate([jnp.zeros_like(z[:1]), z[:own], z[own + 1 :]]))
    return feet, rotation.forth(jnp.eye(len(u), 1, dtype=u.dtype))[:, 0], u[own]


@stage
def _chosen(
    tried: SoughtRoot, ends: Iterate, sides: Array | None, most: int
) -> tuple[SoughtRoot, Array, Array]:
    """The `most` roots that carry most of the jumps, their count, and whether that is all of them.

    The `ends` are shaped (roots, lines), and the `sides` (roots, lines, 4, columns).
    """
    places, dtype = ends.position, ends.position.dtype
    energy, blurred = jnp.where(ends.found, density(places), 0), jnp.zeros((), bool)
    if sides is not None:
        usual = jnp.where(jnp.isfinite(sides), jnp.abs(sides), 0).mean((0, 1, 2), keepdims=True)
        a, b = sides[:, :, :2], sides[:, :, 2:]
        jumps = jnp.nan_to_num(jnp.abs(a - b) / (jnp.abs(a) + jnp.abs(b) + usual), nan=1)
        near, far = jnp.unstack(jnp.where(a == b, 0, jumps).max(3), axis=2)
        # A slope shows far less across the nearer pair, and so does a jump that rounding blurs.
        jump, steep = jnp.maximum(near, far), far > 2**12 * margin(dtype)
        energy *= jnp.where(steep | ((near > far / 2) & (near > margin(dtype))), jump**2, 0)
        blurred = jnp.where(near < far / 2, energy, 0).sum() > 0.1 * energy.sum()

    def take(left: Array, _: None) -> tuple[Array, Any]:
        best = lax.argmax(left.sum(1), 0, np.int32)
        weights, total = left[best], left[best].sum()
        rows = jnp.where(weights[None] > 0, jnp.stack([places[best], ends.curvature[best]]), 0)
        # A limit state that flips at the same places is the same condition.
        same = ends.found[best][None] & (jnp.abs(places - places[best][None]) < 2 * margin(dtype))
        start, bend = safe_divide((rows * weights[None]).sum(1), total)
        return jnp.where(same, 0, left), (best, total > 0, start, bend)

    left, (rows, used, starts, bends) = lax.scan(take, energy, length=most)
    sought = jax.tree.map(lambda a: a[rows], tried)._replace(start=starts, curvature=bends)
    # A limit state that no line crossed may hold a region too small for any sample to find.
    crossed = ((tried.which[:, None] == tried.which[None]) & ends.found.any(1)[None]).any(1)
    return sought, used.sum(dtype=np.int32), crossed.all() & used[0] & ~(blurred | (left > 0).any())


class Cutter(NamedTuple):
    """What the pilot found.

    Attributes:
        piecewise: The integrand and its limit states.
        rotation: Its first axis is the direction of the lines.
        sought, used: The roots to cut at, of which only so many are used.
        complete: Whether there is no sign of any other jump.
    """

    piecewise: PiecewiseIntegrand
    rotation: Rotation
    sought: SoughtRoot
    used: Array
    complete: Array

    @property
    def size(self) -> int:
        """The points of a line."""
        return len(self.sought.which) + 1

    @property
    def rounding(self) -> Array:
        """The relative error that the rounding of the rotation and of the roots leaves."""
        space, depth = self.piecewise.space, 1 + jnp.abs(self.sought.start).max()
        eps = float(jnp.finfo(space.dtype).eps)
        return eps * (4 + space.dim**0.5 + depth**2) + margin(space.dtype) / 8 * depth

    @property
    def caveats(self) -> Caveats:
        """Those of a run on its lines. Its weights are bounded, and hide no pole."""
        weight = jnp.where(self.complete, 0, self.size // 2).astype(self.rounding.dtype)
        return Caveats(pole_ess=0.0, floors=(Floor(self.rounding),), step_weight=weight)


def find_cuts(seed: Array, layout: Layout) -> Cutter:
    """Run the pilot."""
    piecewise, data, first = layout.piecewise, data_of(None), jnp.zeros((), np.int32)
    dim, dtype = piecewise.space.dim, piecewise.space.dtype
    (which, steps, signs), states = layout.tried, np.unique(layout.tried[0])

    def sloped(z: Array) -> Any:
        def gaps(z: Array) -> Any:
            own = piecewise.limit_states([], z, data)
            return own.gap[states], (own.gap[states], own.number[which])

        return jacobian(gaps, z)

    # In mirrored pairs, so that the mean gradient is accurate. The first is the median sample.
    z = standard_quantile(
        uniforms(derive(seed, "gradients"), dim, first, layout.gradients // 2, dtype)
    )
    z *= (np.arange(z.shape[1]) > 0).astype(dtype)[None]
    gradients, (gaps, numbers) = stage(jax.vmap(sloped, 1))(jnp.hstack([z, -z]))
    rotation, grazed = _rotation(gaps, gradients)

    moving = piecewise.switches[Role.MOVING]
    u = uniforms(derive(seed, "lines"), dim, first, layout.lines, dtype)
    shape, zeros = (len(which), layout.lines), jnp.zeros(len(which), dtype)
    thresholds, sign = numbers[0] + steps.astype(dtype), jnp.asarray(signs.astype(dtype))
    tried = SoughtRoot(jnp.asarray(which), thresholds, sign, zeros, zeros)

    @stage
    def try_all(tried: SoughtRoot, feet: Array, along: Array, u: Array) -> Any:
        each = jax.tree.map(lambda a: jnp.repeat(a, layout.lines), tried)
        feet = jnp.tile(feet, (1, len(which)))
        signed = partial(signed_limit_state, piecewise, each, feet, along)
        ends = search(signed, jnp.tile(standard_quantile(u), len(which)), each.curvature, _TURNS)
        shaped = jax.tree.map(lambda a: a.reshape(shape), ends)
        if all(switch.kink for switch in moving):
            return shaped, None
        offsets = (margin(dtype) * np.array([-1, -64, 1, 64])).astype(dtype)
        places = (ends.position[:, None] + offsets[None]).ravel()
        z = jnp.repeat(feet, _SIDES, 1) + along[:, None] * places[None]
        sides = jax.vmap(lambda z: piecewise.view([], z, data).value, 1)(z)
        return shaped, sides.reshape(*shape, _SIDES, -1)

    ends, sides = try_all(tried, *stage(lines_through)(rotation, u))
    sought, count, complete = _chosen(tried, ends, sides, layout.size - 1)
    # A least or a greatest may stand for several regions, and the pilot meet only the large ones.
    simple = all(Trait.ROUGH not in own.traits and own.size < _MANY for own in moving)
    whole = simple and not piecewise.switches[Role.HIDDEN] and len(which) < _MOST_TRIED
    last_steps = ends.found & (np.abs(steps) == max(_THRESHOLDS))[:, None]
    complete &= ~(grazed | (last_steps & (jnp.abs(ends.position) < REMOTE)).any())
    return Cutter(piecewise, rotation, sought, count, (complete & whole) | (sides is None))
