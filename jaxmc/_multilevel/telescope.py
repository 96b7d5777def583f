"""From the moments of all the levels to one estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import safe_divide
from jaxmc._base.columns import Columns, precision_of, to_columns
from jaxmc._base.numerics import every, in_quadrature
from jaxmc._base.stacks import stacked
from jaxmc._multilevel.budget import Forecast, sample_costs
from jaxmc._multilevel.rung import Rung
from jaxmc._program.zeros import known_outputs
from jaxmc._statistics import thresholds
from jaxmc._statistics.assemble import assemble
from jaxmc._statistics.correlation import normalized, scaled
from jaxmc._statistics.count import Count
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.levels import Levels, bias_flag, remaining_bias
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.reading import Reading, read
from jaxmc._statistics.status import FAULTS, Status, flag_if, union_of
from jaxmc._statistics.student import half_width


def _refuted(terms: Reading, fine: Reading) -> Array:
    """Whether a level's coarse samples belie the mean of the level below, as Giles checks."""
    halves = [half_width(r.stderr, r.dof, thresholds.REFUTING_LEVEL) for r in (terms, fine)]
    halves = [h + thresholds.REFUTING_ROUNDINGS * fine.rounding for h in halves]
    gap = jnp.abs(fine.value[1:] - terms.value[1:] - fine.value[:-1])
    # The few samples of a fine level may all agree by chance, where those of another do not.
    varies = fine.deviation > thresholds.CONSTANT_ROUNDINGS * fine.rounding
    trusted = ((fine.flags[1:] | fine.flags[:-1]) == 0) & (varies[1:] == varies[:-1])
    return (trusted & (gap > halves[0][1:] + halves[1][1:] + halves[1][:-1])).any(0)


