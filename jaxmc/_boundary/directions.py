"""Which way to draw lines for each limit state, from its gradient at a few points."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.crossing import WIDEST_MARGIN, LineProposal
from jaxmc._boundary.field import PiecewiseIntegrand, Theta, heading_of
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import precise_matmul
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.random import key_words, uniforms
from jaxmc._trace.derivatives import jacobian
from jaxmc._trace.stages import stage

SPREAD = 2.0  # Some of a pilot's points lie this many times as far out, to meet what is rare.
_POINTS = 64
_FEW = 3  # With so many directions for a curved boundary, all are seldom near to grazing it.
_LARGEST_TABLE = (
    2**18
)  # Limit states times dimensions. Beyond it, directions come from a small basis.
_LARGEST_BASIS = 16
_ROOM = 2**22  # Numbers held at a time.
_NUDGES = (0.8, 0.6, 0.4, 0.25)  # Powers of eps.
_LEAST_TILT = 0.05
_SCALED = 64.0  # The most that a member of an extreme is stretched or shrunk.
# The sides of a root lie this many times the rounding error of its limit state away from it.
_MARGIN_NOISES = 16.0
# A limit state gets one direction if the mean of its cosines with that, times the mean of their
# inverses, is below this. It is the factor by which slanting lines raise the second moment.
_CURVED = 2.0


def unit_vectors(vectors: Array) -> Array:
    """Along the last axis; zero for a vector that is zero or not finite."""
    vectors = safe_divide(vectors, jnp.abs(vectors).max(-1, keepdims=True))
    vectors = jnp.where(jnp.isfinite(vectors).all(-1, keepdims=True), vectors, 0)
    return safe_divide(vectors, jnp.linalg.norm(vectors, axis=-1, keepdims=True))


def _generic(count: int, size: int) -> np.ndarray:
    """Unit vectors that are square to no axis and no simple combination; the first is positive."""
    random = np.random.default_rng(0)
    vectors = random.uniform(0.7, 1.3, (count, size))
    vectors[1:] *= random.choice([-1, 1], (count - 1, size))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _basis(limit_states: int, dim: int, dtype: Any) -> Any:
    size = min(max(_LARGEST_TABLE // limit_states, _FEW), _LARGEST_BASIS)
    if limit_states * dim <= _LARGEST_TABLE or dim <= size:
        return None
    return np.linalg.qr(_generic(size, dim).T)[0].T.astype(dtype)


def _directions(normals: Array) -> tuple[Array, Array]:
    """A few directions for one limit state, from its unit normals, and whether they are all one."""
    size, dtype = normals.shape[1], normals.dtype
    seen = (normals != 0).any(1)
    count = jnp.maximum(seen.sum(), 1).astype(dtype)

    def cosines(direction: Array) -> Array:
        return (normals * direction[None]).sum(1)

    # The mean is tried on points that had no say in it. If it misses some of their faces, as it
    # does for the largest of many variates, it leans to the diagonal.
    half = unit_vectors(normals[: len(normals) // 2].sum(0))
    missed = (seen & (cosines(half) <= 0)).sum().astype(dtype) / count
    lean = 8 * missed * jnp.sign(half.sum()) * size**-0.5
    trial, mean = (
        cosines(unit_vectors(half + lean)),
        unit_vectors(unit_vectors(normals.sum(0)) + lean),
    )
    slant = trial.sum() * jnp.where(seen, 1 / trial, 0).sum() / count**2
    straight = seen.any() & jnp.where(seen, trial > 0, True).all() & (slant < _CURVED)
    if size == 1:
        return jnp.ones((1, 1), dtype), straight

    # Each next direction is the normal that the earlier ones serve worst. The less they all
    # serve, the more each leans to a generic one, for the sake of faces that no point showed.
    def choose(served: Array, _: None) -> tuple[Array, Array]:
        worst = normals[lax.argmin(jnp.where(seen, served, np.inf), 0, np.int32)]
        return served + cosines(worst) ** 2, worst

    few = min(_FEW, size)
    served, chosen = lax.scan(choose, jnp.zeros(len(normals), dtype), length=few)
    tilt = jnp.clip(1 - jnp.minimum(served, 1).sum() / count, _LEAST_TILT, 1)
    curved = unit_vectors((1 - tilt) * chosen + tilt * _generic(few, size).astype(dtype))
    return jnp.where(straight, mean[None], curved), straight


def _usual_slopes(gradients: Array, directions: Array) -> tuple[Array, Array]:
    """Each limit state's mean slope along the steepest direction; and the points that show one."""
    rates = jnp.abs((gradients[:, :, None] * directions[None]).sum(-1)).max(-1)
    known = jnp.isfinite(rates) & (rates > 0)
    return safe_divide(jnp.where(known, rates, 0).sum(0), known.sum(0, dtype=rates.dtype)), known


