"""Methods whose error bar comes from independent randomisations of one evenly spread set."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import ClassVar

from jax import Array

from jaxmc._core.checks import whole_number
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two
from jaxmc._engine.design import Design, PointGenerator, Points, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import derive, to_unit, words
from jaxmc._points.base import Method, ShiftedStrata, first_points

MAX_LENGTH, MAX_REPLICATES = 2**30, 2**12
_MOST_REPLICATES = 32


def fewest_replicates(n: int, kernel: Kernel) -> int:
    """Fewer replicates are more accurate, but a t interval needs them to be nearly normal."""
    if kernel.space.dim <= 2 or not kernel.space.bounded or kernel.plan.first_stage or n < 2**13:
        return _MOST_REPLICATES
    return 8 if n >= 2**18 else 16


class Replicated(Method):
    """Randomised quasi-Monte Carlo: the mean of R independent randomisations of one point set.

    The standard error is s/√R, for the deviation s of their means (Cranley and Patterson, 1976). A
    subclass gives `_generator`: so many randomisations of `2**bits` points.
    """

    replicates: int | None = None
    _max_shifted_dim: ClassVar[int] = 1  # A shift needs equally many points in each orthant.

    def _check_extensible(self) -> None:
        """Refuse, unless the first 2ᵏ points of a longer set are themselves evenly spread."""

    def _generator(self, seed: Array, space: Space, replicates: int, bits: int) -> PointGenerator:
        raise NotImplementedError

    def _fewest_replicates(self, n: int, kernel: Kernel) -> int:
        return self.replicates or fewest_replicates(n, kernel)

    def _minimum(self, space: Space) -> int:
        return self.replicates or 2

    def _design(self, seed: Array, n: int, kernel: Kernel) -> Design:
        if kernel.plan.first_stage:
            self._check_extensible()
        fewest = max(self._fewest_replicates(n, kernel), kernel.plan.replicates)
        # Whole powers of two are far more accurate than parts of them, so spare budget buys
        # replicates. Likewise the few samples that a check has taken cost one replicate, and not
        # half of each.
        few = not self.replicates and 15 * kernel.taken <= n
        length = min(floor_power_of_two((n + few * kernel.taken) // fewest), MAX_LENGTH)
        replicates, space = n // length, kernel.space
        generator = self._generator(seed, space, replicates, length.bit_length() - 1)
        period = 1
        if 0 < space.dim <= self._max_shifted_dim and length >= 2 << space.dim:
            # A few dozen cells' worth is enough, and less shift costs a smooth integrand less.
            reach = min(1 / 8, 64 * replicates / (kernel.plan.first_stage or n))
            shifts = to_unit(words(derive(seed, "tilt"), (space.dim, replicates, 1), space.dtype))
            generator, period = ShiftedStrata(generator, (2 * shifts - 1) * reach), 2 << space.dim
        return Design(
            replicates,
            length,
            generator,
            contrast=None,
            doubling=True,
            period=period,
            aligned=period == 1,
        )

    def _open_ended(self, seed: Array, space: Space, length: int) -> Design:
        self._check_extensible()
        replicates = self.replicates or _MOST_REPLICATES
        generator = self._generator(seed, space, replicates, length.bit_length() - 1)
        return Design(replicates, length, generator, contrast=None, doubling=True)

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        return first_points(
            self._generator(seed, space, 1, ceil_power_of_two(n).bit_length() - 1), n
        )


@dataclass(frozen=True, kw_only=True)
class BuiltIn(Replicated):
    """One of our own, with its options."""

    replicates: int | None = None

    def __post_init__(self) -> None:
        if self.replicates is not None:
            count = whole_number("replicates", self.replicates, 2, MAX_REPLICATES)
            object.__setattr__(self, "replicates", count)

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"{type(self).__name__}({', '.join(f'{k}={getattr(self, k)}' for k in changed)})"
