"""Running a program for the limit states of its switches."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.primitives import zero_depending_on
from jaxmc._core.reductions import least
from jaxmc._trace.interpreter import PLAIN, Body, bind, loop_parts
from jaxmc._trace.jaxpr import Equation, Jaxpr, is_inexact
from jaxmc._trace.program import Program
from jaxmc._trace.scopes import SEALED, declare_hidden_switch, declare_kink, declare_switch, pruned
from jaxmc._trace.searching import SEARCHING
from jaxmc._trace.switches import Role, Sought, Switch, Switches, listed, selected, survey
from jaxmc._trace.traits import NONE, Trait


class LimitState(NamedTuple):
    """Where switches stand.

    Attributes:
        gap: The signed distance of each from its nearest threshold.
        number: The number of that threshold: the switch's `outcome` just above it.
    """

    gap: Array
    number: Array

    def outcome(self, strict: Any) -> Array:
        """A whole number that changes when a switch flips."""
        return self.number - (~((self.gap > 0) | ((self.gap == 0) & ~strict))).astype(
            self.gap.dtype
        )


def _record(switch: Switch, operands: Sequence[Any], dtype: Any) -> Any:
    """The limit state of `switch`; or if it is hidden, only a number that changes when it flips."""
    gap, number = switch.kind.measure(*map(jnp.asarray, operands))
    gap = gap.astype(dtype)
    limit_state = LimitState(gap, jnp.ones_like(gap) if number is None else number.astype(dtype))
    if switch.role is not Role.HIDDEN:
        return limit_state
    # Unequal weights, so that two flips in opposite directions seldom cancel.
    weights = (1 + np.arange(gap.size) % 3).astype(dtype).reshape(gap.shape) / 2
    outcome = jnp.nan_to_num(limit_state.outcome(np.bool_(switch.kind.strict)), posinf=0, neginf=0)
    return (weights * outcome).sum()


def _extreme(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    (terms,), (result,), axes = operands, eqn.outputs, eqn.params["axes"]
    if not jnp.issubdtype(result.dtype, jnp.floating) or not eqn.inputs[0].size:
        return bind(eqn, bodies, operands)
    rows = jnp.moveaxis(terms, axes, range(len(axes)))
    rows = rows.reshape(-1, *result.shape)
    return [least(rows) if eqn.name == "reduce_min" else -least(-rows)]


_STEADY = PLAIN.with_rules(reduce_min=_extreme, reduce_max=_extreme)


class _Recording(NamedTuple):
    """A body that gives its results, and then a record for each of its switches."""

    body: Body
    switches: Switches
    dtype: Any

    def __call__(self, *inputs: Any) -> list[Any]:
        results, records = _run(
            self.body.jaxpr, self.body.values, inputs, self.switches, self.dtype
        )
        return [*results, records]


def _through_while(eqn: Equation, bodies: list[_Recording], operands: Sequence[Any]) -> list[Any]:
    """The loop, carrying the sum of each switch's records. All of them are hidden.

    It was traced by `SEARCHING`, so its condition is one bool that its body has worked out.
    """
    going, turn, start = loop_parts(eqn, [bodies[0].body, bodies[1]], operands)

    def recorded(state: Any) -> Any:
        *moved, records = turn(state[0])
        # Each turn counts as well, since the loop's own condition holds at all but the last.
        return moved, state[1] + 1 + jnp.stack([record.sum() for record in records])

    sums = jnp.zeros(len(list(listed(bodies[1].switches))), bodies[1].dtype)
    results, sums = lax.while_loop(lambda state: going(state[0]), recorded, (start, sums))
    return [*results, list(sums)]


def _through(
    eqn: Equation,
    bodies: Sequence[Body],
    operands: Sequence[Any],
    inner: list[Switches],
    dtype: Any,
) -> list[Any]:
    """The results of an equation that has switches within it, and then their records."""
    recording: Any = [_Recording(*pair, dtype) for pair in zip(bodies, inner, strict=True)]
    if eqn.name == "scan":
        return list(PLAIN.rules["scan"](eqn, recording, operands))
    if eqn.name == "while":
        return _through_while(eqn, recording, operands)
    if eqn.name != "cond":
        return recording[0](*operands)
    # A limit state is followed into a branch that is not taken, as under vmap, so that it has no
    # holes.
    records = [record for body in recording if body.switches for record in body(*operands[1:])[-1]]
    return [*PLAIN.rules["cond"](eqn, bodies, operands), records]


def _run(
    jaxpr: Jaxpr, values: Sequence[Any], inputs: Sequence[Any], switches: Switches, dtype: Any
) -> tuple[list[Any], list[Any]]:
    records: list[Any] = []

    def watch(number: int, rule: Callable[..., Any], eqn: Equation, *given: Any) -> Sequence[Any]:
        item = switches.get(number)
        if isinstance(item, list):
            *results, inner = _through(eqn, given[0], given[1], item, dtype)
            records.extend(inner)
            return results
        if item is not None:
            records.append(_record(item, given[1], dtype))
        return rule(eqn, *given)

    return _STEADY.run(jaxpr, values, inputs, watch), records


def recorded_run(
    jaxpr: Jaxpr, values: Sequence[Any], inputs: Sequence[Any], switches: Switches, dtype: Any
) -> tuple[list[Any], dict[str, list[Any]]]:
    """The results of `jaxpr`; and by role, each flat `LimitState`, or a hidden switch's tally."""
    results, records = _run(jaxpr, values, inputs, switches, dtype)
    by_role: dict[str, list[Any]] = {role.name: [] for role in Role}
    for switch, record in zip(listed(switches), records, strict=True):
        finish = jnp.sum if switch.role is Role.HIDDEN else jnp.ravel
        by_role[switch.role.name].append(jax.tree.map(finish, record))
    return list(map(jnp.asarray, results)), by_role


