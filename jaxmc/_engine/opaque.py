"""A wrapper that lets any object of a user cross `jit`."""

from __future__ import annotations

from typing import Any

import jax

from jaxmc._engine.module import Module, PyTree, is_array


class Pinned:
    """A hashable stand-in for any object: equal by value if it can be hashed, else by identity."""

    def __init__(self, item: Any) -> None:
        self.item = item
        try:
            hash(item)
            self._key = (type(item), id(item) if is_array(item) else item)
        except TypeError:
            self._key = (type(item), id(item))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pinned) and self._key == other._key


class Opaque(Module):
    """A user's callable or pytree, split into arrays, which are traced, and all the rest.

    With `numbers`, Python numbers are traced too, so that a new value compiles nothing. Those
    inside a callable (an Equinox module's sizes and switches) stay static either way.
    """

    _static = ("structure", "others")

    def __init__(self, tree: PyTree, *, numbers: bool = False) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        traced = [
            is_array(leaf)
            or (numbers and not callable(node) and type(leaf) in (int, float, complex))
            for node in jax.tree.leaves(tree, is_leaf=callable)
            for leaf in jax.tree.leaves(node)
        ]
        pairs = list(zip(leaves, traced, strict=True))
        self.arrays = [leaf for leaf, is_traced in pairs if is_traced]
        self.others = tuple(None if is_traced else Pinned(leaf) for leaf, is_traced in pairs)

    def unwrap(self) -> PyTree:
        """The object that was wrapped."""
        arrays = iter(self.arrays)
        leaves = [next(arrays) if other is None else other.item for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, *args: Any) -> Any:
        return self.unwrap()(*args)

    def __repr__(self) -> str:
        return repr(self.unwrap())
