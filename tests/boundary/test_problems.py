"""Derivatives with exact values, by `jax.grad` and by `sensitivity`, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from benchmarks.jumps import DISCOUNT, JUMPS, Jump, call, digital, normals, pdf
from tests.support import KEY, assert_covers, assert_honest, over_keys, sampled

N = 2**12
GAMMAS = {"call": (call, DISCOUNT * pdf(0.15) / 20), "digital": (digital, -3.283353e-4)}
SMOOTH = {
    "call": Jump(
        lambda z, p: (
            DISCOUNT * jnp.maximum(p[0] * jnp.exp(0.05 - p[1] ** 2 / 2 + p[1] * z) - 100, 0)
        ),
        normals(),
        (100.0, 0.2),
        (0.636830651, 37.52403469),
    ),
    "bound": Jump(
        lambda x, p: jnp.exp(p[1] * x),
        lambda p: mc.Box(-np.inf, p[0]),
        (1.5, 2.0),
        (np.exp(3), np.exp(3) / 2),
    ),
}


def check_both_ways(jump):
    est = jump.sensitivity(KEY, N)
    # The Asian's exact value is itself an estimate.
    assert_covers(est, jump.exact, slack=1e-8)
    slope = jax.grad(jump.value(KEY, N))(jump.at)
    for by_grad, value, stderr in zip(
        *map(jax.tree.leaves, (slope, est.value, est.stderr)), strict=True
    ):
        assert stderr < 0.02 * abs(value)
        # The two share their points, so they differ by less than two runs would.
        assert abs(by_grad - value) <= stderr + 1e-5 * abs(value)


@pytest.mark.fast
def test_the_derivative_of_a_probability():
    check_both_ways(JUMPS["sum"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    # Float32 is the harder, and each case takes long to compile.
    [(name, "float32") for name in (*JUMPS, *SMOOTH) if name not in ("sum", "barrier16")]
    + sampled(
        [("barrier16", "float32"), *((name, "float64") for name in ("asian", "floor", "bound"))],
        [("floor", "float64")],
    ),
    indirect=["dtype"],
)
def test_first_derivatives(name, dtype):
    check_both_ways((JUMPS | SMOOTH)[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [*sampled([("call", "float64")], []), *((name, "float32") for name in GAMMAS)],
    indirect=["dtype"],
)
def test_gammas(name, dtype):
    """Every line is the same line here, so that only rounding is left."""
    f, exact = GAMMAS[name]
    jump, rtol = Jump(f, normals(1), 100.0, None), 1e-4 if dtype == np.float32 else 1e-6
    np.testing.assert_allclose(jax.hessian(jump.value(KEY, 64))(100.0), exact, rtol)
    slope = jax.grad(lambda s: jump._replace(at=s).sensitivity(KEY, 64).value)(100.0)
    np.testing.assert_allclose(slope, exact, rtol)


@pytest.mark.slow
def test_a_gamma_with_an_error_bar_from_the_users_own_gradient():
    est = Jump(jax.grad(call, 1), normals(1), 100.0, None).sensitivity(KEY, N)
    assert_covers(est, GAMMAS["call"][1], within=1e-5)


@pytest.mark.long
def test_the_error_bar_on_a_closed_boundary_is_honest():
    disc = JUMPS["disc"]
    assert_honest(over_keys(lambda key: disc.sensitivity(key, 2**11), 300), disc.exact)


@pytest.mark.slow
def test_a_conditioned_form_that_still_jumps():
    z, exact = mc.Normal(0.0, 1.0), JUMPS["least"].exact
    g = mc.rao_blackwellize(lambda *_: 1.0, z, where=lambda x, y, s: jnp.minimum(s + x, s + x + y))
    assert_covers(mc.sensitivity(KEY, g, z, 0.0, 2**10), exact, within=3e-3)
