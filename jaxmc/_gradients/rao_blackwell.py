"""Integrating one variable out of an integrand.

A continuous one is integrated by `panels.py`. The derivatives are those of that quadrature rule
itself, on panels whose ends move with the roots of the program's switches, by the implicit function
theorem.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.crossing import AT_REST
from jaxmc._boundary.field import heading_of
from jaxmc._boundary.roots import density
from jaxmc._core.autodiff import largest_in_batch, motion, nan_unless, nudge, tangents_of
from jaxmc._core.checks import whole_number
from jaxmc._core.columns import Columns, as_inexact, to_columns
from jaxmc._core.module import Module, PyTree, arrays_apart
from jaxmc._core.primitives import nan_derivative_if, zero_depending_on
from jaxmc._distributions.base import Measure
from jaxmc._distributions.convert import as_measure, gives_measure, read_measure
from jaxmc._distributions.discrete import choosing
from jaxmc._distributions.joint import Mixture
from jaxmc._distributions.univariate import Univariate
from jaxmc._engine.derivative import sum_over
from jaxmc._gradients import panels as rule
from jaxmc._gradients.panels import ORDER, Line, Panels
from jaxmc._trace.cache import staged
from jaxmc._trace.derivatives import GUARDED
from jaxmc._trace.held import UserObject, user_function
from jaxmc._trace.limit_states import (
    declare_limit_state,
    declare_outer_switches,
    joined,
    limit_states_of,
    searchable,
)
from jaxmc._trace.program import Program, trace
from jaxmc._trace.scopes import OWN, SEALED
from jaxmc._trace.switches import Role, Sought, listed, selected, survey
from jaxmc._trace.traits import Trait

_DECLARED = 41  # Points.
_NEAR = (
    1e-2  # A limit state that passes smoothly through a root is within this distance of zero there.
)
_MAX_TERMS = 2**16
_POINTS, _SPARE = 192, 100  # Nodes at first; and panels to split into, whatever the keywords.
Function = Callable[[PyTree], PyTree]


class _Reading(NamedTuple):
    """How to read a `Line` from a list of arrays, and whether it has hidden switches."""

    line_with: Callable[[list[Array]], Line]
    hidden: bool


def _end(summary: _Reading, arrays: list[Array], heading: Any, z: Array, at_root: Array) -> Any:
    """A panel's end `z`, moving as its root does; and whether that motion is in doubt."""
    still, moving = summary.line_with(lax.stop_gradient(arrays)), summary.line_with(arrays)
    if still.limit_states is None or moving.limit_states is None:
        return z, jnp.zeros((), bool)

    def seen(z: Array) -> tuple[Array, ...]:
        def gaps(arrays: list[Array]) -> Array:
            return summary.line_with(arrays).limit_states(z).gap  # type: ignore[misc]

        limit_state, slopes = jax.jvp(still.limit_states, (z,), (jnp.ones_like(z),))  # type: ignore[arg-type]
        rates = heading(gaps)
        return limit_state.outcome(still.strict), limit_state.gap, jnp.nan_to_num(slopes.gap), rates

    # On the steeper side of the root, since a limit state may be flat on the other.
    sides = z + rule.margin(z.dtype) * np.array([-1, 1], z.dtype)
    outcomes, *both = jax.vmap(seen)(sides)
    after = jnp.abs(both[1][1]) > jnp.abs(both[1][0])
    gaps, slopes, rates = (jnp.where(after, pair[1], pair[0]) for pair in both)
    distance, flips = jnp.abs(gaps / slopes), outcomes[0] != outcomes[1]
    smooth = (distance < _NEAR) & (flips | ~flips.any())
    which = lax.argmin(
        jnp.where(smooth, distance + still.kinks * z.dtype.type(_NEAR), 1), 0, np.int32
    )
    usable, speeds = at_root & smooth.any(), rates / slopes

    def newton(z: Array) -> Array:
        gap, slope = jax.jvp(lambda z: moving.limit_states(z).gap[which], (z,), (jnp.ones_like(z),))  # type: ignore[misc]
        return z - jnp.where(usable, motion(gap), 0) / jnp.where(usable, slope, 1)

    # Two jumps that lie on one another here, and that the parameters would move apart.
    apart = jnp.abs(speeds - speeds[which]) > AT_REST * (1 + jnp.abs(speeds[which]))
    tied = (smooth & flips & ~still.kinks & apart).any()
    # Each step doubles the number of derivatives that are right, and adds one.
    moved = motion(newton(newton(jnp.where(after[which], sides[1], sides[0]))))
    return z + moved, at_root & (tied | (summary.hidden & ~usable))


