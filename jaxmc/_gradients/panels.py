"""Adaptive Gauss–Legendre quadrature against the standard normal density.

As in QUADPACK's QAG (Piessens, de Doncker-Kapenga, Überhuber and Kahaner, 1983), the worst panel is
split until all are good. One in which a switch flips is split at that root, and any other in half.
The error of a panel is read from the two highest Legendre coefficients of its integrand, and from
how far their series misses the integrand at the two ends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxmc._boundary.cuts import margin
from jaxmc._boundary.roots import density
from jaxmc._core.autodiff import safe_divide
from jaxmc._trace.limit_states import LimitState

ORDER = 16
NODES, WEIGHTS = legendre.leggauss(ORDER)
_DEGREES = 2 * np.arange(ORDER) + 1
_COEFFICIENTS = legendre.legvander(NODES, ORDER - 1).T * WEIGHTS * _DEGREES[:, None] / 2
_AT_ENDS = np.eye(ORDER + 2)[[0, -1]] - np.pad(
    legendre.legvander([-1, 1], ORDER - 1) @ _COEFFICIENTS, [(0, 0), (1, 1)]
)
# The rule itself, and then four that give zero for a polynomial. They weigh the ends and the nodes.
_RULES = np.concatenate(
    [
        np.pad([WEIGHTS, *(2 * _COEFFICIENTS / _DEGREES[:, None] ** 0.5)[-2:]], [(0, 0), (1, 1)]),
        _AT_ENDS * (1 - NODES[-1]),
    ]
)
_SINH_SCALE = 1.5  # Panels start out narrowest where the mass is.
_KINK, _DIP, _JUMP = 1, 2, 3
# A panel is split if its error is this share of the whole integral of |f|, in float32 and in
# float64. That error is of a rule of half the degree, so a smooth integrand is left with far less.
# The result is NaN if the errors add up to so many more tolerances than there are panels.
_PANEL_TOLERANCES, _PANEL_SLACK = (4e-6, 1e-11), 16.0
# An error under the first share of a panel's own integral may be noise, as an adaptive solver's.
# One of the second share of the whole, for each standard deviation of its width, is a jump of about
# a hundredth of the integral.
_PANEL_NOISE, _PANEL_JUMP = 1e-3, 2e-4


class Line(NamedTuple):
    """An integrand of one standard normal variate.

    Attributes:
        columns: Its values.
        limit_states: Those of its switches, or None if it has none.
        strict, kinks: For each limit state, whether zero is below it, and whether it is only a
            kink.
    """

    columns: Callable[[Array], Array]
    limit_states: Callable[[Array], LimitState] | None
    strict: np.ndarray
    kinks: np.ndarray


class Panels(NamedTuple):
    """A panel, or a row for each.

    Attributes:
        ends, at_root: Its two ends, and whether a switch flips at each.
        sums, sizes, errors: For each column, its integral, that of its size, and the error.
        mass: That of the density.
        trouble: Whether a kink, a limit state's dip toward zero or a jump lies within; or 0.
        bracket: Two points round the first root within.
        noisy: Whether its error is the integrand's own rounding, which no split lowers.
    """

    ends: Array
    at_root: Array
    sums: Array
    sizes: Array
    errors: Array
    mass: Array
    trouble: Array
    bracket: Array
    noisy: Array


def reach(dtype: Any) -> float:
    """How many standard deviations to integrate over."""
    return 12.0 if dtype == np.float64 else 9.0


def clear_of_roots(ends: Array, at_root: Array) -> Array:
    """The bounds that keep a panel's points on their own side of any root at its ends."""
    inward = np.array([1, -1], ends.dtype)
    return jnp.where(at_root, ends + inward * margin(ends.dtype), -inward * np.inf)


