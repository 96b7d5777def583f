"""The flags that an estimate can carry, each with its cause and remedy."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntFlag):
    """Reasons not to trust an estimate, as bits of `Estimate.status`.

    Attributes:
        NONFINITE: A sample was NaN or infinite.
        NO_SIGNAL: Every sample of some output was zero, and the program does not show why; or
            none lay beyond a quantile.
        HEAVY_TAIL: The variance looks infinite, or a few samples carry the sum.
        LOW_ESS: A few samples carry nearly all the importance weight.
        NOT_CONVERGED: The tolerance was not met, or a bias exceeds the sampling error.
        INVALID: A bad parameter or a broken assumption was met at run time. The value is NaN.
        JUMP: A parameter moves a jump whose part in the derivative could not be added.

    Example:
        >>> est = mc.expect(key, lambda z: z > 9, mc.Normal(0.0, 1.0), 1000)
        >>> mc.Status(int(est.status))
        <Status.NO_SIGNAL: 2>
    """

    NONFINITE = 1
    NO_SIGNAL = 2
    HEAVY_TAIL = 4
    LOW_ESS = 8
    NOT_CONVERGED = 16
    INVALID = 32
    JUMP = 64


FAULTS = np.int32(Status.NONFINITE | Status.INVALID | Status.JUMP)  # No more samples clear these.
BIASED = np.int32(Status.INVALID | Status.JUMP)  # An output with one of these is NaN.


class EstimateError(RuntimeError):
    """Raised by `Estimate.check` on a flagged estimate."""


class JumpWarning(UserWarning):
    """Why `jax.grad` or its kin gave NaN, with `Status.JUMP`. It names the line and the cure.

    It is given only where the samples can be read: outside `jit` and `vmap`.
    """


_ADVICE = {
    Status.NONFINITE: (
        "A sample was NaN or infinite.",
        "Find where the integrand, a density or a gradient overflows or is undefined, and mend it.",
    ),
    Status.NO_SIGNAL: (
        "Every sample of an output was zero, or none lay beyond a quantile, so it is unknown.",
        "Unless it is meant to be zero, use probability for a rare event, with a level that rises "
        "toward it; evidence for a likelihood that underflows; method=Auto() or a proposal= from "
        "fit_proposal for a far quantile or any other integrand; or Boundary() for the gradient "
        "of a step.",
    ),
    Status.HEAVY_TAIL: (
        "The variance looks infinite or a few samples carry the sum, so the error bar is unsafe.",
        "Use method=Auto() for a peak or a pole, probability for a rare event and evidence for a "
        "likelihood, or else pass a proposal= that is large where the integrand is: PowerLaw at a "
        "singularity, and one from fit_proposal for a tail or for peaks, which Vegas may lose; "
        "raise n if the integrand is bounded, a search was made or a propagated function is far "
        "from linear across the error bars, and use float64 if a far tail is drawn through "
        "uniforms; for a posterior, write a hierarchy in its centred form and sum out discrete "
        "latents, or else use MCMC.",
    ),
    Status.LOW_ESS: (
        "A few samples carry nearly all the importance weight.",
        "Use evidence for a marginal likelihood, and posterior for its means; or raise n, or use a "
        "closer proposal with tails at least as heavy; after a search, write a hierarchy in its "
        "centred form and sum out discrete latents, or else use MCMC.",
    ),
    Status.NOT_CONVERGED: (
        "The tolerance was not met within n evaluations, or is finer than the precision allows; or "
        "the bias of multilevel, of nested or of merged quantiles exceeds the sampling error.",
        "Raise n, loosen rtol or atol, or work in float64; for a bias, add levels or raise n.",
    ),
    Status.INVALID: (
        "A parameter was NaN or out of range, or an assumption failed: a proposal missed part of "
        "the integrand, a distribution's draws belie its density or pile up at an edge where the "
        "integrand is singular, an envelope or height was too low, a step was too small to "
        "resolve, merged runs were the same or far apart, a coarsened sample has another law than "
        "the level below, or log weights are so large that rounding has changed them.",
        "Check the parameters, widen the proposal, use float64 for a small shape or large log "
        "weights, raise the bound or the step, give each run its own key, or mend coarsen.",
    ),
    Status.JUMP: (
        "A parameter moves a jump whose part in the derivative is missing: it is in a while_loop, "
        "it depends on a Simulator or a callback, or its boundary could not be resolved.",
        "Write the loop as a scan and draw from a distribution, use FiniteDifference(step), or "
        "put stop_gradient round a condition that is harmless; jax.grad names the line.",
    ),
}


def explain(status: int) -> list[str]:
    """One line for each flag in `status`: its name, cause and remedy."""
    return [f"{flag.name}: {' '.join(_ADVICE[flag])}" for flag in Status(status)]


def flag_if(condition: Any, flag: Status) -> Array:
    """The bit `flag` where `condition` holds, else 0."""
    return jnp.where(condition, np.int32(flag), np.int32(0))


def union(flags: Array) -> Array:
    """All the bits set anywhere in `flags`."""
    return jnp.bitwise_or.reduce(flags.ravel())


def union_of(flags: Any, lead: int = 0) -> Array:
    """The same for a pytree of flags, for each member of a batch with `lead` axes."""
    rows = [leaf.reshape(*leaf.shape[:lead], -1) for leaf in jax.tree.leaves(flags)]
    return jnp.bitwise_or.reduce(jnp.concatenate(rows, -1), axis=-1)


def without_silence(flags: Array, where: Any) -> Array:
    """`flags`, less `NO_SIGNAL` where zeros are no surprise."""
    return flags & ~flag_if(where, Status.NO_SIGNAL)
