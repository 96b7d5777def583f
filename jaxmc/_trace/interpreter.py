"""The one interpreter of jaxprs, and its rules for calls, loops, branches and side effects."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util

from jaxmc._core.autodiff import forbid_gradient
from jaxmc._core.tracing import is_stepwise
from jaxmc._trace import meshes
from jaxmc._trace.advice import locate
from jaxmc._trace.custom_rules import rebuilt
from jaxmc._trace.jaxpr import (
    CLOSED_CALL,
    CUSTOM_RULES,
    ESTIMATOR,
    PASS,
    WATCHED,
    Equation,
    Jaxpr,
    loop_counts,
    read_body,
    while_parts,
)
from jaxmc._trace.primitives import NAMED_CALLS
from jaxmc._trace.stages import STAGE

_LARGEST_INLINED = (
    16  # Equations. A larger jitted function stays one, so that it is traced only once.
)


@dataclass(frozen=True)
class Body:
    """Jaxpr with its values, as a function from its inputs to a list of results."""

    jaxpr: Jaxpr
    values: Sequence[Any]
    interpreter: Interpreter

    def __call__(self, *inputs: Any) -> list[Any]:
        return self.interpreter.run(self.jaxpr, self.values, inputs)


Rule = Callable[[Equation, Sequence[Body], Sequence[Any]], Sequence[Any]]
Watch = Callable[
    ..., Sequence[Any]
]  # Takes an equation's number and rule, then that rule's arguments.


@dataclass(frozen=True, eq=False)
class Interpreter:
    """A rule for each primitive that is not simply bound: `rule(eqn, bodies, operands)`."""

    rules: Mapping[str, Rule]
    default: Rule | None = None

    def with_rules(self, **rules: Rule) -> Interpreter:
        """An interpreter with further rules."""
        return replace(self, rules={**self.rules, **rules})

    def bodies_of(self, eqn: Equation, values: Sequence[Any]) -> list[Body]:
        """The bodies of `eqn`, given the values of the jaxpr that it is in."""
        bodies, start = [], eqn.first
        for jaxpr in eqn.bodies:
            bodies.append(Body(jaxpr, values[start : (start := start + len(jaxpr.values))], self))
        return bodies

    def run(
        self, jaxpr: Jaxpr, values: Sequence[Any], inputs: Sequence[Any], watch: Watch | None = None
    ) -> list[Any]:
        """The results of `jaxpr`. Its own equations, and not its bodies', go through `watch`."""
        known = list(inputs)

        def fetch(places: Sequence[int]) -> list[Any]:
            return [known[place] if place >= 0 else values[~place] for place in places]

        for number, eqn in enumerate(jaxpr.eqns):
            rule = self.rules.get(eqn.name, self.default or bind)
            with as_written(eqn):
                given = eqn, self.bodies_of(eqn, values), fetch(eqn.operands)
                known += rule(*given) if watch is None else watch(number, rule, *given)
        return fetch(jaxpr.results)


@contextlib.contextmanager
def as_written(eqn: Equation) -> Iterator[None]:
    """Errors and profiles name the line that made `eqn`; `debug_nans` sees a user's equations."""
    scope = source_info_util.current_name_stack() + eqn.source.name_stack
    watched = is_stepwise() and WATCHED in str(scope)
    with (
        source_info_util.user_context(eqn.source.traceback, name_stack=scope),
        jax.debug_nans(True) if watched else contextlib.nullcontext(),
    ):
        try:
            yield
        except Exception as error:
            locate(error, source_info_util.summarize(eqn.source))
            raise


