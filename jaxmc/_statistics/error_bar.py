"""From moments to a value, an error bar that can be believed, and flags.

The standard error is that of the replicates' means, or of a contrast along the indices, and the
interval is Student's (Owen, *Monte Carlo theory, methods and examples*, chapters 2, 8 and 17). Both
rest on a variance that the samples can show. Each rule here covers one way in which they cannot.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import stdtrit

from jaxmc._core.autodiff import safe_sqrt
from jaxmc._core.module import PyTree
from jaxmc._core.primitives import nan_derivative_if, nan_derivative_in
from jaxmc._core.tracing import is_traced
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.status import Status, flag_if
from jaxmc._statistics.tails import HEAVY_SHAPE, Tail, fit_tail

# A step function's least error, in jumps per sample. With t ≈ 2 this is the "rule of three" for a
# jump that no replicate saw.
STEP_FLOOR = 1.5
# An output whose deviation is within this many roundings of its mean is constant, and has no tail
# but that of its rounding errors.
CONSTANT_ROUNDINGS = 16
# The confidence of the interval that `rtol` and `atol` bound, as of `interval()` by default.
TOLERANCE_CONFIDENCE = 0.95
# A short run is not asked for more effective samples than this share of it.
SMALL_RUN_SHARE = 0.1
# With more of the points than this on one float, any amount may lie beyond it.
COARSE_SHARE = 1e-3
# What a proposal never draws, or a pile of draws hides, may be this share of the standard error,
# which costs a 95% interval under one point of coverage.
MISSED_SHARE = 0.25
# A part of the measure that is due this many samples gets none once in 10⁷ runs. So much may be
# missing from a short run by chance, however well its samples agree.
UNSEEN_SAMPLES = 16.0
# A control's stated mean is refuted outside an interval of this confidence, widened by so many
# roundings: with the most controls allowed, a false alarm comes once in 40,000 runs.
REFUTING_CONFIDENCE, REFUTING_ROUNDINGS = 1 - 1e-7, 8
# The chance that `compare_sensitivities` marks any estimator that is right, or `merge` any runs
# that are independent.
FALSE_ALARM = 0.01
_INVERSE_DOF = np.linspace(0.0, 1.0, 1025)
# The least error of paired points under an unbounded tail, per sample, in units of the tail's
# `scale`: about what the last cell and its neighbours contribute under an exponential tail.
_LAST_CELL_FLOOR = 1.0
# A tail carries the error if its largest sample alone moves the estimate by this share of it.
_CARRYING_ERRORS = 0.25
# Near a Pareto shape of 1/4 the variance of the variance diverges. Across this range, the inverse
# of the degrees of freedom grows by so much per unit of shape, to leave about two at the end.
_DOUBTFUL_SHAPES, _TAIL_PENALTY = (0.2, 0.4), 2.0
# Replicates that follow their largest samples are as skewed as those, and the runs that miss show
# none of it. For an exponential tail, Edgeworth's term adds about 2/replicates to 1/dof.
_EXTREME_PENALTY = 2.5
# The weight of the replicates' squared skewness in the degrees of freedom. The runs that miss are
# those that understate their skewness, so it counts for more than Edgeworth's term.
_SKEW_PENALTY = 3.0
# Squared skewness, times the replicates, that is free: half of what normal ones show by chance.
_SKEW_NOISE = 3.0
# The penalty leaves this many degrees of freedom, and one for so many replicates. One replicate far
# from the rest has inflated the standard error enough already.
_LEAST_DOF, _REPLICATES_PER_DOF = 4, 8
# The error, in units of eps, from rounding the value; and from rounding the points, which moves a
# share of them to anywhere in the range of the integrand.
_VALUE_ROUNDING, _RANGE_ROUNDING = 0.75, 0.5
# `HEAVY_SHAPE`, for the integrand under an adapted design. The runs that miss there are those whose
# tail looks lightest, and no wider interval is left to catch them.
_BARE_SHAPE = 0.33
# Under an adapted design, a heavy integrand matters if it leaves fewer degrees of freedom than
# this, among pairs or among replicates. A peak in many dimensions looks heavy, and leaves plenty.
_POLE_PAIRS_DOF, _POLE_REPLICATES_DOF = 50, 10
# If only the weights of a map or of a search look heavy, this many samples are enough to carry the
# variance. A share of the measure bounds those weights.
_MAP_ESS = 25.0
# A tail matters only if its largest sample lies this many deviations out, and alone moves the
# estimate by this share of its standard error.
_NOTABLE_DEVIATIONS, _NOTABLE_ERRORS = 4.0, 0.08
# With fewer samples than this carrying the variance, it is itself unknown.
FEW_ESS = 5.0
# Bounded values have a finite variance, so they get a flag only if their tail looks heavier than
# this, as that of a pole does which a small constant has softened.
_BOUNDED_SHAPE = 0.5
# A top that is stretched this much, and whose largest sample is this share of the error, is a tail
# that has only just risen from among the other values.
_EMERGING_STRETCH, _EMERGING_ERRORS = 8.0, 0.4
# A bound so many times further out than the samples is only that of the floats next to a pole.
_LOOSEST_BOUND = 1e8
# If a sample at the program's bound would move the estimate by at most so many errors, there is no
# flag, and the error is at least a share of that: less for replicates, which show their skew.
_WIDEST_BOUND, _UNSEEN_TOPS = 64.0, (0.5, 0.25)
# What the last float before a face loses of a pole, over its own share: 2.3 for the power −0.7.
POLE_DEPTH = 3.0


@functools.lru_cache(maxsize=64)
def _log_quantiles(confidence: float) -> np.ndarray:
    return np.log(-stdtrit(1 / np.maximum(_INVERSE_DOF, 1e-12), (1 - confidence) / 2))


def check_confidence(confidence: float) -> float:
    """`confidence` as a static probability strictly between 0 and 1."""
    if is_traced(confidence):
        raise TypeError("A confidence level must be a static number, but it is traced.")
    if not 0 < confidence < 1:
        raise ValueError(
            f"A confidence level lies between 0 and 1, as 0.95 does; got {confidence}."
        )
    return float(confidence)


def half_width(stderr: Array, dof: Array, confidence: float) -> Array:
    """Half the width of the central t interval. The log quantile is nearly linear in 1/dof."""
    stderr, dof = jnp.asarray(stderr), jnp.asarray(dof)
    table = _log_quantiles(check_confidence(confidence)).astype(stderr.dtype)
    # The table is even, so it needs no search, which would take long to compile.
    place = jnp.minimum(1 / dof, 1).astype(stderr.dtype) * (len(table) - 1)
    row = jnp.clip(jnp.nan_to_num(place).astype(np.int32), 0, len(table) - 2)
    low, rise = (jnp.asarray(column)[row] for column in (table, np.diff(table)))
    return stderr * jnp.exp(low + (place - row.astype(stderr.dtype)) * rise)


class Floor(NamedTuple):
    """Errors that the replicates may not show, for each column or for all, relative to `sizes`.

    Attributes:
        rounding: One that no number of samples reduces.
        missed: The share of the integral that a pilot saw where the proposal seldom goes.
        variance: What that share adds to the variance of one sample.
        sizes: The integral of each column's absolute value; by default, the size of its estimate.
    """

    rounding: Array | float
    missed: Array | None = None
    variance: Array | None = None
    sizes: Array | None = None


class Caveats(NamedTuple):
    """What an error bar must know of a run, and cannot see in its samples.

    Attributes:
        flags: The `Status` bits that pilots raised.
        crowding: How many times more of the points can fall on one float of an axis than of even
            ones, once a map has moved them.
        jumps: Whether the values may jump where no pair of points straddles it.
        defensive: Whether a share of the measure itself bounds the importance weights.
        pole_ess: An adapted design's weights may hide a pole, unless this many samples carry the
            variance.
        floors: The least errors.
        bounds: (2, columns), the most that each column can be, and minus the least.
        step_weight: The weight of a point that might have met a jump which all have missed; zero
            if they lie on lines that are cut at every jump.
        pilot_term: The most that a point of a pilot would add to the sum, over the mean. If the
            values jump, all the pairs of that point's cell may have missed it.
    """

    flags: Array | int = 0
    crowding: Array | float = 1.0
    jumps: Array | bool = False
    defensive: Array | bool = False
    pole_ess: Array | float = np.inf
    floors: tuple[Floor, ...] = ()
    bounds: Array | float = np.inf
    step_weight: Array | float = 1.0
    pilot_term: Array | None = None

    def added(self, flags: Array | int = 0, *floors: Floor) -> Caveats:
        """With further flags and floors."""
        return self._replace(flags=self.flags | flags, floors=self.floors + floors)


class Summary(NamedTuple):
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

    def part(self, start: int, stop: int | None = None) -> Summary:
        """The summary of some of the columns."""
        return jax.tree.map(lambda field: field[start:stop], self)

    def relative_to(self, mass: Array, value: Array, eps: float) -> Summary:
        """The summary of `value`, whose errors are these over `mass` (the delta method)."""
        names = "stderr", "sampling", "rounding", "deviation"
        errors = {name: getattr(self, name) / mass for name in names}
        return self._replace(value=value, **errors).floored(eps * jnp.abs(value))

    def floored(self, rounding: Array | float) -> Summary:
        """The summary with a further rounding error, such as that of terms that cancelled."""
        rounding = self.rounding + lax.stop_gradient(rounding)
        return self._replace(rounding=rounding, stderr=jnp.maximum(self.stderr, rounding))

    def with_floors(self, floors: tuple[Floor, ...], samples: Array, sizes: Any) -> Summary:
        """The summary of so many `samples` above `floors`, whose default `sizes` these are."""
        for floor in floors:
            unit = sizes if floor.sizes is None else floor.sizes
            self = self.floored(floor.rounding * unit)
            if floor.missed is not None and floor.variance is not None:
                # A run that misses that share errs by all of it, and a long one by its variance.
                least = jnp.minimum(floor.missed, jnp.sqrt(floor.variance / samples))
                self = self.raised(least * unit)
        return self

    def raised(self, least: Array) -> Summary:
        """The summary with a standard error of at `least` so much, whose derivative is unknown."""
        least = lax.stop_gradient(least)
        stderr = jnp.where(least <= self.stderr, self.stderr, jnp.maximum(self.stderr, least))
        return self._replace(stderr=nan_derivative_if(least > self.stderr, stderr, self.value))

    def holding(self, held: PyTree) -> Summary:
        """The summary, whose errors have an unknown derivative in these parameters."""
        errors = {
            name: nan_derivative_in(held, getattr(self, name)) for name in ("stderr", "sampling")
        }
        return self._replace(**errors)


def replicate_dof(deviation: Array) -> Array:
    """The degrees of freedom of means whose (columns, replicates) lie so far from their own.

    Skewed replicates make a t interval miss too often, by a term in skewness² / count (Edgeworth).
    """
    replicates = max(deviation.shape[1], 2)
    deviation /= jnp.abs(deviation).max(1, keepdims=True)
    skew_squared = jnp.nan_to_num((deviation**3).mean(1) ** 2 / (deviation**2).mean(1) ** 3)
    excess = jnp.maximum(skew_squared - _SKEW_NOISE / replicates, 0)
    dof = 1 / (1 / (replicates - 1) + _SKEW_PENALTY * excess / replicates)
    least = max(_LEAST_DOF, replicates // _REPLICATES_PER_DOF)
    return jnp.maximum(dof, min(replicates - 1, least))


def _degrees_of_freedom(
    moments: Moments, accumulator: Mean, effective_count: Array, skew_squared: Array
) -> Array:
    """`skew_squared` is that of the mean, if the samples are independent."""
    if accumulator.contrast is None:
        return replicate_dof(moments.replicate_deviations())
    # Satterthwaite: a variance that few terms carry is itself uncertain.
    if accumulator.paired:
        ess = moments.spread**2 / moments.quartic
        dof = jnp.minimum(2 * ess, 3 * ess - 2)  # One pair alone has one degree of freedom.
    else:
        # Edgeworth's term for a 95% interval is 0.9 of that squared skewness.
        dof = 2 * effective_count
        dof = jnp.maximum(1 / (1 / dof + skew_squared), jnp.minimum(dof, 2))
    return jnp.fmax(jnp.fmin(dof, moments.length - 1), 1)


def _tails(extremes: Array, moments: Moments) -> tuple[Tail, Tail]:
    """The tails of the values that are summed, and those of the integrand itself."""
    if moments.bare is None:
        return (fit_tail(extremes),) * 2
    shapes = np.array([HEAVY_SHAPE, _BARE_SHAPE], extremes.dtype)
    bare = moments.bare.reshape(*extremes.shape[:2], -1, extremes.shape[2]).max(2)
    bare /= moments.scale[None, :, None]
    both = fit_tail(jnp.stack([extremes, bare]), shapes[:, None, None])
    return jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)


def _heavy_tailed(
    tails: tuple[Tail, Tail],
    notable: Array,
    carried: Array,
    looseness: Array,
    ess: Array,
    dof: Array,
    accumulator: Mean,
    caveats: Caveats,
) -> Array:
    """Whether the variance looks infinite, by more than bounded values or weights explain.

    `carried` is the share of the error that the largest sample of each tail makes up, and
    `looseness` is how many times further out the program's bound is.
    """
    (tail, own), tame = tails, caveats.defensive
    bounded, bunched = looseness < _LOOSEST_BOUND, tail.stretch < 1
    emerging = (tail.stretch > _EMERGING_STRETCH) & (carried > _EMERGING_ERRORS)
    steep = jnp.where(bounded, tail.heavy & (tail.shape > _BOUNDED_SHAPE) & ~bunched, tail.heavy)
    hidden: Any = False
    if accumulator.adapted:
        # The weights of a map have a tail of their own, which ends soon if the integrand's does.
        # And they can hide the integrand's, whose last cell then carries the error.
        pole = own.heavy.any(0) & (ess < caveats.pole_ess)
        hidden = pole & (dof < (_POLE_PAIRS_DOF if accumulator.paired else _POLE_REPLICATES_DOF))
        only_weights = ~pole & (caveats.pole_ess > 0)
        tame, steep = tame | only_weights, steep & ~(bounded & only_weights[None])
    either = jnp.broadcast_to(tame, bunched.shape)
    steep = (steep | emerging & ~(bounded | either)) & ~(either & bunched)
    heavy = (steep & notable).any(0) | hidden
    return heavy & ~(tame & (ess >= _MAP_ESS))


def _dof_under_tail(dof: Array, shapes: Array, carries: Array) -> Array:
    """Even points leave the error to the few in a tail. If those fall short, so does the bar."""
    low, high = _DOUBTFUL_SHAPES
    doubt = jnp.clip(jnp.nan_to_num(jnp.where(carries, shapes, 0)).max(0), low, high) - low
    return jnp.maximum(dof / (1 + _TAIL_PENALTY * doubt * dof), 1)


def _dof_under_extremes(dof: Array, deviation: Array, extremes: Array, carries: Array) -> Array:
    """Fewer, by the share of the replicates' variance that their own extremes explain."""
    replicates = deviation.shape[1]
    tops = extremes.reshape(2, *deviation.shape, -1).max(3)
    tops, means = tops - tops.mean(2, keepdims=True), jnp.stack([deviation, -deviation])
    correlation = (tops * means).sum(2) * lax.rsqrt((tops**2).sum(2)) * lax.rsqrt((means**2).sum(2))
    explained = jnp.where(carries & (correlation > 0), jnp.minimum(correlation, 1), 0).max(0) ** 2
    return dof / (1 + _EXTREME_PENALTY / replicates * explained * dof)


