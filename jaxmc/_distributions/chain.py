"""Measures that each depend on the samples of those before."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import nan_unless
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import every
from jaxmc._distributions.base import (
    Distribution,
    Draw,
    Facts,
    InverseMap,
    Measure,
    Motion,
    Placed,
    is_continuous,
    typical,
)
from jaxmc._distributions.convert import as_measure, gives_measure, read_measure
from jaxmc._distributions.joint import (
    Placing,
    common_space,
    gathered,
    member_key,
    place_in,
    plainly,
)
from jaxmc._engine.design import Space
from jaxmc._trace.held import UserObject
from jaxmc._trace.program import Program, trace


def _read_link(measure: Any) -> Measure:
    return read_measure(measure, "what a link of Chain returns")


class Chain(Distribution):
    """Limits that depend on an outer variable, or a hierarchical prior, as one measure.

    A sample is the tuple of the members' samples. It is a probability distribution if each member
    is. One integral over a chain has an error bar that two nested ones lack, and is far cheaper.

    Args:
        first: The outermost measure.
        links: Functions, each from all the earlier samples, as separate arguments, to the next
            measure. A measure in place of one is independent of them.

    Example:
        >>> triangle = mc.Chain(mc.Box(0.0, 1.0), lambda y: mc.Box(0.0, y))
        >>> est = mc.integrate(key, lambda s: jnp.exp(s[0] * s[1]), triangle, 2**14)
        >>> print(f"{est.value:.3f}")
        0.659
    """

    _static = ("_names",)
    _names: tuple[str, ...] | None = None  # With these, a sample is a dict.

    def __init__(self, first: Any, *links: Callable[..., Any]) -> None:
        self.members: list[Any] = [as_measure(first, "Chain's first")]
        for link in links:
            self.members.append(
                UserObject(link) if gives_measure(link) else as_measure(link, "each link of Chain")
            )

    @classmethod
    def _named(cls, members: dict[str, Any]) -> Self:
        """Of members and links that have been read."""
        return object.__new__(cls)._replace(members=list(members.values()), _names=tuple(members))

    def _whole(self, parts: Iterable[PyTree]) -> PyTree:
        return dict(zip(self._names, parts, strict=True)) if self._names else tuple(parts)

    def _parts(self, x: PyTree) -> tuple[PyTree, ...]:
        return tuple(x[name] for name in self._names) if self._names else x

    def _read(self) -> Self:
        members: list[Any] = []
        likes: list[PyTree] = []
        for number, member in enumerate(self.members):
            if isinstance(member, Measure):
                members.append(member._read())
            else:
                members.append(trace(f"link {number} of Chain", member, *likes, then=_read_link))
            likes.append(outline_of(members[-1])._space.like)
        return self._replace(members=members)

    def _lumped(self) -> Self:
        return self._replace(_lumps=None)

    def _member(self, number: int, earlier: Any) -> Measure:
        member = self.members[number]
        measure = member(*earlier) if isinstance(member, Program) else member
        return measure._lumped() if "_lumps" in vars(self) else measure

    def _along(self, x: PyTree) -> Iterator[tuple[Measure, PyTree]]:
        """Each member at the earlier parts of `x`, and its own part."""
        x = self._parts(x)
        return ((self._member(number, x[:number]), own) for number, own in enumerate(x))

    @property
    def _space(self) -> Space:
        unread = any(isinstance(member, UserObject) for member in self.members)
        spaces = [
            outline_of(member)._space for member in (self._read() if unread else self).members
        ]
        like = self._whole(space.like for space in spaces)
        return common_space(spaces, sum(space.dim for space in spaces), like)

    def _unnormalized_member(self) -> tuple[str, Measure] | None:
        pairs = enumerate(zip(self.members, map(outline_of, self._read().members), strict=True))
        for number, (given, read) in pairs:
            if not read._space.probability:
                return f"[{number}]", given if isinstance(given, Measure) else read
        return None

    def _facts(self) -> Facts:
        # The others' parameters differ from one sample to the next, and each draw checks them.
        fixed = [member._facts() for member in self.members if isinstance(member, Measure)]
        members = (member for member, _ in self._along(typical(self)))
        crowding = reduce(jnp.maximum, (member._facts().crowding for member in members))
        return fixed[0]._replace(valid=every(facts.valid for facts in fixed), crowding=crowding)

    def _placed(self, by: Placing, variates: Array, key: Array | None) -> Placed:
        x: list[PyTree] = []
        weights, checks, rounding_shares, start = [], [], [], 0
        for number in range(len(self.members)):
            member = self._member(number, x)
            own = variates[start : (start := start + member._space.dim)]
            draw, rounding_share = by(member, own, member_key(key, number))
            x.append(draw.x)
            rounding_shares.append(rounding_share)
            weights += [] if draw.weight is None else [draw.weight]
            checks += [draw.ok, member._facts().valid]
        weight = gathered(weights, variates.dtype).prod() if weights else None
        return Placed(
            Draw(self._whole(x), weight, every(checks)),
            gathered(rounding_shares, variates.dtype).max(),
        )

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._placed(plainly, u, key).draw

    def _from_normals(self, z: Array) -> Placed:
        return self._placed(place_in, z, None)

    def _to_normals(self, x: PyTree) -> Array:
        parts = (member._to_normals(own) for member, own in self._along(x))
        return gathered(parts, self._space.dtype)

    def _summed(self, log_density: Callable[[Measure, PyTree], Array], x: PyTree) -> Array:
        """Past a part with no density, a link may be undefined, and is given a typical sample."""
        dtype, safe = self._space.dtype, self._parts(typical(self))
        earlier: list[PyTree] = []
        total = jnp.zeros((), dtype)
        for number, own in enumerate(self._parts(x)):
            lost = lax.stop_gradient(total) == -np.inf
            given = jax.tree.map(
                lambda a, b, lost=lost: jnp.where(lost, a, b), safe[:number], tuple(earlier)
            )
            member = self._member(number, given)
            facts, term = member._facts(), log_density(member, own).astype(dtype)
            total += jnp.where(lost, 0, nan_unless(every([facts.valid, facts.normalized]), term))
            earlier.append(own)
        return total

    def _log_density(self, x: PyTree) -> Array:
        return self._summed(lambda member, own: member._log_density(own), x)

    def _snap(self, x: PyTree) -> PyTree:
        return self._whole(member._snap(own) for member, own in self._along(x))

    def _sign(self, x: PyTree) -> Array:
        return gathered(
            (member._sign(own) for member, own in self._along(x)), self._space.dtype
        ).prod()

    def _motion(self) -> Motion:
        def edges(x: PyTree) -> PyTree:
            return [member._motion().edges(own) for member, own in self._along(x)]

        def carry(x: PyTree) -> tuple[PyTree, Array]:
            moved: list[PyTree] = []
            stretches = []
            for number, own in enumerate(self._parts(x)):
                own, stretch = self._member(number, moved)._motion().carry(own)
                moved.append(own)
                stretches.append(stretch)
            return self._whole(moved), gathered(stretches, self._space.dtype).sum()

        def score(x: PyTree, key: Array | None) -> Array:
            scores = (
                m._motion().score(own, member_key(key, i))
                for i, (m, own) in enumerate(self._along(x))
            )
            return gathered(scores, self._space.dtype).sum()

        return Motion(edges, carry, score)

    def _inverse(self) -> InverseMap:
        dtype = self._space.dtype

        def locate(x: PyTree) -> Array:
            if not all(
                is_continuous(outline_of(m)) for m in self.members if isinstance(m, Program)
            ):
                raise TypeError(
                    "Bins cannot be fitted on a Chain with a discrete link, since its atoms move "
                    "from one sample to the next. Use method=Vegas()."
                )
            return gathered(
                (member._inverse().locate(own) for member, own in self._along(x)), dtype
            )

        def cuts(bins: int) -> Array:
            members = (member for member, _ in self._along(typical(self)))
            return jnp.concatenate(
                [member._inverse().cuts(bins).astype(dtype) for member in members]
            )

        return InverseMap(
            locate, lambda x: self._summed(lambda m, own: m._inverse().log_density(own), x), cuts
        )


def outline_of(member: Any) -> Measure:
    """A member, or for a link, the shape of what it returns."""
    return member.like if isinstance(member, Program) else member
