"""A compiled loop that comes back to Python now and then, so that Ctrl-C can stop it."""

import time
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxmc._trace.executables import compiled, key_of_equation
from jaxmc._trace.jaxpr import avals_of, loop_counts, while_parts

_SECONDS = 0.2  # That it runs at a time.
_GROWTH = 64  # It takes at most this many times as many turns as it did the time before.
_COUNT = jax.core.ShapedArray((), np.int32)


def scan_parts(eqn: Any, operands: Sequence[Any]) -> Any:
    """What the body closes over, the carry, and the rest."""
    body = eqn.params["jaxpr"]
    fixed, carried = loop_counts(
        avals_of(eqn.invars), avals_of(eqn.outvars), body.in_avals, body.out_avals
    )
    return operands[:fixed], operands[fixed : fixed + carried], operands[fixed + carried :]


def _some_turns(eqn: Any, done: Any, most: Any, *operands: Any) -> list[Any]:
    """Up to `most` more turns of a loop: how many it took, and its results so far.

    The `operands` are the loop's own, with its carry as it is now, and then any stacked results.
    """
    if eqn.primitive.name == "while":
        tested, fixed, carry = while_parts(eqn, operands)
        test, body = (core.jaxpr_as_fun(eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
        return jax.tree.leaves(
            lax.while_loop(
                lambda state: (state[0] < most) & test(*tested, *state[1])[0],
                lambda state: (state[0] + 1, body(*fixed, *state[1])),
                (0 * most, list(carry)),
            )
        )
    length = eqn.params["length"]
    fixed, carry, rows = scan_parts(eqn, operands[: len(eqn.invars)])

    def turn(number: Any, state: list[Any]) -> list[Any]:
        number = length - 1 - number if eqn.params["reverse"] else number
        own = (lax.dynamic_index_in_dim(row, number, keepdims=False) for row in rows)
        new = core.jaxpr_as_fun(eqn.params["jaxpr"])(*fixed, *state[: len(carry)], *own)
        stacked = zip(state[len(carry) :], new[len(carry) :], strict=True)
        return [*new[: len(carry)], *(a.at[number].set(b) for a, b in stacked)]

    most = jnp.minimum(most, length - done)
    return [most, *lax.fori_loop(done, done + most, turn, [*carry, *operands[len(eqn.invars) :]])]


class LongLoop:
    """A `while` or a `scan`, so many `turns` at a time. Its results do not depend on how many."""

    def __init__(self, eqn: Any, threads: Executor) -> None:
        self.scans, self.length = eqn.primitive.name == "scan", eqn.params.get("length", np.inf)
        self.parts = partial(scan_parts if self.scans else while_parts, eqn)
        self.carried = len(self.parts(eqn.invars)[1 if self.scans else 2])
        self.stacked, self.turns = avals_of(eqn.outvars)[self.carried :], 1
        avals = [_COUNT, _COUNT, *avals_of(eqn.invars), *self.stacked]
        self.program = compiled(key_of_equation(eqn), partial(_some_turns, eqn), avals, threads)

    def __call__(self, *operands: Any) -> Sequence[Any]:
        first, second, third = self.parts(operands)
        before, carry, after = (first, second, third) if self.scans else (first + second, third, ())
        program, done = self.program.result(), 0
        state = [*carry, *(np.zeros(a.shape, a.dtype) for a in self.stacked)]
        while True:
            most, start = self.turns, time.perf_counter()
            carry, stacked = state[: self.carried], state[self.carried :]
            counts = np.int32(done * self.scans), np.int32(most)
            taken, *state = program(*counts, *before, *carry, *after, *stacked)
            if most >= self.length - done:  # It is known to end here, so there is no need to wait.
                return state
            done += (taken := int(taken))
            pace = max(taken, 1) * _SECONDS / (time.perf_counter() - start + 1e-9)
            self.turns = int(min(max(pace, 1), _GROWTH * most, 2**30))
            if taken < most:
                return state