def _summed(
    summary: _Reading, arrays: list[Array], moved: list[int], panels: Panels, count: Array
) -> Array:
    """The rule on the first `count` of the `panels`, as a function of the `arrays`."""
    dtype, still = panels.ends.dtype, lax.stop_gradient(arrays)
    steps = heading_of(still, [place in moved for place in range(len(arrays))])
    cause = zero_depending_on(arrays, dtype)

    def heading(function: Callable[[list[Array]], Array]) -> Array:
        def at(changed: dict[int, Array]) -> Array:
            return function([changed.get(i, array) for i, array in enumerate(still)])

        return jax.jvp(at, ({i: still[i] for i in moved},), ({i: steps[i] for i in moved},))[1]

    def term(number: Array) -> Array:
        fixed, at_root = (rows[jnp.minimum(number, count - 1)] for rows in panels[:2])
        ends, doubts = jax.vmap(partial(_end, summary, arrays, heading))(fixed, at_root)
        half = (ends[1] - ends[0]) / 2
        z = ends[0] + half * (1 + rule.NODES).astype(dtype)
        # However narrow the panel, its moving end adds the integrand on its own side of the root.
        narrow = fixed[1] - fixed[0] < 64 * rule.margin(dtype)
        z = nudge(z, *rule.clear_of_roots(fixed, at_root & narrow))
        weights = half * rule.WEIGHTS.astype(dtype) * density(z)
        sums = (jax.vmap(summary.line_with(arrays).columns)(z) * weights[:, None]).sum(0)
        return jnp.where(number < count, nan_derivative_if(doubts.any(), sums, cause), 0)

    total = sum_over(term, len(panels.ends), largest_in_batch(count))
    return nan_derivative_if(summary.hidden & rule.has_unexplained_jump(panels), total, cause)


def _read(program: Program) -> tuple[_Reading, list[Array]]:
    """A program's `_Reading` and its arrays. What may jump with other variables is declared."""
    searched, dtype = searchable(program), program.jaxpr.inputs[0].dtype
    found = survey(searched, [Trait.SAMPLED], Sought.BREAKS, values=Trait.MOVED).switches
    hidden = any(own.role is Role.HIDDEN and not own.kink for own in listed(found))
    found = selected(found, lambda own: own.role is not Role.HIDDEN)
    switches, limit_states = list(listed(found)), limit_states_of(searched, found, dtype)
    sizes = [own.size for own in switches]
    strict, kinks = (
        np.repeat(np.array(marks, bool), sizes)
        for marks in ([own.kind.strict for own in switches], [own.kink for own in switches])
    )
    declare_outer_switches(program)
    if not kinks.all():
        # Where a limit state is flat, a whole stretch changes sides at once as other things move.
        grid = rule.reach(dtype) * np.sinh(2 * np.linspace(-1, 1, _DECLARED)) / np.sinh(2)
        with jax.named_scope(SEALED):
            along = jax.vmap(lambda z: joined(limit_states(z)))(grid.astype(dtype))
        declare_limit_state(jax.tree.map(lambda a: a[:, ~kinks], along), strict[None, ~kinks])
    # Both programs close over the same arrays, and each must move as one.
    given, filled = arrays_apart((program, limit_states))
    places = {key: place for place, key in enumerate(dict.fromkeys(map(id, given)))}
    order = [places[id(array)] for array in given]

    def line_with(arrays: list[Array]) -> Line:
        columns, limit_states = filled([arrays[place] for place in order])
        every = (lambda z: joined(limit_states(z, by=GUARDED))) if switches else None
        return Line(columns, every, strict, kinks)

    return _Reading(line_with, hidden), list({id(array): array for array in given}.values())


