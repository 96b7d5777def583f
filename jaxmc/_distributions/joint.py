"""Products and mixtures of measures, and what all that are made of others have in common."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import forbid_gradient, log_where
from jaxmc._core.module import PyTree, form_of, stacked
from jaxmc._core.numerics import every
from jaxmc._distributions.base import (
    SCORE_ADVICE,
    Distribution,
    Draw,
    Facts,
    InverseMap,
    Measure,
    Motion,
    Placed,
    count_atoms,
    log_mixed,
    nearest,
    typical,
)
from jaxmc._distributions.convert import as_distribution, as_measure, is_measure
from jaxmc._distributions.discrete import all_indices, choose, choosing, cumulative, valid_weights
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.probit import normal_cdf, uniform_rounding_share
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
    def _outline(self) -> Measure:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.measure)

    @property
    def _space(self) -> Space:
        """That of each one."""
        return self._outline._space

    @property
    def _independent(self) -> bool:
        return self._outline._independent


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


class Joint(Distribution):
    """Independent measures together. It is a probability distribution if each of them is.

    Args:
        pytree_of_measures: Any pytree of measures. A sample has the same structure.

    Example:
        >>> both = mc.Joint({"x": mc.Normal(1.0, 1.0), "u": mc.Uniform(0.0, 4.0)})
        >>> print(f"{mc.expect(key, lambda s: s['x'] * s['u'], both, 2**14).value:.1f}")
        2.0
    """

    _static = ("_structure", "_numbers")
    _structure: Any

    def __init__(self, pytree_of_measures: PyTree) -> None:
        parts, self._structure = jax.tree.flatten(pytree_of_measures, is_leaf=is_measure)
        self.parts = [as_measure(part, "each leaf of Joint's argument") for part in parts]
        if not parts:
            raise ValueError("Joint needs at least one measure.")

    @property
    def _members(self) -> Members:
        return Members.of(self.parts, vars(self).get("_numbers"))

    def _read(self) -> Self:
        parts, numbers = self._members.read()
        return self._replace(parts=parts, _numbers=numbers)

    @property
    def _space(self) -> Space:
        spaces = self._members.spaces
        like = self._structure.unflatten([space.like for space in spaces])
        return common_space(spaces, sum(space.dim for space in spaces), like)

    @property
    def _independent(self) -> bool:
        return all(part._independent for part in self.parts)

    def _unnormalized_member(self) -> tuple[str, Measure] | None:
        places = jax.tree.leaves_with_path(self._structure.unflatten(self._places))
        for part, (number, *_) in zip(*self._members, strict=True):
            if not part._space.probability:
                member = part._outline if isinstance(part, Stack) else part
                return jax.tree_util.keystr(places[number][0]), member
        return None

    def _each(self, function: Callable[..., PyTree], x: PyTree, *others: Any) -> list[PyTree]:
        """`function(part, its sample, ...)`, as `Members.map` gives it."""
        return self._members.map(function, self._structure.flatten_up_to(x), *others)

    def _sample_of(self, results: list[PyTree]) -> PyTree:
        return self._structure.unflatten(self._members.apart(results))

    def _gathered(self, numbers: Any) -> Array:
        return gathered(numbers, self._space.dtype)

    @property
    def _places(self) -> np.ndarray:
        return np.arange(self._structure.num_leaves, dtype=np.uint32)

    def _placed(self, by: Placing, variates: Array, key: Array | None) -> Placed:
        def place(part: Measure, start: Any, number: Any) -> Placed:
            own = lax.dynamic_slice_in_dim(variates, start, part._space.dim)
            return by(part, own, member_key(key, number))

        dims = np.array([space.dim for space in self._members.spaces], np.int32)
        starts = np.cumsum(dims, dtype=np.int32) - dims
        draws, rounding_shares = zip(*self._members.map(place, starts, self._places), strict=True)
        weights = [d.weight for d in draws if d.weight is not None]
        weight = self._gathered(weights).prod() if weights else None
        draw = Draw(self._sample_of([d.x for d in draws]), weight, every(d.ok for d in draws))
        return Placed(draw, self._gathered(rounding_shares).max())

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._placed(plainly, u, key).draw

    def _from_normals(self, z: Array) -> Placed:
        return self._placed(place_in, z, None)

    def _to_normals(self, x: PyTree) -> Array:
        return self._gathered(self._members.apart(self._each(lambda m, own: m._to_normals(own), x)))

    def _typical(self) -> PyTree:
        return self._sample_of(self._members.map(typical))

    def _or_typical(self, live: Array, x: PyTree) -> PyTree:
        return self._sample_of(self._each(lambda part, own: part._or_typical(live, own), x))

    def _log_density(self, x: PyTree) -> Array:
        return self._gathered(self._each(lambda part, own: part._log_density(own), x)).sum()

    def _snap(self, x: PyTree) -> PyTree:
        return self._sample_of(self._each(lambda part, own: part._snap(own), x))

    def _sign(self, x: PyTree) -> Array:
        return self._gathered(self._each(lambda part, own: part._sign(own), x)).prod()

    def _facts(self) -> Facts:
        return self._members.facts()

    def _inverse(self) -> InverseMap:
        def joined(results: list[Array]) -> Array:
            return jnp.concatenate(
                [a.astype(self._space.dtype) for a in self._members.apart(results)]
            )

        return InverseMap(
            lambda x: joined(self._each(lambda part, own: part._inverse().locate(own), x)),
            lambda x: self._gathered(
                self._each(lambda part, own: part._inverse().log_density(own), x)
            ).sum(),
            lambda bins: joined(self._members.map(lambda part: part._inverse().cuts(bins))),
        )

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        each = self._members.apart(self._members.map(lambda part: part._atoms(limit)))
        if any(atoms is None for atoms in each):
            return None
        rows = all_indices([len(masses) for _, masses in each], limit).T
        chosen = [
            jax.tree.map(lambda a, row=row: a[row], atoms)
            for atoms, row in zip(each, rows, strict=True)
        ]
        masses = jnp.stack([masses.astype(self._space.dtype) for _, masses in chosen]).prod(0)
        return self._structure.unflatten([atoms for atoms, _ in chosen]), masses

    def _motion(self) -> Motion:
        def carry(x: PyTree) -> tuple[PyTree, Array]:
            carried = self._each(lambda part, own: part._motion().carry(own), x)
            moved, log_jacobians = zip(*carried, strict=True)
            return self._sample_of(list(moved)), self._gathered(log_jacobians).sum()

        def score(x: PyTree, key: Array | None) -> Array:
            def of(part: Measure, own: PyTree, number: Any) -> Array:
                return part._motion().score(own, member_key(key, number))

            return self._gathered(self._each(of, x, self._places)).sum()

        return Motion(
            lambda x: self._each(lambda part, own: part._motion().edges(own), x), carry, score
        )


class Mixture(Distribution):
    """A draw from one of several distributions, chosen at random.

    `jax.grad` of an integral reaches the components' parameters, and every positive weight.

    Args:
        weights: One non-negative weight per component; they are normalised.
        components: Distributions whose samples have one shape and type.

    Example:
        >>> two = mc.Mixture([0.25, 0.75], [mc.Normal(0.0, 1.0), mc.Normal(4.0, 1.0)])
        >>> print(f"{mc.expect(key, lambda x: x, two, 2**14).value:.1f}")
        3.0
    """

    _static = ("_numbers",)

    def __init__(self, weights: Numbers, components: Sequence[Any]) -> None:
        if not isinstance(components, Sequence) or not components:
            raise TypeError(
                f"Mixture's components must be a list of distributions; got {components!r}."
            )
        self.components = [as_distribution(c, "each of Mixture's components") for c in components]
        spaces = [component._space for component in self.components]
        kinds = [jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", s.like) for s in spaces]
        if any(kind != kinds[0] for kind in kinds):
            raise ValueError(
                f"Mixture's components must draw samples of one shape and type; got {kinds}."
            )
        (weights,) = parameters("Mixture", weights=weights)
        self.weights: Any = weights.astype(common_space(spaces, 0, None).dtype)
        if self.weights.shape != (len(components),):
            raise ValueError(
                f"Mixture needs one weight for each of its {len(components)} components; got "
                f"shape {self.weights.shape}."
            )

    @property
    def _members(self) -> Members:
        return Members.of(self.components, vars(self).get("_numbers"))

    def _read(self) -> Self:
        components, numbers = self._members.read()
        return self._replace(components=components, _numbers=numbers)

    def _each(self, function: Callable[[Measure], PyTree]) -> PyTree:
        """`function` of each component, along a first axis."""
        return self._members.together(self._members.map(function))

    @property
    def _space(self) -> Space:
        spaces = [component._space for component in self.components]
        return common_space(spaces, 1 + max(space.dim for space in spaces), spaces[0].like)

    def _placed(self, by: Placing, choice: Array, variates: Array, key: Array | None) -> Placed:
        advice = SCORE_ADVICE.format("Mixture", "its weights")
        with choosing():
            weights = forbid_gradient(jnp.asarray(self.weights), advice)
            which = choose(cumulative(weights), choice)
        draws, rounding_shares = zip(
            *self._members.map(lambda own: by(own, variates, key)), strict=True
        )
        options = [draw.x for draw in draws]
        if len(draws) == len(weights):
            x = jax.tree.map(lambda *leaves: lax.select_n(which, *leaves), *options)
        else:
            x = jax.tree.map(lambda leaf: leaf[which], self._members.together(options))
        rounding_share = gathered(rounding_shares, choice.dtype).max()
        return Placed(Draw(x, ok=every(draw.ok for draw in draws)), rounding_share)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._placed(plainly, u[0], u[1:], key).draw

    def _from_normals(self, z: Array) -> Placed:
        draw, rounding_share = self._placed(place_in, normal_cdf(z[0]), z[1:], None)
        return Placed(draw, jnp.maximum(rounding_share, uniform_rounding_share(z[:1])))

    def _log_density(self, x: PyTree) -> Array:
        weights, logs = jnp.asarray(self.weights), self._each(lambda c: c._log_density(x))
        atoms = self._each(lambda c: count_atoms(c, x)) if self._space.atoms else None
        return log_mixed(logs + log_where(weights != 0, weights / weights.sum()), atoms)

    def _snap(self, x: PyTree) -> PyTree:
        return jax.tree.map(nearest, self._each(lambda component: component._snap(x)), x)

    def _facts(self) -> Facts:
        facts = self._members.facts()
        return facts._replace(valid=valid_weights(jnp.asarray(self.weights)) & facts.valid)

    def _motion(self) -> Motion:
        def edges(x: PyTree) -> PyTree:
            return self._members.map(lambda component: component._motion().edges(x))

        never = jnp.where(self.weights == 0, self.weights, 0)
        motion = super()._motion().pinned(edges, "a Mixture's component")
        return motion._replace(edges=lambda x: (never, edges(x)))
