"""The one walk over a program, which finds its switches.

A *switch* is an equation at which a float that varies decides something discrete. `primitives.py`
says which equations may be, and `traits.py` what each passes on.
"""

import contextlib
import enum
import functools
import os
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.module import PyTree
from jaxmc._trace.continuity import Seams
from jaxmc._trace.custom_rules import without_derivative
from jaxmc._trace.gaps import MAX_LIMIT_STATES, OPAQUE, Kind
from jaxmc._trace.interpreter import PLAIN, Body, scan_counts
from jaxmc._trace.jaxpr import (
    CUSTOM_RULES,
    ESTIMATOR,
    ON_HOST,
    Equation,
    Jaxpr,
    in_params,
    is_inexact,
)
from jaxmc._trace.primitives import Form, Rule, Sign, rule_of
from jaxmc._trace.program import Program, trace
from jaxmc._trace.scopes import (
    CHOICE,
    DECLARED,
    OWN,
    SAMPLING,
    SEALED,
    USER,
    is_under,
    line_of,
    owner_of,
    usage,
)
from jaxmc._trace.searching import searched_jaxpr
from jaxmc._trace.traits import (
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

_FEW_SQUARES = 8  # More are the terms of a sum, whose peak is at the zero of none.


class Role(enum.Enum):
    """What is done with a switch."""

    MOVING = "A parameter moves it, and it is sought along lines."
    STILL = "No parameter moves it, but it may lie on one that does."
    HIDDEN = "A parameter moves it where no line can follow."


class Switch(NamedTuple):
    """One equation that is a switch.

    Attributes:
        kind: How it decides.
        role: What is done with it.
        size: Its number of limit states, over all turns of any `scan` round it.
        traits: What those limit states depend on.
        line: Where the user wrote it.
        kink: Whether the program only bends there.
    """

    kind: Kind
    role: Role
    size: int
    traits: Trait
    line: str
    kink: bool = False


# By the number of an equation: its switch, or those of each of its bodies.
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
    """What is round the jaxpr that is being walked, and what all of the walk has found.

    Attributes:
        sought, hidden, values: See `survey`.
        owner: Whose jaxpr it is; see `owner_of`.
        line: The user's line that called it.
        turns: How many times it runs.
        trusted: Whether it is within a function whose derivative rule is taken at its word.
        sites: The zeros, poles and edges that are jumps.
        eqns: See `Survey`.
    """

    sought: Sought
    hidden: bool
    values: Trait
    owner: str = OWN
    line: str = ""
    turns: int = 1
    trusted: bool = False
    sites: set[tuple[Jaxpr, int]] = field(default_factory=set)
    eqns: list[tuple[Equation, list[Trait]]] = field(default_factory=list)


class _Found(NamedTuple):
    results: list[Known]
    switches: Switches


def _switch(eqn: Equation, kind: Kind, given: list[Known], place: _Place) -> Switch | None:
    traits, size = either(given[kind.reads]).traits, kind.size * place.turns
    if not size or not traits & RANDOM or (kind.flat and Trait.ROUGH not in traits):
        return None
    in_reach = traits & (Trait.SAMPLED | Trait.KEYED) == Trait.SAMPLED and size <= MAX_LIMIT_STATES
    # Declared limit states are many and seldom jumps, so they are not worth a root each.
    spared = place.sought is Sought.BREAKS and is_under(DECLARED, eqn)
    if in_reach and not (place.hidden or spared or kind is OPAQUE):
        role = Role.MOVING if Trait.MOVED in traits else Role.STILL
    elif Trait.MOVED in traits or place.sought is Sought.VALUES:
        role = Role.HIDDEN
    else:
        return None
    return Switch(kind, role, size, traits, line_of(eqn, place.line))


def _looped(body: Body, given: list[Known], carry: slice, place: _Place, used: bool) -> _Found:
    """The walk of a loop's body, once all that will be true of what it carries is known."""
    while True:
        found = _walk(body, given, [used] * len(body.jaxpr.results), place)
        carried = list(map(either, zip(given[carry], found.results, strict=False)))
        if carried == given[carry]:
            return found._replace(results=[*carried, *found.results[len(carried) :]])
        given = [*given[: carry.start], *carried, *given[carry.stop :]]


def _within(
    eqn: Equation, bodies: list[Body], given: list[Known], used: list[bool], place: _Place
) -> tuple[list[Known], list[_Found]]:
    """The results of an equation that has bodies, and the walk of each body."""
    if eqn.name == "scan":
        fixed, carried = scan_counts(eqn)
        place = replace(place, turns=place.turns * eqn.params["length"])
        found = _looped(bodies[0], given, slice(fixed, fixed + carried), place, any(used))
        return found.results, [found]
    if eqn.name == "cond":
        each = [_walk(body, given[1:], used, place) for body in bodies]
        results = zip(*(found.results for found in each), strict=True)
        return [either(options).having(given[0].traits) for options in results], each
    if eqn.name != "while":
        found = _walk(bodies[0], given, used, place)
        return found.results, [found]
    middle, place = eqn.params["cond_nconsts"], replace(place, hidden=True)
    carry = slice(eqn.params["body_nconsts"], len(bodies[1].jaxpr.inputs))
    turn = _looped(bodies[1], given[middle:], carry, place, any(used))
    going = _walk(bodies[0], [*given[:middle], *turn.results], [any(used)], place)
    return [result.having(going.results[0].traits) for result in turn.results], [going, turn]


def _held(eqn: Equation, given: list[Known], place: _Place) -> tuple[Known, Switch | None]:
    """The result of an equation that cannot be run for its limit states, and any switch in it."""
    result, switch, place = either(given), None, replace(place, hidden=True)
    for jaxpr, values in in_params(eqn):
        inputs = given if len(given) == len(jaxpr.inputs) else [result] * len(jaxpr.inputs)
        found = _walk(Body(jaxpr, values, PLAIN), inputs, [True] * len(jaxpr.results), place)
        result = either([result, *found.results])
        switch = next((each for each in listed(found.switches) if not each.kink), switch)
    return result._replace(sign=Sign.ANY), switch and switch._replace(kind=OPAQUE, size=place.turns)


def _own_switch(
    eqn: Equation, rule: Rule, given: list[Known], used: list[bool], site: bool, place: _Place
) -> Switch | None:
    """The switch that a user's equation is, if any. It is a `site` if later ones make it jump."""
    jumps = rule.form in (Form.JUMP, Form.CUT) and not is_ruled_out(rule, given)
    jumps = (jumps and not place.trusted) or site
    if place.sought is Sought.VALUES and rule.form is Form.FOREIGN:
        return _switch(eqn, OPAQUE, given, place)
    if place.sought is Sought.VALUES and eqn.name in ("eq", "ne"):
        return None  # Nearly always a guard at one point, as for sin(x) / x.
    bends = rule.form is Form.KINK and place.sought in (Sought.KINKS, Sought.BREAKS)
    few = eqn.inputs[0].size * place.turns <= _FEW_SQUARES
    peaks = rule.form is Form.EVEN and place.sought is Sought.BREAKS and few
    if not rule.limit_state or not (jumps or bends or peaks):
        return None
    kind = rule.limit_state(eqn, used)
    switch = kind and _switch(eqn, kind, given, place)
    return switch and switch._replace(kink=not jumps)


def _ruled(
    eqn: Equation, body: Body, given: list[Known], used: list[bool], result: Known, place: _Place
) -> tuple[list[Known], list[Switches]]:
    """The results of a call with a derivative rule, and the switches within that count.

    The rule is taken at its word, but for a result that is constant between jumps, and to which it
    gives no derivative: the sign of `slogdet`, or an integer.
    """
    found = _walk(body, given, used, replace(place, trusted=place.sought is not Sought.VALUES))
    pairs = zip(used, found.results, strict=True)
    stepped = [u and own.traits & (Trait.ROUGH | Trait.MOVED) == Trait.ROUGH for u, own in pairs]
    switches, forward = found.switches, eqn.name == "custom_jvp_call" and eqn.params
    if any(stepped) and forward and Trait.MOVED in result.traits:
        silent = [a and b for a, b in zip(stepped, without_derivative(eqn), strict=True)]
        switches = _walk(body, given, silent, place).switches if any(silent) else switches
    # What its body does with gradients means nothing, but its values are as they are.
    results = [
        result.having(own.traits & Trait.SINGULAR)._replace(sign=own.sign, zeros=own.zeros)
        for own in found.results
    ]
    return results, [switches]


def _equation(
    body: Body, number: int, given: list[Known], used: list[bool], outer: _Place
) -> tuple[list[Known], Switch | list[Switches] | None]:
    """The results of one equation, and its switch or those within it."""
    eqn, site = body.jaxpr.eqns[number], (body.jaxpr, number)
    rule, owner = rule_of(eqn, used), owner_of(eqn, outer.owner)
    theirs = owner in (USER, CHOICE) or is_under(DECLARED, eqn) or outer.sought is Sought.VALUES
    place, traits = replace(outer, owner=owner), either(given).traits

    def inside(**changes: Any) -> _Place:
        return replace(place, line=line_of(eqn, place.line) if theirs else place.line, **changes)

    if rule is None:
        if not traits:
            return [Known()] * len(used), None
        results, inner = _within(eqn, PLAIN.bodies_of(eqn, body.values), given, used, inside())
        return results, [found.switches for found in inner]
    result, switch = smooth_result(eqn, rule, given, body.jaxpr), None
    searched = owner != SEALED and place.sought is not Sought.VALUES
    if eqn.name == ESTIMATOR and traits and any(used) and searched:
        jaxpr, values = searched_jaxpr(eqn)
        found = _walk(Body(jaxpr, values, PLAIN), given, used[: len(jaxpr.results)], inside())
        rough = Trait.ROUGH if any(is_under(DECLARED, own) for own in jaxpr.eqns) else NONE
        results = found.results or [Known(traits)] * len(used)
        return [own.having(rough) for own in results], [found.switches]
    if eqn.name == ESTIMATOR:
        return [Known(traits | Trait.SINGULAR if traits else NONE)] * len(used), None
    if rule.form is Form.CALL and traits & RANDOM and any(used):
        result, switch = _held(eqn, given, inside())
    elif theirs and traits & RANDOM and any(used):
        result, sites = rough_result(eqn, rule, given, result, frozenset([site]))
        switch = _own_switch(eqn, rule, given, used, site in place.sites, place)
        place.sites.update(NOWHERE if place.trusted else sites)
    if eqn.name in CUSTOM_RULES and theirs and traits and len(given) == len(eqn.bodies[0].inputs):
        return _ruled(eqn, PLAIN.bodies_of(eqn, body.values)[0], given, used, result, inside())
    return [result] * len(used), switch


def _walk(body: Body, inputs: Sequence[Known], wanted: Sequence[bool], place: _Place) -> _Found:
    jaxpr, switches = body.jaxpr, Switches()
    known = [own.named((jaxpr, i), jaxpr.inputs[i]) for i, own in enumerate(inputs)]

    def at(where: int) -> Known:
        if where >= 0:
            return known[where]
        return constant(body.values[~where], jaxpr.values[~where], place.values)

    usages = usage(jaxpr, tuple(wanted), place.sought is not Sought.VALUES).results
    for number, (eqn, used) in enumerate(zip(jaxpr.eqns, usages, strict=True)):
        given = list(map(at, eqn.operands))
        place.eqns.append((eqn, [own.traits for own in given]))
        results, found = _equation(body, number, given, used, place)
        if isinstance(found, Switch) or (found and any(found)):
            switches[number] = found
        scalars = either(given).scalars
        for own, aval in zip(results, eqn.outputs, strict=True):
            kept = own._replace(scalars=scalars if own.traits & RANDOM else NOWHERE)
            kept = kept if is_inexact(aval) else Known(own.traits & LASTING)
            known.append(kept.named((jaxpr, len(known)), aval))
    seams = functools.cache(lambda: Seams(jaxpr, body.values, at))
    for number, used in enumerate(usage(jaxpr, tuple(wanted)).results):
        eqn, switch = jaxpr.eqns[number], switches.get(number)
        edges = either(map(at, eqn.operands)).edges if any(used) else NOWHERE
        if isinstance(switch, Switch) and not (switch.kink or is_under(DECLARED, eqn)):
            if seams().is_seamless(number):
                switches[number] = switch._replace(kink=True)
                edges -= seams().passed_on(number, False)
            place.sites.update(edges)
        elif edges and not place.trusted and eqn.name in ("ne", "eq", "is_finite"):
            place.sites.update(edges - seams().passed_on(number, eqn.name == "ne"))
    return _Found(list(map(at, jaxpr.results)), switches)


class Survey(NamedTuple):
    """What a walk found.

    Attributes:
        traits: Those of all the results together.
        switches: The switches.
        eqns: Each equation, perhaps more than once, and the traits of its operands.
    """

    traits: Trait
    switches: Switches
    eqns: list[tuple[Equation, list[Trait]]]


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
    place, body = _Place(sought, hidden, values), Body(program.jaxpr, program.values, PLAIN)
    given = list(map(Known, inputs)), [True] * len(body.jaxpr.results), place
    found = _walk(body, *given)
    if place.sites:  # These were passed before it was known that they matter.
        found = _walk(body, *given)
    kinks = sought in (Sought.KINKS, Sought.BREAKS)
    switches = selected(found.switches, lambda own: kinks or not own.kink)
    return Survey(either(found.results).traits, switches, place.eqns)


def _varying(program: Program, inputs: slice) -> Survey:
    """The survey of values, in which all that depends on these `inputs` is `KEYED`."""
    places = range(len(program.jaxpr.inputs))
    traits = [Trait.KEYED if place in places[inputs] else NONE for place in places]
    return survey(program, traits, Sought.VALUES)


def may_jump(program: Program) -> bool:
    """Whether `program` may jump as its inputs change."""
    return bool(_varying(program, slice(None)).switches)


def may_diverge(program: Program, samples: int) -> bool:
    """Whether an equation that is singular somewhere depends on the first `samples` inputs."""
    found = _varying(program, slice(samples))
    traits = [found.traits, *(own for _, operands in found.eqns for own in operands)]
    return any(Trait.SINGULAR in own for own in traits)


def may_be_infinite(program: Program) -> bool:
    """Whether a result of `program` may be infinite, by a choice, a singularity or an overflow."""
    found = _varying(program, slice(None))
    return bool(found.switches or found.traits & (Trait.SINGULAR | Trait.EXPONENTIAL))


def reaches_host(program: Program, samples: int) -> bool:
    """Whether a function on the host is given anything of the inputs after the first `samples`."""
    eqns = _varying(program, slice(samples, None)).eqns
    return any(eqn.name == ON_HOST and any(operands) for eqn, operands in eqns)


def unread_inputs(jaxpr: Jaxpr) -> list[bool]:
    """Which inputs no equation reads, and no result is."""
    read = {place for eqn in jaxpr.eqns for place in eqn.operands}.union(jaxpr.results)
    return [place not in read for place in range(len(jaxpr.inputs))]


def _is_key(aval: Any) -> bool:
    legacy = aval.dtype == np.uint32 and aval.shape[-1:] in ((2,), (4,))
    return legacy or jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)


