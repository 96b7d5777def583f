"""A jaxpr as a list of steps that holds none of the numbers and arrays it closed over."""

from __future__ import annotations

import functools
import itertools
import math
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

ESTIMATOR = "jaxmc"  # The name of every function that the cache compiles.
ON_HOST = "jaxmc_on_host"  # The name of the step that runs a NumPy function.
PASS = "jaxmc_pass"  # That of a pass over samples, within an estimator.
CLOSED_CALL = core.primitives.closed_call_p.name  # Versions of JAX name it differently.
WATCHED = "jaxmc_debug_nans"  # The scope of a user's steps, if they were traced under debug_nans.

# The parameters that hold a primitive's bodies. Any other primitive is bound just as it came.
_BODIES = {
    "jit": ("jaxpr",),
    CLOSED_CALL: ("call_jaxpr",),
    "remat2": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}
_PRODUCTS = ("dot_general", "conv_general_dilated")
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
CALLS = ("jit", CLOSED_CALL, "remat2", *CUSTOM_RULES)  # Steps that just run their one body.


class Step(NamedTuple):
    """One operation.

    Attributes:
        primitive: JAX's primitive.
        params: Its parameters, less any bodies. A call with a custom derivative rule keeps them
            all, or has none if the rule was dropped.
        operands: Where each operand is: `i` among the inputs and earlier results, or `~i` among the
            values.
        bodies: The code that it calls.
        first: Where the values of those bodies start.
        inputs, outputs: The abstract values of its operands and results.
        source, context: The line that made it, and JAX's settings at that time.
    """

    primitive: Any
    params: dict[str, Any]
    operands: tuple[int, ...]
    bodies: tuple[Code, ...]
    first: int
    inputs: tuple[Any, ...]
    outputs: tuple[Any, ...]
    source: Any
    context: Any

    @property
    def name(self) -> str:
        """The primitive's name, or `ESTIMATOR` for a call of one of our own."""
        name = self.primitive.name
        return ESTIMATOR if name == "jit" and not self.bodies else name

    def bind(self, *operands: Any, **changes: Any) -> list[Any]:
        """Apply the primitive just as it was traced, but for `changes` to its parameters."""
        params = self.primitive.get_bind_params(self.params | changes)
        results = self.primitive.bind(*operands, **params)
        return results if self.primitive.multiple_results else [results]


@dataclass(frozen=True, eq=False)
class Code:
    """Steps from inputs and values to results. The values are all that the function closed over.

    Attributes:
        inputs, outputs: The abstract value of each input, and of each result.
        values: That of each value, those of the steps' bodies included.
        literal: Whether each value is a number that was written into the program.
        steps: The operations, in order.
        results: Where each result is; see `Step.operands`.
        derived: What has been worked out from the code, kept for as long as it lives.
    """

    inputs: tuple[Any, ...]
    outputs: tuple[Any, ...]
    values: tuple[Any, ...]
    literal: tuple[bool, ...]
    steps: tuple[Step, ...]
    results: tuple[int, ...]
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The names of its steps, and of its bodies' steps."""
        inner = (body.names for step in self.steps for body in step.bodies)
        return frozenset(step.name for step in self.steps).union(*inner)

    @functools.cached_property
    def size(self) -> int:
        """The number of operations, those of all that it calls included."""
        return sum(1 + sum(body.size for body in called(step)) for step in self.steps)

    @functools.cached_property
    def starts(self) -> list[int]:
        """The place of each step's first result."""
        counts = (len(step.outputs) for step in self.steps)
        return list(itertools.accumulate(counts, initial=len(self.inputs)))[:-1]

    @functools.cached_property
    def makers(self) -> dict[int, Step]:
        """Each step, by the place of its first result."""
        return dict(zip(self.starts, self.steps, strict=True))

    def _varying(self, inputs: Sequence[bool]) -> Iterator[tuple[Step, list[bool]]]:
        """Each step that depends on the inputs marked, or on any, and its bodies' such marks."""
        marked = len(inputs) == len(self.inputs)
        varying = list(inputs) if marked else [True] * len(self.inputs)
        for step in self.steps:
            operands = [place >= 0 and varying[place] for place in step.operands]
            varying += [any(operands)] * len(step.outputs)
            if any(operands):
                # A loop's carry may start out constant and come to vary, so all its inputs count.
                operands = [] if step.name in ("scan", "while") else operands
                yield step, operands[1:] if step.name == "cond" else operands

    def footprint(self, varying_inputs: Sequence[bool] = ()) -> int:
        """The size of the largest array that depends on the inputs, or on those marked."""
        largest = 0
        for step, marks in self._varying(varying_inputs):
            inner = [body.footprint(marks) for body in called(step)]
            largest = max(largest, *map(_size, step.outputs), *inner, 0)
        return largest

    def residuals(self, varying_inputs: Sequence[bool] = (), share: float = 1 / 32) -> float:
        """A guess at how many of all such numbers reverse mode keeps.

        It keeps each product, and for every turn of a `scan` much of the rest. Outside one, XLA
        computes all but a small `share` again. It goes through no `while`; a pass keeps nothing.
        """
        total = 0.0
        for step, marks in self._varying(varying_inputs):
            size = sum(map(_size, filter(is_inexact, step.outputs)))
            total += size * (1 if step.name in _PRODUCTS else share)
            turns, inner = (step.params["length"], 1 / 4) if step.name == "scan" else (1, share)
            if step.name not in ("while", PASS):
                total += turns * sum(body.residuals(marks, inner) for body in called(step))
        return total

    def anew(self) -> Code:
        """The code, with nothing yet derived from the backward rules in it."""
        if "custom_vjp_call" not in self.names:
            return self
        steps = (s._replace(bodies=tuple(body.anew() for body in s.bodies)) for s in self.steps)
        return replace(self, steps=tuple(steps))

    def without_rules(self) -> Code:
        """The code with no custom derivative rule, and so with nothing that one closes over."""
        if self.names.isdisjoint(CUSTOM_RULES):
            return self
        if "without_rules" not in self.derived:
            steps = tuple(
                step._replace(
                    params={} if step.name in CUSTOM_RULES else step.params,
                    bodies=tuple(body.without_rules() for body in step.bodies),
                )
                for step in self.steps
            )
            self.derived["without_rules"] = replace(self, steps=steps)
        return self.derived["without_rules"]


