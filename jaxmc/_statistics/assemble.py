"""From the reading of each column to an `Estimate` shaped like the output."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import nan_unless
from jaxmc._base.columns import Columns
from jaxmc._base.numerics import in_quadrature
from jaxmc._statistics import thresholds
from jaxmc._statistics.correlation import Correlation
from jaxmc._statistics.count import Count
from jaxmc._statistics.estimate import Diagnostics, Estimate
from jaxmc._statistics.reading import Reading
from jaxmc._statistics.status import Status, union_of


def effective_size(weights: Reading, samples: Array) -> Array:
    """(Σw)²/Σw², from the reading of the weights' column."""
    spread = (weights.deviation[0] / lax.stop_gradient(weights.value[0])) ** 2
    return jnp.where(weights.hits[0] > 0, samples / (1 + spread * (1 - 1 / samples)), 0)


def too_few(effective: Array, samples: Array) -> Array:
    """Whether so many effective samples are too few for a normal interval."""
    return effective < jnp.minimum(thresholds.ENOUGH_WEIGHTS, thresholds.SMALL_RUN_SHARE * samples)


def _hypot(a: Array, b: Array) -> Array:
    return in_quadrature(jnp.stack([a, b]))


def _join_flags(a: Array, b: Array) -> Array:
    """A complex number has a signal if either part has."""
    return (a | b) & ~np.int32(Status.NO_SIGNAL) | a & b


def assemble(
    reading: Reading,
    columns: Columns,
    count: Count,
    valid: Array | bool,
    ess: Array,
    plain_stderr: Array,
    logarithmic: bool = False,
    sampled: Array | None = None,
    **extras: Any,
) -> Estimate:
    """The estimate; `plain_stderr` is what independent draws would give at the same cost.

    `sampled` is the correlation of the columns' sampling errors, if a covariance is wanted.
    """
    if sampled is not None:
        own, partners = reading.stderr, columns.partners()
        whole = jnp.where(partners == np.arange(columns.size), own, _hypot(own, own[partners]))
        extras["correlation"] = Correlation.of(sampled, reading.sampling, own, whole)
    flags = jnp.where(valid, reading.flags, np.int32(Status.INVALID))
    flags = columns.result(flags, _join_flags)
    stderr = columns.result(nan_unless(valid, reading.stderr), _hypot)

    def reduction(plain: Array, achieved: Array) -> Array:
        return jnp.where(achieved > 0, (plain / achieved) ** 2, 1)

    diagnostics = Diagnostics(
        flags=flags,
        dof=columns.result(reading.dof, jnp.minimum),
        rounding=columns.result(reading.rounding, _hypot),
        tail_index=columns.result(reading.tail_index, jnp.fmax),
        effective_count=columns.result(reading.effective_count, jnp.minimum),
        hits=columns.result(reading.hits, jnp.maximum),
        nonfinite=columns.result(reading.nonfinite, jnp.maximum),
        variance_reduction=jax.tree.map(reduction, columns.result(plain_stderr, _hypot), stderr),
        ess=ess,
        **extras,
    )
    status = union_of(flags)
    value = columns.result(nan_unless(valid, reading.value))
    return Estimate(value, stderr, status, _frozen(diagnostics), count, logarithmic)


def _frozen(diagnostics: Diagnostics) -> Diagnostics:
    """Diagnostics have no derivative, but for those that are part of a value or of its error."""
    moving = {name: getattr(diagnostics, name) for name in ("log_normalizer", "correlation")}
    return replace(lax.stop_gradient(diagnostics), **moving)
