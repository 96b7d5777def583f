"""What every measure and every distribution provides.

A real sample may fall on an atom, where `_log_density` gives a mass and not a density. Any mass
outweighs any density. So two laws can be compared at a point only if the same elements of it are
atoms of both (Wu, Srivastava, Hay, Du and Russell, ICML 2018).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import forbid_gradient, motion, nudge
from jaxmc._core.module import Module, PyTree, is_real, size_of
from jaxmc._core.numerics import even_midpoints, every, next_up
from jaxmc._distributions.probit import normal_cdf, standard_quantile, uniform_rounding_share
from jaxmc._engine.design import Space, even_edges
from jaxmc._engine.random import as_key, inside
from jaxmc._trace.cache import staged

SCORE_ADVICE = (
    "A draw from {0} has no derivative with respect to {1}, and jax.grad would give a wrong "
    "number here. Use sensitivity(..., estimator=Score()), or rao_blackwellize."
)


class Draw(NamedTuple):
    """One sample, the mass it stands for (None means 1), and whether drawing it went well."""

    x: PyTree
    weight: Array | None = None
    ok: Array | bool = True


class Placed(NamedTuple):
    """A draw from normal variates, and the share of the tail beyond it that rounding can move."""

    draw: Draw
    rounding_share: Array | float = 0.0


class Facts(NamedTuple):
    """What the parameters say of a measure as a whole.

    Attributes:
        valid: Whether they are in range.
        normalized: Whether `_log_density` has the right constant.
        sign: The sign of the total mass: −1 for a reversed box, 0 for an empty one.
        crowding: That of the uniforms behind a draw, if a map gathers them; see `Caveats`.
    """

    valid: Array | bool = True
    normalized: Array | bool = True
    sign: Array | float = 1.0
    crowding: Array | float = 1.0


class Motion(NamedTuple):
    """How the parameters act on a sample that was drawn without them.

    Attributes:
        edges: From `x` to finite numbers that stay still unless the parameters move the support.
        carry: From `x` to itself and a zero log Jacobian, with the derivatives that make `x` move
            with the support.
        score: A function of `x` and its key, whose gradient in the parameters is an unbiased score.
    """

    edges: Callable[[PyTree], PyTree]
    carry: Callable[[PyTree], tuple[PyTree, Array | float]]
    score: Callable[[PyTree, Any], Array]

    def within(self, support: tuple[Any, Any] | None) -> Motion:
        """The motion of one array between these elementwise bounds, if there are any."""
        if support is None:
            return self
        edges = [jnp.where(jnp.isfinite(end), end, 0) for end in support]
        return self._replace(edges=lambda x: edges, carry=functools.partial(_carried, support))

    def pinned(self, edges: Callable[[PyTree], PyTree], owner: str) -> Motion:
        """The motion of a sample that cannot follow these `edges`, which belong to `owner`."""
        message = (
            f"With a proposal, jax.grad cannot follow the moving edge of {owner}. "
            "Drop the proposal, or integrate each part apart."
        )

        def carry(x: PyTree) -> tuple[PyTree, Array | float]:
            still = jax.tree.leaves(forbid_gradient(edges(x), message))
            return x, sum(0 * jnp.sum(edge).astype(np.float32) for edge in still)

        return self._replace(edges=edges, carry=carry)


def _carried(support: tuple[Any, Any], x: Array) -> tuple[Array, Array]:
    lower, upper = (jnp.broadcast_to(end, x.shape).astype(x.dtype) for end in support)
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    lower, upper = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    both = has_lower & has_upper & (lower != upper)
    stretch = jnp.where(both, motion(upper - lower), 0)
    stretch /= lax.stop_gradient(jnp.where(both, upper - lower, 1))
    shift = motion(jnp.where(has_lower, lower, upper))
    return x + shift + stretch * lax.stop_gradient(x - lower), jnp.log1p(stretch).sum()


class InverseMap(NamedTuple):
    """The way back from a sample to its uniforms, which fitted proposals need.

    Attributes:
        locate: Uniforms that `_draw` turns into `x`; for an atom, from the middle of its range.
        log_density: The log density with which `_draw` gives `x`.
        cuts: Edges of so many bins, possibly empty, for each uniform, such that no atom is split.
    """

    locate: Callable[[PyTree], Array]
    log_density: Callable[[PyTree], Array]
    cuts: Callable[[int], Array]


class Measure(Module):
    """Something to integrate against. A subclass gives `_space` and `_draw`; the rest may do."""

    @property
    def _space(self) -> Space:
        """What one draw consumes and gives."""
        raise NotImplementedError

    def _draw(self, u: Array, key: Array | None) -> Draw:
        """Turn `_space.dim` uniforms, and a key if `_space.keyed`, into a sample."""
        raise NotImplementedError

    def _from_normals(self, z: Array) -> Placed:
        """The draw at Φ(z), with no key. A subclass may reach tails that no uniform does."""
        return Placed(self._draw(normal_cdf(z), None), uniform_rounding_share(z))

    def _to_normals(self, x: PyTree) -> Array:
        """The inverse of that."""
        return standard_quantile(inside(self._inverse().locate(x)))

    def _draw_with_density(self, u: Array, key: Array | None) -> tuple[Draw, Array]:
        """A draw and its log density, for a proposal."""
        draw = self._draw(u, key)
        return draw, self._log_density(draw.x)

    def _log_density(self, x: PyTree) -> Array:
        """The log density of one whole sample, or −inf outside the support."""
        raise TypeError(f"{type(self).__name__} has no density, and one is needed here.")

    @property
    def _independent(self) -> bool:
        """Whether the numbers of a sample are known to be independent of one another.

        If there are as many uniforms, each number then depends on that in its own place alone.
        """
        return size_of(self._space.like) <= 1

    @property
    def _underlying(self) -> Measure:
        """A measure with the same support, whose density may be easier to have."""
        return self

    def _typical(self) -> PyTree:
        """A point well inside the support. A subclass whose draws are costly may know a cheaper."""
        space, key = self._space, as_key(np.zeros(2, np.uint32))
        return self._draw(jnp.full(space.dim, 0.5, space.dtype), key).x

    def _or_typical(self, live: Array, x: PyTree) -> PyTree:
        """`x` if `live`, or else a point at which no density or integrand is undefined."""
        return jax.tree.map(lambda a, b: jnp.where(live, a, b), x, typical(self))

    def _log_terms(self, x: Array) -> Array:
        """For one array: the log density of each independent part, along its leading axes."""
        return self._log_density(x)

    def _support(self) -> tuple[Any, Any] | None:
        """For one array: elementwise bounds of a sample, or None if there are none."""
        return None

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        """For one array: about where each element lies, and its standard deviation.

        `xp` is NumPy or JAX's. The second is infinite for an element meant to be one number.
        """
        return 0.0, np.inf

    def _snap(self, x: PyTree) -> PyTree:
        """The nearest atom to each element of `x`, or NaN if it has none."""

        def nearest(leaf: Array, like: Any) -> Array:
            if is_real(like):
                return jnp.full_like(leaf, np.nan)
            return jnp.round(leaf) if is_real(leaf) else leaf

        return jax.tree.map(nearest, x, self._space.like)

    def _sign(self, x: PyTree) -> Array | float:
        """The sign of the measure at `x`."""
        return 1.0 if self._space.probability else self._facts().sign

    def _facts(self) -> Facts:
        return Facts()

    def _motion(self) -> Motion:
        return Motion(lambda x: [], lambda x: (x, 0.0), lambda x, key: self._log_density(x))

    def _inverse(self) -> InverseMap:
        def locate(x: PyTree) -> Array:
            raise TypeError(
                f"This family cannot be fitted on {type(self).__name__}, whose draws cannot be "
                "traced back to uniforms. Try GaussianMixture, or method=Vegas()."
            )

        return InverseMap(locate, self._log_density, lambda bins: even_edges(self._space, bins))

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        """Every sample of a discrete measure, stacked, and their masses; None for any other."""
        return None

    def _unnormalized_member(self) -> tuple[str, Measure] | None:
        """For an error: the place of a member that is no distribution, and that member."""
        return None

    def _read(self) -> Self:
        """The measure with each function of the user's traced as it is now, ready to be staged."""
        return self._with_parts(lambda part: part._read())

    def _lumped(self) -> Self:
        """The measure whose density, where draws pile up at an edge, is its mean over the pile."""
        return self._with_parts(lambda part: part._lumped())

    def _with_parts(self, change: Callable[[Measure], Measure]) -> Self:
        def changed(item: Any) -> Any:
            if isinstance(item, list):
                return list(map(changed, item))
            return change(item) if isinstance(item, Measure) else item

        return self._replace(**{name: changed(item) for name, item in vars(self).items()})


