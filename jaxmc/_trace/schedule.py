"""A jaxpr as a sequence of small programs, which Python calls in turn.

XLA takes 10 to 25 ms to compile a kernel, however small, and most of an estimator's never touch the
integrand. So its jaxpr is cut before and after each mark of `stages.py`, and each part is looked up
by its equations. Python runs any loop or branch that is cut, and any function on the host. The
parts are compiled side by side, and those of a branch only when it is first taken.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core, source_info_util

from jaxmc._trace.executables import compiled, key_of_equation
from jaxmc._trace.jaxpr import (
    ON_HOST,
    PASS,
    avals_of,
    jaxprs_among,
    parts_of,
    while_parts,
    without_dead_code,
)
from jaxmc._trace.long_loops import LongLoop, scan_parts
from jaxmc._trace.signature import contents
from jaxmc._trace.stages import LONG_LOOP, calls_back, mark_of, marks_within

Step = Callable[..., Sequence[Any]]


def _bound(eqn: Any, *operands: Any) -> Sequence[Any]:
    source = eqn.source_info
    with source_info_util.user_context(source.traceback, name_stack=source.name_stack):
        with eqn.ctx.manager:
            results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
        return results if eqn.primitive.multiple_results else [results]


def _while(eqn: Any, threads: Executor) -> Step:
    going, body = (Schedule(eqn.params[name], threads) for name in ("cond_jaxpr", "body_jaxpr"))

    def step(*operands: Any) -> Sequence[Any]:
        tested, fixed, carry = while_parts(eqn, operands)
        while going(*tested, *carry)[0]:
            carry = body(*fixed, *carry)
        return carry

    return step


def _scan(eqn: Any, threads: Executor) -> Step:
    body, turns = Schedule(eqn.params["jaxpr"], threads), range(eqn.params["length"])

    def step(*operands: Any) -> Sequence[Any]:
        fixed, carry, rows = scan_parts(eqn, operands)
        rows, count, kept = list(map(np.asarray, rows)), len(carry), {}
        for turn in reversed(turns) if eqn.params["reverse"] else turns:
            results = body(*fixed, *carry, *(row[turn] for row in rows))
            carry, kept[turn] = results[:count], results[count:]
        columns = zip(*(kept[turn] for turn in turns), strict=True)
        return [*carry, *(np.stack(list(map(np.asarray, own))) for own in columns)]

    return step if turns else partial(_bound, eqn)


def _cond(eqn: Any, threads: Executor) -> Step:
    branches = eqn.params["branches"]
    branch = cache(lambda number: schedule_of(branches[number]))
    return lambda number, *operands: branch(min(max(int(number), 0), len(branches) - 1))(*operands)


def _on_host(eqn: Any, threads: Executor) -> Step:
    function = eqn.params["call" if eqn.primitive.name == ON_HOST else "callback"]
    return lambda *operands: list(map(np.asarray, function(*map(np.asarray, operands))))


def _awaited(step: Any, eqns: list[Any]) -> Step:
    """A callback that uses JAX would wait for ever behind a full queue of the steps after it."""
    if not any(map(calls_back, eqns)):
        return step
    return lambda *operands: jax.block_until_ready(step(*operands))


_CUT = {"while": _while, "scan": _scan, "cond": _cond}


class _Line(NamedTuple):
    """An equation or a step, and the places of its operands and its results."""

    item: Any
    operands: list[int]
    results: list[int]


def _unclamped(eqn: Any, operands: list[int], before: list[_Line]) -> list[int]:
    """`lax.switch` clamps its index. If Python does that, it need not wait for the device."""
    for last, own, results in before[-1:] if eqn.primitive.name == "cond" else ():
        if last.primitive.name == "clamp" and results == operands[:1]:
            return [own[1], *operands[1:]]
    return operands


class Schedule:
    """The steps of a jaxpr. Its variables are numbered, and some are `known` beforehand."""

    def __init__(self, traced: Any, threads: Executor) -> None:
        self.avals: list[Any] = []
        self.known: dict[int, Any] = {}
        groups: list[list[_Line]] = [[]]
        inputs = list(map(self._place, avals_of(parts_of(traced)[0].invars)))
        self.results = self._inline(traced, inputs, groups)
        needed, steps = set(self.results), []

        def wanted(line: _Line) -> list[int]:
            return [place for place in line.results if place in needed and place not in self.known]

        for group in reversed(groups):
            results, lines = [place for line in group for place in wanted(line)], []
            for line in reversed(group):
                if line.item.effects or wanted(line):
                    needed.update(line.operands)
                    lines.append(line)
            if lines:
                steps.append((lines[::-1], results))
        self.steps = [self._step(own, results, threads) for own, results in reversed(steps)]
        self.start: list[Any] = [None] * len(self.avals)
        for place in {*self.results, *(place for step in self.steps for place in step.operands)}:
            if place in self.known:
                self.start[place] = self._constant(place)

    def _place(self, aval: Any, value: Any = None) -> int:
        if 0 in aval.shape and isinstance(aval.dtype, np.dtype):
            value = np.zeros(aval.shape, aval.dtype)  # XLA can abort on a part that gives one.
        if value is not None:
            self.known[len(self.avals)] = value
        self.avals.append(aval)
        return len(self.avals) - 1

    def _constant(self, place: int) -> jax.Array:
        value, aval = self.known[place], self.avals[place]
        if isinstance(value, jax.Array):
            return value
        value = np.asarray(value, aval.dtype)
        return jax.device_put(value.item() if aval.weak_type and not aval.shape else value)

    def _inline(self, traced: Any, inputs: list[int], groups: list[list[_Line]]) -> list[int]:
        """Add the equations of a jaxpr to the `groups`, each of which is to be a step."""
        jaxpr, consts = parts_of(traced)
        places = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            places[var] = self._place(var.aval, value)

        def place(atom: Any) -> int:
            written = isinstance(atom, core.Literal)
            return self._place(atom.aval, atom.val) if written else places[atom]

        for eqn in jaxpr.eqns:
            name, operands = eqn.primitive.name, list(map(place, eqn.invars))
            if name == "stop_gradient":
                results = operands
            elif name not in _CUT and marks_within(eqn):
                body, apart = next(jaxprs_among(eqn.params.values())), name == PASS or mark_of(eqn)
                groups += [[]] if apart else []
                results = self._inline(
                    without_dead_code(body) if name == PASS else body, operands, groups
                )
                groups += [[]] if apart else []
            else:
                results = list(map(self._place, avals_of(eqn.outvars)))
                if mark_of(eqn) or marks_within(eqn):
                    groups += [[_Line(eqn, _unclamped(eqn, operands, groups[-1]), results)], []]
                else:
                    groups[-1].append(_Line(eqn, operands, results))
            places.update(zip(eqn.outvars, results, strict=True))
        return list(map(place, jaxpr.outvars))

    def _step(self, lines: list[_Line], results: list[int], threads: Executor) -> _Line:
        eqn, operands, made = lines[0]
        if marks_within(eqn):
            return _Line(_CUT[eqn.primitive.name](eqn, threads), operands, made)
        if maker := {ON_HOST: _on_host, LONG_LOOP: LongLoop}.get(mark_of(eqn) or ""):
            return _Line(_awaited(maker(eqn, threads), [eqn]), operands, made)

        made = [place for line in lines for place in line.results]
        read = dict.fromkeys(place for line in lines for place in line.operands)
        operands = [place for place in read if place not in self.known and place not in made]
        numbers = {place: number for number, place in enumerate(operands + made)}
        known = {place: self.known[place] for place in read if place in self.known}

        def function(*arrays: Any) -> list[Any]:
            values = dict(zip(operands, arrays, strict=True))
            for eqn, own, outputs in lines:
                given = (known[place] if place in known else values[place] for place in own)
                values.update(zip(outputs, _bound(eqn, *given), strict=True))
            return [values[place] for place in results]

        def name(place: int) -> Any:
            return (self.avals[place], contents(known[place])) if place in known else numbers[place]

        body = ((key_of_equation(line.item), *map(name, line.operands)) for line in lines)
        key, avals = (*body, *map(name, results)), [self.avals[place] for place in operands]
        program = compiled(key, function, avals, threads)
        step = _awaited(lambda *arrays: program.result()(*arrays), [line.item for line in lines])
        return _Line(step, operands, results)

    def __call__(self, *inputs: Any) -> list[Any]:
        values = [*inputs, *self.start[len(inputs) :]]
        for step, operands, results in self.steps:
            for place, result in zip(results, step(*[values[at] for at in operands]), strict=True):
                values[place] = result
        return [values[place] for place in self.results]


def schedule_of(traced: Any) -> Schedule:
    """That of a closed jaxpr. Its programs may still be compiling."""
    threads = ThreadPoolExecutor(max((os.cpu_count() or 1) // 2, 1))  # XLA keeps two busy for each.
    try:
        return Schedule(without_dead_code(traced), threads)
    finally:
        threads.shutdown(wait=False)
