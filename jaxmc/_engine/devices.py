"""Running an estimator on every device of a mesh.

Each device runs the whole estimator on replicated inputs, but folds only its own share of the
batches. Points are made where they are used, from the seed, so pooling is the only traffic.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._base.module import PyTree


def on_each_device(
    work: Callable[[Array], PyTree], pool: Callable[[PyTree, Any], PyTree], mesh: Mesh | None
) -> PyTree:
    """Run `work(device_number)`, then `pool(result, axis_names)`."""
    if mesh is None:
        return work(jnp.zeros((), np.int32))
    return pool(work(lax.axis_index(mesh.axis_names)), mesh.axis_names)


def on_first_device(work: Callable[[], Array], mesh: Mesh | None) -> Array:
    """The int32 that `work()` gives on one device, told to all."""
    if mesh is None:
        return work()
    return on_each_device(
        lambda device: lax.cond(device == 0, work, lambda: np.int32(0)), lax.psum, mesh
    )
