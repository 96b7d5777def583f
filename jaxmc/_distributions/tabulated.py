"""Numerical inversion of a one-dimensional density (Derflinger, Hörmann and Leydold, 2010)."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import log_where
from jaxmc._core.numerics import every, precise_matmul
from jaxmc._core.primitives import nan_derivative_if, nan_derivative_in, zero_depending_on
from jaxmc._distributions.base import strictly_between, typical
from jaxmc._distributions.box import Box
from jaxmc._distributions.discrete import choose
from jaxmc._distributions.parameters import Numbers
from jaxmc._distributions.univariate import Univariate
from jaxmc._engine.random import inside
from jaxmc._trace.cache import staged
from jaxmc._trace.derivatives import GUARDED
from jaxmc._trace.held import user_function
from jaxmc._trace.limit_states import joined, limit_states_of, searchable
from jaxmc._trace.program import Program, trace
from jaxmc._trace.switches import Role, listed, selected, survey
from jaxmc._trace.traits import Trait

_CELLS, _ROUNDS, _SPLITS = 512, 64, 24  # 512 even cells; then, 64 times, the worst 24 are halved.
_NODES = (np.polynomial.legendre.leggauss(5)[0] + 1) / 2
# From the density at the nodes of a cell to the coefficients of its quartic, and of the integral.
_QUARTIC = np.linalg.inv(np.vander(_NODES, increasing=True))
_INTEGRAL = _QUARTIC / np.arange(1, 6)[:, None]


def _times(matrix: np.ndarray, values: Array) -> Array:
    return precise_matmul(values, jnp.asarray(matrix.T, values.dtype))


def _one_number(value: Any) -> Array:
    value = jnp.asarray(value)
    if value.shape != ():
        raise ValueError(f"pdf must map one number to one number; got shape {value.shape}.")
    return value


def _unless_a_jump_moves(density: Callable[[Array], Array], edges: Array) -> Array:
    """Zero, with a NaN derivative in all that moves a jump between two of the cells' `edges`."""
    program, dtype = searchable(Program.of(density, edges[0])), edges.dtype
    found = survey(program, [Trait.SAMPLED], values=Trait.MOVED).switches
    moving, zero = selected(found, lambda own: own.role is Role.MOVING), jnp.zeros((), dtype)
    hidden = any(own.role is Role.HIDDEN for own in listed(found))
    if not moving and not hidden:
        return zero
    points = inside(edges)
    values = lax.stop_gradient(jax.vmap(program)(points))
    # Cells crowd at a jump, so that a kink's step across one is far less.
    steps = jnp.abs(jnp.diff(values)) > 0.01 * jnp.maximum(values[1:], values[:-1])
    steps &= jnp.diff(edges) < 0.01 / _CELLS
    if hidden:
        zero = nan_derivative_if(steps.any(), zero, zero_depending_on(program.values, dtype))
    if not moving:
        return zero
    levels = jax.vmap(lambda t: joined(limit_states_of(program, moving, dtype)(t, by=GUARDED)))(
        points
    )
    strict = np.concatenate([np.full(own.size, own.kind.strict) for own in listed(moving)])
    flips = jnp.diff(levels.outcome(strict[None]), axis=0) != 0
    return nan_derivative_in(jnp.where(flips & steps[:, None], levels.gap[1:], 0), zero)


