"""NumPyro's transforms and Distrax's bijectors, as lists of invertible steps."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._base.module import Module, is_real
from jaxmc._measures import libraries
from jaxmc._measures.calls import calls, result_like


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
