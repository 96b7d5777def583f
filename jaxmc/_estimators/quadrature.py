"""Tensor-product rules on a grid, as baselines."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from scipy.integrate import newton_cotes
from scipy.special import roots_legendre

from jaxmc._boundary.rule import Setting, boundary_tangent
from jaxmc._core.autodiff import nan_unless
from jaxmc._core.checks import one_of, whole_number
from jaxmc._core.columns import Columns, as_inexact, to_columns
from jaxmc._core.module import PyTree
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.box import Box, check_box
from jaxmc._driver.rounding import unless_rounded
from jaxmc._driver.source import Sampler
from jaxmc._engine.derivative import differentiable
from jaxmc._engine.design import Design, PointGenerator, Points
from jaxmc._engine.doubts import Doubted, Marks
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.loop import fold
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import indices_of, seed_of
from jaxmc._estimators.tanh_sinh import DoubleExponential
from jaxmc._points.sobol import Sobol
from jaxmc._points.stratified import corners
from jaxmc._statistics.error_bar import COARSE_SHARE
from jaxmc._statistics.moments import Mean
from jaxmc._trace.host import with_row_check
from jaxmc._trace.program import Program, trace

RULES = (
    "riemann",
    "midpoint",
    "trapezoid",
    "simpson",
    "newton-cotes",
    "gauss-legendre",
    "tanh-sinh",
)
_MAX_GAUSS = 2**13
_MAX_GRID, _MAX_AXIS = 2**31 - 1, 2**24
_FEWEST_LINES, _MOST_LINES = 2**14, 2**20


def axis_rule(rule: str, order: int | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in [0, 1], and weights that average to one."""
    if rule in ("riemann", "midpoint", "tanh-sinh"):  # The last has a map of its own.
        return (np.arange(count) + (rule != "riemann") / 2) / count, np.ones(count)
    if rule == "gauss-legendre":
        nodes, weights = roots_legendre(whole_number("points", count, 1, _MAX_GAUSS))
        return (nodes + 1) / 2, weights * count / 2
    order = order or {"trapezoid": 1, "simpson": 2}[rule]
    panels, rest = divmod(count - 1, order)
    if rest or not panels:
        raise ValueError(
            f"Rule {rule!r} joins panels of {order} intervals, so it needs {order}k + 1 points per "
            f"axis; got {count}. Try {(panels + 1) * order + 1}."
        )
    panel = newton_cotes(order, 1)[0]
    weights = np.append(np.tile(panel[:-1], panels), 0)
    weights[order::order] += panel[-1]
    return np.linspace(0, 1, count), weights / weights.mean()


class Grid(PointGenerator):
    """The product of one rule per axis."""

    def __init__(self, rules: list[tuple[Any, Any]]) -> None:
        self.rules = rules

    def batches(self, width: int) -> Callable[[Array], Points]:
        counts = tuple(len(nodes) for nodes, _ in self.rules)

        def points(batch_number: Array) -> Points:
            position = corners(indices_of(batch_number, width)[0], counts, np.int32)
            nodes, weights = (
                jnp.stack([rule[part][row] for rule, row in zip(self.rules, position, strict=True)])
                for part in (0, 1)
            )
            return Points(nodes[:, None], jacobian=weights.prod(0, keepdims=True))

        return points


def _jumps(kernel: Kernel, term: Any, nodes: int, mean: Array) -> tuple[Array | None, list[Marks]]:
    """The boundary term, on fixed Sobol points: a grid has too few lines that differ."""
    plan = kernel.plan._replace(n=min(max(nodes, _FEWEST_LINES), _MOST_LINES))
    seed = seed_of(jax.random.key(0))
    design = Sobol(replicates=2)._design(seed, plan.n, kernel._replace(plan=plan))
    means = jnp.broadcast_to(mean[:, None], (len(mean), design.replicates))
    setting = Setting(seed, plan, design, None, None, means)
    return boundary_tangent(lambda u, key: term(u, key).value, kernel.space, setting)


