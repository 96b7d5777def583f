"""Immutable pytree objects, and stacks of pytrees."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.tracing import is_traced

PyTree = Any


def is_array(leaf: object) -> bool:
    """Whether `leaf` is a JAX or NumPy array (a tracer or a NumPy scalar too)."""
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)


def is_real(leaf: Any) -> bool:
    """Whether `leaf` is an array of floats, or the shape of one."""
    shaped = is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    return shaped and jnp.issubdtype(leaf.dtype, jnp.floating)


def size_of(tree: PyTree) -> int:
    """How many numbers its arrays hold, or its shapes stand for."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def arrays_apart(tree: PyTree) -> tuple[list[Array], Callable[[list[Array]], PyTree]]:
    """The JAX arrays in `tree`, and a function that holds none and puts others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    others = [None if isinstance(leaf, Array) else leaf for leaf in leaves]

    def filled(arrays: list[Array]) -> PyTree:
        rest = iter(arrays)
        return jax.tree.unflatten(structure, [next(rest) if o is None else o for o in others])

    return [leaf for leaf in leaves if isinstance(leaf, Array)], filled


class Module:
    """A pytree whose attributes are set once; those named in `_static` are not traced.

    Its leaves go by the names of its attributes: in their `_order`, which a class declares if users
    store its leaves, or else alphabetically.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    _order: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(self: Module) -> tuple[list[Any], Any]:
            own, names = self._fields()
            fields = sorted(own.items())
            traced = [(k, v) for k, v in fields if k not in names]
            if cls._order:
                traced.sort(key=lambda field: cls._order.index(field[0]))
            static = tuple((k, v) for k, v in fields if k in names)
            children = [(jax.tree_util.GetAttrKey(k), v) for k, v in traced]
            return children, (tuple(k for k, _ in traced), static)

        def unflatten(layout: Any, children: Any) -> Module:
            self = object.__new__(cls)
            vars(self).update(zip(layout[0], children, strict=True))
            vars(self).update(layout[1])
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _fields(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        """The attributes as JAX is to see them, and the names of the static ones."""
        return vars(self), self._static

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        fields = [f"{k}={v}" for k, v in sorted(vars(self).items()) if not k.startswith("_")]
        return f"{type(self).__name__}({', '.join(fields)})"

    def _replace(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other


class UserModule(Module):
    """A `Module` that users subclass. An attribute that holds no array or float is static.

    But whole numbers that it `_takes_floats` for become floats: `jax.grad` would hand a static
    parameter back as it is, in the place of its derivative.
    """

    def _takes_floats(self, name: str, static: set[str]) -> bool:
        """Whether this attribute, one of those that would be `static`, is a parameter."""
        return False

    def _settle(self) -> None:
        def is_leaf(item: Any) -> bool:
            return is_array(item) or isinstance(item, float | complex)

        held = {name: jax.tree.leaves(value) for name, value in vars(self).items()}
        static = {name for name, items in held.items() if not any(map(is_leaf, items))}
        whole = [name for name, items in held.items() if set(map(type, items)) == {int}]
        static |= {"_settled", *self._static}
        floats = [n for n in whole if n not in self._static and self._takes_floats(n, static)]
        vars(self).update(_settled=tuple(sorted(static.difference(floats))), _floats=floats)

    def _fields(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        # It is settled when first asked, since JAX may later put anything in place of a leaf.
        if "_settled" not in vars(self):
            self._settle()
        own = dict(vars(self))
        floats = {name: jax.tree.map(float, own[name]) for name in own.pop("_floats", ())}
        return own | floats, own["_settled"]


def form_of(tree: PyTree) -> Hashable:
    """The structure of `tree`, and the shape and type of each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """Each leaf with a new first axis. Known ones are joined on the host, to compile nothing."""

    def stack(*leaves: Any) -> Any:
        traced = is_traced(leaves)
        return jnp.stack(leaves) if traced else np.stack(leaves)

    return jax.tree.map(stack, *trees)
