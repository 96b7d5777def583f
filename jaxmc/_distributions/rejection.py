"""Acceptance-rejection as a distribution."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import forbid_gradient
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import every
from jaxmc._distributions.base import (
    SCORE_ADVICE,
    Distribution,
    Draw,
    Facts,
    Measure,
    Motion,
    typical,
)
from jaxmc._distributions.convert import as_distribution
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._engine.design import Space
from jaxmc._engine.random import as_key, key_words, uniforms
from jaxmc._trace.cache import staged
from jaxmc._trace.held import user_function
from jaxmc._trace.program import Program
from jaxmc._trace.switches import trace_integrand

_SURVEY = 2**14
# A rejection target is plainly not normalised if its acceptance rate is this many standard errors,
# and this relative amount, from what the bound implies.
_NORMALIZED_SIGMAS, _NORMALIZED_SLACK = 6.0, 1e-4
# Below this rate, acceptance-rejection would seem to hang.
MIN_ACCEPTANCE = 1e-4


def _one_real(value: Any) -> Array:
    value = jnp.asarray(value)
    if value.shape != () or jnp.iscomplexobj(value):
        raise ValueError(
            "log_target must return one real number per sample; "
            f"got {value.dtype}{list(value.shape)}. "
            "Sum the log densities of independent components."
        )
    return value


def trace_log_target(log_target: Any, proposal: Measure, args: Any = ()) -> Program:
    """A user's log density, on the samples of `proposal`."""
    return trace_integrand(
        "log_target", log_target, proposal._space.like, args=args, then=_one_real
    )


class Trial(NamedTuple):
    """A proposed sample, the log of its chance of acceptance, whether it was, and any fault."""

    x: PyTree
    log_chance: Array
    accepted: Array
    ok: Array


class Envelope(Distribution):
    """A target under `exp(log_bound)` times a proposal's density; the part that tries once."""

    def __init__(self, log_target: Callable[[Any], Any], proposal: Any, log_bound: Numbers) -> None:
        self.log_target: Any = user_function("log_target", log_target)
        self.proposal: Measure = as_distribution(proposal, "proposal")
        (bound,) = parameters("Rejection", log_bound=log_bound)
        self.log_bound = bound.astype(self.proposal._space.dtype)
        if bound.shape != ():
            raise ValueError(f"log_bound must be one number; got shape {bound.shape}.")

    def _read(self) -> Self:
        proposal = self.proposal._read()
        return self._replace(
            proposal=proposal, log_target=trace_log_target(self.log_target, proposal)
        )

    @property
    def _trial_space(self) -> Space:
        return self.proposal._space._replace(dim=self.proposal._space.dim + 1)

    def _sound_proposal(self) -> Array:
        facts = self.proposal._facts()
        return every([facts.valid, facts.normalized])

    def _try(self, u: Array, key: Array | None) -> Trial:
        x, _, drawn = lax.stop_gradient(lax.stop_gradient(self.proposal)._draw(u[1:], key))
        target = self.log_target(x).astype(u.dtype)
        ceiling = self.log_bound + self.proposal._log_density(x)
        log_chance = lax.stop_gradient(target - ceiling)
        slack = 16 * float(jnp.finfo(u.dtype).eps) * (1 + jnp.abs(ceiling))  # For a tight envelope.
        return Trial(x, log_chance, jnp.log(u[0]) < log_chance, (log_chance <= slack) & drawn)

    def _forbid_gradient(self, owner: str) -> None:
        """Raise under a derivative in anything that the target reads, if only to compare with."""
        forbid_gradient(
            self.log_target.values, SCORE_ADVICE.format(owner, "its target's parameters")
        )

    def _try_with(self, seed: Array, turn: Any) -> Trial:
        space = self._trial_space
        u = uniforms(seed, space.dim, turn, 1, space.dtype)[:, 0]
        return self._try(u, as_key(key_words(seed, turn, 1)[:, 0]) if space.keyed else None)


def _survey(envelope: Envelope) -> tuple[Array, ...]:
    """On fixed points: the rate, its error, whether the envelope held, and the share of zeros."""
    seeds = jnp.stack([jnp.arange(_SURVEY, dtype=np.uint32), jnp.ones(_SURVEY, np.uint32)], 1)

    def tried(seed: Array) -> tuple[Array, Array]:
        trial = envelope._try_with(seed, np.int32(0))
        return trial.log_chance, trial.ok

    log_chance, ok = lax.map(tried, seeds, batch_size=1024)
    chance = jnp.exp(log_chance)
    zeros = (log_chance == -np.inf).mean(dtype=chance.dtype)
    return chance.mean(), chance.std() / _SURVEY**0.5, ok.all(), zeros


