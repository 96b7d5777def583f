import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, assert_covers, assert_unbiased, flags, over_keys


def run(controls, f=jnp.exp, n=2**20, key=KEY):
    return mc.integrate(key, f, UNIT(), n, method=mc.Plain(), controls=controls)


@pytest.mark.fast
def test_the_textbook_coefficient_and_gain():
    est = run(mc.Controls(lambda x: x, 0.5))
    assert_covers(est, np.e - 1)
    assert est.diagnostics.coefficients[0] == pytest.approx(1.69031, rel=3e-3)
    assert est.diagnostics.variance_reduction == pytest.approx(61.4, rel=0.02)
    assert est.n == 2**20


def test_collinear_and_constant_controls_do_no_harm(dtype):
    est = run(mc.Controls(lambda x: [x, 1e6 * x, 1 - x, 3.0, 0.0], [0.5, 5e5, 0.5, 3.0, 0.0]))
    assert_covers(est, np.e - 1)
    assert est.diagnostics.variance_reduction == pytest.approx(61.4, rel=0.02)


def test_each_output_gets_its_own_coefficients():
    est = run(
        mc.Controls(lambda x: jnp.stack([x, x**2]), jnp.array([1 / 2, 1 / 3])),
        lambda x: {"a": jnp.stack([3 * x, x - x**2])},
    )
    np.testing.assert_allclose(est.diagnostics.coefficients["a"], [[3, 0], [1, -1]], atol=2e-3)
    assert_covers(est, {"a": np.array([1.5, 1 / 6])}, within=1e-5)


def test_given_coefficients_are_used_as_they_are():
    est = run(mc.Controls(lambda x: x, 0.5, coefficients=1.0))
    assert est.diagnostics.coefficients == 1
    assert est.stderr**2 * est.n == pytest.approx(0.242036 - 2 * 1.69031 / 12 + 1 / 12, rel=0.02)


def test_a_small_pilot_leaves_no_bias():
    controls = mc.Controls(lambda x: x**4, 0.2)
    assert_unbiased(over_keys(lambda key: run(controls, n=32, key=key).value, 50_000), np.e - 1)


def test_a_wrong_mean_is_invalid_and_a_missing_one_raises():
    assert flags(run(mc.Controls(lambda x: x, 0.51))) == mc.Status.INVALID
    with pytest.raises(ValueError, match="one mean for each"):
        run(mc.Controls(lambda x: [x, x**2], 0.5))
