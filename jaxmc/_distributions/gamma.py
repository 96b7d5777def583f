"""The gamma law and its relatives, by inverting the incomplete gamma and beta functions."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxmc._core.autodiff import log_complement
from jaxmc._core.numerics import every, precise_matmul
from jaxmc._distributions import incomplete
from jaxmc._distributions.base import strictly_between
from jaxmc._distributions.incomplete import Lookup, Shape, rows_of, sharing
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.probit import standard_quantile
from jaxmc._distributions.univariate import Univariate


def _direct(shape: Shape, u: Array) -> Array:
    return incomplete.solve(shape, jnp.log(jnp.minimum(u, 1 - u)), u > 0.5)


def _tabulate(shape: Shape) -> tuple[Array, Lookup]:
    """Polynomials for t on equal pieces of the normal score, out to that of the last uniform."""
    dtype = shape[0].dtype
    reach, pieces, terms = (12.0, 64, 12) if dtype == np.float64 else (8.0, 40, 6)
    nodes = np.cos(np.pi * (np.arange(terms) + 0.5) / terms)
    z = (reach * (2 * (np.arange(pieces)[:, None] + (nodes + 1) / 2) / pieces - 1)).reshape(1, -1)
    t = incomplete.solve(shape, special.log_ndtr(-np.abs(z)).astype(dtype), z > 0)
    t = t.reshape(len(t), pieces, terms)
    # Taking out one value first keeps the ill-conditioned matrix from costing digits.
    fit: Any = np.linalg.inv(np.vander(nodes, increasing=True)).T.astype(dtype)
    table = precise_matmul(t - t[..., :1], fit).at[..., 0].add(t[..., 0])
    last = jnp.abs(table[..., -1]) * 2.0 ** (2 - terms)  # The size of the last Chebyshev term.
    spread = jnp.abs(table[..., 1]) + jnp.abs(table[..., 0])
    accurate = (last <= (1e-11 if dtype == np.float64 else 2e-5) * spread).all()

    def lookup(u: Array) -> Array:
        place = standard_quantile(u) * (pieces / 2 / reach)
        piece = jnp.clip(jnp.floor(place), -pieces // 2, pieces // 2 - 1)
        s, index = 2 * (place - piece) - 1, piece.astype(np.int32) + pieces // 2
        rows = (rows_of(table[..., k], index) for k in reversed(range(terms)))
        return functools.reduce(lambda total, term: total * s + term, rows)

    return accurate, lookup


_quantile = jax.custom_jvp(sharing(_direct, _tabulate))
_tail_quantile = jax.custom_jvp(incomplete.solve)


def _moves(tangents: Any) -> list[Any]:
    return [None if isinstance(t, jax.custom_derivatives.SymbolicZero) else t for t in tangents]


@functools.partial(_quantile.defjvp, symbolic_zeros=True)
def _quantile_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (shape, u), (move,) = primals, _moves(tangents[1:])
    t, move = _quantile(shape, u), None if move is None else move / jnp.where(u > 0.5, u - 1, u)
    return t, incomplete.implicit_slope(shape, _moves(tangents[0]), t, u > 0.5, move)


@functools.partial(_tail_quantile.defjvp, symbolic_zeros=True)
def _tail_quantile_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    t, (move,) = _tail_quantile(*primals), _moves(tangents[1:2])
    return t, incomplete.implicit_slope(primals[0], _moves(tangents[0]), t, primals[2], move)


class _Incomplete(Univariate):
    """A rising function of the t of `incomplete`. A subclass gives its shape and that function."""

    @property
    def _shape(self) -> Shape:
        raise NotImplementedError

    def _from_t(self, t: Array) -> Array:
        raise NotImplementedError

    def _to_t(self, x: Array) -> tuple[Array, Array]:
        """The t of a point within the support, and the log of its derivative."""
        raise NotImplementedError

    def _shape_like(self, x: Array) -> Shape:
        return tuple(jnp.broadcast_to(part, x.shape) for part in self._shape)

    def _sides(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether `x` is at or past the lower edge, or the upper one; and a point within."""
        lower, upper = self._support() or (-np.inf, np.inf)
        return x <= lower, x >= upper, jnp.where((x <= lower) | (x >= upper), 0.5, x)

    def _typical(self) -> Array:
        return self._from_t(jnp.zeros_like(self._shape[0]))

    def _t(self, u: Array) -> Array:
        return _quantile(self._shape_like(u), u)

    def _quantile(self, u: Array) -> Array:
        return self._from_t(self._t(u))

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        most = log_mass > -math.log(2)
        smaller = jnp.where(most, log_complement(jnp.where(most, log_mass, -1)), log_mass)
        return self._from_t(_tail_quantile(self._shape_like(smaller), smaller, upper != most))

    def _log_pdf(self, x: Array) -> Array:
        below, above, x = self._sides(x)
        t, log_slope = self._to_t(x)
        return jnp.where(below | above, -np.inf, incomplete.log_density(self._shape, t) + log_slope)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        below, above, x = self._sides(x)
        tail = incomplete.log_tail(self._shape, self._to_t(x)[0], upper)[0]
        return jnp.where(below | above, jnp.where(below == upper, 0 * tail, -np.inf), tail)