def _one_point_error(
    tail: Tail, reach: Array, notable: Array, accumulator: Mean, jumps: Array | bool
) -> Array:
    """Even points can all agree on a step and all be wrong, by what one of them adds to the sum."""
    step = jnp.where(tail.flat.all(0), reach.sum(0), jnp.where(jumps, tail.shoulder.sum(0), 0))
    if accumulator.paired and not accumulator.adapted:
        # The one pair in a tail's last cell may happen to agree.
        last_cell = _LAST_CELL_FLOOR * jnp.where(notable, tail.scale, 0).max(0)
        return jnp.maximum(STEP_FLOOR * step, last_cell)
    return STEP_FLOOR * step


def _fault_flags(moments: Moments, value: Array) -> Array:
    finite = (moments.nonfinite == 0) & jnp.isfinite(value)
    return (
        flag_if(~finite, Status.NONFINITE)
        | flag_if(moments.hits == 0, Status.NO_SIGNAL)
        | flag_if(~moments.ok, Status.INVALID)
    )


def rough_summary(moments: Moments, eps: Any) -> Summary:
    """With faults, but no tails. Its error is that of independent draws, to judge a bias by."""
    value, moments = moments.average(), lax.stop_gradient(moments)
    count, size = jnp.broadcast_to(moments.length, value.shape), jnp.abs(moments.average())
    dof = jnp.maximum(count - 1, 1)
    deviation = jnp.where(count > 1, jnp.sqrt(moments.square / dof) * moments.scale, size)
    error = jnp.maximum(deviation * lax.rsqrt(count), eps * size)
    errors, unknown = (error, error, eps * size, deviation), jnp.full_like(size, np.nan)
    counts = count, moments.hits, moments.nonfinite
    return Summary(value, *errors, dof, unknown, *counts, _fault_flags(moments, value))


