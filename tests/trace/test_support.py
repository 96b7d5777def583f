"""The limit state behind an integrand that is zero outside some region."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._trace.program import Program
from jaxmc._trace.support import limit_state_behind


@pytest.mark.fast
@pytest.mark.parametrize(
    "f",
    [
        lambda x: x.sum() > 1,
        lambda x: (x[0] < 0) & ~(x[1] >= 0.5) | (x[2] > 1),
        lambda x: (x > -0.5).all().astype(float) / 3,
        lambda x: jnp.where(x[0] * x[1] > 0.2, 0.0, jnp.exp(x[2])),
        lambda x: 2 * jnp.maximum(jnp.exp(x).mean() - 1.5, 0),
    ],
)
def test_the_limit_state_is_positive_just_where_the_integrand_is_not_zero(f):
    x = np.random.default_rng(0).normal(size=(200, 3)).astype(np.float32)
    program = Program.of(f, x[0])
    levels, values = jax.jit(
        jax.vmap(lambda x: (limit_state_behind(program, x), f(x).astype(bool)))
    )(x)
    np.testing.assert_array_equal(levels > 0, values)
    assert len(np.unique(levels)) == len(x)


@pytest.mark.fast
def test_an_integrand_with_a_background_has_no_limit_state():
    x = jnp.ones(3)
    assert (
        limit_state_behind(Program.of(lambda x: x[1] + jnp.where(x[0] > 0, 1.0, 0.0), x), x) is None
    )
