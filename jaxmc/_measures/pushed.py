"""A distribution sent through a bijection. The libraries' own versions forget the base's support."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._base.autodiff import motion
from jaxmc._base.module import PyTree, is_real
from jaxmc._engine.random import inside
from jaxmc._engine.space import Space
from jaxmc._measures.atoms import has_atoms, is_at
from jaxmc._measures.base import (
    Chart,
    Distribution,
    Draw,
    Facts,
    Motion,
    interior,
    strictly_between,
    summed_to,
    typical,
)
from jaxmc._measures.bijectors import Bijection
from jaxmc._measures.univariate import Univariate

_FAR = 1e18  # It stands in for an infinite end, where a derivative would be NaN.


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

    def _ends(self) -> list[Array]:
        """Elementwise bounds of the base."""
        like, ends = self.map.source, self.base._support() or (-np.inf, np.inf)
        return [jnp.broadcast_to(end, like.shape).astype(like.dtype) for end in ends]

    def _marks(self) -> list[Array]:
        """The images of two points between those bounds, the lower one first."""
        return [self.map.forward(interior(*self._ends(), share)) for share in (0.3, 0.6)]

    def _rising(self) -> Array:
        first, second = lax.stop_gradient(self._marks())
        return first <= second

    def _support(self) -> tuple[Any, Any] | None:
        if not self.map.elementwise:
            return None
        middle, rising, images = interior(*self._ends()), self._rising(), []
        for end, upward in zip(self._ends(), (~rising, rising), strict=True):
            limit, near = lax.stop_gradient(self.map.forward(end)), jnp.clip(end, -_FAR, _FAR)
            settled = jnp.isfinite(limit) & (lax.stop_gradient(self.map.forward(near)) == limit)
            image = jnp.where(settled, self.map.forward(jnp.where(settled, near, middle)), limit)
            images.append(jnp.where(jnp.isnan(limit), jnp.where(upward, np.inf, -np.inf), image))
        lower, upper = jnp.where(rising, *images), jnp.where(rising, *images[::-1])
        # A map such as 1/x across zero is not monotone, and its ends say nothing.
        first, second = self._marks()
        held = (lower <= jnp.minimum(first, second)) & (jnp.maximum(first, second) <= upper)
        return jnp.where(held, lower, -np.inf), jnp.where(held, upper, np.inf)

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

    def _reached(self, y: Array) -> Array:
        """Whether each part of `y` is an image. Elsewhere an inverse may give any number."""
        x = self.map.inverse(y)
        if (ends := self._support()) is not None:
            return jnp.isfinite(x) & (y >= ends[0]) & (y <= ends[1])
        if self.onto:
            return jnp.ones((), bool)
        batch = x.ndim - self.map.events
        gap, size = (summed_to(jnp.abs(a), batch) for a in (self.map.forward(x) - y, y))
        return gap <= 1e-2 * (1 + size)

    def _log_terms(self, y: Array) -> Array:
        reached = lax.stop_gradient(self)._reached(lax.stop_gradient(y))
        mask = reached.reshape(reached.shape + (1,) * (y.ndim - reached.ndim))
        y = jnp.where(mask, y, lax.stop_gradient(self._marks()[0]))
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
        base = self.base
        image = self._marks()[0] if self.map.elementwise else self.map.forward(typical(base))
        facts = base._facts()
        return facts._replace(valid=facts.valid & ~jnp.isnan(image).any())

    def _is_box(self) -> Array | bool:
        """Whether the parameters can move the support only by moving the bounds of `_support`."""
        base = self.base
        plain = base._space.everywhere or isinstance(base, Univariate)
        box = base._is_box() if isinstance(base, Pushed) else plain
        if box is False or self.map.elementwise or base._space.everywhere:
            return box
        return box & jnp.isinf(jnp.stack(self._ends())).all()

    def _motion(self) -> Motion:
        own, box = Distribution._motion(self).within(self._support()), self._is_box()
        if box is True:
            return own
        base = self.base._motion()

        def edges(y: Array) -> PyTree:
            x = lax.stop_gradient(self._origin(y)[0])
            return own.edges(y), base.edges(x), [jnp.where(box, 0, m) for m in self._marks()]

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
        return base._replace(locate=lambda y: base.locate(self._origin(y)[0]), log_density=self._log_density)

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        if not self.map.elementwise or (atoms := self.base._atoms(limit)) is None:
            return None
        return self.map.forward(atoms[0]), atoms[1]


class Monotone(Pushed, Univariate):
    """Independent components, each through a rising or a falling map. The tails carry over."""

    _piles = True
    _log_terms = Univariate._log_terms
    _draw = Univariate._draw
    _chart = Univariate._chart

    @property
    def _space(self) -> Space:
        return super()._space._replace(piles=True)

    @property
    def _rough_tails(self) -> bool:  # type: ignore[override]
        return self.base._rough_tails

    @property
    def _template(self) -> Array:
        return np.zeros(self.map.image.shape, self.map.image.dtype)  # type: ignore[return-value]

    def _valid(self) -> Array | bool:
        return self._facts().valid

    def _image(self, x: Array) -> Array:
        y, ends = self.map.forward(x), self._support()
        assert ends is not None
        return jnp.where(jnp.isinf(y), y, strictly_between(y, *ends))

    def _quantile(self, u: Array) -> Array:
        return self._image(self.base._quantile(jnp.where(self._rising(), u, inside(1 - u))))

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        return self._image(self.base._tail_quantile(log_mass, upper == self._rising()))

    def _base_terms(self, x: Array) -> Array:
        return self.base._log_pdf(x)

    def _log_pdf(self, x: Array) -> Array:
        return Pushed._log_terms(self, x)

    def _log_tail(self, y: Array, upper: Array) -> Array:
        ends = self._support()
        assert ends is not None
        outside = (y <= ends[0]) | (y >= ends[1])
        x = self.map.inverse(jnp.where(outside, lax.stop_gradient(self._marks()[0]), y))
        tail = self.base._log_tail(x, upper == self._rising())
        return jnp.where(outside, jnp.where((y <= ends[0]) == upper, jnp.zeros_like(y), -np.inf), tail)


def pushed(base: Any, bijection: Bijection, onto: bool = False) -> Pushed:
    """`base` through `bijection`, with a quantile function if both allow one."""
    monotone = isinstance(base, Univariate) and bijection.elementwise and is_real(bijection.image)
    return (Monotone if monotone else Pushed)(base, bijection, onto)