class Distribution(Measure):
    """A measure of total mass one."""

    def log_prob(self, x: PyTree) -> Array:
        """The log density (or log probability) of one whole sample `x`; use `vmap` for many."""
        distribution = self._read()
        like = distribution._space.like
        if isinstance(like, jax.ShapeDtypeStruct):
            x = jnp.asarray(x)
        shapes, expected = (jax.tree.map(np.shape, tree) for tree in (x, like))
        if shapes != expected:
            raise ValueError(
                f"log_prob takes one sample, shaped {expected}; got {shapes}. "
                "Use jax.vmap for many."
            )
        return staged(_log_prob, distribution, x, differentiates=False)


def _log_prob(distribution: Distribution, x: PyTree) -> Array:
    def cast(leaf: Any, like: Any) -> Array:
        return jnp.asarray(leaf).astype(like.dtype) if is_real(like) else jnp.asarray(leaf)

    x = jax.tree.map(cast, x, distribution._space.like)
    return jnp.where(distribution._facts().valid, distribution._log_density(x), np.nan)


def array_space(template: Any, **facts: Any) -> Space:
    """The space of real samples shaped like `template`, with one uniform for each element."""
    like = jax.ShapeDtypeStruct(template.shape, jax.dtypes.canonicalize_dtype(template.dtype))
    return Space(like.size, like.dtype, like, **facts)


