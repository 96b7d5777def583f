"""Each kind of switch as a number that passes through zero where the switch flips."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.reductions import least
from jaxmc._trace.jaxpr import Equation

MAX_LIMIT_STATES = 2**16  # In one equation, all turns of a loop together.


class Kind(NamedTuple):
    """A way in which floats decide something discrete.

    Attributes:
        measure: From the operands to the signed distance from the nearest threshold, and that
            threshold's number; or None for the number, if there is one threshold.
        size: How many such distances there are.
        strict: Whether a distance of zero counts as below the threshold.
        flat: Whether it can flip only where an operand stops changing, as an equality does.
        lattice: Whether it has several thresholds.
        reads: The operands that the distance depends on.
    """

    measure: Callable[..., tuple[Array, Array | None]]
    size: int
    strict: bool = False
    flat: bool = False
    lattice: bool = False
    reads: slice = slice(None)


OPAQUE = Kind(lambda *_: (jnp.zeros(()), None), 1)
"""That of an equation which may jump, and has no limit state that can be read."""

Used = Sequence[bool]  # Which results of an equation matter.


def _size(eqn: Equation) -> int:
    return math.prod(getattr(eqn.outputs[0], "shape", ()))


def _whole(x: Array) -> tuple[Array, Array]:
    number = lax.round(lax.stop_gradient(x))
    return x - number, number


def opaque(eqn: Equation, used: Used) -> Kind:
    """For a primitive that may jump anywhere."""
    return OPAQUE


def declared(eqn: Equation, used: Used) -> Kind:
    """For what `declare_switch` leaves."""
    return Kind(lambda gap, number: (gap, lax.stop_gradient(number)), _size(eqn), lattice=True)


def operand(number: int, threshold: float = 0.0) -> Callable[[Equation, Used], Kind]:
    """Where one operand passes a `threshold`."""

    def kind(eqn: Equation, used: Used) -> Kind:
        size, reads = eqn.inputs[number].size, slice(number, number + 1)
        return Kind(lambda *given: (given[number] - threshold, None), size, reads=reads)

    return kind


def unit_interval(eqn: Equation, used: Used) -> Kind:
    """Where the operand leaves [−1, 1]."""
    return Kind(lambda x: (1 - x * x, None), _size(eqn))


def axes(eqn: Equation, used: Used) -> Kind:
    """Where a point of the plane crosses either axis, on which all branch cuts lie."""
    if eqn.name == "atan2":
        return Kind(lambda y, x: (jnp.stack(jnp.broadcast_arrays(y, x)), None), 2 * _size(eqn))
    size = 2 * eqn.inputs[0].size
    return Kind(lambda z, *_: (jnp.stack([z.real, z.imag]), None), size, reads=slice(1))


def difference(eqn: Equation, used: Used) -> Kind:
    """Where two operands meet. It rises with the first: a < b flips where a ≥ b does."""
    return Kind(lambda a, b: (a - b, None), _size(eqn), strict=eqn.name[:2] in ("gt", "le"))


def bounds(eqn: Equation, used: Used) -> Kind:
    """Where the middle operand meets either of the others."""

    def measure(low: Array, x: Array, high: Array) -> tuple[Array, None]:
        return jnp.stack([x - low, x - high]), None

    return Kind(measure, 2 * _size(eqn))


def equality(eqn: Equation, used: Used) -> Kind | None:
    """Where two operands stop being equal. A test for NaN has no limit state of its own."""
    if eqn.operands[0] == eqn.operands[1]:
        return None
    return Kind(lambda a, b: (jnp.abs(a - b), None), _size(eqn), strict=True, flat=True)


def cast(eqn: Equation, used: Used) -> Kind:
    """Where a cast to a bool or an integer changes."""
    if eqn.outputs[0].dtype == bool:
        return Kind(lambda x: (jnp.abs(x), None), _size(eqn), strict=True, flat=True)
    return Kind(lambda x: _whole(x.real), _size(eqn), lattice=True)


def lattice(period: float = 1.0, offset: float = 0.0) -> Callable[[Equation, Used], Kind]:
    """Where x / `period` + `offset` is a whole number."""

    def measure(x: Array) -> tuple[Array, Array]:
        return _whole(x / period + offset if offset else x)

    return lambda eqn, used: Kind(measure, _size(eqn), strict=eqn.name == "ceil", lattice=True)


def quotient(eqn: Equation, used: Used) -> Kind:
    """Where the ratio of two operands is a whole number."""
    return Kind(lambda a, b, *_: _whole(a / b.astype(a.dtype)), _size(eqn), lattice=True)


def signs(eqn: Equation, used: Used) -> Kind:
    """Two thresholds at zero, since either side may be flat there."""
    return Kind(lambda x: (jnp.stack([x, -x]), None), 2 * _size(eqn), strict=True)


def _leads(axes: Sequence[int], sign: int, x: Array) -> tuple[Array, None]:
    behind = -sign * jnp.moveaxis(x, axes, range(len(axes)))
    behind = behind.reshape(-1, *behind.shape[len(axes) :])
    best = lax.broadcasted_iota(np.int32, behind.shape, 0) == lax.argmin(behind, 0, np.int32)[None]
    first, second = least(behind), least(jnp.where(best, np.inf, behind))
    return jnp.where(best, second[None], first[None]) - behind, None


def leads(eqn: Equation, used: Used) -> Kind:
    """How far each element is ahead of the best of the others."""
    measure = partial(_leads, eqn.params["axes"], 1 if eqn.name.endswith("max") else -1)
    return Kind(measure, eqn.inputs[0].size, strict=True)


def pairs(eqn: Equation, used: Used) -> Kind | None:
    """An order changes where any two elements meet."""
    shape, axis = eqn.inputs[0].shape, eqn.params.get("dimension", eqn.params.get("axis", -1))
    if shape[axis] < 2:
        return None
    # With more than the limit, it is enough to show that they are too many.
    count = min(shape[axis], math.isqrt(2 * MAX_LIMIT_STATES) + 2)
    first, second = np.triu_indices(count, 1)
    keys = eqn.params.get("num_keys", 1)

    def measure(*operands: Array) -> tuple[Array, None]:
        reals = [x for x in operands[:keys] if jnp.issubdtype(x.dtype, jnp.floating)]
        rows = [jnp.moveaxis(x, axis, 0) for x in reals]
        return jnp.concatenate([x[first] - x[second] for x in rows]), None

    count = sum(jnp.issubdtype(aval.dtype, jnp.floating) for aval in eqn.inputs[:keys])
    return Kind(measure, count * len(first) * math.prod(shape) // shape[axis], reads=slice(keys))


def _in_table(table: Array, x: Array, *_: Any) -> tuple[Array, Array]:
    """A search compares with other entries as `x` moves. The nearest gives one limit state."""
    x = x.astype(table.dtype)
    still, last = lax.stop_gradient(table), len(table) - 1
    passed = jnp.searchsorted(still, lax.stop_gradient(x), side="right").astype(np.int32)
    below, above = jnp.maximum(passed - 1, 0), jnp.minimum(passed, last)
    nearest = jnp.where(x - still[below] < still[above] - x, below, above)
    spacing = (still[-1] - still[0]) / max(last, 1)
    spacing = jnp.where(jnp.isfinite(spacing) & (spacing > 0), spacing, 1)
    return (x - table[nearest]) / spacing, (nearest + 1).astype(table.dtype)


def table(eqn: Equation, used: Used) -> Kind:
    """Where a number passes an entry of the table that `searchsorted` looks it up in."""
    entries, numbers = (aval.shape for aval in eqn.inputs[:2])
    if len(entries) == 1 and entries[0]:
        return Kind(_in_table, math.prod(numbers), lattice=True)
    # Under vmap the call does not say which table is for which number, so all pairs count.
    size = math.prod(entries) * math.prod(numbers)
    return Kind(lambda a, b, *_: (jnp.subtract.outer(b.astype(a.dtype), a), None), size)
