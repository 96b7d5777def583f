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
from jaxmc._core.numerics import ceil_power_of_two
from jaxmc._engine.random import derive
from jaxmc._proposals.mixture import DefensiveMixture
from jaxmc._statistics.status import union

# The stream ends at this many effective points for each place, when about 95% of the draws are
# distinct; and at no fewer than this in all, for the sake of the bias.
_PER_PLACE, _FEWEST = 10, 2**12
# A float32 running sum, and one uniform, choose evenly enough among no more points than this.
_BATCH = 2**14


class Reservoirs(NamedTuple):
    """The draws so far.

    Attributes:
        z: (n, dim), their normal variates.
        numbers: (n,), their places in the stream.
        turn: How many batches have come.
        log_sum, log_squares: Those of all the weights.
        flags: The faults of all the points.
    """

    z: Array
    numbers: Array
    turn: Array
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
        return 1 + (jnp.diff(jnp.sort(self.numbers)) != 0).sum(dtype=np.int32)


def resampled(
    seed: Array, target: Target, mixture: DefensiveMixture, log_scale: Array, n: int, most: int
) -> Reservoirs:
    """`n` draws of `target`, whose mass is near exp(`log_scale`), from at `most` so many points."""
    size = min(_BATCH, ceil_power_of_two(most + 1) // 2)
    batch, dtype = target.unevaluated(size).z, target.transform.space.dtype

    def unfinished(held: Reservoirs) -> Array:
        few = held.effective < float(max(_PER_PLACE * n, _FEWEST))
        return few & (held.turn < most // size) & (held.flags == 0)

    def offer(held: Reservoirs) -> Reservoirs:
        z = jax.vmap(mixture.draw)(uniforms_like(derive(seed, "points"), held.turn, batch))
        values = target.evaluator(gradients=False)(z)
        logs = (values.evaluations.value - log_scale) - jax.vmap(mixture.log_ratio)(z)
        own = jax.nn.logsumexp(logs)
        log_sum = jnp.logaddexp(held.log_sum, own)
        coin, place = uniforms_like(derive(seed, "places"), held.turn, held.z[:, :1]).T
        ends = jnp.cumsum(jnp.exp(logs - own))
        rows = jnp.searchsorted(ends, place * ends[-1]).astype(np.int32)
        # A parallel sum may rise by a rounding at a point that has no weight.
        taken = (coin < jnp.exp(own - log_sum)) & (logs[rows] > -np.inf)
        return Reservoirs(
            jnp.where(taken[:, None], z[rows], held.z),
            jnp.where(taken, held.turn * size + rows, held.numbers),
            held.turn + 1,
            log_sum,
            jnp.logaddexp(held.log_squares, jax.nn.logsumexp(2 * logs)),
            held.flags | union(values.flags),
        )

    none, zero = jnp.full((), -np.inf, dtype), jnp.zeros((), np.int32)
    empty = Reservoirs(target.unevaluated(n).z, jnp.full(n, -1, np.int32), zero, none, none, zero)
    return lax.while_loop(unfinished, offer, empty)
