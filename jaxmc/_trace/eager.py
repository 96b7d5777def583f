"""A call outside `jit`, as one operation that runs a `Schedule`.

Under `grad`, `jvp` or `vmap` it turns into other such operations, as a jitted function does. So
what reaches the device in the end is still cut at its marks.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxmc._core.tracing import is_traced
from jaxmc._trace.jaxpr import ESTIMATOR
from jaxmc._trace.schedule import schedule_of


def placed(operands: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    """`operands`, with the `others` at these `places`."""
    changes = dict(zip(places, others, strict=True))
    return [changes.get(place, operand) for place, operand in enumerate(operands)]


class EagerCall:
    """A closed jaxpr, and what has been derived from it."""

    def __init__(self, traced: Any) -> None:
        self.traced, self.function = traced, core.jaxpr_as_fun(traced)
        self._derived: dict[Hashable, Any] = {}

    @classmethod
    def of(cls, function: Callable[..., Sequence[Any]], avals: Sequence[Any]) -> EagerCall:
        """That of a `function` of such arrays."""
        return cls(jax.make_jaxpr(function)(*avals))

    def derived(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """`make()`, once for each `key`."""
        if key not in self._derived:
            self._derived[key] = make()
        return self._derived[key]

    @cached_property
    def whole(self) -> Callable[..., Sequence[Any]]:
        """The jaxpr as one program, which JAX places where its arguments are."""

        def function(*operands: Any) -> Sequence[Any]:
            return self.function(*operands)

        function.__name__ = function.__qualname__ = ESTIMATOR
        return jax.jit(function)

    def __call__(self, *operands: Any) -> list[Any]:
        return _call.bind(*operands, call=self)


def device_for(leaves: Sequence[Any]) -> Any:
    """The one device of the default platform that a call on these would run on, or None."""
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array) and not is_traced(leaf))
    devices = {device for array in arrays if array.committed for device in array.devices()}
    first, *others = devices or [jax.default_device.value or jax.local_devices()[0]]
    return first if not others and first in jax.local_devices() else None


def _run(*operands: Any, call: EagerCall) -> Sequence[Any]:
    if (device := device_for(operands)) is None:
        return call.whole(*operands)

    def on_device(array: Any) -> jax.Array:
        return array if isinstance(array, jax.Array) else jax.device_put(array)

    with jax.default_device(device), jax.transfer_guard("allow"):
        schedule = call.derived(device, lambda: schedule_of(call.traced))
        results = list(map(on_device, schedule(*map(on_device, operands))))
    committed = any(getattr(array, "committed", False) for array in operands)
    return jax.device_put(results, device) if committed else results


def _reached(traced: Any, first: int) -> list[int]:
    """The places of the results that depend on the inputs from the `first` on."""
    reached = set(traced.jaxpr.invars[first:])

    def is_reached(atom: Any) -> bool:
        return not isinstance(atom, core.Literal) and atom in reached

    for eqn in traced.jaxpr.eqns:
        reached.update(eqn.outvars if any(map(is_reached, eqn.invars)) else ())
    return [place for place, atom in enumerate(traced.jaxpr.outvars) if is_reached(atom)]


def _linearized(call: EagerCall, moving: list[int]) -> tuple[EagerCall, EagerCall, list[int]]:
    """To its results and some residuals; from those and tangents to slopes; the slopes' places."""
    avals = call.traced.in_avals
    structures: list[Any] = []

    def forward(*operands: Any) -> list[Any]:
        def moved(*changed: Any) -> list[Any]:
            return call.function(*placed(operands, moving, changed))

        results, linear = jax.linearize(moved, *(operands[place] for place in moving))
        residuals, structure = jax.tree.flatten(linear)
        structures.append(structure)
        return [*results, *residuals]

    first = EagerCall.of(forward, avals)
    residuals = first.traced.out_avals[len(call.traced.out_avals) :]

    def pushed(*given: Any) -> list[Any]:
        return structures[0].unflatten(given[: len(residuals)])(*given[len(residuals) :])

    given = [*residuals, *(avals[place].to_tangent_aval() for place in moving)]
    slopes = EagerCall.of(pushed, given)
    places = _reached(slopes.traced, len(residuals))
    second = EagerCall.of(lambda *a: list(map(slopes.function(*a).__getitem__, places)), given)
    return first, second, places


def _derivative(primals: Any, tangents: Any, *, call: EagerCall) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    first, second, places = call.derived(("jvp", *moving), lambda: _linearized(call, moving))
    results, avals = first(*primals), call.traced.out_avals
    slopes = second(*results[len(avals) :], *(tangents[place] for place in moving))
    return results[: len(avals)], placed(
        [ad.Zero(a.to_tangent_aval()) for a in avals], places, slopes
    )


def _transposed(cotangents: Any, *operands: Any, call: EagerCall) -> list[Any]:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [i for i in range(len(operands)) if i not in linear]
    seeded = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    inputs, nothing = call.traced.in_avals, [None] * len(operands)

    def pulled(*given: Any) -> list[Any]:
        def pushed(*tangents: Any) -> list[Any]:
            results = call.function(
                *placed(placed(nothing, known, given[: len(known)]), linear, tangents)
            )
            return [results[place] for place in seeded]

        transposed = jax.linear_transpose(pushed, *(inputs[place] for place in linear))
        return list(transposed(list(given[len(known) :])))

    if not seeded:
        return nothing
    given = [*(operands[i] for i in known), *(cotangents[i] for i in seeded)]
    key = "transpose", tuple(linear), tuple(seeded)
    back = call.derived(key, lambda: EagerCall.of(pulled, list(map(jax.typeof, given))))
    return placed(nothing, linear, back(*given))


def _batched(operands: Any, axes: Any, *, call: EagerCall) -> tuple[list[Any], list[int]]:
    avals = list(map(jax.typeof, operands))
    mapped = jax.vmap(call.function, tuple(axes))
    results = call.derived(("vmap", *axes, *avals), lambda: EagerCall.of(mapped, avals))(*operands)
    return results, [0] * len(results)


_call = core.Primitive("jaxmc_eager")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *operands, call: call.traced.out_avals)
mlir.register_lowering(_call, mlir.lower_fun(lambda *operands, call: call.function(*operands)))
ad.primitive_jvps[_call] = _derivative
ad.primitive_transposes[_call] = _transposed
batching.primitive_batchers[_call] = _batched
