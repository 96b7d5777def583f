import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc as mc
from tests.support import KEY, METHODS, UNIT, assert_covers, assert_unbiased, cube


def decay(x):
    return jnp.exp(-x)


@pytest.mark.parametrize("name", ["plain", "sobol", "stratified", "vegas"])
@pytest.mark.slow
def test_running_estimates_narrow_around_the_value(name):
    path = mc.running(KEY, decay, UNIT(), 2**15, method=METHODS[name])
    assert_covers(path, 0.632120559, ok=False)
    assert len(path.n) >= 5 and (np.diff(path.n) > 0).all() and 2**14 < path.n[-1] <= 2**15
    assert path.stderr[-1] < path.stderr[0] / 2


def test_each_running_estimate_is_the_integral_so_far():
    path = mc.running(KEY, decay, UNIT(), 5000, method=mc.Plain())
    values = np.exp(-np.asarray(mc.sample(KEY, mc.Uniform(0.0, 1.0), 5000), float))
    np.testing.assert_allclose(path.value, values.cumsum()[path.n - 1] / path.n, rtol=1e-6)


def test_compare_tabulates_errors_and_keeps_labels_as_text():
    def by(method):
        return lambda key: mc.integrate(key, jnp.exp, UNIT(), 1000, method=method)

    table = mc.compare(
        KEY, {"<b>plain": by(mc.Plain()), "pairs": by(mc.Antithetic())}, exact=np.e - 1, runs=400
    )
    plain, pairs = table.results.values()
    assert_unbiased((plain.values - (np.e - 1)) ** 2, 0.242036 / 1000)
    assert plain.mse == pytest.approx(plain.bias**2 + plain.variance * 399 / 400)
    assert plain.efficiency == 1 and plain.coverage == pytest.approx(0.95, abs=0.06)
    assert pairs.efficiency == pytest.approx(
        plain.mse * plain.seconds / (pairs.mse * pairs.seconds)
    )
    assert "<b>plain" in str(table) and "&lt;b&gt;plain" in table._repr_html_()


@settings(max_examples=200)
@given(
    st.sampled_from(["clt", "chebyshev", "hoeffding"]), st.floats(1e-4, 0.1), st.floats(0.5, 0.9999)
)
def test_size_error_and_confidence_are_inverses(bound, error, level):
    options = {"bound": bound, "std": 2.0, "span": 5.0}
    n = mc.sample_size(error, level=level, **options)
    assert mc.error_bound(n, level=level, **options) <= error * (1 + 1e-12)
    assert mc.error_bound(n - 1, level=level, **options) > error
    assert mc.confidence(n, mc.error_bound(n, level=level, **options), **options) == pytest.approx(
        level
    )


def test_known_sample_sizes():
    assert mc.sample_size(0.1, bound="chebyshev", std=1.0) == 2000
    assert mc.sample_size(0.1, bound="lipschitz", lipschitz=1.0, dim=4) == 20**4
    with pytest.raises(ValueError, match="span="):
        mc.sample_size(0.1, bound="hoeffding", std=1.0)


def test_the_lipschitz_bound_is_twice_the_error_on_a_ramp():
    error = 1.5 - float(mc.quadrature(jnp.sum, cube(3), 10, rule="riemann"))
    assert mc.error_bound(1000, bound="lipschitz", lipschitz=3**0.5, dim=3) == pytest.approx(
        2 * error, rel=1e-5
    )


def test_running_refuses_a_gradient():
    with pytest.raises(TypeError, match="no gradient"):
        jax.grad(lambda a: mc.running(KEY, lambda x: a * x, UNIT(), 256).value[-1])(1.0)
