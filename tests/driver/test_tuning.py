"""Derivatives of the error bar in what the integral does not depend on: right, or else NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.support import KEY, METHODS, SIGMAS, UNIT, Z, assert_unbiased, over_keys, sampled

N, PLAIN, STEP = 2**12, mc.Plain(), 1e-5


def assert_is_the_slope(function, at):
    """The gradient is the difference quotient on the same key, whose error is of order STEP²."""
    function = jax.jit(function)
    quotient = (function(at + STEP) - function(at - STEP)) / (2 * STEP)
    np.testing.assert_allclose(jax.jit(jax.jacrev(function))(at), quotient, rtol=1e-5)


def shifted_strata(mean, rate=1.0, method=PLAIN, **options):
    f, proposal = lambda z: jnp.exp(rate * z), mc.Normal(mean, 1.0)
    return mc.expect(KEY, f, Z(), N, proposal=proposal, method=method, **options)


@pytest.mark.parametrize(
    "name",
    sampled(
        ["plain", "antithetic", "stratified", "latin", "sobol", "lattice"], kept=["plain", "sobol"]
    ),
)
@pytest.mark.slow
def test_the_error_bar_has_its_derivative_in_the_proposal(name, x64):
    assert_is_the_slope(lambda mean: shifted_strata(mean, method=METHODS[name]).stderr, 0.6)


@pytest.mark.slow
def test_so_do_a_covariance_and_a_run_that_stops_early(x64):
    def covariance(mean):
        return shifted_strata(mean, jnp.array([0.5, 1.0]), covariance=True, rtol=1e-6).covariance

    assert_is_the_slope(covariance, 0.6)


@pytest.mark.slow
def test_second_derivatives_of_the_error_bar_have_their_mixed_terms(x64):
    slope, at = jax.jit(jax.grad(lambda p: shifted_strata(*p).stderr)), jnp.array([0.3, 0.8])
    quotients = [(slope(at + d) - slope(at - d)) / (2 * STEP) for d in STEP * np.eye(2)]
    np.testing.assert_allclose(jax.jacfwd(slope)(at), quotients, rtol=1e-5)
    in_rate = jax.grad(lambda rate, mean: shifted_strata(mean, rate).stderr)
    np.testing.assert_allclose(jax.grad(in_rate, 1)(0.8, 0.3), quotients[0][1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [PLAIN, mc.Sobol()], ids=str)
def test_ratios_have_it_too(method, x64):
    def errors(scale):
        given = lambda x: -((x - 1) ** 2), mc.Normal(0.5, scale), N
        mean = mc.self_normalized(KEY, jnp.sin, *given, method=method)
        return jnp.stack([mean.stderr, mc.log_normalizer(KEY, *given, method=method).stderr])

    assert_is_the_slope(errors, 1.0)


@pytest.mark.slow
def test_fixed_controls_have_it_too(x64):
    def error(p):
        controls = mc.Controls(lambda x: x ** p[1], 1 / (1 + p[1]), coefficients=p[0])
        return mc.integrate(KEY, jnp.exp, UNIT(), N, method=PLAIN, controls=controls).stderr

    for direction in np.eye(2):
        assert_is_the_slope(lambda t, d=direction: error(np.array([1.0, 2.0]) + t * d), 0.0)


@pytest.mark.slow
def test_the_variance_of_a_tail_probability_has_an_unbiased_gradient():
    """One sample's second moment is exp(m²) P(Z > 3 + m), and the samples cross the jump."""

    def variance(mean, key):
        proposal = mc.Normal(mean, 1.0)
        return (
            N * mc.expect(key, lambda z: z > 3, Z(), N, proposal=proposal, method=PLAIN).stderr ** 2
        )

    exact = np.exp(4) * (4 * stats.norm.sf(5) - stats.norm.pdf(5))
    slopes = over_keys(lambda key: jax.grad(variance)(2.0, key), 64)
    assert_unbiased(slopes, exact)
    assert SIGMAS * np.std(slopes) / 8 < abs(exact) / 4


def on_box(proposal, **options):
    return mc.integrate(KEY, jnp.exp, UNIT(), N, proposal=proposal, **options)


UNKNOWN = {
    "a jump under Sobol": lambda t: on_box(mc.Normal(t, 1.0)).stderr,
    "a moving edge": lambda t: on_box(mc.Uniform(0.0, 1 + t), method=PLAIN).stderr,
    "the effective sample size": lambda t: shifted_strata(t).diagnostics.ess,
    "a fitted map": lambda t: shifted_strata(0.0, t, method=mc.Vegas()).stderr,
    "fitted controls": lambda t: (
        shifted_strata(0.0, t, controls=mc.Controls(jnp.square, 1.0)).stderr
    ),
    "a difference": lambda t: (
        mc.difference(KEY, jnp.exp, jnp.sin, Z(), N, proposal=mc.Normal(t, 1.0)).stderr
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(UNKNOWN, kept=["a jump under Sobol", "a moving edge"]))
def test_a_derivative_that_would_lack_a_term_is_nan(name):
    assert np.isnan(jax.grad(UNKNOWN[name])(0.5))


@pytest.mark.slow
def test_that_leaves_the_gradient_of_the_value_at_zero():
    def both(t):
        est = on_box(mc.Mixture(jnp.stack([t, 1 - t]), [mc.Normal(t, 1.0), Z()]))
        return jnp.stack([est.value, est.stderr])

    for derivative in jax.jacfwd, jax.jacrev:
        np.testing.assert_array_equal(derivative(both)(0.5), [0, np.nan])


@pytest.mark.slow
def test_a_mesh_gives_the_same_derivative():
    mesh = jax.make_mesh((2,), ("samples",), devices=jax.devices()[:2])
    slopes = [jax.grad(lambda t, m=m: shifted_strata(t, mesh=m).stderr)(0.5) for m in (None, mesh)]
    np.testing.assert_allclose(*slopes, rtol=1e-4)
