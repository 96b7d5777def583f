"""The one walk over a program, which finds its switches.

A *switch* is a step at which a float that varies decides something discrete. `primitives.py` says
which steps may be, and `traits.py` what each passes on.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxmc._program.code import CUSTOM_RULES, ESTIMATOR, Code, Step, in_params, is_inexact
from jaxmc._program.custom_rules import without_derivative
from jaxmc._program.gaps import MAX_LEVELS, OPAQUE, Kind
from jaxmc._program.interpreter import PLAIN, Body, scan_counts
from jaxmc._program.primitives import Form, Rule, Sign, rule_of
from jaxmc._program.scopes import CHOICE, DECLARED, OWN, SEALED, USER, is_under, line_of, owner_of
from jaxmc._program.seams import Seams
from jaxmc._program.searching import searched_code
from jaxmc._program.traits import (
    LASTING,
    NONE,
    NOWHERE,
    RANDOM,
    Known,
    Trait,
    constant,
    either,
    is_ruled_out,
    rough_result,
    smooth_result,
)
from jaxmc._program.usage import usage

if TYPE_CHECKING:
    from jaxmc._program.program import Program


_FEW_SQUARES = 8  # More are the terms of a sum, whose peak is at the zero of none.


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
        traits: What those levels depend on.
        line: Where the user wrote it.
        kink: Whether the program only bends there.
    """

    kind: Kind
    role: Role
    size: int
    traits: Trait
    line: str
    kink: bool = False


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


def selected(switches: Switches, wanted: Callable[[Switch], bool]) -> Switches:
    """Those of `switches` that are `wanted`."""
    kept = Switches()
    for number, item in switches.items():
        if isinstance(item, Switch):
            kept |= {number: item} if wanted(item) else {}
        elif any(inner := [selected(each, wanted) for each in item]):
            kept[number] = inner
    return kept


class Sought(enum.Enum):
    """What a walk looks for."""

    JUMPS = "Those that a derivative must allow for: not behind stop_gradient or a custom rule."
    KINKS = "Those jumps, and the kinks too."
    BREAKS = "Those, and the zeros of a few squares, where narrow peaks are: where to cut a rule."
    VALUES = "Any jump in the value."


@dataclass(frozen=True)
class _Place:
    """What is round the code that is being walked, and what all of the walk has found.

    Attributes:
        sought, hidden, values: See `survey`.
        owner: Whose code it is; see `owner_of`.
        line: The user's line that called it.
        turns: How many times it runs.
        trusted: Whether it is within a function whose derivative rule is taken at its word.
        sites: The zeros, poles and edges that are jumps.
        steps: See `Survey`.
    """

    sought: Sought
    hidden: bool
    values: Trait
    owner: str = OWN
    line: str = ""
    turns: int = 1
    trusted: bool = False
    sites: set[tuple[Code, int]] = field(default_factory=set)
    steps: list[tuple[Step, list[Trait]]] = field(default_factory=list)


class _Found(NamedTuple):
    results: list[Known]
    switches: Switches


def _switch(step: Step, kind: Kind, given: list[Known], place: _Place) -> Switch | None:
    traits, size = either(given[kind.reads]).traits, kind.size * place.turns
    if not size or not traits & RANDOM or (kind.flat and Trait.ROUGH not in traits):
        return None
    in_reach = traits & (Trait.SAMPLED | Trait.KEYED) == Trait.SAMPLED and size <= MAX_LEVELS
    # Declared levels are many and seldom jumps, so they are not worth a root each.
    spared = place.sought is Sought.BREAKS and is_under(DECLARED, step)
    if in_reach and not (place.hidden or spared or kind is OPAQUE):
        role = Role.MOVING if Trait.MOVED in traits else Role.STILL
    elif Trait.MOVED in traits or place.sought is Sought.VALUES:
        role = Role.HIDDEN
    else:
        return None
    return Switch(kind, role, size, traits, line_of(step, place.line))


def _looped(body: Body, given: list[Known], carry: slice, place: _Place, used: bool) -> _Found:
    """The walk of a loop's body, once all that will be true of what it carries is known."""
    while True:
        found = _walk(body, given, [used] * len(body.code.results), place)
        carried = list(map(either, zip(given[carry], found.results, strict=False)))
        if carried == given[carry]:
            return found._replace(results=[*carried, *found.results[len(carried) :]])
        given = [*given[: carry.start], *carried, *given[carry.stop :]]


