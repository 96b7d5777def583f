"""Drawing samples."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._engine.checks import ceil_power_of_two, whole_number
from jaxmc._engine.design import Points
from jaxmc._engine.kernel import Space
from jaxmc._engine.module import PyTree
from jaxmc._engine.random import as_key, check_key, seed_of
from jaxmc._engine.staging import staged
from jaxmc._engine.status import Status, flag_if
from jaxmc._measures.base import Measure
from jaxmc._measures.foreign import as_distribution
from jaxmc._measures.rejection import MIN_RATE, Envelope
from jaxmc._methods.base import Method, check_method
from jaxmc._methods.plain import Independent, Plain

_MAX_SAMPLES = 2**30


@jax.tree_util.register_static
class _Size(int):
    """A number of samples, static under `jit`."""


def _at_each(function: Callable[[Array, Any], PyTree], points: Points, space: Space) -> PyTree:
    """`function(u, key)` on one lane of points, stacked along a first axis."""
    keys = (
        jax.vmap(as_key, 1)(points.keys[:, 0]) if space.keyed and points.keys is not None else None
    )
    return jax.vmap(function, (1, 0))(points.u[:, 0], keys)


def _spoiled(samples: PyTree, good: Array) -> PyTree:
    """`samples`, with NaN, or the lowest integer, in the rows that are not `good`."""

    def spoil(leaf: Array) -> Array:
        rows = good.reshape(-1, *(1,) * (leaf.ndim - 1))
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            return jnp.where(rows, leaf, leaf.dtype.type(jnp.iinfo(leaf.dtype).min))
        return jnp.where(rows, leaf, np.nan) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(spoil, samples)


def _sample(key: Array, dist: Measure, n: int, method: Method) -> tuple[PyTree, Array]:
    space = dist._space
    method._check(space)
    x, _, ok = _at_each(dist._draw, method._points(seed_of(key), int(n), space), space)
    sound = jnp.all(ok) & dist._valid()
    return _spoiled(x, sound), sound


def sample(key: Array, dist: Any, n: int | float, *, method: Method | None = None) -> PyTree:
    """Draw exactly `n` samples of `dist`, stacked along a first axis.

    A bad parameter raises; under `jit` it makes every float NaN, and every integer the lowest.

    Args:
        key: A JAX random key.
        dist: A distribution.
        n: From 1 to 2³⁰. All the samples are held in memory.
        method: By default `Plain()`: independent draws. Any other gives one evenly spread set.

    Example:
        >>> mc.sample(key, mc.Normal(jnp.zeros(3), 1.0), 100, method=mc.Sobol()).shape
        (100, 3)
    """
    size, dist = _Size(whole_number("n", n, 1, _MAX_SAMPLES)), as_distribution(dist, "dist")
    samples, sound = staged(_sample, check_key(key), dist, size, check_method(method) or Plain())
    if not isinstance(sound, jax.core.Tracer) and not sound:
        raise ValueError(
            f"Cannot sample this {type(dist).__name__}: a parameter is NaN or out of range, or an "
            "envelope is too low. Check them against its documentation."
        )
    return samples


class RejectionSamples(NamedTuple):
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


def _rejection_sample(key: Array, envelope: Envelope, n: int) -> RejectionSamples:
    n, space = int(n), envelope._trial_space
    width = min(max(ceil_power_of_two(n // 16), 64), 2**16, ceil_power_of_two(2**22 // space.dim))
    proposals = Independent(seed_of(key), space).batches(width)

    def unfinished(state: Any) -> Array:
        turn, found, _, status = state
        # Give up once the rate is below MIN_RATE beyond doubt.
        hopeful = turn.astype(space.dtype) * (width * MIN_RATE) < 2 * found.astype(space.dtype) + 30
        return (found < n) & hopeful & (status == 0)

    def propose(state: Any) -> Any:
        turn, found, samples, status = state
        trial = _at_each(envelope._try, proposals(turn), space)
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

    proposal = envelope.proposal
    empty = jax.tree.map(lambda like: jnp.zeros((n, *like.shape), like.dtype), proposal._like())
    valid = proposal._valid() & proposal._normalized() & jnp.isfinite(envelope.log_bound)
    start = np.int32(0), np.int32(0), empty, flag_if(~valid, Status.INVALID)
    turns, found, samples, status = lax.while_loop(unfinished, propose, start)
    envelope._forbid_gradient("rejection_sample")
    status |= flag_if(found < n, Status.INVALID)
    rate = found.astype(space.dtype) / (turns.astype(space.dtype) * width)
    return RejectionSamples(_spoiled(samples, jnp.arange(n, dtype=np.int32) < found), rate, status)


def rejection_sample(
    key: Array,
    log_target: Callable[[Any], Any],
    proposal: Any,
    log_bound: ArrayLike,
    n: int | float,
) -> RejectionSamples:
    """Draw exactly `n` samples from the density ∝ `exp(log_target)`, at about n/rate proposals.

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
    size = _Size(whole_number("n", n, 1, _MAX_SAMPLES))
    return staged(
        _rejection_sample, check_key(key), Envelope(log_target, proposal, log_bound), size
    )
