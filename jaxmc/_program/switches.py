"""The switches of a program: the steps at which a float that varies decides something discrete."""

from __future__ import annotations

import enum
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax

from jaxmc._program.code import (
    CLOSED_CALL,
    CUSTOM_RULES,
    ESTIMATOR,
    ON_HOST,
    Step,
    in_params,
    is_inexact,
    read_body,
)
from jaxmc._program.gaps import MAX_LEVELS, OPAQUE, Kind, kind_of
from jaxmc._program.interpreter import PLAIN, Body, scan_counts
from jaxmc._program.program import Program
from jaxmc._program.scopes import (
    CHOICE,
    DECLARED,
    NODES,
    OWN,
    SAMPLING,
    USER,
    is_under,
    jax_files,
    line_of,
    owner_of,
)
from jaxmc._program.seams import Seams
from jaxmc._program.usage import usage

_CALLS = ("jit", CLOSED_CALL, "remat2", ESTIMATOR)
_KINKS = """max min abs clamp reduce_max reduce_min cummax cummin sort top_k scatter-max
    scatter-min reduce_window_max reduce_window_min"""
_BENDS = frozenset((*_KINKS.split(), *CUSTOM_RULES))
_AT_THEIR_WORD = (*CUSTOM_RULES, "custom_linear_solve", ESTIMATOR)
_FOREIGN = ("pure_callback", "io_callback", "ffi_call", ON_HOST)
# Parts of JAX that compare only to choose a formula. Leaving them out saves time and nothing else.
_SMOOTH = ("scipy/special.py", "ops/special.py", "lax/other.py:logaddexp", "lax/other.py:_logadd")
_CONTINUOUS = (*_SMOOTH, "nn/functions.py")


class Trait(enum.IntFlag):
    """What an array depends on.

    Attributes:
        MOVED: The parameters, by a path that has a derivative.
        SAMPLED: The uniforms, by such a path.
        VEILED: The uniforms, through `stop_gradient`.
        KEYED: Randomness that no line can follow: a key, or a callback of the sample.
        ROUGH: A kink or a switch.
    """

    MOVED = 1
    SAMPLED = 2
    VEILED = 4
    KEYED = 8
    ROUGH = 16


NONE = Trait(0)
_RANDOM = Trait.SAMPLED | Trait.VEILED | Trait.KEYED
_LASTING = Trait.KEYED | Trait.ROUGH  # What an integer can depend on.


class Role(enum.Enum):
    """What is done with a switch."""

    MOVING = "A parameter moves it, and it is sought along lines."
    STILL = "No parameter moves it, but it may lie on one that does."
    HIDDEN = "A parameter moves it where no line can follow."


class Switch(NamedTuple):
    """One step that is a switch.

    Attributes:
        kind: How it decides.
        role: What is done with it.
        size: Its number of levels, over all turns of any `scan` round it.
        rough: Whether those levels have kinks or jumps of their own.
        line: Where the user wrote it.
    """

    kind: Kind
    role: Role
    size: int
    rough: bool
    line: str


# By the number of a step: its switch, or those of each of its bodies.
Switches = dict[int, "Switch | list[Switches]"]


def listed(switches: Switches) -> Iterator[Switch]:
    """All of `switches`, in the order of the program."""
    for item in switches.values():
        if isinstance(item, Switch):
            yield item
        else:
            for inner in item:
                yield from listed(inner)


def _bodies(step: Step, values: Sequence[Any]) -> list[Body]:
    """The code within `step` that is searched. An estimator adds its own boundary term."""
    if step.name == ESTIMATOR:
        return [] if is_under(SAMPLING, step) else [Body(*read_body(step.params["jaxpr"]), PLAIN)]
    return [] if step.name in CUSTOM_RULES else PLAIN.bodies_of(step, values)


def _union(traits: Sequence[Trait]) -> Trait:
    return functools.reduce(operator.or_, traits, NONE)


class _Place(NamedTuple):
    """What is round the code that is being searched."""

    continuous: tuple[str, ...]
    hidden: bool
    values: Trait
    owner: str = OWN
    line: str = ""
    turns: int = 1


class Survey(NamedTuple):
    """The traits of a program's results, its switches, and the lines of its possible kinks."""

    results: list[Trait]
    switches: Switches
    kinks: list[str]


def _switch(step: Step, kind: Kind, traits: Trait, place: _Place) -> Switch | None:
    if not traits & _RANDOM or (kind.flat and Trait.ROUGH not in traits):
        return None
    size = kind.size * place.turns
    in_reach = traits & (Trait.SAMPLED | Trait.KEYED) == Trait.SAMPLED and size <= MAX_LEVELS
    if in_reach and not place.hidden:
        role = Role.MOVING if Trait.MOVED in traits else Role.STILL
    elif Trait.MOVED in traits:
        role = Role.HIDDEN
    else:
        return None
    if not size or any(part in call for call in jax_files(step) for part in place.continuous):
        return None
    return Switch(kind, role, size, Trait.ROUGH in traits, line_of(step, place.line))


def _looped(body: Body, traits: list[Trait], carry: slice, place: _Place, used: bool) -> Survey:
    """The survey of a loop's body, once what it carries has all the traits that it will get."""
    while True:
        found = _survey(body, traits, [used] * len(body.code.results), place)
        carried = [a | b for a, b in zip(traits[carry], found.results, strict=False)]
        if carried == traits[carry]:
            return found._replace(results=[*carried, *found.results[len(carried) :]])
        traits = [*traits[: carry.start], *carried, *traits[carry.stop :]]


