"""A monotone map of each axis, through bins that get equal shares of the points.

Among product densities, the variance is least when the mean of (f/q)² is the same in every bin of
every axis (Lepage, J. Comput. Phys. 27, 1978). A fit moves the edges toward that.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.reductions import mean, row_product, row_sum, tally, times
from jaxmc._core.tracing import by_platform
from jaxmc._distributions.probit import normal_cdf, standard_quantile
from jaxmc._engine.design import Space, even_edges
from jaxmc._engine.random import inside
from jaxmc._proposals.gaussians import tempered
from jaxmc._proposals.transport import Proposal, Rotation

_FARTHEST = 6.5  # Standard deviations. Beyond them, float64 hardly resolves a bin.
_MUCH = 12  # A bin this many times as wide as the next is taken to hold a jump.
_NEAR, _SOARING = 8, 8  # A pole's mean square in the first of so many bins, over that in the rest.
# How far a map's density is taken to climb within its last bin: enough for (1 − u)^(−0.6). A
# steeper pole is flagged.
_STEEPEST_CLIMB = 8.0
_EVEN_BINS = 0.5  # So many bins' worth of a spline's points is spread by width, as a defence.
MOST_SPLINE_BINS = 64


def _places(tables: Array, numbers: Array) -> Array:
    """For each of some rows of `numbers`, how many of its own rising table each has reached."""

    def by(method: str, *given: Array) -> Array:
        find = partial(jnp.searchsorted, side="right", method=method)
        return jax.vmap(find)(*given).astype(np.int32)

    if tables.shape[1] < MOST_SPLINE_BINS:
        return by("compare_all", tables, numbers)
    # On an accelerator, a loop would launch its kernels for each halving.
    return by_platform(
        tables, numbers, cpu=partial(by, "scan"), accelerator=partial(by, "scan_unrolled")
    )


class AxisMap(Proposal):
    """The VEGAS map, which is linear between the `edges` (axes, bins + 1) of the first axes.

    Attributes:
        table: (axes, bins, powers), the map within each bin as a polynomial in the position there.
    """

    def __init__(self, edges: Array) -> None:
        self.bounded, self.edges, self.table = True, edges, self._polynomials(edges)

    @staticmethod
    def _polynomials(edges: Array) -> Array:
        return jnp.stack([edges[:, :-1], jnp.diff(edges)], -1)

    @property
    def bins(self) -> int:
        """Their number on each axis."""
        return self.table.shape[1]

    def slots(self, v: Array) -> Array:
        """The bin that each of the uniforms `v` (dim, ...) goes to, on the axes that are mapped."""
        return jnp.minimum((v[: len(self.table)] * self.bins).astype(np.int32), self.bins - 1)

    def _slots_of_image(self, u: Array) -> Array:
        return _places(self.edges[:, 1:-1], u)

    def _coefficients(self, slot: Array) -> list[Array]:
        """Those of each slot's polynomial. One gather of four is three times as fast as four."""
        axes, bins, powers = self.table.shape
        first = bins * np.arange(axes, dtype=np.int32).reshape(-1, *(1,) * (slot.ndim - 1))
        rows = self.table.reshape(-1, powers).at[slot + first]
        found = rows.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return [found[..., power] for power in range(powers)]

    def sample(self, v: Array, coins: Any = None, setting: Any = 0.0) -> tuple[Array, Array]:
        slot = self.slots(v)
        t, (*lower, u) = v[: len(slot)] * self.bins - slot.astype(v.dtype), self._coefficients(slot)
        slope, u = u, lower.pop() + t * u
        while lower:  # Horner's rule, for the polynomial and its derivative.
            slope, u = u + t * slope, lower.pop() + t * u
        u = inside(u) if len(u) == len(v) else jnp.concatenate([inside(u), v[len(u) :]])
        return u, row_product(self.bins * slope)

    def log_prob(self, x: Array, setting: Any = 0.0) -> Array:
        return -row_sum(jnp.log(self.bins * self._coefficients(self._slots_of_image(x))[1]))

    def inverse(self, u: Array) -> Array:
        """The uniforms that a linear map sends to `u` (dim, ...)."""
        slots = self._slots_of_image(u)
        edge, width = self._coefficients(slots)
        return (slots.astype(u.dtype) + safe_divide(u - edge, width)) / self.bins

    def _equalized(self, mass: Array) -> Array:
        """The edges that share out evenly a `mass` (axes, bins), which is even within each bin."""
        ends = jnp.pad(jnp.cumsum(mass, 1), [(0, 0), (1, 0)])
        wanted = even_edges(Space(len(mass), mass.dtype), self.bins)
        ends /= ends[:, -1:]
        slots = _places(ends[:, 1:-1], wanted)
        tables = ends, jnp.diff(ends), self.edges, jnp.diff(self.edges)
        start, share, edge, width = (jnp.take_along_axis(a, slots, 1, mode="clip") for a in tables)
        moved = edge + safe_divide(wanted - start, share) * width
        return jnp.minimum(lax.cummax(moved.at[:, 0].set(0), 1), 1).at[:, -1].set(1)

    def refined(self, squares: Array, hits: Array, damping: Array) -> AxisMap:
        """Lepage's step: a bin with a share r of the mean squares gets ((1 − r)/−log r)^damping.

        Both tables are (axes, bins). Near the best map, sums of `squares` differ mostly by the luck
        of each bin's `hits`.
        """
        smooth = safe_divide(_smoothed(squares), _smoothed(hits))
        total = smooth.sum(1, keepdims=True)
        share = jnp.clip(safe_divide(smooth, total), 1e-30, 1 - 1e-6)
        mass = ((1 - share) / -jnp.log(share)) ** damping
        # A little mass by width keeps the weights bounded where nothing has been seen yet.
        even = min(0.002, 0.02 / len(mass)) * jnp.diff(self.edges)
        moved = _with_margins(self._equalized(mass / mass.sum(1, keepdims=True) + even))
        return AxisMap(jnp.where(total > 0, moved, self.edges))

    def pole_width(self, squares: Array, hits: Array) -> Array:
        """The least width of a first bin within which the integrand still soars, or infinity."""
        widths, means = jnp.diff(self.edges)[:, :_NEAR], safe_divide(squares, hits)[:, :_NEAR]
        bare = means * safe_divide(widths[:, :1], widths) ** 2
        return jnp.where(bare[:, 0] > _SOARING * bare[:, 1:].mean(1), widths[:, 0], np.inf).min()


