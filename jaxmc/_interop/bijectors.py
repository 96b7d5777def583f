"""NumPyro's transforms and Distrax's bijectors, and a distribution that is sent through them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._core.autodiff import motion
from jaxmc._core.module import Module, PyTree, is_real
from jaxmc._core.numerics import summed_to
from jaxmc._distributions.base import (
    Distribution,
    Draw,
    Facts,
    InverseMap,
    Motion,
    Placed,
    has_atoms,
    interior,
    is_at,
    strictly_between,
    typical,
)
from jaxmc._distributions.univariate import Univariate
from jaxmc._engine.design import Space
from jaxmc._engine.random import inside
from jaxmc._interop import libraries
from jaxmc._interop.calls import calls, result_like

_FAR = 1e18  # It stands in for an infinite end, where a derivative would be NaN.


def _is_numpyros(item: Any) -> bool:
    return "numpyro" in map(libraries.package, type(item).__mro__)


def forward(bijector: Any, x: Array) -> Array:
    """The image of `x`."""
    return bijector(x) if _is_numpyros(bijector) else bijector.forward(x)


def inverse(bijector: Any, y: Array) -> Array:
    """The point whose image is `y`."""
    return bijector.inv(y) if _is_numpyros(bijector) else bijector.inverse(y)


def log_det(bijector: Any, x: Array, y: Array) -> Array:
    """The log Jacobian of `forward` at `x`, whose image is `y`."""
    if _is_numpyros(bijector):
        return bijector.log_abs_det_jacobian(x, y)
    return bijector.forward_log_det_jacobian(x)


def _library_name(bijector: Any) -> str:
    """That of its class, unless that is the user's own."""
    theirs = libraries.package(type(bijector)) in ("numpyro", "distrax")
    return type(bijector).__name__ if theirs else ""


def steps(bijector: Any) -> Iterator[Any]:
    """The simplest bijectors that make up `bijector`, in the order that they act."""
    name = _library_name(bijector)
    inner = {"IndependentTransform": "base_transform", "Block": "bijector"}.get(name)
    if isinstance(bijector, list):
        for part in bijector:
            yield from steps(part)
    elif name in ("ComposeTransform", "Chain"):
        yield from steps(list(bijector.parts if name != "Chain" else bijector.bijectors[::-1]))
    elif inner:
        yield from steps(getattr(bijector, inner))
    else:
        yield bijector


def _affine(bijector: Any) -> tuple[Any, Any] | None:
    """The shift and the factor, if it is one of the libraries' elementwise affine maps."""
    return {
        "AffineTransform": lambda: (bijector.loc, bijector.scale),
        "ScalarAffine": lambda: (bijector.shift, bijector.scale),
        "Shift": lambda: (bijector.shift, 1.0),
        "DiagLinear": lambda: (0.0, bijector.diag),
        "TriangularLinear": lambda: (0.0, bijector.matrix.diagonal(0, -2, -1)),
    }.get(_library_name(bijector), lambda: None)()


