"""A function of estimates, with its error by the delta method."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxmc._analysis.errors import Errors
from jaxmc._core.autodiff import safe_divide, safe_sqrt
from jaxmc._core.columns import Columns, as_inexact, opened, to_columns
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import even_midpoints, precise_matmul
from jaxmc._core.primitives import nan_derivative_if
from jaxmc._distributions.parameters import float_type
from jaxmc._statistics.assemble import assemble
from jaxmc._statistics.correlation import (
    MAX_CORRELATED,
    check_correlated,
    normalized,
    per_column,
)
from jaxmc._statistics.error_bar import REFUTING_ROUNDINGS, Summary
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import BIASED, Status, flag_if, union
from jaxmc._statistics.tags import have_keys_in_common, knowing, tags_of
from jaxmc._trace.cache import staged
from jaxmc._trace.derivatives import jacobian
from jaxmc._trace.program import Program, trace

_MOST_NUMBERS, _MOST_SLOPES = 2**19, 2**24
_CURE = "Pass covariance=True to the call that made it, and give propagate that estimate whole."
# The delta method has failed if curvature varies by this share of its variance: for 1/x, when the
# error of x is about a fifth of x. So many points measure it, and reach past two errors.
_CURVED_SHARE, _CURVATURE_PROBES = 1 / 6, 32


def _members(estimate: Estimate) -> int:
    return np.size(estimate.status)


def _first(tree: PyTree, lead: int) -> PyTree:
    """The shapes of one member of a batch with so many `lead` axes."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[lead:], a.dtype), tree)


def _size(estimate: Estimate) -> int:
    """The real numbers of one member."""
    return Columns(_first(estimate.value, np.ndim(estimate.status))).size


def _whole(estimate: Estimate) -> Estimate:
    """That of which it is an entry. What is cut from a batch stands alone, and has its tags."""
    whole, numbers = estimate._origin
    return estimate if numbers is None else whole


def _runs(estimates: Sequence[Estimate]) -> tuple[list[Estimate], list[Any]]:
    """The runs behind `estimates`, batches last, and where each one's numbers lie among theirs."""
    kin = defaultdict(list)
    for estimate in estimates:
        kin[id(_whole(estimate))].append(estimate)
    runs: list[Estimate] = []
    places, start = {}, 0
    for group in sorted(kin.values(), key=lambda group: np.ndim(group[0].status) > 0):
        run = group[0] if all(member is group[0] for member in group) else _whole(group[0])
        if _size(run) > 1 and run.diagnostics.correlation is None:
            raise ValueError(f"The entries of one estimate are not independent. {_CURE}")
        count = _members(run) * _size(run)
        for member in group:
            own = np.arange(count, dtype=np.int32) if member is run else member._origin[1]
            places[id(member)] = start + own.reshape(*np.shape(member.status), -1)
        runs.append(run)
        start += count
    check_correlated(sum(map(_size, runs)), "propagate")
    wholes = [group[0]._origin[0] for group in kin.values()]
    if any(w._partial for w in wholes) and sum(w._partial or _size(w) > 1 for w in wholes) > 1:
        raise ValueError(
            "An entry that has passed through jit, vmap, merge or a pickle has lost track of its "
            f"estimate, and may depend on another argument. {_CURE}"
        )
    return runs, [places[id(estimate)] for estimate in estimates]


def _curvature(function: Callable[[Array], Array], x: Array, slopes: Array, moves: Array) -> Array:
    """How far each output is from its tangent, after each of these `moves`."""
    moved = x[None] + moves
    tangent = precise_matmul(moved - x[None], slopes.T)
    return jax.vmap(function)(moved) - function(x)[None] - tangent


def _restored(like: PyTree, columns: Array) -> PyTree:
    """A value from its `columns`, which follow the axes of any batch."""
    restore = Columns(like).restore
    for _ in range(columns.ndim - 1):
        restore = jax.vmap(restore)
    return restore(columns)


