"""Whether some of the runs that are to be pooled are copies of one another."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc

from jaxmc._engine.random import U32, shuffle_bits
from jaxmc._statistics import thresholds


def _flat(runs: Any, tree: Any) -> Array:
    """The real numbers of `tree` along one last axis, after those of the run and of any batch."""
    parts = [
        part.reshape(*runs.status.shape, -1)
        for leaf in jax.tree.leaves(tree)
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return jnp.concatenate(parts, -1)


def _tied_pairs(runs: Any) -> Array:
    """How many pairs of runs agree in every bit of their values, errors, tails and tags."""
    seen = runs.diagnostics
    tagged = seen.effective_count, seen.variance_reduction
    numbers = _flat(runs, (runs.value, runs.stderr, seen.tail_index, tagged))
    words = lax.bitcast_convert_type(numbers, U32).reshape(*runs.status.shape, -1)
    place = lax.broadcasted_iota(U32, words.shape, words.ndim - 1)
    hashes = [
        shuffle_bits(words ^ shuffle_bits(2 * place + U32(k))).sum(-1, dtype=U32) for k in (1, 2)
    ]
    first, second = lax.sort(hashes, 0, num_keys=2)
    new = (first != jnp.roll(first, 1, 0)) | (second != jnp.roll(second, 1, 0))
    index = lax.broadcasted_iota(np.int32, new.shape, 0)
    return (index - lax.cummax(jnp.where(new, index, 0), 0)).astype(numbers.dtype).sum(0)


def _chance_of_a_tie(runs: Any) -> Array:
    """The chance that two independent runs agree. It is large if they only count a few events."""
    seen = runs.diagnostics
    counts = jnp.sqrt(_flat(runs, seen.effective_count) / _flat(runs, seen.variance_reduction)) / 2
    chance = jnp.fmin(1 / (math.sqrt(2 * math.pi) * counts), 1)
    smooth = jnp.abs(_flat(runs, seen.tail_index)) > 0  # If unknown it is NaN, or 0 in debug_nans.
    chance = jnp.where(_flat(runs, runs.stderr) > _flat(runs, seen.rounding), chance, 1)
    return jnp.where(smooth, thresholds.SMOOTH_TIE, chance).min(-1).mean(0)


def repeated_pairs(runs: Any) -> Array:
    """The pairs of copies among stacked estimates, or 0 if chance could explain as many."""
    runs, count = lax.stop_gradient(runs), len(runs.status)
    pairs, expected = _tied_pairs(runs), _chance_of_a_tie(runs) * (count * (count - 1) / 2)
    expected *= 1 + jnp.minimum(expected, thresholds.TIE_MARGIN)
    return jnp.where((pairs > 0) & (gammainc(pairs, expected) < thresholds.FALSE_ALARM), pairs, 0)
