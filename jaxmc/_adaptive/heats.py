"""One round of the pilot: evaluating its points, and what is kept of them."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._adaptive.faces import rounding_share_of
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._core.reductions import mean
from jaxmc._engine.backend import on_backend
from jaxmc._engine.design import Points
from jaxmc._engine.kernel import Kernel

REPLICATES, BLOCKS = (
    2,
    8,
)  # Independent sets of points in a round, and the parts that each is summed in.
VALUE, SIZE, SQUARE, ROUNDING_SHARE, HIT, NONFINITE, INVALID = range(7)
_ROOM = 2**22  # Numbers in the largest array of an evaluation.
_MOST_WITNESSES = 128


class Heat(NamedTuple):
    """What a round saw in each of C columns. An unnormalised weight is the first, if there is one.

    Attributes:
        log_unit: (C,), that of its weighted values.
        means: (7, C, replicates · blocks), over consecutive parts of each replicate: of the
            `VALUE`, its `SIZE` and `SQUARE`, the size that lies on the last floats before a face,
            the weight where the value is not zero, and two faults.
        witnesses: A few of its points, in columns: their places, weighted values and weights.
    """

    log_unit: Array
    means: Array
    witnesses: Array


def run_heat(kernel: Kernel, points: Points, on_normals: bool) -> tuple[Heat, Array]:
    """What `points` show; and the size of each one's value over the mean, all columns alike."""
    limit = kernel.plan.batch_size or floor_power_of_two(max(_ROOM // kernel.footprint, 1))
    term = on_backend(lambda on, own, at: own(at, limit, on.on_cpu), kernel, points.inputs)
    values, shift = term.value[kernel.parts["value"]], jnp.zeros((), term.value.dtype)
    if term.log_weight is not None:
        shift = jnp.where(jnp.isfinite(term.log_weight), term.log_weight, -np.inf).max()
        shift = jnp.maximum(shift, float(jnp.finfo(values.dtype).min))
        weight = jnp.exp(term.log_weight - shift)[None]
        values = jnp.concatenate([weight, weight * values])
    assert points.jacobian is not None
    weights, places = points.jacobian.reshape(1, -1), points.places.reshape(len(points.u), -1)
    values = values.reshape(len(values), -1) * weights
    finite = jnp.isfinite(values)
    values = jnp.where(finite, values, 0)
    unit = mean(jnp.abs(values))[:, None]
    values = safe_divide(values, unit)
    sizes = jnp.abs(values)
    rounding_share = 0 * weights if on_normals else rounding_share_of(points.u).reshape(1, -1)
    invalid = jnp.broadcast_to(~jnp.asarray(term.ok).reshape(1, -1), finite.shape)
    hits = jnp.where(sizes > 0, weights, 0)
    kinds = values, sizes, sizes**2, sizes * rounding_share, hits, ~finite, invalid
    terms = jnp.stack([each.astype(values.dtype) for each in kinds])
    means = mean(terms.reshape(*terms.shape[:2], REPLICATES * BLOCKS, -1))
    count = min(max(2**13 // len(values), 8), _MOST_WITNESSES)
    witnesses = jnp.concatenate([a[:, :count] for a in (places, values, weights)])
    heat = Heat(jnp.log(unit[:, 0]) + shift, means, witnesses)
    return heat, sizes.mean(0) if term.log_weight is None else sizes[0]
