"""Drawing samples: from a measure, or by acceptance-rejection."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.checks import whole_number
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import ceil_power_of_two
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.convert import not_normalized
from jaxmc._distributions.normal_box import TruncatedNormal
from jaxmc._distributions.rejection import MIN_ACCEPTANCE, Envelope
from jaxmc._driver.source import Sampler
from jaxmc._engine.design import Points
from jaxmc._engine.plan import check_method
from jaxmc._engine.random import as_key, check_key, seed_of
from jaxmc._points.base import Method
from jaxmc._points.plain import Independent, Plain
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.cache import staged
from jaxmc._trace.held import StaticValue

_MAX_SAMPLES = 2**30


def sample_count(n: Any) -> StaticValue:
    """A user's number of samples, static under `jit`."""
    return StaticValue(whole_number("n", n, 1, _MAX_SAMPLES))


def at_each(function: Callable[[Array, Any], PyTree], points: Points) -> PyTree:
    """`function(u, key)` on one replicate of points, stacked along a first axis."""
    keys = None if points.keys is None else jax.vmap(as_key, 1)(points.keys[:, 0])
    return jax.vmap(function, (1, 0))(points.u[:, 0], keys)


def spoiled(samples: PyTree, good: Array) -> PyTree:
    """`samples`, with NaN, or the lowest integer, in the rows that are not `good`."""

    def spoil(leaf: Array) -> Array:
        rows = good.reshape(-1, *(1,) * (leaf.ndim - 1))
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            return jnp.where(rows, leaf, leaf.dtype.type(jnp.iinfo(leaf.dtype).min))
        return jnp.where(rows, leaf, np.nan) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(spoil, samples)


def _sample(key: Array, sampler: Sampler, n: StaticValue, method: Method) -> tuple[PyTree, Array]:
    space = sampler.space
    method._check(space)

    def draw(u: Array, key: Any) -> tuple[PyTree, Array, Array | bool]:
        drawn = sampler.draw(u, key)
        return drawn.x, drawn.weigh(1 / n.item, u.dtype), drawn.ok

    x, weights, ok = at_each(
        draw, method._without_pilot(space)._points(seed_of(key), n.item, space)
    )
    sound = jnp.all(ok) & sampler.facts().valid & ~jnp.isnan(weights).any()
    return spoiled((x, weights), sound), sound


def _sample_box(
    key: Array, box: TruncatedNormal, n: StaticValue, method: Method
) -> tuple[PyTree, Array]:
    own, space = box._separated(), box._space
    method._check(space)
    points = method._without_pilot(space)._points(seed_of(key), n.item, space)
    x, logs = at_each(lambda u, key: own.draw(u), points)
    sound = own.valid & jnp.isfinite(logs.max())
    return spoiled((x.reshape(-1, *space.like.shape), jax.nn.softmax(logs)), sound), sound