def _positive(*values: Array) -> Array:
    return every(jnp.isfinite(value) & (value > 0) for value in values)


class Gamma(_Incomplete):
    """Independent components with density ∝ `x**(concentration − 1) · exp(−rate · x)` above 0.

    Every method serves it, and `jax.grad` reaches both parameters: the quantile is differentiated
    implicitly (Figurnov, Mohamed and Mnih, NeurIPS 2018). Draws below the smallest normal float
    are raised to it.

    Args:
        concentration: Positive shapes.
        rate: Positive rates.

    Example:
        >>> mean_log = lambda a: mc.expect(key, jnp.log, mc.Gamma(a), 2**12).value
        >>> print(f"{jax.grad(mean_log)(2.0):.2f}")
        0.64
    """

    _piles = True

    def __init__(self, concentration: Numbers, rate: Numbers = 1.0) -> None:
        self.concentration, self.rate = parameters("Gamma", concentration=concentration, rate=rate)

    @property
    def _shape(self) -> Shape:
        return (jnp.asarray(self.concentration),)

    def _valid(self) -> Array:
        return _positive(self.concentration, self.rate)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _edge_powers(self) -> tuple[Any, Any]:
        return self.concentration, 1.0

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        return self.concentration / self.rate, xp.sqrt(self.concentration) / self.rate

    def _from_t(self, t: Array) -> Array:
        # In two halves, since the exponential may underflow where the product does not.
        x = jnp.exp(t / 2) * (self.concentration / self.rate) * jnp.exp(t / 2)
        return strictly_between(x, jnp.zeros_like(x), jnp.full_like(x, np.inf))

    def _to_t(self, x: Array) -> tuple[Array, Array]:
        scale = self.rate / self.concentration
        usual = (x * scale > 1e-10) & (x * scale < 1e10)
        near = jnp.log(jnp.where(usual, x, 1) * scale)
        return jnp.where(usual, near, jnp.log(x) + jnp.log(scale)), -jnp.log(x)


class Beta(_Incomplete):
    """Independent components with density ∝ `x**(a − 1) · (1 − x)**(b − 1)` on (0, 1).

    It is drawn and differentiated as `Gamma` is. No draw is 0 or 1.

    Args:
        a: Positive shapes at 0.
        b: Positive shapes at 1.

    Example:
        >>> print(f"{mc.expect(key, lambda p: p, mc.Beta(2.0, 6.0), 2**12).value:.2f}")
        0.25
    """

    _bounded = _piles = True

    def __init__(self, a: Numbers, b: Numbers) -> None:
        self.a, self.b = parameters("Beta", a=a, b=b)

    @property
    def _shape(self) -> Shape:
        return jnp.asarray(self.a), jnp.asarray(self.b)

    def _valid(self) -> Array:
        return _positive(self.a, self.b)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _edge_powers(self) -> tuple[Any, Any]:
        return self.a, self.b

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        total = self.a + self.b
        return self.a / total, xp.sqrt(self.a / total * (self.b / total) / (total + 1))

    def _from_t(self, t: Array) -> Array:
        odds = t + jnp.log(self.a / self.b)
        # From the nearer end, or the last floats below 1 would be skipped.
        near = jax.nn.sigmoid(jnp.where(odds > 0, -odds, odds))
        x = jnp.where(odds > 0, 1 - near, near)
        return strictly_between(x, jnp.zeros_like(x), jnp.ones_like(x))

    def _to_t(self, x: Array) -> tuple[Array, Array]:
        return jnp.log(x) - jnp.log1p(-x) - jnp.log(self.a / self.b), -jnp.log(x) - jnp.log1p(-x)


class StudentT(_Incomplete):
    """Independent Student's t components: a proposal whose tails lie between normal and Cauchy.

    It is drawn and differentiated as `Gamma` is.

    Args:
        df: Positive, finite degrees of freedom.
        loc: Medians.
        scale: Positive scales.

    Example:
        >>> print(f"{mc.expect(key, jnp.abs, mc.StudentT(4.0), 2**14).value:.1f}")
        1.0
    """

    _everywhere = True

    def __init__(self, df: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self.df, self.loc, self.scale = parameters("StudentT", df=df, loc=loc, scale=scale)

    @property
    def _shape(self) -> Shape:
        return (jnp.asarray(self.df) / 2,) * 2

    def _valid(self) -> Array:
        return _positive(self.df, self.scale) & jnp.isfinite(self.loc).all()

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        return self.loc, self.scale

    def _from_t(self, t: Array) -> Array:
        return self.loc + self.scale * jnp.sqrt(self.df) * jnp.sinh(t / 2)

    def _to_t(self, x: Array) -> tuple[Array, Array]:
        unit = self.scale * jnp.sqrt(self.df)
        s = (x - self.loc) / unit
        return 2 * jnp.arcsinh(s), -jnp.log(unit / 2) - jnp.log(jnp.hypot(s, 1))