def extent_between(lower: Any, upper: Any, xp: Any) -> tuple[Any, Any]:
    """The `_extent` of a box. With an infinite end, its samples lie about 1 from the other."""
    width, ends = xp.abs(upper - lower), (xp.where(xp.isinf(a), 0, a) for a in (lower, upper))
    return xp.maximum(*map(xp.abs, ends)), xp.where(xp.isfinite(width), width / 4, 1)


def typical(measure: Measure) -> PyTree:
    """A fixed sample from well inside the support."""
    return lax.stop_gradient(lax.stop_gradient(measure)._typical())


def spread_out(measure: Measure, count: int = 32) -> PyTree:
    """A fixed stack of samples from all over the support."""
    space, measure = measure._space, lax.stop_gradient(measure)
    u = jnp.asarray(even_midpoints(space.dim, count).T.astype(space.dtype))
    keys = jax.vmap(as_key)(np.arange(2 * count, dtype=np.uint32).reshape(count, 2))
    return lax.stop_gradient(jax.vmap(lambda u, key: measure._draw(u, key).x)(u, keys))


def is_continuous(measure: Measure) -> bool:
    """Whether a sample holds real numbers only, none of which may fall on an atom."""
    space = measure._space
    return all(map(is_real, jax.tree.leaves(space.like))) and not space.atoms


def interior(lower: Array, upper: Array, share: float = 0.5) -> Array:
    """A point between two bounds that may be infinite, which rises with `share`. It is constant."""
    lower, upper = lax.stop_gradient((lower, upper))
    low, high = jnp.isfinite(lower), jnp.isfinite(upper)
    free = jnp.where(high, upper - (1 - share) * (1 + jnp.abs(upper)), share)
    start = jnp.where(high, upper - lower, 1 + jnp.abs(lower))
    return jnp.where(low, lower + share * start, free)


def strictly_between(x: Array, lower: Any, upper: Any) -> Array:
    """`x`, moved off either bound if rounding has put it there."""
    lower, upper = lax.stop_gradient((jnp.asarray(lower), jnp.asarray(upper)))
    lower, upper = jnp.minimum(lower, upper), jnp.maximum(lower, upper)
    above, below = next_up(lower), -next_up(-upper)
    return nudge(x, jnp.minimum(above, upper), jnp.maximum(below, lower))


def has_atoms(space: Space) -> bool:
    """Whether an array from `space` may fall on an atom, once it is seen as real."""
    return space.atoms or not jnp.issubdtype(space.like.dtype, jnp.inexact)


def is_at(atom: Array, x: Array) -> Array:
    """Whether each element of `x` is that of `atom`, but for the rounding of a map."""
    return jnp.abs(atom - x) <= 4 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x)


def _on_atoms(measure: Measure, x: PyTree) -> list[Array]:
    pairs = zip(*map(jax.tree.leaves, (measure._snap(x), x)), strict=True)
    return [is_at(atom, leaf) for atom, leaf in pairs if is_real(leaf)]


def comparable(a: Measure, b: Measure, x: PyTree) -> Array | bool:
    """Whether the log densities of `a` and `b` at `x` are of one kind."""
    if not (a._space.atoms or b._space.atoms):
        return True
    a, b, x = lax.stop_gradient((a, b, x))
    return every(map(jnp.equal, _on_atoms(a, x), _on_atoms(b, x)))


def count_atoms(measure: Measure, x: PyTree) -> Any:
    """How many real elements of `x` lie on an atom of `measure`."""
    return sum((on.sum(dtype=np.int32) for on in _on_atoms(measure, x)), jnp.zeros((), np.int32))


def log_mixed(logs: Array, atoms: Array | None) -> Array:
    """The log sum of `logs` along the last axis, over those with the most `atoms` if given."""
    if atoms is not None:
        most = jnp.where(logs > -np.inf, atoms, 0).max(-1, keepdims=True)
        logs = jnp.where(atoms == most, logs, -np.inf)
    nowhere = (logs == -np.inf).all(-1)
    return jnp.where(nowhere, -np.inf, jax.nn.logsumexp(jnp.where(nowhere[..., None], 0, logs), -1))


def nearest(atoms: Array, x: Array, axis: int = 0) -> Array:
    """For each element of `x`, the nearest of `atoms` along `axis`; NaN is none."""
    if not is_real(x):
        return x
    gaps = jnp.nan_to_num(jnp.abs(atoms - jnp.expand_dims(x, axis)), nan=np.inf)
    return jnp.take_along_axis(atoms, gaps.argmin(axis, keepdims=True), axis).squeeze(axis)
