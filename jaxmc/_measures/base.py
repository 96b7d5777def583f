"""What every measure and every distribution provides."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._engine.autodiff import motion, nudge, safe_divide
from jaxmc._engine.kernel import Space
from jaxmc._engine.module import Module, PyTree, is_real
from jaxmc._engine.random import as_key

_MAX_CLIMB = 8.0  # Enough for (1 − u)^(−0.6); a steeper pole is flagged.

SCORE_ADVICE = (
    "jax.grad cannot differentiate a draw from {0} with respect to {1}, and would give a wrong "
    "number. Use sensitivity(..., estimator=Score()), or rao_blackwellize."
)


class Draw(NamedTuple):
    """One sample, the mass it stands for (None means 1), and whether drawing it went well."""

    x: PyTree
    weight: Array | None = None
    ok: Array | bool = True


class Measure(Module):
    """Something to integrate against. A subclass provides `_space` and `_draw` at least."""

    @property
    def _space(self) -> Space:
        """What one draw consumes."""
        raise NotImplementedError

    def _draw(self, u: Array, key: Array | None) -> Draw:
        """Turn `_space.dim` uniforms, and a key if `_space.keyed`, into a sample."""
        raise NotImplementedError

    def _log_density(self, x: PyTree) -> Array:
        """The log density of one whole sample, or −inf outside the support."""
        raise TypeError(f"{type(self).__name__} has no density, and one is needed here.")

    def _valid(self) -> Array | bool:
        """Whether the parameters are in range."""
        return True

    def _normalized(self) -> Array | bool:
        """Whether `_log_density` has the right constant."""
        return True

    def _support(self) -> tuple[Any, Any] | None:
        """Elementwise bounds of a continuous sample, or None if there are none."""
        return None

    def _edges(self) -> PyTree:
        """Finite numbers that stay still unless the parameters move the support."""
        return [jnp.where(jnp.isfinite(end), end, 0) for end in self._support() or ()]

    def _sign(self) -> Array | float:
        """The sign of the total mass: −1 for a reversed box, 0 for an empty one."""
        return 1.0

    @property
    def _is_probability(self) -> bool:
        return False

    @property
    def _covers_everything(self) -> bool:
        """Whether the density is positive everywhere, for any parameters."""
        return False

    def _crowding(self) -> Array | float:
        """The `crowding` of the uniforms behind a draw, if a fitted map moves them."""
        return 1.0

    def _carry(self, x: PyTree) -> tuple[PyTree, Array | float]:
        """`x` and a zero log Jacobian, with the derivatives that make `x` move with the support."""
        if (support := self._support()) is None:
            return x, 0.0
        lower, upper = (jnp.broadcast_to(end, x.shape).astype(x.dtype) for end in support)
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        lower, upper = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
        both = has_lower & has_upper & (lower != upper)
        stretch = jnp.where(both, motion(upper - lower), 0)
        stretch /= lax.stop_gradient(jnp.where(both, upper - lower, 1))
        shift = motion(jnp.where(has_lower, lower, upper))
        return x + shift + stretch * lax.stop_gradient(x - lower), jnp.log1p(stretch).sum()

    def _score_density(self, x: PyTree, key: Array | None) -> Array:
        """A function whose gradient in the parameters is an unbiased score at `x`."""
        return self._log_density(x)

    def _log_draw_density(self, x: PyTree) -> Array:
        """The log density with which `_draw` gives `x`."""
        return self._log_density(x)

    def _locate(self, x: PyTree) -> Array:
        """Uniforms that `_draw` turns into `x`; for an atom, ones from the middle of its range."""
        raise TypeError(
            f"This family cannot be fitted on {type(self).__name__}, whose draws cannot be traced "
            "back to uniforms. Try GaussianMixture, or method=Vegas()."
        )

    def _cuts(self, bins: int) -> Array:
        """Edges of `bins` bins, possibly empty, for each uniform, such that no atom is split."""
        return even_edges(self._space, bins)

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        """Every sample of a discrete measure, stacked, and their masses; None for any other."""
        return None

    def _typical(self) -> PyTree:
        """A fixed sample from well inside the support."""
        space = self._space
        middle = jnp.full(space.dim, 0.5, space.dtype)
        draw = lax.stop_gradient(self)._draw(middle, as_key(np.zeros(2, np.uint32)))
        return lax.stop_gradient(draw.x)

    def _like(self) -> PyTree:
        """The shapes and types of a sample."""
        return jax.eval_shape(lambda: self._typical())

    def _is_continuous(self) -> bool:
        """Whether a sample holds real numbers only."""
        return all(map(is_real, jax.tree.leaves(self._like())))


class Distribution(Measure):
    """A measure of total mass one."""

    @property
    def _is_probability(self) -> bool:
        return True

    def log_prob(self, x: PyTree) -> Array:
        """The log density (or log probability) of one whole sample `x`; use `vmap` for many."""
        like = self._like()
        if isinstance(like, jax.ShapeDtypeStruct):
            x = jnp.asarray(x)
        shapes, expected = (jax.tree.map(np.shape, tree) for tree in (x, like))
        if shapes != expected:
            raise ValueError(
                f"log_prob takes one sample, shaped {expected}; got {shapes}. "
                "Use jax.vmap for many."
            )

        def cast(leaf: Any, like: Any) -> Array:
            return jnp.asarray(leaf).astype(like.dtype) if is_real(like) else jnp.asarray(leaf)

        return jnp.where(self._valid(), self._log_density(jax.tree.map(cast, x, like)), np.nan)


def even_edges(space: Space, bins: int) -> Array:
    """The edges of equal bins on each axis of the unit cube, shaped (dim, bins + 1)."""
    return jnp.broadcast_to(jnp.arange(bins + 1, dtype=space.dtype) / bins, (space.dim, bins + 1))


def crowding(edges: Array, masses: Array | None = None) -> Array:
    """The largest share of the points on one float of an axis, over that share for even points.

    The bins between `edges` get `masses` of the points, or equal shares. Floats are coarsest just
    below 1, where a map that follows a far tail soon runs out of them.
    """
    info, widths = jnp.finfo(edges.dtype), jnp.diff(edges)
    spacing = jnp.maximum(edges[:, 1:] * float(info.epsneg), float(info.eps) ** 2)
    shares = spacing / jnp.maximum(widths, spacing)
    shares *= 1 / widths.shape[1] if masses is None else masses
    # A density that is still climbing in the last bin climbs further within it, and beyond.
    climb = jnp.clip(safe_divide(shares[:, -1], shares[:, -2:][:, 0]) ** 3, 1, _MAX_CLIMB)
    shares = shares.at[:, -1].multiply(climb)
    return lax.stop_gradient(jnp.max(shares / float(info.epsneg), initial=1.0))


def precise_matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def every(conditions: Iterable[Any]) -> Any:
    """Whether all elements of all `conditions` hold."""
    return functools.reduce(operator.and_, map(jnp.all, conditions), jnp.ones((), bool))


def strictly_between(x: Array, lower: Any, upper: Any) -> Array:
    """`x`, moved off either bound if rounding has put it there."""
    lower, upper = lax.stop_gradient((jnp.asarray(lower), jnp.asarray(upper)))
    lower, upper = jnp.minimum(lower, upper), jnp.maximum(lower, upper)
    tiny = float(jnp.finfo(x.dtype).tiny)  # The neighbour of zero is subnormal, and gets flushed.
    above = jnp.maximum(jnp.nextafter(lower, upper), lower + tiny)
    below = jnp.minimum(jnp.nextafter(upper, lower), upper - tiny)
    return nudge(x, jnp.minimum(above, upper), jnp.maximum(below, lower))
