"""Evidence, and the posterior that the same search fits."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxmc as mc
from jaxmc import problems
from tests.support import (
    FEWEST_KEYS,
    KEY,
    assert_calibrated,
    assert_covers,
    assert_rate_at_most,
    assert_unbiased,
)


def over_keys(f, prior, n, count=FEWEST_KEYS):
    def run(i):
        keys = jax.random.split(KEY, count)
        return lax.map(lambda key: mc.evidence(key, f, prior, n, args=(i,)), keys)

    return jax.jit(run)


@pytest.mark.long
def test_shells_keep_both_modes():
    shells = problems.evidence()["shells20"]
    assert shells.exact == pytest.approx(-36.086548)
    est = over_keys(lambda x, i: shells.f(x), shells.measure, 2**17)(0)
    # To lose one of the two would be an error of log 2.
    assert_calibrated(est, shells.exact)
    assert_rate_at_most(~est.ok | (est.stderr > 0.02), 0.05)


@pytest.mark.long
def test_regressions_do_not_underflow():
    table = problems.evidence()
    both = table["linear10"], table["logistic10"]
    for i, p in enumerate(both):
        est = mc.evidence(
            KEY, lambda x, i: lax.switch(i, [p.f for p in both], x), p.measure, 2**16, args=(i,)
        )
        assert_covers(est, p.exact, within=0.002, slack=2e-4)


@pytest.mark.long
def test_many_modes_a_ridge_a_wall_and_faults_on_a_bounded_prior():
    def eggbox(x):
        return (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5

    area = 2 * math.log(10 * math.pi)
    cases = [
        (eggbox, 235.85594),
        (lambda x: norm.logpdf(x[0], 15) + norm.logpdf(x[1], 1 + (x[0] - 15) ** 2, 0.1), -area),
        (lambda x: jnp.where((x > 9).all(), -(x - 9).sum() * 20, -np.inf), -math.log(400) - area),
        (lambda x: norm.logpdf(lax.stop_gradient(x), 20, 0.05).sum(), -area),
    ]
    faulty = {
        mc.Status.NO_SIGNAL: lambda x: x[0] - np.inf,
        mc.Status.NONFINITE: lambda x: jnp.log(x[0] - 1),
    }
    functions = [*(f for f, _ in cases), *faulty.values()]
    prior = mc.Uniform(jnp.zeros(2), 10 * math.pi)
    run = over_keys(lambda x, i: lax.switch(i, functions, x), prior, 2**17)
    for i, (_, exact) in enumerate(cases):
        est = run(i)
        assert_unbiased(est.value, exact, slack=1e-4)
        assert_calibrated(est, exact)
        assert_rate_at_most(~est.ok | (est.stderr > 0.01), 0.05)
    for i, flag in enumerate(faulty, len(cases)):
        assert np.all(run(i).status & flag.value)


@pytest.mark.slow
def test_the_gradient_reaches_a_hierarchical_prior_on_a_mesh(x64):
    y, mesh = np.array([1.0, 2.5, 0.5]), jax.make_mesh((2,), ("a",), devices=jax.devices()[:2])

    def log_evidence(spread):
        prior = mc.Chain(mc.Normal(0.0, 2.0), lambda mean: mc.Normal(mean * jnp.ones(3), spread))
        est = mc.evidence(KEY, lambda x: norm.logpdf(y, x[1], 0.01).sum(), prior, 2**14, mesh=mesh)
        return est.value, est

    def exact(spread):
        cov = 4 + (spread**2 + 1e-4) * jnp.eye(3)
        return jax.scipy.stats.multivariate_normal.logpdf(y, np.zeros(3), cov)

    slope, est = jax.jit(jax.grad(log_evidence, has_aux=True))(0.7)
    assert_covers(est, float(exact(0.7)), within=0.01)
    # The score has a deviation near 3, and there are 8,192 samples.
    assert slope == pytest.approx(float(jax.grad(exact)(0.7)), abs=0.17)


@pytest.mark.slow
def test_a_posterior_on_a_numpyro_prior_goes_on_to_self_normalized(their_promotion_rules):
    prior = pytest.importorskip("numpyro.distributions").HalfNormal(2.0)

    def log_likelihood(scale):
        return -2000 * jnp.log(scale) - 9000 / scale**2

    def moment(power):
        def density(s):
            return stats.halfnorm.pdf(s, 0, 2) * math.exp(3200 - 2000 * math.log(s) - 9000 / s**2)

        return integrate.quad(lambda s: s**power * density(s), 2, 4, points=[3])[0]

    def log_joint(scale):
        return log_likelihood(scale) + prior.log_prob(scale)

    posterior = mc.fit_proposal(KEY, log_likelihood, prior, 4096, target="log")
    posterior = pickle.loads(pickle.dumps(posterior))
    est = mc.self_normalized(KEY, lambda scale: scale, log_joint, posterior, 4096)
    assert_covers(est, moment(1) / moment(0), within=1e-3)
    assert est.diagnostics.log_normalizer == pytest.approx(math.log(moment(0)) - 3200, abs=0.03)
    grid = np.linspace(2.5, 3.5, 1001, dtype=np.float32)
    assert 0.9 < np.exp(jax.vmap(posterior.log_prob)(grid)).sum() / 1000 < 1