def _within(
    step: Step, bodies: list[Body], traits: list[Trait], used: list[bool], place: _Place
) -> tuple[list[Trait], list[Survey]]:
    """The traits of the results of a step that has bodies, and the survey of each body."""
    if step.name in _CALLS:
        found = _survey(bodies[0], traits, used, place)
        return found.results, [found]
    if step.name == "scan":
        fixed, carried = scan_counts(step)
        place = place._replace(turns=place.turns * step.params["length"])
        found = _looped(bodies[0], traits, slice(fixed, fixed + carried), place, any(used))
        return found.results, [found]
    if step.name == "cond":
        each = [_survey(body, traits[1:], used, place) for body in bodies]
        results = zip(*(found.results for found in each), strict=True)
        return [_union([traits[0], *options]) for options in results], each
    middle, place = step.params["cond_nconsts"], place._replace(hidden=True)
    carry = slice(step.params["body_nconsts"], len(bodies[1].code.inputs))
    turn = _looped(bodies[1], traits[middle:], carry, place, any(used))
    going = _survey(bodies[0], [*traits[:middle], *turn.results], [any(used)], place)
    return [trait | going.results[0] for trait in turn.results], [going, turn]


def _opaque(step: Step, traits: list[Trait], used: list[bool], place: _Place) -> list[Survey]:
    """The surveys of any code in a step that has no rule, and so cannot be run for its levels."""
    if step.name in _AT_THEIR_WORD or not any(used):
        return []
    place, found = place._replace(hidden=True, line=line_of(step, place.line)), []
    for code, values in in_params(step):
        inputs = traits if len(traits) == len(code.inputs) else [_union(traits)] * len(code.inputs)
        found.append(_survey(Body(code, values, PLAIN), inputs, [True] * len(code.results), place))
    return found


def _passed_on(step: Step, traits: Trait) -> Trait:
    """The traits of the results of a step that is no switch."""
    if is_under(NODES, step) or (step.name in _FOREIGN and traits & _RANDOM):
        return traits & ~Trait.SAMPLED | Trait.KEYED
    if step.name == "stop_gradient":
        veiled = Trait.VEILED if Trait.SAMPLED in traits else NONE
        return traits & ~(Trait.MOVED | Trait.SAMPLED) | veiled
    return traits


def _survey(body: Body, inputs: Sequence[Trait], wanted: Sequence[bool], outer: _Place) -> Survey:
    code, known, switches, kinks = body.code, list(inputs), Switches(), []
    seams = functools.cache(lambda: Seams(code, body.values))

    def traits_at(place: int) -> Trait:
        if place >= 0:
            return known[place]
        traced = isinstance(body.values[~place], jax.Array) and is_inexact(code.values[~place])
        return outer.values if traced else NONE

    for number, (step, used) in enumerate(
        zip(code.steps, usage(code, tuple(wanted)).results, strict=True)
    ):
        operands = list(map(traits_at, step.operands))
        traits, place = _union(operands), outer._replace(owner=owner_of(step, outer.owner))
        theirs = place.owner in (USER, CHOICE) or is_under(DECLARED, step)
        kind = kind_of(step, used) if theirs else None
        if kind is not None:
            switch = _switch(step, kind, traits, place) if any(used) else None
            if switch and not is_under(DECLARED, step) and seams().is_seamless(number):
                kinks.append(switch.line)
            elif switch:
                switches[number] = switch
            continuous = (
                step.name in ("rem", "sort", "top_k") or "remainder" in step.params.values()
            )
            results = [traits & (~NONE if continuous else _LASTING) | Trait.ROUGH] * len(used)
        elif traits and (bodies := _bodies(step, body.values)):
            place = place._replace(line=line_of(step, place.line) if theirs else place.line)
            results, inner = _within(step, bodies, operands, used, place)
            kinks += [line for found in inner for line in found.kinks]
            if any(found.switches for found in inner):
                switches[number] = [found.switches for found in inner]
        else:
            if theirs and traits & _RANDOM and step.name in _BENDS:
                traits |= Trait.ROUGH
                kinks += [line_of(step, place.line)] * any(used)
            for found in _opaque(step, operands, used, place) if traits & _RANDOM else ():
                traits, kinks = traits | _union(found.results), kinks + found.kinks
                for within in listed(found.switches):
                    switches[number] = within._replace(kind=OPAQUE, size=place.turns)
            results = [_passed_on(step, traits)] * len(used)
        known += [
            trait if is_inexact(aval) else trait & _LASTING
            for trait, aval in zip(results, step.outputs, strict=True)
        ]
    return Survey(list(map(traits_at, code.results)), switches, kinks)


def survey(
    program: Program,
    inputs: Sequence[Trait],
    order: int = 1,
    hidden: bool = False,
    values: Trait = NONE,
) -> Survey:
    """Search `program`, whose inputs have these traits.

    A function with a derivative rule of its own is taken at its word, and is not searched.

    Args:
        program: Any program.
        inputs: The traits of its inputs.
        order: Which derivative of the user's integrand is wanted; `program` is the one before.
        hidden: Whether to take it that no line can follow any switch.
        values: The traits of the arrays that it closed over.
    """
    place = _Place(_CONTINUOUS if order == 1 else _SMOOTH, hidden, values)
    body = Body(program.code, program.values, PLAIN)
    found = _survey(body, inputs, [True] * len(body.code.results), place)
    return found._replace(kinks=list(filter(None, found.kinks)))
