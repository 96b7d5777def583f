"""Quantiles and expected shortfalls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmc as mc
from tests.support import (
    FEWEST_KEYS,
    KEY,
    METHODS,
    UNIT,
    Z,
    assert_calibrated,
    assert_covers,
    assert_rate_at_most,
    assert_unbiased,
    flags,
    over_keys,
    sampled,
)

LEVELS, FAR = np.array([0.05, 0.5, 0.99]), 1 - 1e-6
WEIGHTS = np.array([0.3, 0.4], np.float32)  # Their sum of normals has the deviation 1/2.


def pair():
    return mc.Normal(jnp.zeros(2), 1.0)


def lognormal(z, weights=WEIGHTS):
    return jnp.exp(z @ weights)


def exact(estimator, q):
    z = stats.norm.ppf(q)
    shortfall = np.exp(1 / 8) * stats.norm.sf(z - 0.5) / (1 - q)
    return np.exp(z / 2) if estimator is mc.quantile else shortfall


def exact_gradient(estimator, q):
    z, t = stats.norm.ppf(q), exact(mc.quantile, q)
    shortfall = exact(estimator, q) / 2 + t * stats.norm.pdf(z) / (1 - q)
    return 2 * WEIGHTS * (z * t if estimator is mc.quantile else shortfall)


BOTH = pytest.mark.parametrize("estimator", [mc.quantile, mc.expected_shortfall])


@BOTH
@pytest.mark.parametrize("name", sampled(METHODS, ["sobol", "plain", "stratified"]))
@pytest.mark.slow
def test_the_error_bar_covers(estimator, name):
    def run(key):
        return estimator(key, lognormal, pair(), 2**13, q=LEVELS, method=METHODS[name])

    estimates = over_keys(run, 2 * FEWEST_KEYS)
    # One map of each axis serves both tails badly, and now and then leaves one to a single sample.
    assert_rate_at_most(~estimates.ok, 0.2 if "vegas" in name else 0.02)
    assert_calibrated(estimates[np.flatnonzero(estimates.ok)], exact(estimator, LEVELS))
    # Nor is it wider than that of independent draws should be, at the median.
    assert np.median(estimates.stderr[:, 1]) < 2 * 0.63 / 2**6.5


@pytest.mark.slow
def test_atoms_come_out_exactly():
    q = np.array([0.01, 0.3, 0.5, 0.9, 0.98])
    est = mc.quantile(KEY, lambda k: 0.1 * k.astype(float), mc.Poisson(3.0), 2**14, q=q)
    np.testing.assert_allclose(est.value, 0.1 * stats.poisson.ppf(q, 3), rtol=2e-7)
    assert est.ok and (est.stderr < 1e-6).all()


@pytest.mark.slow
def test_a_level_between_two_atoms_has_both_in_its_interval():
    def run(key):
        return mc.quantile(key, jnp.positive, mc.Bernoulli(0.5), 2**10, q=0.5, method=mc.Plain())

    low, high = over_keys(run, 128).interval()
    assert_rate_at_most((low > 1e-6) | (high < 1 - 1e-6), 0.05)


@pytest.mark.slow
def test_a_shortfall_counts_a_share_of_an_atom():
    def shortfall(loss):
        est = mc.expected_shortfall(KEY, lambda z: jnp.maximum(z, loss), Z(), 2**14, q=0.6)
        return est.value, est

    (_, est), slope = jax.value_and_grad(shortfall, has_aux=True)(1.0)
    share = (0.4 - stats.norm.sf(1)) / 0.4
    assert_covers(est, share + stats.norm.pdf(1) / 0.4, within=1e-3)
    assert slope == pytest.approx(share, abs=32 / 2**14 / 0.4)  # A point in each replicate.


@pytest.mark.slow
@given(st.floats(-30, 30), st.floats(-1e3, 1e3), st.floats(0.01, 0.99))
def test_any_scale_and_place(power, place, q):
    scale = np.float32(10**power)
    est = mc.quantile(KEY, jnp.positive, mc.Normal(place * scale, scale), 2**13, q=q)
    assert_covers(est, float(scale) * (place + stats.norm.ppf(q)), within=0.1 * scale)


@pytest.mark.long
def test_a_quantile_that_the_pilot_cannot_see():
    """It is 3e-19 of the median, and several times nearer to zero than any of the pilot's."""
    q = 1e-5
    est = mc.quantile(KEY, lambda z: jnp.exp(10 * z), Z(), 2**24, q=q)
    truth = np.exp(10 * stats.norm.ppf(q))
    assert_covers(est, truth, within=truth)