class SplineMap(AxisMap):
    """A monotone cubic through the edges (Fritsch and Butland, SIAM J. Sci. Stat. Comput. 5, 1984).

    Its weight is continuous, where that of a linear map jumps, and so even points keep their rate.
    On an unbounded measure it acts on the axes of a `rotation`. It starts as the identity.
    """

    def __init__(self, axes: int, bins: int, dtype: np.dtype, rotation: Rotation | None) -> None:
        edges = np.broadcast_to(np.linspace(0, 1, bins + 1, dtype=dtype), (axes, bins + 1))
        table = np.stack([edges[:, :-1], np.diff(edges), *np.zeros((2, axes, bins), dtype)], -1)
        self.bounded, self.rotation = rotation is None, rotation
        self.edges, self.table = jnp.asarray(edges), jnp.asarray(table)

    @staticmethod
    def _polynomials(edges: Array) -> Array:
        # The slope at an edge is the harmonic mean of the widths there, which go on in proportion.
        widths = jnp.diff(edges)
        first, last = (safe_divide(widths[:, a] ** 2, widths[:, b]) for a, b in ((0, 1), (-1, -2)))
        sides = [first[:, None], widths[:, :-1]], [widths[:, 1:], last[:, None]]
        low, high = (safe_divide(2 * widths * own, widths + own) for own in map(jnp.hstack, sides))
        curve = 3 * widths - 2 * low - high, low + high - 2 * widths
        return jnp.stack([edges[:, :-1], low, *curve], -1)

    def _equalized(self, mass: Array) -> Array:
        # With so few bins, to sum each one's part of each edge compiles far sooner than a search.
        ends, places = times(mass, np.tri(self.bins).T), np.arange(self.bins + 1)
        wanted = (places / self.bins).astype(mass.dtype)[None, :, None] * ends[:, None, -1:]
        parts = jnp.clip(1 + safe_divide(wanted - ends[:, None], mass[:, None]), 0, 1)
        edges = jnp.minimum(self.bins * mean(parts * jnp.diff(self.edges)[:, None]), 1)
        return jnp.where(places[None] % self.bins == 0, self.edges, edges)

    def sample(self, v: Array, coins: Any = None, setting: Any = 0.0) -> tuple[Array, Array]:
        u, weights = super().sample(v)
        return u if self.rotation is None else self.rotation.forth(standard_quantile(u)), weights

    def log_prob(self, x: Array, setting: Any = 0.0) -> Array:
        u = x if self.rotation is None else normal_cdf(self.rotation.back(x)[: len(self.table)])
        a, b, c, d = self._coefficients(self._slots_of_image(u))
        width = b + c + d
        t = safe_divide(u - a, width)
        # In a bin that is much wider than its neighbour, the points keep to that side.
        ends = (b, t), (b + 2 * c + 3 * d, 1 - t)
        low, high = (jnp.maximum(slope, 2 * width * jnp.sqrt(jnp.abs(s))) for slope, s in ends)
        return -row_sum(jnp.log(self.bins * jnp.minimum(width, jnp.minimum(low, high))))

    def fit(self, v: Array, x: Array, sizes: Array, caution: Array) -> Self:
        """A full step, shrunk by the share of it that the replicates disagree on (Wiener)."""
        (axes, bins, _), count = self.table.shape, len(sizes)
        squares = tempered(sizes**2, jnp.ones_like(sizes)[None], count / 16)[0]
        halves = bins * (np.arange(count) >= count // 2).astype(np.int32)[None]
        sums = tally(self.slots(v) + halves, squares, 2 * bins, faint=False)
        smoothing = 6 * np.eye(bins) + np.eye(bins, k=1) + np.eye(bins, k=-1)
        smoothing += np.diag(8 - smoothing.sum(0))
        # The replicates' mean, less its own mean, is the signal; half their difference is noise.
        both = times(sums, np.kron([[1, 1], [1, -1]], smoothing / 16)).reshape(axes, 2, bins)
        both = safe_divide(both, mean(sums)[:, None, None]) - np.array([[[1], [0]]], v.dtype)
        powers = mean(both**2)
        trust = jnp.maximum(1 - safe_divide(powers[:, 1:], powers[:, :1]), 0)
        mass = jnp.sqrt(jnp.maximum(1 + trust * both[:, 0], 0))
        edges = self._equalized(mass + (_EVEN_BINS * trust + 1e-6) * jnp.diff(self.edges))
        return self._replace(edges=edges, table=self._polynomials(edges))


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


def _smoothed(sums: Array) -> Array:
    padded = jnp.pad(sums, [(0, 0), (1, 1)], mode="edge")
    return padded[:, :-2] + 6 * sums + padded[:, 2:]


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