@dataclass(frozen=True)
class Telescope:
    """The `levels`, the `costs` of their evaluations, and the `accumulator` that they share.

    Its readings have a first axis for the level, and then the columns of the terms and of `f`.
    """

    levels: Sequence[Rung]
    costs: Sequence[float]
    accumulator: Mean
    covariance: bool
    tag: Array

    @property
    def _outputs(self) -> int:
        return self.accumulator.columns // 2

    def _parts(self, readings: Reading) -> tuple[Reading, Reading]:
        size = self._outputs
        terms, fine = (jax.tree.map(lambda a, s=s: a[:, s : s + size], readings) for s in (0, size))
        return terms, fine

    def _samples(self, states: Sequence[Moments]) -> Array:
        return jnp.stack([state.steps for state in states]) * self.accumulator.lanes

    def read(self, states: Sequence[Moments]) -> Reading:
        """The reading of each level."""
        accumulator, moments, dtype = self.accumulator, stacked(states), self.accumulator.dtype
        eps = max(precision_of(level.fine.like, dtype) for level in self.levels)
        crowding = jnp.stack([jnp.asarray(a.measure._facts().crowding, dtype) for a in self.levels])
        jumps = np.array([level.jumps and accumulator.contrast is None for level in self.levels])
        readings = jax.vmap(lambda own, *how: read(own, accumulator, eps, *how))(
            moments, crowding, jumps
        )
        # A level that was zero in every sample may yet differ now and then, as those below it did.
        sizes = jnp.maximum(moments.high, -moments.low).max((2, 3))
        below = [sizes[0] * float(any(level.jumps for level in self.levels))]
        for size in sizes[1:-1]:
            below.append(jnp.where(size > 0, size, below[-1]))
        unseen = jnp.stack([0 * sizes[0], *below]) / self._samples(states)[:, None]
        unseen = jnp.where(readings.hits == 0, thresholds.STEP_FLOOR * unseen, 0)
        return readings.raised(unseen)

    def forecast(self, readings: Reading, states: Sequence[Moments], units: Array) -> Forecast:
        """What more samples would give, in shares of each column's variance now."""
        terms, samples = self._parts(readings)[0], self._samples(states)[:, None]
        whole = in_quadrature(terms.stderr)[None]
        shares = safe_divide(terms.stderr, whole) ** 2 - safe_divide(terms.rounding, whole) ** 2
        rates = jnp.ones_like(shares)
        if self.accumulator.contrast is None:
            # One step of a replicate is an independent draw, and the rest have gained this much.
            gain = 2 * jnp.log(terms.deviation / terms.stderr) - jnp.log(samples)
            rates += jnp.nan_to_num(gain) / jnp.log(
                jnp.maximum(samples / self.accumulator.lanes, 4)
            )
        rates = jnp.where(terms.hits == 0, 2, jnp.clip(rates, 1, thresholds.FASTEST_RATE))
        scale = units.astype(rates.dtype)[:, None] ** rates
        return Forecast(jnp.nan_to_num(jnp.maximum(shares, 0)) * scale, rates)

    def total(self, readings: Reading) -> Reading:
        """The reading of the sum."""
        terms, fine = self._parts(readings)
        stderr, rounding = in_quadrature(terms.stderr), terms.rounding.sum(0)
        shares = lax.stop_gradient(safe_divide(terms.stderr, stderr[None]) ** 2)
        leading = (shares >= thresholds.LEADING_LEVEL) | (np.arange(len(shares)) == 0)[:, None]
        heavy = (leading & (terms.flags & np.int32(Status.HEAVY_TAIL) != 0)).any(0)
        known = to_columns(known_outputs(self.levels[-1].fine), stderr.dtype) == 0
        flags = (
            jnp.bitwise_or.reduce(terms.flags & FAULTS, axis=0)
            | flag_if(heavy, Status.HEAVY_TAIL)
            | flag_if((fine.hits == 0).all(0) & ~known, Status.NO_SIGNAL)
            | flag_if(_refuted(*lax.stop_gradient((terms, fine))), Status.INVALID)
        )
        return Reading(
            value=terms.value[::-1].sum(0),
            stderr=jnp.maximum(stderr, rounding),
            sampling=in_quadrature(terms.sampling),
            rounding=rounding,
            deviation=fine.deviation[-1],
            dof=jnp.fmax(shares.sum(0) ** 2 / (shares**2 / terms.dof).sum(0), terms.dof.min(0)),
            tail_index=jnp.take_along_axis(terms.tail_index, shares.argmax(0)[None], 0)[0],
            effective_count=safe_divide(shares.sum(0), (shares**2 / terms.effective_count).sum(0)),
            hits=fine.hits.sum(0),
            nonfinite=terms.nonfinite.sum(0),
            flags=flags,
        )

    def estimate(
        self, readings: Reading, states: Sequence[Moments], count: Count, flags: Array | int = 0
    ) -> Estimate:
        """The estimate, with any further `flags`, before its bias is held against it."""
        total, terms, columns = self.total(readings), self._parts(readings)[0], self.columns
        samples, dtype = self._samples(states), self.accumulator.dtype
        extras: dict[str, Any] = {}
        if self.covariance:
            each = jax.vmap(lambda m: self.accumulator.correlation(m, columns.size))(
                stacked(states)
            )
            shares = safe_divide(terms.sampling, total.sampling[None])
            extras["sampled"] = normalized(scaled(each, shares).sum(0))
        seen = lax.stop_gradient(terms)
        extras["bias"] = columns.result(remaining_bias(seen.value, seen.stderr), jnp.hypot)
        extras["levels"] = Levels(
            columns.result(seen.value.T),
            columns.result(seen.stderr.T, jnp.hypot),
            columns.result(seen.deviation.T**2, jnp.add),
            samples,
            jnp.asarray(sample_costs(self.costs), dtype),
        )
        # What the finest level alone would give, for one evaluation a sample.
        alone = total.deviation * lax.rsqrt(count.as_float(dtype) / self.costs[-1])
        valid = every(level.valid() for level in self.levels)
        total = total._replace(flags=total.flags | flags)
        return assemble(total, columns, count, valid, samples.sum(), alone, self.tag, **extras)

    @property
    def columns(self) -> Columns:
        """Those of the output."""
        return Columns(self.levels[0].like)


def flagged(estimate: Estimate, flags: Array) -> Estimate:
    """`estimate` with these `flags`, and `NOT_CONVERGED` where its bias exceeds its error bar."""
    seen = estimate.diagnostics
    biased = jax.tree.map(bias_flag, seen.bias, estimate.stderr, seen.dof)
    each = jax.tree.map(lambda own, bias: own | bias | flags, seen.flags, biased)
    return estimate._replace(status=union_of(each), diagnostics=replace(seen, flags=each))
