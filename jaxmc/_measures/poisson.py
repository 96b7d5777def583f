"""The Poisson distribution, by inverting its distribution function."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import forbid_gradient, nan_unless
from jaxmc._base.module import PyTree
from jaxmc._base.numerics import every
from jaxmc._engine.random import inside
from jaxmc._engine.space import Space
from jaxmc._measures import incomplete
from jaxmc._measures.base import SCORE_ADVICE, Chart, Distribution, Draw, Facts, Motion
from jaxmc._measures.bins import even_edges
from jaxmc._measures.choice import choosing
from jaxmc._measures.indices import is_index
from jaxmc._measures.parameters import Numbers, parameters
from jaxmc._measures.probit import standard_quantile
from jaxmc._measures.shared import Lookup, Parameters, rows_of, sharing
from jaxmc._program.scopes import declare_switch

_BITS = 9  # A table, or an exact sum, holds 2**_BITS counts.
_MAX_STEPS = 64


def _log_ratio(a: Array, b: Array) -> Array:
    near = a > b / 2
    return jnp.where(near, jnp.log1p(jnp.where(near, a - b, 0) / b), jnp.log(a / b))


def _log_tail(rate: Array, count: Array, upper: Array) -> Array:
    """log P(N ≤ count), or log P(N > count) where `upper` holds: a gamma variate's other tail."""
    rate = jnp.maximum(rate, float(jnp.finfo(rate.dtype).eps) ** 4)
    t = _log_ratio(rate, count + 1)
    return incomplete.log_tail((jnp.broadcast_to(count + 1, t.shape),), t, ~upper)[0]


def _cdf(rate: Array, count: Array) -> Array:
    mass = jnp.exp(_log_tail(rate, jnp.maximum(count, 0), jnp.zeros((), bool)))
    return jnp.where(count < 0, 0, mass)


def _direct(given: Parameters, u: Array) -> Array:
    """From the Cornish-Fisher guess, step to the first count whose CDF reaches `u`."""
    (rate,), z, log_mass = given, standard_quantile(u), jnp.log(jnp.minimum(u, 1 - u))

    def step(state: Any) -> Any:
        turn, count, short, enough = state
        tail = _log_tail(rate, count, u > 0.5)
        reached = jnp.where(u > 0.5, tail <= log_mass, tail >= log_mass)
        short, enough = jnp.where(reached, short, count), jnp.where(reached, count, enough)
        return turn + 1, jnp.where(reached, jnp.maximum(count - 1, 0), count + 1), short, enough

    def unsettled(state: Any) -> Array:
        return (state[0] < _MAX_STEPS) & (state[3] - state[2] > 1).any()

    guess = jnp.maximum(jnp.round(rate + (jnp.sqrt(rate) * z + (z**2 - 1) / 6)), 0)
    start = np.int32(0), guess, jnp.full_like(guess, -1), jnp.full_like(guess, np.inf)
    return lax.while_loop(unsettled, step, start)[3]


def _window(rate: Array) -> tuple[Array, Array]:
    """Counts (elements, 2**_BITS) about `rate` (elements, 1), and whether they hold its mass."""
    reach = 12 if rate.dtype == np.float64 else 8
    first = jnp.floor(jnp.maximum(rate - reach * jnp.sqrt(rate), 0))
    counts = lax.stop_gradient(first) + np.arange(2**_BITS, dtype=rate.dtype)[None]
    return counts, (counts[:, -1:] > rate + reach * jnp.sqrt(rate) + reach**2 / 6).all()


def _tabulate(given: Parameters) -> tuple[Array, Lookup]:
    counts, whole = _window(given[0])
    # Odds keep the digits of both tails.
    upper = counts > given[0]
    tail = jnp.exp(_log_tail(given[0], counts, upper))
    table = jnp.where(upper, (1 - tail) / tail, tail / (1 - tail))

    def lookup(u: Array) -> Array:
        index, odds = jnp.zeros(u.shape, np.int32), u / (1 - u)
        for bit in reversed(range(_BITS)):
            index = jnp.where(rows_of(table, index + (2**bit - 1)) < odds, index + 2**bit, index)
        return counts[:, :1] + index.astype(u.dtype)

    return whole, lookup


