"""Another library's methods as pure functions of arrays, fit to be held by a measure."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import backend

from jaxmc._core.module import Module, PyTree
from jaxmc._interop import libraries
from jaxmc._trace.cache import MAX_ENTRIES
from jaxmc._trace.held import UserObject
from jaxmc._trace.program import shape_of, trace

Function = Callable[..., Any]


class _Call(Module):
    """A function on an object that is only data, and so needs no tracing."""

    _static = ("function",)

    def __init__(self, function: Function, owner: UserObject) -> None:
        self.function, self.owner = function, owner

    def __call__(self, *inputs: Any) -> Any:
        return self.function(self.owner.unwrap(), *inputs)


class _TracedCall(Module):
    """A function, traced on an object that holds code of the user's."""

    def __init__(self, function: Function, owner: UserObject, *inputs: Any) -> None:
        name = f"{type(owner.unwrap()).__name__}'s {function.__name__}"
        self.program = trace(name, function, owner, *inputs, then=lambda result: result)
        self.arrays = owner.arrays

    def __call__(self, *inputs: Any) -> Any:
        return self.program(self.arrays, *inputs)


class Refusal(Module):
    """A function that the object lacks. That is an error only once it is needed."""

    _static = ("kind", "message")

    def __init__(self, error: Exception) -> None:
        self.kind = NotImplementedError if isinstance(error, NotImplementedError) else TypeError
        self.message = str(error)

    def __call__(self, *inputs: Any) -> Any:
        raise self.kind(self.message)


def _held(owner: Any) -> UserObject:
    return UserObject.split(
        owner, floats=True
    )  # So that a new value of a Python float compiles nothing.


def calls(owner: Any, wanted: dict[Function, tuple[Any, ...]]) -> dict[str, Any]:
    """Each `function(owner, *inputs)` by its name, given what its inputs are like."""
    held, is_data = _held(owner), libraries.is_data(owner)

    def prepared(function: Function, *inputs: Any) -> Any:
        if is_data:
            return _Call(function, held)
        try:
            return _TracedCall(function, held, *inputs)
        except Exception as error:
            return Refusal(error)

    return {function.__name__: prepared(function, *inputs) for function, inputs in wanted.items()}


def _like(function: Function, owner: UserObject, *inputs: Any) -> PyTree:
    like = _TracedCall(function, owner, *inputs).program.like
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)


@functools.lru_cache(maxsize=MAX_ENTRIES)
def _like_of_data(function: Function, structure: Any, shapes: Any, _x64: bool, *inputs: Any) -> Any:
    try:
        return _like(function, structure.unflatten(shapes), *inputs)
    except NotImplementedError as error:
        return Refusal(error)


backend.register_backend_cache(_like_of_data, "jaxmc's survey of distributions")


def result_like(function: Function, owner: Any, *inputs: Any) -> PyTree:
    """The shapes and types of `function(owner, *inputs)`."""
    if not libraries.is_data(owner):
        return _like(function, _held(owner), *inputs)
    leaves, structure = jax.tree.flatten(_held(owner))
    shapes = tuple(map(shape_of, leaves))
    like = _like_of_data(function, structure, shapes, jax.enable_x64.value, *inputs)
    return like() if isinstance(like, Refusal) else like
