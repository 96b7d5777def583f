"""What a search looks for: an event, or a density that is known by its logarithm."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.frame import Frame
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.columns import to_columns
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import ceil_power_of_two, floor_power_of_two
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.random import uniforms
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.derivatives import NO_DERIVATIVE, jacobian
from jaxmc._trace.host import with_row_check
from jaxmc._trace.program import Program
from jaxmc._trace.rewrites import portable_interpreter
from jaxmc._trace.searching import SEARCHING
from jaxmc._trace.switches import trace_integrand

KINDS = ("value", "log", "level")
_ROOM = 2**22  # Numbers in the largest array of a batch.


def trace_target(name: str, function: Any, kind: str, like: PyTree, args: Any) -> Program:
    """A user's function, which must give one real number unless its `kind` is "value"."""

    def one_real(value: Any) -> Array:
        value = value if isinstance(value, dict | tuple | list | None) else jnp.asarray(value)
        if not isinstance(value, Array) or value.size != 1 or jnp.iscomplexobj(value):
            cure = "Sum the terms" if kind == "log" else "Take the max for any, or the min for all"
            got = jax.tree.map(lambda a: jax.typeof(a).str_short(), value)
            raise ValueError(f"{name} must return one real number per sample; got {got}. {cure}.")
        return value.reshape(())

    then = None if kind == "value" else one_real
    return trace_integrand(name, function, like, args=args, then=then)


class Seen(NamedTuple):
    """Points and what was seen at them, along a first axis.

    Attributes:
        z: (points, d).
        height: The level, or else the log of the target over the normal law; −inf if undefined.
        slope: (points, d), the gradient of that; zero if there is none.
        log_weight: For a level, that of the frame.
    """

    z: Array
    height: Array
    slope: Array
    log_weight: Array

    def rows(self, which: Any) -> Seen:
        """Some of them."""
        return jax.tree.map(lambda a: a[which], self)

    def where(self, chosen: Array, other: Seen) -> Seen:
        """These where `chosen` holds, and the others elsewhere."""
        return jax.tree.map(
            lambda a, b: jnp.where(chosen[(...,) + (None,) * (a.ndim - chosen.ndim)], a, b),
            self,
            other,
        )


def _log_norm(values: Array) -> Array:
    peak = lax.stop_gradient(jnp.abs(values).max())
    return jnp.log(peak) + jnp.log((safe_divide(values, peak) ** 2).sum()) / 2


class Target(NamedTuple):
    """A user's function on a frame, ready to be looked at. Nothing that comes of it has a gradient.

    Attributes:
        frame: The measure.
        is_event: Whether the height is a level.
        plain, sloped: From one `z` to what `look` gives, without the slope or with it.
        batch: The most points to evaluate at a time.
    """

    frame: Frame
    is_event: bool
    plain: Callable[[Array], Any]
    sloped: Callable[[Array], Any]
    batch: int

    @classmethod
    def of(cls, f: Program, kind: str, frame: Frame, batch_size: int | None) -> Target:
        """The target of a `kind` in `KINDS`."""
        f = with_row_check(f.frozen(), 0)  # The run that follows makes that check.
        frame, dtype = lax.stop_gradient(frame), frame.space.dtype

        def traced(z: Array) -> tuple[Array, Any]:
            point = frame.at(z)
            values = to_columns(f(point.x, by=SEARCHING), dtype)
            height = _log_norm(values) if kind == "value" else values[0]
            outside = point.log_weight == -np.inf
            height = height if kind == "level" else height + point.log_weight
            height = jnp.where(outside, -np.inf, height)
            broken = jnp.isnan(height) | (height == np.inf) & (kind != "level")
            flags = flag_if(broken, Status.NONFINITE) | flag_if(~jnp.all(point.ok), Status.INVALID)
            height = jnp.where(broken, -np.inf, jnp.minimum(height, float(jnp.finfo(dtype).max)))
            log_weight = point.log_weight if kind == "level" else jnp.zeros((), dtype)
            return height[None], (
                height,
                log_weight,
                flags,
                jnp.asarray(point.rounding_share, dtype),
            )

        like = jax.ShapeDtypeStruct((frame.dim,), dtype)
        program = Program.of(traced, like)

        def plain(z: Array) -> Any:
            height, log_weight, *rest = program(z, by=portable_interpreter(program.jaxpr))[1]
            return Seen(z, height, jnp.zeros_like(z), log_weight), *rest

        def with_slope(z: Array) -> Any:
            (slope,), (height, log_weight, *rest) = jacobian(program, z)
            slope = jnp.where(jnp.isfinite(slope) & (height > -np.inf), slope, 0)
            return Seen(z, height, slope, log_weight), *rest

        try:
            sloped: Any = Program.of(with_slope, like)
        except NO_DERIVATIVE:
            sloped = plain
        fits = floor_power_of_two(max(_ROOM // max(program.jaxpr.footprint(), 1), 1))
        return cls(frame, kind == "level", plain, sloped, batch_size or fits)

    def look(self, z: Array, slopes: bool) -> tuple[Seen, Array, Array]:
        """What there is at each row of `z`, and the `Status` bits and the grain of each."""
        one, turns = self.sloped if slopes else self.plain, -(-len(z) // self.batch)
        if turns == 1:
            return jax.vmap(one)(z)
        # Equal batches, if there are any of a fair size, spare a second compilation.
        even = (len(z) // k for k in range(turns, 2 * turns + 1) if len(z) % k == 0)
        return lax.map(one, z, batch_size=next(even, self.batch))

    def log_ratio(self, seen: Seen) -> Array:
        """The log of the target over the normal law."""
        return (
            jnp.where(seen.height > 0, seen.log_weight, -np.inf) if self.is_event else seen.height
        )

    def log_density(self, seen: Seen) -> Array:
        """The log of the target, up to a constant."""
        return self.log_ratio(seen) - (seen.z**2).sum(-1) / 2

    def uniforms(self, seed: Array, number: Array, count: int) -> Array:
        """Batch `number` of a stream, shaped (count, 1 + d)."""
        space, width = self.frame.space, ceil_power_of_two(count)
        return uniforms(seed, space.dim, number, width, space.dtype)[:, :count].T

    def normals(self, seed: Array, number: Array, count: int) -> tuple[Array, Array]:
        """The same as a uniform and `d` normal variates for each point."""
        u = self.uniforms(seed, number, count)
        return u[:, 0], standard_quantile(u[:, 1:])
