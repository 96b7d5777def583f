"""A small run with no error bar, which is evaluated just once and differentiated as it stands."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.autodiff import motion
from jaxmc._core.module import PyTree
from jaxmc._engine.batching import Batching
from jaxmc._engine.derivative import checked_sums, differentiable_term, weighted_values
from jaxmc._engine.design import Design
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.loop import batch_of, state_of
from jaxmc._statistics.moments import Mean, power_of_two_below
from jaxmc._trace.derivatives import widened
from jaxmc._trace.stages import stage

_KEPT_BYTES = 2**18  # Of one call. Under `vmap`, every member keeps as much.


def is_small(kernel: Kernel, design: Design, accumulator: Mean) -> bool:
    """Whether the run is one replicate, and reverse mode can keep all of it."""
    plan, size = kernel.plan, max(kernel.sample_bytes, kernel.residual_bytes) * design.length
    free = not (plan.eager or plan.progress or plan.mesh or plan.batch_size)
    return free and not accumulator.has_error_bar and size <= _KEPT_BYTES


def small_state(kernel: Kernel, design: Design, accumulator: Mean) -> PyTree:
    """What `fold` and then `differentiable` give, from one evaluation and with no loop."""
    length, start = design.length, jnp.zeros((), np.int32)
    batching = Batching(length, length, 1, 0, 1, 1, 0, None, on_cpu=False, cut=False)
    kernel = kernel._replace(program=widened(kernel.program))
    points = stage(batching.points(design.generator))(start)
    batch = batch_of(start, points, differentiable_term(kernel, points.inputs, batching), batching)
    # To the statistics, a value that is not finite is no broken assumption.
    sound = batch.ok[-1] if kernel.weighted else batch.ok | ~jnp.isfinite(batch.values)
    state = state_of(accumulator, lax.stop_gradient(batch._replace(ok=sound)))
    means = (weighted_values(accumulator, state, batch) / length).sum(-1)
    moved = checked_sums(motion(jnp.where(jnp.isfinite(means), means, 0)), batch, kernel)
    # In these units, a program that reads only the value needs nothing else of the samples.
    means = lax.stop_gradient(means)
    moments = accumulator.rescaled(accumulator.moments(state), power_of_two_below(means[:, 0]))
    own = {"mean": means / moments.scale[:, None], "mean_error": jnp.zeros_like(means)}
    return accumulator.with_moments(state, moments._replace(**own, mean_tangent=moved))
