"""The unit sphere, ball and simplex, each by a map of the cube that preserves volume.

No point is rejected, so even points stay even. The maps are those of Fang and Wang,
*Number-theoretic methods in statistics*, 1994, sections 1.5 and 4.3.
"""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import whole_number
from jaxmc._distributions.base import Distribution, Draw, Facts, InverseMap, Measure
from jaxmc._distributions.custom import AbstractDistribution
from jaxmc._distributions.parameters import default_float
from jaxmc._engine.design import Space

_MAX_DIM = 4096
# Samples keep so many roundings from a boundary, so that sqrt(1 − x @ x) and the like are numbers.
_MARGIN = 4
_LEAST_VOLUME = 0.75  # As a power of the least float. The rest is room for the integrand.


def _stick_breaking(u: Array, shapes: np.ndarray) -> tuple[Array, Array]:
    """Pieces of a unit length, each a Beta(1, shape) share of what is left; and the remainder."""
    logs = jnp.log1p(-u) / shapes.astype(u.dtype)
    left = jnp.exp(jnp.pad(jnp.cumsum(logs), (1, 0)))
    return left[:-1] * -jnp.expm1(logs), left[-1]


def _direction(u: Array) -> Array:
    """A unit vector, from one uniform fewer than its dimension.

    Its coordinates go in pairs, each with a uniform angle. The pairs' squared lengths are
    Dirichlet(1, ..., 1). In an odd dimension the last pair shares its length with one more
    coordinate, which is uniform, as Archimedes showed.
    """
    pairs, odd = divmod(dim := len(u) + 1, 2)
    pieces, last = _stick_breaking(u[odd : odd + pairs - 1], dim / 2 - np.arange(1, pairs))
    lengths = jnp.sqrt(jnp.append(pieces, last * 4 * u[0] * (1 - u[0]) if odd else last))
    angles = 2 * math.pi * u[-pairs:]
    height = jnp.sqrt(last) * (2 * u[:odd] - 1)
    return jnp.concatenate([lengths * jnp.cos(angles), lengths * jnp.sin(angles), height])


class _Uniform(AbstractDistribution):
    """The uniform distribution on a set of vectors of length `size`."""

    _static = ("dim", "size")

    def __init__(self, size: int) -> None:
        self.size = self.dim = size

    @property
    def log_volume(self) -> float:
        raise NotImplementedError

    def holds(self, x: Array) -> Array:
        raise NotImplementedError

    def log_prob(self, x: Array) -> Array:
        return jnp.where(self.holds(x), -self.log_volume, -np.inf)


class UniformSphere(_Uniform):
    """Its density is by area."""

    def __init__(self, size: int) -> None:
        self.size, self.dim = size, size - 1

    @property
    def log_volume(self) -> float:
        return math.log(2) + self.size / 2 * math.log(math.pi) - math.lgamma(self.size / 2)

    def from_uniform(self, u: Array) -> Array:
        return _direction(u)

    def holds(self, x: Array) -> Array:
        return jnp.abs((x * x).sum() - 1) < float(jnp.finfo(x.dtype).eps) ** 0.5


class UniformBall(_Uniform):
    """The radius has the first uniform to itself."""

    @property
    def log_volume(self) -> float:
        return self.size / 2 * math.log(math.pi) - math.lgamma(self.size / 2 + 1)

    def from_uniform(self, u: Array) -> Array:
        most = 1 - _MARGIN * float(jnp.finfo(u.dtype).eps)
        if self.size == 1:
            return jnp.clip(2 * u - 1, -most, most)
        return jnp.minimum(jnp.exp(jnp.log(u[0]) / self.size), most) * _direction(u[1:])

    def holds(self, x: Array) -> Array:
        return (x * x).sum() <= 1


class UniformSimplex(_Uniform):
    """With the remainder, its coordinates are Dirichlet(1, ..., 1)."""

    @property
    def log_volume(self) -> float:
        return -math.lgamma(self.size + 1)

    def from_uniform(self, u: Array) -> Array:
        x, _ = _stick_breaking(u, np.arange(self.size, 0, -1))
        most = 1 - _MARGIN * float(jnp.finfo(u.dtype).eps)
        return x * lax.stop_gradient(jnp.minimum(most / x.sum(), 1))

    def holds(self, x: Array) -> Array:
        return (x >= 0).all() & (x.sum() <= 1)


