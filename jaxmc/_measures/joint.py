"""The product of independent measures."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.module import PyTree
from jaxmc._base.numerics import every
from jaxmc._engine.space import Space
from jaxmc._measures.base import Chart, Distribution, Draw, Facts, Measure, Motion, Placed, typical
from jaxmc._measures.foreign import as_measure, is_measure
from jaxmc._measures.indices import all_indices
from jaxmc._measures.members import (
    Members,
    Placing,
    common_space,
    gathered,
    member_key,
    place_in,
    plainly,
)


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
        draws, grains = zip(*self._members.map(place, starts, self._places), strict=True)
        weights = [d.weight for d in draws if d.weight is not None]
        weight = self._gathered(weights).prod() if weights else None
        draw = Draw(self._sample_of([d.x for d in draws]), weight, every(d.ok for d in draws))
        return Placed(draw, self._gathered(grains).max())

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

    def _chart(self) -> Chart:
        def joined(results: list[Array]) -> Array:
            return jnp.concatenate(
                [a.astype(self._space.dtype) for a in self._members.apart(results)]
            )

        return Chart(
            lambda x: joined(self._each(lambda part, own: part._chart().locate(own), x)),
            lambda x: self._gathered(
                self._each(lambda part, own: part._chart().log_density(own), x)
            ).sum(),
            lambda bins: joined(self._members.map(lambda part: part._chart().cuts(bins))),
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
