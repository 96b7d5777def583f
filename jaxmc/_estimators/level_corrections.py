"""The terms of `multilevel`: the integrand on each level, less that on the level below."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import check_function
from jaxmc._core.columns import as_inexact, to_columns
from jaxmc._core.module import Module, PyTree, form_of
from jaxmc._core.numerics import every
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.base import Facts, Measure
from jaxmc._distributions.brownian import Brownian
from jaxmc._distributions.convert import as_measure, gives_measure
from jaxmc._distributions.joint import Joint
from jaxmc._driver.piles import Piles
from jaxmc._driver.rounding import resolved_facts
from jaxmc._driver.source import Sampler, may_step
from jaxmc._engine.design import Space
from jaxmc._engine.kernel import Term
from jaxmc._trace.program import Program, trace
from jaxmc._trace.signature import UnrepeatableError, contents
from jaxmc._trace.switches import may_diverge, trace_integrand

_CUTS = ("slice", "dynamic_slice", "gather", "reshape")
# Two grids share a time if they agree on it within so many roundings of their last.
_TIME_ROUNDINGS = 64.0


def _agree(kept: Any, wanted: Any) -> Any:
    return abs(kept - wanted) <= _TIME_ROUNDINGS * float(jnp.finfo(kept.dtype).eps) * kept[-1]


def _kept(fine: Any, coarse: Any) -> slice:
    """Every so many of the `fine` times, ending at the last: the second, if they double."""
    count, wanted = len(fine), len(coarse)
    strides = [stride for stride in range(1, count + 1) if -(-count // stride) == wanted]
    if not strides:
        raise ValueError(
            f"No even choice among a path's {count} times gives the {wanted} of the level below. "
            "Double the times at each level, or pass coarsen."
        )
    strides.sort(key=lambda stride: stride.bit_count() > 1)
    choices = [slice((count - 1) % stride, None, stride) for stride in strides]
    if is_traced(fine, coarse):
        return choices[0]
    fine, coarse = np.asarray(fine), np.asarray(coarse)
    if not (nested := [kept for kept in choices if _agree(fine[kept], coarse).all()]):
        raise ValueError(
            f"The times of each level must be among those of the next; got {coarse} and then "
            f"{fine}. Write T * jnp.arange(1, 2**level + 1) / 2**level, or pass coarsen."
        )
    return nested[0]


def _paths(fine: Measure, coarse: Measure) -> list[tuple[Brownian, Brownian]]:
    if isinstance(fine, Joint) and isinstance(coarse, Joint):
        return [
            pair for both in zip(fine.parts, coarse.parts, strict=False) for pair in _paths(*both)
        ]
    return [(fine, coarse)] if isinstance(fine, Brownian) and isinstance(coarse, Brownian) else []


def coarsener(fine: Measure, coarse: Measure) -> Callable[[PyTree], PyTree]:
    """The function that thins each Brownian path in a sample, and keeps all else."""
    if isinstance(fine, Brownian) and isinstance(coarse, Brownian):
        kept = _kept(fine.times, coarse.times)
        return lambda path: path[kept]
    if not (isinstance(fine, Joint) and _paths(fine, coarse)):
        return lambda x: x
    assert isinstance(coarse, Joint)
    each = [coarsener(*both) for both in zip(fine.parts, coarse.parts, strict=True)]

    def coarsen(x: PyTree) -> PyTree:
        members = zip(each, fine._structure.flatten_up_to(x), strict=True)
        return fine._structure.unflatten([thin(member) for thin, member in members])

    return coarsen


def times_to_match(fine: Measure, coarse: Measure) -> list[tuple[Any, Any]]:
    """For each path, the times that `coarsener` keeps, and those of the level below."""

    def thinned(times: Any, kept: slice) -> Any:
        return (times if is_traced(times) else np.asarray(times))[kept]

    return [(thinned(a.times, _kept(a.times, b.times)), b.times) for a, b in _paths(fine, coarse)]


def are_nested(pairs: list[tuple[Any, Any]]) -> Any:
    """Whether those agree."""
    return every(_agree(*pair) for pair in pairs)


class Level(Module):
    """One term of a telescoping sum. Its `raw` value is the level's own, that of `fine`."""

    @property
    def fine(self) -> Program:
        """The user's function whose output is estimated."""
        raise NotImplementedError

    @property
    def space(self) -> Space:
        """What a sample consumes."""
        raise NotImplementedError

    @property
    def jumps(self) -> bool:
        """Whether the term may be discontinuous."""
        raise NotImplementedError

    def facts(self) -> Facts:
        """Those of all that it draws from."""
        raise NotImplementedError

    def term(self, u: Array, key: Array | None) -> Term:
        """One sample."""
        raise NotImplementedError

    @property
    def piles(self) -> Piles | None:
        """The check that it needs, if draws may pile up where the integrand is singular."""
        raise NotImplementedError

    @property
    def like(self) -> PyTree:
        """The shapes and types of the estimate."""
        return jax.eval_shape(partial(as_inexact, dtype=self.space.dtype), self.fine.like)


