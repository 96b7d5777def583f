"""An integrand's output, any pytree of numbers, as one vector of real columns and back."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.module import Module, PyTree, is_array, size_of
from jaxmc._core.tracing import is_traced

MANY_LEAVES = 8


def as_inexact(tree: PyTree, dtype: Any) -> PyTree:
    """Every leaf in the real or complex type of the precision `dtype`."""

    def cast(leaf: Any) -> Array:
        complex_type = np.result_type(dtype, np.complex64)
        return jnp.asarray(leaf).astype(complex_type if jnp.iscomplexobj(leaf) else dtype)

    return jax.tree.map(cast, tree)


def to_columns(tree: PyTree, dtype: Any) -> Array:
    """The leaves of `tree` end to end; a complex leaf gives its real, then its imaginary parts."""
    parts = [
        part.ravel()
        for leaf in jax.tree.leaves(as_inexact(tree, dtype))
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


class Columns:
    """Where each leaf of an output sits among the columns."""

    def __init__(self, like: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(like)
        self._parts = [
            2 if jnp.issubdtype(a.dtype, jnp.complexfloating) else 1 for a in self._leaves
        ]
        sizes = [
            parts * math.prod(a.shape) for parts, a in zip(self._parts, self._leaves, strict=True)
        ]
        self._starts, self.size = np.cumsum([0, *sizes]), sum(sizes)

    def restore(
        self, columns: Array, join: Callable[[Array, Array], Array] = lax.complex
    ) -> PyTree:
        """The pytree of `columns`, shaped (columns, ...); `join` unites a complex leaf's halves."""
        leaves = []
        for i, (like, parts) in enumerate(zip(self._leaves, self._parts, strict=True)):
            piece = columns[self._starts[i] : self._starts[i + 1]]
            piece = piece.reshape(parts, *like.shape, *columns.shape[1:])
            leaves.append(piece[0] if parts == 1 else join(piece[0], piece[1]))
        return jax.tree.unflatten(self._structure, leaves)

    def places(self) -> tuple[PyTree, PyTree]:
        """The column of each number's real part, and of its imaginary part or else that again."""
        shapes = zip(self._starts, self._starts[1:], self._parts, self._leaves, strict=False)
        own = [np.arange(a, b, dtype=np.int32).reshape(k, *like.shape) for a, b, k, like in shapes]
        real, imaginary = (
            jax.tree.unflatten(self._structure, [a[i, ...] for a in own]) for i in (0, -1)
        )
        return real, imaginary

    def partners(self) -> np.ndarray:
        """For each column, that of the other part of its complex number, or else itself."""
        partners = np.arange(self.size, dtype=np.int32)
        for real, imaginary in zip(*map(jax.tree.leaves, self.places()), strict=True):
            partners[real], partners[imaginary] = imaginary, real
        return partners

    def result(self, columns: Array, join: Callable[[Array, Array], Array] = lax.complex) -> PyTree:
        """`restore`, for an estimator to return: many leaves stay `Packed` until it has."""
        if len(self._leaves) < MANY_LEAVES:
            return self.restore(columns, join)

        def group(numbers: list[int]) -> Array:
            places = (
                np.arange(*self._starts[i : i + 2]).reshape(self._parts[i], -1) for i in numbers
            )
            if len(numbers) == len(self._leaves) and 2 not in self._parts:
                return columns
            halves = columns[np.concatenate(list(places), 1)]
            return halves[0] if len(halves) == 1 else join(*halves)

        form = Form.of(jax.tree.unflatten(self._structure, self._leaves))
        return Packed(form.grouped(group), form, columns.ndim - 1)


def _described(value: Any) -> str:
    """A pytree as its repr, with the type and shape of each array."""
    shown = jax.tree.map(lambda a: jax.typeof(a).str_short() if is_array(a) else a, value)
    return re.sub(r"'(\w+\[[\d,]*\])'", r"\1", repr(shown))


def checked_output(value: Any, name: str = "f") -> PyTree:
    """A user's function's output, which must be a pytree of numbers, as arrays."""
    try:
        value = jax.tree.map(jnp.asarray, value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must return numbers, or a pytree of them; got {_described(value)}."
        ) from error
    if not size_of(value):
        raise ValueError(f"{name} must return at least one number; got {_described(value)}.")
    return value


def precision_of(like: PyTree, dtype: Any) -> float:
    """The relative rounding error of `dtype`, or of a coarser float in `like`."""
    floats = [
        leaf.dtype for leaf in jax.tree.leaves(like) if jnp.issubdtype(leaf.dtype, jnp.inexact)
    ]
    return max(float(jnp.finfo(each).eps) for each in [dtype, *floats])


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
            return (jnp if is_traced(flat) else np).concatenate(flat, lead)

        return cls(form.grouped(joined), form, trail)

    def opened(self) -> PyTree:
        """The tree. Known arrays are cut on the host, which compiles nothing."""
        traced, leaves = is_traced(self.groups), {}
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
