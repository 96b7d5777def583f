"""A weighted mixture of distributions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._base.autodiff import forbid_gradient, log_where
from jaxmc._base.module import PyTree
from jaxmc._base.numerics import every
from jaxmc._engine.space import Space
from jaxmc._measures.atoms import count_atoms, log_mixed, nearest
from jaxmc._measures.base import SCORE_ADVICE, Distribution, Draw, Facts, Measure, Motion, Placed
from jaxmc._measures.choice import choose, choosing, cumulative, valid_weights
from jaxmc._measures.foreign import as_distribution
from jaxmc._measures.members import Members, Placing, common_space, gathered, place_in, plainly
from jaxmc._measures.parameters import Numbers, parameters
from jaxmc._measures.probit import normal_cdf, uniform_grain


class Mixture(Distribution):
    """A draw from one of several distributions, chosen at random.

    `jax.grad` of an integral reaches the components' parameters, and every positive weight.

    Args:
        weights: One non-negative weight per component; they are normalised.
        components: Distributions whose samples have one shape and type.

    Example:
        >>> two = mc.Mixture([0.25, 0.75], [mc.Normal(0.0, 1.0), mc.Normal(4.0, 1.0)])
        >>> print(f"{mc.expect(key, lambda x: x, two, 2**14).value:.1f}")
        3.0
    """

    _static = ("_numbers",)

    def __init__(self, weights: Numbers, components: Sequence[Any]) -> None:
        if not isinstance(components, Sequence) or not components:
            raise TypeError(
                f"Mixture's components must be a list of distributions; got {components!r}."
            )
        self.components = [as_distribution(c, "each of Mixture's components") for c in components]
        spaces = [component._space for component in self.components]
        kinds = [jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", s.like) for s in spaces]
        if any(kind != kinds[0] for kind in kinds):
            raise ValueError(
                f"Mixture's components must draw samples of one shape and type; got {kinds}."
            )
        (weights,) = parameters("Mixture", weights=weights)
        self.weights: Any = weights.astype(common_space(spaces, 0, None).dtype)
        if self.weights.shape != (len(components),):
            raise ValueError(
                f"Mixture needs one weight for each of its {len(components)} components; got "
                f"shape {self.weights.shape}."
            )

    @property
    def _members(self) -> Members:
        return Members.of(self.components, vars(self).get("_numbers"))

    def _read(self) -> Self:
        components, numbers = self._members.read()
        return self._replace(components=components, _numbers=numbers)

    def _each(self, function: Callable[[Measure], PyTree]) -> PyTree:
        """`function` of each component, along a first axis."""
        return self._members.together(self._members.map(function))

    @property
    def _space(self) -> Space:
        spaces = [component._space for component in self.components]
        return common_space(spaces, 1 + max(space.dim for space in spaces), spaces[0].like)

    def _placed(self, by: Placing, choice: Array, variates: Array, key: Array | None) -> Placed:
        advice = SCORE_ADVICE.format("Mixture", "its weights")
        with choosing():
            weights = forbid_gradient(jnp.asarray(self.weights), advice)
            which = choose(cumulative(weights), choice)
        draws, grains = zip(*self._members.map(lambda own: by(own, variates, key)), strict=True)
        options = [draw.x for draw in draws]
        if len(draws) == len(weights):
            x = jax.tree.map(lambda *leaves: lax.select_n(which, *leaves), *options)
        else:
            x = jax.tree.map(lambda leaf: leaf[which], self._members.together(options))
        grain = gathered(grains, choice.dtype).max()
        return Placed(Draw(x, ok=every(draw.ok for draw in draws)), grain)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._placed(plainly, u[0], u[1:], key).draw

    def _from_normals(self, z: Array) -> Placed:
        draw, grain = self._placed(place_in, normal_cdf(z[0]), z[1:], None)
        return Placed(draw, jnp.maximum(grain, uniform_grain(z[:1])))

    def _log_density(self, x: PyTree) -> Array:
        weights, logs = jnp.asarray(self.weights), self._each(lambda c: c._log_density(x))
        atoms = self._each(lambda c: count_atoms(c, x)) if self._space.atoms else None
        return log_mixed(logs + log_where(weights != 0, weights / weights.sum()), atoms)

    def _snap(self, x: PyTree) -> PyTree:
        return jax.tree.map(nearest, self._each(lambda component: component._snap(x)), x)

    def _facts(self) -> Facts:
        facts = self._members.facts()
        return facts._replace(valid=valid_weights(jnp.asarray(self.weights)) & facts.valid)

    def _motion(self) -> Motion:
        def edges(x: PyTree) -> PyTree:
            return self._members.map(lambda component: component._motion().edges(x))

        never = jnp.where(self.weights == 0, self.weights, 0)
        motion = super()._motion().pinned(edges, "a Mixture's component")
        return motion._replace(edges=lambda x: (never, edges(x)))
