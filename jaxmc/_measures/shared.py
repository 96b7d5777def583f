"""Quantiles that are costly one at a time, from a table when many samples share the parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Parameters = tuple[Array, ...]
Lookup = Callable[[Array], Array]
_FEWEST = 512  # Samples. A table costs about as much as this many.


def rows_of(table: Array, index: Array) -> Array:
    """The entries of `table` (elements, entries) at `index` (elements, samples)."""
    starts = table.shape[1] * np.arange(len(table), dtype=np.int32)[:, None]
    return (
        table.ravel().at[starts + index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def sharing(
    direct: Callable[[Parameters, Array], Array],
    tabulate: Callable[[Parameters], tuple[Array, Lookup]],
) -> Callable[[Parameters, Array], Array]:
    """A function of parameters and uniforms of one shape, with no derivative.

    Only `vmap` knows whether the parameters differ from one sample to the next, as they do along a
    `Chain`. So the choice between the two ways is left to a batching rule.

    Args:
        direct: The function of parameters (elements, 1) and uniforms (elements, samples).
        tabulate: From such parameters to whether a table is accurate, and a function that reads it.
    """

    @jax.jit
    def either(parameters: Parameters, u: Array) -> Array:
        size = parameters[0].size
        columns = tuple(parameter.reshape(size, 1) for parameter in parameters)
        rows = u.reshape(size, u.size // max(size, 1))
        if rows.shape[1] < _FEWEST:
            return direct(columns, rows).reshape(u.shape)
        accurate, lookup = tabulate(columns)
        return lax.cond(accurate, lookup, lambda rows: direct(columns, rows), rows).reshape(u.shape)

    function = jax.custom_batching.custom_vmap(either)

    @function.def_vmap
    def _over_batch(
        size: int, batched: Any, parameters: Parameters, u: Array
    ) -> tuple[Array, bool]:
        if not any(batched[0]):
            return jnp.moveaxis(function(parameters, jnp.moveaxis(u, 0, -1)), -1, 0), True
        whole = jax.tree.map(
            lambda a, mapped: a if mapped else lax.broadcast(a, (size,)),
            (parameters, u),
            tuple(batched),
        )
        return function(*whole), True

    return function
