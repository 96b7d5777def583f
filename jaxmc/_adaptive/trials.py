"""The rounds of the pilot: some to fit the map and the mixture, then a few of every way.

They are turns of one loop, so that the integrand is compiled once for all of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.faces import Faces
from jaxmc._adaptive.heats import REPLICATES, Heat, run_heat
from jaxmc._adaptive.scouts import Report
from jaxmc._adaptive.spline import Spline
from jaxmc._adaptive.warps import Periodic, Turned, Warp
from jaxmc._adaptive.ways import (
    BLENDED,
    MAPPED,
    NET,
    Bases,
    Role,
    Way,
    competitors,
    recipes,
    warped,
)
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two
from jaxmc._engine.design import Space
from jaxmc._engine.kernel import Kernel

_MOST_FITS, _MOST_HEATS = 6, 32  # Rounds for each warp that is fitted, and for each way.
_MAPPED_NORMALS = 16  # Axes of an unbounded measure that the map acts on.
_ALIGNED = 0.5  # With so much of the gradient along one direction, the map acts on rotated axes.
_PROBE = Way("", NET, Role.FACES)


class Trials(NamedTuple):
    """What the pilot has learnt.

    Attributes:
        ways, warps: The competitors, and the fitted warp of each role that they have.
        rounds: What each round saw: first the `fits`, then so many `heats` of each way, and last
            one of `Faces`.
        size: The points in a round.
    """

    ways: tuple[Way, ...]
    warps: dict[Role, Any]
    rounds: Heat
    fits: int
    heats: int
    size: int

    @property
    def spent(self) -> int:
        """The evaluations of all rounds."""
        return self.size * (self.fits + self.heats * len(self.ways) + 1)

    def by_way(self, array: Array) -> Array:
        """From a first axis for the rounds to two for the ways and their heats."""
        return array[self.fits : -1].reshape(len(self.ways), self.heats, *array.shape[1:])


def _first_warps(space: Space, report: Report, size: int) -> dict[Role, Any]:
    axes = space.dim if space.bounded else min(space.dim, _MAPPED_NORMALS)
    # Each axis adds the noise of its own bins.
    bins = min(max(floor_power_of_two(size // (2 * axes)), 4), size // 16, 64)
    rotation = None if space.bounded else report.rotation
    mapped = rotation and rotation.unless(rotation.shares[0] < _ALIGNED)
    return {
        Role.EVEN: Warp(space.bounded),
        Role.FADING: Periodic(True) if rotation is None else Turned(rotation),
        Role.MAP: Spline(axes, bins, space.dtype, mapped),
        **report.guesses,
        Role.FACES: Faces(space.bounded, rotation if report.on_normals else None),
    }


def _schedule(ways: Sequence[Way], fits: int, heats: int, peaked: bool, dtype: Any) -> np.ndarray:
    """A row for each round: its recipe, its batch, which warp to refit, and how cautiously.

    The blend gets a third of the fits, since it needs fewer than the map. If the integrand is not
    `peaked`, the map gets them all, and Sobol points run the mixtures' heats.
    """
    table, rows = dict(zip([*ways, _PROBE], recipes([*ways, _PROBE], dtype), strict=True)), []
    for turn in range(fits):
        mixes = peaked and BLENDED in ways and (fits - turn) % 3 == 1
        caution = 0.8 * (1 - (turn + 1) / fits) ** 2
        rows.append([*table[BLENDED if mixes else MAPPED], heats + turn, 1 + mixes, caution])
    for way in ways:
        own = table[way if peaked or not way.mixes else ways[0]]
        rows += [[*own, turn, 0, 0] for turn in range(heats)]
    return np.array([*rows, [*table[_PROBE], 0, 0, 0]], dtype)


def run_trials(seed: Array, kernel: Kernel, report: Report, size: int, rounds: int) -> Trials:
    """At most so many `rounds` of `size` points."""
    space, kernel, blends = kernel.space, kernel.frozen(), Role.BLEND in report.guesses
    ways = competitors(space, report.is_event, report.guesses)
    warps = _first_warps(space, report, size)
    warps = {way.role: warps[way.role] for way in (*ways, _PROBE)}
    heats = min(floor_power_of_two(max(rounds * 3 // (5 * len(ways)), 1)), _MOST_HEATS)
    fits = min(rounds - 1 - heats * len(ways), _MOST_FITS * (1 + blends))
    bits = ceil_power_of_two(size // REPLICATES * (heats + fits)).bit_length() - 1
    uniforms = Bases(seed, space, REPLICATES, bits).uniforms(size // REPLICATES)

    def one_round(fitted: list[Any], row: Array) -> tuple[list[Any], Heat]:
        v = uniforms(row, row[3].astype(np.int32))
        points = warped(warps | dict(zip(learners, fitted, strict=True)), row, v)
        heat, sizes = run_heat(kernel, points, report.on_normals)
        v, places = (a.reshape(len(a), -1) for a in (v, points.places))
        steps = [
            lambda: fitted,
            lambda: [fitted[0].refitted(v, sizes), *fitted[1:]],
            lambda: [fitted[0], fitted[1].refitted(places, sizes, row[5])],
        ]
        return lax.switch(row[4].astype(np.int32), steps[: 1 + len(fitted)]), heat

    learners = [Role.MAP, Role.BLEND][: 1 + blends]
    if_peaked, if_not = (
        _schedule(ways, fits, heats, peaked, space.dtype) for peaked in (True, False)
    )
    start = [warps[role] for role in learners]
    end, seen = lax.scan(one_round, start, jnp.where(report.peaked, if_peaked, if_not))
    learnt = {way.role: warps[way.role] for way in ways} | dict(zip(learners, end, strict=True))
    return Trials(ways, learnt, seen, fits, heats, size)