class Bijection(Module):
    """A map from arrays `source` to arrays `image`, which joins their last `events` axes."""

    _static = ("source", "image", "events")

    def __init__(self, bijector: Any, source: Any, dtype: Any) -> None:
        source = source if is_real(source) else jax.ShapeDtypeStruct(source.shape, dtype)
        image = result_like(forward, bijector, source)
        self.source = source
        self.image = jax.ShapeDtypeStruct(
            image.shape, source.dtype if is_real(image) else image.dtype
        )
        if not _is_numpyros(bijector):
            self.events = bijector.event_ndims_in
        else:  # These two act on each element, whatever domain they were told of.
            each = type(bijector).__name__ in ("AffineTransform", "ExpTransform")
            self.events = 0 if each else bijector.domain.event_dim
        self.affine = _affine(bijector)
        wanted: Any = {forward: (source,), inverse: (self.image,), log_det: (source, self.image)}
        self.functions = calls(bijector, wanted)

    def extent(self, source: tuple[Any, Any], xp: Any) -> tuple[Any, Any]:
        """The `_extent` of the image, from that of the source. It is followed only if affine."""
        if self.affine is None:
            return 0.0, np.inf
        shift, factor = (xp.asarray(a, self._real) for a in self.affine)
        loc, scale, shift, factor = xp.broadcast_arrays(*source, shift, factor)
        return shift + factor * loc, xp.where(factor == 0, np.inf, xp.abs(factor) * scale)

    @property
    def elementwise(self) -> bool:
        """Whether each element of the image depends on its own element of the source alone."""
        return not self.events and self.source.shape == self.image.shape

    def _call(self, name: str, like: Any, *arrays: Array) -> Array:
        """`Truncated` may give a scalar distribution bounds of any shape."""
        same = arrays[0].shape == like.shape
        return (self.functions[name] if same else jnp.vectorize(self.functions[name]))(*arrays)

    def forward(self, x: Array) -> Array:
        """The image of `x`."""
        return self._call("forward", self.source, x.astype(self.source.dtype)).astype(
            self.image.dtype
        )

    def inverse(self, y: Array) -> Array:
        """The point whose image is `y`."""
        if not self.events and not self.elementwise:
            raise TypeError(
                f"This bijector spreads a draw shaped {self.source.shape} over {self.image.shape}, "
                "so the result has no density. Give the base distribution the whole shape."
            )
        return self._call("inverse", self.image, y).astype(self.source.dtype)

    def log_det(self, x: Array, y: Array) -> Array:
        """The log Jacobian of each event of `x`, whose image is `y`."""
        log = jnp.asarray(self._call("log_det", self.source, x, y)).real.astype(self._real)
        return jnp.broadcast_to(log, x.shape[: x.ndim - self.events])

    @property
    def _real(self) -> Any:
        return jnp.finfo(self.source.dtype).dtype


class Linear(Bijection):
    """`loc + factor @ z` along the last axis, for a lower triangular `factor`."""

    def __init__(self, loc: Any, factor: Any, like: Any) -> None:
        self.source, self.image, self.events = like, like, 1
        self.loc, self.factor = loc, factor

    @property
    def affine(self) -> tuple[Any, Any]:  # type: ignore[override]
        """The diagonal gives the spread of each element about what those before it predict."""
        return self.loc, self.factor.diagonal(0, -2, -1)

    def _parameters(self) -> tuple[Array, Array]:
        shape, dtype = self.source.shape, self.source.dtype
        loc, factor = jnp.asarray(self.loc).astype(dtype), jnp.asarray(self.factor).astype(dtype)
        return jnp.broadcast_to(loc, shape), lax.broadcast_to_rank(factor, len(shape) + 1)

    def forward(self, x: Array) -> Array:
        loc, factor = self._parameters()
        return loc + jnp.einsum("...ij,...j->...i", factor, x, precision=lax.Precision.HIGHEST)

    def inverse(self, y: Array) -> Array:
        loc, factor = self._parameters()
        identity = jnp.broadcast_to(jnp.eye(y.shape[-1], dtype=y.dtype), factor.shape)
        whitener = solve_triangular(factor, identity, lower=True)
        return jnp.einsum("...ij,...j->...i", whitener, y - loc, precision=lax.Precision.HIGHEST)

    def log_det(self, x: Array, y: Array) -> Array:
        diagonal = jnp.diagonal(self._parameters()[1], axis1=-2, axis2=-1)
        return jnp.broadcast_to(jnp.log(jnp.abs(diagonal)).sum(-1), x.shape[:-1])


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

    @property
    def _independent(self) -> bool:
        return self.map.elementwise and self.base._independent

    def _draw(self, u: Array, key: Array | None) -> Draw:
        draw = self.base._draw(u, key)
        return draw._replace(x=self.map.forward(draw.x))

    def _from_normals(self, z: Array) -> Placed:
        draw, rounding_share = self.base._from_normals(z)
        return Placed(draw._replace(x=self.map.forward(draw.x)), rounding_share)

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

    def _inverse(self) -> InverseMap:
        base = self.base._inverse()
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
    _inverse = Univariate._inverse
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
