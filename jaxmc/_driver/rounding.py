"""The error that no sample shows where a measure spreads over few floats.

Next to 1.7e9, float32 numbers are 128 apart. The mean of 1 or of x there is still right, and that
of x − 1.7e9 or sin x is not. Only the integrand can tell, so it is tried on neighbouring floats.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import nan_unless
from jaxmc._core.columns import Columns, to_columns
from jaxmc._core.module import PyTree, is_real
from jaxmc._core.numerics import even_midpoints, every, in_quadrature, next_up
from jaxmc._core.tracing import concrete_value, is_traced
from jaxmc._distributions.base import Facts, Measure
from jaxmc._driver.mean import Estimand
from jaxmc._driver.source import Sampler, WeightedDraw
from jaxmc._engine.kernel import Term
from jaxmc._engine.random import as_key
from jaxmc._trace.cache import staged
from jaxmc._trace.program import Program

_POINTS = 32
_WALSH = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
# With fewer floats than this in a standard deviation of a sample, the integrand is tried on
# neighbouring floats. The estimate is invalid if the error found is this share of 1 + its size.
_COARSE_FLOATS, _ROUNDED_SHARE = 2.0**12, 0.05
# The same share, of its size alone, for an integral that has no error bar to show that error.
_BARE_SHARE = 1e-3
# Where the integrand cannot be tried, a sample this large must have so many floats in a standard
# deviation. A smaller one is let be, since a fitted scale may well shrink to nothing.
_FEWEST_FLOATS, _LARGE_SAMPLE = 2.0, 2.0**19


def _located(measures: PyTree) -> list[Measure]:
    """The outermost parts that have an `_extent`."""

    def has_extent(item: Any) -> bool:
        return isinstance(item, Measure) and type(item)._extent is not Measure._extent

    return list(filter(has_extent, jax.tree.leaves(measures, is_leaf=has_extent)))


def _narrower(part: Measure, floats: float, beyond: float, xp: Any) -> Any:
    dtype = part._space.dtype
    size, spread = xp.broadcast_arrays(*(xp.abs(xp.asarray(a, dtype)) for a in part._extent(xp)))
    return (spread < floats * float(jnp.finfo(dtype).eps) * size) & (size >= beyond)


def _on_host(leaf: Any) -> Any:
    value = concrete_value(leaf)
    known = value is not None and getattr(value, "is_fully_addressable", True)
    return np.asarray(value) if known else None


def is_coarse(measures: PyTree) -> bool | None:
    """Whether some element has so few floats that rounding may matter; None if that is traced."""
    answer: bool | None = False
    for part in _located(measures):
        leaves, structure = jax.tree.flatten(part)
        values = list(map(_on_host, leaves))
        if any(value is None for value in values):
            answer = None
            continue
        with np.errstate(all="ignore"):
            if _narrower(jax.tree.unflatten(structure, values), _COARSE_FLOATS, 0, np).any():
                return True
    return answer


def is_resolved(measures: PyTree, beyond: float = _LARGE_SAMPLE) -> Array:
    """Whether each element of at least that size spreads over more than a float or two."""
    parts = _located(lax.stop_gradient(measures))
    return every(~_narrower(part, _FEWEST_FLOATS, beyond, jnp) for part in parts)


def resolved_facts(measure: Measure) -> Facts:
    """Its facts, valid only if it `is_resolved`: for an estimator that cannot try its integrand."""
    facts = measure._facts()
    return facts._replace(valid=facts.valid & is_resolved(measure))


def _on_neighbours(sampler: Sampler, function: Callable[[WeightedDraw], PyTree]) -> Any:
    """`function` at draws, and a float and a stride off; a deviation and a stride, in floats."""
    sampler, space = lax.stop_gradient(sampler), sampler.space
    u = jnp.asarray(even_midpoints(space.dim, _POINTS).T.astype(space.dtype))
    keys = jax.vmap(as_key)(np.arange(2 * _POINTS, dtype=np.uint32).reshape(_POINTS, 2))
    drawn = jax.vmap(sampler.draw)(u, keys)
    leaves, structure = jax.tree.flatten(drawn.x)
    reals = [i for i, leaf in enumerate(leaves) if is_real(leaf)]
    flat = jnp.concatenate([leaves[i].reshape(_POINTS, -1).astype(u.dtype) for i in reals], 1)
    spacing = next_up(jnp.abs(flat)) - jnp.abs(flat)
    low, high = flat.min(0, keepdims=True), flat.max(0, keepdims=True)
    floats = jnp.maximum(((high - low) / spacing.mean(0, keepdims=True)).min() / 4, 1)
    # A long step gives a jump its share of the mean slope, where one float would hit it or miss.
    stride = jnp.ceil(floats / 8)
    steps = jnp.array([0, 1, -1, 0, 0], u.dtype) + stride * np.array([0, 0, 0, 1, -1], u.dtype)
    signs = _WALSH[:, np.arange(flat.shape[1]) % len(_WALSH)].astype(u.dtype)
    ends = np.cumsum([leaves[i][0].size for i in reals])[:-1]

    def at(number: Array) -> Array:
        way, step, point = jnp.unravel_index(number, (len(signs), len(steps), _POINTS))
        moved = flat[point] + steps[step] * jnp.asarray(signs)[way] * spacing[point]
        moved = jnp.clip(moved, low[0] - spacing[point], high[0] + spacing[point])
        own, x = jax.tree.map(lambda a: a[point], (drawn, leaves))
        for i, piece in zip(reals, jnp.split(moved, ends), strict=True):
            x[i] = piece.reshape(x[i].shape).astype(x[i].dtype)
        return to_columns(function(own._replace(x=jax.tree.unflatten(structure, x))), u.dtype)

    values = lax.map(at, np.arange(len(signs) * len(steps) * _POINTS, dtype=np.int32))
    values = lax.stop_gradient(values).reshape(len(signs), len(steps), _POINTS, -1)
    # A neighbour may lie outside the support, where the integrand need have no value.
    values = jnp.where(jnp.isfinite(values), values, values[:, :1])
    return jnp.unstack(values, axis=1), floats, stride


def grain_of(measure: Measure, f: Program) -> Array:
    """About how far one real number `f` moves from a float of its sample to the next."""
    (_, above, below, _, _), _, _ = _on_neighbours(Sampler(measure), lambda drawn: f(drawn.x))
    # The few largest steps may be those at a jump.
    return jnp.nan_to_num(jnp.sort(jnp.abs(above - below), 1)[:, -4].max() / 2)


def rounding_loss(sampler: Sampler, function: Callable[[PyTree], PyTree]) -> tuple[Array, Array]:
    """For each column of the integral of `function`: about how far rounding moves it; its size.

    A rounded location or limit shifts all samples by up to half a float, which the mean slope turns
    into an error. And what varies from one float to the next averages out only over the floats
    that there are.
    """
    (here, above, below, far_above, far_below), floats, stride = _on_neighbours(
        sampler, lambda drawn: drawn.weigh(function(drawn.x), sampler.space.dtype)
    )
    shift = in_quadrature(jnp.abs((far_above - far_below).mean(1))) / (2 * stride * 48**0.5)
    # The few largest bends are those at a jump, which the shift has counted.
    bend = jnp.sort(jnp.abs((above - here) + (below - here)), 1)[:, -4].max(0)
    return jnp.nan_to_num(shift + bend / jnp.sqrt(floats)), jnp.abs(here[0]).mean(0)


def allowing_for_rounding(
    estimand: Estimand, sampler: Sampler, function: Callable[[PyTree], PyTree], coarse: bool | None
) -> Estimand:
    """`estimand`, with that loss in its error bar, or invalid; `coarse` is from `is_coarse`."""
    if coarse is None:  # Trying the integrand would cost each traced call a second copy of it.
        return replace(estimand, valid=estimand.valid & is_resolved(sampler))
    if not coarse:
        return estimand
    loss, size = rounding_loss(sampler, function)
    valid = estimand.valid & ~(loss > _ROUNDED_SHARE * (size + 1)).any()
    if sampler.proposal is not None:  # A density that a few floats stand for gives no true weight.
        valid &= is_resolved(sampler, beyond=0.0) | estimand.empty

    def term(u: Array, key: Any) -> Term:
        own = estimand.term(u, key)
        return own._replace(noise=Columns(own.value).restore(loss))

    return replace(estimand, term=term, valid=valid)


def _is_exact_enough(sampler: Sampler, function: Program) -> Array:
    loss, size = rounding_loss(sampler, function)
    return ~(loss > _BARE_SHARE * size).any()


def unless_rounded(value: PyTree, sampler: Sampler, function: Program) -> PyTree:
    """An integral that has no error bar. If rounding spoils it, raise; or under `jit`, give NaN."""
    if (coarse := is_coarse(sampler)) is False:
        return value
    if coarse:
        sound = staged(_is_exact_enough, sampler, function, differentiates=False)
    else:
        sound = is_resolved(sampler)
    if not is_traced(sound) and not sound:
        raise ValueError(
            f"The floats of {sampler.space.dtype} are too far apart in {sampler.measure} for this "
            "integrand. Integrate over the offset from the lower bound, or use float64."
        )
    return nan_unless(sound, value)
