"""The standard normal quantile: by one polynomial, or in float64 on a CPU by a table of short ones.

`jax.scipy.special.ndtri` evaluates all of its branches for every sample, and would be most of the
cost of an expectation. As Giles observed ("Approximating the erfinv function", 2011), the quantile
over 2u − 1 is a smooth function of w = −log 4u(1 − u). In t = (w + 6)^(−1/2), a single polynomial
covers all of 1e-39 < u < 1 to the working precision.

In float64 that polynomial has 44 terms. A CPU does better to look up 7, by the leading bits of
min(u, 1 − u). In float32 the look-up is the slower, and its 64-bit words may not suit a TPU.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, log_ndtr
from numpy.polynomial import chebyshev
from scipy import fft, special

from jaxmc._core.tracing import by_platform
from jaxmc._engine.random import inside

_OFFSET = 6.0
_LOW, _HIGH = (90 + _OFFSET) ** -0.5, _OFFSET**-0.5
_OCTAVES, _BITS, _TERMS = 130, 6, 7  # The table has 2**_BITS cells in each octave below 1/2.


@functools.cache
def _coefficients(count: int) -> list[float]:
    """The polynomial for z·t/(2u − 1), in t scaled to [−1, 1], from SciPy's values."""
    nodes = np.cos(np.pi * (np.arange(512) + 0.5) / 512)
    t = _LOW + (_HIGH - _LOW) * (nodes + 1) / 2
    w = t**-2 - _OFFSET
    gap = np.sqrt(-np.expm1(-w))
    z = np.where(w < 1, 2**0.5 * special.erfinv(gap), -special.ndtri(np.exp(-w) / (2 + 2 * gap)))
    series = fft.dct(z * t / gap)[:count] / len(nodes)
    series[0] /= 2
    return chebyshev.cheb2poly(series).tolist()


@functools.cache
def _table() -> np.ndarray:
    """For each cell, the polynomial for z/(p − 1/2) in p scaled to [−1, 1]: (terms, cells)."""
    nodes = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    within = (np.arange(2**_BITS)[:, None] + (nodes + 1) / 2) / 2**_BITS
    p = np.ldexp(1 + within, np.arange(-_OCTAVES - 1, -1)[:, None, None]).reshape(-1, _TERMS)
    return np.linalg.solve(np.vander(nodes, increasing=True), (special.ndtri(p) / (p - 0.5)).T)


def _by_table(u: Array) -> Array:
    p, word = jnp.minimum(u, 1 - u), np.uint64
    bits = lax.bitcast_convert_type(p, word)
    cell = (bits >> word(52 - _BITS)).astype(np.int32) - ((1022 - _OCTAVES) << _BITS)
    # The remaining bits, under the exponent of 2, are a float in [2, 4).
    rest = bits << word(12 + _BITS) >> word(12) | word(1024 << 52)
    s = lax.bitcast_convert_type(rest, np.float64) - 3
    index = jnp.clip(cell, 0, (_OCTAVES << _BITS) - 1)
    terms = (
        jnp.asarray(row).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for row in _table()[::-1]
    )
    slope = functools.reduce(lambda total, term: total * s + term, terms)
    return jnp.where(p < 2.0 ** -(_OCTAVES + 1), np.nan, (u - 0.5) * slope)


def _by_polynomial(u: Array) -> Array:
    shifted = _OFFSET - jnp.log(4 * u * (1 - u))
    t = lax.rsqrt(shifted)
    s = (t - (_HIGH + _LOW) / 2) * (2 / (_HIGH - _LOW))
    coefficients, fourth = _coefficients(44 if u.dtype == np.float64 else 20), (s * s) * (s * s)
    # Four short Horner chains run side by side, where one long one would wait on itself.
    a, b, c, d = (
        functools.reduce(lambda total, term: total * fourth + term, coefficients[k::4][::-1])
        for k in range(4)
    )
    size = jnp.abs(2 * u - 1) * (shifted * t) * (a + s * (b + s * (c + s * d)))
    # XLA's CPU backend computes a quotient once, where it would copy a product, polynomial and all,
    # into each loop that reads it. Ending on a select keeps it from pulling half into a later sum.
    z = size / jnp.where(u < 0.5, -1, 1).astype(u.dtype)
    return jnp.where(z == 0, 0, z)


@jax.custom_jvp
@jax.jit
def standard_quantile(u: Array) -> Array:
    """The z with Φ(z) = `u`."""
    if u.dtype != np.float64:
        return _by_polynomial(u)
    return by_platform(u, cpu=_by_table, accelerator=_by_polynomial)


@standard_quantile.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    z = standard_quantile(*primals)
    return z, tangents[0] * (math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2))


def normal_cdf(z: Array) -> Array:
    """Φ(z), within the range of a uniform."""
    return inside(erfc(z * -(0.5**0.5)) / 2)


def uniform_rounding_share(z: Array) -> Array:
    """The largest share of the mass beyond an element of `z` that one float of Φ(z) holds."""
    info = jnp.finfo(z.dtype)
    spacing = jnp.where(z > 0, jnp.full_like(z, info.epsneg), float(info.eps) ** 2)
    return jnp.max(jnp.minimum(2 * spacing / erfc(jnp.abs(z) * 0.5**0.5), 1), initial=0)


def log_standard_tail(z: Array) -> Array:
    """log Φ(z). The default series is too short for float64 in the far tail."""
    return log_ndtr(z, series_order=8)


def standard_tail_quantile(log_mass: Array) -> Array:
    """The z with log Φ(z) = `log_mass`, also where the mass itself would underflow."""
    near = jnp.maximum(log_mass, -70.0)
    lower = near < -math.log(2)
    z = standard_quantile(jnp.where(lower, jnp.exp(near), -jnp.expm1(near)))
    twice = -2 * jnp.minimum(log_mass, -70.0)
    far = -jnp.sqrt(twice - jnp.log(2 * math.pi * twice))
    for _ in range(3):
        far -= (log_standard_tail(far) + twice / 2) * far / -(1 + far**2)
    return jnp.where(log_mass <= -70.0, far, jnp.where(lower, z, -z))
