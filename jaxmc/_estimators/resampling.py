"""Equally weighted draws from a stream of weighted ones, in memory that the stream does not fill.

This is sampling importance resampling (Rubin, 1987). Each of the n places is a reservoir of one: a
new batch takes it with the batch's share of all the weight so far (Chao, Biometrika 69, 1982). So
the places are independent draws from the weighted points, whose bias falls as one over their
effective number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.target import Target, uniforms_like
from jaxmc._engine.random import derive
from jaxmc._proposals.mixture import DefensiveMixture
from jaxmc._statistics.status import union

# The stream ends at this many effective points for each place, when about 95% of the draws are
# distinct; and at no fewer than this in all, for the sake of the bias.
_PER_PLACE, _FEWEST = 10, 2**12
_FEWEST_ALLOWED = 256.0  # If the evaluations run out first.
# A float32 running sum, and one uniform, choose evenly enough among no more points than this.
_BATCH = 2**14


class Reservoirs(NamedTuple):
    """The draws so far.

    Attributes:
        z: (n, dim), their normal variates.
        indices: (n,), their places in the stream.
        batches: How many batches have come.
        log_sum, log_squares: Those of all the weights.
        flags: The faults of all the points.
    """

    z: Array
    indices: Array
    batches: Array
    log_sum: Array
    log_squares: Array
    flags: Array

    @property
    def effective(self) -> Array:
        """The effective number of the points, (Σw)²/Σw²."""
        return jnp.nan_to_num(jnp.exp(2 * self.log_sum - self.log_squares))

    @property
    def distinct(self) -> Array:
        """How many of the draws differ."""
        return 1 + (jnp.diff(jnp.sort(self.indices)) != 0).sum(dtype=np.int32)

    @property
    def enough(self) -> Array:
        """Whether each place is filled, half of them differ, and their bias is slight."""
        varied = (self.indices >= 0).all() & (2 * self.distinct >= len(self.indices))
        return varied & (self.effective >= _FEWEST_ALLOWED)


def resampled(
    seed: Array, target: Target, mixture: DefensiveMixture, log_scale: Array, n: int, most: int
) -> Reservoirs:
    """`n` draws of `target`, whose mass is near exp(`log_scale`), from at `most` so many points."""
    size = min(_BATCH, most)
    batch, dtype = target.unevaluated(size).z, target.transform.space.dtype

    def unfinished(held: Reservoirs) -> Array:
        few = held.effective < float(max(_PER_PLACE * n, _FEWEST))
        return few & (held.batches < most // size) & (held.flags == 0)

    def update(held: Reservoirs) -> Reservoirs:
        z = jax.vmap(mixture.draw)(uniforms_like(derive(seed, "points"), held.batches, batch))
        values = target.evaluator(gradients=False)(z)
        logs = (values.evaluations.value - log_scale) - jax.vmap(mixture.log_ratio)(z)
        own = jax.nn.logsumexp(logs)
        log_sum = jnp.logaddexp(held.log_sum, own)
        coin, place = uniforms_like(derive(seed, "places"), held.batches, held.z[:, :1]).T
        ends = jnp.cumsum(jnp.exp(logs - own))
        rows = jnp.searchsorted(ends, place * ends[-1]).astype(np.int32)
        # A parallel sum may rise by a rounding at a point that has no weight.
        taken = (coin < jnp.exp(own - log_sum)) & (logs[rows] > -np.inf)
        return Reservoirs(
            jnp.where(taken[:, None], z[rows], held.z),
            jnp.where(taken, held.batches * size + rows, held.indices),
            held.batches + 1,
            log_sum,
            jnp.logaddexp(held.log_squares, jax.nn.logsumexp(2 * logs)),
            held.flags | union(values.flags),
        )

    none, zero = jnp.full((), -np.inf, dtype), jnp.zeros((), np.int32)
    empty = Reservoirs(target.unevaluated(n).z, jnp.full(n, -1, np.int32), zero, none, none, zero)
    return lax.while_loop(unfinished, update, empty)
