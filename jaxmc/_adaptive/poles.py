"""Finding the poles on the faces of the cube, and sending points through the map for them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._adaptive.loop import evaluator
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.design import PointGenerator, Points
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import uniforms
from jaxmc._proposals.power_map import DEPTHS, PowerMap, toward_faces
from jaxmc._trace.stages import stage


class Flattened(PointGenerator):
    """Another generator's weighted points, moved toward any `poles`."""

    def __init__(self, generator: PointGenerator, poles: PowerMap) -> None:
        self.generator, self.poles = generator, poles

    def batches(self, width: int) -> Callable[[Array], Points]:
        points = self.generator.batches(width)
        return lambda number: self.poles(points(number))


def find_poles(seed: Array, kernel: Kernel, shape: tuple[int, int]) -> tuple[PowerMap, Array]:
    """`PowerMap.fit`, from one round. In the `shape` of those of the race, it compiles nothing."""
    dim, dtype = kernel.space.dim, kernel.space.dtype
    v = uniforms(seed, dim, jnp.zeros((), np.int32), shape[0] * shape[1], dtype)
    u, z = (a.reshape(dim, *shape) for a in stage(_probed)(v))
    # A normal draw takes its own variate, which stays where it is: its tails are no poles.
    points = Points(u, jnp.ones_like(u[0]), z=None if kernel.space.bounded else z)
    seen = stage(evaluator(kernel))(points)
    return stage(PowerMap.fit)(seen, dim)


def _probed(v: Array) -> tuple[Array, Array]:
    return toward_faces(v), standard_quantile(v[:, np.arange(v.shape[1]) // (2 * DEPTHS)])
