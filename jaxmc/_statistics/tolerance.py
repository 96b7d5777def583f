"""When a run is accurate enough to stop."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._statistics import thresholds
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.reading import Reading
from jaxmc._statistics.status import FAULTS, without_silence
from jaxmc._statistics.student import half_width


class Tolerance(NamedTuple):
    """Stop when every output's 95% half-width is within `max(atol, rtol·|value|)`."""

    rtol: Any
    atol: Any

    @classmethod
    def checked(cls, rtol: Any, atol: Any) -> Tolerance | None:
        """From a user's keywords; None if neither was given."""
        if rtol is None and atol is None:
            return None
        for name, value in (("rtol", rtol), ("atol", atol)):
            concrete = value is not None and not isinstance(value, jax.core.Tracer)
            if np.ndim(value) != 0 or (concrete and not value >= 0):
                raise ValueError(f"{name} must be one non-negative number; got {value}.")
        return cls(0.0 if rtol is None else rtol, 0.0 if atol is None else atol)

    def room(self, reading: Reading) -> Array:
        """The width that each column may have, over that of its interval."""
        rtol, atol = (jnp.asarray(t).astype(reading.stderr.dtype) for t in self)
        half = half_width(reading.stderr, reading.dof, thresholds.TOLERANCE_LEVEL)
        return jnp.where(half > 0, jnp.maximum(atol, rtol * jnp.abs(reading.value)) / half, np.inf)

    def judge(self, estimate: Estimate) -> tuple[Array, Array]:
        """Whether the tolerance is met, and whether more samples could change nothing."""
        diagnostics = estimate.diagnostics
        fields = (estimate.value, estimate.stderr, diagnostics.dof, diagnostics.rounding)
        met, settled, heard = [], [], []
        for value, stderr, dof, rounding in zip(*map(jax.tree.leaves, fields), strict=True):
            rtol, atol = (jnp.asarray(t).astype(stderr.dtype) for t in self)
            half = half_width(stderr, dof, thresholds.TOLERANCE_LEVEL)
            within = half <= jnp.maximum(atol, rtol * jnp.abs(value))
            met.append(within.all())
            settled.append((within | (stderr <= rounding)).all())
            heard.append(((value != 0) | (stderr > 0)).any())
        # A run of zeros, or of samples that have only glimpsed a peak, is not convergence. But an
        # output that has been zero so far keeps its flag, and leaves the decision to any others.
        trusted = without_silence(estimate.status, jnp.stack(heard).any()) == 0
        hopeless = estimate.status & FAULTS != 0
        return trusted & jnp.stack(met).all(), (trusted & jnp.stack(settled).all()) | hopeless
