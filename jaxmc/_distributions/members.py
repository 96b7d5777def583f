"""What the measures that are made of others have in common."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.module import PyTree, form_of, stacked
from jaxmc._distributions.base import Draw, Facts, Measure, Placed
from jaxmc._engine.design import Space
from jaxmc._engine.random import inside
from jaxmc._trace.program import programs_in

_FEWEST_STACKED = 8


def common_space(spaces: Sequence[Space], dim: int, like: PyTree) -> Space:
    """A space of `dim` uniforms that can serve all of `spaces`."""
    return Space(
        dim,
        np.result_type(*{space.dtype for space in spaces}),
        like,
        keyed=any(space.keyed for space in spaces),
        bounded=all(space.bounded for space in spaces),
        everywhere=all(space.everywhere for space in spaces),
        probability=all(space.probability for space in spaces),
        atoms=any(space.atoms for space in spaces),
        piles=any(space.piles for space in spaces),
    )


def gathered(arrays: Iterable[Any], dtype: Any) -> Array:
    """Numbers or arrays, end to end in one vector of `dtype`."""
    return jnp.concatenate([jnp.ravel(array).astype(dtype) for array in arrays])


def pooled_facts(facts: Sequence[Facts], dtype: Any) -> Facts:
    """The facts of measures that are drawn together, from their own or from stacks of those."""
    valid, normalized, signs, crowdings = zip(*facts, strict=True)
    in_range, whole = (gathered(each, bool).all() for each in (valid, normalized))
    return Facts(in_range, whole, gathered(signs, dtype).prod(), gathered(crowdings, dtype).max())


def common_facts(measures: Sequence[Measure]) -> Facts:
    """The facts of `measures` that are drawn together."""
    dtype = np.result_type(*{measure._space.dtype for measure in measures})
    return pooled_facts([measure._facts() for measure in measures], dtype)


def uniforms_for(measure: Measure, u: Array) -> Array:
    """The first uniforms of `u`, in the measure's own precision."""
    space = measure._space
    u = u[: space.dim]
    return u if u.dtype == space.dtype else inside(u.astype(space.dtype))


def draw_from(measure: Measure, u: Array, key: Array | None) -> Draw:
    """Draw with those."""
    return measure._draw(uniforms_for(measure, u), key)


def place_in(measure: Measure, z: Array, key: None = None) -> Placed:
    """Like `draw_from`, with normal variates."""
    space = measure._space
    return measure._from_normals(z[: space.dim].astype(space.dtype))


def plainly(measure: Measure, u: Array, key: Array | None) -> Placed:
    """`draw_from`, in the form of `place_in`, so that a whole draws its members by either."""
    return Placed(draw_from(measure, u, key))


Placing = Callable[[Measure, Array, Any], Placed]


def member_key(key: Array | None, number: Any) -> Any:
    """The key of one member."""
    return None if key is None else jax.random.fold_in(key, number)


class Stack(Measure):
    """Measures of one form, as a single `measure` whose leaves have one more axis, first."""

    def __init__(self, measure: Measure) -> None:
        self.measure = measure

    @property
    def _space(self) -> Space:
        """That of each one."""
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.measure
        )._space


class Members(NamedTuple):
    """The members of a joint measure or a mixture. Many of one form are traced and compiled once.

    Attributes:
        groups: Single members, and a `Stack` for each such set.
        numbers: The places of each group's members among them all.
    """

    groups: list[Measure]
    numbers: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, groups: list[Measure], numbers: Any) -> Members:
        """From what a measure holds; with no `numbers`, every member stands alone."""
        return cls(groups, numbers or tuple((i,) for i in range(len(groups))))

    def read(self) -> Members:
        """The members with their functions traced, and those of one form stacked."""
        if any(isinstance(group, Stack) for group in self.groups):
            return self
        members, sets = [group._read() for group in self.groups], defaultdict(list)
        if len(members) < _FEWEST_STACKED:
            return self._replace(groups=members)
        for number, member in enumerate(members):
            sets[number if programs_in(member) else form_of(member)].append(number)
        numbers = sorted(
            tuple(group)
            for alike in sets.values()
            for group in ([alike] if len(alike) >= _FEWEST_STACKED else zip(alike))
        )
        groups = [
            Stack(stacked([members[i] for i in own])) if len(own) > 1 else members[own[0]]
            for own in numbers
        ]
        return Members(groups, tuple(numbers))

    @property
    def spaces(self) -> list[Space]:
        """That of each member."""
        spaces = zip((group._space for group in self.groups), self.numbers, strict=True)
        found = {number: space for space, own in spaces for number in own}
        return [found[number] for number in range(len(found))]

    def map(self, function: Callable[..., PyTree], *each: Any) -> list[PyTree]:
        """`function(member, *its items)` for each group, with a first axis for a `Stack`."""
        results = []
        for group, own in zip(self.groups, self.numbers, strict=True):
            if not isinstance(group, Stack):
                results.append(function(group, *(items[own[0]] for items in each)))
                continue
            rows = [
                items[np.array(own)]
                if isinstance(items, np.ndarray)
                else jax.tree.map(lambda *leaves: jnp.stack(leaves), *(items[i] for i in own))
                for items in each
            ]
            results.append(jax.vmap(function, axis_size=len(own))(group.measure, *rows))
        return results

    def apart(self, results: list[PyTree]) -> list[PyTree]:
        """What `map` gave, for each member."""
        found: dict[int, PyTree] = {}
        for result, own in zip(results, self.numbers, strict=True):
            leaves, structure = jax.tree.flatten(result)
            rows = [jnp.unstack(leaf) if len(own) > 1 else [leaf] for leaf in leaves]
            found |= {
                n: jax.tree.unflatten(structure, [r[i] for r in rows]) for i, n in enumerate(own)
            }
        return [found[number] for number in range(len(found))]

    def together(self, results: list[PyTree]) -> PyTree:
        """What `map` gave, if it has one form, along a first axis for the members."""
        order = np.argsort(np.concatenate(self.numbers))

        def join(*leaves: Any) -> Array:
            pairs = zip(leaves, self.numbers, strict=True)
            rows = jnp.concatenate(
                [a if len(own) > 1 else jnp.asarray(a)[None] for a, own in pairs]
            )
            return rows if np.array_equal(order, np.arange(len(order))) else rows[order]

        return jax.tree.map(join, *results)

    def facts(self) -> Facts:
        """Those of all the members."""
        dtype = np.result_type(*{group._space.dtype for group in self.groups})
        return pooled_facts(self.map(lambda member: member._facts()), dtype)
