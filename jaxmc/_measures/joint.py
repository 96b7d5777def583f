"""The product of independent measures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._engine.kernel import Space
from jaxmc._engine.module import PyTree
from jaxmc._engine.random import inside
from jaxmc._measures.base import Distribution, Draw, Measure, every
from jaxmc._measures.foreign import as_measure, is_measure
from jaxmc._measures.indices import all_indices


def common_space(measures: Sequence[Measure], dim: int) -> Space:
    """A space of `dim` uniforms that can serve all of `measures`."""
    spaces = [measure._space for measure in measures]
    dtype = np.result_type(*(space.dtype for space in spaces))
    return Space(dim, dtype, any(s.keyed for s in spaces), all(s.bounded for s in spaces))


def draw_from(measure: Measure, u: Array, key: Array | None) -> Draw:
    """Draw with the first uniforms of `u`, in the measure's own precision."""
    space = measure._space
    u = u[: space.dim]
    return measure._draw(u if u.dtype == space.dtype else inside(u.astype(space.dtype)), key)


class Joint(Distribution):
    """Independent measures together. It is a probability distribution if each of them is.

    Args:
        pytree_of_measures: Any pytree of measures. A sample has the same structure.

    Example:
        >>> both = mc.Joint({"x": mc.Normal(1.0, 1.0), "u": mc.Uniform(0.0, 4.0)})
        >>> print(f"{mc.expect(key, lambda s: s['x'] * s['u'], both, 2**14).value:.1f}")
        2.0
    """

    _static = ("_structure",)
    _structure: Any

    def __init__(self, pytree_of_measures: PyTree) -> None:
        parts, self._structure = jax.tree.flatten(pytree_of_measures, is_leaf=is_measure)
        self.parts = [as_measure(part, "each leaf of Joint's argument") for part in parts]
        if not parts:
            raise ValueError("Joint needs at least one measure.")

    @property
    def _space(self) -> Space:
        return common_space(self.parts, sum(part._space.dim for part in self.parts))

    @property
    def _is_probability(self) -> bool:
        return all(part._is_probability for part in self.parts)

    @property
    def _covers_everything(self) -> bool:
        return all(part._covers_everything for part in self.parts)

    def _crowding(self) -> Array:
        return jnp.array([part._crowding() for part in self.parts]).max()

    def _split(self, x: PyTree) -> list[tuple[Measure, PyTree]]:
        return list(zip(self.parts, self._structure.flatten_up_to(x), strict=True))

    def _widened(self, numbers: Any) -> list[Array]:
        return [jnp.asarray(number).astype(self._space.dtype) for number in numbers]

    def _total(self, numbers: Any) -> Array:
        return jnp.stack(self._widened(numbers)).sum()

    def _keys(self, key: Array | None) -> list[Any]:
        if key is None:
            return [None] * len(self.parts)
        return [jax.random.fold_in(key, i) for i in range(len(self.parts))]

    def _draw(self, u: Array, key: Array | None) -> Draw:
        draws, start = [], 0
        for part, own in zip(self.parts, self._keys(key), strict=True):
            draws.append(draw_from(part, u[start:], own))
            start += part._space.dim
        weights = self._widened(d.weight for d in draws if d.weight is not None)
        x = self._structure.unflatten([d.x for d in draws])
        weight = math.prod(weights[1:], start=weights[0]) if weights else None
        return Draw(x, weight, every(d.ok for d in draws))

    def _log_density(self, x: PyTree) -> Array:
        return self._total(part._log_density(own) for part, own in self._split(x))

    def _log_draw_density(self, x: PyTree) -> Array:
        return self._total(part._log_draw_density(own) for part, own in self._split(x))

    def _locate(self, x: PyTree) -> Array:
        return jnp.concatenate(self._widened(part._locate(own) for part, own in self._split(x)))

    def _cuts(self, bins: int) -> Array:
        return jnp.concatenate(self._widened(part._cuts(bins) for part in self.parts))

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        each: list[Any] = [part._atoms(limit) for part in self.parts]
        if any(atoms is None for atoms in each):
            return None
        rows = all_indices([len(masses) for _, masses in each], limit).T
        chosen = [
            jax.tree.map(lambda a, row=row: a[row], atoms)
            for atoms, row in zip(each, rows, strict=True)
        ]
        masses = jnp.stack(self._widened(masses for _, masses in chosen)).prod(0)
        return self._structure.unflatten([atoms for atoms, _ in chosen]), masses

    def _score_density(self, x: PyTree, key: Array | None) -> Array:
        pieces = zip(self._split(x), self._keys(key), strict=True)
        return self._total(part._score_density(own, k) for (part, own), k in pieces)

    def _carry(self, x: PyTree) -> tuple[PyTree, Array | float]:
        moved, log_jacobians = zip(*(part._carry(own) for part, own in self._split(x)), strict=True)
        return self._structure.unflatten(moved), self._total(log_jacobians)

    def _valid(self) -> Array:
        return every(part._valid() for part in self.parts)

    def _normalized(self) -> Array:
        return every(part._normalized() for part in self.parts)

    def _edges(self) -> PyTree:
        return [part._edges() for part in self.parts]

    def _sign(self) -> Array | float:
        return math.prod(self._widened(part._sign() for part in self.parts))
