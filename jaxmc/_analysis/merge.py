"""Pooling independent runs."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc

from jaxmc._core.autodiff import safe_divide, safe_sqrt
from jaxmc._core.columns import MANY_LEAVES, Form, Packed, opened
from jaxmc._core.module import PyTree, form_of, stacked
from jaxmc._engine.random import U32, shuffle_bits
from jaxmc._statistics.assemble import finished, nan_if_biased
from jaxmc._statistics.correlation import per_column
from jaxmc._statistics.error_bar import (
    FALSE_ALARM,
    REFUTING_CONFIDENCE,
    UNSEEN_SAMPLES,
    bias_flag,
    half_width,
)
from jaxmc._statistics.estimate import Diagnostics, Estimate
from jaxmc._statistics.status import Status, flag_if, union_of
from jaxmc._statistics.tags import Tags, knowing

# Merged runs contradict one another if they differ by this many such half-widths, of the widest of
# them. Two would do for normal errors, and short runs are skewed.
_DISPUTED_WIDTHS = 4.0
# The chance that independent runs agree in every bit, if their values are fine enough for a tail
# index: that of two float32 numbers at once.
_SMOOTH_TIE = 1e-12
# Ties among many runs that count events are not Poisson, so this many times more are allowed.
_TIE_MARGIN = 2.0


def _flat(runs: Any, tree: Any) -> Array:
    """The real numbers of `tree` along one last axis, after those of the run and of any batch."""
    parts = [
        part.reshape(*runs.status.shape, -1)
        for leaf in jax.tree.leaves(tree)
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return jnp.concatenate(parts, -1)


def _tied_pairs(runs: Any) -> Array:
    """How many pairs of runs agree in every bit of their values, errors, tails and tags."""
    seen = runs.diagnostics
    tagged = seen.effective_count, seen.variance_reduction
    numbers = _flat(runs, (runs.value, runs.stderr, seen.tail_index, tagged))
    words = lax.bitcast_convert_type(numbers, U32).reshape(*runs.status.shape, -1)
    place = lax.broadcasted_iota(U32, words.shape, words.ndim - 1)
    hashes = [
        shuffle_bits(words ^ shuffle_bits(2 * place + U32(k))).sum(-1, dtype=U32) for k in (1, 2)
    ]
    first, second = lax.sort(hashes, 0, num_keys=2)
    new = (first != jnp.roll(first, 1, 0)) | (second != jnp.roll(second, 1, 0))
    index = lax.broadcasted_iota(np.int32, new.shape, 0)
    return (index - lax.cummax(jnp.where(new, index, 0), 0)).astype(numbers.dtype).sum(0)


def _chance_of_a_tie(runs: Any) -> Array:
    """The chance that two independent runs agree. It is large if they only count a few events."""
    seen = runs.diagnostics
    counts = jnp.sqrt(_flat(runs, seen.effective_count) / _flat(runs, seen.variance_reduction)) / 2
    chance = jnp.fmin(1 / (math.sqrt(2 * math.pi) * counts), 1)
    smooth = jnp.abs(_flat(runs, seen.tail_index)) > 0  # If unknown it is NaN, or 0 in debug_nans.
    chance = jnp.where(_flat(runs, runs.stderr) > _flat(runs, seen.rounding), chance, 1)
    return jnp.where(smooth, _SMOOTH_TIE, chance).min(-1).mean(0)


def repeated_pairs(runs: Any) -> Array:
    """The pairs of copies among stacked estimates, or 0 if chance could explain as many."""
    runs, count = lax.stop_gradient(runs), len(runs.status)
    pairs, expected = _tied_pairs(runs), _chance_of_a_tie(runs) * (count * (count - 1) / 2)
    expected *= 1 + jnp.minimum(expected, _TIE_MARGIN)
    return jnp.where((pairs > 0) & (gammainc(pairs, expected) < FALSE_ALARM), pairs, 0)


def _pool_flags(flags: Array) -> Array:
    """A flag in any run stands, but a signal in any run is a signal."""
    silent = np.int32(Status.NO_SIGNAL)
    return jnp.bitwise_or.reduce(flags, axis=0) & ~silent | (flags & silent).min(0)


def _with_disputes(flags: Array, values: Array, stderr: Array, dof: Array, hits: Array) -> Array:
    """`flags`, and `INVALID` where trusted runs lie further apart than the widest bar can reach."""
    half = half_width(stderr.max(0), dof.min(0), REFUTING_CONFIDENCE)
    apart = jnp.abs(values - values[:1]).max(0) > _DISPUTED_WIDTHS * half
    long = hits.min(0) >= 2 * UNSEEN_SAMPLES  # Fewer may all agree by chance.
    return flags | flag_if(apart & long & (flags == 0), Status.INVALID)


def _share_out(runs: Any) -> tuple[Array, Array | None]:
    """Each run's share, and the log of the pooled normaliser."""
    counts = runs._count.as_float(runs.diagnostics.ess.dtype)
    shares = counts / counts.sum(0, keepdims=True)
    log_mass = runs.value if runs._logarithmic else runs.diagnostics.log_normalizer
    if log_mass is None:
        return shares, None
    # A ratio pools its numerators and denominators; a mean of ratios would keep their bias.
    logs = log_mass + jnp.log(shares)
    return jax.nn.softmax(logs, 0), jax.nn.logsumexp(logs, 0)