def _tabulate(pdf: Program, box: Box) -> tuple[Array, Array, Array, Array, Array]:
    """Cell edges in the box's unit coordinate, each cell's integral, the mass, and validity."""
    dtype = box.lower.dtype
    eps = float(jnp.finfo(dtype).eps)

    def density(t: Array) -> Array:
        x, slope = box._draw(inside(t)[None], None)[:2]
        assert slope is not None
        return pdf(x).astype(dtype) * slope

    def at(start: Array, width: Array, nodes: np.ndarray) -> Array:
        t = start[:, None] + width[:, None] * nodes.astype(dtype)[None]
        return jax.vmap(jax.vmap(density))(t) * width[:, None]

    def misfit(start: Array, width: Array) -> Array:
        """How far the polynomial is from the density, between the nodes and next to the edges."""
        checks = np.array([1e-3, 0.37, 0.63, 1 - 1e-3])
        fit = np.vander(checks, 5, increasing=True) @ _QUARTIC
        errors = _times(fit, at(start, width, _NODES)) - at(start, width, checks)
        return lax.stop_gradient(jnp.abs(errors).mean(-1))

    def refine(turn: Array, cells: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, width, error = cells
        divisible = width > 16 * eps * jnp.maximum(start, eps)
        worst = lax.top_k(jnp.where(divisible, error, -1), _SPLITS)[1]
        fresh = (_CELLS + _SPLITS * turn).astype(np.int32) + np.arange(_SPLITS, dtype=np.int32)
        where = jnp.concatenate([worst, fresh])
        half = jnp.tile(width[worst] / 2, 2)
        begin = jnp.concatenate([start[worst], start[worst] + width[worst] / 2])
        return (
            start.at[where].set(begin),
            width.at[where].set(half),
            error.at[where].set(misfit(begin, half)),
        )

    start, width = jnp.arange(_CELLS, dtype=dtype) / _CELLS, jnp.full(_CELLS, 1 / _CELLS, dtype)
    cells = tuple(jnp.pad(a, (0, _ROUNDS * _SPLITS)) for a in (start, width, misfit(start, width)))
    start, _, error = lax.fori_loop(0, _ROUNDS, refine, cells)
    edges = jnp.append(jnp.sort(start), jnp.ones(1, dtype))
    values = at(edges[:-1], jnp.diff(edges), _NODES)
    # Taking out the middle value first keeps the ill-conditioned matrix from costing digits.
    middle = values[:, 2:3]
    integrals = _times(_INTEGRAL, values - middle).at[:, :1].add(middle)
    running = jnp.cumsum(integrals.sum(-1))
    mass = running[-1] + _unless_a_jump_moves(density, edges)
    accurate = error.sum() < (1e-4 if dtype == np.float32 else 1e-7) * mass
    valid = every([values >= 0, jnp.isfinite(mass), accurate, box.lower < box.upper])
    return edges, integrals / mass, jnp.pad(running, (1, 0)) / mass, mass, valid


class Tabulated(Univariate):
    """A one-dimensional distribution, given by a density that need not be normalised.

    The density is fitted by quartics on 2,048 cells, which crowd where it is rough, and their
    integral is inverted. A peak narrower than about 1/2,000 of the interval may go unseen. If the
    fit fails, or the density is negative or not integrable, the estimate is `INVALID`. Gradients
    flow to the bounds and to whatever `pdf` closes over. One that moves a jump of `pdf` is NaN.

    Args:
        pdf: The density, from a scalar to a scalar.
        lower: A scalar, which may be infinite (with the map that `Box` uses).
        upper: A scalar, which may be infinite.

    Example:
        >>> sine = mc.Tabulated(jnp.sin, 0.0, jnp.pi)
        >>> print(f"{mc.expect(key, lambda x: x, sine, 2**14).value:.2f}")
        1.57
    """

    def __init__(self, pdf: Callable[[Array], Any], lower: Numbers, upper: Numbers) -> None:
        self.pdf: Any = user_function("pdf", pdf)
        self.box = Box(lower, upper)
        if self.box.lower.shape != ():
            raise ValueError(
                f"Tabulated is one-dimensional; got bounds shaped {self.box.lower.shape}. "
                "Use Joint for independent components, and Rejection for others."
            )
        self._knots, self._integrals, self._shares, self._mass, self._fitted = self._table()[1]

    def _table(self) -> tuple[Program, tuple[Array, ...]]:
        pdf = trace("pdf", self.pdf, self.box._space.like, then=_one_number)
        return pdf, staged(_tabulate, pdf, self.box, differentiates=False)

    def _read(self) -> Self:
        if isinstance(self.pdf, Program):
            return self
        # The table is made again, since what the density reads may have changed.
        pdf, table = self._table()
        names = "_knots", "_integrals", "_shares", "_mass", "_fitted"
        return self._replace(pdf=pdf, **dict(zip(names, table, strict=True)))

    @property
    def _template(self) -> Array:
        return self.box.lower

    def _valid(self) -> Array:
        return self._fitted

    def _support(self) -> tuple[Any, Any]:
        return self.box.lower, self.box.upper

    def _within(self, cell: Array) -> Callable[[Array], tuple[Array, Array]]:
        """The mass up to the fraction `s` of `cell`, and its derivative."""
        coefficients = jnp.asarray(self._integrals)[cell]

        def mass(s: Array) -> tuple[Array, Array]:
            value, slope = coefficients[4], 5 * coefficients[4]
            for power in (4, 3, 2, 1):
                value = value * s + coefficients[power - 1]
                slope = slope * s + power * coefficients[power - 1]
            return value * s, slope

        return mass

    def _quantile(self, u: Array) -> Array:
        shares, knots = jnp.asarray(self._shares), jnp.asarray(self._knots)
        cell = choose(lax.stop_gradient(shares[1:]), lax.stop_gradient(u))
        mass, wanted = self._within(cell), u - shares[cell]

        def newton(s: Array) -> Array:
            value, slope = mass(s)
            return s - jnp.where(slope > 0, (value - wanted) / jnp.where(slope > 0, slope, 1), 0)

        def improve(_: int, s: Array) -> Array:
            return lax.stop_gradient(jnp.clip(newton(s), s / 4, (3 + s) / 4))

        start = jnp.clip(wanted / (shares[cell + 1] - shares[cell]), 0.01, 0.99)
        root = lax.fori_loop(0, 6, improve, lax.stop_gradient(start))
        # Two more steps leave the root where it is, and give it its first three derivatives.
        polished = newton(newton(root))
        s = root + (polished - lax.stop_gradient(polished))
        t = knots[cell] + s * (knots[cell + 1] - knots[cell])
        x = self.box._map(t + lax.stop_gradient(inside(t) - t))[0]
        return strictly_between(x, self.box.lower, self.box.upper)

    def _log_pdf(self, x: Array) -> Array:
        outside = (x < self.box.lower) | (x > self.box.upper)
        value = self.pdf(jnp.where(outside, typical(self.box), x)).astype(x.dtype)
        return log_where(~outside & (value != 0), value) - jnp.log(self._mass)

    def _cdf(self, x: Array) -> Array:
        raise TypeError("To truncate a Tabulated distribution, build it with the narrower bounds.")
