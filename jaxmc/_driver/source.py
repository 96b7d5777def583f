"""Where the samples of an integral come from: the measure itself, or a proposal and its weights.

Importance sampling takes ∫ f dp as the mean of f p/q under the proposal q (Kahn and Marshall,
1953).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.columns import as_inexact, to_columns
from jaxmc._core.module import Module, PyTree, is_real
from jaxmc._core.numerics import every
from jaxmc._distributions.base import Facts, Measure, comparable, is_continuous, typical
from jaxmc._distributions.convert import read_distribution, read_measure
from jaxmc._distributions.joint import draw_from, uniforms_for
from jaxmc._engine.design import Space
from jaxmc._statistics.error_bar import Caveats, Floor
from jaxmc._trace.program import Program
from jaxmc._trace.switches import may_jump, survey
from jaxmc._trace.traits import Trait

_DEFENCE = 0.25  # The share of draws that come from a measure with atoms, beside its proposal.


class WeightedDraw(NamedTuple):
    """A sample and its weight.

    Attributes:
        x: A point of the measure's support.
        factors: The weight, as a product. An importance weight comes as two square roots, since it
            may be out of range where its product with the integrand is not.
        ok: Whether drawing it went well.
        live: False if the sample counts for nothing; None if every sample counts.
        weight, log_weight: The importance weight and its logarithm, if there is a proposal.
    """

    x: PyTree
    factors: tuple[Array, ...]
    ok: Array | bool
    live: Array | None = None
    weight: Array | None = None
    log_weight: Array | None = None

    def weigh_log(self, log_value: Array) -> Array:
        """`log_value` plus the log of the weight, which must not be negative."""
        logs = map(jnp.log, self.factors) if self.log_weight is None else [self.log_weight]
        total = sum((log.astype(log_value.dtype) for log in logs), log_value)
        return total if self.live is None else jnp.where(self.live, total, -np.inf)

    def weigh(self, value: PyTree, dtype: Any) -> PyTree:
        """`value` times the weight."""

        def leaf(array: Array) -> Array:
            for factor in self.factors:
                array = array * factor.astype(array.dtype)
            return array if self.live is None else jnp.where(self.live, array, 0)

        return jax.tree.map(leaf, as_inexact(value, dtype))


def _kinds(like: PyTree) -> PyTree:
    return jax.tree.map(lambda a: f"{'real' if is_real(a) else 'integer'}{list(a.shape)}", like)


def _cast_as(x: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a.astype(b.dtype), x, like)


def _is_kept(x: PyTree, cast: PyTree) -> Array:
    """Whether each integer in `x` came through a cast, as 2 does not to a bool."""
    pairs = zip(*map(jax.tree.leaves, (x, cast)), strict=True)
    return every(b.astype(a.dtype) == a for a, b in pairs if not is_real(a) and a.dtype != b.dtype)


def _defends(measure: Measure) -> bool:
    """Whether some draws must come from `measure` itself: it has atoms that a proposal may lack."""
    return measure._space.atoms and measure._space.probability


def may_step(measure: Measure, *functions: Program | None) -> bool:
    """Whether a draw of `measure`, or any of these `functions` of it, may jump in its uniforms."""
    if not is_continuous(measure) or any(may_jump(own) for own in functions if own):
        return True
    space = measure._space
    u = jax.ShapeDtypeStruct((space.dim,), space.dtype)
    if space.keyed:
        return False  # Its points are independent.
    draw = Program.of(lambda u: draw_from(measure, u, None).x, u).with_open_choices()
    return bool(survey(draw, [Trait.SAMPLED | Trait.MOVED]).switches)


def is_smooth(proposal: Measure, log_weight: Callable[[PyTree], Array]) -> bool:
    """Whether no draw crosses a jump in its weight as the parameters of `proposal` move it."""
    space = proposal._space
    if space.keyed or space.searched or not is_continuous(proposal):
        return False
    try:
        return not may_jump(Program.of(log_weight, space.like))
    except (TypeError, NotImplementedError):  # It has a density only at its own draws.
        return False


def toward_ends(u: Array) -> tuple[Array, Array]:
    """Uniforms moved so that one of them is often very near 0 or 1, and their new density."""
    eps = float(jnp.finfo(u.dtype).eps)
    share, span = min(0.5, 1 / max(len(u), 1)), -math.log(2 * eps)
    side = 2 * u / share
    near = 0.5 * jnp.exp(-span * (side % 1))
    u = jnp.where(u < share, jnp.where(side < 1, near, 1 - near), (u - share) / (1 - share))
    u = jnp.clip(u, eps, 1 - eps)
    return u, (1 - share + share / (2 * span * jnp.minimum(u, 1 - u))).prod()


class Sampler(Module):
    """A measure, and the proposal to draw from in its place, if any.

    The integral does not depend on the proposal, so that is `held` fixed, but for an error bar.
    """

    _static = ("held",)

    def __init__(
        self, measure: Measure, proposal: Measure | None = None, held: bool = True
    ) -> None:
        self.measure, self.proposal, self.held = measure, proposal, held

    @classmethod
    def read(cls, measure: Any, proposal: Any) -> Sampler:
        """From a user's arguments."""
        measure = read_measure(measure)
        return cls(measure, None if proposal is None else read_distribution(proposal, "proposal"))

    @property
    def space(self) -> Space:
        """What one draw consumes, in the measure's precision."""
        space = self.measure._space
        if self.proposal is None:
            return space
        wanted, got = _kinds(space.like), _kinds(self.proposal._space.like)
        if wanted != got:
            raise ValueError(
                f"The proposal must draw samples like the measure's, {wanted}; got {got}. "
                "Give its parameters the same shape."
            )
        own = self.proposal._space._replace(dtype=space.dtype)
        if not _defends(self.measure):
            return own
        return own._replace(dim=max(own.dim, space.dim) + 1, keyed=own.keyed or space.keyed)

    @property
    def may_miss(self) -> bool:
        """Whether the proposal could leave out part of the measure's support."""
        if self.proposal is None or _defends(self.measure):
            return False
        return self.measure._space.atoms or not self.proposal._space.everywhere

    def facts(self) -> Facts:
        """Those of the measure, valid only if the proposal is too, and crowded as the draws are."""
        facts = self.measure._facts()
        if self.proposal is None:
            return facts._replace(valid=jnp.asarray(facts.valid))
        own = self.proposal._facts()
        valid = every([facts.valid, facts.normalized, own.valid, own.normalized])
        return facts._replace(valid=valid, crowding=own.crowding)

    def weight_rounding(self) -> tuple[Floor, ...]:
        """The error that any importance weights typically owe to their rounded logarithms."""
        if self.proposal is None:
            return ()
        measure, proposal = lax.stop_gradient((self.measure, self.proposal._underlying))
        x = typical(proposal)
        own = _cast_as(x, measure._space.like)
        logs = to_columns([measure._log_density(own), proposal._log_density(x)], self.space.dtype)
        roundings = 1 + jnp.where(jnp.isfinite(logs), jnp.abs(logs), 0).sum() / 2
        return (Floor(lax.stop_gradient(roundings) * float(jnp.finfo(logs.dtype).eps)),)

    def caveats(self, f: Program, facts: Facts) -> Caveats:
        """Those of an integral of `f`, given the sampler's own `facts`."""
        jumps = may_step(self.measure, f) or bool(self.proposal and may_step(self.proposal))
        return Caveats(crowding=facts.crowding, jumps=jumps, floors=self.weight_rounding())

    def densities(self) -> tuple[Measure, Measure]:
        """The measure and the proposal, as the weights take them."""
        assert self.proposal is not None
        if self.measure._space.piles:
            return self.measure._lumped(), self.proposal._lumped()
        return self.measure, self.proposal

    def log_weight(self, x: PyTree) -> Array:
        """That of the proposal's sample `x`, if the measure has no atoms."""
        (measure, proposal), dtype = self.densities(), self.space.dtype
        own = measure._log_density(_cast_as(x, measure._space.like))
        return own.astype(dtype) - proposal._log_density(x).astype(dtype)

    def draw(self, u: Array, key: Array | None) -> WeightedDraw:
        """One sample."""
        if self.proposal is None:
            x, weight, ok = draw_from(self.measure, u, key)
            return WeightedDraw(x, () if weight is None else (weight,), ok)
        measure, proposal = self.densities()
        proposal = lax.stop_gradient(proposal) if self.held else proposal
        x, log_proposal, live, ok = self._propose(proposal, u, key)
        x, log_jacobian = measure._motion().carry(measure._or_typical(live, x))
        log_weight = measure._log_density(x).astype(u.dtype) - log_proposal
        log_weight += jnp.asarray(log_jacobian).astype(u.dtype)
        log_weight = jnp.where(live, log_weight, 0)
        root = jnp.exp(log_weight / 2)
        signed = root * jnp.asarray(measure._sign(x)).astype(u.dtype)
        return WeightedDraw(x, (root, signed), ok, live, jnp.where(live, root**2, 0), log_weight)

    def _propose(self, proposal: Measure, u: Array, key: Array | None) -> tuple[Any, ...]:
        """A sample, the log density of drawing it, whether it counts, and whether all went well."""
        measure = lax.stop_gradient(self.measure)
        (drawn, _, ok), log_proposal = proposal._draw_with_density(uniforms_for(proposal, u), key)
        log_proposal = log_proposal.astype(u.dtype)
        x, ok = _cast_as(drawn, measure._space.like), ok & (log_proposal != -np.inf)
        live = _is_kept(drawn, x) & comparable(measure, proposal, x)
        if not _defends(measure):
            return x, log_proposal, live & (measure._log_density(x) != -np.inf), ok
        own, _, sound = draw_from(measure, u, key)
        chosen = u[-1] < _DEFENCE
        x = jax.tree.map(lambda a, b: jnp.where(chosen, a, b), own, x)
        log_own = measure._lumped()._log_density(x).astype(u.dtype)
        log_proposal = proposal._log_density(_cast_as(x, proposal._space.like)).astype(u.dtype)
        log_proposal = jnp.where(comparable(measure, proposal, x), log_proposal, -np.inf)
        log_mixture = jnp.logaddexp(
            math.log(_DEFENCE) + log_own, math.log1p(-_DEFENCE) + log_proposal
        )
        ok = ok & sound & ~(chosen & (log_own == -np.inf))
        return x, log_mixture, (chosen | live) & (log_own != -np.inf), ok

    def draw_missed(self, u: Array, key: Array | None) -> WeightedDraw:
        """One sample of the part of the measure that the proposal never draws."""
        assert self.proposal is not None
        u, density = toward_ends(u)  # What a proposal leaves out is most often a tail.
        drawn = Sampler(self.measure).draw(u, key)
        x = _cast_as(drawn.x, self.proposal._space.like)
        seen = _is_kept(drawn.x, x) & comparable(self.measure, self.proposal, x)
        unseen = ~(seen & (self.proposal._underlying._log_density(x) > -np.inf))
        return drawn._replace(factors=(*drawn.factors, 1 / density), live=unseen)
