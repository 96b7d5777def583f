import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc as mc
from tests.support import UNIT, cube


def order(f, dim, exact, rule, **options):
    """Minus the slope of log error against log points, between 8 and 32 intervals an axis."""
    closed = rule not in ("riemann", "midpoint")
    coarse, fine = (
        abs(mc.quadrature(f, cube(dim), m + closed, rule=rule, **options) - exact) for m in (8, 32)
    )
    return np.log(coarse / fine) / np.log(4.0**dim)


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize(
    ("rule", "expected"), [("riemann", 1), ("midpoint", 2), ("trapezoid", 2), ("simpson", 4)]
)
def test_orders_are_those_of_theory(rule, expected, dim, x64):
    assert order(lambda x: jnp.exp(x.sum()), dim, (np.e - 1) ** dim, rule) == pytest.approx(
        expected / dim, rel=0.06
    )


def test_booles_rule_is_of_order_six_and_a_jump_leaves_order_one(x64):
    assert order(lambda x: jnp.exp(x[0]), 1, np.e - 1, "newton-cotes", order=4) == pytest.approx(
        6, rel=0.02
    )
    assert order(lambda x: x[0] < 1 / 3, 1, 1 / 3, "simpson") == pytest.approx(1, abs=0.05)


@pytest.mark.fast
def test_gauss_is_exact_on_polynomials_and_differentiable():
    def value(b):
        return mc.quadrature(
            lambda x: x[0] ** 5 * x[1], mc.Box(0.0, b), (3, 1), rule="gauss-legendre"
        )

    total, slope = jax.value_and_grad(value)(jnp.array([2.0, -1.0]))
    np.testing.assert_allclose([total, *slope], [16 / 3, 16, -32 / 3], rtol=1e-5)


@pytest.mark.slow
def test_a_jump_and_a_kink_have_their_boundary_terms():
    def value(f):
        return lambda t: mc.quadrature(f, UNIT(), 101, rule="simpson", args=(t,))

    np.testing.assert_allclose(jax.grad(value(jnp.less))(0.3), 1, rtol=1e-4)
    ramp = value(lambda x, t: jnp.maximum(x - t, 0))
    np.testing.assert_allclose(jax.hessian(ramp)(0.3), 1, rtol=1e-4)


@pytest.mark.parametrize(
    ("box", "points", "rule", "advice"),
    [
        (lambda: cube(20), 100, "midpoint", r"1e\+40 points.*integrate"),
        (UNIT, 10, "simpson", "Try 11"),
        (UNIT, 10, "boole", "one of"),
        (UNIT, 10, "newton-cotes", "order="),
        (lambda: mc.Box(0.0, np.inf), 10, "midpoint", "finite"),
    ],
)
def test_a_grid_that_cannot_work_is_refused(box, points, rule, advice):
    with pytest.raises(ValueError, match=advice):
        mc.quadrature(jnp.sum, box(), points, rule=rule)


def tanh_sinh(f, lower, upper, points=200):
    return mc.quadrature(f, mc.Box(lower, upper), points, rule="tanh-sinh")


@pytest.mark.parametrize("wide", [True, False])
def test_tanh_sinh_integrates_poles_and_infinite_axes(wide):
    powers, inf = np.array([0.5, 0.6, 0.7, 0.8, 0.9][: 5 if wide else 3]), np.inf
    poles = special.gamma(1 - powers) * special.gammainc(1 - powers, 1)
    cases = [
        (lambda x: x ** -powers.astype(x.dtype) * jnp.exp(-x), 0.0, 1.0, poles),
        (jnp.log, 0.0, 1.0, -1),
        (jnp.log, 1.0, 0.0, 1),
        (lambda x: 1 / jnp.sqrt(-x), -4.0, 0.0, 4),
        (lambda x: jnp.exp(-x) / jnp.sqrt(x), 0.0, inf, np.pi**0.5),
        (lambda x: x**3 * jnp.exp(-x), inf, 0.0, -6),
        (jnp.exp, -inf, 1.0, np.e),
        (lambda x: 1 / (1 + x**2), -inf, inf, np.pi),
        (lambda x: jnp.exp(-x[1]) / jnp.sqrt(x[0]), [0.0, 0.0], [1.0, inf], 2),
    ]
    with jax.enable_x64(wide):
        for f, lower, upper, exact in cases:
            np.testing.assert_allclose(tanh_sinh(f, lower, upper), exact, 1e-10 if wide else 1e-5)


def test_tanh_sinh_has_derivatives_in_a_pole_and_in_the_bounds():
    def value(power, upper, start):
        return tanh_sinh(lambda x: x**-power, 0.0, upper) + tanh_sinh(jnp.exp, -jnp.inf, start)

    slopes = jax.jit(jax.grad(value, (0, 1, 2)))(0.5, 1.0, 1.0)
    np.testing.assert_allclose(slopes, [4, 1, np.e], 1e-5)


@pytest.mark.parametrize(
    ("f", "upper"),
    [(lambda x: (1 - x) ** -0.9, 1.0), (lambda x: 1 / x, 1.0), (lambda x: 1 / (1 + x), np.inf)],
)
def test_tanh_sinh_refuses_what_lies_beyond_the_floats(f, upper):
    with jax.enable_x64():
        with pytest.raises(ValueError, match="beyond the last floats"):
            tanh_sinh(f, 0.0, upper)
        assert np.isnan(jax.jit(lambda upper: tanh_sinh(f, 0.0, upper))(upper))