def summarize(moments: Moments, accumulator: Mean, eps: Any, caveats: Caveats) -> Summary:
    """Judge `moments`, whose columns have the relative precision `eps`.

    The flags and the floors of the `caveats` are left to the caller, who knows which columns they
    are for.
    """
    if not accumulator.has_error_bar:
        return rough_summary(moments, eps)
    value = moments.average()
    sampling = safe_sqrt(accumulator.covariance(moments)[0]) * moments.scale
    moments = lax.stop_gradient(moments)
    scale, count = moments.scale, moments.length * accumulator.replicates
    mean = moments.average() / scale
    between = moments.replicate_deviations() ** 2 + moments.unweighted_gap**2
    square = moments.square + moments.length * between.sum(1)
    deviation = jnp.sqrt(square / (count - 1))

    # These have a first axis for the upper and the lower tail.
    extremes = jnp.stack([moments.high, -moments.low]).reshape(2, len(scale), -1)
    extremes /= scale[None, :, None]
    excess = extremes - jnp.stack([mean, -mean])[..., None]
    reach = excess.max(-1)
    # Rounding moves a share of the points: eps, unless a map has crowded them.
    share = float(np.finfo(accumulator.dtype).epsneg) * caveats.crowding
    depth = jnp.where(10 * share > COARSE_SHARE, POLE_DEPTH, _VALUE_ROUNDING).astype(mean.dtype)
    rounding = jnp.maximum(eps, share) * (
        depth * jnp.abs(mean) + _RANGE_ROUNDING * jnp.maximum(reach.sum(0), 0)
    )
    varies = deviation > CONSTANT_ROUNDINGS * eps * jnp.abs(mean)

    # Block extremes hold nearly all of the fourth moment exactly when few samples carry it.
    effective_count = square**2 / (jnp.maximum(excess, 0) ** 4).sum((0, 2))
    effective_count = jnp.where(varies, jnp.fmin(effective_count, count), count)
    # On a symmetric integrand antithetic points are equal, so a pair counts once in a tail.
    together = 1 if accumulator.paired or not accumulator.contrast else accumulator.replicates
    few = effective_count < jnp.minimum(together * FEW_ESS, SMALL_RUN_SHARE * count)
    cubes = (jnp.maximum(excess, 0) ** 3).sum(2)
    skew = jnp.where(varies, (cubes[0] - cubes[1]) / square**1.5, 0)
    dof = _degrees_of_freedom(moments, accumulator, effective_count / together, together * skew**2)
    tail, own = tails = _tails(extremes.reshape(2, len(scale), together, -1).max(2), moments)
    errors = count * lax.stop_gradient(sampling) / scale
    notable = reach > jnp.maximum(_NOTABLE_DEVIATIONS * deviation, _NOTABLE_ERRORS * errors)[None]
    room = caveats.bounds / scale[None] - jnp.stack([mean, -mean]) - reach
    carried, seen = reach / errors[None], (effective_count, dof, accumulator, caveats)
    heavy = _heavy_tailed(tails, notable, carried, room / reach, *seen)
    if accumulator.paired or accumulator.contrast is None:
        shapes = jnp.where((effective_count < caveats.pole_ess)[None], own.shape, tail.shape)
        carries = notable & (carried > _CARRYING_ERRORS)
        if accumulator.contrast is None:
            dof = _dof_under_extremes(dof, moments.replicate_deviations(), extremes, carries)
        dof = _dof_under_tail(dof, shapes, carries)
    unseen = _one_point_error(tail, reach, notable, accumulator, caveats.jumps)
    if moments.bare is not None:  # Weights may hide how large a step of the integrand itself is.
        span = jnp.where(caveats.step_weight > 1, STEP_FLOOR * own.shoulder.sum(0), 0)
        unseen = caveats.step_weight * jnp.maximum(unseen, span)
    if caveats.pilot_term is not None:
        unseen = jnp.maximum(unseen, STEP_FLOOR * caveats.pilot_term * jnp.abs(mean))

    unsafe = varies & (heavy | few)
    if not accumulator.adapted:
        covered = unsafe & (together * jnp.maximum(*room) <= _WIDEST_BOUND * errors)
        # A bound may be loose, and a top that is hardly stretched has not far to go.
        top = jnp.maximum(*jnp.fmin(room, 2 * reach * tail.stretch**2))
        top *= together * _UNSEEN_TOPS[accumulator.contrast is None]
        unsafe, unseen = unsafe & ~covered, jnp.where(covered, jnp.maximum(unseen, top), unseen)
    tiny = jnp.where(moments.hits > 0, np.finfo(accumulator.dtype).tiny, 0)
    coarse = share > COARSE_SHARE
    flags = _fault_flags(moments, value)
    finite = flags & np.int32(Status.NONFINITE) == 0
    flags |= flag_if(finite & (unsafe | varies & coarse), Status.HEAVY_TAIL)
    return Summary(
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


def bias_flag(bias: Array, stderr: Array, dof: Array) -> Array:
    """`NOT_CONVERGED` where `bias` exceeds the half-width of the error bar."""
    return flag_if(bias > half_width(stderr, dof, TOLERANCE_CONFIDENCE), Status.NOT_CONVERGED)
