"""What is lost where draws pile up on the last float before an edge, and the integrand varies on.

A sixth of Gamma(0.02) lies below the smallest float32. That does no harm to the mean of x, but
every such draw has the same log x, and no sample can show how far off that is.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.columns import to_columns
from jaxmc._core.module import PyTree, is_real
from jaxmc._core.numerics import every, next_up
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.base import Measure, typical
from jaxmc._distributions.univariate import Univariate, lump_width
from jaxmc._driver.pilot import pilot_run
from jaxmc._driver.source import Sampler, toward_ends
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._statistics.error_bar import MISSED_SHARE, Summary
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.program import Program
from jaxmc._trace.switches import may_diverge

_COST = 3  # Evaluations for each sample of the check.
_ENOUGH = 32  # Fewer samples than this may all miss a pile.
_DRAWS = 256  # So many weigh the piles when no evaluation goes with them.
# The halvings that a draw piled at zero is taken to have lost. They number 1.44 over the shape, and
# such piles matter from a shape near 0.1. At other edges they do from 0.6, and one will serve.
_PILE_DEPTH = 16.0
# As its distance from an edge doubles, the steps of a logarithm stay level and those of a smooth
# function double. This lies halfway.
_PILE_GROWTH = 1.5
# A change of fewer roundings than this between neighbouring floats is the integrand's noise.
_PILE_ROUNDINGS = 256.0
# A draw is on a pile if its log density changes by this much between neighbouring floats.
_PILE_DENSITY_STEP = 0.05
# The noise of a log weight, in roundings of the logarithms that it is the difference of.
_LOG_ROUNDINGS = 2.0


class Loss(NamedTuple):
    """The `shares` of each output's size that are lost, among samples of this mean log weight."""

    shares: Array
    log_mass: Array


def _inward(x: Array, centre: Array, floats: Array) -> Array:
    if not is_real(x):
        return x
    return x + floats.astype(x.dtype) * jnp.sign(centre - x) * (next_up(jnp.abs(x)) - jnp.abs(x))


def _singular_step(values: Array, rounding: Array | float) -> Array:
    """The second step between three `values`, where they are those of a logarithm or a pole.

    From a pile, one and three floats inward are twice and four times as far from the edge. A
    smooth function changes twice as much on the second step, and a logarithm or a pole does not.
    """
    first, second = jnp.abs(values[1] - values[0]), jnp.abs(values[2] - values[1])
    return jnp.where((second < _PILE_GROWTH * first) & (second > rounding), second, 0)


