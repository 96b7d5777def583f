"""Running one function on every device of a mesh."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._engine.module import PyTree


def on_each_device(
    work: Callable[[Array], PyTree], pool: Callable[[PyTree, Any], PyTree], mesh: Mesh | None
) -> PyTree:
    """Run `work(device_number)` on every device, then `pool(result, axis_names)`.

    Points are made where they are used, from the seed, so the pooling is the only traffic.
    """
    if mesh is None:
        return work(jnp.zeros((), np.int32))

    def local() -> PyTree:
        return pool(work(lax.axis_index(mesh.axis_names)), mesh.axis_names)

    # With check_vma, any loop in a user's integrand would need annotating.
    return jax.shard_map(
        local, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), check_vma=False
    )()
