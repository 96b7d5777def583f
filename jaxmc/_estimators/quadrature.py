"""Tensor-product rules on a grid, as baselines."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy.integrate import newton_cotes
from scipy.special import roots_legendre

from jaxmc._engine.autodiff import nan_unless
from jaxmc._engine.batching import Execution
from jaxmc._engine.checks import extra_arguments, function, one_of, whole_number
from jaxmc._engine.columns import Columns, as_inexact, checked_output, to_columns
from jaxmc._engine.derivative import differentiable
from jaxmc._engine.design import Design, Layout, Points
from jaxmc._engine.kernel import Kernel, Sample
from jaxmc._engine.loop import Loop
from jaxmc._engine.module import PyTree
from jaxmc._engine.moments import Mean
from jaxmc._engine.opaque import Opaque
from jaxmc._engine.random import steps_of
from jaxmc._engine.staging import staged
from jaxmc._measures.box import Box, check_box
from jaxmc._methods.cells import corners

_RULES = ("riemann", "midpoint", "trapezoid", "simpson", "newton-cotes", "gauss-legendre")
_MAX_GRID, _MAX_AXIS, _MAX_GAUSS = 2**31 - 1, 2**24, 2**13


def _rule(rule: str, order: int | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in [0, 1], and weights that average to one."""
    if rule in ("riemann", "midpoint"):
        return (np.arange(count) + (rule == "midpoint") / 2) / count, np.ones(count)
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


class _Grid(Layout):
    """The product of one rule per axis."""

    def __init__(self, rules: list[tuple[Any, Any]]) -> None:
        self.rules = rules

    def batches(self, width: int) -> Callable[[Array], Points]:
        counts = tuple(len(nodes) for nodes, _ in self.rules)

        def points(index: Array) -> Points:
            position = corners(steps_of(index, width)[0], counts, np.int32)
            nodes, weights = (
                jnp.stack([rule[part][row] for rule, row in zip(self.rules, position, strict=True)])
                for part in (0, 1)
            )
            return Points(nodes[:, None], jacobian=weights.prod(0, keepdims=True))

        return points


def _quadrature(f: Opaque, box: Box, grid: _Grid, args: Opaque, execution: Execution) -> PyTree:
    space, width = box._space, box.upper - box.lower

    def value(u: Array, key: Any) -> PyTree:
        u = u.reshape(width.shape)
        x = box.lower * (1 - u) + box.upper * u  # Exact at both ends.
        return as_inexact(checked_output(f(x, *args.unwrap())), space.dtype)

    kernel = Kernel.trace(lambda u, key: Sample(to_columns(value(u, key), space.dtype)), space)
    design = Design(1, math.prod(len(nodes) for nodes, _ in grid.rules), grid, contrast=None)
    loop, accumulator = Loop(design, kernel, execution), Mean(design, kernel.columns, space.dtype)
    mean = differentiable(loop, accumulator, loop.fold(accumulator)).average()
    volume = nan_unless(jnp.isfinite(width).all(), width.prod())
    return Columns(space.shapes_of(value)).restore(mean * volume)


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

    With N points in d dimensions, a rule of order p errs as N^(−p/d) on a smooth integrand.

    Args:
        f: `f(x, *args)`, as for `integrate`.
        box: A finite `Box`.
        points: Points per axis, one count for all or one each: at most 2²⁴ (8,192 for Gauss), and
            under 2³¹ in the whole grid.
        rule: `"riemann"` (left ends; order 1), `"midpoint"` (2), `"trapezoid"` (2), `"simpson"`
            (4), `"newton-cotes"` or `"gauss-legendre"`.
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
    one_of("rule", rule, _RULES)
    if (rule == "newton-cotes") != (order is not None):
        raise ValueError(
            f"order= goes with rule='newton-cotes', and only it; got {rule=}, {order=}."
        )
    order = None if order is None else whole_number("order", order, 1, 14)
    dim, dtype = check_box(box, "quadrature").lower.size, box.lower.dtype
    given: Any = [points] * dim if np.ndim(points) == 0 else points
    counts = [whole_number("points", count, 1) for count in given]
    if len(counts) != dim or not dim:
        raise ValueError(f"points gives {len(counts)} counts for a box of {dim} axes.")
    digits = sum(map(math.log10, counts))
    if digits > math.log10(_MAX_GRID) or max(counts) > _MAX_AXIS:
        raise ValueError(
            f"This grid has {10 ** (digits % 1):.3g}e+{int(digits):02d} points, past the limit of "
            "2**31 (2**24 on one axis). Use integrate, whose cost does not explode with the "
            "dimension."
        )
    rules = {size: tuple(a.astype(dtype) for a in _rule(rule, order, size)) for size in set(counts)}
    grid, execution = _Grid([rules[count] for count in counts]), Execution.checked(batch_size, mesh)
    problem = function("f", f), box, grid, extra_arguments(args)
    return staged(_quadrature, *problem, execution, mesh=execution.mesh)
