"""Each kind of switch as a number that passes through zero where the switch flips."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.reductions import least
from jaxmc._program.code import Step, is_float
from jaxmc._program.scopes import DECLARED, is_under

MAX_LEVELS = 2**16  # In one step, all turns of a loop together.


class Kind(NamedTuple):
    """A way in which floats decide something discrete.

    Attributes:
        measure: From the operands to the signed distance from the nearest threshold, and that
            threshold's number; or None for the number, if there is one threshold.
        size: How many such distances there are.
        strict: Whether a distance of zero counts as below the threshold.
        flat: Whether it can flip only where an operand stops changing, as an equality does.
        lattice: Whether it has several thresholds.
    """

    measure: Callable[..., tuple[Array, Array | None]]
    size: int
    strict: bool = False
    flat: bool = False
    lattice: bool = False


OPAQUE = Kind(lambda *_: (jnp.zeros(()), None), 1)
"""That of a step which is run as it came, as a `shard_map` is, and has a switch within."""


def _whole(x: Array) -> tuple[Array, Array]:
    number = lax.round(lax.stop_gradient(x))
    return x - number, number


def _signs(x: Array) -> tuple[Array, None]:
    # Two thresholds, since either side may be flat at zero.
    return jnp.stack([x, -x]), None


def _leads(axis: int, sign: int, x: Array) -> tuple[Array, None]:
    """How far each element is ahead of the best of the others."""
    behind = -sign * jnp.moveaxis(x, axis, 0)
    best = lax.broadcasted_iota(np.int32, behind.shape, 0) == lax.argmin(behind, 0, np.int32)[None]
    first, second = least(behind), least(jnp.where(best, np.inf, behind))
    return jnp.where(best, second[None], first[None]) - behind, None


def _pairs(step: Step, axis: int) -> Kind | None:
    """An order changes where any two elements meet."""
    shape = step.inputs[0].shape
    if shape[axis] < 2:
        return None
    # With more than the limit, it is enough to show that they are too many.
    count = min(shape[axis], math.isqrt(2 * MAX_LEVELS) + 2)
    first, second = np.triu_indices(count, 1)

    def measure(x: Array, *carried: Any) -> tuple[Array, None]:
        x = jnp.moveaxis(x, axis, 0)
        return x[first] - x[second], None

    return Kind(measure, len(first) * math.prod(shape) // shape[axis])


def _in_table(table: Array, x: Array, *_: Any) -> tuple[Array, Array]:
    """A search compares with other entries as `x` moves. The nearest entry gives one level."""
    x = x.astype(table.dtype)
    still, last = lax.stop_gradient(table), len(table) - 1
    passed = jnp.searchsorted(still, lax.stop_gradient(x), side="right").astype(np.int32)
    below, above = jnp.maximum(passed - 1, 0), jnp.minimum(passed, last)
    nearest = jnp.where(x - still[below] < still[above] - x, below, above)
    spacing = (still[-1] - still[0]) / max(last, 1)
    spacing = jnp.where(jnp.isfinite(spacing) & (spacing > 0), spacing, 1)
    return (x - table[nearest]) / spacing, (nearest + 1).astype(table.dtype)


def _named_call(step: Step, size: int) -> Kind | None:
    """For the `NAMED_CALLS`, whose own operands come first."""
    name, shapes = step.params["name"], [aval.shape for aval in step.inputs]
    if name == "signbit":
        return Kind(lambda x, *_: (x, None), size)
    if len(shapes) < 2:
        return None
    if name == "searchsorted" and len(shapes[0]) == 1 and shapes[0][0]:
        return Kind(_in_table, math.prod(shapes[1]), lattice=True)
    if name == "searchsorted":
        # Under vmap the call does not say which table is for which number, so all pairs count.
        pairs = math.prod(shapes[0]) * math.prod(shapes[1])
        return Kind(lambda a, b, *_: (jnp.subtract.outer(b.astype(a.dtype), a), None), pairs)
    if name in ("remainder", "floor_divide") and (shapes[0] == shapes[1] or () in shapes[:2]):
        return Kind(lambda a, b, *_: _whole(a / b.astype(a.dtype)), size, lattice=True)
    return None


def kind_of(step: Step, used: Sequence[bool]) -> Kind | None:
    """How `step` is a switch, if it is one; `used` says which of its results matter."""
    if not step.inputs or not step.outputs or not is_float(step.inputs[0]):
        return None
    name, result = step.name, step.outputs[0]
    size = math.prod(getattr(result, "shape", ()))
    match name:
        case _ if not size:
            return None
        case "ge" if is_under(DECLARED, step):
            return Kind(lambda gap, number: (gap, lax.stop_gradient(number)), size, lattice=True)
        case "gt" | "ge" | "lt" | "le" | "lt_to" | "le_to":
            # Each is turned to rise with its first operand: a < b flips where a ≥ b does.
            return Kind(lambda a, b: (a - b, None), size, strict=name[:2] in ("gt", "le"))
        case "eq" | "ne" if step.operands[0] != step.operands[1]:
            return Kind(lambda a, b: (jnp.abs(a - b), None), size, strict=True, flat=True)
        case "convert_element_type" if result.dtype == bool:
            return Kind(lambda x: (jnp.abs(x), None), size, strict=True, flat=True)
        case "convert_element_type" if jnp.issubdtype(result.dtype, jnp.integer):
            return Kind(_whole, size, lattice=True)
        case "floor" | "ceil":
            return Kind(_whole, size, strict=name == "ceil", lattice=True)
        case "round":
            return Kind(lambda x: _whole(x + 0.5), size, lattice=True)
        case "rem":
            return Kind(lambda a, b: _whole(a / b), size, lattice=True)
        case "sign":
            return Kind(_signs, 2 * size, strict=True)
        case "argmax" | "argmin":
            leads = partial(_leads, step.params["axes"][0], 1 if name == "argmax" else -1)
            return Kind(leads, step.inputs[0].size, strict=True)
        case "sort" if any(used[1:]):
            return _pairs(step, step.params["dimension"])
        case "top_k" if used[1]:
            return _pairs(step, step.params.get("axis", -1))
        case "jit":
            return _named_call(step, size)
    return None
