"""The points of preintegration, and a short trial of them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.lines import Cutter, Layout, find_cuts, lines_through
from jaxmc._adaptive.loop import evaluator
from jaxmc._boundary.cuts import cuts_of, rule_between
from jaxmc._core.tracing import unfused
from jaxmc._distributions.probit import normal_cdf
from jaxmc._engine.design import PointGenerator, Points, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import derive, inside
from jaxmc._points.lattice import Lattice
from jaxmc._points.replicated import Replicated
from jaxmc._points.sobol import Sobol
from jaxmc._statistics.error_bar import Caveats
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.stages import stage

COST = 4  # Evaluations for each point: its own, and three toward the roots of its line.
TRIAL_SETS = 8  # Replicates in a trial.


def placing(space: Space) -> Replicated:
    """What places the lines best. Far from the middle of a box, they soon meet nothing but faces.

    So there their sum levels out, and is nearly periodic.
    """
    return Lattice(tent=False) if space.bounded and space.dim <= Lattice._max_dim else Sobol()


class CutLines(PointGenerator):
    """For each of another generator's points, the few of a line that is cut at its roots.

    They are consecutive indices; or if they stand `abreast`, replicates of one index.
    """

    _static = ("abreast",)

    def __init__(self, lines: PointGenerator, cutter: Cutter, abreast: bool = False) -> None:
        self.lines, self.cutter, self.abreast = lines, cutter, abreast

    def _spread(self, number: Array, points: Points) -> Points:
        (piecewise, rotation, sought, used, _), (dim, *shape) = self.cutter, points.u.shape
        size, bounded = self.cutter.size, piecewise.space.bounded
        feet, along, u = stage(lines_through)(rotation, points.u.reshape(dim, -1))
        cuts = stage(cuts_of)(piecewise, sought, used, feet, along, (COST - 1) * size)

        def placed(rows: Array) -> Array:
            if self.abreast:
                return rows.reshape(-1, shape[1])
            return rows.T.reshape(shape[0], -1)

        def repeated(array: Array) -> Array:
            if self.abreast:
                return jnp.concatenate([array] * size, -2)
            return jnp.repeat(array, size, -1)

        # A CPU takes several times as long if the reordering is fused with what is on either side.
        apart, folded = partial(unfused, number), inside(2 * jnp.minimum(u, 1 - u))
        rule: Any = apart(lambda: rule_between(cuts, used, folded, bounded))
        s, weights = unfused(number, lambda: tuple(map(placed, rule)))
        z: Any = apart(lambda: repeated(feet.reshape(dim, *shape)) + along[:, None, None] * s[None])
        others = None if points.stratum_weight is None else repeated(points.stratum_weight)
        if bounded:
            return Points(unfused(number, lambda: normal_cdf(z)), weights, others)
        return Points(normal_cdf(z), weights, others, z=z)

    def batches(self, width: int) -> Callable[[Array], Points]:
        size = 1 if self.abreast else self.cutter.size
        lines, parts = self.lines.batches(max(width // size, 1)), max(size // width, 1)

        def points(number: Array) -> Points:
            whole, start = self._spread(number, lines(number // parts)), number % parts * width
            return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width, -1), whole)

        return points


class LineTrial(NamedTuple):
    """A short run of preintegration, which is tried apart from the race.

    Attributes:
        sums: (columns, replicates, lines), the mean of each line, over the column's mean size.
        along: The direction of the lines.
        hit: The share of the measure on which the integrand is not zero.
        caveats: Those of a run. Their flags are the faults that the trial met.
        size: The points of a line.
    """

    sums: Array
    along: Array
    hit: Array
    caveats: Caveats
    size: int


def try_lines(seed: Array, kernel: Kernel, layout: Layout, lines: int) -> tuple[Cutter, LineTrial]:
    """The pilot of preintegration, and a trial on so many `lines` in each of a few replicates."""
    cutter, space = find_cuts(derive(seed, "cuts"), layout), kernel.space
    even = placing(space)._generator(
        derive(seed, "lines"), space, TRIAL_SETS, lines.bit_length() - 1
    )
    points = CutLines(even, cutter).batches(lines * layout.size)(jnp.zeros((), np.int32))
    seen, weights = stage(evaluator(kernel))(points), cast(Array, points.jacobian)
    sums = seen.values.reshape(-1, TRIAL_SETS, lines, layout.size).mean(3)
    hit = jnp.where((seen.values != 0).any(0), weights.ravel(), 0).mean()
    # With no root, or no sample that counts, the lines are only costly points.
    flags = seen.flags | flag_if((cutter.used == 0) | (hit == 0), Status.NO_SIGNAL)
    along = cutter.rotation.forth(jnp.eye(space.dim, 1, dtype=space.dtype))[:, 0]
    return cutter, LineTrial(sums, along, hit, cutter.caveats.added(flags), layout.size)
