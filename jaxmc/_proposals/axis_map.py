"""Bins on the axes of the unit cube."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.platforms import unfused
from jaxmc._engine.design import PointGenerator, Points, Space, even_edges
from jaxmc._engine.random import inside

_FARTHEST = 6.5  # Standard deviations. Beyond them, float64 hardly resolves a bin.
_MUCH = 12  # A bin this many times as wide as the next is taken to hold a jump.
_NEAR, _SOARING = 8, 8  # A pole's mean square in the first of so many bins, over that in the rest.
# How far a map's density is taken to climb within its last bin: enough for (1 − u)^(−0.6). A
# steeper pole is flagged.
_STEEPEST_CLIMB = 8.0


def crowding(edges: Array, masses: Array | None = None) -> Array:
    """The largest share of the points on one float of an axis, over that share for even points.

    The bins between `edges` get `masses` of the points, or equal shares. Floats are coarsest just
    below 1, where a map that follows a far tail soon runs out of them.
    """
    info, widths = jnp.finfo(edges.dtype), jnp.diff(edges)
    spacing = jnp.maximum(edges[:, 1:] * float(info.epsneg), float(info.eps) ** 2)
    shares = spacing / jnp.maximum(widths, spacing)
    shares *= 1 / widths.shape[1] if masses is None else masses
    # A density that is still climbing in the last bin climbs further within it, and beyond.
    climb = jnp.clip(safe_divide(shares[:, -1], shares[:, -2:][:, 0]) ** 3, 1, _STEEPEST_CLIMB)
    shares = shares.at[:, -1].multiply(climb)
    return lax.stop_gradient(jnp.max(shares / float(info.epsneg), initial=1.0))


class Mapped(PointGenerator):
    """Another generator's points, sent through the map with these `edges`.

    Labels are each coordinate's bin, then the other generator's jacobian and labels.
    """

    def __init__(self, generator: PointGenerator, edges: Array) -> None:
        self.generator, self.edges = generator, edges

    def batches(self, width: int) -> Callable[[Array], Points]:
        inner, (dim, bins) = self.generator.batches(width), self.edges[:, 1:].shape
        starts, widths = self.edges[:, :-1].ravel(), jnp.diff(self.edges).ravel()
        rows = bins * np.arange(dim, dtype=np.int32)[:, None, None]

        def points(index: Array) -> Points:
            batch = inner(index)
            position = batch.u * bins
            slot = jnp.minimum(position.astype(np.int32), bins - 1)
            start, size = (
                t.at[slot + rows].get(mode="promise_in_bounds") for t in (starts, widths)
            )
            jacobian = (size * bins).prod(0)
            u = inside(start + size * (position - slot.astype(size.dtype)))
            return batch._replace(
                u=unfused(index, lambda: u),
                jacobian=jacobian if batch.jacobian is None else jacobian * batch.jacobian,
                labels=(slot, batch.jacobian, batch.labels),
            )

        return points


def first_edges(space: Space, bins: int) -> Array:
    """The map to start from. On an unbounded measure it reaches into the tails.

    Training can give up a region, but never finds one that its first round did not. In float32,
    bins that far out hold too few floats, and mislead the error bar.
    """
    if space.bounded or space.dtype != np.float64:
        return even_edges(space, bins)
    z = special.ndtri(np.arange(bins + 1) / bins)
    spread = min(math.exp(min(2 / space.dim, 1)), _FARTHEST / max(z[-2], 1))
    return jnp.broadcast_to(special.ndtr(spread * z).astype(space.dtype), (space.dim, bins + 1))


def log_jacobian(edges: Array, u: Array) -> Array:
    """The log weight that the map gives to the points `u`, shaped (dim, points), of its image."""
    bins = edges.shape[1] - 1
    slot = jax.vmap(partial(jnp.searchsorted, side="right"))(edges[:, 1:-1], u)
    return jnp.log(jnp.take_along_axis(jnp.diff(edges), slot, 1) * bins).sum(0)


def pole_widths(edges: Array, squares: Array, hits: Array) -> Array:
    """The width of each axis's first bin if the integrand still soars within it, or else infinity.

    `squares` and `hits` are those of a round on these `edges`.
    """
    widths, means = jnp.diff(edges)[:, :_NEAR], safe_divide(squares, hits)[:, :_NEAR]
    bare = means * safe_divide(widths[:, :1], widths) ** 2
    return jnp.where(bare[:, 0] > _SOARING * bare[:, 1:].mean(1), widths[:, 0], np.inf)


def _smoothed(sums: Array) -> Array:
    padded = jnp.pad(sums, [(0, 0), (1, 1)], mode="edge")
    return padded[:, :-2] + 6 * sums + padded[:, 2:]


def refine(edges: Array, squares: Array, hits: Array, damping: Array | float) -> Array:
    """The edges after one step toward equal mean squares in all bins (Lepage).

    Near the best map, sums of `squares` differ mostly by the luck of each bin's `hits`.
    """
    dim, bins = squares.shape
    smooth = safe_divide(_smoothed(squares), _smoothed(hits))
    total = smooth.sum(1, keepdims=True)
    share = jnp.clip(safe_divide(smooth, total), 1e-30, 1 - 1e-6)
    mass = ((1 - share) / -jnp.log(share)) ** damping
    # A little mass by width keeps the weights bounded where nothing has been seen yet.
    mass = mass / mass.sum(1, keepdims=True) + min(0.002, 0.02 / dim) * jnp.diff(edges)
    running = jnp.pad(jnp.cumsum(mass, 1), [(0, 0), (1, 0)])
    wanted = even_edges(Space(dim, edges.dtype), bins)
    moved = jax.vmap(jnp.interp)(wanted, running / running[:, -1:], edges)
    moved = jax.lax.cummax(moved.at[:, 0].set(0), 1)
    return jnp.where(total > 0, _with_margins(jnp.minimum(moved, 1).at[:, -1].set(1)), edges)


def _with_margins(edges: Array) -> Array:
    """`edges`, with each narrow bin grown a little way into a much wider neighbour.

    Where the integrand jumps from zero, the wide bin on the empty side would otherwise keep a
    sliver of it that no point ever hits: a bias with no trace in the error bar. A bin that is
    itself a sliver and a gap grows only by the measure of the next, or its few hits would weigh
    more than all the rest.
    """
    widths = jnp.pad(jnp.diff(edges), [(0, 0), (1, 1)], mode="edge")
    before, left, right, after = (widths[:, i : widths.shape[1] - 3 + i] for i in range(4))
    shift = jnp.where(right > _MUCH * left, jnp.minimum(left, 2 * before), 0)
    shift -= jnp.where(left > _MUCH * right, jnp.minimum(right, 2 * after), 0)
    return edges.at[:, 1:-1].add(4 * shift)
