"""The incomplete gamma and beta functions and their inverses, to the same accuracy in both tails.

Everything is a function of t: the log of a gamma variate, or the log odds of a beta variate, less
its mode. The density of t is log-concave for every `shape`, which is `(a,)` or `(a, b)`. So one
fixed quadrature rule gives any tail, Newton's method inverts it, and JAX can differentiate it in
the shape. JAX's own functions take time that grows with the shape, and lose digits in float32.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import log_complement

Shape = tuple[Array, ...]
_FAR = 60.0  # An exponent that float32 can still multiply by any shape.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_MAX_STEPS = 40
Parameters = tuple[Array, ...]
Lookup = Callable[[Array], Array]
_FEWEST = 512  # Samples. A table costs about as much as this many.


def _stirling_error(a: Array) -> Array:
    """log Γ(a + 1) less Stirling's formula: by its series at a + 10, and a recurrence down to a."""
    steps = a[..., None] + np.arange(10, dtype=a.dtype).reshape(*(1,) * a.ndim, -1)
    small = a < 10
    far = jnp.where(small, a + 10, a)
    series = sum(term * (1 / far) ** (2 * k + 1) for k, term in enumerate(_STIRLING))
    return series + jnp.where(small, ((steps + 0.5) * jnp.log1p(1 / steps) - 1).sum(-1), 0)


def _log_peak(shape: Shape) -> Array:
    """The log density at t = 0."""
    if len(shape) == 1:
        return 0.5 * jnp.log(shape[0] / (2 * math.pi)) - _stirling_error(shape[0])
    a, b = shape
    errors = _stirling_error(jnp.stack([a, b, a + b]))
    return 0.5 * jnp.log(a / (a + b) * b / (2 * math.pi)) - errors[0] - errors[1] + errors[2]


def _fall(shape: Shape, t: Array) -> Array:
    """How far the log density lies below its peak, as a sum of terms that cannot cancel."""

    def curve(s: Array) -> Array:
        small = jnp.abs(s) < 0.1
        near, far = jnp.where(small, s, 0), jnp.minimum(s, _FAR)
        terms = [1 / math.factorial(k) for k in range(10 if s.dtype == np.float64 else 6, 1, -1)]
        series: Any = terms[0]
        for term in terms[1:]:
            series = series * near + term
        return jnp.where(small, near * near * series, jnp.expm1(far) - far)

    if len(shape) == 1:
        return shape[0] * curve(t)
    total = shape[0] + shape[1]
    p, q = shape[0] / total, shape[1] / total
    beyond = jnp.maximum(jnp.maximum(-p * t, q * t) - _FAR, 0)
    return total * (jnp.log1p(q * curve(-p * t) + p * curve(q * t)) + beyond)


def log_density(shape: Shape, t: Array) -> Array:
    """The log density of t."""
    return _log_peak(shape) - _fall(shape, t)


def _rule(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, ∞), by s = exp(v − exp(−v)) (Takahasi and Mori, 1974)."""
    v, step = np.linspace(
        *((-3.6, 4.0, 80) if dtype == np.float64 else (-2.8, 3.2, 28)), retstep=True
    )
    nodes = np.exp(v - np.exp(-v))
    return nodes.astype(dtype), (step * nodes * (1 + np.exp(-v))).astype(dtype)


def _split(shape: Shape) -> Array:
    """The t beyond which the upper tail is the one to integrate."""
    return jnp.log1p(1 / shape[0]) - (jnp.log1p(1 / shape[1]) if len(shape) == 2 else 0)


def _near_tail(shape: Shape, t: Array) -> tuple[Array, Array]:
    """Whether the upper tail is the one that falls away from `t`, and its mass over the density.

    A tail that falls as slowly as exp(−a|t|) is first integrated by parts, to the next shape up.
    """
    a, here, upper = shape[0], _fall(shape, t), t > _split(shape)
    if len(shape) == 1:
        x = a * jnp.exp(jnp.minimum(t, _FAR))
        slope, bend, first = jnp.where(upper, x - a, a + 1 - x), x, jnp.where(upper, 0, 1 / a)
    else:
        b, odds = shape[1], t + jnp.log(a / shape[1])
        own, share = jnp.where(upper, b, a), jax.nn.sigmoid(jnp.where(upper, -odds, odds))
        rest = jax.nn.sigmoid(jnp.where(upper, odds, -odds))
        slope, bend = (own + 1) * rest - jnp.where(upper, a, b) * share, (a + b + 1) * share * rest
        first = 1 / own
    width = 1 / lax.stop_gradient(jnp.abs(slope) + jnp.sqrt(bend))

    def add(total: Array, node: Any) -> tuple[Array, None]:
        s = t + jnp.where(upper, width, -width) * node[0]
        fall = _fall(shape, s)
        lift = jnp.where(upper, 0, s)
        if len(shape) == 2:
            lift = (jnp.where(upper, -a, shape[1]) * s - fall) / (a + shape[1])
        return total + node[1] * jnp.exp(here - fall + lift), None

    return upper, first + width * lax.scan(add, jnp.zeros_like(width), _rule(t.dtype))[0]


@jax.jit
def log_tail(shape: Shape, t: Array, upper: Array) -> tuple[Array, Array]:
    """The log mass below `t`, or above it where `upper` holds; and the mass over the density."""
    side, ratio = _near_tail(shape, t)
    density = log_density(shape, t)
    near = jnp.minimum(density + jnp.log(ratio), -float(jnp.finfo(t.dtype).eps) / 4)
    far = log_complement(near)
    other = jnp.exp(jnp.where(side == upper, 0, far - density))
    return jnp.where(side == upper, near, far), jnp.where(side == upper, ratio, other)


def _guess(shape: Shape, log_mass: Array, upper: Array) -> Array:
    """Wilson and Hilferty's cube root for each gamma variate, at a rough normal score."""

    def log_ratio(a: Array, z: Array) -> Array:
        a = jnp.maximum(a, 0.5)
        return 3 * jnp.log(jnp.maximum(1 - 1 / (9 * a) + z * lax.rsqrt(9 * a), 0.3))

    root = jnp.sqrt(-2 * log_mass)
    z = jnp.where(upper, 1, -1).astype(root.dtype) * (root - (jnp.log(root) + 1.2) / root)
    if len(shape) == 1:
        return log_ratio(shape[0], z)
    a, b = shape
    return log_ratio(a, z * jnp.sqrt(b / (a + b))) - log_ratio(b, -z * jnp.sqrt(a / (a + b)))