def has_fixed_key(program: Program, samples: int | None = None) -> bool:
    """Whether an estimator in `program` has a key that its first `samples` inputs miss."""
    if ESTIMATOR not in program.jaxpr.names:
        return False
    for eqn, operands in _varying(program, slice(samples)).eqns:
        if eqn.name == ESTIMATOR and is_under(SAMPLING, eqn):
            keys = [own for aval, own in zip(eqn.inputs, operands, strict=True) if _is_key(aval)]
            if keys and not keys[0]:
                return True
    return False


def warn_of_fixed_keys(program: Program, name: str, samples: int) -> None:
    """Say why the estimate of `program` will be flagged, if it `has_fixed_key`."""
    if has_fixed_key(program, samples):
        message = (
            f"{name} calls an estimator whose key does not vary with the sample. Every sample then "
            "has the same inner error, which the outer error bar leaves out, so the estimate is "
            "flagged. Write the two as one integral with Chain, as in Chain(Box(0.0, 1.0), lambda "
            "y: Box(0.0, y)), or use nested for a nonlinear function of the inner mean. To nest by "
            "hand, give each sample a key of its own with Joint and Simulator(lambda key: key)."
        )
        warnings.warn(message, stacklevel=users_stacklevel())


def users_stacklevel() -> int:
    """How many frames up from its caller the first one outside this package and JAX is."""
    ours = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], *jax.__path__))
    ours += (contextlib.__file__,)
    frames = traceback.extract_stack()[-2::-1]
    return 1 + next((i for i, f in enumerate(frames) if not f.filename.startswith(ours)), 0)


def trace_integrand(
    name: str, function: Any, like: PyTree, *inputs: PyTree, **options: Any
) -> Program:
    """`trace`, for a function whose values on samples shaped as `like` are to be averaged."""
    program = trace(name, function, like, *inputs, **options)
    warn_of_fixed_keys(program, name, len(jax.tree.leaves(like)))
    return program
