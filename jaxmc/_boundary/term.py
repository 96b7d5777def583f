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
from jaxmc._boundary.hidden import Hidden, hidden_jumps
from jaxmc._boundary.pilot import Findings, explore
from jaxmc._engine.backend import in_turns
from jaxmc._engine.doubts import Doubt
from jaxmc._engine.random import derive
from jaxmc._program.switches import Role


class Edges(NamedTuple):
    """A field, and what its pilots found.

    Attributes:
        field: The integrand and its switches.
        found: What the lines found, or None if no switch is in their reach.
        hidden: What the other switches do, or None if there are none.
    """

    field: Field
    found: Findings | None
    hidden: Hidden | None

    @classmethod
    def of(cls, field: Field, theta: Theta, seed: Array, n: int) -> Edges:
        """Run the pilots for an estimate from `n` samples."""
        seed, found, hidden = derive(seed, "boundary"), None, None
        if field.switches[Role.HIDDEN]:
            hidden = in_turns(lambda: hidden_jumps(field, theta, seed, n))
        if field.count:
            found = in_turns(lambda: explore(field, theta, seed, n))
        return cls(field, found, hidden)

    @property
    def incomplete(self) -> Array:
        """For each column, or for all, whether its derivative lacks a term."""
        unresolved = jnp.zeros(1, bool) | (self.found is not None and self.found.unresolved >= 0)
        return unresolved if self.hidden is None else unresolved | self.hidden.harmful

    @property
    def cornered(self) -> Array:
        """Whether that is so, or the term's own derivative lacks one, where two switches meet."""
        if self.found is None or not self.field.may_have_corners:
            return self.incomplete
        return self.incomplete | self.found.cornered

    @property
    def jumps(self) -> Array:
        """Whether the integrand jumps, be the term had or not."""
        return self.incomplete | (self.found is not None and self.found.active)

    @property
    def blur(self) -> Array:
        """The relative error that the derivative is left with."""
        share = 0 if self.hidden is None else self.hidden.share
        return jnp.asarray(share if self.found is None else share + self.found.blur)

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


def marks_of(edges: Edges, lines: Sequence[str]) -> dict[Doubt, Array]:
    """The switches whose term is missing, as the numbers of `Marks`."""
    field, marks = edges.field, {}

    def places(role: Role, numbers: Any) -> Array:
        own = [field.switches[role][number].line for number in numbers]
        return jnp.asarray(
            [*(lines.index(a) + 1 if a in lines else -1 for a in own), 0], np.float32
        )

    if edges.hidden is not None:
        every = range(len(field.switches[Role.HIDDEN]))
        marks[Doubt.HIDDEN] = places(Role.HIDDEN, every)[edges.hidden.suspect]
    if edges.found is not None:
        marks[Doubt.UNRESOLVED] = places(Role.MOVING, field.owners)[edges.found.unresolved]
    return marks