def _trouble(line: Line, z: Array) -> tuple[Array, Array]:
    """`Panels.trouble` and `Panels.bracket`, from the limit states at the points `z`."""
    if line.limit_states is None:
        return jnp.zeros((), np.int32), z[:2]
    limit_states = jax.vmap(line.limit_states)(z)
    outcomes, size = (
        jnp.nan_to_num(limit_states.outcome(line.strict[None])),
        jnp.abs(limit_states.gap),
    )
    flips = outcomes[1:] != outcomes[:-1]
    # Two roots between neighbouring points leave no flip, but they do leave a dip.
    least, rise = size[1:-1], jnp.maximum(size[:-2], size[2:]) - size[1:-1]
    dips = (least < size[:-2]) & (least <= size[2:]) & (least < 2 * rise) & ~line.kinks[None]
    dips &= z[-1] - z[0] > 8 * margin(z.dtype)
    kinds = np.where(line.kinks, _KINK, _JUMP).astype(np.int32)[None]
    trouble = jnp.maximum(jnp.where(flips, kinds, 0).max(), jnp.where(dips.any(), _DIP, 0))
    first = lax.argmax(flips.any(1), 0, np.int32)
    bracket = jnp.where(flips.any(), lax.dynamic_slice_in_dim(z, first, 2), np.nan)
    return trouble.astype(np.int32), bracket


def _panel(line: Line, ends: Array, at_root: Array) -> tuple[Panels, Array, Array]:
    """A panel, and the points and the columns that it was judged by."""
    dtype, half = ends.dtype, (ends[1] - ends[0]) / 2
    inner = ends[0] + half * (1 + NODES).astype(dtype)
    low, high = clear_of_roots(ends, at_root)
    clear = jnp.minimum(jnp.maximum(jnp.concatenate([ends[:1], inner, ends[1:]]), low), high)
    z = jnp.concatenate([clear[:1], inner, clear[-1:]])
    values, weights = jax.vmap(line.columns)(z), half * density(z)
    terms = values * weights[:, None]
    # At an end the integrand may well have a pole, or be 0 / 0.
    is_end = (_RULES[0] == 0)[:, None]
    known = jnp.isfinite(terms) | ~is_end
    terms, rules = jnp.where(known, terms, 0), _RULES.astype(dtype)
    sums, *nulls = (rules[:, :, None] * terms[None]).sum(1)
    misses = jnp.where(known[np.array([0, -1])], jnp.abs(jnp.stack(nulls[2:])), 0)
    errors = jnp.abs(nulls[0]) + jnp.abs(nulls[1]) + misses.sum(0)
    sizes, mass = (rules[0][:, None] * jnp.abs(terms)).sum(0), (rules[0] * weights).sum()
    judged = sums, sizes, errors, mass, *_trouble(line, clear), jnp.zeros((), bool)
    return Panels(ends, at_root, *judged), z, jnp.where(known, values, 0)


def _root(line: Line, bracket: Array) -> Array:
    """The first place in `bracket` at which a limit state flips, by bisection."""
    assert line.limit_states is not None

    def outcomes(z: Array) -> Array:
        return jnp.nan_to_num(line.limit_states(z).outcome(line.strict))  # type: ignore[misc]

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        beyond = (outcomes(middle) != first).any()
        return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

    first, turns = outcomes(bracket[0]), jnp.finfo(bracket.dtype).nmant + 1
    low, high = lax.fori_loop(0, turns, halve, (bracket[0], bracket[1]))
    return (low + high) / 2


def _shares(errors: Array, sizes: Array) -> Array:
    """Each row's largest error, as a share of its column's whole size."""
    return safe_divide(errors, sizes.sum(0, keepdims=True)).max(1)


def _needs(panels: Panels, peak: Array) -> tuple[Array, Array]:
    """Each panel's error, and the trouble in it that matters, in tolerances."""
    tolerance = _PANEL_TOLERANCES[panels.ends.dtype == np.float64]
    errors = jnp.where(panels.noisy, 0, _shares(panels.errors, panels.sizes)) / tolerance
    # What lies between two roots may be anything, so its mass is all that can excuse it.
    sizes = panels.sizes.sum(0)
    stakes = panels.mass * jnp.where(sizes > 0, peak / sizes, np.inf).max() / tolerance
    return errors, jnp.where(8 * stakes > 1, panels.trouble, 0)


def _worst(panels: Panels, peak: Array) -> tuple[Array, Array]:
    """The panel to split next, and whether it needs that."""
    errors, trouble = _needs(panels, peak)
    wide = panels.ends[:, 1] - panels.ends[:, 0] > margin(errors.dtype)
    wanted = (trouble > 0) | ((errors > 1) & wide)
    rank = trouble.astype(errors.dtype) + jnp.where(trouble > 0, panels.mass, errors / (1 + errors))
    worst = lax.argmax(jnp.where(wanted, rank, -1), 0, np.int32)
    return worst, wanted.any() & jnp.isfinite(panels.sums).all()


