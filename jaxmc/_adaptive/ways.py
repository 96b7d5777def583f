"""The ways of sampling that compete, and the one generator that can be any of them."""

from __future__ import annotations

import enum
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.warps import Warp
from jaxmc._distributions.probit import normal_cdf
from jaxmc._engine.design import PointGenerator, Points, Space
from jaxmc._engine.random import inside
from jaxmc._points.lattice import Lattice
from jaxmc._points.sobol import ScrambledNet

NET, LATTICE, TENT = range(3)  # Even points: Sobol's, a lattice, and a lattice that is folded.
_MAX_PERIODIC = 8  # Dimensions. Each multiplies the mean square weight by 10/7.


class Role(enum.IntEnum):
    """The warps of one run."""

    EVEN = 0
    FADING = 1  # `Periodic` or `Turned`: it can go further out than the measure does.
    MAP = 2
    BLEND = 3
    SHIFTS = 4
    SPREAD = 5
    FACES = 6


class Way(NamedTuple):
    """One of the competitors.

    Attributes:
        name: What the user is told.
        base: Its even points.
        role, setting: Its warp.
        cost: The factor by which its variance must be lower to pay for its time.
    """

    name: str
    base: int
    role: Role
    setting: float = 0.0
    cost: float = 1.0

    @property
    def mixes(self) -> bool:
        """Whether it draws from a mixture on what the scouts found."""
        return self.role in (Role.BLEND, Role.SHIFTS, Role.SPREAD)


SOBOL = Way("Sobol points", NET, Role.EVEN)
FOLDED = Way("a lattice", TENT, Role.EVEN, cost=1.01)
PERIODIC = Way("a periodised lattice", LATTICE, Role.FADING, cost=1.2)
TURNED = Way("rotated Sobol points", NET, Role.FADING, cost=1.5)
WIDENED = Way("rotated and widened Sobol points", NET, Role.FADING, 0.8, cost=1.6)
WIDE_LATTICE = Way("a rotated and widened lattice", LATTICE, Role.FADING, 3.0, cost=1.7)
MAPPED = Way("a per-axis map on Sobol points", NET, Role.MAP, cost=3.5)
MAPPED_LATTICE = Way("a per-axis map on a lattice", TENT, Role.MAP, cost=3.6)
BLENDED = Way("a mixture fitted to the peaks", NET, Role.BLEND, cost=5.0)
ONE_NORMAL = Way("a lattice on one wide normal", LATTICE, Role.BLEND, 1.0, cost=4.0)
SHIFTED = Way("normals shifted to where a search ended", NET, Role.SHIFTS, cost=5.0)
SPREAD = Way("one normal over where a search ended", NET, Role.SPREAD, cost=3.0)


def competitors(space: Space, is_event: bool, guessed: Collection[Role]) -> tuple[Way, ...]:
    """The ways that can serve. Where the integrand drops to zero, a lattice gains nothing."""
    mixtures = [way for way in (BLENDED, ONE_NORMAL, SHIFTED, SPREAD) if way.role in guessed]
    if not space.bounded:
        return SOBOL, TURNED, WIDENED, WIDE_LATTICE, MAPPED, *mixtures
    if is_event:
        return SOBOL, MAPPED, *mixtures
    periodic = [PERIODIC] if space.dim <= _MAX_PERIODIC else []
    return SOBOL, FOLDED, *periodic, MAPPED, MAPPED_LATTICE, *mixtures


def recipes(ways: Sequence[Way], dtype: np.dtype) -> np.ndarray:
    """A row for each way: its base, the place of its role among theirs, and its setting."""
    roles = sorted({way.role for way in ways})
    return np.array([(way.base, roles.index(way.role), way.setting) for way in ways], dtype)


class Bases(PointGenerator):
    """The even points of all the ways, with one more axis, last, for a mixture to choose by."""

    def __init__(self, seed: Array, space: Space, replicates: int, bits: int) -> None:
        wider = space._replace(dim=space.dim + 1)
        self.net = ScrambledNet(seed, wider, replicates, bits, jitter=space.dim <= 2)
        self.lattice = Lattice(tent=False)._generator(seed, wider, replicates, bits)

    def makers(self, width: int) -> list[Callable[[Array, Array], Array]]:
        """For the net and for the lattice: from a recipe and a batch's number to its uniforms."""
        net, lattice = self.net.batches(width), self.lattice.batches(width)

        def shifted(recipe: Array, index: Array) -> Array:
            u = lattice(index).u
            return jnp.where(recipe[0] == TENT, inside(2 * jnp.minimum(u, 1 - u)), u)

        return [lambda recipe, index: net(index).u, shifted]

    def uniforms(self, width: int) -> Callable[[Array, Array], Array]:
        """The same for either."""
        net, lattice = self.makers(width)
        return lambda recipe, index: lax.cond(recipe[0] == NET, net, lattice, recipe, index)


def _placed(warp: Warp, recipe: Array, v: Array) -> tuple[Array, Array]:
    rows = v.reshape(len(v), -1)
    places, weights = warp(rows[:-1], rows[-1], recipe[2])
    return places.reshape(-1, *v.shape[1:]), weights.reshape(v.shape[1:])


def _points(bounded: bool, places: Array, weights: Array) -> Points:
    return Points(places, weights) if bounded else Points(normal_cdf(places), weights, z=places)


def warped(warps: dict[Role, Warp], recipe: Array, v: Array) -> Points:
    """The points that a `recipe` makes of the uniforms `v`. Only its own warp runs."""
    branches = [partial(_placed, warps[role]) for role in sorted(warps)]
    found = lax.switch(recipe[1].astype(np.int32), branches, recipe, v)
    return _points(warps[Role.EVEN].bounded, *found)


class Chosen(PointGenerator):
    """The way that has this `recipe`. The choice is data, so one program serves them all."""

    def __init__(self, bases: Bases, warps: dict[Role, Warp], recipe: Array) -> None:
        self.bases, self.warps, self.recipe = bases, warps, recipe

    def batches(self, width: int) -> Callable[[Array], Points]:
        recipe, uniforms = self.recipe, self.bases.uniforms(width)
        even, *others = (self.warps[role] for role in sorted(self.warps))
        base, place = recipe[:2].astype(np.int32)

        def by_warp(index: Array) -> tuple[Array, Array]:
            branches = [partial(_placed, warp) for warp in others]
            return lax.switch(place - 1, branches, recipe, uniforms(recipe, index))

        def direct(make: Callable[[Array, Array], Array], index: Array) -> tuple[Array, Array]:
            return _placed(even, recipe, make(recipe, index))

        # Even points have branches of their own, since to pass them through another copies them.
        makers = self.bases.makers(width)[: 1 + even.bounded]
        branches: list[Any] = [by_warp, *(partial(direct, make) for make in makers)]
        which = jnp.where(place > 0, 0, 1 + jnp.minimum(base, 1))
        return lambda index: _points(even.bounded, *lax.switch(which, branches, index))
