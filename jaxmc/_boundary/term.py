"""The boundary term of an integrand, ready to be added to each sample."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import largest_in_batch
from jaxmc._base.module import PyTree
from jaxmc._boundary.crossing import cross, draw_line
from jaxmc._boundary.field import Field, Theta, data_of
from jaxmc._boundary.hidden import hidden_jump
from jaxmc._boundary.pilot import Findings, explore
from jaxmc._engine.backend import in_turns
from jaxmc._engine.doubts import FIRST_ORDER, Doubt, watched
from jaxmc._engine.random import derive
from jaxmc._program.switches import Role


class Edges(NamedTuple):
    """A field, and what its pilots found.

    Attributes:
        field: The integrand and its switches.
        found: What the lines found, or None if no switch is in their reach.
        suspects: For each doubt that may hold, the number of a switch that it holds for, or −1.
    """

    field: Field
    found: Findings | None
    suspects: dict[Doubt, Array]

    @classmethod
    def of(cls, field: Field, theta: Theta, seed: Array, n: int, probe: bool = True) -> Edges:
        """Run the pilots for an estimate from `n` samples; only if `probe`, that of hidden ones."""
        seed, found, suspects = derive(seed, "boundary"), None, {}
        if field.switches[Role.HIDDEN] and probe:
            suspects[Doubt.HIDDEN] = in_turns(lambda: hidden_jump(field, theta, seed, n))
        if field.count:
            found = in_turns(lambda: explore(field, theta, seed, n))
            owners = np.append(field.owners, np.int32(-1))
            suspects[Doubt.UNRESOLVED] = jnp.asarray(owners)[found.unresolved]
            if field.may_have_corners:
                suspects[Doubt.CORNER] = jnp.asarray(owners)[found.cornered]
        return cls(field, found, suspects)

    @property
    def incomplete(self) -> Array:
        """Whether the first derivative lacks a term."""
        first = [s >= 0 for doubt, s in self.suspects.items() if doubt in FIRST_ORDER]
        return jnp.stack(first).any()

    def if_active(self, compute: Callable[[], PyTree], like: PyTree) -> PyTree:
        """`compute()`, or zeros at no cost if no switch is a jump."""
        assert self.found is not None
        active = self.found.active
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)
        result = lax.cond(largest_in_batch(active.astype(np.int32)) > 0, compute, lambda: zeros)
        return jax.tree.map(lambda a: jnp.where(active, a, 0), result)

    def sample(
        self, theta: Theta, u: Array, key: Any, jumps_at: Theta | None = None, adapted: Any = False
    ) -> tuple[Array, Callable[[Theta], Array]]:
        """Columns, and a function of the parameters: the term is the slope of their product.

        Args:
            theta: The parameters.
            u, key: What the sample is made from.
            jumps_at: Other parameters for the integrand itself. The columns are then linear in it.
            adapted: Whether the points follow the integrand, and not this term.
        """
        assert self.found is not None
        field, aim, data = self.field, self.found.aim, data_of(key)

        def parted(theta: Theta) -> Theta:
            return field.shifted(theta, aim.heading, aim.parting)

        theta, linear = parted(theta), jumps_at is not None
        adapted = field.guide is None and adapted
        line = draw_line(field, aim, theta, u, data, anchored=adapted)
        crossing = cross(field, aim, theta, line, data, jumps_at and parted(jumps_at))
        jump, factor = crossing.jump(linear), crossing.factor
        if adapted is not False:
            factor *= jnp.where(adapted, crossing.near_root(either_side=linear), 1)
        columns = jump * (factor if linear else jnp.where(jump == 0, 0, factor))

        def level(theta: Theta) -> Array:
            gap = field.gap(parted(theta), crossing.point, data, crossing.line.which, guarded=True)
            return jnp.where(crossing.factor != 0, gap, 0)

        return columns, level


def marks_of(edges: Edges, theta: Theta, lines: Sequence[str]) -> dict[Doubt, Array]:
    """The suspects as the numbers of `Marks`. That for corners speaks at the next derivative."""
    marks = {}
    for doubt, suspect in edges.suspects.items():
        switches = edges.field.switches[Role.HIDDEN if doubt is Doubt.HIDDEN else Role.MOVING]
        places = [lines.index(s.line) + 1 if s.line in lines else -1 for s in switches]
        mark = jnp.asarray([*places, 0], np.float32)[suspect]
        marks[doubt] = mark if doubt in FIRST_ORDER else watched(mark, theta, bool)
    return marks