def sample(
    key: Array,
    dist: Any,
    n: int | float,
    *,
    method: Method | None = None,
    weights: bool = False,
    proposal: Any = None,
) -> PyTree:
    """Draw exactly `n` samples of `dist`, stacked along a first axis.

    A bad parameter raises; under `jit` it makes every float NaN, and every integer the lowest.

    Args:
        key: A JAX random key.
        dist: A distribution, or with `weights` any measure.
        n: From 1 to 2³⁰. All the samples are held in memory.
        method: By default `Plain()`: independent draws. Any other gives one evenly spread set.
        weights: Return `(samples, weights)`, such that Σ weight·f(sample) estimates ∫ f d`dist`.
        proposal: With `weights`, a distribution to draw from instead. That it covers all of `dist`
            is not checked. A draw outside `dist` becomes a point within it, of weight zero.

    Example:
        >>> mc.sample(key, mc.Normal(jnp.zeros(3), 1.0), 100, method=mc.Sobol()).shape
        (100, 3)
    """
    size, in_box = (
        sample_count(n),
        isinstance(dist, TruncatedNormal) and weights and proposal is None,
    )
    sampler: Any = dist if in_box else Sampler.read(dist, proposal)
    if not weights and proposal is not None:
        raise ValueError("Draws from a proposal need their weights. Pass weights=True.")
    if not weights and not sampler.space.probability:
        raise TypeError(
            f"dist must be a probability distribution; got {not_normalized(dist)}, or pass "
            "weights=True."
        )
    method = check_method(method) or Plain()
    draw: Any = _sample_box if in_box else _sample
    both, sound = staged(draw, check_key(key), sampler, size, method, differentiates=False)
    if not is_traced(sound) and not sound:
        raise ValueError(
            f"Cannot sample this {type(dist).__name__}: a parameter is NaN or out of range, an "
            "envelope is too low, or a density is missing. Check them against its documentation."
        )
    return both if weights else both[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RejectionSamples:
    """What `rejection_sample` returns.

    Attributes:
        samples: Stacked along a first axis. Any not found are NaN, or the lowest integer.
        acceptance_rate: The share of proposals that were accepted.
        status: The bits of `Status`.
    """

    samples: PyTree
    acceptance_rate: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.status == 0


def _rejection_sample(key: Array, envelope: Envelope, size: StaticValue) -> RejectionSamples:
    n, space = size.item, envelope._trial_space
    width = min(max(ceil_power_of_two(n // 16), 64), 2**16, ceil_power_of_two(2**22 // space.dim))
    proposals = Independent(seed_of(key), space).batches(width)

    def unfinished(state: Any) -> Array:
        turn, found, _, status = state
        # Give up once the rate is below the least allowed beyond doubt.
        expected = turn.astype(space.dtype) * (width * MIN_ACCEPTANCE)
        hopeful = expected < 2 * found.astype(space.dtype) + 30
        return (found < n) & hopeful & (status == 0)

    def propose(state: Any) -> Any:
        turn, found, samples, status = state
        trial = at_each(envelope._try, proposals(turn))
        rank = found + jnp.cumsum(trial.accepted, dtype=np.int32)
        # Each rejected proposal gets a place of its own past the end, so the writes never collide.
        place = jnp.where(trial.accepted, rank - 1, n + width + jnp.arange(width, dtype=np.int32))
        samples = jax.tree.map(
            lambda kept, new: kept.at[place].set(new, mode="drop", unique_indices=True),
            samples,
            trial.x,
        )
        status |= flag_if(jnp.isnan(trial.log_chance).any(), Status.NONFINITE)
        return turn + 1, rank[-1], samples, status | flag_if(~trial.ok.all(), Status.INVALID)

    empty = jax.tree.map(lambda a: jnp.zeros((n, *a.shape), a.dtype), space.like)
    valid = envelope._sound_proposal() & jnp.isfinite(envelope.log_bound)
    start = np.int32(0), np.int32(0), empty, flag_if(~valid, Status.INVALID)
    turns, found, samples, status = lax.while_loop(unfinished, propose, start)
    envelope._forbid_gradient("rejection_sample")
    status |= flag_if(found < n, Status.INVALID)
    rate = found.astype(space.dtype) / (turns.astype(space.dtype) * width)
    return RejectionSamples(spoiled(samples, jnp.arange(n, dtype=np.int32) < found), rate, status)


def rejection_sample(
    key: Array,
    log_target: Callable[[Any], Any],
    proposal: Any,
    log_bound: ArrayLike,
    n: int | float,
) -> RejectionSamples:
    """Draw exactly `n` samples from the density ∝ `exp(log_target)`, at about n/rate proposals.

    A draw x of the proposal q is kept with the probability exp(log_target(x)) / (exp(log_bound)
    q(x)) (von Neumann, 1951).

    It stops with the flag `INVALID` if the envelope is seen to be too low, the density is NaN, or
    the acceptance rate is under about 1e-4.

    Args:
        key: A JAX random key.
        log_target: The log density of one sample, up to a constant.
        proposal: A distribution with a density: continuous or discrete, of any shape.
        log_bound: A number with `log_target(x) <= log_bound + proposal.log_prob(x)` for all `x`.
        n: From 1 to 2³⁰.

    Returns:
        An object with `samples`, `acceptance_rate`, `status` and `ok`.

    Example:
        >>> dome, line = lambda x: jnp.log(1 - x**2), mc.Uniform(-1.0, 1.0)
        >>> result = mc.rejection_sample(key, dome, line, jnp.log(2.0), 10**6)
        >>> print(result.samples.shape, f"{result.acceptance_rate:.2f}", result.ok)
        (1000000,) 0.67 True
    """
    size, envelope = sample_count(n), Envelope(log_target, proposal, log_bound)._read()
    return staged(_rejection_sample, check_key(key), envelope, size, differentiates=False)