class Correction(Level):
    """`fine(x) − coarse(coarsen(x))` under `measure`, or `fine(x)` alone on the first level.

    `times` are those that must match for the default `coarsen` to be right.
    """

    fine: Any = None

    def __init__(
        self,
        measure: Measure,
        fine: Program,
        coarse: Program | None = None,
        coarsen: Program | None = None,
        times: Any = (),
    ) -> None:
        self.measure, self.fine, self.coarse = measure, fine, coarse
        self.coarsen, self.times = coarsen, times

    @property
    def space(self) -> Space:
        return self.measure._space

    @property
    def jumps(self) -> bool:
        return may_step(self.measure, self.fine, self.coarse, self.coarsen)

    def facts(self) -> Facts:
        facts = resolved_facts(self.measure)
        return facts._replace(valid=facts.valid & are_nested(self.times))

    @property
    def piles(self) -> Piles | None:
        if self.space.piles and may_diverge(self.fine, len(jax.tree.leaves(self.space.like))):
            return Piles(self.measure, lambda x: Term(self.fine(x)))
        return None

    def term(self, u: Array, key: Array | None) -> Term:
        drawn = Sampler(self.measure).draw(u, key)
        value = fine = to_columns(drawn.weigh(self.fine(drawn.x), u.dtype), u.dtype)
        if self.coarse and self.coarsen:
            below = self.coarse(self.coarsen(drawn.x))
            value = fine - to_columns(drawn.weigh(below, u.dtype), u.dtype)
        return Term(value, drawn.ok, raw=fine)


def _at(level: int, f: Callable[..., PyTree], x: PyTree, *args: Any) -> PyTree:
    try:
        return f(x, level, *args)
    except TypeError as error:
        if "positional argument" in str(error):
            error.add_note("jaxmc: multilevel calls f(x, level, *args), with one sample x.")
        raise


def read_levels(f: Any, measure: Any, count: int, coarsen: Any, args: Any) -> list[Correction]:
    """From a user's arguments. The level is a Python integer to each of their functions."""
    check_function("f", f)
    given = [as_measure(measure(i) if gives_measure(measure) else measure) for i in range(count)]

    def traced(level: int, like: PyTree) -> Program:
        # As a pytree, so that the arrays within a callable module are still seen.
        return trace_integrand("f", jax.tree_util.Partial(partial(_at, level), f), like, args=args)

    levels: list[Correction] = []
    for number, own in enumerate(given):
        read = own._read()
        level = Correction(read, traced(number, read._space.like))
        if levels:
            below, thin = levels[-1], coarsen or coarsener(own, given[number - 1])
            program = trace("coarsen", thin, read._space.like, then=lambda x: x)
            same = form_of(program.like) == form_of(below.measure._space.like)
            coarse = below.fine if same else traced(number - 1, program.like)
            if not same and not coarsen and not _thins(coarse, level.fine, below.fine):
                raise ValueError(
                    "The samples change shape with the level, and f would get a fine one for the "
                    "level below. Pass coarsen: for normal increments z, lambda z: (z[::2] + "
                    "z[1::2]) / 2**0.5; or lambda x: x, if f cuts a sample down itself."
                )
            times = () if coarsen else times_to_match(own, given[number - 1])
            level = Correction(read, level.fine, coarse, program, times)
            _check_alike(levels[0], level, number)
        levels.append(level)
    return levels


def _is_same(a: Program, b: Program) -> bool:
    """Whether two traces of one function have the same equations, on the same numbers."""
    pairs = zip(a.values, b.values, strict=False)
    with contextlib.suppress(UnrepeatableError):
        return a.static == b.static and all(x is y or contents(x) == contents(y) for x, y in pairs)
    return False


def _thins(coarse: Program, fine: Program, below: Program) -> bool:
    """Whether `coarse`, which is `below` traced on the samples of `fine`, first cuts them down."""
    pairs = enumerate(zip(coarse.jaxpr.inputs, below.jaxpr.inputs, strict=False))
    grown = {place for place, (own, usual) in pairs if own.shape != usual.shape}
    readers = (eqn for eqn in coarse.jaxpr.eqns if not grown.isdisjoint(eqn.operands))
    return all(eqn.name in _CUTS for eqn in readers) and not (grown and _is_same(coarse, fine))


def _check_alike(first: Correction, level: Correction, number: int) -> None:
    wanted = first.like
    for like in (level.like, level._replace(fine=level.coarse).like):
        if form_of(like) != form_of(wanted):
            shapes = (
                jax.tree.map(lambda a: f"{a.dtype}{list(np.shape(a))}", t) for t in (wanted, like)
            )
            raise ValueError(
                "f must return one structure, shape and precision at every level; got "
                f"{' at level 0, and '.join(map(str, shapes))} from a sample of level {number}."
            )
