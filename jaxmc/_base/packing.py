"""A pytree of many leaves as two arrays. XLA would compile a kernel for each statistic of each."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._base.module import Module, PyTree

MANY_LEAVES = 8


def _is_traced(arrays: Any) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


class Form(NamedTuple):
    """The structure of an output, and the shape of each leaf and whether it is complex."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]

    @classmethod
    def of(cls, like: PyTree, lead: int = 0) -> Form:
        """That of `like`, less its first `lead` axes."""
        leaves, structure = jax.tree.flatten(like)
        kinds = tuple(bool(jnp.issubdtype(a.dtype, jnp.complexfloating)) for a in leaves)
        return cls(structure, tuple(a.shape[lead:] for a in leaves), kinds)

    def grouped(self, make: Callable[[list[int]], Any]) -> dict[bool, Any]:
        """`make(their numbers)` for the real leaves and for the complex ones, if there are any."""
        numbers = {
            kind: [i for i, c in enumerate(self.complex) if c == kind] for kind in set(self.complex)
        }
        return {kind: make(own) for kind, own in numbers.items()}


class Packed(Module):
    """The real leaves of a `Form` end to end, and its complex ones, before `trail` further axes."""

    _static = ("form", "trail")

    def __init__(self, groups: dict[bool, Any], form: Form, trail: int = 0) -> None:
        self.groups, self.form, self.trail = groups, form, trail

    @classmethod
    def of(cls, tree: PyTree, form: Form, trail: int = 0) -> Packed:
        """From a tree whose leaves may have further axes on both sides."""
        leaves = jax.tree.leaves(tree)
        lead = leaves[0].ndim - len(form.shapes[0]) - trail

        def joined(numbers: list[int]) -> Any:
            flat = [
                leaves[i].reshape(
                    *leaves[i].shape[:lead],
                    math.prod(form.shapes[i]),
                    *leaves[i].shape[leaves[i].ndim - trail :],
                )
                for i in numbers
            ]
            return (jnp if _is_traced(flat) else np).concatenate(flat, lead)

        return cls(form.grouped(joined), form, trail)

    def opened(self) -> PyTree:
        """The tree. Known arrays are cut on the host, which compiles nothing."""
        traced, leaves = _is_traced(self.groups.values()), {}
        module: Any = jnp if traced else np
        for kind, numbers in self.form.grouped(list).items():
            array = module.asarray(self.groups[kind])
            axis, shapes = array.ndim - self.trail - 1, [self.form.shapes[i] for i in numbers]
            pieces = module.split(array, np.cumsum(list(map(math.prod, shapes)))[:-1], axis)
            for number, shape, piece in zip(numbers, shapes, pieces, strict=True):
                leaves[number] = piece.reshape(array.shape[:axis] + shape + array.shape[axis + 1 :])
        tree = self.form.structure.unflatten([leaves[i] for i in range(len(leaves))])
        if traced:
            return tree
        whole = next(iter(self.groups.values()))
        return jax.device_put(tree, whole.sharding if whole.committed else None)


def _is_packed(item: Any) -> bool:
    return isinstance(item, Packed)


def opened(tree: PyTree) -> PyTree:
    """`tree`, with everything in it that is `Packed` opened."""
    return jax.tree.map(lambda a: a.opened() if _is_packed(a) else a, tree, is_leaf=_is_packed)