def normal_mean(program: Program, first: int, most: int) -> Array:
    """The mean of the columns that `program` gives, on `first` panels and up to the `most`."""
    (summary, arrays), dtype = _read(program), program.jaxpr.inputs[0].dtype

    @jax.custom_jvp
    def mean(arrays: list[Array], panels: Panels, count: Array) -> Array:
        # The zero is made from all the arrays, so that vmap batches this as it does the rule.
        return panels.sums.sum(0) + zero_depending_on(arrays, dtype)

    @partial(mean.defjvp, symbolic_zeros=True)
    def _derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (arrays, panels, count), moves = primals, tangents_of(tangents[0])

        def summed(changed: dict[int, Array]) -> Array:
            own = [changed.get(i, array) for i, array in enumerate(arrays)]
            return _summed(summary, own, list(moves), panels, count)

        with jax.named_scope(SEALED):
            return mean(*primals), jax.jvp(summed, ({i: arrays[i] for i in moves},), (moves,))[1]

    with jax.named_scope(SEALED):
        line = summary.line_with(lax.stop_gradient(arrays))
        panels, count, enough = lax.stop_gradient(rule.partition(line, first, most, dtype))
        return nan_unless(enough, mean(arrays, panels, count))


def _weighted_sum(weights: Array, values: PyTree) -> PyTree:
    def total(leaf: Array) -> Array:
        return (weights.astype(leaf.dtype).reshape(-1, *(1,) * (leaf.ndim - 1)) * leaf).sum(0)

    return jax.tree.map(total, values)


def _only_if(wanted: Array, compute: Callable[[], PyTree]) -> PyTree:
    """`compute()` or zeros. Unlike `where`, a branch keeps an unwanted NaN out of derivatives."""
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(compute))
    return lax.cond(wanted, compute, lambda: zeros)


def _masked(f: Program, where: Program, x: list[Array], y: PyTree) -> PyTree:
    """`f`, where the condition holds."""
    limit_state = where(x, y)
    with choosing():
        holds = limit_state if limit_state.dtype == bool else limit_state > 0
    value = _only_if(holds, lambda: f(x, y))
    return nan_unless(~jnp.isnan(limit_state), as_inexact(value, jnp.result_type(float)))


def _read_inner(inner: Any) -> Measure:
    return read_measure(inner, "inner")


def _one_limit_state(limit_state: Any) -> Array:
    limit_state = jnp.asarray(limit_state)
    if limit_state.shape != () or jnp.iscomplexobj(limit_state):
        raise ValueError(
            f"where must return one real number; got {limit_state.dtype}{list(limit_state.shape)}."
        )
    return limit_state