def _nudge_lengths(dtype: Any) -> np.ndarray:
    return (float(jnp.finfo(dtype).eps) ** np.array(_NUDGES)).astype(dtype)


def first_aim(piecewise: PiecewiseIntegrand, theta: Theta, seed: Array) -> LineProposal:
    """An aim that takes the limit states evenly, and looks everywhere for roots."""
    dim, dtype, limit_states = piecewise.space.dim, piecewise.space.dtype, len(piecewise.owners)
    basis, zero = _basis(limit_states, dim, dtype), np.int32(0)
    size = dim if basis is None else len(basis)
    nudges = (_nudge_lengths(dtype)[:, None] * _generic(1, size)).astype(dtype)

    def look(point: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """The gradients, and how far the limit states stray from what those foretell."""

        own = nudges * point[2]

        def at(t: Array) -> Any:
            step = t if basis is None else precise_matmul(t, basis)
            return piecewise.limit_states(theta, point[0] + step, point[1])

        def nudged(t: Array) -> tuple[Array, Any]:
            limit_states = jax.vmap(at)(t[None] + jnp.pad(own, [(1, 0), (0, 0)]))
            return limit_states.gap[0], limit_states

        gradients, (gap, number) = jacobian(nudged, jnp.zeros(size, dtype), forward=True)
        change = (gap[1:] - gap[:1]) + (number[1:] - number[:1])
        return gradients, jnp.abs(change - (gradients[None] * own[:, None]).sum(2))

    usual = np.arange(_POINTS) < _POINTS // 2
    z = standard_quantile(uniforms(seed, dim, jnp.asarray(zero), _POINTS, dtype)).T
    points = (
        z * np.where(usual, 1, SPREAD).astype(dtype)[:, None],
        key_words(seed, jnp.asarray(zero), _POINTS).T,
        np.resize(
            np.linspace(0.5, 1, _POINTS // 2, dtype=dtype), _POINTS
        ),  # To meet all roundings.
    )
    at_once = _ROOM // (size * max(piecewise.moving.jaxpr.footprint(), 1))
    at_once = min(2 ** int(math.log2(max(at_once, 1))), _POINTS)
    gradients, strays = stage(lambda points: lax.map(look, points, batch_size=at_once))(points)
    directions, straight, slope, scales, margins = _aimed(gradients, strays, piecewise.extremes)
    ends = np.minimum(np.arange(limit_states + 1) / piecewise.count, 1).astype(dtype)
    still = jnp.ones((), bool), jnp.zeros((), dtype), heading_of(theta, piecewise.moved)
    return LineProposal(
        jnp.asarray(ends), directions, basis, straight, slope, scales, margins, *still
    )


@stage
def _aimed(gradients: Array, strays: Array, extremes: Any) -> tuple[Array, ...]:
    """The `directions`, `straight`, `slopes`, `scales` and `margins` of a `LineProposal`."""
    dtype = gradients.dtype
    lengths = _nudge_lengths(dtype)
    directions, straight = jax.vmap(_directions, 1)(unit_vectors(gradients))

    gradients = gradients[: _POINTS // 2]
    slope, known = _usual_slopes(gradients, directions)
    members = gradients[:, : extremes.shape[1]]
    rising, _ = jax.vmap(_usual_slopes, (None, 0))(members, directions[extremes])
    scales = jnp.where(rising > 0, jnp.clip(slope[extremes] / rising, 1 / _SCALED, _SCALED), 1)
    # By a rank, since a few points have a jump or a kink within the nudge.
    strays = strays[: _POINTS // 2]
    strays = jnp.sort(jnp.where(known[:, None] & jnp.isfinite(strays), strays, 0), axis=0)
    # Too short a nudge is lost in the rounding, and too long a one takes curvature for it.
    strays = strays[3 * _POINTS // 8]
    best = lax.argmin(jnp.where(strays > 0, strays / lengths[:, None], np.inf), 0, np.int32)
    noise = safe_divide(jnp.take_along_axis(strays, best[None], 0)[0], slope)
    margins = jnp.clip(
        _MARGIN_NOISES * noise,
        2.0 ** (-30 if dtype == np.float64 else -16),
        WIDEST_MARGIN,
    )
    return directions, straight, slope, scales, margins
