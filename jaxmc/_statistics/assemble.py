"""From the summary of each column to an `Estimate` shaped like the output."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.columns import Columns
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import in_quadrature
from jaxmc._core.primitives import nan_derivative_if, zero_depending_on
from jaxmc._statistics.correlation import Correlation
from jaxmc._statistics.error_bar import SMALL_RUN_SHARE, Summary
from jaxmc._statistics.estimate import Count, Diagnostics, Estimate
from jaxmc._statistics.status import BIASED, Status, union_of
from jaxmc._statistics.tags import tagged

_NO_DERIVATIVE = (
    "rounding tail_index effective_count variance_reduction ess coefficients bias levels"
)
# Fewer effective samples than this are too few for a normal interval.
_ENOUGH_WEIGHTS = 100.0


def effective_size(weights: Summary, samples: Array) -> Array:
    """(Σw)²/Σw², from the summary of the weights' column."""
    spread = (weights.deviation[0] / lax.stop_gradient(weights.value[0])) ** 2
    return jnp.where(weights.hits[0] > 0, samples / (1 + spread * (1 - 1 / samples)), 0)


def too_few(effective: Array, samples: Array) -> Array:
    """Whether so many effective samples are too few for a normal interval."""
    return effective < jnp.minimum(_ENOUGH_WEIGHTS, SMALL_RUN_SHARE * samples)


def _hypot(a: Array, b: Array) -> Array:
    return in_quadrature(jnp.stack([a, b]))


def _join_flags(a: Array, b: Array) -> Array:
    """A complex number has a signal if either part has."""
    return (a | b) & ~np.int32(Status.NO_SIGNAL) | a & b


def nan_if_biased(value: Array, flags: Array, foreseen: Array | None = None) -> Array:
    """`value`, or NaN where `flags` show a bias. What is not finite has a NaN derivative.

    The pass that gives a derivative finds the faults of its own samples. If the `foreseen` flags
    hold all the others, the derivative does not wait for the pass that gives the value.
    """
    biased = flags & BIASED != 0
    unknown = biased | ~jnp.isfinite(value) if foreseen is None else foreseen & BIASED != 0
    return nan_derivative_if(unknown, value) + jnp.where(biased, np.nan, 0).astype(value.dtype)


def assemble(
    summary: Summary,
    columns: Columns,
    count: Count,
    valid: Array | bool,
    ess: Array,
    plain_stderr: Array,
    tag: Array,
    logarithmic: bool = False,
    sampled: Array | None = None,
    foreseen: Array | None = None,
    ok: Array | bool = True,
    **extras: Any,
) -> Estimate:
    """The estimate; `plain_stderr` is what independent draws would give at the same cost.

    `sampled` is the correlation of the columns' sampling errors, if a covariance is wanted. For
    `tag` see `tagged`, and for `foreseen` see `nan_if_biased`; `ok` is then that of the samples.
    """
    flags = jnp.where(valid, summary.flags, np.int32(Status.INVALID))
    foreseen = None if foreseen is None else jnp.where(valid, foreseen, np.int32(Status.INVALID))
    # With these apart, a program that reads only the value computes no diagnostics.
    faults = flags if foreseen is None else jnp.where(ok, foreseen, np.int32(Status.INVALID))
    value = nan_if_biased(summary.value, faults, foreseen)
    if sampled is not None:
        own, partners = summary.stderr, columns.partners()
        whole = jnp.where(partners == np.arange(columns.size), own, _hypot(own, own[partners]))
        extras["correlation"] = Correlation.of(sampled, summary.sampling, own, whole)
    flags = columns.result(flags, _join_flags)
    stderr = nan_derivative_if(~jnp.isfinite(value), summary.stderr)
    stderr = columns.result(stderr + jnp.where(valid, 0, np.nan).astype(stderr.dtype), _hypot)

    def reduction(plain: Array, achieved: Array) -> Array:
        return jnp.where(achieved > 0, (plain / achieved) ** 2, 1)

    diagnostics = Diagnostics(
        flags=flags,
        dof=columns.result(summary.dof, jnp.minimum),
        rounding=columns.result(summary.rounding, _hypot),
        tail_index=columns.result(summary.tail_index, jnp.fmax),
        effective_count=columns.result(summary.effective_count, jnp.minimum),
        hits=columns.result(summary.hits, jnp.maximum),
        nonfinite=columns.result(summary.nonfinite, jnp.maximum),
        variance_reduction=jax.tree.map(reduction, columns.result(plain_stderr, _hypot), stderr),
        ess=ess,
        **extras,
    )
    diagnostics = finished(diagnostics, tag, (value, stderr))
    return Estimate(columns.result(value), stderr, union_of(flags), diagnostics, count, logarithmic)


def finished(diagnostics: Diagnostics, tag: Array, causes: PyTree) -> Diagnostics:
    """With their `tag`, and a NaN derivative, in all that `causes` depend on, where none is known.

    Those that are part of a value or of its error have their own, and counts have none.
    """
    moving = {name: getattr(diagnostics, name) for name in ("log_normalizer", "correlation")}
    still, cause = (
        tagged(lax.stop_gradient(diagnostics), tag),
        zero_depending_on(causes, np.float32),
    )
    unknown = {name: getattr(still, name) for name in _NO_DERIVATIVE.split()}
    return replace(
        still, **moving, **jax.tree.map(lambda a: nan_derivative_if(True, a, cause), unknown)
    )


def without_nans(diagnostics: Diagnostics) -> Diagnostics:
    """For `jax.debug_nans`, which would stop at an unknown tail index or an unknown derivative."""
    still = lax.stop_gradient({name: getattr(diagnostics, name) for name in _NO_DERIVATIVE.split()})
    still["tail_index"] = jax.tree.map(jnp.nan_to_num, still["tail_index"])
    return replace(diagnostics, **still)
