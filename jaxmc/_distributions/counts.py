"""Laws of counts, drawn by inverting a distribution function that is an incomplete gamma or beta.

The usual rejection samplers subtract log factorials, and so are biased at large counts in float32.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import forbid_gradient, nan_unless
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import every
from jaxmc._distributions import incomplete
from jaxmc._distributions.base import SCORE_ADVICE, Distribution, Draw, Facts, InverseMap, Motion
from jaxmc._distributions.discrete import check_terms, choosing, is_index
from jaxmc._distributions.incomplete import Lookup, Parameters, rows_of, sharing
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.design import Space, even_edges
from jaxmc._engine.random import inside
from jaxmc._trace.scopes import declare_switch

_BITS = 9  # A table, or an exact sum, holds 2**_BITS counts.
_MAX_STEPS = 64


def log_ratio(a: Array, b: Array) -> Array:
    """log(a/b), which keeps its digits where the two are close."""
    near = a > b / 2
    return jnp.where(near, jnp.log1p(jnp.where(near, a - b, 0) / b), jnp.log(a / b))


def off_zero(parameter: Array) -> Array:
    """A rate or a probability, raised to where it has a logarithm but still no effect."""
    return jnp.maximum(parameter, float(jnp.finfo(parameter.dtype).eps) ** 4)


class Counts(Distribution):
    """Independent int32 counts. A subclass's formulas take its parameters, `given`, as a tuple."""

    _independent = True

    @property
    def _given(self) -> Parameters:
        """The parameters, each shaped as a sample."""
        raise NotImplementedError

    @staticmethod
    def _cumulants(given: Parameters) -> tuple[Array, Array, Array | float]:
        """The mean, the variance, and the third cumulant over the variance."""
        raise NotImplementedError

    @staticmethod
    def _log_tail(given: Parameters, count: Array, upper: Array) -> Array:
        """log P(N ≤ count), or log P(N > count) where `upper` holds."""
        raise NotImplementedError

    def _log_mass(self, count: Array) -> Array:
        """log P(N = count), for whole floats from 0 to `_top`."""
        raise NotImplementedError

    @property
    def _top(self) -> Any:
        """The largest possible count."""
        return np.inf

    @property
    def _most(self) -> float:
        """The largest count that is exact, as an int32 and as a float."""
        return 2.0**31 - 1 if self._space.dtype == np.float64 else 2.0**24 - 1

    @classmethod
    def _search(cls, given: Parameters, u: Array) -> Array:
        """The first count whose CDF reaches `u`: from the Cornish-Fisher guess, by bisection."""
        z, log_mass = standard_quantile(u), jnp.log(jnp.minimum(u, 1 - u))

        def step(state: Any) -> Any:
            turn, count, short, enough = state
            tail = cls._log_tail(given, count, u > 0.5)
            reached = jnp.where(u > 0.5, tail <= log_mass, tail >= log_mass)
            short, enough = jnp.where(reached, short, count), jnp.where(reached, count, enough)
            stride = jnp.round(jnp.exp2(jnp.maximum(turn - 1, 0).astype(u.dtype)))
            count = jnp.clip(
                short + jnp.floor((enough - short) / 2), count - stride, count + stride
            )
            return turn + 1, jnp.maximum(count, 0), short, enough

        def unsettled(state: Any) -> Array:
            return (state[0] < _MAX_STEPS) & (state[3] - state[2] > 1).any()

        mean, variance, skew = cls._cumulants(given)
        guess = jnp.maximum(jnp.round(mean + (jnp.sqrt(variance) * z + skew * (z**2 - 1) / 6)), 0)
        start = np.int32(0), guess, jnp.full_like(guess, -1), jnp.full_like(guess, np.inf)
        return lax.while_loop(unsettled, step, start)[3]

    @classmethod
    def _window(cls, given: Parameters) -> tuple[Array, Array, Array]:
        """Counts (elements, 2**_BITS) about the mean; their odds; whether they hold the mass."""
        mean, variance, skew = cls._cumulants(given := lax.stop_gradient(given))
        reach = 12 if mean.dtype == np.float64 else 8
        first = mean - reach * jnp.sqrt(variance) + jnp.minimum(skew, 0) * (reach**2 / 3)
        counts = jnp.floor(jnp.maximum(first, 0)) + np.arange(2**_BITS, dtype=mean.dtype)[None]
        # Odds keep the digits of both tails.
        upper = counts > mean
        tail = jnp.exp(cls._log_tail(given, counts, upper))
        odds = jnp.where(upper, (1 - tail) / tail, tail / (1 - tail))
        return counts, odds, (odds[:, -1] > np.exp(reach**2 / 2).item()).all()

    @classmethod
    def _tabulate(cls, given: Parameters) -> tuple[Array, Lookup]:
        counts, table, whole = cls._window(given)

        def lookup(u: Array) -> Array:
            index, odds = jnp.zeros(u.shape, np.int32), u / (1 - u)
            for bit in reversed(range(_BITS)):
                passed = rows_of(table, index + (2**bit - 1)) < odds
                index = jnp.where(passed, index + 2**bit, index)
            return counts[:, :1] + index.astype(u.dtype)

        return whole, lookup

    @classmethod
    @functools.cache
    def _inverter(cls) -> Callable[[Parameters, Array], Array]:
        """The quantile function."""
        return sharing(cls._search, cls._tabulate)

    @property
    def _space(self) -> Space:
        first = jax.tree.leaves(self)[0]
        like = jax.ShapeDtypeStruct(first.shape, np.int32)
        return Space(like.size, jax.dtypes.canonicalize_dtype(first.dtype), like, bounded=False)

    def _facts(self) -> Facts:
        mean, limit = self._cumulants(self._given)[0], min(1e9, 0.6 * self._most)
        return Facts(every([mean <= limit, *(jnp.isfinite(a) & (a >= 0) for a in self._given)]))

    def _nearest_step(self, given: Parameters, u: Array, count: Array) -> tuple[Array, Array]:
        """About how many counts `u` lies past the CDF's nearest step, and the count after it."""
        after = jnp.maximum(jnp.stack([count, jnp.minimum(count + 1, self._top)]), 1)
        upper = jnp.broadcast_to(u > 0.5, after.shape)
        tail = jnp.exp(self._log_tail(tuple(a[None] for a in given), after - 1, upper))
        gaps = jnp.where(upper, tail - (1 - u)[None], u[None] - tail)
        gaps *= lax.stop_gradient(2.5 * jnp.sqrt(self._cumulants(given)[1] + 1))[None]
        first = gaps[0] < -gaps[1]
        return jnp.where(first, gaps[0], gaps[1]), jnp.where(first, after[0], after[1])

    def _draw(self, u: Array, key: Array | None) -> Draw:
        advice = SCORE_ADVICE.format(type(self).__name__, "its parameters")
        given, u = self._given, u.reshape(self._space.like.shape)
        with choosing():
            given = forbid_gradient(given, advice)
        count = self._inverter()(*lax.stop_gradient((given, u)))
        declare_switch(*self._nearest_step(given, u, count))
        return Draw(count.astype(np.int32), ok=(count <= self._most).all())

    def _typical(self) -> Array:
        return self._cumulants(self._given)[0].astype(np.int32)

    def _log_terms(self, x: Array) -> Array:
        count = x.astype(self._space.dtype)
        possible = is_index(x, np.iinfo(np.int32).max) & (count <= self._top)
        return jnp.where(possible, self._log_mass(jnp.where(possible, count, 0)), -np.inf)

    def _log_density(self, x: Array) -> Array:
        return self._log_terms(x).sum()

    def _motion(self) -> Motion:
        never = [jnp.where(a == 0, a, 0) for a in self._given]
        return super()._motion()._replace(edges=lambda x: never)

    def _columns(self) -> Parameters:
        return tuple(a.reshape(-1, 1) for a in self._given)

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        if self._space.like.shape != ():
            return None
        counts, _, whole = self._window(self._columns())
        masses = nan_unless(whole, jnp.exp(jax.vmap(self._log_density)(counts[0])))
        return jnp.minimum(counts[0], self._top).astype(np.int32), masses

    def _cdf(self, counts: Array) -> Array:
        """At `counts`, shaped (elements, points)."""
        tail = self._log_tail(self._columns(), jnp.maximum(counts, 0), jnp.zeros((), bool))
        return jnp.where(counts < 0, 0, jnp.exp(tail))

    def _locate(self, x: Array) -> Array:
        count = x.ravel().astype(self._space.dtype)
        return self._cdf(jnp.stack([count - 1, count], 1)).mean(1)

    def _cuts(self, bins: int) -> Array:
        cuts = self._cdf(self._search(self._columns(), inside(even_edges(self._space, bins))))
        return cuts.at[:, 0].set(0).at[:, -1].set(1)

    def _inverse(self) -> InverseMap:
        return super()._inverse()._replace(locate=self._locate, cuts=self._cuts)


