"""Quantiles of Student's t for traced degrees of freedom."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import stdtrit

_INVERSE_DOF = np.linspace(0.0, 1.0, 1025)


@functools.lru_cache(maxsize=64)
def _log_quantiles(level: float) -> np.ndarray:
    return np.log(-stdtrit(1 / np.maximum(_INVERSE_DOF, 1e-12), (1 - level) / 2))


def check_level(level: float) -> float:
    """`level` as a static probability strictly between 0 and 1."""
    if isinstance(level, jax.core.Tracer):
        raise TypeError("A confidence level must be a static number, but it is traced.")
    if not 0 < level < 1:
        raise ValueError(f"A confidence level lies between 0 and 1, as 0.95 does; got {level}.")
    return float(level)


def half_width(stderr: Array, dof: Array, level: float) -> Array:
    """Half the width of the central t interval. The log quantile is nearly linear in 1/dof."""
    stderr, dof = jnp.asarray(stderr), jnp.asarray(dof)
    table = _log_quantiles(check_level(level)).astype(stderr.dtype)
    return stderr * jnp.exp(jnp.interp(1 / dof, _INVERSE_DOF.astype(stderr.dtype), table))
