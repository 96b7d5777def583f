"""A normal vector within a box, drawn one variable at a time, each within its own bounds.

With x = F z for a triangular F, the bounds of zₖ depend only on the earlier z. A draw is weighted
by the masses of those intervals, so the mean weight is the probability of the box (Genz, J. Comput.
Graph. Stat. 1, 1992; the GHK simulator). The narrowest interval comes first (Gibson, Glasbey and
Elston, 1994), and each zₖ is drawn about the mean that makes the greatest weight least (Botev,
J. R. Stat. Soc. B 79, 2017). Any order and any such means are unbiased, so they have no derivative.

A variable that the earlier ones determine narrows the interval of the last of them (Genz and
Kwong, J. Stat. Comput. Simul. 68, 2000). So the weight is continuous at any rank.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxmc._core.autodiff import log_where, nudge, safe_divide
from jaxmc._core.numerics import every, precise_matmul
from jaxmc._core.primitives import nan_derivative_if, no_curvature_if, zero_depending_on
from jaxmc._core.tracing import unfused
from jaxmc._distributions.factors import NULL_ROUNDINGS, Triangular, is_symmetric, pivoted
from jaxmc._distributions.normal import LOG_ROOT_TWO_PI
from jaxmc._distributions.probit import standard_quantile
from jaxmc._trace.stages import stage

_OPEN = 1e10  # Standard deviations. It stands for an infinite bound.
# A draw's mean is kept within so many standard deviations of its interval, whose mass is then in
# range however far out the box lies. The weight makes up the rest, as a logarithm.
_FARTHEST_TILT = 8.0
_MOST_STEPS, _SETTLED = 50, 1e-3  # Of Newton's method, and the residual at which it stops.
_NODES, _WEIGHTS = legendre.leggauss(24)


def _truncated(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Roughly, the log mass, mean and variance of standard normals in intervals, at any depth."""
    mode = jnp.clip(0, lower, upper)
    reach = 18 / jnp.maximum(jnp.abs(mode), 3)
    start, end = jnp.maximum(lower - mode, -reach), jnp.minimum(upper - mode, reach)
    nodes, weights = (a.astype(mode.dtype)[:, None] for a in ((_NODES + 1) / 2, _WEIGHTS / 2))
    offsets = start[None] + (end - start)[None] * nodes
    heights = weights * jnp.exp(-offsets * (mode[None] + offsets / 2))
    mass, first, second = jnp.stack([heights, heights * offsets, heights * offsets**2]).sum(1)
    log_mass = jnp.log(mass * (end - start)) - mode**2 / 2
    return log_mass, mode + first / mass, second / mass - (first / mass) ** 2


def _ordered(factor: Array, lower: Array, upper: Array) -> tuple[Triangular, Array]:
    """The factor by rising mass, each given the means of the earlier variates; and those means.

    It comes by Gram and Schmidt from the rows of another `factor`. A variable with no variance left
    comes at once, and its null column holds a unit.
    """
    dim, eps = len(factor), float(jnp.finfo(factor.dtype).eps)
    scales, places = jnp.linalg.norm(factor, axis=1), np.arange(dim, dtype=np.int32)

    def column(state: Any, number: None) -> tuple[Any, Any]:
        rest, centres, done = state
        deviations = jnp.linalg.norm(rest, axis=1)
        null = deviations <= (NULL_ROUNDINGS * eps * dim**0.5) ** 0.5 * scales
        units = jnp.where(null, 1, deviations)
        logs, means, _ = _truncated(
            *(jnp.clip((a - centres) / units, -_OPEN, _OPEN) for a in (lower, upper))
        )
        rank = jnp.where(done, np.inf, jnp.where(null, -np.inf, jnp.nan_to_num(logs)))
        pivot = lax.argmin(rank, 0, np.int32)
        direction = jnp.where(null[pivot], 0, rest[pivot] / units[pivot])
        own = jnp.where(done, 0, precise_matmul(rest, direction))
        mean = jnp.where(null[pivot], 0, means[pivot])
        state = (
            rest - own[:, None] * direction[None],
            centres + own * mean,
            done | (places == pivot),
        )
        return state, (own, pivot, null[pivot], mean)

    start = factor, jnp.zeros_like(lower), jnp.zeros(dim, bool)
    columns, order, null, means = lax.scan(column, start, length=dim)[1]
    triangle = columns.T[order] + jnp.diag(null.astype(factor.dtype))
    return Triangular(triangle, order, null, jnp.ones((), bool)), means