def _quadrature(
    plan: Plan, f: Program, box: Box, grid: Grid, mapped: DoubleExponential | None
) -> Any:
    space, width = box._space, box._width

    like = jax.eval_shape(lambda value: as_inexact(value, space.dtype), f.like)

    def term(u: Array, key: Any) -> Term:
        u = u.reshape(width.shape)
        if mapped is not None:
            x, weight, beyond = mapped.at(box, u)
            value = to_columns(f(x), space.dtype) * weight
            size = lax.stop_gradient(jnp.abs(value))
            return Term(Columns(like).restore(value), raw=size, noise=size * beyond)
        x = box.lower * (1 - u) + box.upper * u  # Exact at both ends.
        return Term(as_inexact(f(x), space.dtype))

    kernel = Kernel(term, space, plan)
    kernel = kernel._replace(program=with_row_check(kernel.program))
    design = Design(1, math.prod(len(nodes) for nodes, _ in grid.rules), grid, contrast=None)
    accumulator = Mean(*design.table, kernel.columns, space.dtype)
    mean = differentiable(kernel, design, accumulator, fold(kernel, design, accumulator)).average()
    mean, size, lost = (
        mean[kernel.parts["value"]],
        *(mean[kernel.parts.get(name, slice(0))] for name in ("raw", "noise")),
    )
    mean_tangent, marks = (None, []) if plan.eager else _jumps(kernel, term, design.length, mean)
    mean = mean if mean_tangent is None else mean + mean_tangent.mean(1)
    resolved = ~(lax.stop_gradient(lost - COARSE_SHARE * size) > 0).any()
    if mapped is None:
        volume = nan_unless(jnp.isfinite(width).all(), width.prod())
    else:
        volume = nan_unless(resolved & box._facts().valid, jnp.ones((), space.dtype))
    return Doubted(Columns(like).result(mean * volume), marks), resolved


def quadrature(
    f: Callable[..., PyTree],
    box: Box,
    points: int | Sequence[int],
    *,
    rule: str,
    order: int | None = None,
    args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree:
    """Integrate on a grid, streamed in batches. It is differentiable, and has no error bar.

    The result is Σ w₁w₂⋯ f(x₁, x₂, …), over the nodes and weights of one rule on each axis
    (Davis and Rabinowitz, *Methods of numerical integration*, 1984, section 5.6).

    With N points in d dimensions, a rule of order p errs as N^(−p/d) on a smooth integrand. Where
    a parameter moves a jump, the derivative has its boundary term, from fixed Sobol points.

    Args:
        f: `f(x, *args)`, as for `integrate`.
        box: A `Box`. Only `"tanh-sinh"` takes infinite bounds.
        points: Points per axis, one count for all or one each: at most 2²⁴ (8,192 for Gauss), and
            under 2³¹ in the whole grid.
        rule: `"riemann"` (left ends; order 1), `"midpoint"` (2), `"trapezoid"` (2), `"simpson"`
            (4), `"newton-cotes"`, `"gauss-legendre"` or `"tanh-sinh"`. The last suits a pole at
            an end, and an infinite axis whose features lie within some units of its finite end or
            of zero. If over a thousandth of the integral lies beyond its last points, as it does
            for (1 − x)^−0.9, it raises; under `jit` it gives NaN.
        order: For `"newton-cotes"`, the intervals in a closed panel, from 1 to 14.
        args: Further arguments of `f`.
        batch_size: As for `integrate`.
        mesh: As for `integrate`.

    Returns:
        The value, shaped like the output of `f`.

    Example:
        >>> print(f"{mc.quadrature(jnp.exp, mc.Box(0.0, 1.0), 33, rule='simpson'):.5f}")
        1.71828
    """
    one_of("rule", rule, RULES)
    if (rule == "newton-cotes") != (order is not None):
        raise ValueError(
            f"order= goes with rule='newton-cotes', and only it; got {rule=}, {order=}."
        )
    order = None if order is None else whole_number("order", order, 1, 14)
    box = check_box(box, "quadrature", finite=rule != "tanh-sinh")
    dim, dtype = box.lower.size, box.lower.dtype
    given: Any = [points] * dim if np.ndim(points) == 0 else points
    counts = [whole_number("points", count, 5 if rule == "tanh-sinh" else 1) for count in given]
    if len(counts) != dim or not dim:
        raise ValueError(f"points gives {len(counts)} counts for a box of {dim} axes.")
    digits = sum(map(math.log10, counts))
    if digits > math.log10(_MAX_GRID) or max(counts) > _MAX_AXIS:
        raise ValueError(
            f"This grid has {10 ** (digits % 1):.3g}e+{int(digits):02d} points, past the limit of "
            "2**31 (2**24 on one axis). Use integrate, whose cost does not explode with the "
            "dimension."
        )
    rules = {
        size: tuple(a.astype(dtype) for a in axis_rule(rule, order, size)) for size in set(counts)
    }
    plan = Plan(_MAX_GRID, batch_size=batch_size, mesh=mesh)
    program = trace("f", f, box._space.like, args=args)
    mapped = DoubleExponential.of(counts, box) if rule == "tanh-sinh" else None
    grid = Grid([rules[count] for count in counts])
    value, resolved = plan.launch(_quadrature, program, box, grid, mapped)
    if not is_traced(resolved) and not resolved:
        raise ValueError(
            f"Part of this integral lies beyond the last floats of {dtype}, or it diverges. Floats "
            "are finest at zero, so move the pole there, as x = 1 - t does; or use float64."
        )
    return unless_rounded(value, Sampler(box), program)
