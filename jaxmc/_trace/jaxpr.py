"""A jaxpr as a list of equations that holds none of the numbers and arrays it closed over."""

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
from jax.interpreters import partial_eval

ESTIMATOR = "jaxmc"  # The name of every function that the cache compiles.
ON_HOST = "jaxmc_on_host"  # The name of the equation that runs a NumPy function.
PASS = "jaxmc_pass"  # That of a pass over samples, within an estimator.
CLOSED_CALL = core.primitives.closed_call_p.name  # Versions of JAX name it differently.
WATCHED = (
    "jaxmc_debug_nans"  # The scope of a user's equations, if they were traced under debug_nans.
)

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
CALLS = ("jit", CLOSED_CALL, "remat2", *CUSTOM_RULES)  # Equations that just run their one body.


class Equation(NamedTuple):
    """One operation.

    Attributes:
        primitive: JAX's primitive.
        params: Its parameters, less any bodies. A call with a custom derivative rule keeps them
            all, or has none if the rule was dropped.
        operands: Where each operand is: `i` among the inputs and earlier results, or `~i` among the
            values.
        bodies: The jaxprs that it calls.
        first: Where the values of those bodies start.
        inputs, outputs: The abstract values of its operands and results.
        source, context: The line that made it, and JAX's settings at that time.
    """

    primitive: Any
    params: dict[str, Any]
    operands: tuple[int, ...]
    bodies: tuple[Jaxpr, ...]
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
class Jaxpr:
    """Equations from inputs and values to results. The values are all that it closed over.

    Attributes:
        inputs, outputs: The abstract value of each input, and of each result.
        values: That of each value, those of the equations' bodies included.
        literal: Whether each value is a number that was written into the program.
        eqns: The operations, in order.
        results: Where each result is; see `Equation.operands`.
        derived: What has been worked out from the jaxpr, kept for as long as it lives.
    """

    inputs: tuple[Any, ...]
    outputs: tuple[Any, ...]
    values: tuple[Any, ...]
    literal: tuple[bool, ...]
    eqns: tuple[Equation, ...]
    results: tuple[int, ...]
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The names of its equations, and of its bodies' equations."""
        inner = (body.names for eqn in self.eqns for body in eqn.bodies)
        return frozenset(eqn.name for eqn in self.eqns).union(*inner)

    @functools.cached_property
    def size(self) -> int:
        """The number of operations, those of all that it calls included."""
        return sum(1 + sum(body.size for body in called(eqn)) for eqn in self.eqns)

    @functools.cached_property
    def starts(self) -> list[int]:
        """The place of each equation's first result."""
        counts = (len(eqn.outputs) for eqn in self.eqns)
        return list(itertools.accumulate(counts, initial=len(self.inputs)))[:-1]

    @functools.cached_property
    def makers(self) -> dict[int, Equation]:
        """Each equation, by the place of its first result."""
        return dict(zip(self.starts, self.eqns, strict=True))

    def _varying(self, inputs: Sequence[bool]) -> Iterator[tuple[Equation, list[bool]]]:
        """Each equation that depends on the inputs marked, or on any, and its bodies' marks."""
        marked = len(inputs) == len(self.inputs)
        varying = list(inputs) if marked else [True] * len(self.inputs)
        for eqn in self.eqns:
            operands = [place >= 0 and varying[place] for place in eqn.operands]
            varying += [any(operands)] * len(eqn.outputs)
            if any(operands):
                # A loop's carry may start out constant and come to vary, so all its inputs count.
                operands = [] if eqn.name in ("scan", "while") else operands
                yield eqn, operands[1:] if eqn.name == "cond" else operands

    def footprint(self, varying_inputs: Sequence[bool] = ()) -> int:
        """The size of the largest array that depends on the inputs, or on those marked."""
        largest = 0
        for eqn, marks in self._varying(varying_inputs):
            inner = [body.footprint(marks) for body in called(eqn)]
            largest = max(largest, *map(_size, eqn.outputs), *inner, 0)
        return largest

    def residuals(self, varying_inputs: Sequence[bool] = (), share: float = 1 / 32) -> float:
        """A guess at how many of all such numbers reverse mode keeps.

        It keeps each product, and for every turn of a `scan` much of the rest. Outside one, XLA
        computes all but a small `share` again. It goes through no `while`; a pass keeps nothing.
        """
        total = 0.0
        for eqn, marks in self._varying(varying_inputs):
            size = sum(map(_size, filter(is_inexact, eqn.outputs)))
            total += size * (1 if eqn.name in _PRODUCTS else share)
            turns, inner = (eqn.params["length"], 1 / 4) if eqn.name == "scan" else (1, share)
            if eqn.name not in ("while", PASS):
                total += turns * sum(body.residuals(marks, inner) for body in called(eqn))
        return total

    def anew(self) -> Jaxpr:
        """The jaxpr, with nothing yet derived from the backward rules in it."""
        if "custom_vjp_call" not in self.names:
            return self
        eqns = (s._replace(bodies=tuple(body.anew() for body in s.bodies)) for s in self.eqns)
        return replace(self, eqns=tuple(eqns))

    def without_rules(self) -> Jaxpr:
        """The jaxpr with no custom derivative rule, and so with nothing that one closes over."""
        if self.names.isdisjoint(CUSTOM_RULES):
            return self
        if "without_rules" not in self.derived:
            eqns = tuple(
                eqn._replace(
                    params={} if eqn.name in CUSTOM_RULES else eqn.params,
                    bodies=tuple(body.without_rules() for body in eqn.bodies),
                )
                for eqn in self.eqns
            )
            self.derived["without_rules"] = replace(self, eqns=eqns)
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


