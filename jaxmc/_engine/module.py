"""Immutable pytree objects, and a wrapper that lets any user object cross `jit`."""

from __future__ import annotations

import copy
from typing import Any, ClassVar, Self

import jax
import numpy as np

PyTree = Any


def is_array(leaf: object) -> bool:
    """Whether `leaf` is a JAX or NumPy array (a tracer or a NumPy scalar too)."""
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)


class Module:
    """A pytree whose attributes are set once; those named in `_static` are not traced."""

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(self: Module) -> tuple[list[Any], Any]:
            fields = sorted(vars(self).items())
            traced = [(k, v) for k, v in fields if k not in cls._static]
            static = tuple((k, v) for k, v in fields if k in cls._static)
            children = [(jax.tree_util.GetAttrKey(k), v) for k, v in traced]
            return children, (tuple(k for k, _ in traced), static)

        def unflatten(layout: Any, children: Any) -> Module:
            self = object.__new__(cls)
            vars(self).update(zip(layout[0], children, strict=True))
            vars(self).update(layout[1])
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        fields = [f"{k}={v}" for k, v in sorted(vars(self).items()) if not k.startswith("_")]
        return f"{type(self).__name__}({', '.join(fields)})"

    def _replace(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other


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
