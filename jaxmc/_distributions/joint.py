"""Products and mixtures of measures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import forbid_gradient, log_where
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import every
from jaxmc._distributions.base import (
    SCORE_ADVICE,
    Distribution,
    Draw,
    Facts,
    InverseMap,
    Measure,
    Motion,
    Placed,
    count_atoms,
    log_mixed,
    nearest,
    typical,
)
from jaxmc._distributions.convert import as_distribution, as_measure, is_measure
from jaxmc._distributions.discrete import all_indices, choose, choosing, cumulative, valid_weights
from jaxmc._distributions.members import (
    Members,
    Placing,
    common_space,
    gathered,
    member_key,
    place_in,
    plainly,
)
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.probit import normal_cdf, uniform_rounding_share
from jaxmc._engine.design import Space


class Joint(Distribution):
    """Independent measures together. It is a probability distribution if each of them is.

    Args:
        pytree_of_measures: Any pytree of measures. A sample has the same structure.

    Example:
        >>> both = mc.Joint({"x": mc.Normal(1.0, 1.0), "u": mc.Uniform(0.0, 4.0)})
        >>> print(f"{mc.expect(key, lambda s: s['x'] * s['u'], both, 2**14).value:.1f}")
        2.0
    """

    _static = ("_structure", "_numbers")
    _structure: Any

    def __init__(self, pytree_of_measures: PyTree) -> None:
        parts, self._structure = jax.tree.flatten(pytree_of_measures, is_leaf=is_measure)
        self.parts = [as_measure(part, "each leaf of Joint's argument") for part in parts]
        if not parts:
            raise ValueError("Joint needs at least one measure.")

    @property
    def _members(self) -> Members:
        return Members.of(self.parts, vars(self).get("_numbers"))

    def _read(self) -> Self:
        parts, numbers = self._members.read()
        return self._replace(parts=parts, _numbers=numbers)

    @property
    def _space(self) -> Space:
        spaces = self._members.spaces
        like = self._structure.unflatten([space.like for space in spaces])
        return common_space(spaces, sum(space.dim for space in spaces), like)

    def _each(self, function: Callable[..., PyTree], x: PyTree, *others: Any) -> list[PyTree]:
        """`function(part, its sample, ...)`, as `Members.map` gives it."""
        return self._members.map(function, self._structure.flatten_up_to(x), *others)

    def _sample_of(self, results: list[PyTree]) -> PyTree:
        return self._structure.unflatten(self._members.apart(results))

    def _gathered(self, numbers: Any) -> Array:
        return gathered(numbers, self._space.dtype)

    @property
    def _places(self) -> np.ndarray:
        return np.arange(self._structure.num_leaves, dtype=np.uint32)

    def _placed(self, by: Placing, variates: Array, key: Array | None) -> Placed:
        def place(part: Measure, start: Any, number: Any) -> Placed:
            own = lax.dynamic_slice_in_dim(variates, start, part._space.dim)
            return by(part, own, member_key(key, number))

        dims = np.array([space.dim for space in self._members.spaces], np.int32)
        starts = np.cumsum(dims, dtype=np.int32) - dims
        draws, rounding_shares = zip(*self._members.map(place, starts, self._places), strict=True)
        weights = [d.weight for d in draws if d.weight is not None]
        weight = self._gathered(weights).prod() if weights else None
        draw = Draw(self._sample_of([d.x for d in draws]), weight, every(d.ok for d in draws))
        return Placed(draw, self._gathered(rounding_shares).max())

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._placed(plainly, u, key).draw

    def _from_normals(self, z: Array) -> Placed:
        return self._placed(place_in, z, None)

    def _to_normals(self, x: PyTree) -> Array:
        return self._gathered(self._members.apart(self._each(lambda m, own: m._to_normals(own), x)))

    def _typical(self) -> PyTree:
        return self._sample_of(self._members.map(typical))

    def _or_typical(self, live: Array, x: PyTree) -> PyTree:
        return self._sample_of(self._each(lambda part, own: part._or_typical(live, own), x))

    def _log_density(self, x: PyTree) -> Array:
        return self._gathered(self._each(lambda part, own: part._log_density(own), x)).sum()

    def _snap(self, x: PyTree) -> PyTree:
        return self._sample_of(self._each(lambda part, own: part._snap(own), x))

    def _sign(self, x: PyTree) -> Array:
        return self._gathered(self._each(lambda part, own: part._sign(own), x)).prod()

    def _facts(self) -> Facts:
        return self._members.facts()

    def _inverse(self) -> InverseMap:
        def joined(results: list[Array]) -> Array:
            return jnp.concatenate(
                [a.astype(self._space.dtype) for a in self._members.apart(results)]
            )

        return InverseMap(
            lambda x: joined(self._each(lambda part, own: part._inverse().locate(own), x)),
            lambda x: self._gathered(
                self._each(lambda part, own: part._inverse().log_density(own), x)
            ).sum(),
            lambda bins: joined(self._members.map(lambda part: part._inverse().cuts(bins))),
        )

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        each = self._members.apart(self._members.map(lambda part: part._atoms(limit)))
        if any(atoms is None for atoms in each):
            return None
        rows = all_indices([len(masses) for _, masses in each], limit).T
        chosen = [
            jax.tree.map(lambda a, row=row: a[row], atoms)
            for atoms, row in zip(each, rows, strict=True)
        ]
        masses = jnp.stack([masses.astype(self._space.dtype) for _, masses in chosen]).prod(0)
        return self._structure.unflatten([atoms for atoms, _ in chosen]), masses

    def _motion(self) -> Motion:
        def carry(x: PyTree) -> tuple[PyTree, Array]:
            carried = self._each(lambda part, own: part._motion().carry(own), x)
            moved, log_jacobians = zip(*carried, strict=True)
            return self._sample_of(list(moved)), self._gathered(log_jacobians).sum()

        def score(x: PyTree, key: Array | None) -> Array:
            def of(part: Measure, own: PyTree, number: Any) -> Array:
                return part._motion().score(own, member_key(key, number))

            return self._gathered(self._each(of, x, self._places)).sum()

        return Motion(
            lambda x: self._each(lambda part, own: part._motion().edges(own), x), carry, score
        )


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
        draws, rounding_shares = zip(
            *self._members.map(lambda own: by(own, variates, key)), strict=True
        )
        options = [draw.x for draw in draws]
        if len(draws) == len(weights):
            x = jax.tree.map(lambda *leaves: lax.select_n(which, *leaves), *options)
        else:
            x = jax.tree.map(lambda leaf: leaf[which], self._members.together(options))
        rounding_share = gathered(rounding_shares, choice.dtype).max()
        return Placed(Draw(x, ok=every(draw.ok for draw in draws)), rounding_share)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._placed(plainly, u[0], u[1:], key).draw

    def _from_normals(self, z: Array) -> Placed:
        draw, rounding_share = self._placed(place_in, normal_cdf(z[0]), z[1:], None)
        return Placed(draw, jnp.maximum(rounding_share, uniform_rounding_share(z[:1])))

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
