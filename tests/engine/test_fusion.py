"""Rewriting an integrand for speed must not change what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

from jaxmc._engine.fusion import unrolled

pytestmark = pytest.mark.fast


@pytest.mark.parametrize(
    ("f", "size", "kept"),
    [
        (lambda x: x.sum() * jnp.cos(x).prod(), 8, 0),
        (lambda x: (x / 0.0).sum() + jnp.full(3, 2.0).sum(), 2, 0),
        (lambda x: x[:0].prod() + x[:1].sum(), 4, 2),
        (lambda x: x.reshape(2, 4).sum(0).prod(), 8, 1),
        (lambda x: (x > 0.5).sum(), 8, 1),
        (jnp.sum, 100, 1),
    ],
)
def test_only_short_float_reductions_are_written_out(f, size, kept, dtype):
    x = jnp.linspace(0.1, 1.0, size, dtype=dtype)
    closed = jax.make_jaxpr(f)(x)
    jaxpr = unrolled(closed.jaxpr)
    (value,) = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, closed.consts))(x)
    assert sum(e.primitive.name.startswith("reduce_") for e in jaxpr.eqns) == kept
    assert value.dtype == f(x).dtype
    np.testing.assert_allclose(value, f(x), rtol=size * np.finfo(dtype).eps)