@BOTH
@pytest.mark.slow
def test_what_the_samples_cannot_see_is_flagged(estimator):
    est = estimator(KEY, lognormal, pair(), 2**13, q=np.array([0.5, 1 - 4e-4, 1 - 1e-9]))
    assert list(map(flags, est)) == [0, mc.Status.HEAVY_TAIL, mc.Status.NO_SIGNAL]
    np.testing.assert_array_equal(np.isnan(est.value), [False, False, True])


@pytest.mark.slow
def test_a_shortfall_of_infinite_variance_is_flagged():
    def run(key):
        return mc.expected_shortfall(key, lambda u: u**-0.8, mc.Uniform(0.0, 1.0), 2**14, q=0.9)

    assert_rate_at_most(over_keys(run, FEWEST_KEYS).ok, 0.1)


@pytest.mark.slow
def test_the_bias_of_many_short_runs_is_flagged_once_they_are_merged():
    runs = over_keys(lambda key: mc.quantile(key, jnp.positive, Z(), 2**8, q=0.9), 2**9)
    merged = mc.merge(*jax.tree.map(np.asarray, runs))
    assert abs(merged.value - stats.norm.ppf(0.9)) < merged.diagnostics.bias + 4 * merged.stderr
    assert mc.Status.NOT_CONVERGED in flags(merged)


@pytest.mark.slow
def test_bad_values():
    def run(q, bad):
        return mc.quantile(KEY, lambda z: jnp.where(z > 1, bad, z), Z(), 2**10, q=q)

    q, bad = jnp.array([0.5, 0.5, 0.95, 1.0, -0.1]), jnp.array([np.inf, np.nan, np.inf, 0, 0])
    est = jax.vmap(run)(q, bad)
    assert_covers(est[0], 0.0)
    assert all(mc.Status.NONFINITE in flags(own) for own in est[1:3])
    assert all(mc.Status.INVALID in flags(own) for own in est[3:])
    assert not np.isfinite(est.value[1:]).any()


@BOTH
@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        *(({"q": q}, ValueError, "strictly between") for q in (0, 1.0, 99, np.nan, [0.5, -1])),
        ({"q": np.full((2, 2), 0.5)}, ValueError, "vector"),
        ({"f": lambda z: jnp.stack([z, z])}, ValueError, "one real number"),
        ({"measure": UNIT()}, TypeError, "probability distribution"),
        ({"n": 4}, ValueError, "n >= 8"),
    ],
)
def test_refusals(estimator, changes, error, words):
    with pytest.raises(error, match=words):
        estimator(KEY, **{"f": jnp.sin, "measure": Z(), "n": 64, "q": 0.5} | changes)


@pytest.mark.parametrize("estimator", sampled([mc.quantile, mc.expected_shortfall], [mc.quantile]))
@pytest.mark.slow
def test_auto_searches_both_far_tails(estimator):
    q = np.array([1e-6, 0.5, FAR])

    def run(key):
        return estimator(key, lognormal, pair(), 2**15, q=q, method=mc.Auto())

    estimates = jax.lax.map(run, jax.random.split(KEY, FEWEST_KEYS))
    assert_rate_at_most(~estimates.ok, 0.05)
    ok = np.asarray(estimates.ok)
    errors = np.abs(np.asarray(estimates.value) - exact(estimator, q))[ok]
    assert_rate_at_most(errors > 3 * np.asarray(estimates.stderr)[ok], 0.02)
    assert np.all(np.median(errors, 0) < 0.02 * exact(estimator, q))


