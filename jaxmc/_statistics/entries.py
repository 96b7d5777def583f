"""Some of the entries of an estimate, as an estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.columns import Columns
from jaxmc._base.module import PyTree, is_array
from jaxmc._statistics.status import union_of

_LIKE_THE_VALUE = """flags dof rounding tail_index effective_count hits nonfinite variance_reduction
    coefficients bias"""


def _axes(array: Any, index: Any) -> tuple[Any, ...]:
    """`index` with no ellipsis, so that it also serves an array with further axes at the end."""
    index = index if isinstance(index, tuple) else (index,)
    index = tuple(np.asarray(item) if isinstance(item, list) else item for item in index)
    if not array.ndim or any(isinstance(item, str) for item in index):
        raise IndexError(f"This estimate's value is an array of shape {array.shape}; got {index}.")
    if not any(isinstance(item, jax.core.Tracer) for item in index):
        np.broadcast_to(0, array.shape)[index]  # JAX would clamp an index that is out of range.
    used = sum(
        np.ndim(item) if is_array(item) and item.dtype == bool else 1
        for item in index
        if item is not None and item is not ...
    )
    rest = (slice(None),) * (array.ndim - used)
    return tuple(part for item in index for part in (rest if item is ... else (item,)))


def _member(tree: PyTree, index: Any) -> PyTree:
    if isinstance(index, str) and not isinstance(tree, Mapping):
        if not hasattr(tree, index):
            raise KeyError(index)
        return getattr(tree, index)
    return tree[index]


def _outputs(estimate: Any, pick: Any, pick_one: Any) -> tuple[Any, Array]:
    """`pick` takes the outputs from a batch of estimates, and `pick_one` from a single one."""
    seen, lead = estimate.diagnostics, np.ndim(estimate.status)
    value = pick(estimate.value)
    if not sum(leaf.size for leaf in jax.tree.leaves(value)):
        raise IndexError("That index selects none of this estimate's numbers.")
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[lead:], a.dtype), estimate.value)
    halves = (pick_one(tree) for tree in Columns(like).places())
    each = zip(*map(jax.tree.leaves, (value, *halves)), strict=True)
    numbers = jnp.concatenate(
        [own.ravel() for leaf, *both in each for own in both[: 1 + jnp.iscomplexobj(leaf)]]
    )
    members = {name: getattr(seen, name) for name in _LIKE_THE_VALUE.split()}
    own = replace(seen, **{name: pick(tree) for name, tree in members.items() if tree is not None})
    if seen.correlation is not None:
        own = replace(own, correlation=seen.correlation.among(numbers))
    if seen.levels is not None:
        own = replace(own, levels=seen.levels.of(pick))
    # Some flags, such as NOT_CONVERGED, are of the run and not of any one output.
    status = estimate.status & ~union_of(seen.flags, lead) | union_of(own.flags, lead)
    stderr = pick(estimate.stderr)
    return estimate._replace(value=value, stderr=stderr, diagnostics=own, status=status), numbers


def selected(estimate: Any, index: Any) -> tuple[Any, Array | None]:
    """The estimate of `value[index]`, and its columns' numbers unless it is cut from a batch."""
    if not is_array(estimate.value):
        return _outputs(estimate, *2 * [lambda tree: _member(tree, index)])
    axes, lead = _axes(estimate.value, index), np.ndim(estimate.status)
    if not lead:
        return _outputs(estimate, *2 * [lambda array: _at(array, axes)])
    if len(axes) > 1 and any(np.ndim(item) or item is None for item in axes):
        raise IndexError("A batch of estimates takes integers and slices, or one array alone.")
    if inner := axes[lead:]:
        outer = (slice(None),) * lead + inner
        estimate = _outputs(estimate, lambda a: _at(a, outer), lambda a: _at(a, inner))[0]
    return jax.tree.map(lambda leaf: _at(leaf, axes[:lead]), estimate), None


def _at(array: Any, axes: tuple[Any, ...]) -> Any:
    traced = any(isinstance(item, jax.core.Tracer) for item in axes)
    return (jnp.asarray(array) if traced else array)[axes]
