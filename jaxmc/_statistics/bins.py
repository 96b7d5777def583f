"""Sums of weights by bin, at a cost that hardly depends on the number of bins.

Each bin has a sum in each of a few *groups* of samples. Those are the design's replicates if they
are independent, and else interleaved sets of its indices, as in the method of batch means. So any
linear function of the bins has an error bar, from its spread between the groups.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import floor_power_of_two, in_quadrature
from jaxmc._statistics.moments import Batch, Mean, Moments, two_sum

GROUPS = 32
# A long batch adds into copies of the table, or an accelerator's threads would queue for each bin.
_TERMS_PER_COPY, _COPIES_ROOM = 2**10, 2**20
IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
ROUNDINGS = 2.0  # A bin's sum is right to so many roundings of its weights' sizes.


class Label(NamedTuple):
    """What `BinnedMean` is told of a sample, beside its one column.

    Attributes:
        number: That of its bin.
        weight: What it adds there, if that is not its column.
        position: Its place, if each bin's extremes are wanted.
        offset: A factor of the weight, for a second kind of sum.
    """

    number: Any = None
    weight: Any = None
    position: Any = None
    offset: Any = None


class Bins(NamedTuple):
    """All that is kept of the samples, for B bins and G groups.

    Attributes:
        moments: Those of one column, by which faults and heavy tails are seen.
        sums, errors: (kinds, G, B), each the unevaluated sum of two floats. The first kind is that
            of the weights, and any second that of the weights times an offset.
        hits: (B,), the number of weights that are not zero.
        squares: (B,), the sum of their squares, over that of the greatest.
        greatest: (1 or 3, B), the size of a weight; and then of any positions, +y and −y.
        tangent: Zeros that carry the derivative of what is made of all this.
    """

    moments: Moments
    sums: Array
    errors: Array
    hits: Array
    squares: Array
    greatest: Array
    tangent: Array | float = 0.0

    @property
    def norms(self) -> Array:
        """(B,), the root of the sum of the squared weights."""
        return self.greatest[0] * jnp.sqrt(self.squares)


def _exact_sums(places: Array, terms: Array, size: int, most: int, rough: bool) -> Array:
    """The sums by place of `terms` within ±1, of which at `most` so many share one.

    They are added as integers. Floats would lose digits one after another, and on an accelerator
    would give other sums each time. Unless `rough`, what rounding leaves is added likewise.
    """
    word = np.int64 if terms.dtype == np.float64 else np.int32
    bits, total = np.iinfo(word).bits - 2 - (most - 1).bit_length(), jnp.zeros(size, terms.dtype)
    for digit in range(1 if rough else -(-(jnp.finfo(terms.dtype).nmant - 3) // bits)):
        whole = lax.round(terms := terms * 2.0**bits, lax.RoundingMethod.TO_NEAREST_EVEN)
        sums = jnp.zeros(size, word).at[places].add(whole.astype(word), **IN_BOUNDS)
        total, terms = (
            total + sums.astype(terms.dtype) * 2.0 ** (-bits * (digit + 1)),
            terms - whole,
        )
    return total


@dataclass(frozen=True)
class BinnedMean(Mean):
    """Accumulates `Bins`, from samples with a `Label`. It may hold `positions` and `offsets`."""

    bins: int = 1
    positions: bool = False
    offsets: bool = False

    @property
    def _shape(self) -> tuple[int, int]:
        """The replicates that are kept apart, and the sets of indices."""
        if self.contrast is None and self.replicates > 1:
            return self.replicates, 1
        return 1 + self.paired, floor_power_of_two(min(self.length, GROUPS))

    def empty(self) -> Bins:
        zeros = partial(jnp.zeros, dtype=self.dtype)
        sums = zeros((1 + self.offsets, int(np.prod(self._shape)), self.bins))
        none = np.array([0, -np.inf, -np.inf][: 1 + 2 * self.positions], self.dtype)
        greatest = zeros((len(none), self.bins)) + none[:, None]
        each = zeros(self.bins)
        return Bins(self.empty_moments(), sums, sums, each, each, greatest, zeros(()))

    def moments(self, state: Bins) -> Moments:
        return state.moments

    def of_batch(self, batch: Batch) -> Bins:
        (apart, sets), (_, replicates, width) = self._shape, batch.values.shape
        label = batch.labels
        weights = batch.values[0] if label.weight is None else label.weight
        for factor in (batch.jacobian, batch.stratum_weight):
            weights = weights if factor is None else weights * factor
        weights = batch.masked(jnp.where(jnp.isfinite(weights), weights, 0), 0.0).ravel()
        own = jnp.clip(label.number, 0, self.bins - 1).ravel()

        most = max(width // sets, 1) * (replicates // apart)
        room = min(_COPIES_ROOM, weights.size // 4) // (apart * sets * self.bins)
        copies = min(most // _TERMS_PER_COPY, room)
        copies = floor_power_of_two(min(copies, width // sets))
        replicate, index = (lax.broadcasted_iota(np.int32, (replicates, width), i) for i in (0, 1))
        group = replicate % apart * sets + (batch.number % sets * (width % sets) + index) % sets
        copy, group = (index // sets % copies).ravel(), group.ravel()

        def greatest(terms: Array) -> Array:
            table = jnp.full(copies * self.bins, -np.inf, self.dtype)
            table = table.at[copy * self.bins + own].max(terms, **IN_BOUNDS)
            return table.reshape(copies, -1).max(0)

        def summed(terms: Array, groups: int, rough: bool = False) -> Array:
            places = (copy * groups + (group if groups > 1 else 0)) * self.bins + own
            shared = -(-(most if groups > 1 else weights.size) // copies)
            sums = _exact_sums(places, terms, copies * groups * self.bins, shared, rough)
            return sums.reshape(copies, groups, -1).sum(0)

        def in_units(terms: Array) -> tuple[Array, Array]:
            unit = jnp.maximum(greatest(jnp.abs(terms)), 0)
            return safe_divide(terms, unit.at[own].get(**IN_BOUNDS)), unit

        kinds = [in_units(weights)]
        if self.offsets:
            kinds.append(in_units(jnp.where(weights != 0, weights * label.offset.ravel(), 0)))
        (shares, unit), live = kinds[0], weights != 0
        sums = jnp.stack([summed(terms, apart * sets) * size[None] for terms, size in kinds])
        counts = jnp.zeros(copies * self.bins, np.int32).at[copy * self.bins + own]
        hits = counts.add(live.astype(np.int32), **IN_BOUNDS).reshape(copies, -1)
        signs = (1, -1) * self.positions
        ends = [greatest(jnp.where(live, s * label.position.ravel(), -np.inf)) for s in signs]
        return self.empty()._replace(
            moments=self.summarize(None, batch),
            sums=sums,
            hits=hits.astype(self.dtype).sum(0),
            squares=summed(shares**2, 1, rough=True)[0],
            greatest=jnp.stack([unit, *ends]),
        )

    def merge(self, a: Bins, b: Bins) -> Bins:
        sums, errors = two_sum(a.sums, b.sums + (a.errors + b.errors))
        greatest = jnp.maximum(a.greatest, b.greatest)
        first, second = (c.squares * safe_divide(c.greatest[0], greatest[0]) ** 2 for c in (a, b))
        return a._replace(
            moments=super().merge(a.moments, b.moments),
            sums=sums,
            errors=errors,
            hits=a.hits + b.hits,
            squares=first + second,
            greatest=greatest,
        )

    def parts(self, state: Bins) -> Array:
        """(kinds, G, B), the part of each bin's mean that each group has."""
        return (state.sums + state.errors) / (state.moments.length * self.replicates)

    def deviations(self, parts: Array, length: Array) -> tuple[Array, Array]:
        """From the (G, outputs) `parts` of some means, their standard errors.

        And the (outputs, groups) deviations that those are the root sum of squares of.
        """
        apart, sets = self._shape
        if self.paired:
            deviations = parts[:sets] - parts[sets:]
        else:
            longer = (np.arange(sets, dtype=self.dtype) < length % sets).astype(self.dtype)
            counts = (length // sets + longer) / length
            shares = jnp.broadcast_to(counts / apart, len(parts))
            deviations = parts - shares[:, None] * parts.sum(0, keepdims=True)
            deviations *= (len(parts) / max(len(parts) - 1, 1)) ** 0.5
        return in_quadrature(jnp.abs(deviations)), deviations.T
