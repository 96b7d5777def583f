"""Integrals with exact values, for tests, notebooks and benchmarks.

Each function builds its problems in JAX's default precision at the time of the call.

Example:
    >>> from jaxmc import problems
    >>> p = problems.suite()["gauss8"]
    >>> print(f"{mc.integrate(key, p.f, p.measure, 2**14).value:.3f} {p.exact:.3f}")
    0.525 0.525
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxmc._base.checks import whole_number
from jaxmc._measures.box import Box
from jaxmc._measures.elementary import Cauchy, Uniform
from jaxmc._measures.normal import Normal

__all__ = ["Problem", "classic", "genz", "hard", "suite"]


@dataclass(frozen=True)
class Problem:
    """An integral and its value.

    Attributes:
        f: The integrand.
        measure: What to integrate it against.
        exact: The value.
        proposal: A proposal that is part of the problem, or None.
    """

    f: Callable[[Any], Any]
    measure: Any
    exact: float
    proposal: Any = None


def _cube(dim: int) -> Box:
    return Box(np.zeros(dim).tolist(), 1.0)


def _ball(dim: int) -> float:
    """The volume of the unit ball's positive orthant."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / 2**dim


def _peak(x: Any, centre: float = 0.5) -> Any:
    return (100 / math.pi) ** (x.size / 2) * jnp.exp(-100 * ((x - centre) ** 2).sum())


def _tail(z: float) -> float:
    return math.erfc(z / 2**0.5) / 2


def classic() -> dict[str, Problem]:
    """Textbook examples of finite variance."""
    unit, normal = Box(0.0, 1.0), Normal(0.0, 1.0)
    needle = Uniform([0.0, 0.0], [0.5, math.pi / 2])

    def dome(x: Any) -> Any:
        return jnp.sqrt(jnp.maximum(0, 1 - (x**2).sum()))

    return {
        "square": Problem(lambda x: x**2, Box(3.0, 7.0), 316 / 3),
        "decay": Problem(lambda x: jnp.exp(-x), unit, 1 - 1 / math.e),
        "exp": Problem(jnp.exp, unit, math.e - 1),
        "parabola": Problem(lambda u: (u - 0.5) ** 2, Uniform(0.0, 1.0), 1 / 12),
        "disc": Problem(lambda x: (x**2).sum() < 1, Box([-1.0, -1.0], 1.0), math.pi),
        "buffon": Problem(lambda x: x[0] < jnp.sin(x[1]) / 2, needle, 2 / math.pi),
        "arctan": Problem(lambda x: 4 / (1 + x**2), Box(0.0, 5.0), 4 * math.atan(5)),
        **{f"dome{dim}": Problem(dome, _cube(dim), _ball(dim + 1)) for dim in (1, 2, 3, 4)},
        "tail3": Problem(lambda z: z > 3, normal, _tail(3)),
    }


def suite() -> dict[str, Problem]:
    """The benchmark problems: smooth, oscillating, peaked, discontinuous and unbounded."""
    centres = (0.25, 0.5, 0.75)
    diagonal = sum(((math.erf(10 * c) + math.erf(10 - 10 * c)) / 2) ** 6 for c in centres) / 3
    keister = math.pi**4.5 * float(special.hyp1f1(4.5, 0.5, -0.25))
    return {
        "gauss8": Problem(
            lambda x: jnp.exp(-((x - 0.5) ** 2).sum()),
            _cube(8),
            (math.pi**0.5 * math.erf(0.5)) ** 8,
        ),
        "osc10": Problem(
            lambda x: jnp.cos(0.9 * x.sum()),
            _cube(10),
            math.cos(4.5) * (math.sin(0.45) / 0.45) ** 10,
        ),
        "peak4": Problem(_peak, _cube(4), math.erf(5) ** 4),
        "diag6": Problem(lambda x: sum(_peak(x, c) for c in centres) / 3, _cube(6), diagonal),
        "ball5": Problem(lambda x: (x**2).sum() < 1, _cube(5), _ball(5)),
        "keister9": Problem(
            lambda x: math.pi**4.5 * jnp.cos(jnp.sqrt((x**2).sum())),
            Normal([0.0] * 9, 0.5**0.5),
            keister,
        ),
    }


