"""Tensor-product rules: the points of a grid, and their weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import newton_cotes
from scipy.special import roots_legendre

from jaxmc._base.checks import whole_number
from jaxmc._engine.design import Layout, Points
from jaxmc._engine.random import steps_of
from jaxmc._methods.cells import corners

RULES = ("riemann", "midpoint", "trapezoid", "simpson", "newton-cotes", "gauss-legendre")
_MAX_GAUSS = 2**13


def axis_rule(rule: str, order: int | None, count: int) -> tuple[np.ndarray, np.ndarray]:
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


class Grid(Layout):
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
