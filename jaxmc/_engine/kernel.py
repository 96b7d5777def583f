"""The per-sample function of an estimator, traced once and cut loose from its closure."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxmc._engine.design import Points
from jaxmc._engine.random import as_key


class Space(NamedTuple):
    """What a sample consumes.

    Attributes:
        dim: Number of uniforms.
        dtype: Their type, the working precision.
        keyed: Whether it takes a random key as well.
        bounded: Whether the samples stay in a bounded set.
    """

    dim: int
    dtype: Any
    keyed: bool = False
    bounded: bool = True

    def shapes_of(self, function: Callable[[Array, Any], Any]) -> Any:
        """The shapes and types of `function(u, key)`."""
        key = jax.eval_shape(as_key, np.zeros(2, np.uint32)) if self.keyed else None
        return jax.eval_shape(function, jax.ShapeDtypeStruct((self.dim,), self.dtype), key)


class Sample(NamedTuple):
    """What a sample yields.

    Attributes:
        values: Real columns, shaped (columns,).
        ok: False if an assumption was seen to fail.
        log_weight: An unnormalised weight, for ratio estimators.
    """

    values: Array
    ok: Array | bool = True
    log_weight: Array | None = None


@dataclass(frozen=True)
class Kernel:
    """A traced function `(u, key) -> Sample`, with all that it closed over held in `constants`."""

    jaxpr: Any
    constants: Sequence[Any]
    output: Sample
    space: Space
    footprint: int

    @classmethod
    def trace(cls, function: Callable[[Array, Any], Sample], space: Space) -> Kernel:
        """Trace `function` on one sample of `space`."""

        def on_data(u: Array, data: Array) -> Sample:
            return function(u, as_key(data) if space.keyed else None)

        inputs = (
            jax.ShapeDtypeStruct((space.dim,), space.dtype),
            jax.ShapeDtypeStruct((2,), np.uint32),
        )
        closed, output = jax.make_jaxpr(on_data, return_shape=True)(*inputs)
        footprint = max(space.dim, _footprint(closed.jaxpr, [True, True]), output.values.size, 1)
        return cls(closed.jaxpr, list(closed.consts), output, space, footprint)

    @property
    def columns(self) -> int:
        """Number of real values per sample."""
        return self.output.values.size

    def frozen(self) -> Kernel:
        """The same function with no derivative."""
        return replace(self, constants=[_freeze(constant) for constant in self.constants])

    def _one(self, u: Array, data: Array) -> Sample:
        flat = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, self.constants))(u, data)
        return jax.tree.unflatten(jax.tree.structure(self.output), map(jnp.asarray, flat))

    def __call__(self, points: Points, limit: int | None = None) -> Sample:
        """Evaluate a batch, at most `limit` samples at a time; adds the axes (lane, step) last."""
        shape = points.u.shape[1:]
        keys = jnp.zeros((2, *shape), np.uint32) if points.keys is None else points.keys
        if limit is None or limit >= math.prod(shape):
            return jax.vmap(jax.vmap(self._one, -1, -1), -2, -2)(points.u, keys)
        rows = tuple(a.reshape(len(a), math.prod(shape)).T for a in (points.u, keys))
        flat = lax.map(lambda row: self._one(*row), rows, batch_size=limit)
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1).reshape(*a.shape[1:], *shape), flat)


def _freeze(constant: Any) -> Any:
    return lax.stop_gradient(constant) if isinstance(constant, jax.core.Tracer) else constant


def _footprint(jaxpr: Any, varying_inputs: list[bool]) -> int:
    """The size of the largest array in `jaxpr` that differs from one sample to the next."""
    if len(varying_inputs) != len(jaxpr.invars):
        varying_inputs = [True] * len(jaxpr.invars)
    varying = {id(v) for v, varies in zip(jaxpr.invars, varying_inputs, strict=True) if varies}
    largest = 0
    for equation in jaxpr.eqns:
        inputs = [id(v) in varying for v in equation.invars]
        if any(inputs):
            varying.update(map(id, equation.outvars))
            sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
            # A loop's carry may start out constant and come to vary, so all its inputs count.
            inputs = [] if equation.primitive.name in ("scan", "while") else inputs
            inner = [_footprint(j, inputs) for j in core.jaxprs_in_params(equation.params)]
            largest = max(largest, *sizes, *inner, 0)
    return largest
