"""The product of independent measures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.module import PyTree
from jaxmc._engine.space import Space
from jaxmc._measures.base import Chart, Distribution, Draw, Facts, Measure, Motion, every
from jaxmc._measures.foreign import as_measure, is_measure
from jaxmc._measures.indices import all_indices
from jaxmc._measures.members import common_facts, common_space, draw_from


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
        spaces = [part._space for part in self.parts]
        like = self._structure.unflatten([space.like for space in spaces])
        return common_space(spaces, sum(space.dim for space in spaces), like)

    def _split(self, parts: Sequence[Any], x: PyTree) -> list[tuple[Any, PyTree]]:
        return list(zip(parts, self._structure.flatten_up_to(x), strict=True))

    def _widened(self, numbers: Any) -> list[Array]:
        dtype = self._space.dtype
        return [jnp.asarray(number).astype(dtype) for number in numbers]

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
        return self._total(part._log_density(own) for part, own in self._split(self.parts, x))

    def _facts(self) -> Facts:
        return common_facts(self.parts)

    def _chart(self) -> Chart:
        charts = [part._chart() for part in self.parts]

        def joined(pieces: Any) -> Array:
            return jnp.concatenate(self._widened(pieces))

        return Chart(
            lambda x: joined(chart.locate(own) for chart, own in self._split(charts, x)),
            lambda x: self._total(chart.log_density(own) for chart, own in self._split(charts, x)),
            lambda bins: joined(chart.cuts(bins) for chart in charts),
        )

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

    def _motion(self) -> Motion:
        motions = [part._motion() for part in self.parts]

        def carry(x: PyTree) -> tuple[PyTree, Array]:
            carried = (motion.carry(own) for motion, own in self._split(motions, x))
            moved, log_jacobians = zip(*carried, strict=True)
            return self._structure.unflatten(moved), self._total(log_jacobians)

        def score(x: PyTree, key: Array | None) -> Array:
            pieces = zip(self._split(motions, x), self._keys(key), strict=True)
            return self._total(motion.score(own, k) for (motion, own), k in pieces)

        return Motion(lambda x: [m.edges(own) for m, own in self._split(motions, x)], carry, score)