def parts_of(traced: Any) -> tuple[Any, Sequence[Any]]:
    """One of JAX's jaxprs, open or closed, as an open one and its constants."""
    return getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())


def jaxprs_among(items: Iterable[Any]) -> Iterator[Any]:
    """JAX's jaxprs among some parameters."""
    for item in items:
        if is_jaxpr(item):
            yield item
        elif isinstance(item, tuple):
            yield from jaxprs_among(item)


def in_params(eqn: Equation) -> list[tuple[Jaxpr, list[Any]]]:
    """Each of JAX's jaxprs among the parameters of `eqn`, as `read` gives it."""
    return list(map(read_body, jaxprs_among(eqn.params.values())))


def called(eqn: Equation) -> Sequence[Jaxpr]:
    """All the jaxprs that `eqn` holds."""
    return eqn.bodies or [jaxpr for jaxpr, _ in in_params(eqn)]


def without_dead_code(traced: Any) -> Any:
    """A closed jaxpr, less the equations that no result needs, as `jit` would leave them out."""
    used = [True] * len(traced.out_avals)
    return core.ClosedJaxpr(partial_eval.dce_jaxpr(traced.jaxpr, used, True)[0], traced.consts)


def while_parts(eqn: Any, operands: Sequence[Any]) -> Any:
    """Of a `while`: what its condition closes over, what its body does, and the carry."""
    middle = eqn.params["cond_nconsts"]
    end = middle + eqn.params["body_nconsts"]
    return operands[:middle], operands[middle:end], operands[end:]


def loop_counts(operands: Any, results: Any, inputs: Any, outputs: Any) -> tuple[int, int]:
    """How many operands of a `scan` are fixed and carried, by its types and its body's."""
    # Versions of JAX count these in different ways, but what is scanned always has one more axis.
    scanned = sum(a.ndim > b.ndim for a, b in zip(operands, inputs, strict=True))
    carried = sum(a.ndim == b.ndim for a, b in zip(results, outputs, strict=True))
    return len(operands) - scanned - carried, carried


def avals_of(atoms: Iterable[Any]) -> tuple[Any, ...]:
    """The abstract values of JAX's variables or literals."""
    return tuple(atom.aval for atom in atoms)


def _snapshot(value: Any) -> Any:
    """`value` as it is now. A computation may read a NumPy array after the call has returned."""
    if isinstance(value, jax.Ref):
        return value[...]
    return value.copy() if isinstance(value, np.ndarray) else value


def read(traced: Any, bound: Sequence[Any] = ()) -> tuple[Jaxpr, list[Any]]:
    """One of JAX's jaxprs as a `Jaxpr` and its values. Any last inputs, `bound`, are values."""
    jaxpr, consts = parts_of(traced)
    inputs = jaxpr.invars[: len(jaxpr.invars) - len(bound)]
    variables = [*jaxpr.constvars, *jaxpr.invars[len(inputs) :]]
    closed_over = dict(zip(variables, [*consts, *bound], strict=True))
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

    eqns, count = [], len(inputs)
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name in _PRODUCTS and params["precision"] is None:  # From outside `full_precision`.
            params = params | {"precision": (lax.Precision.HIGHEST,) * 2}
        operands, first = tuple(map(place_of, equation.invars)), len(values)
        held = () if name == "jit" and params["name"] == ESTIMATOR else _BODIES.get(name, ())
        called = ("call_jaxpr",) if name in CUSTOM_RULES else held
        bodies = []
        for body, own in map(read_body, jaxprs_among(params[key] for key in called)):
            bodies.append(body)
            values += own
            avals += body.values
            literal += body.literal
        places.update(
            zip(equation.outvars, range(count, count + len(equation.outvars)), strict=True)
        )
        count += len(equation.outvars)
        eqns.append(
            Equation(
                equation.primitive,
                {key: value for key, value in params.items() if key not in held},
                operands,
                tuple(bodies),
                first,
                avals_of(equation.invars),
                avals_of(equation.outvars),
                equation.source_info,
                equation.ctx,
            )
        )
    results = tuple(map(place_of, jaxpr.outvars))
    return Jaxpr(
        avals_of(inputs),
        avals_of(jaxpr.outvars),
        tuple(avals),
        tuple(literal),
        tuple(eqns),
        results,
    ), values


_bodies: weakref.WeakKeyDictionary[Any, tuple[Jaxpr, list[Any]]] = weakref.WeakKeyDictionary()


def read_body(traced: Any) -> tuple[Jaxpr, list[Any]]:
    """`read`, once for each jaxpr: JAX keeps that of a jitted function, and so it comes again."""
    if traced not in _bodies:
        _bodies[traced] = read(traced)
    return _bodies[traced]