class Piles(NamedTuple):
    """A `measure` whose draws may pile up, and the `Term` of a sample, with any log weight."""

    measure: Measure
    term: Callable[[PyTree], Term]

    def _logarithm(self, x: PyTree) -> Term:
        """A term that is singular on each pile, and costs no evaluation of the integrand."""
        try:
            return Term(self.measure._log_density(x))
        except (TypeError, NotImplementedError):
            return Term(jnp.log(jnp.abs(to_columns(x, self.measure._space.dtype))).sum())

    def _loss(self, u: Array, key: Array | None) -> Term:
        """One sample of the error that piles leave in each output, and then of its size."""
        drawn, centre = Sampler(self.measure).draw(u, key), typical(self.measure)
        eps = float(jnp.finfo(u.dtype).eps)

        def at(floats: Array) -> tuple[Array, Any]:
            x = jax.tree.map(lambda a, b: _inward(a, b, floats), drawn.x, centre)
            term = self.term(x)
            values = to_columns(drawn.weigh(term.value, u.dtype), u.dtype)
            if term.log_weight is None:
                return values, None
            return values, to_columns([term.log_weight, self._logarithm(x).value], u.dtype)

        values, logs = lax.map(at, np.array([0, 1, 3], u.dtype))
        size, log_weight = jnp.abs(values[0]), jnp.zeros((), u.dtype)
        rounding = _PILE_ROUNDINGS * eps * size
        if logs is not None:
            # Large logarithms are noisy, so a weight's change counts only on a pile.
            log_weight, noise = logs[0, 0], _LOG_ROUNDINGS * eps * jnp.abs(logs[0]).sum()
            piled = jnp.abs(logs[2, 1] - logs[1, 1]) > _PILE_DENSITY_STEP
            moves = piled & (jnp.abs(logs[2, 0] - log_weight) > 2 * noise)
            values *= jnp.exp(jnp.where(moves, logs[:, :1] - log_weight, 0))
            rounding += jnp.where(moves, noise, 0) * size
        lost = _singular_step(values, rounding)
        reals = filter(is_real, jax.tree.leaves(drawn.x))
        deep = ~every(jnp.abs(x) > lump_width(x.dtype) for x in reals)
        both = jnp.stack([jnp.where(deep, _PILE_DEPTH * lost, lost), size])
        log_weight = jnp.where(jnp.isfinite(log_weight), log_weight, -np.inf)
        return Term(jnp.where(jnp.isfinite(both), both, 0), log_weight=log_weight)

    def _sampled(self, seed: Array, n: int, plan: Plan) -> Loss:
        def term(u: Array, key: Any) -> Term:
            u, density = toward_ends(u)
            loss: Any = self._loss(u, key)
            return loss._replace(log_weight=loss.log_weight - jnp.log(density))

        state, _ = pilot_run(derive(seed, "piles"), term, self.measure._space, n, plan)
        return Loss(safe_divide(*state.center.reshape(2, -1)), state.log_mass())

    def look(self, seed: Array, plan: Plan, spare: int, cost: int = 1) -> tuple[Loss, int]:
        """The loss, and the samples spent on it: at most `spare`, each of so much `cost`.

        A short run takes the loss to be that of a logarithm, in the outputs that are singular at
        the corners of the cube; or in all, if it cannot afford to look.
        """
        step, space = _COST * cost, self.measure._space
        n = min(plan.pilot_size(64, _ENOUGH * step, 2**10 * step) // step, spare // _COST)
        if n >= _ENOUGH:
            return self._sampled(seed, n, plan), _COST * n
        shares = self._replace(term=self._logarithm)._sampled(seed, _DRAWS, plan).shares
        if n < 2:
            return Loss(shares, jnp.full((), np.inf, space.dtype)), 0
        eps = float(jnp.finfo(space.dtype).eps)
        corners = np.repeat(np.array([[eps], [1 - eps]], space.dtype), space.dim, 1)
        loss = Kernel(self._loss, space, plan).frozen().program
        seen = lax.map(lambda u: loss(u, seed), corners)
        singular = seen.value[:, 0] > 0
        log_mass = jnp.where(singular.any(1), seen.log_weight, -np.inf).max()
        return Loss(jnp.where(singular.any(0), shares, 0), log_mass), 2 * _COST


def without_needless_piles(measure: Measure) -> Measure:
    """`measure`, where a part whose density is known to be bounded asks for no check.

    A check takes seconds to compile. But one key then gives other points if `jit` traces the
    parameters, so this is only for a search, which has no such promise to keep.
    """

    def marked(part: Any) -> Any:
        powers = isinstance(part, Univariate) and part._edge_powers()
        bounded = powers and not is_traced(powers) and min(map(np.min, powers)) >= 1
        return part._replace(_even=None) if bounded else part

    return jax.tree.map(marked, measure, is_leaf=lambda part: isinstance(part, Univariate))


def piles_of(sampler: Sampler, f: Program, term: Callable[[PyTree], Term]) -> tuple[Piles, ...]:
    """The checks that `f` needs under `sampler`, given the `term` of a sample of its measure."""
    measure, proposal = sampler.measure, sampler.proposal

    def weighted(x: PyTree) -> Term:
        own = term(x)
        log_weight = 0 if own.log_weight is None else own.log_weight
        return own._replace(log_weight=log_weight + sampler.log_weight(x))

    piles = [Piles(measure, term)] * measure._space.piles
    if proposal is not None and proposal._space.piles and not measure._space.atoms:
        piles.append(Piles(proposal, weighted))
    samples = len(jax.tree.leaves(sampler.space.like))
    return tuple(piles) if piles and may_diverge(f, samples) else ()


def pile_flags(losses: Sequence[Array], summary: Summary) -> Array:
    """`INVALID` where these shares matter. The summary may be of the integrand's derivative."""
    shares = [own if own.shape == summary.value.shape else own.max() for own in losses]
    lost = sum(shares) * (jnp.abs(summary.value) + summary.deviation)
    return flag_if(lost > MISSED_SHARE * summary.stderr, Status.INVALID)
