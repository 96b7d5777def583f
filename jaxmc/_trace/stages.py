"""Marks in an estimator's program, at which a call outside `jit` is cut into smaller programs.

Under `jit` they change nothing. See `schedule.py` for what is made of them.
"""

import functools
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

import jax

from jaxmc._trace.held import UserObject
from jaxmc._trace.jaxpr import CALLS, ON_HOST, PASS, avals_of, jaxprs_among, parts_of
from jaxmc._trace.scopes import USER

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
STAGE, LONG_LOOP, DISPLAY = "jaxmc_stage", "jaxmc_long_loop", "jaxmc_display"
_found: weakref.WeakKeyDictionary[Any, frozenset[str]] = weakref.WeakKeyDictionary()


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
        result = function(*args, **kwargs)
        return UserObject.split(jax.tree.map(lambda a: places.get(id(a), a), result))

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


def _is_under(scope: str, eqn: Any) -> bool:
    return scope in str(eqn.source_info.name_stack)


def _is_key(aval: Any) -> bool:
    return jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key) and bool(aval.shape)


def mark_of(eqn: Any) -> str | None:
    """That of one of JAX's equations: `STAGE`, `LONG_LOOP`, `ON_HOST` or None."""
    name = eqn.primitive.name
    if name == ON_HOST or (name == "io_callback" and _is_under(DISPLAY, eqn)):
        return ON_HOST
    if name == "jit" and eqn.params["name"] == STAGE:
        return STAGE
    return LONG_LOOP if name in ("while", "scan") and _is_under(LONG_LOOP, eqn) else None


def calls_back(eqn: Any) -> bool:
    """Whether `eqn`, as it runs, may call Python through one of JAX's callbacks."""
    inner = (own for body in jaxprs_among(eqn.params.values()) for own in parts_of(body)[0].eqns)
    return eqn.primitive.name.endswith("_callback") or any(map(calls_back, inner))


def _marks(traced: Any) -> frozenset[str]:
    """The marks in a jaxpr. It has none if it holds a reference, which no cut may part."""
    if traced not in _found:
        jaxpr, marks = parts_of(traced)[0], set()
        for eqn in jaxpr.eqns:
            marks |= {mark_of(eqn), *marks_within(eqn)}
        variables = [*jaxpr.invars, *(var for eqn in jaxpr.eqns for var in eqn.outvars)]
        whole = any(hasattr(var.aval, "inner_aval") for var in variables)
        _found[traced] = frozenset(mark for mark in marks if mark and not whole)
    return _found[traced]


def marks_within(eqn: Any) -> frozenset[str]:
    """Those that `eqn` is to be cut at. A long loop, or a user's, is cut only to call the host."""
    name = eqn.primitive.name
    if name not in (*CALLS, PASS, "scan", "while", "cond"):
        return frozenset()
    if name == "while" and eqn.params["cond_jaxpr"].out_avals[0].shape:
        return frozenset()  # Under `vmap`, its members stop one by one.
    if name == "scan" and any(map(_is_key, avals_of([*eqn.invars, *eqn.outvars]))):
        return frozenset()  # Python takes its rows as NumPy arrays.
    marks = frozenset[str]().union(*map(_marks, jaxprs_among(eqn.params.values())))
    whole = marks and (mark_of(eqn) == LONG_LOOP or _is_under(USER, eqn))
    return marks & {ON_HOST} if whole else marks
