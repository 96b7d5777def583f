"""Quantiles and expected shortfalls, with their errors and flags, from the bins of a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide, safe_sqrt
from jaxmc._core.numerics import precise_matmul
from jaxmc._core.reductions import total
from jaxmc._driver.binned import BinnedFinisher, Reading
from jaxmc._driver.mean import Setup
from jaxmc._statistics.bins import ROUNDINGS, BinnedMean, Bins
from jaxmc._statistics.error_bar import STEP_FLOOR, Summary
from jaxmc._statistics.quantiles import Inverse, Located, Tails, locate, woodruff_error
from jaxmc._statistics.status import FAULTS, Status, flag_if

_FEW_BEYOND = 10.0  # With fewer effective samples in the tail, its error is far from normal.


class Asked(NamedTuple):
    """The `tails`, the `tie` of their `Guess`, and for shortfalls the `origins` of the bins.

    `grain` is the step in the output's values, if the measure has few floats. If `piled`, draws
    pile up where the output is singular, so an atom may be none.
    """

    tails: Tails
    tie: Array
    origins: Any
    grain: Array | float
    piled: Array | bool


class TailFinisher(BinnedFinisher):
    """For what is `asked`, in this `shape`. The samples may be `weighted`."""

    def __init__(
        self, setup: Setup, asked: Asked, shape: Any, weighted: bool, mean: BinnedMean
    ) -> None:
        if (missed := setup.found.missed) is not None:  # Its columns are over the tails' masses.
            missed = missed * lax.stop_gradient(asked.tails.mass)
            setup = setup._replace(found=setup.found._replace(missed=missed))
        like = jax.ShapeDtypeStruct(shape, mean.dtype)
        columns = np.arange(like.size, dtype=np.int32)
        super().__init__(setup, mean, like, columns, weighted or mean.offsets)
        self.tails, self.tie, self.origins, self.grain, self.piled = lax.stop_gradient(asked)
        self.jumps = setup.estimand.caveats.jumps

    def _inverse(self, state: Bins) -> Inverse:
        return Inverse.of(state, self.accumulator.parts(state)[0].sum(0), self.tails.sign)

    def located(self, state: Bins) -> Located:
        """Where the quantiles lie."""
        return locate(self._inverse(state), state, self.tails, self.tie)

    def excesses(self, state: Bins, found: Located) -> Array:
        """(G, quantiles), each group's part of the mean of (f − t)⁺."""
        (masses, offsets), above = self.accumulator.parts(state), (found.shares > 0) & ~found.own
        within = found.share * (found.extent[0] - self.tie / 2) / 2
        rises = jnp.where(above, self.origins[None] - found.value[:, None], 0)
        rises += jnp.where(found.own, within[:, None], 0)
        return precise_matmul(masses, rises.T) + total(jnp.where(above[None], offsets[:, None], 0))

    def _masses(self, state: Bins, whole: Summary, found: Located, samples: Array) -> Reading:
        """That of the mass beyond each quantile."""
        mass = self.tails.mass
        squares = found.shares * (state.norms[None] / (mass * samples)[:, None]) ** 2
        count = safe_divide(jnp.ones_like(mass), total(jnp.where(found.shares > 0, squares, 0)))
        few = (count < _FEW_BEYOND) | (whole.flags & np.int32(Status.HEAVY_TAIL) != 0)
        reading = self.linear(
            state,
            whole,
            precise_matmul(self.accumulator.parts(state)[0], found.shares.T),
            deviation=mass * safe_sqrt(jnp.maximum(samples / count - 1, 0)),
            effective_count=count,
            hits=found.hits,
            flags=flag_if(few, Status.HEAVY_TAIL),
        )
        moved = found.top * self.caveats.crowding / 2 + ROUNDINGS * mass
        summary = reading.summary.floored(self.eps * moved).raised(STEP_FLOOR * found.top / samples)
        return reading._replace(summary=summary)

    def _quantiles(self, state: Bins, found: Located, beyond: Reading) -> Reading:
        own = beyond.summary
        errors = jnp.stack([own.stderr, own.sampling, own.rounding])
        stderr, sampling, rounding = woodruff_error(
            self._inverse(state), self.tails, found, errors, own.dof
        )
        slope = safe_divide(stderr, own.stderr)
        summary = own._replace(
            value=found.value,
            stderr=jnp.hypot(stderr, found.doubt(stderr)),
            sampling=sampling,
            rounding=rounding,
            deviation=own.deviation * slope,
        )
        # An order statistic is off by up to half of a sample.
        bias = slope * found.top / (2 * state.moments.length * self.accumulator.replicates)
        deviations = beyond.deviations * self.tails.sign[:, None]
        return Reading(summary, deviations, beyond.plain * slope, bias)

    def _shortfalls(
        self, state: Bins, whole: Summary, found: Located, beyond: Reading, samples: Array
    ) -> Reading:
        mass, own, error = self.tails.mass, beyond.summary, self._quantiles(state, found, beyond)
        shared = {name: getattr(own, name) for name in ("effective_count", "hits", "flags")}
        excess, deviations, plain, _ = self.linear(
            state, whole, self.excesses(state, found), **shared
        )
        # The quantile's own error costs only its product with that of the mass.
        bias = error.summary.sampling * own.sampling / 2
        least = 2 * bias + found.doubt(error.summary.sampling) * found.mass
        least += jnp.where(self.jumps, STEP_FLOOR * found.top / samples * excess.value / mass, 0)
        excess = excess._replace(dof=jnp.minimum(excess.dof, whole.dof))
        excess = excess.floored(ROUNDINGS * own.rounding / mass * excess.value).raised(least)
        value = found.value + excess.value / mass
        summary = self.checked(excess, samples).relative_to(mass, value, 0.0)
        return Reading(summary, deviations, plain / mass, bias / mass)

    def read(self, state: Bins, whole: Summary) -> Reading:
        found, samples = self.located(state), state.moments.length * self.accumulator.replicates
        beyond = self._masses(state, whole, found, samples)
        if self.accumulator.offsets:
            reading = self._shortfalls(state, whole, found, beyond, samples)
        else:
            beyond = beyond._replace(summary=self.checked(beyond.summary, samples))
            reading = self._quantiles(state, found, beyond)
        # Of what lies past the last sample nothing is known, and that sample would be plausible.
        own, unseen = reading.summary, found.hits < 1
        flags = flag_if(~jnp.isfinite(own.value), Status.NONFINITE) | own.flags
        flags |= flag_if(self.piled & found.atom, Status.INVALID)
        flags = jnp.where(unseen, own.flags & FAULTS | np.int32(Status.NO_SIGNAL), flags)
        own = own.floored(self.eps * jnp.abs(own.value) + self.grain / 2)
        own = own.raised(jnp.where(unseen, np.inf, 0))
        value = jnp.where(unseen, np.nan, own.value)
        return reading._replace(summary=own._replace(value=value, flags=flags))
