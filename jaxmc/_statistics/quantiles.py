"""Quantiles from sums by bin: where to put the edges, and how to invert the masses between them.

The error bar is Woodruff's (JASA 47, 1952): an interval for the mass beyond the quantile, taken
through the inverse of the estimated distribution function. It needs no density, and holds at atoms.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import floor_power_of_two, precise_matmul
from jaxmc._core.reductions import times, total
from jaxmc._statistics.bins import Bins
from jaxmc._statistics.error_bar import half_width

_EDGES, _ALL_EDGES, _FEWEST_EDGES = 512, 2048, 16  # For each quantile, and for all together.
_REACH = 8.5  # They reach sinh of this, or 2,500, of a pilot's standard errors to either side.
_TIE_ROUNDINGS = 16.0  # Values so close are one atom, which sums in other orders have parted.
# So many samples on one value make an atom, unless the values next to it are within so many ties.
_ATOM_HITS, _ATOM_GAP = 8, 4.0
# The wider of two intervals gives the steadier slope. But if either side of either is steeper by
# this factor, there is a gap in the values, and the error bar must reach across it.
_CONFIDENCES, _LOPSIDED = (0.95, 0.9999), 1.8
_UNEVEN_ERRORS = 4.0  # Noise makes neighbouring bins differ in width by up to so many errors.


def _running_sums(terms: Array) -> Array:
    """(2, terms), the sums of those before each, and of those after it.

    By rows, as products with triangles: `cumsum` takes several kernels to compile.
    """
    side = math.isqrt(len(terms) - 1) + 1
    rows, ones = jnp.pad(terms, (0, side**2 - len(terms))).reshape(side, side), np.ones((side,) * 2)
    triangles = np.stack([np.triu(ones, 1), np.tril(ones, -1)], 1)
    sums = times(rows, triangles).swapaxes(0, 1) + times(total(rows), triangles)[..., None]
    return sums.reshape(2, -1)[:, : len(terms)]


class Tails(NamedTuple):
    """The `mass` beyond each quantile: above it if its `sign` is 1, and below it if that is −1."""

    mass: Array
    sign: Array


class Guess(NamedTuple):
    """A pilot's `centre` for each quantile, and about the `scale` of its error."""

    centre: Array
    scale: Array

    @classmethod
    def of(cls, y: Array, weights: Array, tails: Tails) -> Guess:
        """From independent samples, with their importance weights."""
        usable, limit = jnp.isfinite(y) & (weights > 0), float(jnp.finfo(y.dtype).max) / 4
        kinds = jnp.stack([y == -np.inf, usable, y == np.inf]).astype(y.dtype)
        (below, _, above), count = precise_matmul(kinds, weights), total(kinds[1]).astype(np.int32)
        y, weights = lax.sort_key_val(jnp.where(usable, y, np.inf), jnp.where(usable, weights, 0))
        lower, upper = _running_sums(weights)
        wanted = (tails.mass * len(y))[:, None]
        passed = jnp.where(
            tails.sign[:, None] > 0,
            (above + upper)[None] > wanted,
            (below + lower + weights)[None] < wanted,
        )
        rank = total(passed.astype(y.dtype)).astype(np.int32)
        beyond = jnp.maximum(jnp.minimum(rank, count - rank), 4).astype(y.dtype)
        step = (2 * jnp.sqrt(beyond)).astype(np.int32)
        ranks = jnp.stack([rank, rank - step, rank + step, 0 * rank, 0 * rank + count])
        picked = jnp.where(count > 0, jnp.clip(y[jnp.clip(ranks, 0, count - 1)], -limit, limit), 0)
        centre, low, high, least, most = picked
        scale = jnp.where(high > low, (high - low) / 4, (most - least) / 64)
        return cls(
            centre, jnp.where(scale > 0, scale, jnp.where(centre == 0, 1, jnp.abs(centre) / 64))
        )

    @property
    def tie(self) -> Array:
        """The distance within which two values near each quantile are one."""
        roundings = _TIE_ROUNDINGS * float(jnp.finfo(self.centre.dtype).eps)
        return roundings * jnp.maximum(jnp.abs(self.centre), self.scale / 16)

    def edges(self) -> Array:
        """From −inf to inf. A bin is the wider the further it lies from a centre, or from zero."""
        centre, dtype = self.centre[:, None], self.centre.dtype
        count = min(max(floor_power_of_two(_ALL_EDGES // len(centre)), _FEWEST_EDGES), _EDGES)
        steps = np.sinh(np.linspace(-_REACH, _REACH, count - count // 8 - 4)).astype(dtype)
        # A positive output's far lower quantile may be many times nearer to zero than any sample.
        shares = np.geomspace(2.0**-32, 1, count // 8, endpoint=False).astype(dtype)
        ties = self.tie[:, None] * np.array([[-1, 1]], dtype)
        parts = centre + self.scale[:, None] * steps[None], centre * shares[None], centre + ties
        limit = float(jnp.finfo(dtype).max)
        inner = jnp.sort(jnp.clip(jnp.concatenate(parts, 1).ravel(), -limit, limit))
        return jnp.pad(inner, 1, constant_values=(-np.inf, np.inf))


def origins_of(edges: Array) -> Array:
    """For each bin, a finite point on its border."""
    return jnp.maximum(edges[:-1], edges[1])


class Inverse(NamedTuple):
    """The distribution, as each quantile's tail sees it. All is shaped (quantiles, bins).

    Attributes:
        mass, before: That of a bin, and of those that lie further out.
        far, near: Its extreme values, times the tail's sign.
        seen: Whether it has a sample.
    """

    mass: Array
    before: Array
    far: Array
    near: Array
    seen: Array

    @classmethod
    def of(cls, state: Bins, masses: Array, sign: Array) -> Inverse:
        """From the `masses` of the bins."""
        upper, (_, high, low) = sign[:, None] > 0, state.greatest[:, None]
        below, above = _running_sums(masses)
        ends = jnp.where(upper, high, low), -jnp.where(upper, low, high)
        before = jnp.where(upper, above[None], below[None])
        return cls(masses[None], before, *ends, state.hits[None] > 0)

    def shares(self, mass: Array) -> Array:
        """How much of each bin lies in the tail of this `mass`."""
        return jnp.clip(safe_divide(mass[..., None] - self.before, self.mass), 0, 1)

    def places(self, mass: Array) -> Array:
        """Where a tail of this `mass` (k, quantiles) ends within each bin that it reaches."""
        own = Inverse(*(field[None] for field in self))
        width = jnp.where(own.far > own.near, own.far - own.near, 0)
        place = own.far - jnp.where(jnp.isfinite(width), width * own.shares(mass), 0)
        return jnp.where(
            own.seen & (own.before < jnp.maximum(mass, 1e-37)[..., None]), place, np.inf
        )


class Located(NamedTuple):
    """Where each quantile lies. Distances are from its `value`, outward and then inward.

    Attributes:
        value: The quantile.
        shares: (quantiles, bins), how much of each bin lies in its tail.
        own: The same shape: true at the bin that holds it.
        share, mass, top: That bin's share, its mass, and its greatest weight.
        extent: (2, quantiles), the distances to the extremes of that bin.
        window: The same to the ends of a range over which to average a derivative.
        atom: Whether the value is one.
        width, uneven: That of the bin, and how far that of the same mass beside it differs.
        hits: The samples in the tail.
    """

    value: Array
    shares: Array
    own: Array
    share: Array
    mass: Array
    top: Array
    extent: Array
    window: Array
    atom: Array
    width: Array
    uneven: Array
    hits: Array

    def doubt(self, stderr: Array) -> Array:
        """What a straight line across the bin may have cost, beyond the noise of such an error."""
        return jnp.fmin(jnp.maximum(self.uneven - _UNEVEN_ERRORS * stderr, 0), self.width) / 2


def locate(inverse: Inverse, state: Bins, tails: Tails, tie: Array) -> Located:
    """Invert, by a straight line between the extremes of each bin."""
    places, shares = inverse.places(tails.mass[None])[0], inverse.shares(tails.mass)
    number = lax.argmin(places, 1, np.int32)
    own = number[:, None] == np.arange(places.shape[1], dtype=np.int32)[None]
    tables = jnp.broadcast_arrays(
        places, shares, *inverse[:4], state.hits[None], state.greatest[:1]
    )
    picked = jnp.take_along_axis(jnp.stack(tables), number[None, :, None], 2, mode="clip")
    value, share, mass, before, far, near, hits, top = picked[..., 0]
    count = precise_matmul(shares, state.hits)
    spread = tails.mass * jnp.maximum(count, 1) ** -0.25
    masses = before - mass, before + 2 * mass, tails.mass - spread, tails.mass + spread
    outer, inner, *window = inverse.places(jnp.stack(masses)).min(-1)

    # Where the density is even, the same mass on either side of the bin is as wide as it is.
    width, beside = jnp.where(far > near, far - near, 0), jnp.stack([outer - far, near - inner])
    uneven = jnp.abs(beside - width[None]).max(0)
    apart = (beside.max(0) > _ATOM_GAP * tie) | (mass > 0.5)
    atom = (width <= 2 * tie) & (hits >= _ATOM_HITS) & apart
    extent = jnp.nan_to_num(jnp.stack([far - value, value - near]), posinf=0) + tie[None] / 2
    wide = jnp.nan_to_num(jnp.stack([window[0] - value, value - window[1]]), posinf=0)
    wide = jnp.where(atom[None], extent, jnp.maximum(wide + tie[None] / 2, extent))
    others = extent, wide, atom, width, uneven, count
    return Located(tails.sign * value, shares, own, share, mass, top, *others)


def woodruff_error(
    inverse: Inverse, tails: Tails, found: Located, errors: Array, dof: Array
) -> Array:
    """The errors of the quantiles, from those (k, quantiles) of their tails' masses."""
    factors = jnp.stack([half_width(jnp.ones_like(dof), dof, own) for own in _CONFIDENCES])
    factors = jnp.concatenate([factors, -factors])[None]
    masses = tails.mass[None, None] + factors * errors[:, None]
    ends = inverse.places(masses.reshape(-1, len(dof))).min(-1).reshape(masses.shape)
    centre = (tails.sign * found.value)[None, None]
    each = jnp.abs(jnp.where(ends == centre, 0, ends - centre) / factors)
    usual, worst = each[:, 1::2].mean(1), each.max(1)
    return jnp.where(found.atom[None] | (worst > _LOPSIDED * usual), worst, usual)
