"""Integrating one variable out of an integrand."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import roots_legendre

from jaxmc._base.autodiff import nan_unless
from jaxmc._base.checks import whole_number
from jaxmc._base.columns import as_inexact
from jaxmc._base.module import Module, PyTree, is_real
from jaxmc._measures.base import Measure
from jaxmc._measures.choice import choosing
from jaxmc._measures.foreign import as_measure, gives_measure, read_measure
from jaxmc._measures.mixture import Mixture
from jaxmc._measures.normal import LOG_ROOT_TWO_PI
from jaxmc._measures.univariate import Univariate
from jaxmc._program.cache import staged
from jaxmc._program.held import Held, held_function
from jaxmc._program.program import Program, trace
from jaxmc._program.scopes import NODES, OWN
from jaxmc._sensitivity.intervals import true_intervals

_MAX_TERMS = 2**16
Function = Callable[[PyTree], PyTree]


def _reach(dtype: Any) -> float:
    """How many standard deviations of the underlying normal to integrate over."""
    return 12.0 if dtype == np.float64 else 9.0


def _weighted_sum(weights: Array, values: PyTree) -> PyTree:
    def total(leaf: Array) -> Array:
        return (weights.astype(leaf.dtype).reshape(-1, *(1,) * (leaf.ndim - 1)) * leaf).sum(0)

    return jax.tree.map(total, values)


def _only_if(wanted: Array, compute: Callable[[], PyTree]) -> PyTree:
    """`compute()` or zeros. Unlike `where`, a branch keeps an unwanted NaN out of derivatives."""
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(compute))
    return lax.cond(wanted, compute, lambda: zeros)


def _density(z: Array) -> Array:
    return jnp.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI)


def _tails_vanish(values: PyTree, z: Array, weights: Array) -> Array:
    """Whether what lies beyond the rule's range is negligible, to judge by its outermost nodes."""
    edge = jnp.where(jnp.abs(z) > 0.98 * _reach(z.dtype), _density(z), 0)[:, None]
    # Against its size in the bulk too, or a true side far out in the tail would always fail.
    scale = (weights + jnp.where(jnp.abs(z) == jnp.abs(z).min(), 1e-4, 0).astype(z.dtype))[:, None]
    tolerance = 1e-7 if z.dtype == np.float64 else 1e-4

    def vanishes(leaf: Array) -> Array:
        size = jnp.abs(leaf).reshape(len(z), -1)
        return ((edge * size).max(0) <= tolerance * (scale * size).sum(0)).all()

    return jnp.stack([vanishes(leaf) for leaf in jax.tree.leaves(lax.stop_gradient(values))]).all()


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
        return staged(_Conditioned._at, self._replace(f=f, inner=inner, where=where), outer.arrays)

    def _at(self, x: list[Array]) -> PyTree:
        with jax.named_scope(OWN):
            inner = self.inner(x) if isinstance(self.inner, Program) else self.inner
            dtype, where = inner._space.dtype, self.where and partial(self.where, x)
            mean = self._mean(lambda y: as_inexact(self.f(x, y), dtype), where, inner)
            return nan_unless(inner._facts().valid, mean)

    def _mean(self, f: Function, where: Any, inner: Measure) -> PyTree:
        if isinstance(inner, Mixture):
            means = inner._each(partial(self._mean, f, where))
            return _weighted_sum(jnp.asarray(inner.weights) / inner.weights.sum(), means)
        if (atoms := inner._atoms(_MAX_TERMS)) is not None:
            return self._sum(f, where, *atoms)
        if not isinstance(inner, Univariate) or inner._space.like.shape != ():
            raise TypeError(
                "inner must be discrete, or one continuous number with a quantile function, or a "
                f"Mixture of those; got {type(inner).__name__} with samples {inner._space.like}. "
                "Leave the other variables in x, or apply rao_blackwellize once for each."
            )
        return self._whole_line(f, inner) if where is None else self._true_side(f, where, inner)

    def _sum(self, f: Function, where: Any, atoms: PyTree, masses: Array) -> PyTree:
        if where is None:
            return _weighted_sum(masses, jax.vmap(f)(atoms))

        def term(y: PyTree) -> PyTree:
            level = where(y).astype(masses.dtype)
            with choosing():
                holds = level > 0
            return nan_unless(~jnp.isnan(level), _only_if(holds, lambda: f(y)))

        return _weighted_sum(masses, jax.vmap(term)(atoms))

    def _whole_line(self, f: Function, inner: Univariate) -> PyTree:
        # Against a normal weight the trapezoid rule converges exponentially, and degrades gently.
        dtype = inner._space.dtype
        z, spacing = np.linspace(-_reach(dtype), _reach(dtype), self.points or 193, retstep=True)
        return self._rule(f, inner, jnp.asarray(z, dtype), jnp.full(len(z), spacing, dtype))

    def _true_side(self, f: Function, where: Any, inner: Univariate) -> PyTree:
        dtype = inner._space.dtype
        if not is_real(self.where.like):
            raise TypeError(
                "where must return a number that passes through zero at the switch, so that the "
                "switch can be differentiated. Write y - k in place of y > k."
            )

        def condition(z: Array) -> Array:
            return where(inner._from_normal(z)).astype(dtype)

        lower, upper, ok = true_intervals(condition, _reach(dtype), self.switches, dtype)
        nodes, weights = (a.astype(dtype)[None] for a in roots_legendre(self.points or 64))
        middle, half = (upper + lower)[:, None] / 2, (upper - lower)[:, None] / 2
        # An empty interval borrows a point of the first, since f may be NaN on the false side.
        z = jnp.where(half > 0, middle + half * nodes, lax.stop_gradient(middle[0, 0]))
        weights = jnp.where(half > 0, half * weights, 0)
        mean = _only_if(half[0, 0] > 0, lambda: self._rule(f, inner, z.ravel(), weights.ravel()))
        return nan_unless(ok, mean)

    def _rule(self, f: Function, inner: Univariate, z: Array, weights: Array) -> PyTree:
        with jax.named_scope(NODES):
            nodes = z + 0
        values = jax.vmap(lambda z: f(inner._from_normal(z)))(nodes)
        weights = weights * _density(z)
        ok = _tails_vanish(values, lax.stop_gradient(z), lax.stop_gradient(weights))
        return nan_unless(ok, _weighted_sum(weights, values))