class Domain(Measure):
    """A `uniform` distribution times a mass.

    Off a `surface` its density is NaN: a proposal that draws there has a density by volume, which
    gives no weight for one by area.
    """

    _static = ("log_mass", "surface")

    def __init__(self, uniform: Measure, log_mass: float | None, surface: bool) -> None:
        self.uniform, self.log_mass, self.surface = uniform, log_mass, surface

    @property
    def _space(self) -> Space:
        return self.uniform._space._replace(bounded=True, probability=self.log_mass is None)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        mass = None if self.log_mass is None else jnp.full((), math.exp(self.log_mass), u.dtype)
        return Draw(self.uniform._draw(u, key).x, mass)

    def _log_density(self, x: Array) -> Array:
        log = self.uniform._log_density(x) + (self.log_mass or 0.0)
        return jnp.where(log == -np.inf, np.nan, log) if self.surface else log

    def _facts(self) -> Facts:
        # The mass within the margin is drawn on its edge. Below 1 a rounding is two floats, and a
        # pole whose variance is just finite needs three times that allowance.
        return Facts(crowding=1.0 if self.surface else 6.0 * _MARGIN * self._space.dim)

    def _inverse(self) -> InverseMap:
        return super()._inverse()._replace(log_density=self.uniform._log_density)


class _UnitDomain(Distribution):
    _static = ("dim", "normalize")
    _law: ClassVar[type[_Uniform]]
    _least: ClassVar[int] = 1

    def __init__(self, dim: int, *, normalize: bool = False) -> None:
        self.dim, self.normalize = whole_number("dim", dim, self._least, _MAX_DIM), bool(normalize)

    def _read(self) -> Any:
        law, dtype = self._law(self.dim), default_float()
        if not self.normalize and law.log_volume < _LEAST_VOLUME * math.log(jnp.finfo(dtype).tiny):
            raise ValueError(
                f"The volume of {self!r} is exp({law.log_volume:.6g}), too small for {dtype}. "
                "Take the mean with normalize=True, and keep the volume as a logarithm."
            )
        return Domain(law._read(), None if self.normalize else law.log_volume, law.dim < self.dim)

    @property
    def _space(self) -> Space:
        return self._read()._space

    def log_prob(self, x: Any) -> Array:
        """The log density of one sample by volume, or on a sphere by area; −inf outside."""
        return Distribution.log_prob(self._read()._replace(surface=False), x)


class Sphere(_UnitDomain):
    """Area on the unit sphere |x| = 1. A proposal for it must draw on it too.

    Args:
        dim: The length of a sample, from 2 for a circle to 4,096.
        normalize: Divide by the area, for the uniform distribution.

    Example:
        >>> est = mc.integrate(key, lambda x: jnp.exp(x[0]), mc.Sphere(3), 2**14)
        >>> print(f"{est.value:.2f}")
        14.77
    """

    _law, _least = UniformSphere, 2


class Ball(_UnitDomain):
    """Volume in the unit ball |x| ≤ 1. No sample lies on its boundary.

    Args:
        dim: The length of a sample, at most 4,096.
        normalize: Divide by the volume, for the uniform distribution.

    Example:
        >>> print(f"{mc.expect(key, lambda x: x @ x, mc.Ball(3, normalize=True), 2**12).value:.2f}")
        0.60
    """

    _law = UniformBall


class Simplex(_UnitDomain):
    """Volume in the simplex x ≥ 0, Σx ≤ 1. No sample lies on a face.

    For shares that sum to one, append `1 − x.sum()`.

    Args:
        dim: The length of a sample, at most 4,096.
        normalize: Divide by the volume, 1/dim!, for the uniform distribution.

    Example:
        >>> print(f"{1 / mc.integrate(key, jnp.prod, mc.Simplex(3), 2**16).value:.0f}")
        720
    """

    _law = UniformSimplex
