"""Which steps of a program its results need."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxmc._program.code import CALLS, CUSTOM_RULES, Code, Step
from jaxmc._program.scopes import DECLARED, is_under

# Equinox pools a condition over the batch to raise an error, which decides nothing for one sample.
_POOLED = ("unvmap_any", "unvmap_all")


class Usage(NamedTuple):
    """Which of its inputs, and which results of each step, bear on some results of a program."""

    inputs: list[bool]
    results: list[list[bool]]


def _read_by(step: Step, used: list[bool], stops: bool) -> Sequence[int]:
    if not any(used) or step.name in _POOLED or (stops and step.name == "stop_gradient"):
        return ()
    if step.name not in CALLS or len(step.bodies[0].inputs) != len(step.operands):
        return step.operands
    # What a function with its own rule does with gradients inside it means nothing.
    inner = usage(step.bodies[0], tuple(used), stops and step.name not in CUSTOM_RULES)
    return list(itertools.compress(step.operands, inner.inputs))


def usage(code: Code, wanted: tuple[bool, ...], stops: bool = True) -> Usage:
    """What bears on the results that are `wanted`; if `stops`, not by way of `stop_gradient`."""
    if (usage, wanted, stops) not in code.derived:
        needed, marks = set(itertools.compress(code.results, wanted)), []
        for step, start in zip(code.steps[::-1], code.starts[::-1], strict=True):
            declared = (any(wanted) or not wanted) and is_under(DECLARED, step)
            marks.append([declared or start + i in needed for i in range(len(step.outputs))])
            needed.update(_read_by(step, marks[-1], stops))
        inputs = [place in needed for place in range(len(code.inputs))]
        code.derived[usage, wanted, stops] = Usage(inputs, marks[::-1])
    return code.derived[usage, wanted, stops]


def pruned(code: Code, declared: bool = True) -> Code:
    """`code` without the steps that no result needs, but for any `declared` switch."""
    needed, kept = set(code.results), []
    for step, start in zip(code.steps[::-1], code.starts[::-1], strict=True):
        places = range(start, start + len(step.outputs))
        on_reference = any(hasattr(aval, "inner_aval") for aval in step.inputs)
        if not needed.isdisjoint(places) or (declared and is_under(DECLARED, step)) or on_reference:
            needed.update(step.operands)
            kept.append((step, places))
    order = [*range(len(code.inputs)), *(place for _, own in kept[::-1] for place in own)]
    new = {old: place for place, old in enumerate(order)}

    def moved(places: Sequence[int]) -> tuple[int, ...]:
        return tuple(new.get(place, place) for place in places)

    steps = tuple(step._replace(operands=moved(step.operands)) for step, _ in kept[::-1])
    return replace(code, steps=steps, results=moved(code.results))
