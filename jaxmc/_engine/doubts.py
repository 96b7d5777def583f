"""The reason for a NaN derivative, which must get out of a compiled program with no callback.

An estimator returns a *mark* for each reason: a number that has a tangent only if that reason may
apply to what is being differentiated. So the warning is given outside the cached program, at every
call whose samples can be read, and never for the value alone.
"""

import enum
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.autodiff import tangents_of
from jaxmc._core.module import Module, PyTree
from jaxmc._statistics.status import JumpWarning, Status, flag_if
from jaxmc._trace.switches import users_stacklevel

_MOST_NAMED = 3
_DIFFERENCE = "sensitivity(..., estimator=FiniteDifference(step))"


class Doubt(enum.IntEnum):
    """Why a derivative may lack a term."""

    HIDDEN = 0
    UNRESOLVED = 1


_TEXTS = {
    Doubt.HIDDEN: (
        "The derivative is NaN, for want of the term of a jump that a parameter moves, at {}: it "
        "is in a while_loop or in a step that cannot be opened, or depends on a Simulator or a "
        "callback. Write the loop as a scan, move the condition out, draw from a distribution, or "
        f"use {_DIFFERENCE}."
    ),
    Doubt.UNRESOLVED: (
        "The derivative is NaN, for want of the term of a jump that a parameter moves, at {}: its "
        "boundary is too fine or too coarsely rounded to be found, or the integrand has a pole on "
        f"it. Work in float64, or use {_DIFFERENCE}."
    ),
}
_OPT_OUT = "To leave the term out, put jax.lax.stop_gradient round the condition."


class Marks(Module):
    """The marks of one estimate.

    Attributes:
        numbers: For each doubt: 0 if the samples clear it, else 1 + the place in `lines` of the
            switch, or a negative number if that is not known.
        jumps: Zero, with a NaN derivative if a jump moves: the error bar's has no term for that.
        lines: The user's lines that they may be about, the likeliest first.
    """

    _static = ("lines",)

    def __init__(self, numbers: dict[Doubt, Array], jumps: Array, lines: Sequence[str]) -> None:
        self.numbers, self.jumps, self.lines = numbers, jumps, tuple(lines)

    @property
    def flags(self) -> Array:
        """`Status.JUMP` if a first derivative is being taken, and is in doubt."""
        return flag_if(sum(map(jnp.abs, self.numbers.values())) > 0, Status.JUMP)


class Doubted(Module):
    """An estimate or a bare value, and the marks of its derivatives."""

    def __init__(self, estimate: PyTree, marks: list[Marks]) -> None:
        self.estimate, self.marks = estimate, marks


def raised(moves: dict[int, Array]) -> Array:
    """A tangent for a mark. JAX would drop one that did not depend on the parameters' tangents."""
    return 0 * next(iter(moves.values())).ravel()[:1].real.sum().astype(np.float32)


def _warn(doubt: Doubt, lines: Sequence[str], number: Any) -> None:
    try:
        place = int(number)
    except jax.errors.ConcretizationTypeError:
        return
    if not place:
        return
    named = [lines[place - 1]] if place > 0 else lines[:_MOST_NAMED]
    text = _TEXTS[doubt].format(" or ".join(named) or "a line of the integrand")
    warnings.warn(f"{text} {_OPT_OUT}", JumpWarning, stacklevel=users_stacklevel())


@jax.custom_jvp
def _listen(marks: list[Marks]) -> None:
    return None


@partial(_listen.defjvp, symbolic_zeros=True)
def _on_derivative(primals: Any, tangents: Any) -> tuple[None, None]:
    for marks, moves in zip(primals[0], tangents[0], strict=True):
        for doubt, number in marks.numbers.items():
            if tangents_of([moves.numbers[doubt]]):
                _warn(doubt, marks.lines, jax.lax.stop_gradient(number))
    return _listen(*primals), None


def announced(result: PyTree) -> PyTree:
    """`result`, with a bare estimate for each `Doubted`, which warns if it is differentiated."""

    def bare(item: Any) -> Any:
        if not isinstance(item, Doubted):
            return item
        _listen(item.marks)
        return item.estimate

    return jax.tree.map(bare, result, is_leaf=lambda item: isinstance(item, Doubted))
