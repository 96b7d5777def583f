"""Any one of sample size, error and confidence, from the other two."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy.special import erf, erfinv

from jaxmc._core.checks import one_of, whole_number
from jaxmc._statistics.error_bar import check_confidence


class _Bound(NamedTuple):
    """P(|error| < t · scale/√n) is at least `level(t)`, and `width` is the inverse of that."""

    scale: str
    level: Callable[[float], float]
    width: Callable[[float], float]


_BOUNDS = {
    "clt": _Bound("std", lambda t: erf(t / 2**0.5), lambda p: 2**0.5 * erfinv(p)),
    "chebyshev": _Bound("std", lambda t: 1 - 1 / t / t, lambda p: (1 - p) ** -0.5),
    "hoeffding": _Bound(
        "span", lambda t: 1 - 2 * math.exp(-2 * t * t), lambda p: (math.log(2 / (1 - p)) / 2) ** 0.5
    ),
}


def _positive(name: str, value: float) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value}.")
    return float(value)


def _scale(bound: str, choices: tuple[str, ...], **given: float | None) -> float:
    """The one number among `given` that `bound` needs."""
    needed = _BOUNDS[bound].scale if one_of("bound", bound, choices) in _BOUNDS else "lipschitz"
    if (value := given[needed]) is None:
        raise ValueError(f"bound={bound!r} needs {needed}=.")
    return _positive(needed, value)


def sample_size(
    error: float,
    *,
    level: float = 0.95,
    bound: str = "clt",
    std: float | None = None,
    span: float | None = None,
    lipschitz: float | None = None,
    dim: int = 1,
) -> int:
    """The fewest evaluations that keep the error within `error` with probability `level`.

    | `bound` | needs | says |
    |---|---|---|
    | `"clt"` | `std` | for large n, P(error ≥ ε) ≈ 2Φ(−ε√n/std) |
    | `"chebyshev"` | `std` | P(error ≥ ε) ≤ std²/(nε²) |
    | `"hoeffding"` | `span` | P(error ≥ ε) ≤ 2 exp(−2nε²/span²) |
    | `"lipschitz"` | `lipschitz`, `dim` | a Riemann grid of mᵈ points errs by at most L√d/m |

    The first three are for independent samples, as `Plain` draws. All take plain numbers.

    Args:
        error: The absolute error ε.
        level: The confidence.
        bound: One of the above.
        std: The standard deviation of one sample: `stderr · √n` of a `Plain` pilot.
        span: The width of a range that holds every sample.
        lipschitz: The integrand's Lipschitz constant L on the unit cube, in the Euclidean norm.
        dim: The cube's dimension d.

    Example:
        >>> mc.sample_size(0.01, std=0.5), mc.sample_size(0.01, bound="hoeffding", span=1.0)
        (9604, 18445)
    """
    scale = _scale(bound, (*_BOUNDS, "lipschitz"), std=std, span=span, lipschitz=lipschitz)
    ratio = scale / _positive("error", error) * (1 - 1e-14)  # Rounding must not add a sample.
    if bound == "lipschitz":
        dim = whole_number("dim", dim, 1, 1000)
        return math.ceil(ratio * dim**0.5) ** dim
    return max(math.ceil((ratio * _BOUNDS[bound].width(check_confidence(level))) ** 2), 1)


def error_bound(
    n: int | float,
    *,
    level: float = 0.95,
    bound: str = "clt",
    std: float | None = None,
    span: float | None = None,
    lipschitz: float | None = None,
    dim: int = 1,
) -> float:
    """The error that `n` evaluations stay within, with probability `level`. See `sample_size`.

    Example:
        >>> print(f"{mc.error_bound(10_000, std=0.5):.4f}")
        0.0098
    """
    scale = _scale(bound, (*_BOUNDS, "lipschitz"), std=std, span=span, lipschitz=lipschitz)
    n = whole_number("n", n, 1, 10**300)
    if bound == "lipschitz":
        dim = whole_number("dim", dim, 1, 1000)
        side = round(n ** (1 / dim))
        return scale * dim**0.5 / (side - (side**dim > n))
    return float(scale * _BOUNDS[bound].width(check_confidence(level)) / n**0.5)


def confidence(
    n: int | float,
    error: float,
    *,
    bound: str = "clt",
    std: float | None = None,
    span: float | None = None,
) -> float:
    """The probability that `n` evaluations keep the error within `error`. See `sample_size`.

    Example:
        >>> print(f"{mc.confidence(10_000, 0.01, bound='chebyshev', std=0.5):.2f}")
        0.75
    """
    scale = _scale(bound, tuple(_BOUNDS), std=std, span=span)
    t = _positive("error", error) * whole_number("n", n, 1, 10**300) ** 0.5 / scale
    return max(float(_BOUNDS[bound].level(t)), 0.0)
