"""A polynomial chaos expansion in the uniforms, with terms of one and of two axes.

Its functions are orthonormal, so its parts' variances are sums of squared coefficients (Sudret,
Reliab. Eng. Syst. Saf. 93, 2008). That makes it a control variate for Sobol indices.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve
from scipy.special import ndtr

from jaxmc._core.module import Module
from jaxmc._core.numerics import precise_matmul
from jaxmc._distributions.probit import standard_quantile

_MOST_TERMS, _SAMPLES_PER_TERM = 256, 4
# The highest degree, and product of two; by whether the measure is bounded. If it is not, high
# degrees live in its tails, where a pilot has no points.
_HIGHEST = {True: (12, 32), False: (8, 4)}
_NOISE = 2.5  # A coefficient within so many standard errors of zero is dropped.


def _raw(u: Any, z: Any, degree: int) -> list[Any]:
    """Legendre's polynomials of `u`; after z and z², if the measure's tails call for those."""
    x = 2 * u - 1
    rows = [0 * x + 1, x]
    for k in range(1, degree):
        rows.append(((2 * k + 1) * x * rows[k] - k * rows[k - 1]) / (k + 1))
    return ([] if z is None else [z, z * z - 1]) + rows[1:]


@functools.cache
def _orthonormalizer(bounded: bool, degree: int) -> np.ndarray:
    z, step = np.linspace(-10, 10, 2001, retstep=True)
    rows = np.array(_raw(ndtr(z), None if bounded else z, degree)[:degree])
    gram = rows * (step * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)) @ rows.T
    return np.linalg.inv(np.linalg.cholesky(gram))


def _degrees(dim: int, samples: int, bounded: bool) -> tuple[int, list[tuple[int, int]]]:
    """The highest on one axis, and those of two: a hyperbolic cross that `samples` can fit."""
    found: tuple[int, list[tuple[int, int]]] = 0, []
    highest, widest = _HIGHEST[bounded]
    for reach in range(1, 64):
        own = range(1, (degree := min(reach, highest)) + 1)
        pairs = [
            (k, m) for k, m in itertools.product(own, own) if 2 * k * m <= min(reach, 2 * widest)
        ]
        terms = dim * degree + dim * (dim - 1) // 2 * len(pairs)
        if terms <= min(samples // _SAMPLES_PER_TERM, _MOST_TERMS):
            found = degree, pairs
    return found


class Chaos(Module):
    """For each of K outputs, a function g of d uniforms whose mean is zero.

    Attributes:
        single: (K, d, p), the coefficients of each axis's own functions.
        double: (K, d, r, d, r), those of the products of two, in both orders.
    """

    _static = ("bounded",)

    def __init__(self, bounded: bool, single: Array, double: Array) -> None:
        self.bounded, self.single, self.double = bounded, single, double

    @classmethod
    def fitted(cls, u: Array, values: Array, bounded: bool) -> Chaos | None:
        """By least squares to `values` (K, m) at `u` (d, m); None if those are too few."""
        (dim, samples), outputs = u.shape, len(values)
        degree, pairs = _degrees(dim, samples, bounded)
        if not degree:
            return None
        axes = itertools.combinations(range(dim), 2)
        places = [(i, k - 1, j, m - 1) for i, j in axes for k, m in pairs]
        i, k, j, m = np.array(places, np.int32).reshape(-1, 4).T
        basis = _basis(u, bounded, degree)
        rows = jnp.concatenate([basis.reshape(-1, samples), basis[i, k] * basis[j, m]])
        rows -= rows.mean(1, keepdims=True)
        gram = precise_matmul(rows, rows.T) + 1e-4 * samples * np.eye(len(rows), dtype=u.dtype)
        inverse = cho_solve(cho_factor(gram), np.eye(len(rows), dtype=u.dtype))
        found = precise_matmul(precise_matmul(values, rows.T), inverse)
        noise = (values - precise_matmul(found, rows)).std(1, keepdims=True)
        errors = noise * jnp.sqrt(jnp.diagonal(inverse) * (samples / (samples - len(rows))))[None]
        found = jnp.where(jnp.abs(found) < _NOISE * errors, 0, found)
        single, reach = found[:, : dim * degree], int(k.max(initial=0)) + 1
        double = jnp.zeros((outputs, dim, reach, dim, reach), u.dtype)
        double = double.at[:, i, k, j, m].set(found[:, dim * degree :], unique_indices=True)
        return cls(
            bounded, single.reshape(-1, dim, degree), double + double.transpose(0, 3, 4, 1, 2)
        )

    def variances(self) -> tuple[Array, Array]:
        """(K, d), those of each axis's terms: alone, and with another."""
        return (self.single**2).sum(2), (self.double**2).sum((2, 3, 4))

    def parts(self, u: Array) -> tuple[Array, Array, Array]:
        """Each axis's terms (2, K, d) at the two points in `u`: alone, and with another.

        And (K, d) those with another at the first, once that axis is taken from the second.
        """
        # By a reshape: XLA's CPU backend may never end compiling a stack of slices of the points.
        basis = _basis(u.reshape(2, -1).T, self.bounded, self.single.shape[2])
        low = basis[:, : self.double.shape[2]]
        alone = jnp.einsum("kdp,dps->skd", self.single, basis, precision="highest")
        factors = jnp.einsum("kdpeq,eqs->skdp", self.double, low, precision="highest")
        low = jnp.moveaxis(low, 2, 0)[:, None]
        return alone, (factors * low).sum(3), (factors[0] * low[1]).sum(2)


def _basis(u: Array, bounded: bool, degree: int) -> Array:
    """(d, degree, points), for `u` shaped (d, points)."""
    rows = jnp.stack(_raw(u, None if bounded else standard_quantile(u), degree)[:degree], 1)
    mixing = _orthonormalizer(bounded, degree).astype(u.dtype)
    if bounded:
        return rows * np.diagonal(mixing)[None, :, None]
    return jnp.einsum("pq,dqs->dps", mixing, rows, precision="highest")
