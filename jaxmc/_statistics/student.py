"""Quantiles of Student's t for traced degrees of freedom."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import stdtrit

from jaxmc._core.tracing import is_traced

_INVERSE_DOF = np.linspace(0.0, 1.0, 1025)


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
    return stderr * jnp.exp(jnp.interp(1 / dof, _INVERSE_DOF.astype(stderr.dtype), table))
