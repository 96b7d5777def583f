"""Independent points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxmc._engine.design import Design, Layout, Points
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import key_words, uniforms
from jaxmc._engine.space import Space
from jaxmc._methods.base import Method, first_points


class Independent(Layout):
    """One lane of independent points, with keys if the space needs them."""

    _static = ("space",)

    def __init__(self, seed: Array, space: Space) -> None:
        self.seed, self.space = seed, space

    def batches(self, width: int) -> Callable[[Array], Points]:
        def points(index: Array) -> Points:
            u = uniforms(self.seed, self.space.dim, index, width, self.space.dtype)
            keys = key_words(self.seed, index, width)[:, None] if self.space.keyed else None
            return Points(u[:, None], keys=keys)

        return points


@dataclass(frozen=True)
class Plain(Method):
    """Independent draws. It serves every measure, and spends exactly `n` ≥ 2 evaluations.

    Example:
        >>> mc.integrate(key, jnp.exp, mc.Box(0.0, 1.0), 1001, method=mc.Plain()).n
        1001
    """

    _supplies_keys = True

    def _design(self, seed: Array, n: int, kernel: Kernel) -> Design:
        return self._open_ended(seed, kernel.space, n)

    def _open_ended(self, seed: Array, space: Space, steps: int) -> Design:
        return Design(1, steps, Independent(seed, space), contrast=(1.0,))

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        return first_points(Independent(seed, space), n)
