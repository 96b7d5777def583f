"""The constructions of a Brownian path, as rotations from its variates to its scaled increments.

Any rotation gives the right law, so none needs a derivative. A bridge splits each increment in two
by a rotation of the plane. Principal components rotate all of them at once, on a grid that is
halved until it is small, and the bridge fills in the rest: so no cost grows faster than the dates.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import safe_divide
from jaxmc._base.layout import batch_last
from jaxmc._base.numerics import precise_matmul
from jaxmc._measures.principal import eigenvectors, signs_of

CONSTRUCTIONS = ("pca", "bridge", "steps")
_MOST_COMPONENTS = 256  # The bridge is left under 0.3% of the variance of an even grid.
_MOST_AT_ONCE = 64  # The first splits of a bridge run faster as one matrix.
_EVEN = 0.01  # Gaps within this share of one another have the components of an even grid.


class Split(NamedTuple):
    """The roots of the shares of each gap that go to its two parts, shaped (gaps,).

    Gaps are paired from the last. If their number is odd, the first stands alone, and is not here.
    """

    early: Array
    late: Array

    def __call__(self, coarse: Array, z: Array) -> Array:
        early, late = (root.reshape(-1, *(1,) * (z.ndim - 1)) for root in self)
        alone = len(coarse) - len(z)
        whole = coarse[alone:]
        both = early * whole + late * z, late * whole - early * z
        parts = jnp.concatenate([batch_last(a, (len(a), 1, *a.shape[1:])) for a in both], 1)
        parts = batch_last(parts, (2 * len(z), *z.shape[1:]))
        return jnp.concatenate([coarse[:1], parts]) if alone else parts


class Construction(NamedTuple):
    """A rotation of the first axis: by any `components` (m, m), and then each of the `splits`."""

    components: Array | None
    splits: list[Split]

    def __call__(self, z: Array) -> Array:
        increments = z[: len(z) - sum(len(split.early) for split in self.splits)]
        if self.components is not None:
            increments = precise_matmul(self.components, increments)
        for split in self.splits:
            increments = split(increments, z[len(increments) :][: len(split.early)])
        return increments


def _components(gaps: Array) -> Array:
    """The principal components of a path, by their scaled increments, in columns."""
    count, odd = len(gaps), 2 * np.arange(len(gaps)) + 1
    cosines = np.cos(np.pi * np.outer(odd, odd) / (4 * count + 2)) * 2 / np.sqrt(2 * count + 1)

    def computed() -> Array:
        roots, later = jnp.sqrt(gaps / gaps.sum()), np.arange(count, 0, -1).astype(gaps.dtype)
        vectors = eigenvectors(roots[:, None] * np.minimum.outer(later, later) * roots[None])
        return vectors * signs_of(vectors)

    even = gaps.max() - gaps.min() <= _EVEN * gaps.max()
    return lax.cond(even, lambda: jnp.asarray(cosines.astype(gaps.dtype)), computed)


def _halved(gaps: Array, most: int) -> tuple[Array, list[Split]]:
    """A grid of at `most` so many gaps, and the splits that lead from it to `gaps`."""
    splits = []
    while len(gaps) > most:
        alone = len(gaps) % 2
        early, late = gaps[alone::2], gaps[alone + 1 :: 2]
        splits.append(Split(*(jnp.sqrt(safe_divide(part, early + late)) for part in (early, late))))
        gaps = jnp.concatenate([gaps[:alone], early + late])
    return gaps, splits[::-1]


def construct(name: str, gaps: Array) -> Construction:
    """The construction of that name, for the `gaps` between the dates."""
    if name == "steps":
        return Construction(None, [])
    if name == "pca":
        coarse, splits = _halved(lax.stop_gradient(gaps), _MOST_COMPONENTS)
        return Construction(_components(coarse), splits)
    coarse, splits = _halved(lax.stop_gradient(gaps), _MOST_AT_ONCE)
    first = Construction(None, _halved(coarse, 1)[1])
    return Construction(first(jnp.eye(len(coarse), dtype=gaps.dtype)), splits)
