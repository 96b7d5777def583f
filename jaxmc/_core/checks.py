"""Checks on arguments that several functions share."""

import numbers
from typing import Any

import numpy as np

from jaxmc._core.module import is_array
from jaxmc._core.tracing import is_traced

MAX_EVALUATIONS = 2**40


def whole_number(name: str, value: Any, minimum: int, maximum: int = MAX_EVALUATIONS) -> int:
    """`value` as a static integer in `[minimum, maximum]`; a whole float such as 1e6 passes."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the shape of the computation and must be static, but it is traced. "
            "Pass a Python integer, or list it in jax.jit's static_argnames."
        )
    if is_array(value) and np.ndim(value) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    number: Any = value
    if not minimum <= number <= maximum or number != int(number):
        raise ValueError(
            f"{name} must be a whole number from {minimum} to {maximum:,}; got {value}."
        )
    return int(number)


def check_function(name: str, value: Any) -> Any:
    """`value`, which must be callable."""
    if not callable(value):
        raise TypeError(f"{name} must be a function; got {type(value).__name__}.")
    return value


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """`value`, which must be among `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value
