"""A function of estimates, with its error by the delta method."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from scipy import special

from jaxmc._core.autodiff import safe_divide, safe_sqrt
from jaxmc._core.columns import Columns, as_inexact, opened, to_columns
from jaxmc._core.module import PyTree, stacked
from jaxmc._core.numerics import even_midpoints, precise_matmul
from jaxmc._core.primitives import nan_derivative_if
from jaxmc._distributions.parameters import float_type
from jaxmc._statistics.assemble import assemble
from jaxmc._statistics.correlation import (
    MAX_CORRELATED,
    Correlation,
    check_correlated,
    normalized,
    per_column,
)
from jaxmc._statistics.error_bar import REFUTING_ROUNDINGS, Summary
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import BIASED, Status, flag_if, union
from jaxmc._statistics.tags import Tags
from jaxmc._trace.cache import staged
from jaxmc._trace.derivatives import jacobian
from jaxmc._trace.program import Program, trace

_CURE = "Pass covariance=True to the call that made it, and give propagate that estimate whole."
# The delta method has failed if curvature adds this share to its variance: for 1/x, when the error
# of x is about a fifth of x. So many points measure it, and reach past two errors.
_CURVED_SHARE, _CURVATURE_PROBES = 0.25, 32


def _size(estimate: Estimate) -> int:
    return Columns(estimate.value).size


def _runs(estimates: Sequence[Estimate]) -> tuple[list[Estimate], list[Any]]:
    """The independent runs behind `estimates`, and where each one's columns lie among theirs."""
    kin = defaultdict(list)
    for estimate in estimates:
        kin[id(estimate._origin[0])].append(estimate)
    runs: list[Estimate] = []
    places, start = {}, 0
    for group in kin.values():
        alone = all(member is group[0] for member in group)
        run = group[0] if alone else group[0]._origin[0]
        if np.ndim(run.status):
            raise ValueError(
                "propagate cannot tell how the members of a batch depend on one another. To treat "
                "each apart, use jax.vmap over propagate. To combine them, make them the outputs "
                "of one call with covariance=True."
            )
        if _size(run) > 1 and run.diagnostics.correlation is None:
            raise ValueError(f"The entries of one estimate are not independent. {_CURE}")
        for member in group:
            own = np.arange(_size(run), dtype=np.int32) if member is run else member._origin[1]
            places[id(member)] = start + own
        runs.append(run)
        start += _size(run)
    check_correlated(start, "propagate")
    wholes = [group[0]._origin[0] for group in kin.values()]
    if any(w._partial for w in wholes) and sum(w._partial or _size(w) > 1 for w in wholes) > 1:
        raise ValueError(
            "An entry that has passed through jit, vmap, merge or a pickle has lost track of its "
            f"estimate, and may depend on another argument. {_CURE}"
        )
    return runs, [places[id(estimate)] for estimate in estimates]


def _curvature(function: Callable[[Array], Array], x: Array, slopes: Array, spread: Any) -> Array:
    """How far each output is from its tangent, at a row of points spread as the errors are."""
    stderr, correlation = spread
    variances, axes = jnp.linalg.eigh(jnp.nan_to_num(correlation))
    z = special.ndtri(even_midpoints(len(x), _CURVATURE_PROBES)).astype(x.dtype)
    moves = precise_matmul(axes * jnp.sqrt(jnp.maximum(variances, 0))[None], z).T * stderr[None]
    moved = x[None] + moves
    tangent = precise_matmul(moved - x[None], slopes.T)
    return jax.vmap(function)(moved) - function(x)[None] - tangent