def genz(dim: int = 5, seed: int = 0) -> dict[str, Problem]:
    """Genz's six families (1984) on the unit cube, with parameters drawn from `seed`.

    Args:
        dim: From 2 to 10.
        seed: For NumPy's generator.
    """
    dim, random = whole_number("dim", dim, 2, 10), np.random.default_rng(seed)
    shape, u = random.uniform(0.25, 1, dim), random.uniform(0.2, 0.8, dim)
    a, b, c, d, e, g = (shape * total / shape.sum() for total in (9.0, 7.25, 1.85, 7.03, 20.4, 4.3))
    phase, top = 2 * math.pi * float(u[0]), np.where(np.arange(dim) < 2, u, 1.0)
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))

    def like(x: Any, constant: np.ndarray) -> Any:
        return constant.astype(x.dtype)

    def dot(x: Any, constant: np.ndarray) -> Any:
        return (x * like(x, constant)).sum()

    families = {
        "oscillatory": (
            lambda x: jnp.cos(phase + dot(x, a)),
            np.cos(phase + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a),
        ),
        "product_peak": (
            lambda x: 1 / (like(x, b**-2) + (x - like(x, u)) ** 2).prod(),
            np.prod(b * (np.arctan(b * (1 - u)) + np.arctan(b * u))),
        ),
        "corner_peak": (
            lambda x: (1 + dot(x, c)) ** -(dim + 1),
            np.sum((-1) ** corners.sum(1) / (1 + corners @ c)) / math.factorial(dim) / c.prod(),
        ),
        "gaussian": (
            lambda x: jnp.exp(-dot((x - like(x, u)) ** 2, d**2)),
            np.prod(math.pi**0.5 / (2 * d) * (special.erf(d * (1 - u)) + special.erf(d * u))),
        ),
        "continuous": (
            lambda x: jnp.exp(-dot(jnp.abs(x - like(x, u)), e)),
            np.prod((2 - np.exp(-e * u) - np.exp(-e * (1 - u))) / e),
        ),
        "discontinuous": (
            lambda x: jnp.where((x <= like(x, top)).all(), jnp.exp(dot(x, g)), 0),
            np.prod(np.expm1(g * top) / g),
        ),
    }
    return {name: Problem(f, _cube(dim), float(exact)) for name, (f, exact) in families.items()}


def hard() -> dict[str, Problem]:
    """Problems on which a naive error bar fails. For the Cauchy mean, the median stands in."""
    unit, normal = Box(0.0, 1.0), Normal(0.0, 1.0)
    poles = {
        f"pole{power}": Problem(lambda x, power=power: x**-power, unit, 1 / (1 - power))  # type: ignore[misc]
        for power in (0.5, 0.6, 0.7, 0.8, 0.9)
    }
    wide = Box([-2.0, 0.0, 0.0, 0.0], 2.0)
    return {
        **poles,
        "cauchy_mean": Problem(lambda x: x, Cauchy(0.0, 1.0), 0.0),
        "log_pole": Problem(lambda x: jnp.log(x) / jnp.sqrt(x), unit, -4.0),
        "exp3z": Problem(lambda z: jnp.exp(3 * z), normal, math.exp(4.5)),
        "tail4": Problem(lambda z: z > 4, normal, _tail(4)),
        "lost_peak": Problem(_peak, wide, ((1 + math.erf(5)) / 2) ** 3),
        "diag6": suite()["diag6"],
        "step_on_slope": Problem(
            lambda x: x[1] + jnp.where(x[0] > 0.5001, 1.0, 0), _cube(2), 0.9999
        ),
        "light_proposal": Problem(lambda z: z**2, normal, 1.0, Normal(0.0, 0.5)),
        "collapse50": Problem(
            lambda x: (x**2).mean(), Normal([0.0] * 50, 1.0), 1.0, Normal([0.5] * 50, 1.0)
        ),
    }
