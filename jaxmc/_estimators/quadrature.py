"""Tensor-product rules on a grid, as baselines."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._base.autodiff import nan_unless
from jaxmc._base.checks import one_of, whole_number
from jaxmc._base.columns import Columns, as_inexact
from jaxmc._base.module import PyTree
from jaxmc._boundary.rule import Setting, boundary_drift
from jaxmc._driver.rounding import unless_rounded
from jaxmc._driver.source import Source
from jaxmc._engine.derivative import differentiable
from jaxmc._engine.design import Design
from jaxmc._engine.doubts import Doubted, Marks
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.loop import fold
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import seed_of
from jaxmc._measures.box import Box, check_box
from jaxmc._methods.grid import RULES, Grid, axis_rule
from jaxmc._methods.sobol import Sobol
from jaxmc._program.host import with_row_check
from jaxmc._program.program import Program, trace
from jaxmc._statistics.moments import Mean

_MAX_GRID, _MAX_AXIS = 2**31 - 1, 2**24
_FEWEST_LINES, _MOST_LINES = 2**14, 2**20


def _jumps(kernel: Kernel, term: Any, nodes: int, mean: Array) -> tuple[Array | None, list[Marks]]:
    """The boundary term, on fixed Sobol points: a grid has too few lines that differ."""
    plan = kernel.plan._replace(n=min(max(nodes, _FEWEST_LINES), _MOST_LINES))
    seed = seed_of(jax.random.key(0))
    design = Sobol(replicates=2)._design(seed, plan.n, kernel._replace(plan=plan))
    means = jnp.broadcast_to(mean[:, None], (len(mean), design.lanes))
    setting = Setting(seed, plan, design, None, None, means)
    return boundary_drift(lambda u, key: term(u, key).value, kernel.space, setting)


def _quadrature(plan: Plan, f: Program, box: Box, grid: Grid) -> PyTree:
    space, width = box._space, box._width

    def term(u: Array, key: Any) -> Term:
        u = u.reshape(width.shape)
        x = box.lower * (1 - u) + box.upper * u  # Exact at both ends.
        return Term(as_inexact(f(x), space.dtype))

    kernel = Kernel(term, space, plan)
    kernel = kernel._replace(program=with_row_check(kernel.program))
    design = Design(1, math.prod(len(nodes) for nodes, _ in grid.rules), grid, contrast=None)
    accumulator = Mean(*design.table, kernel.columns, space.dtype)
    mean = differentiable(kernel, design, accumulator, fold(kernel, design, accumulator)).average()
    drift, marks = (None, []) if plan.eager else _jumps(kernel, term, design.steps, mean)
    mean = mean if drift is None else mean + drift.mean(1)
    volume = nan_unless(jnp.isfinite(width).all(), width.prod())
    return Doubted(Columns(kernel.program.like.value).result(mean * volume), marks)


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

    With N points in d dimensions, a rule of order p errs as N^(−p/d) on a smooth integrand. Where
    a parameter moves a jump, the derivative has its boundary term, from fixed Sobol points.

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
    one_of("rule", rule, RULES)
    if (rule == "newton-cotes") != (order is not None):
        raise ValueError(
            f"order= goes with rule='newton-cotes', and only it; got {rule=}, {order=}."
        )
    order = None if order is None else whole_number("order", order, 1, 14)
    box = check_box(box, "quadrature")
    dim, dtype = box.lower.size, box.lower.dtype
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
    rules = {
        size: tuple(a.astype(dtype) for a in axis_rule(rule, order, size)) for size in set(counts)
    }
    plan = Plan(_MAX_GRID, batch_size=batch_size, mesh=mesh)
    program = trace("f", f, box._space.like, args=args)
    value = plan.launch(_quadrature, program, box, Grid([rules[count] for count in counts]))
    return unless_rounded(value, Source(box), program)
