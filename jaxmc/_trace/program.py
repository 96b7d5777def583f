"""The one place where a user's function is called, to trace it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import check_function
from jaxmc._core.columns import checked_output
from jaxmc._core.module import Module, PyTree
from jaxmc._core.numerics import full_precision
from jaxmc._trace.advice import advise, check_arguments
from jaxmc._trace.held import UserObject
from jaxmc._trace.interpreter import PLAIN, Interpreter, Watch
from jaxmc._trace.jaxpr import WATCHED, Jaxpr, read
from jaxmc._trace.scopes import USER, open_choices
from jaxmc._trace.signature import signature


def _described(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """The shape and type of an array or a number, with no place on a device."""
    return _described(jax.typeof(leaf))


@dataclass(frozen=True, eq=False)
class _Static:
    """All of a program but its values: `inner` are those of any programs that it returns."""

    jaxpr: Jaxpr
    structure: Any
    inner: tuple[_Static, ...]

    def key(self) -> Hashable:
        return signature(self.jaxpr), self.structure, *(part.key() for part in self.inner)

    def anew(self) -> _Static:
        return _Static(self.jaxpr.anew(), self.structure, tuple(part.anew() for part in self.inner))

    def __hash__(self) -> int:
        return hash(self.jaxpr.inputs)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Static) and self.key() == other.key())


class Program(Module):
    """A traced function. As a pytree, its leaves are all the `values` that it closed over."""

    _static = ("static",)

    def __init__(self, static: _Static, values: list[Any]) -> None:
        self.static, self.values = static, values

    @classmethod
    def of(cls, function: Callable[..., PyTree], *inputs: PyTree, bound: Any = ()) -> Program:
        """Trace one of our own functions. The arrays `bound` follow the inputs, and are values."""
        tracer = jax.make_jaxpr(function, return_shape=True)
        # Loops stay loops, until the program is run.
        with jax.disable_jit(False), full_precision():
            traced, shapes = tracer(*jax.tree.map(shape_of, (*inputs, *bound)))
        jaxpr, values = read(traced, bound)
        inner = tuple(program.static for program in programs_in(shapes))
        return cls(_Static(jaxpr, jax.tree.structure(shapes), inner), values)

    def __reduce__(self) -> Any:
        raise TypeError(
            "A traced function cannot be pickled, and a Posterior and the prior of from_numpyro "
            "hold some. Store estimates and draws instead."
        )

    @property
    def jaxpr(self) -> Jaxpr:
        """Its equations."""
        return self.static.jaxpr

    @property
    def like(self) -> PyTree:
        """The shapes and types of what it returns."""
        shapes = list(map(_described, self.jaxpr.outputs))
        return jax.tree.unflatten(self.static.structure, shapes)

    def __call__(
        self, *inputs: PyTree, by: Interpreter = PLAIN, watch: Watch | None = None
    ) -> PyTree:
        given = zip(jax.tree.leaves(inputs), self.jaxpr.inputs, strict=True)
        arrays = [
            leaf
            if jax.typeof(leaf).dtype == aval.dtype
            else lax.convert_element_type(leaf, aval.dtype)
            for leaf, aval in given
        ]
        results = by.run(self.jaxpr, self.values, arrays, watch)
        return jax.tree.unflatten(self.static.structure, map(jnp.asarray, results))

    def frozen(self) -> Program:
        """The same function, with no derivative in anything that it closed over."""
        values = [lax.stop_gradient(v) if isinstance(v, Array) else v for v in self.values]
        return Program(self.static, values)

    def with_jaxpr(self, jaxpr: Jaxpr) -> Program:
        """The program with other equations, on the same values."""
        return Program(replace(self.static, jaxpr=jaxpr), self.values)

    def with_open_choices(self) -> Program:
        """The same function, whose discrete draws leave their derivative to a boundary term."""
        return self.with_jaxpr(open_choices(self.jaxpr))

    def without_rules(self) -> Program:
        """The same function, for a computation that takes no derivative of it."""
        return self.with_jaxpr(self.jaxpr.without_rules())


def is_program(item: Any) -> bool:
    """Whether `item` is a `Program`."""
    return isinstance(item, Program)


def programs_in(tree: PyTree) -> list[Program]:
    """The programs within `tree`."""
    return list(filter(is_program, jax.tree.leaves(tree, is_leaf=is_program)))


def trace(
    name: str,
    function: Any,
    *inputs: PyTree,
    args: Any = (),
    then: Callable[[Any], PyTree] | None = None,
) -> Program:
    """A user's `function(*inputs, *args)` as it is now, as a program of the inputs alone.

    Args:
        name: What to call the function in an error.
        function: Any callable, or one that is `UserObject`. One that was traced already is kept.
        inputs: Arrays, or their shapes and types, in pytrees that may be `UserObject`.
        args: A user's further arguments. Their arrays and Python numbers are traced.
        then: Checks what the function returns, and makes arrays of it. By default it must be
            numbers.
    """
    if isinstance(function, Program):
        return function
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple; got {type(args).__name__}. For one argument write args=(a,)."
        )
    function = check_function(
        name, function.unwrap() if isinstance(function, UserObject) else function
    )
    # The arrays in a callable pytree are traced as those in args are, NumPy's among them.
    call = UserObject.split((function, tuple(args)), numbers=True)
    # Only the layout of held inputs is wanted: jit would keep any function among them alive.
    shapes = [item.arrays if isinstance(item, UserObject) else item for item in inputs]
    watched = jax.named_scope(WATCHED) if jax.debug_nans.value else contextlib.nullcontext()

    def traced(*given: Any) -> PyTree:
        own, extra = call.filled(list(given[len(inputs) :]))
        pairs = zip(inputs, given, strict=False)
        samples = [item.filled(a) if isinstance(item, UserObject) else a for item, a in pairs]
        try:
            with watched, jax.named_scope(USER):
                result = own(*samples, *extra)
        except Exception as error:
            if isinstance(error, TypeError):
                check_arguments(own, name, samples, len(extra))
            advise(error, name, shapes[0] if shapes else ())
            raise
        return checked_output(result, name) if then is None else then(result)

    traced.__name__ = traced.__qualname__ = name
    return Program.of(traced, *shapes, bound=call.arrays)