@jax.jit
def _merge(runs: Any, multiplicities: Array, tag: Array) -> Estimate:
    seen, copies = lax.stop_gradient(runs.diagnostics), repeated_pairs(runs)
    shares, log_mass = _share_out(runs)

    def weighted(leaf: Array) -> Array:
        by = shares.reshape(*shares.shape, *(1,) * (leaf.ndim - shares.ndim))
        return jnp.where(by == 0, 0, leaf * by.astype(leaf.dtype))

    def mean(leaf: Array) -> Array:
        anchor = lax.stop_gradient(jnp.nan_to_num(leaf[:1]))
        return anchor[0] + weighted(leaf - anchor).sum(0)

    def variances(stderr: Array) -> tuple[Array, Array]:
        terms = weighted(stderr)
        scale = lax.stop_gradient(terms.max(0, keepdims=True))
        return safe_divide(terms, scale) ** 2, scale[0]

    def error(stderr: Array, rounding: Array) -> Array:
        terms, scale = variances(stderr)
        # Runs on one key may all err the same way: (Σ t)² ≤ m Σ t² for m of them.
        times = jnp.maximum(multiplicities.astype(terms.dtype), 1 + 2 * copies[None] / len(terms))
        times = jnp.expand_dims(times, range(times.ndim, terms.ndim))
        total = jnp.maximum(scale * safe_sqrt((terms * times).sum(0)), rounding)
        return jnp.where(scale == np.inf, scale, total)

    def satterthwaite(stderr: Array, dof: Array) -> Array:
        terms = lax.stop_gradient(variances(stderr)[0])
        return jnp.fmax(terms.sum(0) ** 2 / (terms**2 / dof).sum(0), dof.min(0))

    def each(function: Callable[..., Array], tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: function(leaf, 0), tree)

    flags, rounding = jax.tree.map(_pool_flags, seen.flags), jax.tree.map(mean, seen.rounding)
    copied = flag_if(copies > 0, Status.INVALID)
    flags = jax.tree.map(
        lambda a: a | copied.reshape(copied.shape + (1,) * (a.ndim - copied.ndim)), flags
    )
    stderr, bias = jax.tree.map(error, runs.stderr, rounding), jax.tree.map(mean, seen.bias)
    dof = jax.tree.map(satterthwaite, runs.stderr, seen.dof)
    flags = jax.tree.map(_with_disputes, flags, runs.value, runs.stderr, seen.dof, seen.hits)
    if bias is not None:  # It stays as the error bar narrows.
        flags = jax.tree.map(lambda a, *rest: a | bias_flag(*rest), flags, bias, stderr, dof)
    diagnostics = Diagnostics(
        flags=flags,
        dof=dof,
        rounding=rounding,
        tail_index=each(jnp.nanmean, seen.tail_index),
        effective_count=each(jnp.sum, seen.effective_count),
        hits=each(jnp.sum, seen.hits),
        nonfinite=each(jnp.sum, seen.nonfinite),
        variance_reduction=jax.tree.map(mean, seen.variance_reduction),
        ess=1 / jnp.where(shares == 0, 0, shares**2 / seen.ess).sum(0),
        coefficients=jax.tree.map(mean, seen.coefficients),
        log_normalizer=None if runs._logarithmic else log_mass,
        bias=bias,
    )
    before, lead = jnp.bitwise_or.reduce(runs.status, axis=0), runs.status.ndim - 1
    # The flag of a histogram's sparse bin is in no run's status, and stays out.
    sparse = np.int32(Status.NO_SIGNAL | Status.HEAVY_TAIL) & ~before
    status = before & ~np.int32(Status.NO_SIGNAL) | union_of(flags, lead) & ~sparse
    value = log_mass if runs._logarithmic else jax.tree.map(mean, runs.value)
    value = jax.tree.map(nan_if_biased, value, flags)
    diagnostics = finished(diagnostics, tag, (value, stderr))
    return Estimate(value, stderr, status, diagnostics, runs._count.total(), runs._logarithmic)


