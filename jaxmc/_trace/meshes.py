"""Running a program on a mesh: the one given as `mesh=`, or inside a user's own `shard_map`.

JAX writes an array's place on a mesh into its type. Our loops, and the user's function, are traced
with plain types, so the place is taken off on the way in and put back on the way out.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._core.module import PyTree
from jaxmc._trace.jaxpr import Equation


def _retyped(x: Any, axes: frozenset[Any]) -> Any:
    if axes and x.sharding.mesh.empty:  # As the zeros are that our own primitives give.
        x = x.update(sharding=x.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    return x.update(manual_axis_type=x.manual_axis_type.update(varying=axes))


# The identity, to a type that differs from one device to the next along `axes` and no others.
_retype = core.Primitive("jaxmc_retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, x, axes: [x])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda slope, x, axes: [_retype.bind(slope, axes=_varying([x.aval]))])


def _varying(avals: Iterable[Any]) -> frozenset[Any]:
    kinds = (getattr(aval, "manual_axis_type", None) for aval in avals)
    return frozenset().union(*(kind.varying for kind in kinds if kind is not None))


def on_mesh(
    function: Callable[..., PyTree],
    leaves: Sequence[Any],
    results: Sequence[Any],
    mesh: Mesh | None,
) -> PyTree:
    """`function(*leaves)`, run by every device of `mesh`, or of the `shard_map` that we are in.

    `results` are the abstract values that the programs among the leaves were traced to give.
    """
    if mesh is not None:
        # With check_vma, any loop in a user's integrand would need annotating.
        whole = PartitionSpec()
        options: Any = {"mesh": mesh, "in_specs": whole, "out_specs": whole, "check_vma": False}
        return jax.shard_map(function, **options)(*leaves)
    if not (axes := _varying([*map(jax.typeof, leaves), *results])):
        return function(*leaves)

    # Each input is first made to vary, so that the gradient to a shared one sums over devices.
    def plain(leaf: Any) -> Any:
        shared = tuple(axes - _varying([jax.typeof(leaf)]))
        return _retype.bind(lax.pcast(leaf, shared, to="varying"), axes=frozenset())

    outputs = function(*map(plain, leaves))
    return jax.tree.map(lambda leaf: _retype.bind(jnp.asarray(leaf), axes=axes), outputs)


def gathered(leaf: Any, mesh: Mesh | None) -> Any:
    """`leaf`, whole on each device of `mesh` if its type says that it is spread over others."""
    if mesh is None or not isinstance(leaf, jax.Array):
        return leaf
    own = jax.typeof(leaf).sharding.mesh
    if own.empty or own == mesh.abstract_mesh:
        return leaf
    return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))


def _is_foreign(sharding: Any) -> bool:
    """Whether `sharding` is on a mesh that our own `shard_map` has since replaced."""
    if not isinstance(sharding, NamedSharding) or sharding.mesh.empty:
        return False
    current = jax.sharding.get_abstract_mesh()
    return bool(current.manual_axes) and sharding.mesh.abstract_mesh != current


def traced_elsewhere(eqn: Equation) -> bool:
    """Whether the types in `eqn` place it otherwise than where it is now to run."""
    avals = (*eqn.inputs, *eqn.outputs)
    return bool(_varying(avals)) or any(_is_foreign(getattr(a, "sharding", None)) for a in avals)


def unplaced(params: dict[str, Any]) -> dict[str, None]:
    """The changes that take a foreign mesh out of a primitive's parameters."""
    return {name: None for name, value in params.items() if _is_foreign(value)}


def _placement(eqn: Equation, bodies: Any, operands: Sequence[Any]) -> Sequence[Any]:
    return operands if unplaced(eqn.params) else eqn.bind(*operands)


def _axis_index(eqn: Equation, bodies: Any, operands: Sequence[Any]) -> Sequence[Any]:
    (index,) = eqn.bind()
    return [_retype.bind(index, axes=frozenset()) if _varying([jax.typeof(index)]) else index]


RULES = {
    "pvary": lambda eqn, bodies, operands: operands,
    "axis_index": _axis_index,
    "reshard": _placement,
    "sharding_constraint": _placement,
}