def _split(line: Line, panels: Panels, number: Array, count: Array) -> Panels:
    """`panels`, with the two parts of one in its place and in row `count`."""
    old = jax.tree.map(lambda rows: rows[number], panels)
    cut, at_root = (old.ends[0] + old.ends[1]) / 2, jnp.zeros((), bool)
    if line.limit_states is not None:
        at_root = jnp.isfinite(old.bracket[0])
        cut = jnp.where(at_root, _root(line, jnp.where(at_root, old.bracket, cut)), cut)
    ends, roots = (
        jnp.stack([jnp.stack([pair[0], middle]), jnp.stack([middle, pair[1]])])
        for pair, middle in ((old.ends, cut), (old.at_root, at_root))
    )
    parts = jax.vmap(lambda *given: _panel(line, *given)[0])(ends, roots)
    # Noise is slight, lies in both halves, and is no less for the split.
    before, after = _shares(old.errors[None], panels.sizes), _shares(parts.errors, panels.sizes)
    slight = (parts.errors <= _PANEL_NOISE * parts.sizes).all()
    noisy = slight & (after.min() > before[0] / 6) & (after.max() < 2 * before[0]) & ~at_root
    parts = parts._replace(noisy=jnp.stack([noisy, noisy]))

    def placed(rows: Array, new: Array) -> Array:
        places = lax.broadcasted_iota(np.int32, rows.shape, 0)
        return jnp.where(places == number, new[:1], jnp.where(places == count, new[1:], rows))

    return jax.tree.map(placed, panels, parts)


def _tails_vanish(z: Array, values: Array, sizes: Array) -> Array:
    """Whether what lies beyond the reach is negligible, to judge by the outermost points."""
    z, size = z.ravel(), jnp.abs(values).reshape(z.size, -1)
    outermost = jnp.where(jnp.abs(z) > 0.98 * reach(z.dtype), density(z), 0)
    # Against its size nearest the bulk too, or a true side far out in the tail would always fail.
    distance = jnp.where(size > 0, jnp.abs(z)[:, None], np.inf)
    bulk = jnp.where(distance == distance.min(0, keepdims=True), size, 0).max(0)
    tolerance = 1e-7 if z.dtype == np.float64 else 1e-4
    return ((outermost[:, None] * size).max(0) <= tolerance * (sizes + 1e-4 * bulk)).all()


def partition(line: Line, first: int, most: int, dtype: Any) -> tuple[Panels, Array, Array]:
    """From so many panels at `first`, the `most` rows: how many are used, and if that is enough."""
    # The shift keeps the ends off round numbers, where roots so often are.
    even = np.linspace(-1, 1, first + 1) + np.pad(np.full(first - 1, 0.2137 / first), 1)
    edges = (reach(dtype) * np.sinh(_SINH_SCALE * even) / np.sinh(_SINH_SCALE)).astype(dtype)
    ends = np.stack([edges[:-1], edges[1:]], 1)
    panels, z, values = jax.vmap(lambda ends: _panel(line, ends, jnp.zeros(2, bool)))(ends)
    peak = jnp.abs(values).max((0, 1))
    panels = jax.tree.map(
        lambda a: jnp.pad(a, [(0, most - first)] + [(0, 0)] * (a.ndim - 1)), panels
    )

    def turn(state: Any) -> Any:
        panels, count, number, _ = state
        panels = _split(line, panels, number, count)
        return panels, count + 1, *_worst(panels, peak)

    start = panels, jnp.asarray(first, np.int32), *_worst(panels, peak)
    panels, count, *_ = lax.while_loop(lambda state: state[3] & (state[1] < most), turn, start)
    errors, trouble = _needs(panels, peak)
    enough = (errors.sum() < _PANEL_SLACK + count.astype(dtype)) & (trouble.max() <= _KINK)
    return panels, count, enough & _tails_vanish(z, values, panels.sizes.sum(0))


def has_unexplained_jump(panels: Panels) -> Array:
    """Whether a panel's error is as large, for its width, as a jump within it leaves."""
    widths = panels.ends[:, 1] - panels.ends[:, 0]
    errors = _shares(panels.errors, panels.sizes)
    return ((errors > _PANEL_JUMP * widths) & ~panels.at_root.any(1)).any()