def _packed(runs: Estimate) -> Estimate:
    """`runs`, with each member that is shaped like the output `Packed`, if that has many leaves."""
    form, seen = Form.of(runs.value, runs.status.ndim), runs.diagnostics
    if len(form.shapes) < MANY_LEAVES:
        return runs
    members: dict[str, Any] = {
        name: Packed.of(tree, form, trail=int(name == "coefficients"))
        for name, tree in vars(seen).items()
        if jax.tree.structure(tree) == form.structure
    }
    value, stderr = Packed.of(runs.value, form), Packed.of(runs.stderr, form)
    return runs._replace(value=value, stderr=stderr, diagnostics=replace(seen, **members))


def _bare(run: Estimate) -> Estimate:
    """`run`, less all that is of it alone."""
    seen = replace(run.diagnostics, choice=None, levels=None)
    return Estimate(run.value, run.stderr, run.status, seen, run._count, run._logarithmic)


def _with_covariance(total: Estimate, runs: Estimate) -> Estimate:
    if (correlations := runs.diagnostics.correlation) is None:
        return total
    errors, merged = (per_column(e.stderr, e.value, e.status.ndim) for e in (runs, total))
    correlation = correlations.pooled(_share_out(runs)[0][..., None] * errors, merged)
    return total._replace(diagnostics=replace(total.diagnostics, correlation=correlation))


def merge(*estimates: Estimate) -> Estimate:
    """Pool runs of one estimator on independent keys.

    The value is Σ wᵢ valueᵢ and the variance Σ wᵢ² stderrᵢ², where wᵢ = nᵢ / Σ n.

    Runs count by their evaluations. Weighing them by their own error bars would be biased, since
    a run that misses a peak looks both low and precise. A flag in any run stays set, except that
    `NO_SIGNAL` needs it in all. Covariances are pooled too. The result has no
    `diagnostics.choice` or `levels`.

    Runs that share a key are taken to err the same way, so they do not narrow the error bar. Copies
    of one run make the result `INVALID`, and so do runs that plainly contradict one another. To
    pool a batch from `vmap`, write `merge(*batch)`.

    Example:
        >>> def piece(i):
        ...     return mc.integrate(jax.random.fold_in(key, i), jnp.exp, mc.Box(0.0, 1.0), 1024)
        >>> mc.merge(piece(0), piece(1), piece(2)).n
        3072
    """
    if not estimates or not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise TypeError("merge takes one or more Estimates. For a list, write merge(*estimates).")
    runs = list(map(_bare, estimates))
    if len(set(map(form_of, runs))) > 1:
        raise ValueError(
            "merge needs estimates of one quantity by one kind of estimator; these differ in "
            "structure, shape or precision, or only some have a covariance."
        )
    stack, tags = stacked(runs), Tags(estimates)
    total = opened(_merge(_packed(stack), tags.multiplicities(), tags.all[..., 0]))
    total = _with_covariance(total, stack)
    partial = any(estimate._partial for estimate in estimates)
    return knowing(total._replace(_partial=True) if partial else total, [tags.all])
