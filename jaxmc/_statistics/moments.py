"""Streaming moments that keep their digits in float32, at any scale and any sample count."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.module import PyTree
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two, precise_matmul, word_type
from jaxmc._core.reductions import together
from jaxmc._statistics.correlation import normalized

_SLOTS = 256  # Block maxima per column: they give the tail index to about ±0.05.
_SLOT_BUDGET = 2**22  # Block maxima over all columns.
_CENTRING = 2**13  # Indices. The mean of so many centres a longer batch, which is read once less.
_RUN = 32  # Of those, so many are consecutive. The runs are spread, as a design may be in order.
_FEW_PARTNERS = 4  # With no more, products join the loop that makes their factors.


class Batch(NamedTuple):
    """An evaluated batch. The last two axes of its arrays are (replicate, index).

    Attributes:
        number: Its place in the design.
        length: How many of its indices lie within the design.
        valid: (index,) which those are, or None if all are.
        values: The real columns of each sample's term, along a first axis.
        ok: False where an assumption was seen to fail, or one such answer for all.
        log_weight: Unnormalised weights, for ratio estimators.
        jacobian, stratum_weight: As in the `Points` that the samples came from.
        labels: Those of their `Term`, or else of their `Points`.
    """

    number: Array
    length: Array
    valid: Array | None
    values: Array
    ok: Array
    log_weight: Array | None
    jacobian: Array | None
    stratum_weight: Array | None
    labels: Any

    def masked(self, array: Array, fill: Any) -> Array:
        """`array`, whose last axis is the index, with `fill` past the end of the design."""
        if self.valid is None or not array.ndim:
            return array
        return jnp.where(jnp.broadcast_to(self.valid, array.shape), array, fill)


class Accumulator:
    """What to keep of the samples: a state of fixed size that batches and devices add to."""

    def empty(self) -> PyTree:
        """The state before any sample."""
        raise NotImplementedError

    def update(self, state: PyTree, batch: Batch) -> PyTree:
        """`state` with one more batch in it."""
        raise NotImplementedError

    def merge(self, a: PyTree, b: PyTree) -> PyTree:
        """The state of two disjoint sets of samples together."""
        raise NotImplementedError

    def pool(self, state: PyTree, axes: Any) -> PyTree:
        """The merged states of all devices along the mesh axes `axes`."""
        states = lax.all_gather(state, axes)
        return lax.scan(lambda a, b: (self.merge(a, b), None), self.empty(), states)[0]


class Moments(NamedTuple):
    """All that is kept of the samples, for C columns in R replicates.

    Moments are in units of `scale`, so that neither 1e30 nor 1e-30 leaves the range when squared.

    Attributes:
        length, length_error: Indices so far, as the unevaluated sum of two floats.
        scale: (C,) about the largest magnitude seen.
        mean, mean_error: (C, R) replicate means, each the unevaluated sum of two floats.
        unweighted_gap: (C, R) how much greater the replicate means are without any stratum weights.
        square: (C,) sum of squared deviations of single samples from those unweighted means.
        spread: (C,) sum of squared deviations of the contrast.
        cross: (C, K) sum of products of its deviations with those of the last K columns.
        quartic: (C,) sum of fourth powers of a paired contrast.
        high, low: (C, R, W) unscaled extremes of W interleaved blocks per replicate.
        hits, nonfinite: (C,) counts of non-zero and of non-finite values.
        ok: Whether every sample met its assumptions.
        bare: (2, C, R, W) `high` and −`low` of the values without their design's weights, if that
            is adapted.
        mean_tangent: (C, R) zeros that carry the derivative of the unscaled replicate means.
            Scaled, a derivative would overflow wherever the values are tiny and their slopes are
            not.
        spread_tangent: (C, R) the same for what moves the replicate means apart, and not their
            expectation.
    """

    length: Array
    length_error: Array
    scale: Array
    mean: Array
    mean_error: Array
    unweighted_gap: Array
    square: Array
    spread: Array
    cross: Array
    quartic: Array
    high: Array
    low: Array
    hits: Array
    nonfinite: Array
    ok: Array
    bare: Array | None = None
    mean_tangent: Array | None = None
    spread_tangent: Array | None = None

    def replicate_means(self) -> Array:
        """(C, R) replicate means in units of `scale`, less the first replicate's leading part."""
        means = (self.mean - self.mean[:, :1]) + self.mean_error
        moves = (move for move in (self.mean_tangent, self.spread_tangent) if move is not None)
        return sum((move / self.scale[:, None] for move in moves), means)

    def replicate_deviations(self) -> Array:
        """(C, R) replicate means in units of `scale`, less their own mean."""
        means = self.replicate_means()
        return means - means.mean(1, keepdims=True)

    def average(self) -> Array:
        """(C,) the estimate of each column."""
        offset = self._replace(mean_tangent=None, spread_tangent=None).replicate_means().mean(1)
        value = (self.mean[:, 0] + offset) * self.scale
        return value if self.mean_tangent is None else value + self.mean_tangent.mean(1)

    def followed(self) -> Array:
        """(C,) the same, with the derivative that it has within an error bar."""
        return self.average() + (0 if self.spread_tangent is None else self.spread_tangent.mean(1))


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its exact rounding error (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def power_of_two_below(magnitude: Array) -> Array:
    """A power of two within a factor 2 of `magnitude`, such that it and its inverse are normal."""
    info, word = jnp.finfo(magnitude.dtype), word_type(magnitude.dtype)
    exponent = lax.bitcast_convert_type(magnitude, word) & word((2**info.nexp - 1) << info.nmant)
    power = lax.bitcast_convert_type(exponent, magnitude.dtype)
    return jnp.clip(power, float(info.tiny), 0.25 / float(info.tiny))


def _thinned(array: Array) -> Array:
    """`_CENTRING` indices from all along the last axis, whose length is a power of two."""
    if array.shape[-1] <= _CENTRING:
        return array
    runs = array.reshape(*array.shape[:-1], _CENTRING // _RUN, -1)[..., :_RUN]
    return runs.reshape(*array.shape[:-1], _CENTRING)


def contrast_of(weights: tuple[float, ...], values: Array) -> Array:
    """The combination `weights` of the replicates, which are axis 1 of `values`."""
    first, *others = (weight * values[:, replicate] for replicate, weight in enumerate(weights))
    return sum(others, first)


def products(a: Array, b: Array) -> Array:
    """The sum of the products of each row of `a` with each row of `b`."""
    if len(b) <= _FEW_PARTNERS:
        return (a[:, None] * b[None]).sum(-1)
    return precise_matmul(a, b.T)


@dataclass(frozen=True)
class Mean(Accumulator):
    """Accumulates `Moments`.

    Attributes:
        replicates, length, contrast, adapted: Those of the design.
        columns: Number of columns.
        dtype: The working precision.
        partners: Number of final columns whose covariance with every column is wanted.
    """

    replicates: int
    length: int
    contrast: tuple[float, ...] | None
    adapted: bool
    columns: int
    dtype: Any
    partners: int = 0

    @property
    def paired(self) -> bool:
        """Whether the error comes from differences between two points of one stratum."""
        return self.contrast is not None and sum(self.contrast) == 0

    @property
    def has_error_bar(self) -> bool:
        """Whether the design can show its error, which one replicate alone cannot."""
        return self.contrast is not None or self.replicates > 1

    @property
    def blocks(self) -> int:
        """Interleaved blocks per replicate."""
        if not self.has_error_bar:
            return 1
        replicates = self.replicates
        # The two replicates of a pair are dependent, and count as one.
        # Evenly spread extremes share a block less often than random ones, which would skew the
        # tail index unless the blocks are so many that sharing is rare anyway.
        wanted = _SLOTS if replicates <= 2 else ceil_power_of_two(-(-4 * _SLOTS // replicates))
        affordable = _SLOT_BUDGET // (self.columns * replicates)
        return floor_power_of_two(min(wanted, affordable, self.length))

    def empty(self) -> Any:
        def full(*shape: int, value: float = 0.0) -> Array:
            return jnp.full(shape, value, self.dtype)

        columns, replicates = self.columns, self.replicates
        return Moments(
            length=full(),
            length_error=full(),
            scale=full(columns, value=float(jnp.finfo(self.dtype).tiny)),
            mean=full(columns, replicates),
            mean_error=full(columns, replicates),
            unweighted_gap=full(columns, replicates),
            square=full(columns),
            spread=full(columns),
            cross=full(columns, self.partners),
            quartic=full(columns),
            high=full(columns, replicates, self.blocks, value=-np.inf),
            low=full(columns, replicates, self.blocks, value=np.inf),
            hits=full(columns),
            nonfinite=full(columns),
            ok=jnp.ones((), bool),
            bare=full(2, columns, replicates, self.blocks, value=-np.inf) if self.adapted else None,
        )

    def moments(self, state: Any) -> Moments:
        """The moments within `state`."""
        return state

    def with_moments(self, state: Any, moments: Moments) -> Any:
        """`state` with other moments."""
        return moments

    def values(self, state: Any, batch: Batch) -> Array:
        """The (C, R, B) values of `batch` as they count in `state`, before any stratum weights."""
        values, jacobian = batch.values, batch.jacobian
        return values if jacobian is None else values * jacobian[None]

    def update(self, state: Any, batch: Batch) -> Any:
        return self.merge(state, self.of_batch(batch))

    def of_batch(self, batch: Batch) -> Any:
        """The state of `batch` alone."""
        return self.summarize(None, batch)

    def _extremes(self, values: Array, batch: Batch) -> list[Array]:
        """The greatest and the least of `values` in each block."""
        both, width = [batch.masked(values, none) for none in (-np.inf, np.inf)], values.shape[-1]
        if width >= self.blocks:
            rows = [each.reshape(*values.shape[:2], -1, self.blocks) for each in both]
            return together(("max", "min"), rows, 2)
        empty, start = self.empty_moments(), batch.number % (self.blocks // width) * width
        pairs = zip((empty.high, empty.low), both, strict=True)
        return [lax.dynamic_update_slice_in_dim(a, new, start, axis=2) for a, new in pairs]

    def summarize(self, state: Any, batch: Batch) -> Moments:
        """The moments of one batch, as it counts in `state`."""
        values = self.values(state, batch)

        high, low = self._extremes(values, batch)
        scale = power_of_two_below(jnp.maximum(high, -low).max((1, 2)))
        raw = values * (1 / scale)[:, None, None]
        stratum_weight = batch.stratum_weight
        scaled = raw if stratum_weight is None else raw * stratum_weight[None]
        length = batch.length.astype(self.dtype)
        count = _thinned(batch.masked(jnp.ones(values.shape[-1], self.dtype), 0.0)).sum()

        def about_mean(array: Array) -> tuple[Array, Array, Array]:
            # Differences from one sample keep an offset from eating the digits of the rest.
            offset = _thinned(batch.masked(array - raw[..., :1], 0.0)).sum(-1) / count
            mean, error = two_sum(raw[..., 0], offset)
            return mean, error, array - mean[..., None] - error[..., None]

        mean, mean_error, deviation = about_mean(scaled)
        plain, unweighted_gap = deviation, jnp.zeros_like(mean)
        if stratum_weight is not None:
            plain_mean, plain_error, plain = about_mean(raw)
            unweighted_gap = (plain_mean - mean) + (plain_error - mean_error)
        kinds = deviation, plain, plain**2, values != 0, ~jnp.isfinite(values)
        terms = [batch.masked(kind.astype(self.dtype), 0.0) for kind in kinds]
        gap, plain_gap, *sums = together(["sum"] * 5, terms, -1)
        square, hits, nonfinite = together(["sum"] * 3, sums, 1)
        moments = self.empty_moments()._replace(
            length=length,
            scale=scale,
            mean=mean,
            mean_error=mean_error,
            unweighted_gap=unweighted_gap,
            square=square,
            high=high,
            low=low,
            hits=hits,
            nonfinite=nonfinite,
            ok=batch.masked(jnp.asarray(batch.ok), True).all(),
        )
        if self.adapted:
            bare = self.values(state, batch._replace(jacobian=None))
            top, bottom = self._extremes(bare, batch)
            moments = moments._replace(bare=jnp.stack([top, -bottom]))
        if (weights := self.contrast) is not None:
            if self.paired:
                quartic = batch.masked(contrast_of(weights, scaled) ** 4, 0.0).sum(-1)
                moments = moments._replace(quartic=quartic)
            contrast = batch.masked(contrast_of(weights, deviation), 0.0)
            moments = moments._replace(
                spread=square
                if len(weights) == 1 and stratum_weight is None
                else (contrast**2).sum(-1),
                cross=products(contrast, self.last(contrast)),
            )
        if values.shape[-1] <= _CENTRING:
            return moments
        return self._centred(moments, gap / length, plain_gap / length)

    def _centred(self, moments: Moments, gap: Array, plain_gap: Array) -> Moments:
        """`moments` that were summed about a guess of the means, which was `gap` (C, R) too low.

        This is the corrected two-pass algorithm (Chan, Golub and LeVeque, 1983), whose first pass
        reads only a part of a long batch. `plain_gap` is the gap without any stratum weights.
        """
        length = moments.length
        mean, mean_error = two_sum(moments.mean, moments.mean_error + gap)
        moments = moments._replace(
            mean=mean,
            mean_error=mean_error,
            unweighted_gap=moments.unweighted_gap + (plain_gap - gap),
            square=jnp.maximum(moments.square - length * (plain_gap**2).sum(1), 0),
        )
        if self.contrast is None:
            return moments
        contrast = contrast_of(self.contrast, gap)
        return moments._replace(
            spread=jnp.maximum(moments.spread - length * contrast**2, 0),
            cross=moments.cross - length * contrast[:, None] * self.last(contrast)[None],
        )

    def empty_moments(self) -> Moments:
        """The moments of no samples."""
        return Mean.empty(self)

    def last(self, array: Array) -> Array:
        """The rows of `array` that belong to the partner columns."""
        return array[self.columns - self.partners :]

    def merge(self, a: Any, b: Any) -> Any:
        """Pool two sets of samples (Chan, Golub and LeVeque's update)."""
        scale = jnp.maximum(a.scale, b.scale)
        a, b = self.rescaled(a, scale), self.rescaled(b, scale)
        # Updating from the larger side keeps its digits, and is exact when the other is empty.
        length, length_error = two_sum(a.length, b.length + (a.length_error + b.length_error))
        share = jnp.minimum(a.length, b.length) / jnp.maximum(length, 1)
        larger = a.length >= b.length
        gap = (b.mean - a.mean) + (b.mean_error - a.mean_error)
        mean, mean_error = two_sum(
            jnp.where(larger, a.mean, b.mean),
            jnp.where(larger, a.mean_error + gap * share, b.mean_error - gap * share),
        )
        pairs, change = jnp.maximum(a.length, b.length) * share, b.unweighted_gap - a.unweighted_gap
        spread, cross = a.spread + b.spread, a.cross + b.cross
        if self.contrast is not None:
            contrast = contrast_of(self.contrast, gap)
            spread += pairs * contrast**2
            cross += pairs * contrast[:, None] * self.last(contrast)[None]
        return Moments(
            length=length,
            length_error=length_error,
            scale=scale,
            mean=mean,
            mean_error=mean_error,
            unweighted_gap=jnp.where(
                larger, a.unweighted_gap + change * share, b.unweighted_gap - change * share
            ),
            square=a.square + b.square + pairs * ((gap + change) ** 2).sum(1),
            spread=spread,
            cross=cross,
            quartic=a.quartic + b.quartic,
            high=jnp.maximum(a.high, b.high),
            low=jnp.minimum(a.low, b.low),
            hits=a.hits + b.hits,
            nonfinite=a.nonfinite + b.nonfinite,
            ok=a.ok & b.ok,
            bare=jnp.maximum(a.bare, b.bare) if self.adapted else None,
        )

    def pooled(self, parts: Moments) -> Moments:
        """`merge`, for any number of sets that are stacked along a first axis, the empty last."""
        scale = parts.scale.max(0)
        parts = jax.vmap(self.rescaled, (0, None))(parts, scale)
        whole = jax.tree.map(lambda field: field.sum(0), parts)
        length, gaps = parts.length[:, None, None], parts.mean - parts.mean[:1] + parts.mean_error

        def about_mean(each: Array) -> tuple[Array, Array]:
            """The mean, and (C, R, part) whose squares sum to Σ length · deviation²."""
            mean = (length * each).sum(0) / jnp.maximum(whole.length, 1)
            return mean, jnp.moveaxis(jnp.sqrt(length) * (each - mean[None]), 0, -1)

        (offset, between), (unweighted_gap, change) = map(about_mean, (gaps, parts.unweighted_gap))
        mean, mean_error = two_sum(parts.mean[0], offset)
        if self.contrast is not None:
            contrast = contrast_of(self.contrast, between)
            whole = whole._replace(
                spread=whole.spread + (contrast**2).sum(1),
                cross=whole.cross + products(contrast, self.last(contrast)),
            )
        return whole._replace(
            scale=scale,
            mean=mean,
            mean_error=mean_error,
            unweighted_gap=unweighted_gap,
            square=whole.square + ((between + change) ** 2).sum((1, 2)),
            high=parts.high.max(0),
            low=parts.low.min(0),
            ok=parts.ok.all(),
            bare=None if parts.bare is None else parts.bare.max(0),
        )

    def rescaled(self, moments: Moments, scale: Array) -> Moments:
        """The same moments in the units `scale`."""
        ratio = moments.scale / scale
        return moments._replace(
            scale=scale,
            mean=moments.mean * ratio[:, None],
            mean_error=moments.mean_error * ratio[:, None],
            unweighted_gap=moments.unweighted_gap * ratio[:, None],
            square=moments.square * ratio**2,
            spread=moments.spread * ratio**2,
            cross=moments.cross * ratio[:, None] * self.last(ratio)[None],
            quartic=moments.quartic * ratio**4,
        )

    def covariance(self, moments: Moments) -> tuple[Array, Array]:
        """Variances (C,) of the estimates, and covariances (C, K) with the partners', scaled."""
        if self.contrast is not None:
            pairs = moments.length * (moments.length - 1)
            return moments.spread / pairs, moments.cross / pairs
        deviation = moments.replicate_deviations()
        pairs_of_replicates = self.replicates * (self.replicates - 1)
        cross = products(deviation, self.last(deviation))
        return (deviation**2).sum(1) / pairs_of_replicates, cross / pairs_of_replicates

    def correlated(self) -> Self:
        """The accumulator that keeps what `correlation` needs. Replicates hold it anyway."""
        return self if self.contrast is None else replace(self, partners=self.columns)

    def correlation(self, moments: Moments, outputs: int) -> Array:
        """That of the estimates of the first so many columns."""
        covariance = replace(self, partners=self.columns).covariance(moments)[1]
        return normalized(covariance[:outputs, :outputs])
