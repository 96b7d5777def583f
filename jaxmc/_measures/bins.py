"""Bins on the axes of the unit cube."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._base.autodiff import safe_divide
from jaxmc._engine.space import Space
from jaxmc._statistics import thresholds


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
    climb = jnp.clip(
        safe_divide(shares[:, -1], shares[:, -2:][:, 0]) ** 3, 1, thresholds.STEEPEST_CLIMB
    )
    shares = shares.at[:, -1].multiply(climb)
    return lax.stop_gradient(jnp.max(shares / float(info.epsneg), initial=1.0))
