"""Derivatives of programs in half precision accumulate in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, assert_covers

pytestmark = pytest.mark.fast
halves = pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])


def product(x, w):
    return w * x.astype(w.dtype)


@halves
@pytest.mark.long
def test_a_gradient_over_many_samples(half):
    def value(w):
        return mc.integrate(KEY, product, UNIT(), 2**26, args=(w,), method=mc.Plain()).value

    slope = jax.grad(value)(half(1))
    assert slope.dtype == half and float(slope) == pytest.approx(
        0.5, abs=float(jnp.finfo(half).eps)
    )


def layered(x, w):
    """A matrix product, a custom rule, a gather and a loop, whose integral is Σw / 2."""
    hidden = jax.nn.relu(jnp.full(2, x.astype(w.dtype)) @ w)[np.array([1, 0])]
    return jax.lax.scan(lambda total, h: (total + h, None), jnp.zeros((), w.dtype), hidden)[0]


@pytest.mark.long
def test_a_closure_through_a_small_network():
    def value(w):
        return mc.integrate(KEY, lambda x: layered(x, w), UNIT(), 2**26).value

    slope = jax.grad(value)(jnp.ones((2, 2), jnp.float16))
    np.testing.assert_allclose(slope.astype(float), 0.5, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [mc.Pathwise(), mc.Score(), mc.FiniteDifference(0.25)], ids=str
)
def test_the_sensitivity_to_a_parameter_of_the_measure(estimator):
    est = mc.sensitivity(
        KEY,
        lambda x, w: product(x, w),
        lambda w: mc.Normal(w, 1.0),
        jnp.bfloat16(1),
        2**18,
        estimator=estimator,
    )
    assert est.value.dtype == np.float32
    assert_covers(est, 2.0)  # The bar allows for the rounding of a bfloat16 output.
    assert est.value == pytest.approx(2.0, abs=0.05)
