"""The derivatives of quantiles and of expected shortfalls.

A quantile t solves P(f > t) = 1 − q. So its derivative is that of the probability, over the density
of f at t, and both are boundary terms on the same lines (Hong, Oper. Res. 57, 2009). At an atom, or
where no line can follow f, the step gives way to a ramp, which averages ∂f over the samples on it.

A shortfall is the least of t + E(f − t)⁺/(1 − q) (Rockafellar and Uryasev, J. Risk 2, 2000). So its
first derivative holds t still, and needs no boundary term unless f itself jumps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.rule import Setting
from jaxmc._core.autodiff import motion, tangents_of
from jaxmc._core.module import Module, PyTree, arrays_apart
from jaxmc._core.primitives import nan_derivative_if, no_curvature_if, zero_depending_on
from jaxmc._distributions.discrete import choosing
from jaxmc._driver.binned import zeros_moving_as
from jaxmc._driver.source import WeightedDraw
from jaxmc._engine.design import Space
from jaxmc._engine.doubts import Marks
from jaxmc._engine.kernel import Term
from jaxmc._statistics.quantiles import Located, Tails

Moved = tuple[Array, list[Marks]]


class Output(Module):
    """One real function of a sample, and how samples are drawn."""

    @property
    def space(self) -> Space:
        """What a draw consumes."""
        raise NotImplementedError

    def draw(self, u: Array, key: Any, across: bool = False) -> WeightedDraw:
        """A draw whose `x` is the function's value; for `across` see `Estimand`."""
        raise NotImplementedError

    def term(
        self, columns: Callable[[Array], Array], u: Array, key: Any, across: bool = False
    ) -> Term:
        """The weighted `columns` of that value. Their comparisons are switches."""
        drawn = self.draw(u, key, across)
        with choosing():
            value = columns(drawn.x)
        value = jnp.where(jnp.isnan(drawn.x), np.nan, value.astype(u.dtype))
        return Term(drawn.weigh(value, u.dtype), drawn.ok)


class Solved(NamedTuple):
    """An `output` with its `tails`, where a run in this `setting` `found` their quantiles."""

    output: Output
    tails: Tails
    found: Located
    setting: Setting

    def _mean(self, columns: Callable[[Array], Array]) -> Moved:
        term = partial(self.output.term, columns)
        return zeros_moving_as(term, partial(term, across=True), self.output.space, self.setting)

    def excess_masses(self, t: Array) -> Moved:
        """Zeros that move as the mass beyond `t` does, less the tail's: by a ramp, then a step."""
        sign, (outward, inward) = self.tails.sign, self.found.window
        keyed, nowhere = self.output.space.keyed, float(jnp.finfo(t.dtype).max) ** 0.5
        threshold = jnp.where(self.found.atom, nowhere, sign * t)

        def columns(y: Array) -> Array:
            ramp = jnp.minimum(jnp.maximum(sign * (y - t) + inward, 0), outward + inward)
            return ramp if keyed else jnp.append(ramp, (sign * y > threshold).astype(y.dtype))

        zeros, marks = self._mean(columns)
        heights = jnp.stack([outward + inward, jnp.ones_like(t)][: 1 if keyed else 2])
        return zeros.reshape(heights.shape) - heights * motion(self.tails.mass)[None], marks

    def shortfalls(self, t: Array, excess: Array) -> Moved:
        """Zeros that move as t + E(f − t)⁺/(1 − q) does, where that mean is `excess`.

        The bin that holds t counts by its share, so the samples' weights add up to the tail's.
        """
        (outward, inward), share = self.found.extent, self.found.share

        def columns(y: Array) -> Array:
            past, reached = jnp.maximum(y - t - outward, 0), jnp.maximum(y - t + inward, 0)
            return (1 - share) * past + share * reached

        zeros, marks = self._mean(columns)
        return motion((excess + zeros) / self.tails.mass), marks


def _with_rule(solved: PyTree, value: Callable[[PyTree], Moved], rule: Callable[..., Any]) -> Moved:
    """`value(solved)`, whose marks and tangents are `rule(solved, zeros, at, start, moves)`.

    `at` gives `solved` with other values of the arrays that move from `start`.
    """
    (arrays, filled), forms = arrays_apart(solved), []

    def as_at_first(moved: Moved) -> Moved:
        """Each trace names other lines in its marks, and JAX wants the same."""
        forms.append(jax.tree.structure(moved))
        return jax.tree.unflatten(forms[0], jax.tree.leaves(moved))

    @jax.custom_jvp
    def call(arrays: list[Array]) -> Moved:
        return as_at_first(value(filled(arrays)))

    @partial(call.defjvp, symbolic_zeros=True)
    def _derivative(primals: Any, tangents: Any) -> Any:
        (arrays,), moves = primals, tangents_of(tangents[0])

        def at(changed: dict[int, Array]) -> PyTree:
            return filled([changed.get(i, array) for i, array in enumerate(arrays)])

        zeros = call(arrays)[0]
        marks, slopes = rule(filled(arrays), zeros, at, {i: arrays[i] for i in moves}, moves)
        return as_at_first((zeros, marks)), as_at_first(slopes)

    return call(arrays)


def moving_quantiles(solved: Solved) -> Moved:
    """Zeros with the derivative of the quantiles, and its marks."""

    def value(solved: Solved) -> Moved:
        zeros, marks = solved.excess_masses(solved.found.value)
        return zeros[0], marks

    def rule(solved: Solved, zeros: Array, at: Any, start: Any, moves: Any) -> tuple[Any, Moved]:
        t = solved.found.value + zeros
        (_, marks), push = jax.linearize(lambda own, t: at(own).excess_masses(t), start, t)
        falls = push(jax.tree.map(jnp.zeros_like, moves), jnp.ones_like(t))[0]
        rises, moved = push(moves, jnp.zeros_like(t))
        by_step = (falls[-1] != 0) & ~solved.found.atom
        rise, fall = (jnp.where(by_step, own[-1], own[0]) for own in (rises, falls))
        known = jnp.isfinite(fall) & (fall != 0)
        slope = -rise / jnp.where(known, fall, 1)

        def lacking(own: Any) -> Array:
            return nan_derivative_if(~known, zeros, zero_depending_on(own, t.dtype))

        return marks, (slope + jax.jvp(lacking, (start,), (moves,))[1], moved)

    return _with_rule(solved, value, rule)


def moving_shortfalls(solved: Solved, excess: Array) -> Moved:
    """The same for the shortfalls, given the mean `excess` of f over each quantile."""

    def value(both: Any) -> Moved:
        return both[0].shortfalls(both[0].found.value, both[1])

    def rule(both: Any, _: Array, at: Any, start: Any, moves: Any) -> tuple[Any, Moved]:
        t = both[0].found.value + moving_quantiles(both[0])[0]

        def still(own: Any) -> Moved:
            solved, excess = at(own)
            zeros, marks = solved.shortfalls(t, excess)
            # The share of an atom that lies in the tail has no derivative here.
            unknown = solved.found.atom.any()
            return zeros + no_curvature_if(unknown, zero_depending_on(own, t.dtype)), marks

        (_, marks), slopes = jax.jvp(still, (start,), (moves,))
        return marks, slopes

    return _with_rule((solved, lax.stop_gradient(excess)), value, rule)