def _beta_point(a: Array, b: Array, p: Array, q: Array) -> tuple[Parameters, Array]:
    """The shape of Beta(a, b), and the t of `incomplete` at the point `p`, which is 1 − `q`."""
    t = log_ratio(off_zero(p) * b, off_zero(q) * a)
    return (jnp.broadcast_to(a, t.shape), jnp.broadcast_to(b, t.shape)), t


def _log_chance(p: Array, q: Array) -> Array:
    return jnp.where(q < 0.5, jnp.log1p(-jnp.minimum(q, 0.5)), jnp.log(off_zero(p)))


class NegativeBinomial(Counts):
    """The successes before `size` failures, whose chances `p` and `q` add to 1."""

    def __init__(self, size: Array, p: Array, q: Array) -> None:
        self.size, self.p, self.q = size, p, q

    @property
    def _given(self) -> Parameters:
        return jnp.asarray(self.size), jnp.asarray(self.p), jnp.asarray(self.q)

    @staticmethod
    def _cumulants(given: Parameters) -> tuple[Array, Array, Array]:
        size, p, q = given
        return size * p / q, size * p / q**2, (1 + p) / q

    @staticmethod
    def _log_tail(given: Parameters, count: Array, upper: Array) -> Array:
        size, p, q = given
        return incomplete.log_tail(*_beta_point(count + 1, off_zero(size), p, q), ~upper)[0]

    def _log_mass(self, count: Array) -> Array:
        size, p, q = self._given
        log_mass = incomplete.log_density(*_beta_point(count + 1, off_zero(size), p, q))
        log_mass -= jnp.log(off_zero(p)) + jnp.log(count + off_zero(size))
        log_mass = jnp.where(size * p == 0, -np.inf, log_mass)
        return jnp.where(count == 0, size * _log_chance(q, p), log_mass)


