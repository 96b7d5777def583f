"""Randomised quasi-Monte Carlo, on a point set of ours or of a user's."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import whole_number
from jaxmc._core.module import UserModule
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two
from jaxmc._engine.design import Design, PointGenerator, Points, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import as_key, derive, indices_of, inside, key_like, to_unit, words
from jaxmc._points.base import Method, ShiftedStrata, first_points
from jaxmc._trace.program import trace
from jaxmc._trace.scopes import pruned
from jaxmc._trace.switches import unread_inputs

MAX_LENGTH, MAX_REPLICATES = 2**30, 2**12
_MOST_REPLICATES = 32


def fewest_replicates(n: int, kernel: Kernel) -> int:
    """Fewer replicates are more accurate, but a t interval needs them to be nearly normal."""
    space = kernel.space
    # The count must not depend on the integrand: two calls with one key share their points.
    if not space.bounded or kernel.plan.first_stage or (space.dim <= 2 and n >= 2**13):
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
        return self.replicates or 1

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
        if replicates > 1 and 0 < space.dim <= self._max_shifted_dim and length >= 2 << space.dim:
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
        if (replicates := self.replicates or _MOST_REPLICATES) == 1:
            raise ValueError(
                "multilevel shares out its samples by their error bars, and one replicate has none."
            )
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
            count = whole_number("replicates", self.replicates, 1, MAX_REPLICATES)
            object.__setattr__(self, "replicates", count)

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"{type(self).__name__}({', '.join(f'{k}={getattr(self, k)}' for k in changed)})"


class AbstractPointSet(UserModule, Replicated):
    """Subclass this for a method of your own: randomised quasi-Monte Carlo on your points.

    jaxmc runs 8 to 63 replicates, each with a key of its own and a power of two of points, and
    takes the error bar from their spread. It is a pytree, as an `AbstractDistribution` is. See
    [Your own parts](extending.md).

    Attributes:
        extensible: Set it to True if the rows do not depend on `n`. Tolerances, `running` and
            `multilevel` need that.
        replicates: Optionally, the fewest replicates to use. One gives no error bar.

    Example:
        >>> class Grid(mc.AbstractPointSet):  # For one dimension.
        ...     def points(self, key, indices, dim, n):
        ...         return (indices[:, None].astype(float) + jax.random.uniform(key)) / n
        >>> print(f"{mc.integrate(key, jnp.exp, mc.Box(0.0, 1.0), 2**14, method=Grid()).value:.2f}")
        1.72
    """

    _has_leaves = True
    _max_shifted_dim = 0
    extensible: bool = False

    def __init__(self, *, replicates: int | None = None) -> None:
        if replicates is not None:
            self.replicates = replicates

    def points(self, key: Array, indices: Array, dim: int, n: int) -> Array:
        """Those rows of one set of `n` points, shaped (len(indices), dim).

        The `key` randomises the set, and must leave each row uniform on the unit cube. `indices`
        are traced, and `dim` and `n` are Python integers.
        """
        raise TypeError(
            f"{type(self).__name__} must define points(self, key, indices, dim, n), which gives "
            "those rows of one randomised set of n points."
        )

    def _check(self, space: Space, n: int | None = None) -> None:
        if self.replicates is not None:
            whole_number("replicates", self.replicates, 1, MAX_REPLICATES)
        super()._check(space, n)

    def _check_extensible(self) -> None:
        if not self.extensible:
            raise ValueError(
                "A tolerance, a running estimate and multilevel extend a set as they go. If the "
                f"rows of {type(self).__name__}.points do not depend on n, set extensible = True."
            )

    def _generator(self, seed: Array, space: Space, replicates: int, bits: int) -> PointGenerator:
        return _Replicates(self, seed, space, replicates, 2**bits)

    def _points(self, seed: Array, n: int, space: Space) -> Points:
        return first_points(_Replicates(self, seed, space, 1, n), n)


class _Replicates(PointGenerator):
    """So many randomisations of the `n` points of a user's set."""

    _static = ("space", "replicates", "n")

    def __init__(
        self, points: AbstractPointSet, seed: Array, space: Space, replicates: int, n: int
    ) -> None:
        self.points, self.seed = lax.stop_gradient(points), seed
        self.space, self.replicates, self.n = space, replicates, n

    def batches(self, width: int) -> Callable[[Array], Points]:
        name, dim = f"{type(self.points).__name__}.points", self.space.dim

        def checked(rows: Any) -> Array:
            shape = getattr(rows, "shape", type(rows).__name__)
            if shape != (width, dim) or not jnp.issubdtype(rows.dtype, jnp.floating):
                raise ValueError(
                    f"{name} must return floats shaped (len(indices), dim), here {(width, dim)}; "
                    f"got {getattr(rows, 'dtype', '')} {shape}."
                )
            return jnp.asarray(rows).astype(self.space.dtype).T

        def rows(key: Array, indices: Array) -> Array:
            return self.points.points(key, indices, dim, self.n)

        program = trace(name, rows, key_like(), np.zeros(width, np.int32), then=checked)
        if dim and unread_inputs(pruned(program.jaxpr))[0]:
            raise ValueError(
                f"{name} does not use its key, so all replicates would agree, and give no error "
                "bar. Randomise the set, as with (rows + jax.random.uniform(key, (dim,))) % 1."
            )
        keys = jax.vmap(as_key)(words(derive(self.seed, "set"), (self.replicates, 2), np.float32))

        def points(batch_number: Array) -> Points:
            indices = indices_of(batch_number, width)[0] % np.uint32(self.n)
            u = jax.vmap(program, (0, None), 1)(keys, indices.astype(np.int32))
            # A point outside the cube spoils its weight too, since f may pass over a NaN.
            sound = ((u >= 0) & (u <= 1)).all(0)
            weights = jnp.where(sound, jnp.ones((), u.dtype), np.nan)
            return Points(inside(u) * weights[None], stratum_weight=weights)

        return points
