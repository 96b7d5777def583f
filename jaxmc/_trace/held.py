"""A user's function or object, kept by a measure or a control until a call reads it."""

from __future__ import annotations

from typing import Any

import jax

from jaxmc._core.checks import check_function
from jaxmc._core.module import PyTree, is_array


@jax.tree_util.register_static
class StaticValue:
    """Any object, static under `jit`: equal by value if it can be hashed, else by identity."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return hash(type(self.item))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StaticValue) or type(self.item) is not type(other.item):
            return False
        try:
            return self.item is other.item or self.item in {other.item}
        except TypeError:
            return False


class UserObject:
    """Any object as a pytree whose leaves are its arrays, so that its owner can cross `jit`.

    It refers to the object itself until JAX takes it apart, so a change in place is seen. Taken
    apart, it is a `structure` whose leaves are `arrays` and, where not None, `others`.
    """

    arrays: list[Any]
    structure: Any
    others: tuple[StaticValue | None, ...]

    def __init__(self, item: PyTree, *, floats: bool = False) -> None:
        self._item, self._floats = item, floats

    @classmethod
    def _of(cls, layout: Any, children: Any) -> UserObject:
        self = object.__new__(cls)
        (self.structure, self.others), (self.arrays,) = layout, children
        return self

    @classmethod
    def split(cls, tree: PyTree, *, numbers: bool = False, floats: bool = False) -> UserObject:
        """`tree` as it is now, taken apart.

        With `numbers`, Python numbers count as arrays, but for those inside a callable, such as an
        Equinox module's sizes and switches. With `floats`, every Python float does.
        """
        leaves, structure = jax.tree.flatten(tree)
        traced = [
            is_array(leaf)
            or (floats and isinstance(leaf, float))
            or (numbers and not callable(node) and type(leaf) in (int, float, complex))
            for node in jax.tree.leaves(tree, is_leaf=callable)
            for leaf in jax.tree.leaves(node)
        ]
        pairs = list(zip(leaves, traced, strict=True))
        others = tuple(None if kept else StaticValue(leaf) for leaf, kept in pairs)
        return cls._of((structure, others), [[leaf for leaf, kept in pairs if kept]])

    def now(self) -> UserObject:
        """The object as it is now, taken apart."""
        return UserObject.split(self._item, floats=self._floats) if "_item" in vars(self) else self

    def _flatten(self) -> tuple[list[Any], Any]:
        parts = self.now()
        children = [(jax.tree_util.GetAttrKey("arrays"), parts.arrays)]
        return children, (parts.structure, parts.others)

    def filled(self, arrays: list[Any]) -> PyTree:
        """The object that was taken apart, with other `arrays`."""
        rest = iter(arrays)
        leaves = [next(rest) if other is None else other.item for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)

    def unwrap(self) -> PyTree:
        """The object."""
        return self._item if "_item" in vars(self) else self.filled(self.arrays)

    def __getstate__(self) -> dict[str, Any]:
        # NumPyro orders its leaves by string hashes, which differ from one process to the next.
        return {"_item": self.unwrap(), "_floats": vars(self).get("_floats", False)}

    def __call__(self, *args: Any) -> Any:
        return self.unwrap()(*args)

    def __repr__(self) -> str:
        return repr(self.unwrap())


jax.tree_util.register_pytree_with_keys(UserObject, UserObject._flatten, UserObject._of)


def user_function(name: str, value: Any) -> UserObject:
    """A user's callable, to be read by each later call."""
    return value if isinstance(value, UserObject) else UserObject(check_function(name, value))
