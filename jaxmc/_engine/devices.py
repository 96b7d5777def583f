"""Running an estimator on every device of a mesh.

Each device runs the whole estimator on replicated inputs, but folds only its own share of the
batches. Points are made where they are used, from the seed, so pooling is the only traffic.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._engine.module import PyTree


def replicated(function: Callable[..., PyTree], mesh: Mesh | None) -> Callable[..., PyTree]:
    """`function`, run by every device of `mesh`."""
    if mesh is None:
        return function

    def advised(*args: Any) -> PyTree:
        try:
            return function(*args)
        except (ValueError, NotImplementedError) as error:
            if "shard_map" in str(error) or "AbstractMesh" in str(error):
                error.add_note(
                    "With mesh=, a function cannot close over an array that already lives on the "
                    "mesh, as results and gradients do. Pass that array through args= instead."
                )
            raise

    # With check_vma, any loop in a user's integrand would need annotating.
    everywhere = PartitionSpec()
    return jax.shard_map(
        advised, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )


def on_each_device(
    work: Callable[[Array], PyTree], pool: Callable[[PyTree, Any], PyTree], mesh: Mesh | None
) -> PyTree:
    """Within `replicated`: run `work(device_number)`, then `pool(result, axis_names)`."""
    if mesh is None:
        return work(jnp.zeros((), np.int32))
    return pool(work(lax.axis_index(mesh.axis_names)), mesh.axis_names)


def on_first_device(work: Callable[[], Array], mesh: Mesh | None) -> Array:
    """Within `replicated`: the int32 that `work()` gives on one device, told to all."""
    if mesh is None:
        return work()
    return on_each_device(
        lambda device: lax.cond(device == 0, work, lambda: np.int32(0)), lax.psum, mesh
    )
