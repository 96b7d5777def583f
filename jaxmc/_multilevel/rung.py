"""The term of one level: the integrand there, less that on the level below."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc._base.checks import check_function
from jaxmc._base.columns import as_inexact, to_columns
from jaxmc._base.module import Module, PyTree
from jaxmc._base.stacks import form_of
from jaxmc._driver.source import Source
from jaxmc._engine.kernel import Term
from jaxmc._measures.base import Measure, is_continuous
from jaxmc._measures.foreign import as_measure, gives_measure
from jaxmc._measures.resolution import resolved_facts
from jaxmc._multilevel.coarsening import are_nested, coarsener, times_to_match
from jaxmc._program.flow import may_diverge, may_jump
from jaxmc._program.program import Program, trace, trace_integrand
from jaxmc._program.signature import UnrepeatableError, contents

_CUTS = ("slice", "dynamic_slice", "gather", "reshape")


class Rung(Module):
    """`fine(x) − coarse(coarsen(x))` under `measure`, or `fine(x)` alone on the first level.

    `times` are those that must match for the default `coarsen` to be right.
    """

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
    def like(self) -> PyTree:
        """The shapes and types of the estimate."""
        return jax.eval_shape(partial(as_inexact, dtype=self.measure._space.dtype), self.fine.like)

    @property
    def jumps(self) -> bool:
        """Whether the term may be discontinuous."""
        programs = filter(None, (self.fine, self.coarse, self.coarsen))
        return any(may_jump(p) for p in programs) or not is_continuous(self.measure)

    def valid(self) -> Array:
        """Whether the parameters are in range, and the paths nested."""
        return resolved_facts(self.measure).valid & are_nested(self.times)

    @property
    def piles(self) -> bool:
        """Whether draws may pile up where the integrand is singular."""
        space = self.measure._space
        return space.piles and may_diverge(self.fine, len(jax.tree.leaves(space.like)))

    def term(self, u: Array, key: Array | None) -> Term:
        """One sample of the difference, with the integrand itself as its `raw` value."""
        drawn = Source(self.measure).draw(u, key)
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


def read_levels(f: Any, measure: Any, count: int, coarsen: Any, args: Any) -> list[Rung]:
    """From a user's arguments. The level is a Python integer to each of their functions."""
    check_function("f", f)
    given = [as_measure(measure(i) if gives_measure(measure) else measure) for i in range(count)]

    def traced(level: int, like: PyTree) -> Program:
        # As a pytree, so that the arrays within a callable module are still seen.
        return trace_integrand("f", jax.tree_util.Partial(partial(_at, level), f), like, args=args)

    levels: list[Rung] = []
    for number, own in enumerate(given):
        read = own._read()
        level = Rung(read, traced(number, read._space.like))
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
            level = Rung(read, level.fine, coarse, program, times)
            _check_alike(levels[0], level, number)
        levels.append(level)
    return levels


def _is_same(a: Program, b: Program) -> bool:
    """Whether two traces of one function have the same steps, on the same known numbers."""
    pairs = zip(a.values, b.values, strict=False)
    with contextlib.suppress(UnrepeatableError):
        return a.static == b.static and all(x is y or contents(x) == contents(y) for x, y in pairs)
    return False


def _thins(coarse: Program, fine: Program, below: Program) -> bool:
    """Whether `coarse`, which is `below` traced on the samples of `fine`, first cuts them down."""
    pairs = enumerate(zip(coarse.code.inputs, below.code.inputs, strict=False))
    grown = {place for place, (own, usual) in pairs if own.shape != usual.shape}
    readers = (step for step in coarse.code.steps if not grown.isdisjoint(step.operands))
    return all(step.name in _CUTS for step in readers) and not (grown and _is_same(coarse, fine))


def _check_alike(first: Rung, level: Rung, number: int) -> None:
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
