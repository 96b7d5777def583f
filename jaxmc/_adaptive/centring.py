"""Coordinates for a hierarchical prior, in which its posterior is no funnel.

The normal variates of a link x ~ N(loc, scale²) are its non-centred parametrisation. Data that fix
x then hold them to a curve, which moves with the earlier members and which few normals cannot fit.
The centred one has the opposite fault (Papaspiliopoulos, Roberts and Sköld, Stat. Sci. 22, 2007).

So the likelihood of each element is taken to be a normal pseudo-observation, as in efficient
importance sampling (Richard and Zhang, J. Econometrics 141, 2007). Given the earlier members, its
variate is then N(m, s²) in closed form. The map z → m + (s/s̄)(z − m̄) makes that one normal for them
all, and is the identity where m and s have their usual values, m̄ and s̄. A poor pseudo-observation
costs variance, and never adds a bias.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.module import PyTree
from jaxmc._distributions.base import Measure, Placed
from jaxmc._distributions.chain import Chain, outline_of
from jaxmc._distributions.joint import place_in
from jaxmc._distributions.normal import Normal
from jaxmc._trace.stages import stage

# The root of a precision is sought between these logs, in units of the posterior's own.
_LOOSEST, _TIGHTEST, _HALVINGS = -6.0, 3.0, 12


class PseudoObservation(NamedTuple):
    """The log-likelihood gradient·d − (root_precision·d)²/2 of each element, for d = x − centre."""

    centre: Array
    gradient: Array
    root_precision: Array
    reference_mean: Array
    reference_log_spread: Array

    def conditional(self, loc: Array, scale: Array) -> tuple[Array, Array]:
        """The m and s of the variates of a link with these parameters."""
        spread = 1 / jnp.hypot(1, self.root_precision * scale)
        score = self.gradient - self.root_precision * (self.root_precision * (loc - self.centre))
        return score * (scale * spread) * spread, spread

    def moved(self, link: Normal, z: Array) -> tuple[Array, Array]:
        """The link's own variates, and the log weight of taking `z` to be standard instead."""
        mean, spread = self.conditional(jnp.ravel(link.loc), jnp.ravel(link.scale))
        log_jacobian = jnp.log(spread) - self.reference_log_spread
        own = mean + jnp.exp(log_jacobian) * (z.astype(mean.dtype) - self.reference_mean)
        own, log_jacobian = own.astype(z.dtype), log_jacobian.astype(z.dtype)
        return own, (log_jacobian + (z - own) * (z + own) / 2).sum()

    @classmethod
    def fit(cls, x: Array, loc: Array, scale: Array, weights: Array) -> PseudoObservation:
        """That which gives one element its mean and variance, over weighted posterior points."""
        weights = weights.astype(x.dtype)

        def mean_of(values: Array) -> Array:
            return jnp.where(weights > 0, weights * values, 0).sum()

        centre = mean_of(x)
        variance, zero = mean_of((x - centre) ** 2), jnp.zeros_like(centre)

        def matched(log_root_precision: Array) -> tuple[PseudoObservation, Array]:
            own = cls(centre, zero, jnp.exp(log_root_precision) * lax.rsqrt(variance), zero, zero)
            mean, spread = own.conditional(loc, scale)
            offsets, variances = loc - centre + scale * mean, (scale * spread) ** 2
            gradient = -mean_of(offsets) / mean_of(variances)
            return own._replace(gradient=gradient), mean_of(
                (offsets + gradient * variances) ** 2 + variances
            )

        def halve(log: Array, step: Any) -> tuple[Array, None]:
            return log + jnp.where(matched(log)[1] > variance, step, -step), None

        steps = ((_TIGHTEST - _LOOSEST) / 4 / 2.0 ** np.arange(_HALVINGS)).astype(x.dtype)
        own, _ = matched(lax.scan(halve, zero + (_TIGHTEST + _LOOSEST) / 2, steps)[0])
        mean, spread = own.conditional(loc, scale)
        own = own._replace(
            reference_mean=mean_of(mean), reference_log_spread=mean_of(jnp.log(spread))
        )
        sound = jnp.isfinite(jnp.stack(own)).all()
        return jax.tree.map(lambda a: jnp.where(sound, a, 0), own)


Centring = tuple[PseudoObservation | None, ...]  # For each member of a chain.


def uninformed(measure: Measure) -> Centring:
    """What changes nothing; empty if `measure` has no normal link to serve."""

    def first(member: Any) -> PseudoObservation | None:
        if isinstance(member, Measure) or not isinstance(link := outline_of(member), Normal):
            return None
        zeros: Any = np.zeros(link._space.dim, link._space.dtype)
        return PseudoObservation(zeros, zeros, zeros, zeros, zeros)

    serves = isinstance(measure, Chain) and not measure._space.keyed
    centring = tuple(map(first, measure.members)) if serves else ()  # type: ignore[attr-defined]
    return centring if any(centring) else ()


def placed_with(centring: Centring, measure: Any, z: Array) -> tuple[Placed, Array | float]:
    """`measure._from_normals` in these coordinates, and the log weight that they add."""
    if not centring:
        return measure._from_normals(z), 0.0
    rest, logs = iter(centring), []

    def place(member: Any, own: Array, key: None) -> Placed:
        if (observation := next(rest)) is not None:
            own, log_weight = observation.moved(member, own)
            logs.append(log_weight)
        return place_in(member, own)

    return measure._placed(place, z, None), sum(logs)


@stage
def refitted(centring: Centring, chain: Any, z: Array, weights: Array) -> Centring:
    """From points `z` in its coordinates, with posterior `weights` that sum to one."""

    def links(z: Array) -> list[PyTree]:
        along = chain._along(placed_with(centring, chain, z)[0].draw.x)
        pairs = zip(centring, along, strict=True)
        return [own and tuple(map(jnp.ravel, (x, m.loc, m.scale))) for own, (m, x) in pairs]

    fit: Any = jax.vmap(PseudoObservation.fit, (1, 1, 1, None))
    return tuple(own and fit(*own, weights) for own in jax.vmap(links)(z))