_quantile = sharing(_direct, _tabulate)


def _nearest_step(rate: Array, u: Array, count: Array) -> tuple[Array, Array]:
    """About how many counts `u` lies past the nearest step of the CDF, and the count after it."""
    after, upper = jnp.stack([jnp.maximum(count, 1), count + 1]), (u > 0.5)[None]
    tail = jnp.exp(_log_tail(rate[None], after - 1, jnp.broadcast_to(upper, after.shape)))
    gaps = jnp.where(upper, tail - (1 - u)[None], u[None] - tail)
    gaps *= lax.stop_gradient(2.5 * jnp.sqrt(rate + 1))[None]
    first = gaps[0] < -gaps[1]
    return jnp.where(first, gaps[0], gaps[1]), jnp.where(first, after[0], after[1])


class Poisson(Distribution):
    """Independent int32 counts. Every method serves it.

    A draw is a switch, so `jax.grad` of an integral reaches a positive `rate`.

    Args:
        rate: Means, from 0 to 10⁷ (to 10⁹ in float64).

    Example:
        >>> print(f"{mc.expect(key, lambda k: k == 0, mc.Poisson(2.0), 2**14).value:.2f}")
        0.14
    """

    def __init__(self, rate: Numbers) -> None:
        (self.rate,) = parameters("Poisson", rate=rate)

    @property
    def _space(self) -> Space:
        like = jax.ShapeDtypeStruct(self.rate.shape, np.int32)
        return Space(like.size, jax.dtypes.canonicalize_dtype(self.rate.dtype), like, bounded=False)

    def _facts(self) -> Facts:
        most = 1e9 if self._space.dtype == np.float64 else 1e7  # A count must be exact as a float.
        return Facts(every([self.rate >= 0, self.rate <= most]))

    def _draw(self, u: Array, key: Array | None) -> Draw:
        advice, u = SCORE_ADVICE.format("Poisson", "its rate"), u.reshape(self.rate.shape)
        with choosing():
            rate = forbid_gradient(jnp.asarray(self.rate), advice)
        count = _quantile((lax.stop_gradient(rate),), lax.stop_gradient(u))
        declare_switch(*_nearest_step(rate, u, count))
        return Draw(count.astype(np.int32))

    def _typical(self) -> Array:
        return jnp.asarray(self.rate).astype(np.int32)

    def _log_density(self, x: Array) -> Array:
        rate, possible = jnp.asarray(self.rate), is_index(x, np.iinfo(np.int32).max)
        shape, safe = (
            jnp.where(possible, x, 0).astype(rate.dtype) + 1,
            jnp.where(rate == 0, 1, rate),
        )
        log_mass = incomplete.log_density((shape,), _log_ratio(safe, shape)) - jnp.log(safe)
        possible &= (rate != 0) | (x == 0)
        return jnp.where(possible, jnp.where(x == 0, -rate, log_mass), -np.inf).sum()

    def _motion(self) -> Motion:
        return super()._motion()._replace(edges=lambda x: jnp.where(self.rate == 0, self.rate, 0))

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        if self.rate.shape != ():
            return None
        counts, whole = _window(jnp.reshape(self.rate, (1, 1)))
        counts = counts[0].astype(np.int32)
        return counts, nan_unless(whole, jnp.exp(jax.vmap(self._log_density)(counts)))

    def _locate(self, x: Array) -> Array:
        rate = jnp.ravel(self.rate)
        count = x.ravel().astype(rate.dtype)
        return _cdf(rate[None], jnp.stack([count - 1, count])).mean(0)

    def _cuts(self, bins: int) -> Array:
        rate, even = jnp.reshape(self.rate, (-1, 1)), even_edges(self._space, bins)
        cuts = _cdf(rate, _direct((rate,), inside(even)))
        return cuts.at[:, 0].set(0).at[:, -1].set(1)

    def _chart(self) -> Chart:
        return super()._chart()._replace(locate=self._locate, cuts=self._cuts)
