"""The standard normal quantile, by one logarithm and one polynomial.

`jax.scipy.special.ndtri` evaluates all of its branches for every sample, and would be most of the
cost of an expectation. As Giles observed ("Approximating the erfinv function", 2011), the quantile
over 2u − 1 is a smooth function of w = −log 4u(1 − u). In t = (w + 6)^(−1/2), a single polynomial
covers all of 1e-39 < u < 1 to the working precision.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev
from scipy import fft, special

_OFFSET = 6.0
_LOW, _HIGH = (90 + _OFFSET) ** -0.5, _OFFSET**-0.5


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


@jax.custom_jvp
def standard_quantile(u: Array) -> Array:
    """The z with Φ(z) = `u`."""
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
    # Ending on a select keeps XLA's CPU backend from pulling half the polynomial into a later sum.
    return jnp.where(u < 0.5, -size, size)


@standard_quantile.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    z = standard_quantile(*primals)
    return z, tangents[0] * (math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2))
