"""One element of a program's output, without the work that only the others need.

This is program slicing (Weiser, 1984), along the axes of arrays. A walk backward finds which part
of each array is needed, and a walk forward computes those parts. An equation that has no rule here
is computed whole, so the result is always right.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._trace.interpreter import PLAIN, Body, as_written, bind, inline, unfold
from jaxmc._trace.jaxpr import Equation
from jaxmc._trace.primitives import NAMED_CALLS
from jaxmc._trace.program import Program

# For each axis, the one place that is wanted, or None for all. A part keeps every axis.
Index = tuple[Array | None, ...]
# The part of each operand that is needed, and how to make the result's from those.
Recipe = tuple[Sequence[Index], Callable[..., Array]]

_ELEMENTWISE = """add add_any sub mul div rem neg abs sign max min clamp square integer_pow pow sqrt
    rsqrt cbrt exp exp2 expm1 log log1p logistic sin cos tan asin acos atan atan2 sinh cosh tanh erf
    erfc floor ceil round is_finite eq ne lt le gt ge and or xor not select_n convert_element_type
    copy stop_gradient real imag complex"""
_REDUCTIONS = "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax argmin"


def _bound(eqn: Equation, **changes: Any) -> Callable[..., Array]:
    return lambda *parts: bind(eqn._replace(params=eqn.params | changes), (), parts)[0]


def _shape(eqn: Equation, index: Index) -> tuple[int, ...]:
    return tuple(n if i is None else 1 for n, i in zip(eqn.outputs[0].shape, index, strict=True))


def _along(aval: Any, index: Sequence[Array | None]) -> Index:
    """`index`, for an operand that may be broadcast."""
    return tuple(i if n > 1 else None for n, i in zip(aval.shape, index, strict=False))


def _with_whole(index: Sequence[Array | None], axes: Sequence[int]) -> Index:
    """`index`, among further `axes` that are wanted whole."""
    rest = iter(index)
    return tuple(None if axis in axes else next(rest) for axis in range(len(index) + len(axes)))


def _broadcast(eqn: Equation, index: Index) -> Recipe:
    own = _along(eqn.inputs[0], [index[axis] for axis in eqn.params["broadcast_dimensions"]])
    return [own], _bound(eqn, shape=_shape(eqn, index))


def _reshape(eqn: Equation, index: Index) -> Recipe | None:
    old, new = eqn.inputs[0].shape, eqn.outputs[0].shape
    starts = [(math.prod(shape[:a]), n) for shape in (old, new) for a, n in enumerate(shape)]
    wanted = {key: i for key, i in zip(starts[len(old) :], index, strict=True) if i is not None}
    if eqn.params["dimensions"] is not None:
        return None
    if wanted.keys() <= set(starts[: len(old)]):
        own = tuple(map(wanted.get, starts[: len(old)]))
    elif math.prod(_shape(eqn, index)) == 1:
        flat = sum(i * (math.prod(new) // (before * n)) for (before, n), i in wanted.items())
        own = _along(eqn.inputs[0], jnp.unravel_index(flat, old))
    else:
        return None
    return [own], _bound(eqn, new_sizes=_shape(eqn, index))


def _slice(eqn: Equation, index: Index) -> Recipe:
    steps = eqn.params["strides"] or (1,) * len(index)
    spans = list(zip(eqn.params["start_indices"], eqn.params["limit_indices"], steps, strict=True))
    pairs = list(zip(index, spans, strict=True))
    own = tuple(None if i is None else start + step * i for i, (start, _, step) in pairs)
    left = zip(*(span if i is None else (0, 1, 1) for i, span in pairs), strict=True)
    return [own], _bound(
        eqn, **dict(zip(("start_indices", "limit_indices", "strides"), left, strict=True))
    )


def _joined(eqn: Equation, index: Index) -> Recipe:
    """Along the axis that is joined, a part of every operand is computed, and one is chosen."""
    stacks = eqn.name == "stack"
    axis = eqn.params["axis" if stacks else "dimension"]
    before, place, after = index[:axis], index[axis], index[axis + 1 :]
    if place is None:
        return [before + (None,) * (not stacks) + after] * len(eqn.inputs), _bound(eqn)
    sizes = [1 if stacks else aval.shape[axis] for aval in eqn.inputs]
    starts = np.cumsum([0, *sizes[:-1]], dtype=np.int32)
    places = [
        jnp.clip(place - a, 0, n - 1) if n > 1 else None for a, n in zip(starts, sizes, strict=True)
    ]
    which = (place >= starts[1:]).sum(dtype=np.int32)

    def chosen(*parts: Array) -> Array:
        return lax.dynamic_slice_in_dim(_bound(eqn)(*parts), which, 1, axis)

    return [before + (own,) * (not stacks) + after for own in places], chosen


def _product(eqn: Equation, index: Index) -> Recipe:
    summed, paired = eqn.params["dimension_numbers"]
    free, operands = iter(index[len(paired[0]) :]), []
    for aval, own_summed, own_paired in zip(eqn.inputs, summed, paired, strict=True):
        known = dict.fromkeys(own_summed) | dict(zip(own_paired, index, strict=False))
        operands.append(tuple(known[a] if a in known else next(free) for a in range(aval.ndim)))
    return operands, _bound(eqn)


_RULES: dict[str, Callable[[Equation, Index], Recipe | None]] = {
    **dict.fromkeys(
        _ELEMENTWISE.split(),
        lambda eqn, index: ([_along(a, index) for a in eqn.inputs], _bound(eqn)),
    ),
    **dict.fromkeys(
        _REDUCTIONS.split(),
        lambda eqn, index: ([_with_whole(index, eqn.params["axes"])], _bound(eqn)),
    ),
    **dict.fromkeys(("concatenate", "stack"), _joined),
    "squeeze": lambda eqn, index: ([_with_whole(index, eqn.params["dimensions"])], _bound(eqn)),
    "transpose": lambda eqn, index: (
        [tuple(index[axis] for axis in np.argsort(eqn.params["permutation"]))],
        _bound(eqn),
    ),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "dot_general": _product,
}


def _opened(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    return (inline if eqn.params["name"] in NAMED_CALLS else unfold)(eqn, bodies, operands)


_OPENING = PLAIN.with_rules(jit=_opened)


def _key(index: Index) -> tuple[int, ...] | None:
    return None if all(i is None for i in index) else tuple(map(id, index))


def _cut(array: Any, index: Index) -> Any:
    for axis, place in enumerate(index):
        array = array if place is None else lax.dynamic_slice_in_dim(array, place, 1, axis)
    return array


def element(program: Program, number: Array, *inputs: Array) -> Array:
    """`program(*inputs)[number][None]`, for a program that gives one vector."""
    flat = Program.of(functools.partial(program, by=_OPENING), *inputs)
    jaxpr, (last,) = flat.jaxpr, flat.jaxpr.results
    wanted: dict[int, dict[Any, Index]] = defaultdict(dict, {last: {_key((number,)): (number,)}})
    recipes: dict[int, dict[Any, Recipe | None]] = {}
    for start, eqn in reversed(jaxpr.makers.items()):
        rule, places = _RULES.get(eqn.name), range(start, start + len(eqn.outputs))
        asked = [pair for place in places for pair in wanted[place].items()]
        recipes[start] = {key: key and rule and rule(eqn, index) for key, index in asked}
        for recipe in recipes[start].values():
            for place, index in zip(
                eqn.operands, recipe[0] if recipe else [()] * len(eqn.operands), strict=True
            ):
                wanted[place][_key(index)] = index

    parts: dict[tuple[int, Any], Any] = {(i, None): array for i, array in enumerate(inputs)}

    def part(place: int, index: Index = ()) -> Any:
        if (key := (place, _key(index))) not in parts:
            parts[key] = _cut(parts[place, None] if place >= 0 else flat.values[~place], index)
        return parts[key]

    for start, eqn in jaxpr.makers.items():
        with as_written(eqn):
            if not all(recipes[start].values()):
                given = PLAIN.bodies_of(eqn, flat.values), list(map(part, eqn.operands))
                results = PLAIN.rules.get(eqn.name, bind)(eqn, *given)
                parts |= {(start + i, None): result for i, result in enumerate(results)}
            for key, recipe in recipes[start].items():
                if recipe:
                    parts[start, key] = recipe[1](*map(part, eqn.operands, recipe[0]))
    return part(last, (number,))