def joined(limit_states: list[LimitState]) -> LimitState:
    """Flat `limit_states`, end to end."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *limit_states)


def searchable(program: Program) -> Program:
    """`program`, with our own calls opened and its loops bounded, as `recorded_run` needs."""
    return Program.of(partial(program, by=SEARCHING), *map(_blank, program.jaxpr.inputs))


def _blank(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def limit_states_of(program: Program, switches: Switches, dtype: Any) -> Program:
    """A program of the same inputs, for the flat limit state of each of `switches`, none hidden."""

    def limit_states(*inputs: Any) -> list[LimitState]:
        records = _run(program.jaxpr, program.values, inputs, switches, dtype)[1]
        return jax.tree.map(jnp.ravel, records)

    whole = Program.of(limit_states, *map(_blank, program.jaxpr.inputs))
    return whole.with_jaxpr(pruned(whole.jaxpr, declared=False))


def declare_limit_state(limit_state: LimitState, strict: Any, kink: bool = False) -> None:
    """`declare_switch` or `declare_kink`, for which a gap of zero is never below the threshold."""
    sign = np.where(strict, -1, 1).astype(limit_state.gap.dtype)
    (declare_kink if kink else declare_switch)(limit_state.gap * sign, limit_state.number * sign)


def declare_outer_switches(program: Program) -> None:
    """Declare the switches of an integrand that only what it closed over decides.

    Its integral may be part of another integrand. Those switches then flip with the outer sample,
    and the inner integral's derivative knows nothing of them. So do those that a discrete inner
    sample has a say in, but they have a limit state for each of its values.
    """
    avals, dtype = program.jaxpr.inputs, jnp.result_type(float)
    inputs = [Trait.KEYED | (Trait.VEILED if is_inexact(aval) else NONE) for aval in avals]

    def outer(program: Program) -> Switches:
        found = survey(program, inputs, Sought.KINKS, values=Trait.SAMPLED | Trait.MOVED).switches
        return selected(found, lambda own: Trait.VEILED not in own.traits)

    if not outer(program):
        return
    switches = outer(searched := searchable(program))
    moving = selected(switches, lambda own: own.role is Role.MOVING)
    with jax.named_scope(SEALED):
        limit_states = limit_states_of(searched, moving, dtype)(
            *(jnp.zeros(a.shape, a.dtype) for a in avals)
        )
    for switch, limit_state in zip(listed(moving), limit_states, strict=True):
        declare_limit_state(limit_state, switch.kind.strict, switch.kink)
    if any(own.role is Role.HIDDEN and not own.kink for own in listed(switches)):
        declare_hidden_switch(zero_depending_on(searched.values, dtype))