@BOTH
@pytest.mark.slow
def test_a_proposal(estimator):
    def run(key):
        return estimator(key, lognormal, pair(), 2**12, q=FAR, proposal=mc.Normal(9 * WEIGHTS, 1.0))

    estimates = over_keys(run, FEWEST_KEYS)
    assert_calibrated(estimates, exact(estimator, FAR))
    assert np.median(estimates.stderr) < 0.1


@pytest.mark.slow
def test_a_proposal_that_misses_the_tail_is_caught():
    est = mc.quantile(KEY, jnp.positive, Z(), 2**14, q=0.9, proposal=mc.Uniform(-3.0, 2.0))
    assert mc.Status.INVALID in flags(est) and np.isnan(est.value)


@BOTH
@pytest.mark.slow
def test_the_gradient_is_the_mean_slope_at_the_quantile(estimator):
    def gradient(key):
        def value(weights):
            return estimator(key, lognormal, pair(), 2**13, q=0.95, args=(weights,)).value

        return jax.grad(value)(WEIGHTS)

    gradients, truth = over_keys(gradient, 16), exact_gradient(estimator, 0.95)
    assert_unbiased(gradients, truth)
    # That of one order statistic errs by 60% and more.
    assert np.all(gradients.std(0) < 0.03 * truth)


@pytest.mark.slow
def test_the_gradient_at_an_atom_and_to_the_level():
    def value(floor, q):
        return mc.quantile(KEY, lambda z: jnp.maximum(z, floor), Z(), 2**13, q=q).value

    slopes = jax.vmap(jax.grad(value, (0, 1)), (None, 0))(0.5, jnp.array([0.5, 0.9]))
    density = stats.norm.pdf(stats.norm.ppf(0.9))
    np.testing.assert_allclose(slopes, [[1, 0], [0, 1 / density]], rtol=0.02, atol=1e-4)


@pytest.mark.slow
def test_the_gradient_where_samples_come_from_a_key():
    noise = mc.Simulator(lambda key: jax.random.normal(key, (2,)))

    def gradient(key):
        def value(weights):
            return mc.quantile(key, lognormal, noise, 2**14, q=0.9, args=(weights,)).value

        return jax.grad(value)(WEIGHTS)

    assert_unbiased(over_keys(gradient, 16), exact_gradient(mc.quantile, 0.9))


@pytest.mark.exhaustive
@pytest.mark.slow
@BOTH
def test_second_derivatives(estimator):
    def curvature(key):
        def value(a):
            return estimator(key, lambda z: a * z[0] + 0.8 * z[1], pair(), 2**13, q=0.9).value

        return jax.grad(jax.grad(value))(0.6)

    z = stats.norm.ppf(0.9)
    factor = z if estimator is mc.quantile else stats.norm.pdf(z) / 0.1
    assert_unbiased(jax.lax.map(curvature, jax.random.split(KEY, 16)), 0.64 * factor)


@pytest.mark.exhaustive
@pytest.mark.slow
@BOTH
def test_the_gradient_after_a_search(estimator):
    def gradient(key):
        options = {"q": FAR, "method": mc.Auto()}
        return jax.grad(
            lambda w: estimator(key, lognormal, pair(), 2**14, args=(w,), **options).value
        )(WEIGHTS)

    gradients = jax.lax.map(gradient, jax.random.split(KEY, 16))
    assert_unbiased(gradients, exact_gradient(estimator, FAR))


@pytest.mark.slow
def test_a_tolerance_and_a_covariance():
    q = np.array([0.4, 0.6])
    options = {"q": q, "atol": 0.02, "covariance": True, "method": mc.Plain()}
    est = mc.quantile(KEY, jnp.positive, Z(), 2**22, **options)
    assert_covers(est, stats.norm.ppf(q), within=0.011)
    assert est.n < 2**16
    # Fisher's transform of a correlation from 32 groups has the deviation 1/√29.
    correlation = est.covariance[0, 1] / est.stderr.prod()
    assert abs(np.arctanh(correlation) - np.arctanh(2 / 3)) < 4 / 29**0.5