def _propagate(
    g: Program, likes: Any, runs: list[Estimate], places: list[Array], tags: list[Array]
) -> Estimate:
    """`likes` are shaped like the arguments of `g`, and `tags` are those of the `runs`."""
    dtype = float_type(*jax.tree.leaves([run.stderr for run in runs]))
    eps = float(jnp.finfo(dtype).eps)

    def each(member: Callable[[Estimate], PyTree]) -> Array:
        rows = (per_column(member(run), run.value, run.status.ndim) for run in runs)
        return jnp.concatenate([row.ravel().astype(dtype) for row in rows])

    def seen(name: str) -> Array:
        return lax.stop_gradient(each(lambda run: getattr(run.diagnostics, name)))

    def numbers(value: PyTree, lead: int) -> Array:
        rows = jax.tree.map(lambda a: a.reshape(-1, *a.shape[lead:]), value)
        return jax.vmap(lambda own: to_columns(own, dtype))(rows).ravel()

    def function(x: Array) -> Array:
        pairs = zip(likes, places, strict=True)
        values = (_restored(_first(like, own.ndim - 1), x[own]) for like, own in pairs)
        return to_columns(g(*values), dtype)

    x = jnp.concatenate([numbers(run.value, run.status.ndim) for run in runs])
    stderr, counts = each(lambda run: run.stderr), [_members(run) * _size(run) for run in runs]
    value, slopes = function(x), jacobian(lambda x: (function(x), None), x)[0]
    boundless = ((slopes != 0) & (stderr == np.inf)[None]).any(1)
    stderr = jnp.where(stderr == np.inf, 0, stderr)

    singles, batches = ([run for run in runs if (run.status.ndim > 0) == b] for b in (False, True))
    groups = [Errors.of(own, dtype) for own in (singles, *([run] for run in batches)) if own]
    ends = np.cumsum([group.correlation.floors.size for group in groups])[:-1]
    z = special.ndtri(even_midpoints(len(x), _CURVATURE_PROBES)).astype(dtype)
    moves = jnp.concatenate(list(map(Errors.scores, groups, np.split(z, ends)))).T * stderr[None]

    # Each output works in units of its largest part, so that no square leaves the range.
    parts, off = slopes * stderr[None], lax.stop_gradient(_curvature(function, x, slopes, moves))
    # The log of a mean is low by half its variance. Many such biases may outgrow their errors.
    logs = np.repeat([run._logarithmic for run in runs], counts)
    off -= lax.stop_gradient(precise_matmul(slopes, jnp.where(logs, stderr**2 / 2, 0)))[None]
    bounded, off = jnp.isfinite(off).all(0), jnp.where(jnp.isfinite(off), off, 0)
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(parts).max(1), jnp.abs(off).max(0)))
    parts, off = safe_divide(parts, unit[:, None]), safe_divide(off, unit[None])
    found = map(Errors.combined, groups, jnp.split(parts, ends, 1), jnp.split(seen("dof"), ends))
    errors, shown, inverse, mixed = (jnp.concatenate(own, 1) for own in zip(*found, strict=True))

    # Runs that share a key may all err the same way, and their errors become floors of the result.
    shared = have_keys_in_common(tags).astype(dtype)
    apart = (shared.sum(1) == 1).astype(dtype)
    shown, mixed = precise_matmul(shown, apart), mixed * jnp.repeat(apart, np.array(counts))[None]
    variances = errors * precise_matmul(errors, shared)
    linear, curved = variances.sum(1), (off**2).mean(0)
    doubts = variances * precise_matmul(variances, shared) * inverse
    dof = jnp.fmax(linear**2 / doubts.sum(1), seen("dof").min())

    rounding = precise_matmul(jnp.abs(slopes), seen("rounding")) + eps * jnp.abs(value)
    rounding = lax.stop_gradient(rounding)
    cancelled = eps * lax.stop_gradient(jnp.abs(parts).sum(1)) ** 2  # The correlation's rounding.
    noise = REFUTING_ROUNDINGS * rounding
    notable = (curved > _CURVED_SHARE * linear) & (unit * jnp.sqrt(curved) > noise)
    bent = notable & (off.var(0) > _CURVED_SHARE * linear)  # Its mean is a bias that the bar holds.
    finite = jnp.isfinite(value) & jnp.isfinite(linear)
    flags = union(jnp.concatenate([run.status.ravel() for run in runs]))
    flags |= flag_if(~finite & (flags & BIASED == 0), Status.NONFINITE)
    error = jnp.maximum(unit * safe_sqrt(linear + curved + cancelled), rounding)
    error = nan_derivative_if(notable, error, value)  # The curvature is held fixed.

    def alike(number: Array) -> Array:
        return jnp.broadcast_to(number, value.shape)

    summary = Summary(
        value=value,
        stderr=jnp.where(boundless, np.inf, error),
        sampling=unit * safe_sqrt(shown),
        rounding=rounding,
        deviation=error,
        dof=dof,
        tail_index=alike(jnp.nanmax(seen("tail_index"))),
        effective_count=alike(seen("effective_count").min()),
        hits=alike(seen("hits").min()),
        nonfinite=alike(seen("nonfinite").max()),
        flags=flags | flag_if(finite & ~boundless & (bent | ~bounded), Status.HEAVY_TAIL),
    )
    count = jax.tree.map(lambda *a: jnp.hstack(list(map(jnp.ravel, a))), *(r._count for r in runs))
    ess = jnp.hstack([run.diagnostics.ess.astype(dtype).ravel() for run in runs]).min()
    columns = Columns(jax.eval_shape(lambda like: as_inexact(like, dtype), g.like))
    kept = 1 < columns.size <= MAX_CORRELATED
    sampled = normalized(precise_matmul(mixed, parts.T)) if kept else None
    return assemble(summary, columns, count.total(), True, ess, error, tags[0][0], sampled=sampled)