class _Conditioned(Module):
    """The function that `rao_blackwellize` returns."""

    _static = ("points", "switches")

    def __init__(self, f: Any, inner: Any, where: Any, points: int | None, switches: int) -> None:
        self.f, self.inner, self.where = f, inner, where
        self.points, self.switches = points, switches

    def __call__(self, x: PyTree, *args: Any) -> PyTree:
        outer = UserObject.split(x, numbers=True)
        if isinstance(self.inner, UserObject):
            inner: Any = trace("inner", self.inner, outer, args=args, then=_read_inner)
        else:
            inner = self.inner._read()
        y = (inner.like if isinstance(inner, Program) else inner)._space.like
        f = trace("rao_blackwellize's f", self.f, outer, y, args=args)
        where = self.where and trace(
            "where", self.where, outer, y, args=args, then=_one_limit_state
        )
        with jax.named_scope(OWN):
            term = f if where is None else Program.of(partial(_masked, f, where), outer.arrays, y)
        return staged(
            _Conditioned._at, self._replace(f=term, inner=inner, where=None), outer.arrays
        )

    def _at(self, x: list[Array]) -> PyTree:
        with jax.named_scope(OWN):
            inner = self.inner(x) if isinstance(self.inner, Program) else self.inner
            mean = self._mean(lambda y: as_inexact(self.f(x, y), inner._space.dtype), inner)
            return nan_unless(inner._facts().valid, mean)

    def _mean(self, f: Function, inner: Measure) -> PyTree:
        if isinstance(inner, Mixture):
            means = inner._each(partial(self._mean, f))
            return _weighted_sum(jnp.asarray(inner.weights) / inner.weights.sum(), means)
        if (atoms := inner._atoms(_MAX_TERMS)) is not None:
            return _weighted_sum(atoms[1], jax.vmap(f)(atoms[0]))
        if not isinstance(inner, Univariate) or inner._space.like.shape != ():
            raise TypeError(
                "inner must be discrete, or one continuous number with a quantile function, or a "
                f"Mixture of those; got {type(inner).__name__} with samples {inner._space.like}. "
                "Leave the other variables in x, or apply rao_blackwellize once for each."
            )
        dtype, first = inner._space.dtype, -(-(self.points or _POINTS) // ORDER)
        z, columns = jax.ShapeDtypeStruct((), dtype), Columns(jax.eval_shape(f, inner._space.like))
        program = Program.of(lambda z: to_columns(f(inner._from_normal(z)), dtype), z)
        return columns.restore(normal_mean(program, first, 2 * (first + self.switches) + _SPARE))


def rao_blackwellize(
    f: Callable[..., PyTree],
    inner: Any,
    *,
    where: Callable[..., Any] | None = None,
    points: int | None = None,
    switches: int = 2,
) -> Callable[..., PyTree]:
    """Integrate `y` out: `g(x, *args) = E[f(x, Y, *args) · 1{where(x, Y, *args) > 0}]`.

    This is conditional Monte Carlo: Var E[f | X] = Var f − E Var[f | X] (Casella and Robert,
    Biometrika 83, 1996).

    `g` has the same mean as `f` and less variance. The jumps and kinks of `f` and of the condition
    are read from their programs, found and differentiated implicitly. So `g` is smooth, and
    `jax.grad` and `jax.hessian` of its integral are right.

    A discrete `Y` is summed exactly. A continuous one is written as a function of a standard
    normal, and integrated over ±12 standard deviations (±9 in float32) by an adaptive Gauss rule,
    to 1e-11 of the mean of |f| (4e-6 in float32) or better. `g` is NaN if the rule runs out of
    panels, or if `f` grows too fast for that range.

    Args:
        f: `f(x, y, *args)`. It may be NaN where the condition is false.
        inner: The distribution of `Y`, or a function `inner(x, *args)` that gives it: discrete with
            at most 65,536 values, or one continuous number, or a `Mixture` of those.
        where: `where(x, y, *args)`, one number or one bool.
        points: The nodes that the rule starts from, by default 192, which lie up to 0.1 standard
            deviations apart. Raise it for an `f` with a peak that could hide between them.
        switches: How many jumps and kinks to expect, up to 4,096. The rule has room for about a
            hundred more.

    Returns:
        The function `g`, to be used as any other integrand.

    Example:
        >>> z = mc.Normal(0.0, 1.0)
        >>> g = mc.rao_blackwellize(lambda x, y, t: 1.0, z, where=lambda x, y, t: x + y - t)
        >>> print(f"{jax.grad(lambda t: mc.expect(key, g, z, 2**12, args=(t,)).value)(1.0):.2f}")
        -0.22
    """
    f, condition = user_function("f", f), None if where is None else user_function("where", where)
    inner = UserObject(inner) if gives_measure(inner) else as_measure(inner, "inner")
    points = None if points is None else whole_number("points", points, 8, 2**13)
    return _Conditioned(f, inner, condition, points, whole_number("switches", switches, 1, 2**12))
