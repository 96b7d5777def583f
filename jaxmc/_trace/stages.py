"""Marks in an estimator's program, at which a call outside `jit` is cut into smaller programs.

Under `jit` they change nothing. See `schedule.py` for what is made of them.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

import jax

from jaxmc._trace.held import UserObject

Arguments, Result = ParamSpec("Arguments"), TypeVar("Result")
STAGE, LONG_LOOP, DISPLAY = "jaxmc_stage", "jaxmc_long_loop", "jaxmc_display"


class _Passed(int):
    """A result that is the array at this place among the arguments."""


def stage(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, as a program of its own. What is not an array is static, in and out.

    One that sees nothing of the integrand is traced and compiled once for all integrands.
    """

    def traced(given: UserObject) -> UserObject:
        args, kwargs = given.unwrap()
        # An array that is only passed on need not go through the program.
        places = {id(array): _Passed(place) for place, array in enumerate(given.arrays)}
        return UserObject.split(
            jax.tree.map(lambda a: places.get(id(a), a), function(*args, **kwargs))
        )

    traced.__name__ = traced.__qualname__ = STAGE
    jitted = jax.jit(traced)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        result = jitted(given := UserObject.split((args, kwargs))).unwrap()
        return jax.tree.map(lambda a: given.arrays[a] if isinstance(a, _Passed) else a, result)

    return call


def long_loop() -> AbstractContextManager[Any]:
    """A loop that is made in this block runs some turns at a time, and Ctrl-C can come between."""
    return jax.named_scope(LONG_LOOP)


def display() -> AbstractContextManager[Any]:
    """An `io_callback` that is made in this block is called from Python, and never compiled."""
    return jax.named_scope(DISPLAY)