def _within(
    step: Step, bodies: list[Body], given: list[Known], used: list[bool], place: _Place
) -> tuple[list[Known], list[_Found]]:
    """The results of a step that has bodies, and the walk of each body."""
    if step.name == "scan":
        fixed, carried = scan_counts(step)
        place = replace(place, turns=place.turns * step.params["length"])
        found = _looped(bodies[0], given, slice(fixed, fixed + carried), place, any(used))
        return found.results, [found]
    if step.name == "cond":
        each = [_walk(body, given[1:], used, place) for body in bodies]
        results = zip(*(found.results for found in each), strict=True)
        return [either(options).having(given[0].traits) for options in results], each
    if step.name != "while":
        found = _walk(bodies[0], given, used, place)
        return found.results, [found]
    middle, place = step.params["cond_nconsts"], replace(place, hidden=True)
    carry = slice(step.params["body_nconsts"], len(bodies[1].code.inputs))
    turn = _looped(bodies[1], given[middle:], carry, place, any(used))
    going = _walk(bodies[0], [*given[:middle], *turn.results], [any(used)], place)
    return [result.having(going.results[0].traits) for result in turn.results], [going, turn]


def _held(step: Step, given: list[Known], place: _Place) -> tuple[Known, Switch | None]:
    """The result of a step whose code cannot be run for its levels, and any switch in that."""
    result, switch, place = either(given), None, replace(place, hidden=True)
    for code, values in in_params(step):
        inputs = given if len(given) == len(code.inputs) else [result] * len(code.inputs)
        found = _walk(Body(code, values, PLAIN), inputs, [True] * len(code.results), place)
        result = either([result, *found.results])
        switch = next((each for each in listed(found.switches) if not each.kink), switch)
    return result._replace(sign=Sign.ANY), switch and switch._replace(kind=OPAQUE, size=place.turns)


def _own_switch(
    step: Step, rule: Rule, given: list[Known], used: list[bool], site: bool, place: _Place
) -> Switch | None:
    """The switch that a user's step is, if any. It is a `site` if later steps make it jump."""
    jumps = rule.form in (Form.JUMP, Form.CUT) and not is_ruled_out(rule, given)
    jumps = (jumps and not place.trusted) or site
    if place.sought is Sought.VALUES and rule.form is Form.FOREIGN:
        return _switch(step, OPAQUE, given, place)
    if place.sought is Sought.VALUES and step.name in ("eq", "ne"):
        return None  # Nearly always a guard at one point, as for sin(x) / x.
    bends = rule.form is Form.KINK and place.sought in (Sought.KINKS, Sought.BREAKS)
    few = step.inputs[0].size * place.turns <= _FEW_SQUARES
    peaks = rule.form is Form.EVEN and place.sought is Sought.BREAKS and few
    if not rule.level or not (jumps or bends or peaks):
        return None
    kind = rule.level(step, used)
    switch = kind and _switch(step, kind, given, place)
    return switch and switch._replace(kink=not jumps)


def _ruled(
    step: Step, body: Body, given: list[Known], used: list[bool], result: Known, place: _Place
) -> tuple[list[Known], list[Switches]]:
    """The results of a call with a derivative rule, and the switches within that count.

    The rule is taken at its word, but for a result that is constant between jumps, and to which it
    gives no derivative: the sign of `slogdet`, or an integer.
    """
    found = _walk(body, given, used, replace(place, trusted=place.sought is not Sought.VALUES))
    pairs = zip(used, found.results, strict=True)
    steps = [u and own.traits & (Trait.ROUGH | Trait.MOVED) == Trait.ROUGH for u, own in pairs]
    switches, forward = found.switches, step.name == "custom_jvp_call" and step.params
    if any(steps) and forward and Trait.MOVED in result.traits:
        silent = [a and b for a, b in zip(steps, without_derivative(step), strict=True)]
        switches = _walk(body, given, silent, place).switches if any(silent) else switches
    # What its body does with gradients means nothing, but its values are as they are.
    results = [
        result.having(own.traits & Trait.SINGULAR)._replace(sign=own.sign, zeros=own.zeros)
        for own in found.results
    ]
    return results, [switches]


