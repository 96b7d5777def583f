"""Draws that pile up on the last float before an edge, where the integrand is singular."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc as mc
from tests.support import KEY, assert_covers, flags, over_keys

N = 2**14


@pytest.mark.parametrize(
    ("f", "law", "exact", "sound", "lossy"),
    [
        (jnp.log, mc.Gamma, special.digamma, 0.3, 0.05),
        (lambda x: jnp.log1p(-x), lambda b: mc.Beta(1.0, b), lambda b: -1 / b, 0.9, 0.3),
        (lambda x: x**-0.005, lambda a: mc.PowerLaw(a - 1), lambda a: a / (a - 0.005), 0.5, 0.02),
    ],
    ids=["log at zero", "log at one", "weak pole"],
)
def test_a_singular_integrand_on_a_pile_is_right_or_flagged(f, law, exact, sound, lossy):
    assert_covers(mc.expect(KEY, f, law(sound), N), exact(sound))
    assert mc.Status.INVALID in flags(mc.expect(KEY, f, law(lossy), N))


def test_a_smooth_integrand_loses_nothing_on_a_pile():
    estimate = mc.expect(KEY, lambda x: 1 / (1 + x), mc.PowerLaw(-0.99), N)
    assert_covers(estimate, special.hyp2f1(1, 0.01, 1.01, -1))
    assert estimate.n <= N


def test_the_check_takes_only_what_the_method_can_spare():
    estimate = mc.expect(KEY, jnp.log1p, mc.PowerLaw(-0.5), 200, method=mc.Stratified(100))
    assert_covers(estimate, np.log(2) - 2 + np.pi / 2)
    assert estimate.n == 200


@pytest.mark.slow
def test_derivatives_and_differences_on_a_pile_are_flagged_and_float64_cures_them():
    def slope(shape):
        return mc.sensitivity(KEY, lambda x, a: jnp.log(x), lambda a: mc.PowerLaw(a - 1), shape, N)

    assert mc.Status.INVALID in flags(slope(0.05))
    assert mc.Status.INVALID in flags(mc.difference(KEY, jnp.sin, jnp.log, mc.PowerLaw(-0.95), N))
    with jax.enable_x64():
        assert_covers(slope(np.float64(0.05)), 0.05**-2)


def log_gamma(x, shape):
    return (shape - 1) * jnp.log(x) - x


def assert_void(estimate):
    assert mc.Status.INVALID in flags(estimate) and np.isnan(estimate.value)


def test_a_weighted_mean_on_a_pile_is_void_only_where_the_loss_matters():
    def means(target, proposal):
        both = lambda x, _: jnp.stack([x, jnp.log(x)])
        return mc.self_normalized(KEY, both, log_gamma, mc.Gamma(proposal), N, args=(target,))

    lossy = means(0.02, 0.02)
    assert_covers(lossy[0], 0.02)
    assert_void(lossy[1])
    # This target has no mass on the proposal's pile.
    assert_covers(means(0.5, 0.02), np.array([0.5, special.digamma(0.5)]), ok=False)
    assert_void(means(0.01, 0.02)[0])


@pytest.mark.slow
def test_a_normalizer_on_a_pile_is_void_only_if_its_weights_are_singular():
    def log_mass(shape):
        return mc.log_normalizer(KEY, log_gamma, mc.Gamma(0.02), N, args=(shape,))

    def evidence(power):
        return mc.evidence(KEY, lambda x: power * jnp.log(x), mc.Gamma(0.02), N)

    assert_covers(log_mass(0.02), special.gammaln(0.02))
    assert_covers(evidence(1.0), np.log(0.02))
    assert_void(log_mass(0.03))
    assert_void(evidence(0.01))


@pytest.mark.slow
def test_the_pile_of_a_proposal_counts_too():
    def integral(f):
        return mc.integrate(KEY, f, mc.Box(0.0, 1.0), N, proposal=mc.PowerLaw(-0.98))

    assert_covers(integral(lambda x: x**-0.98), 50.0)
    assert_void(integral(lambda x: x**-0.98 * (jnp.log(x) / 100)))


@pytest.mark.slow
def test_a_proposal_that_matches_a_pole_loses_nothing_beside_its_pile_with_any_key():
    options = {"proposal": mc.PowerLaw(-0.9), "method": mc.Plain()}
    run = lambda key: mc.integrate(key, lambda x: x**-0.9, mc.Box(0.0, 1.0), N, **options)
    assert_covers(over_keys(run, 200), 10.0)


@pytest.mark.slow
def test_a_short_run_finds_a_pile_with_every_key():
    def run(key, n, method):
        both = lambda x: jnp.stack([1 / (1 + x), jnp.log(x)])
        return mc.expect(key, both, mc.PowerLaw(-0.99), n, method=method)

    values = over_keys(lambda key: run(key, 256, mc.Sobol()).value, 100)
    assert np.isfinite(values[:, 0]).all() and np.isnan(values[:, 1]).all()
    assert_void(run(KEY, 200, mc.Stratified(100))[1])