def bind(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    """The rule for any primitive that has no other."""
    return eqn.bind(*operands, **meshes.unplaced(eqn.params))


def _called_from(
    call: Equation, number: int, rule: Rule, eqn: Equation, *given: Any
) -> Sequence[Any]:
    """A body's tracebacks end at its call, whose own is needed once the two are one program."""
    if eqn.source.traceback is None or call.source.traceback is None:
        return rule(eqn, *given)
    source = eqn.source.replace(traceback=eqn.source.traceback + call.source.traceback)
    with source_info_util.user_context(source.traceback):
        return rule(eqn._replace(source=source), *given)


def unfold(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    """The rule that puts the equations of a call's body in its place."""
    (body,) = bodies
    return body.interpreter.run(body.jaxpr, body.values, operands, partial(_called_from, eqn))


def inline(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    """The rule for a call: `unfold`, unless it is large or is known by its name."""
    jaxpr, interpreter = bodies[0].jaxpr, bodies[0].interpreter
    name = eqn.params.get("name", "")
    # Only an equation can read an array that stands for a reference.
    whole = jaxpr.size > _LARGEST_INLINED and jaxpr.names.isdisjoint(("get", "swap", "addupdate"))
    named = name in NAMED_CALLS or name == STAGE
    if not whole and not named:
        return unfold(eqn, bodies, operands)
    if interpreter not in jaxpr.derived:

        def call(inputs: list[Any], values: list[Any]) -> list[Any]:
            return interpreter.run(jaxpr, values, inputs)

        call.__name__ = name if named else call.__name__
        jaxpr.derived[interpreter] = jax.jit(call)
    return jaxpr.derived[interpreter](list(operands), list(bodies[0].values))


def _checkpoint(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    options = {"prevent_cse": bool(eqn.params["prevent_cse"]), "policy": eqn.params["policy"]}
    return jax.checkpoint(lambda: bodies[0](*operands), **options)()


def scan_counts(eqn: Equation) -> tuple[int, int]:
    """How many operands of a `scan` are fixed, and how many after those are carried."""
    return loop_counts(eqn.inputs, eqn.outputs, eqn.bodies[0].inputs, eqn.bodies[0].outputs)


def _scan(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    fixed, carried = scan_counts(eqn)

    def turn(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*operands[:fixed], *carry, *slices)
        return results[:carried], results[carried:]

    start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(turn, list(start), list(map(jnp.asarray, rows)), **options)
    return [*carry, *stacked]


def loop_parts(
    eqn: Equation, bodies: Sequence[Any], operands: Sequence[Any]
) -> tuple[Any, Any, Any]:
    """A `while` as its condition and its body, which take a list, and the list to start from."""
    tested, fixed, start = while_parts(eqn, operands)

    def going(carry: list[Any]) -> Any:
        return bodies[0](*tested, *carry)[0]

    def turn(carry: list[Any]) -> list[Any]:
        return list(bodies[1](*fixed, *carry))

    return going, turn, list(start)


def _while(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    going, turn, start = loop_parts(eqn, bodies, operands)
    if not bodies[0].jaxpr.outputs[0].shape:
        return lax.while_loop(going, turn, start)

    # A loop under `vmap` has a condition for each member, and those that are done stand still.
    def once(carry: list[Any]) -> list[Any]:
        return masked(going(carry), turn(carry), carry)

    return lax.while_loop(lambda carry: going(carry).any(), once, start)


def masked(live: Any, moved: list[Any], carry: list[Any]) -> list[Any]:
    """`moved` where `live` holds along the leading axes, and `carry` elsewhere."""
    masks = (lax.broadcast_in_dim(live, jnp.shape(a), range(live.ndim)) for a in moved)
    return list(map(lax.select, masks, moved, carry))


def branch(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    """The rule for `lax.cond`, `lax.switch` and `lax.platform_dependent`."""
    branches = [lambda body=body: body(*operands[1:]) for body in bodies]
    if (platforms := eqn.params.get("branches_platforms")) is None:
        return lax.switch(operands[0], branches)
    pairs = zip(platforms, branches, strict=True)
    named: Any = {name: run for names, run in pairs for name in names or ["default"]}
    return lax.platform_dependent(**named)


def _with_rule(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    (body,) = bodies
    if not eqn.params:
        message = "This estimator takes derivatives, so it must be staged with differentiates=True."
        return body(*forbid_gradient(list(operands), message))
    if meshes.traced_elsewhere(eqn):
        return rebuilt(eqn, body.values, operands, body.interpreter.run)
    return eqn.bind(*operands)


def _with_batching_rule(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Any:
    """A `custom_vmap` call. Its rule is traced when it is needed, so only its body has a place."""
    if not meshes.traced_elsewhere(eqn):
        return eqn.bind(*operands)
    body = jax.make_jaxpr(partial(PLAIN.run, *read_body(eqn.params["call"])))(list(operands))
    return eqn.bind(*operands, call=body)


def _estimator(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    if meshes.traced_elsewhere(eqn):
        return PLAIN.run(*read_body(eqn.params["jaxpr"]), operands)
    return eqn.bind(*operands)


def _print(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    """Under `vmap` JAX writes a debugging call out once for each sample. This loops over them."""
    if not operands:
        return eqn.bind()
    return jax.custom_batching.sequential_vmap(eqn.bind)(*lax.stop_gradient(list(operands)))


def _read_reference(
    eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]
) -> Sequence[Any]:
    """A reference that was closed over is among the values as the array that it held."""
    array, *indices = operands
    if isinstance(array, jax.Ref):
        return eqn.bind(*operands)
    for indexer in jax.tree.unflatten(eqn.params["tree"], indices):
        array = jnp.asarray(array)[indexer.indices]
    return [array]


def _write_reference(
    eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]
) -> Sequence[Any]:
    if not isinstance(operands[0], jax.Ref):
        raise TypeError(
            "A function may read a jax.Ref that it closes over, but not write to it: samples are "
            "evaluated in batches, and in no set order. Return the value instead."
        )
    return eqn.bind(*operands)


def _random(eqn: Equation, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
    """The one setting that changes a result and is no parameter of its primitive."""
    with eqn.context.manager:
        partitionable = jax.threefry_partitionable.value
    with jax.threefry_partitionable(partitionable):
        return bind(eqn, bodies, operands)


PLAIN = Interpreter(
    {
        "jit": inline,
        CLOSED_CALL: inline,
        "remat2": _checkpoint,
        "scan": _scan,
        "while": _while,
        "cond": branch,
        **dict.fromkeys((ESTIMATOR, PASS), _estimator),
        **dict.fromkeys(CUSTOM_RULES, _with_rule),
        "custom_vmap_call": _with_batching_rule,
        **dict.fromkeys(("debug_callback", "debug_print"), _print),
        "get": _read_reference,
        **dict.fromkeys(("swap", "addupdate"), _write_reference),
        **dict.fromkeys(("random_bits", "random_split"), _random),
        **meshes.RULES,
    }
)
