"""Drawing a fixed number of samples by acceptance-rejection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._base.bits import ceil_power_of_two
from jaxmc._base.module import PyTree
from jaxmc._engine.random import check_key, seed_of
from jaxmc._estimators.sample import at_each, sample_count, spoiled
from jaxmc._measures.rejection import Envelope
from jaxmc._methods.plain import Independent
from jaxmc._program.cache import staged
from jaxmc._program.held import Pinned
from jaxmc._statistics import thresholds
from jaxmc._statistics.status import Status, flag_if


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


def _rejection_sample(key: Array, envelope: Envelope, size: Pinned) -> RejectionSamples:
    n, space = size.item, envelope._trial_space
    width = min(max(ceil_power_of_two(n // 16), 64), 2**16, ceil_power_of_two(2**22 // space.dim))
    proposals = Independent(seed_of(key), space).batches(width)

    def unfinished(state: Any) -> Array:
        turn, found, _, status = state
        # Give up once the rate is below the least allowed beyond doubt.
        expected = turn.astype(space.dtype) * (width * thresholds.MIN_ACCEPTANCE)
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