def _size(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ()))


def is_float(aval: Any) -> bool:
    """Whether an abstract value is an array of real floats."""
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.floating)


def is_inexact(aval: Any) -> bool:
    """Whether it is one of floats, real or complex."""
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def is_jaxpr(item: Any) -> bool:
    """Whether `item` is a jaxpr, open or closed."""
    return isinstance(item, core.Jaxpr | core.ClosedJaxpr)


def _jaxprs(items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        if is_jaxpr(item):
            yield item
        elif isinstance(item, tuple):
            yield from _jaxprs(item)


def in_params(step: Step) -> list[tuple[Code, list[Any]]]:
    """The code and the values of each jaxpr among the parameters of `step`."""
    return list(map(read_body, _jaxprs(step.params.values())))


def called(step: Step) -> Sequence[Code]:
    """All the code that `step` holds."""
    return step.bodies or [code for code, _ in in_params(step)]


def _avals(atoms: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(atom.aval for atom in atoms)


def _snapshot(value: Any) -> Any:
    """`value` as it is now. A computation may read a NumPy array after the call has returned."""
    if isinstance(value, jax.Ref):
        return value[...]
    return value.copy() if isinstance(value, np.ndarray) else value


def read(traced: Any, bound: Sequence[Any] = ()) -> tuple[Code, list[Any]]:
    """The code of a jaxpr, and its values. Its last inputs become values too, those in `bound`."""
    jaxpr = getattr(traced, "jaxpr", traced)
    inputs = jaxpr.invars[: len(jaxpr.invars) - len(bound)]
    variables = [*jaxpr.constvars, *jaxpr.invars[len(inputs) :]]
    closed_over = dict(zip(variables, [*getattr(traced, "consts", ()), *bound], strict=True))
    places = {variable: place for place, variable in enumerate(inputs)}
    values: list[Any] = []
    avals: list[Any] = []
    literal: list[bool] = []

    def place_of(atom: Any) -> int:
        written = isinstance(atom, core.Literal)
        if not written and atom in places:
            return places[atom]
        values.append(_snapshot(atom.val if written else closed_over[atom]))
        avals.append(atom.aval)
        literal.append(written and not atom.aval.shape)
        if not written:
            places[atom] = -len(values)
        return -len(values)

    steps, count = [], len(inputs)
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name in _PRODUCTS and params["precision"] is None:  # From outside `full_precision`.
            params = params | {"precision": (lax.Precision.HIGHEST,) * 2}
        operands, first = tuple(map(place_of, equation.invars)), len(values)
        held = () if name == "jit" and params["name"] == ESTIMATOR else _BODIES.get(name, ())
        called = ("call_jaxpr",) if name in CUSTOM_RULES else held
        bodies = []
        for body, own in map(read_body, _jaxprs(params[key] for key in called)):
            bodies.append(body)
            values += own
            avals += body.values
            literal += body.literal
        places.update(
            zip(equation.outvars, range(count, count + len(equation.outvars)), strict=True)
        )
        count += len(equation.outvars)
        steps.append(
            Step(
                equation.primitive,
                {key: value for key, value in params.items() if key not in held},
                operands,
                tuple(bodies),
                first,
                _avals(equation.invars),
                _avals(equation.outvars),
                equation.source_info,
                equation.ctx,
            )
        )
    results = tuple(map(place_of, jaxpr.outvars))
    return Code(
        _avals(inputs), _avals(jaxpr.outvars), tuple(avals), tuple(literal), tuple(steps), results
    ), values


_bodies: weakref.WeakKeyDictionary[Any, tuple[Code, list[Any]]] = weakref.WeakKeyDictionary()


def read_body(traced: Any) -> tuple[Code, list[Any]]:
    """`read`, once for each jaxpr: JAX keeps that of a jitted function, and so it comes again."""
    if traced not in _bodies:
        _bodies[traced] = read(traced)
    return _bodies[traced]