def _propagate(
    g: Program, likes: Any, runs: list[Estimate], places: list[Array], shared: Array, tag: Array
) -> Estimate:
    """`shared` says which pairs of `runs` have a key in common."""
    dtype = float_type(*jax.tree.leaves([run.stderr for run in runs]))
    eps = float(jnp.finfo(dtype).eps)

    def each(member: Callable[[Estimate], PyTree]) -> Array:
        return jnp.concatenate([per_column(member(r), r.value).astype(dtype) for r in runs])

    def seen(name: str) -> Array:
        return lax.stop_gradient(each(lambda run: getattr(run.diagnostics, name)))

    def function(x: Array) -> Array:
        values = (Columns(like).restore(x[own]) for like, own in zip(likes, places, strict=True))
        return to_columns(g(*values), dtype)

    x, stderr = to_columns([run.value for run in runs], dtype), each(lambda run: run.stderr)
    alone = Correlation(jnp.ones((1, 1), dtype), jnp.zeros(1, dtype))
    blocks = jax.tree.map(
        lambda a: a.astype(dtype), [r.diagnostics.correlation or alone for r in runs]
    )
    floors = jnp.concatenate([block.floors for block in blocks])
    correlation = Correlation(block_diag(*(block.sampled for block in blocks)), floors)
    value, slopes = function(x), jacobian(lambda x: (function(x), None), x)[0]

    # Each output works in units of its largest part, so that no square leaves the range.
    parts = slopes * stderr[None]
    off = lax.stop_gradient(_curvature(function, x, slopes, (stderr, correlation.matrix())))
    bounded, off = jnp.isfinite(off).all(0), jnp.where(jnp.isfinite(off), off, 0)
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(parts).max(1), jnp.abs(off).max(0)))
    parts, off = safe_divide(parts, unit[:, None]), safe_divide(off, unit[None])
    mixed = precise_matmul(parts, correlation.sampled)
    owner: Any = np.repeat(np.eye(len(runs), dtype=dtype), list(map(_size, runs)), 0)
    variances = jnp.maximum(precise_matmul(mixed * parts, owner), 0)
    # Within a run, the floors may all err the same way. So may runs that share a key, and their
    # errors become floors of the result.
    shared = shared.astype(dtype)
    apart = (shared.sum(1) == 1).astype(dtype)
    shown, mixed = precise_matmul(variances, apart), mixed * precise_matmul(owner, apart)[None]
    errors = safe_sqrt(variances + precise_matmul(jnp.abs(parts) * floors[None], owner) ** 2)
    variances = errors * precise_matmul(errors, shared)
    linear, curved = variances.sum(1), (off**2).mean(0)

    # Within a run any combination has about the degrees of freedom of its parts. Across runs,
    # Welch and Satterthwaite.
    weights = precise_matmul(parts**2, owner)
    inverse = safe_divide(precise_matmul(parts**2 / seen("dof")[None], owner), weights)
    doubts = variances * precise_matmul(variances, shared) * inverse
    dof = jnp.fmax(linear**2 / doubts.sum(1), seen("dof").min())
    rounding = precise_matmul(jnp.abs(slopes), seen("rounding")) + eps * jnp.abs(value)
    rounding = lax.stop_gradient(rounding)
    cancelled = eps * lax.stop_gradient(jnp.abs(parts).sum(1)) ** 2  # The correlation's rounding.
    noise = REFUTING_ROUNDINGS * rounding
    bent = (curved > _CURVED_SHARE * linear) & (unit * jnp.sqrt(curved) > noise)
    finite = jnp.isfinite(value) & jnp.isfinite(linear)
    flags = union(jnp.stack([run.status for run in runs]))
    flags |= flag_if(~finite & (flags & BIASED == 0), Status.NONFINITE)
    error = jnp.maximum(unit * safe_sqrt(linear + curved + cancelled), rounding)
    error = nan_derivative_if(bent, error, value)  # The curvature is held fixed.

    def alike(number: Array) -> Array:
        return jnp.broadcast_to(number, value.shape)

    summary = Summary(
        value=value,
        stderr=error,
        sampling=unit * safe_sqrt(shown),
        rounding=rounding,
        deviation=error,
        dof=dof,
        tail_index=alike(jnp.nanmax(seen("tail_index"))),
        effective_count=alike(seen("effective_count").min()),
        hits=alike(seen("hits").min()),
        nonfinite=alike(seen("nonfinite").max()),
        flags=flags | flag_if(finite & (bent | ~bounded), Status.HEAVY_TAIL),
    )
    count = stacked([run._count for run in runs]).total()
    ess = jnp.stack([run.diagnostics.ess.astype(dtype) for run in runs]).min()
    columns = Columns(jax.eval_shape(lambda like: as_inexact(like, dtype), g.like))
    kept = 1 < columns.size <= MAX_CORRELATED
    sampled = normalized(precise_matmul(mixed, parts.T)) if kept else None
    return assemble(summary, columns, count, True, ess, error, tag, sampled=sampled)


def propagate(g: Callable[..., PyTree], *estimates: Estimate) -> Estimate:
    """Estimate `g(*values)`, with the error that the estimates give it by the delta method.

    The variance is ∇gᵀ Σ ∇g, for the covariance Σ of the estimates (Oehlert, Am. Stat. 46, 1992).

    Estimates from different keys are independent. Those from one key are taken to err in the worst
    way together, which bounds the error. The entries of one estimate need its `covariance=True`.
    Every flag is kept. The error bar also covers the curvature of `g` across theirs, and if that is
    large, `HEAVY_TAIL` is set.

    Args:
        g: A function in JAX of one value for each estimate. It returns a number, an array or a
            pytree. If that holds from 2 to 1,024 real numbers, the result has a `covariance`.
        estimates: Of at most 1,024 real numbers in all.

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
    values, tags = [estimate.value for estimate in estimates], Tags(runs)
    given = trace("g", g, *values), values, runs, places, tags.shared(), tags.all[0]
    return tags.given_to(opened(staged(_propagate, *given)))
