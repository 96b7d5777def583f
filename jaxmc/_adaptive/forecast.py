"""The variance that each way would have in the main run, from that of its short blocks."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxmc._adaptive.heats import REPLICATES, SQUARE, VALUE
from jaxmc._adaptive.trials import Trials
from jaxmc._adaptive.ways import LATTICE
from jaxmc._core.reductions import mean, times

# The power by which a variance goes on falling is a + b × the power by which it has fallen so far.
# That of a lattice keeps rising, if the integrand is smooth and fades out at the faces. The figures
# are a rounded regression on some forty integrands.
_RATES = {False: (0.9, 0.6), True: (0.2, 1.4)}


def _variances(trials: Trials, units: Array, means: Array) -> tuple[Array, Array, np.ndarray]:
    """Each way's variance of one point; that of the means of ever longer blocks; their numbers.

    A block of 2ᵏ consecutive points is itself a net or a lattice, with a shift of its own.
    """
    blocks = trials.by_way(trials.rounds.means[:, VALUE] * units[..., None])
    blocks = jnp.moveaxis(blocks.reshape(*blocks.shape[:3], REPLICATES, -1), 1, 3)
    blocks = blocks.reshape(*blocks.shape[:2], -1)
    total = blocks.shape[2]
    counts = total >> np.arange((total // REPLICATES).bit_length())
    pools = np.hstack([np.repeat(np.eye(c), total // c, 0) * c / total for c in counts])
    gaps = times(blocks - blocks[..., :1], pools - 1 / total)
    variances = times((gaps**2).mean(1), np.repeat(np.diag(1 / (counts - 1)), counts, 0))
    single = trials.by_way((means[:, SQUARE] - means[:, VALUE] ** 2) * units**2)
    return mean(single.reshape(len(single), -1)), variances, counts


def forecast(trials: Trials, units: Array, means: Array, steps: int, smooth: bool) -> Array:
    """The relative variance of one replicate of so many `steps`, for each way."""
    single, variances, counts = _variances(trials, units, means)
    dtype, dof, lengths = single.dtype, (counts - 1) / 2, trials.size * trials.heats / counts
    tiny = float(jnp.finfo(dtype).eps) ** 2
    weights = np.sqrt(dof) / np.sqrt(dof).sum()
    bias, length = (
        float(a @ weights) for a in (special.digamma(dof) - np.log(dof), np.log(lengths))
    )
    level = times(jnp.log(variances + tiny), weights) - bias
    so_far = jnp.maximum((jnp.log(jnp.maximum(single, tiny)) - level) / length, 0)
    least, gain = np.array([_RATES[smooth and way.base == LATTICE] for way in trials.ways], dtype).T
    return jnp.exp(level - (least + gain * so_far) * (math.log(steps) - length))
