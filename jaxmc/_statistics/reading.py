"""From moments to a value, an error bar that can be believed, and flags."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import safe_sqrt
from jaxmc._base.module import PyTree
from jaxmc._base.poison import no_slope_if, no_slope_in
from jaxmc._statistics import thresholds
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.status import Status, flag_if
from jaxmc._statistics.tails import Tail, fit_tail
from jaxmc._statistics.tuning import Tuning


class Reading(NamedTuple):
    """The result for each column, all shaped (columns,). See `Diagnostics` for their meaning.

    `deviation` is the standard deviation of one sample, and `sampling` the standard error before
    any floor is applied.
    """

    value: Array
    stderr: Array
    sampling: Array
    rounding: Array
    deviation: Array
    dof: Array
    tail_index: Array
    effective_count: Array
    hits: Array
    nonfinite: Array
    flags: Array

    def part(self, start: int, stop: int | None = None) -> Reading:
        """The reading of some of the columns."""
        return jax.tree.map(lambda field: field[start:stop], self)

    def relative_to(self, mass: Array, value: Array, eps: float) -> Reading:
        """The reading of `value`, whose errors are these over `mass` (the delta method)."""
        names = "stderr", "sampling", "rounding", "deviation"
        errors = {name: getattr(self, name) / mass for name in names}
        return self._replace(value=value, **errors).floored(eps * jnp.abs(value))

    def floored(self, rounding: Array | float) -> Reading:
        """The reading with a further rounding error, such as that of terms that cancelled."""
        rounding = self.rounding + lax.stop_gradient(rounding)
        return self._replace(rounding=rounding, stderr=jnp.maximum(self.stderr, rounding))

    def doubted(self, rounding: Array, least: Array) -> Reading:
        """The same, and with a standard error of at `least` so much, which more samples reduce."""
        return self.floored(rounding).raised(least)

    def raised(self, least: Array) -> Reading:
        """The reading with a standard error of at `least` so much, whose derivative is unknown."""
        least = lax.stop_gradient(least)
        stderr = jnp.where(least <= self.stderr, self.stderr, jnp.maximum(self.stderr, least))
        return self._replace(stderr=no_slope_if(least > self.stderr, stderr, self.value))

    def holding(self, held: PyTree) -> Reading:
        """The reading, whose errors have an unknown derivative in these parameters."""
        errors = {name: no_slope_in(held, getattr(self, name)) for name in ("stderr", "sampling")}
        return self._replace(**errors)


def _degrees_of_freedom(moments: Moments, accumulator: Mean, effective_count: Array) -> Array:
    lanes = accumulator.lanes
    if accumulator.contrast is None:
        # Skewed replicates make a t interval miss too often, by a term in skewness² / count
        # (Edgeworth).
        deviation = moments.lane_deviations()
        deviation /= jnp.abs(deviation).max(1, keepdims=True)
        skew_squared = jnp.nan_to_num((deviation**3).mean(1) ** 2 / (deviation**2).mean(1) ** 3)
        excess = jnp.maximum(skew_squared - thresholds.SKEW_NOISE / lanes, 0)
        dof = 1 / (1 / (lanes - 1) + thresholds.SKEW_PENALTY * excess / lanes)
        least = max(thresholds.LEAST_DOF, lanes // thresholds.LANES_PER_DOF)
        return jnp.maximum(dof, min(lanes - 1, least))
    # Satterthwaite: a variance that few terms carry is itself uncertain.
    carriers = moments.spread**2 / moments.quartic if accumulator.paired else effective_count
    # One pair alone has one degree of freedom.
    dof = jnp.minimum(2 * carriers, 3 * carriers - 2) if accumulator.paired else 2 * carriers
    return jnp.fmax(jnp.fmin(dof, moments.steps - 1), 1)


def _tails(extremes: Array, moments: Moments) -> tuple[Tail, Tail]:
    """The tails of the values that are summed, and those of the integrand itself."""
    if moments.bare is None:
        return (fit_tail(extremes),) * 2
    shapes = np.array([thresholds.HEAVY_SHAPE, thresholds.BARE_SHAPE], extremes.dtype)
    bare = moments.bare.reshape(extremes.shape) / moments.scale[None, :, None]
    both = fit_tail(jnp.stack([extremes, bare]), shapes[:, None, None])
    return jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)


def read(
    moments: Moments,
    accumulator: Mean,
    eps: Any,
    crowding: Array | float = 1.0,
    jumps: Array | bool = False,
    searched: Array | bool = False,
    tuning: Tuning | None = None,
) -> Reading:
    """Judge `moments`, whose columns have the relative precision `eps`; see `Design.crowding`.

    `jumps` says whether the values may have a jump that no pair of points straddles, and `searched`
    whether their weights are those of a search. A `tuning` describes a layout that a pilot chose.
    """
    value = moments.average()
    sampling = safe_sqrt(accumulator.covariance(moments)[0]) * moments.scale
    moments = lax.stop_gradient(moments)
    scale, count = moments.scale, moments.steps * accumulator.lanes
    mean = moments.average() / scale
    between = moments.lane_deviations() ** 2 + moments.imbalance**2
    square = moments.square + moments.steps * between.sum(1)
    deviation = jnp.sqrt(square / (count - 1))

    extremes = jnp.stack([moments.high, -moments.low]).reshape(2, len(scale), -1)
    extremes /= scale[None, :, None]
    excess = extremes - jnp.stack([mean, -mean])[..., None]
    reach = excess.max(-1)
    # Rounding moves a share of the points: eps, unless a map has crowded them.
    share = float(np.finfo(accumulator.dtype).epsneg) * crowding
    rounding = jnp.maximum(eps, share) * (
        thresholds.VALUE_ROUNDING * jnp.abs(mean)
        + thresholds.RANGE_ROUNDING * jnp.maximum(reach.sum(0), 0)
    )
    varies = deviation > thresholds.CONSTANT_ROUNDINGS * eps * jnp.abs(mean)

    # Block extremes hold nearly all of the fourth moment exactly when few samples carry it.
    effective_count = square**2 / (jnp.maximum(excess, 0) ** 4).sum((0, 2))
    effective_count = jnp.where(varies, jnp.fmin(effective_count, count), count)
    dof = _degrees_of_freedom(moments, accumulator, effective_count)
    tail, own = _tails(extremes, moments)
    mapped: Array | bool = True
    if tuning is not None:
        mapped = tuning.mapped & (effective_count < thresholds.SPLINE_CARRIERS)
        own = jax.tree.map(partial(jnp.where, mapped[None]), own, tail)
        searched = tuning.searched | tuning.mapped & ~mapped
    errors = count * lax.stop_gradient(sampling) / scale
    notable = (
        reach
        > jnp.maximum(
            thresholds.NOTABLE_DEVIATIONS * deviation, thresholds.NOTABLE_ERRORS * errors
        )[None]
    )
    heavy = (tail.heavy & notable).any(0)
    if accumulator.adapted:
        # The weights of a map have a tail of their own, which ends soon if the integrand's does.
        # And they can hide the integrand's, whose last cell then carries the error.
        narrow = dof < (
            thresholds.POLE_PAIRS_DOF if accumulator.paired else thresholds.POLE_LANES_DOF
        )
        bare = own.heavy.any(0) & mapped
        heavy, searched = heavy | bare & narrow, searched | ~bare & mapped
    heavy &= ~(searched & (effective_count >= thresholds.MAP_CARRIERS))
    few = effective_count < jnp.minimum(thresholds.FEW_CARRIERS, thresholds.SMALL_RUN_SHARE * count)
    if accumulator.paired or accumulator.contrast is None:
        # Even points leave the error to the few in the tail. If those fall short, so does the bar.
        carries = notable & (reach > thresholds.CARRYING_ERRORS * errors[None])
        low, high = thresholds.DOUBTFUL_SHAPES
        doubt = jnp.clip(jnp.nan_to_num(jnp.where(carries, own.shape, 0)).max(0), low, high) - low
        dof = jnp.maximum(dof / (1 + thresholds.TAIL_PENALTY * doubt * dof), 1)

    # Evenly spread points can all agree on a step and all be wrong, by up to one point.
    step = jnp.where(tail.flat.all(0), reach.sum(0), jnp.where(jumps, tail.shoulder.sum(0), 0))
    unseen = thresholds.STEP_FLOOR * step
    if accumulator.paired and not accumulator.adapted:
        # The one pair in a tail's last cell may happen to agree.
        unseen = jnp.maximum(
            unseen, thresholds.LAST_CELL_FLOOR * jnp.where(notable, tail.scale, 0).max(0)
        )
    tiny = jnp.where(moments.hits > 0, np.finfo(accumulator.dtype).tiny, 0)
    coarse = share > thresholds.COARSE_SHARE
    finite = (moments.nonfinite == 0) & jnp.isfinite(value)
    flags = (
        flag_if(~finite, Status.NONFINITE)
        | flag_if(moments.hits == 0, Status.NO_SIGNAL)
        | flag_if(finite & varies & (heavy | few | coarse), Status.HEAVY_TAIL)
        | flag_if(~moments.ok, Status.INVALID)
    )
    return Reading(
        value=value,
        stderr=jnp.maximum(sampling, jnp.maximum(rounding * scale, tiny)),
        sampling=sampling,
        rounding=rounding * scale,
        deviation=deviation * scale,
        dof=dof,
        tail_index=jnp.where(varies, jnp.fmax(tail.shape[0], tail.shape[1]), np.nan),
        effective_count=effective_count,
        hits=moments.hits,
        nonfinite=moments.nonfinite,
        flags=flags,
    ).raised(unseen / count * scale)