def rao_blackwellize(
    f: Callable[..., PyTree],
    inner: Any,
    *,
    where: Callable[..., Any] | None = None,
    points: int | None = None,
    switches: int = 2,
) -> Callable[..., PyTree]:
    """Integrate `y` out: `g(x, *args) = E[f(x, Y, *args) · 1{where(x, Y, *args) > 0}]`.

    `g` has the same mean as `f` and less variance. With `where`, the points at which the condition
    switches are found and differentiated implicitly, so `g` is smooth and `jax.grad` and
    `jax.hessian` of its integral are right. Put every jump and kink in `where`, not in `f`.

    A discrete `Y` is summed exactly. A continuous one is written as a function of a standard
    normal, and integrated over ±12 standard deviations (±9 in float32). `g` is NaN if the
    condition is seen to switch too often or to jump, or if `f` grows too fast for that range.

    Args:
        f: `f(x, y, *args)`. It may be NaN where the condition is false.
        inner: The distribution of `Y`, or a function `inner(x, *args)` that gives it: discrete with
            at most 65,536 values, or one continuous number, or a `Mixture` of those.
        where: `where(x, y, *args)`, one number, continuous in a continuous `y`.
        points: Nodes of the rule: by default 64 Gauss-Legendre nodes on each true interval, or
            193 even ones without `where`. Raise it for an `f` that oscillates.
        switches: The most switches to handle, from 1 to 16. Each costs time.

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
    return _Conditioned(f, inner, condition, points, whole_number("switches", switches, 1, 16))