class Rejection(Envelope):
    """The distribution with density ∝ `exp(log_target)`, drawn by acceptance-rejection.

    A draw x of the proposal q is kept with the probability exp(log_target(x)) / (exp(log_bound)
    q(x)) (von Neumann, 1951).

    Each sample retries by itself until it is accepted, so a batch costs what its unluckiest member
    does; `rejection_sample` is faster if the samples are all you need. An envelope seen to be too
    low, a NaN density or an acceptance rate under 1e-4 makes the estimate `INVALID`. It works with
    `Plain` alone. For the target's parameters `jax.grad` raises: use `Score`.

    Args:
        log_target: The log density of one sample. It must be normalised only to serve as a
            proposal or with one; if it plainly is not, the estimate is `INVALID`.
        proposal: A distribution with a density.
        log_bound: A number with `log_target(x) <= log_bound + proposal.log_prob(x)` for all `x`.

    Example:
        >>> dome = mc.Rejection(lambda x: jnp.log(1 - x**2), mc.Uniform(-1.0, 1.0), jnp.log(2.0))
        >>> print(f"{mc.expect(key, lambda x: x**2, dome, 10_000).value:.1f}")
        0.2
    """

    def __init__(self, log_target: Callable[[Any], Any], proposal: Any, log_bound: Numbers) -> None:
        super().__init__(log_target, proposal, log_bound)
        self._rate, self._rate_error, self._held, self._zeros = self._surveyed()[1]

    def _surveyed(self) -> tuple[Envelope, tuple[Array, ...]]:
        envelope = Envelope(self.log_target, self.proposal, self.log_bound)._read()
        return envelope, staged(_survey, envelope, differentiates=False)

    def _read(self) -> Self:
        if isinstance(self.log_target, Program):
            return self
        # The survey is made again, since what the target reads may have changed.
        names = "_rate", "_rate_error", "_held", "_zeros"
        envelope, survey = self._surveyed()
        return self._replace(**vars(envelope), **dict(zip(names, survey, strict=True)))

    @property
    def _space(self) -> Space:
        return self.proposal._space._replace(dim=0, keyed=True, everywhere=False, piles=False)

    def _facts(self) -> Facts:
        valid = every([self._sound_proposal(), self._held, self._rate >= MIN_ACCEPTANCE])
        gap = jnp.abs(self._rate - jnp.exp(-self.log_bound))
        noise = _NORMALIZED_SIGMAS * self._rate_error
        return Facts(valid, normalized=gap <= noise + _NORMALIZED_SLACK * self._rate)

    def _first_accepted(self, key: Any) -> Draw:
        seed = jax.random.key_data(key)
        # At this many tries, the chance that any of 2**40 samples fails by bad luck is negligible.
        patience = jnp.where(self._facts().valid, 60 / self._rate, 0).astype(np.int32)

        def retry(carry: tuple[Array, PyTree, Array, Array]) -> tuple[Array, PyTree, Array, Array]:
            trial = self._try_with(seed, carry[0])
            return carry[0] + 1, trial.x, trial.accepted, trial.ok

        start: Any = np.int32(0), typical(self.proposal), np.False_, np.True_
        _, x, accepted, ok = lax.while_loop(
            lambda c: (c[0] < patience) & ~c[2] & c[3], retry, start
        )
        return Draw(x, ok=accepted & ok)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        x, _, ok = self._first_accepted(key)
        self._forbid_gradient("Rejection")
        return Draw(x, ok=ok)

    def _log_density(self, x: PyTree) -> Array:
        # Nothing is drawn where the proposal has no mass, whatever the formula says there.
        outside = lax.stop_gradient(self.proposal._log_density(x)) == -np.inf
        x = jax.tree.map(lambda a, b: jnp.where(outside, a, b), typical(self.proposal), x)
        return jnp.where(outside, -np.inf, self.log_target(x).astype(self._space.dtype))

    def _snap(self, x: PyTree) -> PyTree:
        return self.proposal._snap(x)

    def _motion(self) -> Motion:
        edges, carry, _ = self.proposal._motion()
        return Motion(lambda x: [edges(x), self._zeros], carry, self._score)

    def _score(self, x: PyTree, key: Array | None) -> Array:
        # The gradient of the unknown normaliser is the mean score, so a second draw cancels it.
        assert key is not None
        other = self._first_accepted(jax.random.fold_in(key, 1)).x
        return self._log_density(x) - self._log_density(other)
