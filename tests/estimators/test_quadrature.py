import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
