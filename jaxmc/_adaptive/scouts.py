"""The first look at an integrand: its program, its gradient, and where a few scouts end."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.blend import COMPONENTS, MAX_DIM, Blend
from jaxmc._adaptive.frame import Frame
from jaxmc._adaptive.rotation import Rotation
from jaxmc._adaptive.rounds import DEFENCE
from jaxmc._adaptive.shifted import Shifted
from jaxmc._adaptive.shifts import distinct_shifts, unshifted
from jaxmc._adaptive.spacing import far_apart
from jaxmc._adaptive.spread import Spread
from jaxmc._adaptive.starts import Starts, half_spaces, length_and_way, spread_starts
from jaxmc._adaptive.target import Target
from jaxmc._adaptive.warps import Warp
from jaxmc._adaptive.ways import Role
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.columns import to_columns
from jaxmc._core.reductions import mean
from jaxmc._distributions.normal import LOG_ROOT_TWO_PI, Normal
from jaxmc._distributions.probit import normal_cdf
from jaxmc._engine.kernel import Kernel
from jaxmc._points.base import Outline
from jaxmc._statistics.thresholds import JUNK
from jaxmc._trace.program import Program
from jaxmc._trace.scopes import pruned
from jaxmc._trace.searching import given_normals
from jaxmc._trace.support import limit_state_behind
from jaxmc._trace.switches import unread_inputs

_LAST_STEP = 2.0  # Widths, on each axis.
# A mixture is fitted if the integrand has a summit this many times its mean, or is zero on all but
# one in so many samples. Short of that, the fit's own unevenness outweighs what it saves.
_PEAKED = 8.0


class Ground(NamedTuple):
    """What the scouts go over.

    Attributes:
        program: A function of the normal variates behind the uniforms.
        kind: What it gives; see `Target`. It is the level behind the integrand, if there is one.
        on_normals: Whether the measure takes those variates as they are, with their far tails.
    """

    program: Program
    kind: str
    on_normals: bool

    @classmethod
    def of(cls, kernel: Kernel, outline: Outline | None) -> Ground:
        """That of the kernel's term, or of the integrand that it is a derivative of."""
        space, data = kernel.space, np.zeros(2, np.uint32)
        program = (Kernel(outline, space, kernel.plan) if outline else kernel).program.frozen()
        like, weighted = jax.ShapeDtypeStruct((space.dim,), space.dtype), program.like.log_weight

        def height(u: Array, z: Array) -> Array:
            term = program(u, data, watch=given_normals(u, z))
            return to_columns(term.value if weighted is None else term.log_weight, space.dtype)

        both = Program.of(height, like, like)
        both = both.with_jaxpr(pruned(both.jaxpr))
        on_normals = unread_inputs(both.jaxpr)[0]
        level = Program.of(lambda z: limit_state_behind(both, normal_cdf(z), z), like)
        if weighted is None and level.like is not None:
            return cls(level.with_jaxpr(pruned(level.jaxpr)), "level", on_normals)
        whole = Program.of(lambda z: both(normal_cdf(z), z), like)
        return cls(whole, "value" if weighted is None else "log", on_normals)


class Sighting(NamedTuple):
    """Places (dim, points), the log of the integrand there, and the share that each stands for.

    With no `shares`, they were drawn from the measure. On the boundary of an event, the logs are
    those of its indicator, and the shares are of a `log_chance`, which the event has at least.
    """

    places: Array
    logs: Array
    shares: Array | None
    log_chance: Array | None = None


class Report(NamedTuple):
    """What the scouts found.

    Attributes:
        dim, is_event, on_normals: Of the `Ground`.
        rotation: Toward the gradients.
        guesses: Mixtures on the places where they ended, of the kinds that can serve.
        peaked: Whether the measure seldom goes to those places.
        sightings: Points that an estimate must not starve.
        flags: The `Status` bits of the points that the measure itself drew.
    """

    dim: int
    is_event: bool
    on_normals: bool
    rotation: Rotation | None
    guesses: dict[Role, Warp]
    peaked: Array
    sightings: list[Sighting]
    flags: Array


def _on_summits(starts: Starts, bounded: bool) -> Blend:
    """A normal on each distinct summit, as wide as the change of slope on the way up suggests."""
    (first, last, _), dim = starts, starts.last.z.shape[1]
    gaps = jnp.stack([first.slope - last.slope, first.z - last.z])
    bend, way = jnp.sqrt(mean(gaps**2))
    widths = lax.rsqrt(1 + jnp.minimum(safe_divide(bend, way), 1e12))
    # One of Newton's steps brings the stragglers up, or each would pass for a summit.
    step = (last.slope - last.z) * widths[:, None]
    z = last.z + widths[:, None] * jnp.clip(step, -_LAST_STEP, _LAST_STEP)
    logs = last.height - dim * mean(last.z**2) / 2
    masses = logs + dim * jnp.log(widths)
    rank = jnp.where(masses > masses.max() - JUNK - dim, logs, -np.inf)
    rows, used, _ = far_apart(z, rank, COMPONENTS, 1 + math.sqrt(dim), True, widths)
    z, widths = z[rows], jnp.broadcast_to(widths[rows, None], (COMPONENTS, dim))
    if bounded:
        return Blend(True, normal_cdf(z), widths * jnp.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI), used)
    return Blend(False, z, widths, used)


def scout(seed: Array, ground: Ground, kernel: Kernel, count: int, steps: int) -> Report:
    """Send out `count` scouts for so many `steps`, each an evaluation with its gradient."""
    space, is_event = kernel.space, ground.kind == "level"
    frame = Frame(Normal(np.zeros(space.dim, space.dtype), np.ones((), space.dtype)))
    target = Target.of(ground.program, ground.kind, frame, kernel.plan.batch_size)
    starts = spread_starts(seed, target, count, steps)
    drawn, last = starts.first.rows(np.s_[::2]), starts.last
    rotation, blends = None, space.dim <= MAX_DIM
    if is_event or not space.bounded:
        rotation = Rotation.toward(length_and_way(starts.first.slope)[1])

    def places(z: Array) -> Array:
        return normal_cdf(z.T) if space.bounded else z.T

    guesses: dict[Role, Warp] = {}
    if is_event:
        means, logs = half_spaces(last)
        peaked = (drawn.height > 0).astype(space.dtype).mean() < 1 / _PEAKED
        if blends:
            guesses[Role.SPREAD] = Spread(space.bounded, last.z[::2], last.height[::2] > 0)
    else:
        means, logs = last.z, target.log_density(last)
        usual = jax.nn.logsumexp(drawn.height) - math.log(len(drawn.height))
        peaked = last.height.max() > usual + math.log(_PEAKED)
        if blends:
            guesses[Role.BLEND] = _on_summits(starts, space.bounded)
    if rotation is not None and (is_event or not blends):
        means, parts = distinct_shifts(means, logs)
        guesses[Role.SHIFTS] = Shifted(space.bounded, rotation, means, (1 - DEFENCE) * parts)
    if is_event:
        greatest = jnp.maximum(logs.max(), -1e4)
        left_out = unshifted(last, means, greatest)
        sightings = [Sighting(places(last.z), jnp.zeros_like(logs), left_out, greatest)]
    else:
        # A peak's mass lies this far below its summit. A cusp would otherwise condemn every way.
        heights = last.height - space.dim / 2
        summits = Sighting(places(last.z), heights, jnp.full_like(logs, 1 / count))
        sightings = [Sighting(places(drawn.z), drawn.height, None), summits]
    return Report(
        space.dim, is_event, ground.on_normals, rotation, guesses, peaked, sightings, starts.flags
    )
