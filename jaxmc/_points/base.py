"""What every method provides."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.numerics import ceil_power_of_two
from jaxmc._engine.design import Design, PointGenerator, Points, Space
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.random import inside

Outline = Callable[[Array, Any], Term]  # The integrand of which a term is a derivative.


class Method:
    """A way to lay out points. One of ours is a frozen dataclass, and is static under `jit`."""

    _max_dim: ClassVar[int] = 2**20
    _supplies_keys: ClassVar[bool] = False
    _differentiates: ClassVar[bool] = False  # Whether its pilot takes the integrand's gradient.
    _has_leaves: ClassVar[bool] = False  # If so, it makes itself a pytree in another way.

    def __init_subclass__(cls) -> None:
        if not cls._has_leaves:
            jax.tree_util.register_static(cls)

    def _design(self, seed: Array, n: int, kernel: Kernel) -> Design:
        """A design that spends at most `n` samples, its own making included."""
        raise NotImplementedError

    def _design_with(self, seed: Array, n: int, kernel: Kernel, outline: Outline | None) -> Design:
        """The same, for a method that learns more from the `outline` than from the kernel."""
        return self._design(seed, n, kernel)

    def _open_ended(self, seed: Array, space: Space, length: int) -> Design:
        """A design that needs no integrand, and has the same replicates whatever its `length`."""
        raise ValueError(
            f"{self} must know its number of samples beforehand, and multilevel finds those as it "
            "runs. Use Sobol(), Lattice(), Plain() or Antithetic()."
        )

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        """Exactly `n` unweighted points, in one replicate."""
        raise TypeError(
            f"{self} adapts to an integrand, so it cannot draw samples without one. "
            "Use fit_proposal, and sample from the result."
        )

    def _minimum(self, space: Space) -> int:
        """The smallest `n` that it can serve."""
        return 1

    def _for_pilot(self, space: Space) -> Method:
        """The method that lays out points most like this one without adapting."""
        return self

    def _without_pilot(self, space: Space) -> Method:
        """What the method stands for where it can run no pilot of its own."""
        return self

    def _check(self, space: Space, n: int | None = None) -> None:
        """Refuse a problem that this method cannot serve."""
        name = type(self).__name__
        if space.keyed and not self._supplies_keys:
            raise ValueError(
                f"{name} needs a measure that is a map from the unit cube, but this one draws from "
                "a key (as Simulator, Rejection and distributions with no inverse CDF do). "
                "Use method=Plain()."
            )
        if space.dim > self._max_dim:
            raise ValueError(
                f"{name} supports up to {self._max_dim:,} dimensions; got {space.dim:,}. "
                "Plain() supports 1,048,576, and with a Simulator any number."
            )
        if n is not None and n < self._minimum(space):
            raise ValueError(
                f"{self} needs n >= {self._minimum(space):,} samples here, after any pilot; "
                f"got {n:,}. Raise n, or use Plain()."
            )


def first_points(generator: PointGenerator, n: int, replicates: int = 1) -> Points:
    """The first `n` points of `generator`, index by index, in one replicate."""
    points = generator.batches(ceil_power_of_two(-(-n // replicates)))(jnp.zeros((), np.int32))

    def in_one_replicate(array: Array) -> Array:
        rows, _, width = array.shape
        return array.swapaxes(1, 2).reshape(rows, 1, replicates * width)[..., :n]

    return jax.tree.map(in_one_replicate, Points(points.u, keys=points.keys))


def shifted_strata(points: Points, stratum_shift: Array) -> Points:
    """`points` with the middle of each axis moved by `stratum_shift`/2, and weights that undo it.

    Evenly spread sets all miss a jump across one axis by the same amount if it lies near the edge
    of their common cells, and agree on a wrong answer. A random shift gives each set its own cells.
    """
    u, left = points.u, points.u < 0.5
    u = jnp.where(left, u * (1 + stratum_shift), 1 - (1 - u) * (1 - stratum_shift))
    stratum_weight = functools.reduce(
        operator.mul, list(jnp.where(left, 1 + stratum_shift, 1 - stratum_shift))
    )
    stratum_weight = (
        stratum_weight if points.stratum_weight is None else stratum_weight * points.stratum_weight
    )
    return points._replace(u=inside(u), stratum_weight=stratum_weight)


class ShiftedStrata(PointGenerator):
    """Another generator's points, under a `stratum_shift` shaped (dim, replicate, 1)."""

    def __init__(self, generator: PointGenerator, stratum_shift: Array) -> None:
        self.generator, self.stratum_shift = generator, stratum_shift

    def batches(self, width: int) -> Callable[[Array], Points]:
        points = self.generator.batches(width)
        return lambda batch_number: shifted_strata(points(batch_number), self.stratum_shift)