def propagate(g: Callable[..., PyTree], *estimates: Estimate) -> Estimate:
    """Estimate `g(*values)`, with the error that the estimates give it by the delta method.

    The variance is ∇gᵀ Σ ∇g, for the covariance Σ of the estimates (Oehlert, Am. Stat. 46, 1992).

    Estimates from different keys are independent. Those from one key are taken to err in the worst
    way together, which bounds the error. The entries of one estimate need its `covariance=True`.
    A batch from `vmap` is one argument, and its members' keys count in the same way.
    Every flag is kept. The error bar also covers the curvature of `g` across theirs, and if that is
    large, `HEAVY_TAIL` is set.

    Args:
        g: A function in JAX of one value for each estimate. It returns a number, an array or a
            pytree. If that holds from 2 to 1,024 real numbers, the result has a `covariance`.
        estimates: Of at most 1,024 real numbers, counting one member of each batch.

    Example:
        >>> powers = lambda x: jnp.array([x, x**2])
        >>> moments = mc.expect(key, powers, mc.Normal(5.0, 2.0), 2**16, covariance=True)
        >>> print(f"{mc.propagate(lambda m: m[1] - m[0] ** 2, moments):.1f}")
        4.0 ± 0.0
    """
    if not estimates or not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise TypeError(
            "propagate takes a function and then one or more Estimates. For a list, write "
            "propagate(g, *estimates); close over any exact number."
        )
    runs, places = _runs(estimates)
    values, tags = [estimate.value for estimate in estimates], [tags_of(r).ravel() for r in runs]
    program, numbers = trace("g", g, *values), sum(_members(run) * _size(run) for run in runs)
    if numbers > _MOST_NUMBERS or numbers * Columns(program.like).size > _MOST_SLOPES:
        raise ValueError(
            f"propagate serves up to {_MOST_NUMBERS:,} real numbers, and {_MOST_SLOPES:,} pairs of "
            "one and an output of g. To treat each member of a batch apart, use jax.vmap over it."
        )
    result = opened(staged(_propagate, program, values, runs, places, tags))
    return knowing(result, tags)
