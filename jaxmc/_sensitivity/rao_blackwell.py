"""Integrating one variable out of an integrand."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._base.autodiff import nan_unless
from jaxmc._base.checks import whole_number
from jaxmc._base.columns import Columns, as_inexact, to_columns
from jaxmc._base.module import Module, PyTree
from jaxmc._measures.base import Measure
from jaxmc._measures.choice import choosing
from jaxmc._measures.foreign import as_measure, gives_measure, read_measure
from jaxmc._measures.mixture import Mixture
from jaxmc._measures.univariate import Univariate
from jaxmc._program.cache import staged
from jaxmc._program.held import Held, held_function
from jaxmc._program.program import Program, trace
from jaxmc._program.scopes import OWN
from jaxmc._sensitivity.normal_mean import normal_mean
from jaxmc._sensitivity.panels import ORDER

_MAX_TERMS = 2**16
_POINTS, _SPARE = 192, 100  # Nodes at first; and panels to split into, whatever the keywords.
Function = Callable[[PyTree], PyTree]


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
    level = where(x, y)
    with choosing():
        holds = level if level.dtype == bool else level > 0
    value = _only_if(holds, lambda: f(x, y))
    return nan_unless(~jnp.isnan(level), as_inexact(value, jnp.result_type(float)))


def _read_inner(inner: Any) -> Measure:
    return read_measure(inner, "inner")


def _one_level(level: Any) -> Array:
    level = jnp.asarray(level)
    if level.shape != () or jnp.iscomplexobj(level):
        raise ValueError(
            f"where must return one real number; got {level.dtype}{list(level.shape)}."
        )
    return level


class _Conditioned(Module):
    """The function that `rao_blackwellize` returns."""

    _static = ("points", "switches")

    def __init__(self, f: Any, inner: Any, where: Any, points: int | None, switches: int) -> None:
        self.f, self.inner, self.where = f, inner, where
        self.points, self.switches = points, switches

    def __call__(self, x: PyTree, *args: Any) -> PyTree:
        outer = Held.split(x, numbers=True)
        if isinstance(self.inner, Held):
            inner: Any = trace("inner", self.inner, outer, args=args, then=_read_inner)
        else:
            inner = self.inner._read()
        y = (inner.like if isinstance(inner, Program) else inner)._space.like
        f = trace("rao_blackwellize's f", self.f, outer, y, args=args)
        where = self.where and trace("where", self.where, outer, y, args=args, then=_one_level)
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
    f, condition = held_function("f", f), None if where is None else held_function("where", where)
    inner = Held(inner) if gives_measure(inner) else as_measure(inner, "inner")
    points = None if points is None else whole_number("points", points, 8, 2**13)
    return _Conditioned(f, inner, condition, points, whole_number("switches", switches, 1, 2**12))
