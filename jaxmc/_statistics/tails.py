"""The tail index of a distribution, from the maxima of blocks of its samples.

If P(X > x) falls as x^(−1/k), the gap between two high quantiles at the exceedance rate λ grows as
λ^(−k). A weighted regression of log gaps on log λ therefore estimates the Pareto shape k of
Vehtari, Simpson, Gelman, Yao and Gabry ("Pareto smoothed importance sampling", JMLR 2024). The
variance is finite if k < 1/2. Block maxima can be kept while streaming, and gaps ignore an offset.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import digamma

_RANKS = np.array([1, 3, 6, 12, 24, 48, 96, 144, 192])
# A light tail has a shape of at most 0; a flag needs it this many standard errors above that.
_HEAVY_SIGMAS = 4.0
# The share of a tail's length that its top gaps must make up. A bounded peak or a far cluster can
# look steep lower down, but its top values bunch up.
_UNBUNCHED_SHARE = 0.3
# Block maxima that change fewer times than this are those of a step function.
_FLAT_VALUES = 4
# A Pareto shape short of 1/2, so that the borderline case is caught despite the fit's noise.
HEAVY_SHAPE = 0.4


class Tail(NamedTuple):
    """One tail of each column.

    Attributes:
        shape: The Pareto shape, or NaN if too few distinct values were seen.
        heavy: Whether it is large beyond doubt, and not levelling off at the very top.
        stretch: How far apart the top six lie, over the 12th to the 48th. It is about 1 under an
            exponential tail, 3 at a shape of 1/2, and far less where the values reach their limit.
        flat: Whether the maxima take only a few values, as those of a step function do.
        shoulder: A high value that no single sample sets.
        scale: The distance from there to nearly the top: about twice an exponential tail's mean.
    """

    shape: Array
    heavy: Array
    stretch: Array
    flat: Array
    shoulder: Array
    scale: Array


def fit_tail(maxima: Array, heavy_shape: Any = HEAVY_SHAPE) -> Tail:
    """Fit the upper tail to block maxima shaped (..., blocks); an empty block holds −inf."""
    blocks, dtype = maxima.shape[-1], maxima.dtype
    ranks = _RANKS[max(0.75 * blocks, 1) >= _RANKS]
    ordered = lax.top_k(maxima, int(ranks[-1]))[0]
    flat = (ordered[..., 1:] != ordered[..., :-1]).sum(-1) < min(_FLAT_VALUES, ranks[-1] // 4)
    top, shoulder = (ordered[..., ranks[: i + 1][-1] - 1] for i in (1, 4))
    shoulder = jnp.where(jnp.isfinite(shoulder), shoulder, ordered[..., 0])
    levels = shoulder, jnp.maximum(top - shoulder, 0)
    if len(ranks) < 3:
        unknown = jnp.full(flat.shape, np.nan, dtype)
        return Tail(unknown, jnp.zeros_like(flat), unknown, flat, *levels)

    def spread_out(constant: np.ndarray) -> Array:
        return jnp.broadcast_to(constant.astype(dtype), (*flat.shape, len(constant)))

    log_rate = np.log(-np.log1p(-np.exp(digamma(ranks) - digamma(blocks + 1))))
    counts = np.diff(ranks)
    # A gap is close to a gamma variate, whose logarithm has a known bias and variance 1/count.
    expected = np.log(np.diff(log_rate)) + digamma(counts) - np.log(counts)
    quantiles = ordered[..., ranks - 1]
    gaps = quantiles[..., :-1] - quantiles[..., 1:]
    # The fit stops at the first tie: below it lies an atom, such as the zeros of a rare payoff.
    usable = jnp.cumsum(~((gaps > 0) & jnp.isfinite(gaps)), -1, dtype=np.int32) == 0
    weight = jnp.where(usable, spread_out(counts), 0)
    x = spread_out((log_rate[1:] + log_rate[:-1]) / 2)
    x = x - (weight * x).sum(-1, keepdims=True) / weight.sum(-1, keepdims=True)
    y = jnp.log(jnp.where(usable, gaps, 1)) - spread_out(expected)
    information = (weight * x**2).sum(-1)
    index = jnp.where(usable[..., 1], -(weight * x * y).sum(-1) / information, np.nan)
    unbounded = gaps[..., :3].sum(-1) > _UNBUNCHED_SHARE * jnp.where(usable, gaps, 0).sum(-1)
    steep = index > jnp.maximum(heavy_shape, _HEAVY_SIGMAS * lax.rsqrt(information))
    last = min(5, len(counts))
    upper, lower = (
        (quantiles[..., a] - quantiles[..., b]) / float(log_rate[b] - log_rate[a])
        for a, b in ((0, 2), (min(3, last - 1), last))
    )
    stretch = jnp.where(usable[..., last - 1], upper / lower, np.nan)
    return Tail(index, steep & unbounded, stretch, flat, *levels)