class Geometric(NegativeBinomial):
    """One whose `size` is 1. Its quantile has a closed form, which needs no exact count."""

    @property
    def _most(self) -> float:
        return 2.0**31 - 2**7

    @classmethod
    def _inverter(cls) -> Callable[[Parameters, Array], Array]:  # type: ignore[override]
        return lambda given, u: jnp.floor(jnp.log1p(-u) / _log_chance(*given[1:]))


class Binomial(Counts):
    """The successes in `size` trials, of which there are at most `largest`, if that is known."""

    _static = ("largest",)

    def __init__(self, size: Array, p: Array, q: Array, largest: int | None) -> None:
        self.size, self.p, self.q, self.largest = size, p, q, largest

    @property
    def _given(self) -> Parameters:
        return self._top, jnp.asarray(self.p), jnp.asarray(self.q)

    @property
    def _top(self) -> Array:
        return lax.stop_gradient(jnp.asarray(self.size))

    def _facts(self) -> Facts:
        return Facts(every([super()._facts().valid, self._top == jnp.round(self._top)]))

    @staticmethod
    def _cumulants(given: Parameters) -> tuple[Array, Array, Array]:
        size, p, q = given
        return size * p, size * p * q, q - p

    @staticmethod
    def _log_tail(given: Parameters, count: Array, upper: Array) -> Array:
        size, p, q = given
        point = _beta_point(count + 1, jnp.maximum(size - count, 1), p, q)
        tail = incomplete.log_tail(*point, ~upper)[0]
        return jnp.where(count < size, tail, jnp.where(upper, -np.inf, jnp.zeros_like(tail)))

    def _log_mass(self, count: Array) -> Array:
        size, p, q = self._given
        log_mass = incomplete.log_density(*_beta_point(count + 1, size - count + 1, p, q))
        log_mass -= jnp.log(off_zero(p) * off_zero(q) * (size + 1))
        log_mass = jnp.where(count == size, size * _log_chance(p, q), log_mass)
        log_mass = jnp.where(count == 0, size * _log_chance(q, p), log_mass)
        return jnp.where((p == 0) & (count > 0) | (q == 0) & (count < size), -np.inf, log_mass)

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        if self.largest is None or self._space.like.shape != ():
            return super()._atoms(limit)
        check_terms(self.largest + 1, limit)
        counts = jnp.arange(self.largest + 1, dtype=np.int32)
        return counts, jnp.exp(jax.vmap(self._log_density)(counts))


class Poisson(Counts):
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
    def _given(self) -> Parameters:
        return (jnp.asarray(self.rate),)

    @staticmethod
    def _cumulants(given: Parameters) -> tuple[Array, Array, float]:
        return given[0], given[0], 1.0

    @staticmethod
    def _log_tail(given: Parameters, count: Array, upper: Array) -> Array:
        """A gamma variate's other tail."""
        t = log_ratio(off_zero(given[0]), count + 1)
        return incomplete.log_tail((jnp.broadcast_to(count + 1, t.shape),), t, ~upper)[0]

    def _log_mass(self, count: Array) -> Array:
        (rate,) = self._given
        safe = jnp.where(rate == 0, 1, rate)
        log_mass = incomplete.log_density((count + 1,), log_ratio(safe, count + 1)) - jnp.log(safe)
        return jnp.where(count == 0, -rate, jnp.where(rate == 0, -np.inf, log_mass))
