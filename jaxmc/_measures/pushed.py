"""A distribution sent through a bijection. The libraries' own forget the base's support."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import motion
from jaxmc._base.module import PyTree, is_real
from jaxmc._base.numerics import summed_to
from jaxmc._engine.random import inside
from jaxmc._engine.space import Space
from jaxmc._measures.atoms import has_atoms, is_at
from jaxmc._measures.base import (
    Chart,
    Distribution,
    Draw,
    Facts,
    Motion,
    Placed,
    interior,
    strictly_between,
    typical,
)
from jaxmc._measures.bijectors import Bijection
from jaxmc._measures.univariate import Univariate

_FAR = 1e18  # It stands in for an infinite end, where a derivative would be NaN.


class _Outline(NamedTuple):
    """What a map makes of its base's support.

    Attributes:
        ends: The base's own bounds, stacked.
        marks: The images of two points between them, stacked.
        rising, support: If it acts on each element: its direction, and the bounds of the image.
    """

    ends: Array
    marks: Array
    rising: Any
    support: Any


class Pushed(Distribution):
    """The law of `map.forward(x)`, for `x` from `base`; `onto` if the map reaches every point."""

    _static = ("onto",)

    def __init__(self, base: Any, bijection: Bijection, onto: bool = False) -> None:
        self.base, self.map, self.onto = base, bijection, onto

    @property
    def _space(self) -> Space:
        space = self.base._space
        return space._replace(
            like=self.map.image,
            everywhere=space.everywhere and self.onto,
            atoms=has_atoms(space),
            bounded=space.bounded and self.onto,
        )

    def _draw(self, u: Array, key: Array | None) -> Draw:
        draw = self.base._draw(u, key)
        return draw._replace(x=self.map.forward(draw.x))

    def _from_normals(self, z: Array) -> Placed:
        draw, grain = self.base._from_normals(z)
        return Placed(draw._replace(x=self.map.forward(draw.x)), grain)

    def _to_normals(self, x: Array) -> Array:
        return self.base._to_normals(self._origin(x)[0])

    def _typical(self) -> Array:
        return self.map.forward(self.base._typical())

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        return self.map.extent(self.base._extent(xp), xp)

    def _outline(self) -> _Outline:
        like, ends = self.map.source, self.base._support() or (-np.inf, np.inf)
        low, high = (jnp.broadcast_to(end, like.shape).astype(like.dtype) for end in ends)
        ends, forward = jnp.stack([low, high]), jax.vmap(self.map.forward)
        inner = jnp.stack([interior(low, high, share) for share in (0.3, 0.6)])
        if not self.map.elementwise:
            return _Outline(ends, forward(inner), None, None)
        near = jnp.clip(ends, -_FAR, _FAR)
        limits, nearly = jnp.split(lax.stop_gradient(forward(jnp.concatenate([ends, near]))), 2)
        settled = jnp.isfinite(limits) & (nearly == limits)
        marks, images = jnp.split(
            forward(jnp.concatenate([inner, jnp.where(settled, near, inner)])), 2
        )
        rising, images = marks[0] <= marks[1], jnp.where(settled, images, limits)
        lower, upper = jnp.where(rising, images, images[::-1])
        lower = jnp.where(jnp.isnan(lower), -np.inf, lower)
        upper = jnp.where(jnp.isnan(upper), np.inf, upper)
        # A map such as 1/x across zero is not monotone, and its ends say nothing.
        held = (lower <= marks.min(0)) & (marks.max(0) <= upper)
        return _Outline(
            ends, marks, rising, (jnp.where(held, lower, -np.inf), jnp.where(held, upper, np.inf))
        )

    def _support(self) -> tuple[Any, Any] | None:
        return self._outline().support if self.map.elementwise else None

    def _origin(self, y: Array) -> tuple[Array, Array]:
        """The point of the base behind `y`, and which of its elements lie on an atom."""
        x = self.map.inverse(y)
        if not has_atoms(self.base._space):
            return x, jnp.zeros(x.shape, bool)
        atom = lax.stop_gradient(self.base._snap(x))
        hit = is_at(self.map.forward(atom), y)
        hit = hit if self.map.elementwise else jnp.broadcast_to(hit.all(), x.shape)
        return jnp.where(hit, atom, x), hit

    def _log_det(self, x: Array, y: Array, on_atom: Array) -> Array:
        """A map stretches a density, but not a mass."""
        log_det = self.map.log_det(x, y)
        return jnp.where(summed_to(on_atom, log_det.ndim) > 0, 0, log_det)

    def _reached(self, y: Array, ends: Any) -> Array:
        """Whether each part of `y` is an image. Elsewhere an inverse may give any number."""
        x = self.map.inverse(y)
        if ends is not None:
            return jnp.isfinite(x) & (y >= ends[0]) & (y <= ends[1])
        if self.onto:
            return jnp.ones((), bool)
        batch = x.ndim - self.map.events
        gap, size = (summed_to(jnp.abs(a), batch) for a in (self.map.forward(x) - y, y))
        return gap <= 1e-2 * (1 + size)

    def _log_terms(self, y: Array) -> Array:
        still = lax.stop_gradient(self)
        outline = still._outline()
        reached = still._reached(lax.stop_gradient(y), outline.support)
        mask = reached.reshape(reached.shape + (1,) * (y.ndim - reached.ndim))
        y = jnp.where(mask, y, outline.marks[0])
        x, on_atom = self._origin(y)
        terms, log_det = self._base_terms(x), self._log_det(x, y, on_atom)
        batch, missed = min(terms.ndim, log_det.ndim), jnp.broadcast_to(~reached, log_det.shape)
        terms = summed_to(terms, batch)
        nowhere = (summed_to(missed, batch) > 0) | (terms == -np.inf)
        return jnp.where(nowhere, -np.inf, terms - summed_to(log_det, batch))

    def _base_terms(self, x: Array) -> Array:
        return self.base._log_terms(x)

    def _log_density(self, x: PyTree) -> Array:
        return self._log_terms(x).sum()

    def _snap(self, y: Array) -> Array:
        if not has_atoms(self.base._space):
            return super()._snap(y)
        return self.map.forward(self.base._snap(self.map.inverse(y)))

    def _facts(self) -> Facts:
        facts = self.base._facts()
        return facts._replace(valid=facts.valid & ~jnp.isnan(typical(self)).any())

    def _is_box(self) -> Array | bool:
        """Whether the parameters can move the support only by moving the bounds of `_support`."""
        base = self.base
        plain = base._space.everywhere or isinstance(base, Univariate)
        box = base._is_box() if isinstance(base, Pushed) else plain
        if box is False or self.map.elementwise or base._space.everywhere:
            return box
        return box & jnp.isinf(self._outline().ends).all()

    def _motion(self) -> Motion:
        own, box = Distribution._motion(self).within(self._support()), self._is_box()
        if box is True:
            return own
        base = self.base._motion()

        def edges(y: Array) -> PyTree:
            x = lax.stop_gradient(self._origin(y)[0])
            return own.edges(y), base.edges(x), jnp.where(box, 0, self._outline().marks)

        def carry(y: Array) -> tuple[Array, Array]:
            """The whole sample follows the map, and whatever moves the base."""
            x, on_atom = lax.stop_gradient(self._origin(y))
            x, stretch = base.carry(x)
            moved = y + motion(self.map.forward(x))
            stretch += motion(self._log_det(x, moved, on_atom).sum())
            still, none = own.carry(y)
            return jnp.where(box, still, moved), jnp.where(box, none, stretch)

        return own._replace(edges=edges, carry=carry)

    def _chart(self) -> Chart:
        base = self.base._chart()
        return base._replace(
            locate=lambda y: base.locate(self._origin(y)[0]), log_density=self._log_density
        )

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        if not self.map.elementwise or (atoms := self.base._atoms(limit)) is None:
            return None
        return self.map.forward(atoms[0]), atoms[1]


class Monotone(Pushed, Univariate):
    """Independent components, each through a rising or a falling map. The tails carry over."""

    _log_terms = Univariate._log_terms  # type: ignore[assignment]
    _draw = Univariate._draw
    _chart = Univariate._chart
    _from_normals = Univariate._from_normals
    _to_normals = Univariate._to_normals

    @property
    def _space(self) -> Space:
        return super()._space._replace(piles=self._piles)

    @property
    def _piles(self) -> bool:  # type: ignore[override]
        return not self.onto or self.base._space.piles

    @property
    def _rough_tails(self) -> bool:  # type: ignore[override]
        return self.base._rough_tails

    @property
    def _has_far_tails(self) -> bool:
        return self.base._has_far_tails

    @property
    def _template(self) -> Array:
        return np.zeros(self.map.image.shape, self.map.image.dtype)  # type: ignore[return-value]

    def _valid(self) -> Array | bool:
        return self._facts().valid

    def _image(self, point: Callable[[Array], Array]) -> Array:
        """The image of the base's `point`, which is a function of whether the map rises."""
        _, _, rising, ends = self._outline()
        y = self.map.forward(point(rising))
        return jnp.where(jnp.isinf(y), y, strictly_between(y, *ends))

    def _quantile(self, u: Array) -> Array:
        return self._image(lambda rising: self.base._quantile(jnp.where(rising, u, inside(1 - u))))

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        return self._image(lambda rising: self.base._tail_quantile(log_mass, upper == rising))

    def _base_terms(self, x: Array) -> Array:
        return self.base._log_pdf(x)

    def _log_pdf(self, x: Array) -> Array:
        return Pushed._log_terms(self, x)

    def _log_tail(self, y: Array, upper: Array) -> Array:
        _, marks, rising, ends = self._outline()
        outside = (y <= ends[0]) | (y >= ends[1])
        x = self.map.inverse(jnp.where(outside, lax.stop_gradient(marks[0]), y))
        tail = self.base._log_tail(x, upper == rising)
        return jnp.where(
            outside, jnp.where((y <= ends[0]) == upper, jnp.zeros_like(y), -np.inf), tail
        )


def pushed(base: Any, bijection: Bijection, onto: bool = False) -> Pushed:
    """`base` through `bijection`, with a quantile function if both allow one."""
    monotone = isinstance(base, Univariate) and bijection.elementwise and is_real(bijection.image)
    return (Monotone if monotone else Pushed)(base, bijection, onto)
