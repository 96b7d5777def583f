"""Integrals with exact values, for tests, notebooks and benchmarks.

Each function builds its problems in JAX's default precision at the time of the call.

Example:
    >>> from jaxmc import problems
    >>> p = problems.suite()["gauss8"]
    >>> print(f"{mc.integrate(key, p.f, p.measure, 2**14).value:.3f} {p.exact:.3f}")
    0.525 0.525
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special, stats

from jaxmc._core.checks import whole_number
from jaxmc._distributions.box import Box
from jaxmc._distributions.normal import MultivariateNormal, Normal
from jaxmc._distributions.univariate import Cauchy, Uniform

__all__ = [
    "Problem",
    "classic",
    "correlated",
    "discontinuous",
    "evidence",
    "genz",
    "hard",
    "rare_events",
    "suite",
]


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


def correlated() -> dict[str, Problem]:
    """Three of many normal variates: two options, and the chance that all of 100 are positive.

    The options are calls struck at the spot price of 100, over a year at 5% interest. The Asian one
    is on the mean of 64 equally spaced prices with volatility 0.2. The basket is the mean of 30
    assets with volatilities from 0.15 to 0.45 and correlation 0.3. Neither has a closed form:
    `tools/reference_values.py` gives them to a relative 4e-8. The orthant has correlation 1/2.
    """
    volatility, discount = np.linspace(0.15, 0.45, 30), math.exp(-0.05)

    def asian(z: Any) -> Any:
        prices = 100 * jnp.exp(jnp.cumsum(0.03 / 64 + 0.2 / 8 * z))
        return discount * jnp.maximum(prices.mean() - 100, 0)

    def basket(x: Any) -> Any:
        return discount * jnp.maximum(100 * jnp.exp(x).mean() - 100, 0)

    def alike(dim: int, correlation: float) -> np.ndarray:
        return correlation + (1 - correlation) * np.eye(dim)

    returns = 0.05 - volatility**2 / 2, alike(30, 0.3) * np.outer(volatility, volatility)
    return {
        "asian64": Problem(asian, Normal([0.0] * 64, 1.0), 5.8368475),
        "basket30": Problem(basket, MultivariateNormal(*(a.tolist() for a in returns)), 9.3622899),
        "orthant100": Problem(
            lambda x: (x > 0).all(),
            MultivariateNormal([0.0] * 100, alike(100, 0.5).tolist()),
            1 / 101,
        ),
    }


def discontinuous() -> dict[str, Problem]:
    """Two volumes and two digital options, in the market of `correlated`.

    The Asian one pays 1 if the mean of 16 prices is above 100. The basket is the chance that the
    mean of 8 assets, with volatilities from 0.20 to 0.34, ends above 105.
    `tools/reference_values.py` gives both to a relative 1e-8.
    """
    volatility = np.linspace(0.2, 0.34, 8)

    def asian(z: Any) -> Any:
        prices = 100 * jnp.exp(jnp.cumsum(0.03 / 16 + 0.2 / 4 * z))
        return jnp.where(prices.mean() > 100, math.exp(-0.05), 0.0)

    returns = 0.05 - volatility**2 / 2, (0.3 + 0.7 * np.eye(8)) * np.outer(volatility, volatility)
    return {
        "simplex4": Problem(lambda x: x.sum() < 1, _cube(4), 1 / 24),
        "disc2": Problem(
            lambda x: jnp.linalg.norm(x - jnp.array([0.45, 0.55], x.dtype)) < 0.35,
            _cube(2),
            0.35**2 * math.pi,
        ),
        "asian_digital": Problem(asian, Normal([0.0] * 16, 1.0), 0.532066982),
        "basket_digital": Problem(
            lambda x: 100 * jnp.exp(x).mean() > 105,
            MultivariateNormal(*(a.tolist() for a in returns)),
            0.467684414,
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


def rare_events() -> dict[str, Problem]:
    """For `probability`: each `f` is a level, and `exact` is P(f > 0) for standard normals.

    The first three are standard in structural reliability.
    """

    def four_branch(z: Any) -> Any:
        a, b = z[0] - z[1], (z[0] + z[1]) / 2**0.5
        return jnp.maximum(jnp.abs(b) - 3 - 0.1 * a**2, jnp.abs(a) - 7 / 2**0.5)

    def two_planes(z: Any) -> Any:
        return jnp.maximum(z[:50].sum() / 50**0.5 - 4.5, z[50:].sum() / 50**0.5 - 5)

    def either(a: float, b: float) -> float:
        return _tail(a) + _tail(b) - _tail(a) * _tail(b)

    def mean(function: Callable[[float], float], end: float) -> float:
        """The integral of an even `function` against the normal density, within ±`end`."""
        return 2 * integrate.quad(lambda s: function(s) * stats.norm.pdf(s), 0, end, epsabs=0)[0]

    branches = 2 * _tail(3.5) + mean(lambda s: 2 * _tail(3 + 0.2 * s**2), 3.5)
    plane, space = (Normal([0.0] * dim, 1.0) for dim in (2, 100))
    return {
        "four_branch": Problem(four_branch, plane, branches),
        "two_tails": Problem(lambda z: jnp.maximum(z[0] - 4, z[1] - 5), plane, either(4, 5)),
        "four_corners": Problem(
            lambda z: jnp.abs(z[0] * z[1]) - 12.5, plane, mean(lambda s: 2 * _tail(12.5 / s), 12)
        ),
        "plane100": Problem(lambda z: z.sum() / 10 - 5, space, _tail(5)),
        "two_planes100": Problem(two_planes, space, either(4.5, 5)),
    }


def _shells(dim: int) -> Problem:
    def log_likelihood(x: Any) -> Any:
        rest = (x[1:] ** 2).sum()
        gaps = (jnp.sqrt((x[0] - centre) ** 2 + rest) - 2 for centre in (-3.5, 3.5))
        return jnp.logaddexp(*(-50 * gap**2 for gap in gaps)) - math.log(0.02 * math.pi) / 2

    area = dim * _ball(dim) * 2**dim
    exact = math.log(2 * area * stats.norm(2, 0.1).moment(dim - 1) / 12**dim)
    return Problem(log_likelihood, Uniform([-6.0] * dim, 6.0), exact)


def _linear(rows: np.ndarray, random: np.random.Generator) -> Problem:
    count, dim = rows.shape
    y = rows @ random.normal(size=dim) + random.normal(size=count)
    precision, moment = np.eye(dim) + rows.T @ rows, rows.T @ y
    constant, misfit = (
        count * math.log(2 * math.pi),
        y @ y - moment @ np.linalg.solve(precision, moment),
    )
    exact = -(constant + np.linalg.slogdet(precision)[1] + misfit) / 2

    def log_likelihood(x: Any) -> Any:
        return -(((y.astype(x.dtype) - rows.astype(x.dtype) @ x) ** 2).sum() + constant) / 2

    return Problem(log_likelihood, Normal([0.0] * dim, 1.0), float(exact))


def _logistic(rows: np.ndarray, random: np.random.Generator) -> Problem:
    count, dim = rows.shape
    heads = random.uniform(size=count) < special.expit(rows @ random.normal(size=dim))
    signed = np.where(heads[:, None], rows, -rows)

    def log_joint(x: np.ndarray) -> Any:
        return special.log_expit(x @ signed.T).sum(-1) + stats.norm.logpdf(x).sum(-1)

    mode = optimize.minimize(lambda x: -log_joint(x), np.zeros(dim)).x
    chances = special.expit(signed @ mode)
    precision = np.eye(dim) + (signed.T * chances * (1 - chances)) @ signed
    laplace = stats.multivariate_normal(mode, 1.2 * np.linalg.inv(precision))
    points = stats.qmc.MultivariateNormalQMC(mode, laplace.cov, seed=0).random(2**17)
    logs = np.concatenate([log_joint(x) - laplace.logpdf(x) for x in np.split(points, 128)])

    def log_likelihood(x: Any) -> Any:
        return jax.nn.log_sigmoid(signed.astype(x.dtype) @ x).sum()

    exact = special.logsumexp(logs) - math.log(len(logs))
    return Problem(log_likelihood, Normal([0.0] * dim, 1.0), float(exact))


def evidence() -> dict[str, Problem]:
    """For `evidence`: each `f` is a log-likelihood, the measure a prior, and `exact` a logarithm.

    The shells are those of Feroz, Hobson and Bridges (MNRAS 398, 2009). The regressions have 2,000
    seeded rows. The logistic one has no closed form: its value is good to about 0.0001, and takes
    some seconds to find by importance sampling from Laplace's approximation.
    """
    random = np.random.default_rng(0)
    narrow, wide = (random.normal(size=(2000, dim)) for dim in (10, 50))
    return {
        **{f"shells{dim}": _shells(dim) for dim in (10, 20, 30)},
        "linear10": _linear(narrow, random),
        "linear50": _linear(wide, random),
        "logistic10": _logistic(narrow, random),
    }
