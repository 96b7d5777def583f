"""Functions of conditional means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc as mc
from tests.support import (
    FEWEST_KEYS,
    KEY,
    UNIT,
    Z,
    assert_calibrated,
    assert_covers,
    assert_rate_at_most,
    assert_unbiased,
    flags,
    misses,
    over_keys,
)

pytestmark = pytest.mark.slow


def gain(key, noise, n=2**14, **options):
    """About a normal parameter, from one noisy measurement: log(1 + noise⁻²)/2."""

    def f(x, theta, noise):
        return norm.pdf(x[0] + noise * x[1], theta, noise)

    def g(x, evidence, noise):
        return norm.logpdf(noise * x[1], 0, noise) - jnp.log(evidence)

    return mc.nested(key, g, f, mc.Normal(jnp.zeros(2), 1.0), Z(), n, args=(noise,), **options)


def square(x, mean):
    return mean**2


def test_an_information_gain_and_its_gradient():
    def run(key):
        return jax.grad(lambda noise: ((est := gain(key, noise)).value, est), has_aux=True)(1.0)

    slopes, estimates = over_keys(run, 2 * FEWEST_KEYS)
    assert np.all(estimates.n <= 2**14)
    assert_rate_at_most(~estimates.ok, 0.05)
    assert_calibrated(estimates, np.log(2) / 2)
    assert_unbiased(slopes, -0.5)


def test_a_bias_that_remains_is_in_the_error_bar():
    """The conditional mean is zero, so a level shows only the bias of its inner samples."""
    noise = mc.Simulator(jax.random.normal)
    estimates = over_keys(lambda key: mc.nested(key, square, lambda x, y: y, Z(), noise, 2**14), 64)
    assert_rate_at_most(misses(estimates, 0.0), 0.07)
    assert np.median(estimates.diagnostics.bias) == pytest.approx(1 / 32, rel=0.3)
    assert np.all(estimates.stderr >= estimates.diagnostics.bias)


def test_a_bias_that_does_not_fall_is_flagged():
    """The mean of the squares of Cauchy variates grows with their number."""
    noise = mc.Simulator(jax.random.cauchy)

    def run(key):
        return mc.nested(key, lambda x, m: jnp.abs(m) ** 0.1, lambda x, y: y**2, Z(), noise, 2**14)

    assert_rate_at_most(over_keys(run, FEWEST_KEYS).ok, 0.1)


def test_an_inner_law_that_depends_on_x_with_pytrees_and_a_proposal():
    def f(x, y):
        return {"first": y, "second": y**2}

    def g(x, mean):
        return mean["second"] - mean["first"] ** 2, mean["first"] ** 2

    def inner(x):
        return mc.Uniform(x, x + 1)

    est = mc.nested(KEY, g, f, Z(), inner, 2**13, proposal=mc.Normal(0.0, 1.5), method=mc.Plain())
    assert_covers(est, (1 / 12, 1.25), within=0.1)


def test_faults_within_are_not_passed_over():
    def run(shift, scale):
        def inner(x):
            return mc.Normal(0.0, scale + x)

        outer = mc.Uniform(0.0, 1.0)
        return mc.nested(
            KEY, lambda x, m: m > 0, lambda x, y: jnp.log(y + shift), outer, inner, 2**10
        )

    nan, invalid = jax.vmap(run)(jnp.array([1.0, 100]), jnp.array([1.0, -0.5]))
    assert mc.Status.NONFINITE in flags(nan) and mc.Status.INVALID in flags(invalid)
    assert np.isnan([nan.value, invalid.value]).all()


def test_inner_draws_that_pile_up_where_f_is_singular_are_caught():
    def run(shape):
        return mc.nested(KEY, square, lambda x, y: jnp.log(y), Z(), mc.Gamma(shape), 2**12)

    sound, piled = jax.vmap(run)(jnp.array([2.0, 0.02]))
    assert_covers(sound, (1 - np.euler_gamma) ** 2)
    assert mc.Status.INVALID in flags(piled) and np.isnan(piled.value)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"n": 1000}, ValueError, "n >= 1,024"),
        ({"inner": UNIT()}, TypeError, "probability distribution"),
        ({"inner": lambda x: UNIT()}, TypeError, "probability distribution"),
        ({"proposal": mc.Uniform(0.0, 1.0)}, ValueError, "positive everywhere"),
        ({"method": mc.Vegas()}, ValueError, "beforehand"),
    ],
)
def test_refusals(changes, error, words):
    with pytest.raises(error, match=words):
        mc.nested(KEY, square, jnp.add, **{"outer": Z(), "inner": Z(), "n": 2**10} | changes)