def _step(
    body: Body, number: int, given: list[Known], used: list[bool], outer: _Place
) -> tuple[list[Known], Switch | list[Switches] | None]:
    """The results of one step, and its switch or those within it."""
    step, site = body.code.steps[number], (body.code, number)
    rule, owner = rule_of(step, used), owner_of(step, outer.owner)
    theirs = owner in (USER, CHOICE) or is_under(DECLARED, step) or outer.sought is Sought.VALUES
    place, traits = replace(outer, owner=owner), either(given).traits

    def inside(**changes: Any) -> _Place:
        return replace(place, line=line_of(step, place.line) if theirs else place.line, **changes)

    if rule is None:
        if not traits:
            return [Known()] * len(used), None
        results, inner = _within(step, PLAIN.bodies_of(step, body.values), given, used, inside())
        return results, [found.switches for found in inner]
    result, switch = smooth_result(step, rule, given, body.code), None
    searched = owner != SEALED and place.sought is not Sought.VALUES
    if step.name == ESTIMATOR and traits and any(used) and searched:
        code, values = searched_code(step)
        found = _walk(Body(code, values, PLAIN), given, used[: len(code.results)], inside())
        rough = Trait.ROUGH if any(is_under(DECLARED, own) for own in code.steps) else NONE
        results = found.results or [Known(traits)] * len(used)
        return [own.having(rough) for own in results], [found.switches]
    if step.name == ESTIMATOR:
        return [Known(traits | Trait.SINGULAR if traits else NONE)] * len(used), None
    if rule.form is Form.CALL and traits & RANDOM and any(used):
        result, switch = _held(step, given, inside())
    elif theirs and traits & RANDOM and any(used):
        result, sites = rough_result(step, rule, given, result, frozenset([site]))
        switch = _own_switch(step, rule, given, used, site in place.sites, place)
        place.sites.update(NOWHERE if place.trusted else sites)
    if step.name in CUSTOM_RULES and theirs and traits and len(given) == len(step.bodies[0].inputs):
        return _ruled(step, PLAIN.bodies_of(step, body.values)[0], given, used, result, inside())
    return [result] * len(used), switch


def _walk(body: Body, inputs: Sequence[Known], wanted: Sequence[bool], place: _Place) -> _Found:
    code, switches = body.code, Switches()
    known = [own.named((code, i), code.inputs[i]) for i, own in enumerate(inputs)]

    def at(where: int) -> Known:
        if where >= 0:
            return known[where]
        return constant(body.values[~where], code.values[~where], place.values)

    usages = usage(code, tuple(wanted), place.sought is not Sought.VALUES).results
    for number, (step, used) in enumerate(zip(code.steps, usages, strict=True)):
        given = list(map(at, step.operands))
        place.steps.append((step, [own.traits for own in given]))
        results, found = _step(body, number, given, used, place)
        if isinstance(found, Switch) or (found and any(found)):
            switches[number] = found
        scalars = either(given).scalars
        for own, aval in zip(results, step.outputs, strict=True):
            kept = own._replace(scalars=scalars if own.traits & RANDOM else NOWHERE)
            kept = kept if is_inexact(aval) else Known(own.traits & LASTING)
            known.append(kept.named((code, len(known)), aval))
    seams = functools.cache(lambda: Seams(code, body.values, at))
    for number, used in enumerate(usage(code, tuple(wanted)).results):
        step, switch = code.steps[number], switches.get(number)
        edges = either(map(at, step.operands)).edges if any(used) else NOWHERE
        if isinstance(switch, Switch) and not (switch.kink or is_under(DECLARED, step)):
            if seams().is_seamless(number):
                switches[number] = switch._replace(kink=True)
                edges -= seams().passed_on(number, False)
            place.sites.update(edges)
        elif edges and not place.trusted and step.name in ("ne", "eq", "is_finite"):
            place.sites.update(edges - seams().passed_on(number, step.name == "ne"))
    return _Found(list(map(at, code.results)), switches)


class Survey(NamedTuple):
    """What a walk found.

    Attributes:
        traits: Those of all the results together.
        switches: The switches.
        steps: Each step, perhaps more than once, and the traits of its operands.
    """

    traits: Trait
    switches: Switches
    steps: list[tuple[Step, list[Trait]]]


def survey(
    program: Program,
    inputs: Sequence[Trait],
    sought: Sought = Sought.JUMPS,
    hidden: bool = False,
    values: Trait = NONE,
) -> Survey:
    """Walk `program`, whose inputs have these traits.

    Args:
        program: Any program.
        inputs: The traits of its inputs.
        sought: Which switches to list.
        hidden: Whether to take it that no line can follow any switch.
        values: The traits of the arrays that it closed over.
    """
    place, body = _Place(sought, hidden, values), Body(program.code, program.values, PLAIN)
    given = list(map(Known, inputs)), [True] * len(body.code.results), place
    found = _walk(body, *given)
    if place.sites:  # These were passed before it was known that they matter.
        found = _walk(body, *given)
    kinks = sought in (Sought.KINKS, Sought.BREAKS)
    switches = selected(found.switches, lambda own: kinks or not own.kink)
    return Survey(either(found.results).traits, switches, place.steps)
