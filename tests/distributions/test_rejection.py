import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, SIGMAS, Z, assert_covers, assert_unbiased, flags, over_keys


def log_sech(x):
    return -jnp.log(jnp.cosh(x**2 - 1))


@pytest.mark.fast
def test_exactly_n_samples_at_the_known_rate():
    result = jax.jit(lambda key: mc.rejection_sample(key, log_sech, Z(), np.log(6), 100_000))(KEY)
    assert result.ok and result.samples.shape == (100_000,)
    assert result.acceptance_rate == pytest.approx(0.456234, abs=SIGMAS * 0.5 / 200_000**0.5)
    assert_unbiased(result.samples**2, 1.044146316)


def test_the_cost_is_near_n_over_the_rate():
    seen = []

    def log_target(x):
        jax.debug.callback(lambda: seen.append(1))  # Once a batch, since it takes no sample.
        return jnp.where(x < 0.05, 0.0, -np.inf)

    assert mc.rejection_sample(KEY, log_target, mc.Uniform(0.0, 1.0), 0.0, 2**14).ok
    assert len(seen) * 2**10 == pytest.approx(2**14 / 0.05, rel=0.06)


def test_multivariate_and_discrete_targets():
    square = mc.Uniform(-jnp.ones(2), 1.0)
    disc = mc.rejection_sample(
        KEY, lambda x: jnp.where((x**2).sum() < 1, 0.0, -np.inf), square, np.log(4), 5000
    )
    assert_unbiased((disc.samples**2).sum(1), 0.5)
    die = mc.rejection_sample(
        KEY, lambda i: jnp.log(i.astype(float)), mc.Categorical(jnp.ones(4)), np.log(12), 5000
    )
    assert die.ok and die.samples.dtype == np.int32
    assert_unbiased(die.samples, 14 / 6)


@pytest.mark.parametrize(
    ("log_target", "bound"),
    [(log_sech, 4.0), (lambda x: jnp.log(x) - x**2, 6.0), (lambda x: -np.inf + x, 6.0)],
)
@pytest.mark.slow
def test_a_low_envelope_a_nan_or_no_acceptance_ends_with_a_flag(log_target, bound):
    assert mc.Status.INVALID in flags(
        mc.rejection_sample(KEY, log_target, Z(), np.log(bound), 1000)
    )
    assert mc.Status.INVALID in flags(
        mc.expect(KEY, jnp.square, mc.Rejection(log_target, Z(), np.log(bound)), 1000)
    )


@pytest.mark.slow
def test_as_a_measure_and_its_normalizer():
    assert_covers(
        mc.expect(KEY, jnp.square, mc.Rejection(log_sech, Z(), np.log(6)), 20_000), 1.044146316
    )
    assert_covers(mc.log_normalizer(KEY, log_sech, Z(), 2**14), np.log(2.737401649), within=1e-3)


@pytest.mark.slow
def test_as_a_proposal_it_cuts_the_variance_about_four_times():
    wedge = mc.Rejection(lambda x: jnp.log((10 - 2 * x) / 25), mc.Uniform(0.0, 5.0), np.log(2))
    estimates = over_keys(
        lambda k: mc.integrate(
            k, lambda x: 4 / (1 + x**2), mc.Box(0.0, 5.0), 10_000, proposal=wedge
        ),
        40,
    )
    assert_unbiased(estimates.value, 4 * np.arctan(5))
    assert 32.4487 / np.median(estimates.stderr**2 * 1e4) == pytest.approx(4, rel=0.15)


def test_an_unnormalised_proposal_is_invalid():
    proposal = mc.Rejection(log_sech, Z(), np.log(6))
    assert mc.Status.INVALID in flags(mc.expect(KEY, jnp.cos, Z(), 1000, proposal=proposal))
