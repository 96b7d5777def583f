"""Warnings about a derivative, which must get out of a compiled program with no callback.

An estimator returns a *mark* for each reason to doubt a derivative: a number that has a tangent
only if that reason applies to what is being differentiated. So the warning is given outside the
cached program, at every call, and never for the value alone.
"""

from __future__ import annotations

import enum
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.autodiff import no_tangent, tangents_of
from jaxmc._base.module import Module, PyTree
from jaxmc._program.flow import users_level
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import JumpWarning, Status, flag_if

_MOST_NAMED = 3
_DIFFERENCE = "sensitivity(..., estimator=FiniteDifference(step))"


class Doubt(enum.IntEnum):
    """Why a derivative may lack a term."""

    HIDDEN = 0
    UNRESOLVED = 1
    HIDDEN_KINK = 2
    CORNER = 3
    HIGH_ORDER = 4


FIRST_ORDER = (Doubt.HIDDEN, Doubt.UNRESOLVED)

_TEXTS = {
    Doubt.HIDDEN: (
        "The derivative leaves out a jump that a parameter moves, at {}: it is in a while_loop, a "
        "shard_map or a custom_vmap, or depends on a Simulator, a callback or a variable that is "
        "summed on a grid. Write the loop as a scan, move the condition out, draw from a "
        f"distribution, or use {_DIFFERENCE}."
    ),
    Doubt.UNRESOLVED: (
        "The derivative may be wrong at a jump that a parameter moves, at {}: its boundary is too "
        "fine or too coarsely rounded to be found, or the integrand has a pole on it. Work in "
        f"float64, or use {_DIFFERENCE}."
    ),
    Doubt.HIDDEN_KINK: (
        "The second derivative leaves out a kink or a jump that a parameter moves, at {}: it is in "
        "a while_loop, a shard_map or a custom_vmap, or depends on a Simulator or a callback. "
        "Write the loop as a scan, move the condition out, draw from a distribution, or take a "
        "difference of gradients on one key."
    ),
    Doubt.CORNER: (
        "The second derivative leaves out the corners where the jump at {} meets another switch. "
        "Take a difference of gradients on one key."
    ),
    Doubt.HIGH_ORDER: (
        "Derivatives beyond the second leave out a kink or a jump that a parameter moves, at {}. "
        "Integrate it out with rao_blackwellize, or take a difference of second derivatives."
    ),
}
_OPT_OUT = "If it is harmless, put jax.lax.stop_gradient round the condition."


class Marks(Module):
    """The marks of one estimate.

    Attributes:
        numbers: For each doubt: 0 if the samples clear it, else 1 + the place in `lines` of the
            switch, or a negative number if that is not known.
        lines: The user's lines that they may be about, the likeliest first.
    """

    _static = ("lines",)

    def __init__(self, numbers: dict[Doubt, Array], lines: Sequence[str]) -> None:
        self.numbers, self.lines = numbers, tuple(lines)

    @property
    def flags(self) -> Array:
        """`Status.JUMP` if a first derivative is being taken, and is in doubt."""
        return flag_if(sum(jnp.abs(self.numbers.get(d, 0.0)) for d in FIRST_ORDER) > 0, Status.JUMP)


class Doubted(Module):
    """An estimate, and the marks of its derivatives."""

    def __init__(self, estimate: Estimate, marks: list[Marks]) -> None:
        self.estimate, self.marks = estimate, marks


def raised(moves: dict[int, Array]) -> Array:
    """A tangent for a mark. JAX would drop one that did not depend on the parameters' tangents."""
    return 0 * next(iter(moves.values())).ravel()[:1].real.sum().astype(np.float32)


def watched(
    mark: Array, theta: list[Array], holds: Callable[[dict[int, Array]], bool], after: int = 0
) -> Array:
    """`mark`, with a tangent if the doubt `holds` for the `tangents_of` the parameters `theta`.

    The first `after` derivatives do not count.
    """

    @jax.custom_jvp
    def identity(mark: Array, theta: list[Array]) -> Array:
        return mark

    @partial(identity.defjvp, symbolic_zeros=True)
    def _derivative(primals: Any, tangents: Any) -> tuple[Array, Any]:
        mark, theta = primals
        if after:
            return watched(mark, theta, holds, after - 1), no_tangent(mark)
        moves = tangents_of(tangents[1])
        return mark, raised(moves) if moves and holds(moves) else no_tangent(mark)

    return identity(mark, theta)


def _warn(doubt: Doubt, lines: Sequence[str], number: Any) -> None:
    try:
        place = int(number)
    except jax.errors.ConcretizationTypeError:
        # Under jit the samples cannot be asked, and nearly every switch is resolved.
        place = 0 if doubt is Doubt.UNRESOLVED else -1
    if not place:
        return
    named = [lines[place - 1]] if place > 0 else lines[:_MOST_NAMED]
    text = _TEXTS[doubt].format(" or ".join(named) or "a line of the integrand")
    warnings.warn(f"{text} {_OPT_OUT}", JumpWarning, stacklevel=users_level())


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