def _minimax_tilt(unit: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The means at Botev's saddle point for the bounds of `unit` @ z; and the log weight there.

    The diagonal of `unit` holds ones. With Ψ(c) the means of standard normals between `lower` − c
    and `upper` − c, they are (unitᵀ − I) Ψ where c = (unit unitᵀ − I) Ψ(c). Newton's method finds
    that c, and a step that raises the residual is halved.
    """
    eye = jnp.eye(len(unit), dtype=unit.dtype)
    coupling = precise_matmul(unit, unit.T) - eye

    def improve(state: Any) -> Any:
        turn, least, centres, step, means, logs = state
        masses, own, variances = _truncated(lower - (centres + step), upper - (centres + step))
        residual = precise_matmul(coupling, own) - (centres + step)
        size = jnp.linalg.norm(residual)
        further = jnp.linalg.solve(eye + coupling * (1 - variances)[None], residual)
        new, old = (
            (size, centres + step, further, own, masses),
            (least, centres, step / 2, means, logs),
        )
        return turn + 1, *jax.tree.map(partial(jnp.where, size < least), new, old)

    zeros = jnp.zeros_like(lower)
    start: Any = np.int32(0), jnp.full((), np.inf, unit.dtype), *[zeros] * 4
    _, size, _, _, means, logs = lax.while_loop(
        lambda s: (s[0] < _MOST_STEPS) & (s[1] > _SETTLED), improve, start
    )
    tilt = precise_matmul(means, unit - eye)
    greatest = (logs - LOG_ROOT_TWO_PI - tilt * (means + tilt / 2)).sum()
    return tilt, jnp.where(size > _SETTLED, 0, greatest)


class Steps(NamedTuple):
    """A row for each variable, in the unit of the last variate that it depends on.

    Attributes:
        lower, upper, width: Its bounds, less its mean; and their distance, with all its digits.
        first, last: Whether it is the first to bound that variate; and the last, which draws it.
        tilt: The mean of that draw.
        effects: What the draw adds to each variable.
    """

    lower: Array
    upper: Array
    width: Array
    first: Array
    last: Array
    tilt: Array
    effects: Array


def _within(
    number: Array, lower: Array, upper: Array, width: Array, tilt: Array, u: Array
) -> tuple[Array, Array, Array]:
    """A draw about `tilt` within the bounds, and its weight as a factor and the log of another.

    A `width` of zero counts as one, so that the weight is a density. `number` is that of the step.
    """
    info = jnp.finfo(u.dtype)
    tilt = lax.stop_gradient(jnp.clip(tilt, lower - _FARTHEST_TILT, upper + _FARTHEST_TILT))
    lower, upper = lower - tilt, upper - tilt
    middle, one = (lower + upper) / 2, jnp.ones_like(u)
    side = jnp.where(middle > 0, -one, one)  # Masses are measured from the nearer tail.
    start, end = (
        unfused(number, partial(lax.erfc, side * a * -(0.5**0.5))) / 2 for a in (lower, upper)
    )
    share = unfused(
        number, lambda: jnp.clip((1 - u) * start + u * end, 1e-30, 1 - float(info.epsneg))
    )
    z = unfused(number, lambda: side * standard_quantile(share))
    # The difference of near masses has few digits, so a narrow interval takes a series.
    narrow = jnp.abs(width) * jnp.maximum(jnp.abs(middle), 1) < 3 * float(info.eps) ** (1 / 7)
    w, m = jnp.where(narrow, width, 0) ** 2, jnp.where(narrow, middle, 0) ** 2
    series = (width + (width == 0).astype(u.dtype)) * (
        1 + w * ((m - 1) / 24 + w * (m * (m - 6) + 3) / 1920)
    )
    mass = jnp.where(narrow, series, side * (end - start))
    log_rest = -tilt * (z + tilt / 2) - jnp.where(narrow, m / 2 + LOG_ROOT_TWO_PI, 0)
    return z + tilt, jnp.maximum(mass, 0), log_rest


class Separated(NamedTuple):
    """A normal law and a box, ready to draw from.

    Attributes:
        steps: The variables, in their order.
        units, places: For each in its own order, the unit of its step, and the number of that.
        mean, lower, upper: As they were given, flat.
        factor: The probability over the mean weight: one, unless the box is empty.
        offset: Of each log weight: zero, or −inf if a variable that is a constant is out of bounds.
        valid: Whether the parameters are in range.
        greatest: About the log of the greatest weight.
        rounding: The relative error that the precision leaves in a weight.
    """

    steps: Steps
    units: Array
    places: Array
    mean: Array
    lower: Array
    upper: Array
    factor: Array
    offset: Array
    valid: Array
    greatest: Array
    rounding: Array

    def draw(self, u: Array) -> tuple[Array, Array]:
        """A point of the box, and the log of its weight."""

        def advance(state: Any, given: Any) -> tuple[Any, None]:
            (sums, lower, upper, product, log_weight), (number, step, u) = state, given
            centre = lax.dynamic_index_in_dim(sums, number, keepdims=False)
            low, high = step.lower - centre, step.upper - centre
            lower = jnp.where(step.first | (low > lower), low, lower)
            upper = jnp.where(step.first | (high < upper), high, upper)
            # Bounds that several variables have set leave no room if they meet.
            joint = jnp.where(upper > lower, upper - lower, -1e-6)
            width = jnp.where(step.first, step.width, joint)
            end = jnp.where(width < 0, lower, upper)
            z, mass, log_rest = _within(number, lower, end, width, step.tilt, u)
            # A logarithm would take a quarter of the time, so the product gives up its exponent.
            product *= jnp.where(step.last, mass, 1)
            fraction, exponent = jnp.frexp(still := lax.stop_gradient(product))
            log_weight += jnp.where(step.last, log_rest, 0) + math.log(2) * exponent.astype(u.dtype)
            product *= safe_divide(fraction, still)
            return (sums + step.effects * z, lower, upper, product, log_weight), None

        zero = jnp.zeros((), u.dtype)
        start, numbers = (
            (jnp.zeros_like(u), zero, zero, zero + 1, zero),
            np.arange(len(u), dtype=np.int32),
        )
        (sums, _, _, product, log_weight), _ = lax.scan(advance, start, (numbers, self.steps, u))
        x = nudge(self.mean + self.units * sums[self.places], self.lower, self.upper)
        return x, log_weight + log_where(product != 0, product) + self.offset


@stage
def separate(mean: Array, cov: Array, lower: Array, upper: Array) -> Separated:
    """For a flat mean and flat bounds, which may be infinite."""
    dtype, numbers, fixed = mean.dtype, np.arange(len(mean), dtype=np.int32), lax.stop_gradient
    any_order = pivoted(fixed(cov))
    own, means = _ordered(any_order.factor, *fixed((lower - mean, upper - mean)))
    order, null = own.order, own.null
    triangle = jnp.where(null[None], 0, own.following(cov)[order])
    owners = lax.cummax(jnp.where(null, -1, numbers))
    constant, last = owners < 0, jnp.append(~null[1:], True) & (owners >= 0)
    # Were such a variable to depend on later variates, the derivative would lack a term.
    early = (null & ~constant & (owners < owners[-1])).any()
    units = jnp.where(constant, 1, triangle[numbers, owners])
    units = nan_derivative_if(early, units, zero_depending_on(cov, dtype))
    triangle /= units[:, None]

    def scaled(distance: Array) -> Array:
        far = ~(jnp.abs(distance) < _OPEN * jnp.abs(units))
        return jnp.where(
            far, _OPEN * jnp.sign(distance * fixed(units)), jnp.where(far, 0, distance) / units
        )

    ends = scaled((lower - mean)[order]), scaled((upper - mean)[order])
    low, high = (jnp.where(units > 0, *pair) for pair in (ends, ends[::-1]))
    width = scaled(jnp.where(jnp.isinf(lower) & (lower == upper), 0, upper - lower)[order])
    tilt, greatest = _minimax_tilt(
        *fixed(
            (
                jnp.where(null[:, None], jnp.eye(len(mean), dtype=dtype), triangle),
                jnp.where(null, -_OPEN, low),
                jnp.where(null, _OPEN, high),
            )
        )
    )
    effects = jnp.where(last[:, None], triangle.T[owners], 0)
    places = jnp.zeros_like(order).at[order].set(numbers)
    valid = [any_order.valid, is_symmetric(cov), *map(jnp.isfinite, (mean, cov)), lower <= upper]
    # The weight has a kink where one bound takes over from another.
    bends = no_curvature_if(
        (null & ~constant).any(), zero_depending_on((mean, cov, lower, upper), dtype)
    )
    return Separated(
        Steps(low, high, width, ~null | constant, last, tilt[owners], effects),
        units[places],
        places,
        mean,
        *fixed((lower, upper)),
        factor=jnp.where((width == 0) & ~constant, width, 1).prod(),
        offset=jnp.where((~constant | (low <= 0) & (high >= 0)).all(), bends, -np.inf),
        valid=every(valid),
        greatest=greatest,
        rounding=float(jnp.finfo(dtype).eps)
        * (4 + len(mean) + 2 * jnp.minimum(means**2, 1e3).sum()),
    )
