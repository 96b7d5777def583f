"""Outputs that each have switches of their own, as the pixels of an image do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from benchmarks import small
from jaxmc._trace.elements import element
from jaxmc._trace.program import Program
from tests.support import assert_unbiased, cube, over_keys

TABLE = np.arange(24, dtype=np.float32).reshape(2, 3, 4) / 7
PROGRAMS = {
    "broadcast": lambda x: jnp.where(x[0] < TABLE, jnp.sin(TABLE * x[1]), x[2]),
    "reduced": lambda x: ((TABLE - x[None, :, None]) ** 2).sum(1).T,
    "sliced": lambda x: (TABLE * x[0])[1, ::2, 1:].reshape(3, 2),
    "joined": lambda x: jnp.concatenate(
        [jnp.stack([TABLE[0] * x[0], TABLE[1] + x[1]], -1).ravel(), x]
    ),
    "product": lambda x: jnp.einsum("abc,adb->acd", TABLE * x[0], TABLE.transpose(0, 2, 1) + x[1]),
    "mapped": lambda x: jax.vmap(lambda row: jnp.linalg.norm(row - x))(TABLE.reshape(8, 3)),
    "no rule": lambda x: jnp.sort(jnp.cumsum(TABLE * x[0], 1), 2) * jax.nn.relu(TABLE - x[1]),
}


@pytest.mark.fast
@pytest.mark.parametrize("name", PROGRAMS)
def test_an_element_is_that_of_the_whole_and_needs_less(name):
    x = np.float32([0.9, -0.4, 1.7])
    program = Program.of(lambda x: PROGRAMS[name](x).ravel(), x)
    numbers = np.arange(program.like.size, dtype=np.int32)
    each = jax.jit(jax.vmap(lambda number: element(program, number, x)))(numbers)
    np.testing.assert_allclose(each[:, 0], program(x), rtol=1e-5, atol=1e-6)
    one = Program.of(lambda x: element(program, jnp.int32(0), x), x)
    assert (one.jaxpr.footprint() <= 3) == (name != "no rule")


@pytest.mark.slow
def test_the_gradient_of_an_image_is_right_and_as_precise_as_its_pixels_alone():
    corners = np.stack(np.meshgrid(*2 * [np.arange(8, dtype=np.float32) / 8]), -1)
    theta = np.float32([0.45, 0.52, 0.3, 0.66])

    def brightness(theta, key):
        return mc.integrate(
            key, small.disc_behind_wall, cube(2), 256, args=(theta, corners)
        ).value.mean()

    slopes = over_keys(lambda k: jax.grad(brightness)(theta, k), 16)
    chord, angle = 2 * (0.3**2 - 0.21**2) ** 0.5, np.arccos(0.21 / 0.3)
    assert_unbiased(slopes, [-chord, 0, 0.6 * (np.pi - angle), chord - 0.3], slack=1e-3)
    # Lines that all pixels share leave 0.1 or more, and a vmap of calls leaves 0.006.
    assert np.all(slopes.std(0) < 0.012)