@jax.jit
def solve(shape: Shape, log_mass: Array, upper: Array) -> Array:
    """The t whose `log_tail` is `log_mass`, at most log 1/2; NaN if none is found."""
    eps, wanted = float(jnp.finfo(log_mass.dtype).eps), -log_mass

    def improve(state: Any) -> Any:
        turn, t, gap = state
        tail, ratio = log_tail(shape, t, upper)
        # From within, a step on the log of the log cannot fall off a gamma's steep side.
        step = ratio * jnp.where(-tail < wanted, -tail * jnp.log(wanted / -tail), wanted + tail)
        ahead = jnp.where(upper, _split(shape) - t, t - _split(shape))
        step = jnp.where(ahead > 0, jnp.minimum(step, ahead + 1), step)
        left = jnp.where(jnp.abs(step) <= 2 * eps * (1 + jnp.abs(t)), 0, jnp.abs(wanted + tail))
        going = gap > eps**0.5
        moved = t + jnp.where(upper, step, -step)
        return turn + 1, jnp.where(going, moved, t), jnp.where(going, left, gap)

    guess = _guess(shape, log_mass, upper)
    start = np.int32(0), guess, jnp.ones_like(guess)
    _, t, gap = lax.while_loop(
        lambda s: (s[0] < _MAX_STEPS) & (s[2] > eps**0.5).any(), improve, start
    )
    # Only a tiny shape's upper tail, which is known to within eps, may be left unsettled.
    return jnp.where(gap * jnp.exp(log_mass) < 64 * eps + 2 * eps**0.5, t, np.nan)


def implicit_slope(shape: Shape, moves: Any, t: Array, upper: Array, log_mass_move: Any) -> Array:
    """The tangent of the `t` from `solve`, for those of its shape and log mass; None is zero."""
    change = jnp.zeros_like(t) if log_mass_move is None else log_mass_move
    ratio = None
    for i, move in enumerate(moves):
        if move is not None:

            def tail(own: Array, i: int = i) -> tuple[Array, Array]:
                return log_tail((*shape[:i], own, *shape[i + 1 :]), t, upper)

            _, slope, ratio = jax.jvp(tail, (shape[i],), (jnp.ones_like(shape[i]),), has_aux=True)
            change -= slope * move
    ratio = log_tail(shape, t, upper)[1] if ratio is None else ratio
    return jnp.where(upper, -ratio, ratio) * change


def rows_of(table: Array, index: Array) -> Array:
    """The entries of `table` (elements, entries) at `index` (elements, samples)."""
    starts = table.shape[1] * np.arange(len(table), dtype=np.int32)[:, None]
    return (
        table.ravel().at[starts + index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def sharing(
    direct: Callable[[Parameters, Array], Array],
    tabulate: Callable[[Parameters], tuple[Array, Lookup]],
) -> Callable[[Parameters, Array], Array]:
    """A function of parameters and uniforms of one shape, with no derivative.

    Only `vmap` knows whether the parameters differ from one sample to the next, as they do along a
    `Chain`. So the choice between the two ways is left to a batching rule.

    Args:
        direct: The function of parameters (elements, 1) and uniforms (elements, samples).
        tabulate: From such parameters to whether a table is accurate, and a function that reads it.
    """

    @jax.jit
    def either(parameters: Parameters, u: Array) -> Array:
        size = parameters[0].size
        columns = tuple(parameter.reshape(size, 1) for parameter in parameters)
        rows = u.reshape(size, u.size // max(size, 1))
        if rows.shape[1] < _FEWEST:
            return direct(columns, rows).reshape(u.shape)
        accurate, lookup = tabulate(columns)
        return lax.cond(accurate, lookup, lambda rows: direct(columns, rows), rows).reshape(u.shape)

    function = jax.custom_batching.custom_vmap(either)

    @function.def_vmap
    def _over_batch(
        size: int, batched: Any, parameters: Parameters, u: Array
    ) -> tuple[Array, bool]:
        if not any(batched[0]):
            return jnp.moveaxis(function(parameters, jnp.moveaxis(u, 0, -1)), -1, 0), True
        whole = jax.tree.map(
            lambda a, mapped: a if mapped else lax.broadcast(a, (size,)),
            (parameters, u),
            tuple(batched),
        )
        return function(*whole), True

    return function
