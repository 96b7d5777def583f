"""The one loop of adaptive importance sampling, and the one check of what it has fitted.

`Vegas`, `Auto`, `fit_proposal`, `probability` and `evidence` share four stages (Bugallo et
al., IEEE Signal Process. Mag. 34, 2017, survey the field):

1. **Pilot.** Ask a `Learner` for points, and evaluate the integrand on them.
2. **Fit.** Tell it the values. These two make up a round, and `adapt` runs the rounds.
3. **Check.** `missed_mass` weighs the pilot's samples under the proposal that was fitted.
4. **Select.** If there are several proposals, take the one of least error, and freeze it.

The estimate then comes from fresh points, so that nothing here can bias it. A learner never sees
the integrand: it is a pytree of arrays, with pure functions of them. `Binned` and `Separable` stop
after the fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.module import Module, PyTree
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._engine.backend import on_backend
from jaxmc._engine.design import Points
from jaxmc._engine.kernel import Kernel, PilotValues, Term
from jaxmc._points.plain import Plain
from jaxmc._trace.stages import long_loop, stage

_LOST_SHARE = 1e-3  # It matters if a proposal has lost this share of the integral.
_ROUND_ROOM = 2**23  # Numbers in the largest array of a round's points or values.
_BATCH_ROOM = 2**22  # The same, within one evaluation of the integrand.


class Learner(Module):
    """A proposal that is being fitted, or a search for where to put one."""

    # Whether its rounds stay one program outside `jit`, and so are compiled with each integrand.
    # That suits rounds so short that a call from Python would take as long.
    _whole: ClassVar[bool] = False

    def ask(self, turn: Any) -> tuple[Self, Any, Any]:
        """The learner, the points that it wants evaluated this `turn`, and notes for `tell`."""
        raise NotImplementedError

    def tell(self, turn: Any, notes: Any, values: Any) -> tuple[Self, PyTree]:
        """The learner after it has seen the `values` there, and what to keep of the round."""
        raise NotImplementedError


Fitted = TypeVar("Fitted", bound=Learner)


@stage
def _ask(learner: Fitted, turn: Any) -> tuple[Fitted, Any, Any]:
    return learner.ask(turn)


@stage
def _tell(learner: Fitted, turn: Any, notes: Any, values: Any) -> tuple[Fitted, PyTree]:
    return learner.tell(turn, notes, values)


def one_round(evaluate: Callable[[Any], Any], learner: Fitted, turn: Any) -> tuple[Fitted, PyTree]:
    """The learner after this `turn`, and what it kept of the round."""
    learner, points, notes = _ask(learner, turn)
    return _tell(learner, turn, notes, stage(evaluate)(points))


def adapt(learner: Fitted, evaluate: Callable[[Any], Any], turns: PyTree) -> tuple[Fitted, PyTree]:
    """The learner after a round for each of the `turns`, and what it kept of each.

    The turns are a count, or the rows of a schedule. The integrand is compiled once for them all.
    """

    rows = np.arange(turns, dtype=np.int32) if isinstance(turns, int) else turns
    with jax.default_matmul_precision("highest"), long_loop() if learner._whole else nullcontext():
        return lax.scan(partial(one_round, evaluate), learner, rows)


def largest_round(kernel: Kernel) -> int:
    """The most points in a round, whose coordinates and values are all held at once."""
    return floor_power_of_two(_ROUND_ROOM // max(kernel.space.dim, kernel.columns + 1))


def batch_size(given: int | None, footprint: int) -> int:
    """The most points to evaluate at a time, if each has arrays of this size."""
    return given or floor_power_of_two(_BATCH_ROOM // max(footprint, 1))


def _terms(kernel: Kernel, points: Points) -> Term:
    limit = batch_size(kernel.plan.batch_size, kernel.footprint)
    term = on_backend(lambda on, own, at: own(at, limit, on.on_cpu), kernel, points)
    return term._replace(value=term.value[kernel.parts["value"]])


def independent_terms(seed: Array, kernel: Kernel, count: int) -> Term:
    """The kernel at so many independent points, in one replicate, with no derivative."""
    return stage(_terms)(kernel.frozen(), stage(Plain()._points)(seed, count, kernel.space))


def evaluator(kernel: Kernel) -> Callable[[Points], PilotValues]:
    """The `evaluate` of a kernel, with no derivative. The devices of a mesh share the points."""
    kernel, mesh = kernel.frozen(), kernel.plan.mesh
    terms = partial(_terms, kernel)

    def evaluate(points: Points) -> PilotValues:
        count = points.u.shape[-1]
        if mesh is None or (parts := math.gcd(count, mesh.size)) == 1:
            return PilotValues.of(terms(points.inputs), points.jacobian)
        first = lax.axis_index(mesh.axis_names) % parts * (count // parts)
        cut = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=count // parts)
        term = lax.all_gather(
            terms(jax.tree.map(partial(cut, axis=-1), points.inputs)), mesh.axis_names
        )
        term = jax.tree.map(lambda a: jnp.concatenate(list(a[:parts]), -1), term)
        return PilotValues.of(term, points.jacobian)

    return evaluate


class MissedMass(NamedTuple):
    """The part of an integral that lies where a proposal seldom goes.

    Attributes:
        share: Its share of the integral.
        variance: What it adds to the relative variance of one sample.
        lost: Whether a share that matters lies where no sample of the run will.
    """

    share: Array
    variance: Array
    lost: Array

    def worse(self, other: MissedMass) -> MissedMass:
        """By this estimate or by another."""
        return jax.tree.map(jnp.maximum, self, other)


def missed_mass(log_weights: Array, shares: Array, seldom: Any, never: Any) -> MissedMass:
    """Weigh pilot samples under a proposal q: Σ share and Σ share · w, over those with a large w.

    The points of q cannot show what it misses, and one that has lost a peak looks the most precise
    of all. But a pilot may have been there.

    Args:
        log_weights: (..., sets, points), of the w = f p / (q ∫ f dp) that q would give each sample.
        shares: The share of the integral that each stands for. Each set gives an estimate of its
            own, and the greatest stands.
        seldom, never: The weights from which q is taken to go to a place seldom, and never.
    """
    weights = jnp.minimum(jnp.exp(log_weights), 16 * never)
    shares = jnp.broadcast_to(jnp.minimum(shares, 1), weights.shape)
    kinds = (seldom, shares), (seldom, shares * weights), (never, shares)
    terms = jnp.stack([jnp.where(weights > limit, term, 0) for limit, term in kinds])
    share, variance, lost = terms.sum(-1).max(-1)
    return MissedMass(jnp.minimum(share, 1), variance, lost > _LOST_SHARE)
