"""A posterior's evidence, means and draws, against closed forms and quadrature."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc as mc
from tests.support import (
    FEWEST_KEYS,
    KEY,
    RISK,
    SIGMAS,
    assert_calibrated,
    assert_covers,
    assert_rate_at_most,
)

pytestmark = pytest.mark.slow
N, WIDE = 2**14, 100.0
MEAN, SPREAD = 2 / (1 + WIDE**-2), (1 + WIDE**-2) ** -0.5


def normal(y, noise=1.0, centre=0.0, width=WIDE):
    """A normal mean, under a prior so wide that exp(x) overflows within it."""
    return mc.posterior(KEY, lambda x: norm.logpdf(y, x, noise), mc.Normal(centre, width), N)


def stacked(estimates):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *estimates)


@pytest.fixture(scope="module")
def post():
    return normal(2.0)


def test_one_search_gives_the_evidence_and_the_means(post):
    alone = mc.evidence(KEY, lambda x: norm.logpdf(2.0, x, 1.0), mc.Normal(0.0, WIDE), N)
    assert alone.value == post.log_evidence.value and str(alone) in repr(post)
    assert_covers(alone, stats.norm.logpdf(2, 0, np.hypot(1, WIDE)), within=2e-3)
    keys = jax.random.split(KEY, FEWEST_KEYS)
    means = stacked([post.expect(key, lambda x: jnp.stack([x, jnp.exp(x)]), N) for key in keys])
    assert_calibrated(means, np.array([MEAN, np.exp(MEAN + SPREAD**2 / 2)]))
    assert np.all(means.n <= N)
    assert_rate_at_most(~means.ok, 0.05)


def test_draws_follow_the_posterior_in_no_order_and_nearly_all_differ(post):
    draws = np.asarray(post.sample(KEY, 5000, chains=2), float)
    assert draws.shape == (2, 5000) and len(np.unique(draws)) > 9300
    # The weighted points that they come from add a tenth to their variance.
    distance = stats.kstest(draws.ravel(), stats.norm(MEAN, SPREAD).cdf).statistic
    assert distance < stats.kstwo.isf(RISK, 9000)
    assert abs(np.corrcoef(draws[0, 1:], draws[0, :-1])[0, 1]) < SIGMAS / 5000**0.5


def test_too_few_distinct_draws_raise_or_are_nan(post):
    def few(post):
        return post.sample(KEY, 4000, evaluations=1000)

    with pytest.raises(mc.EstimateError, match=r"of the 4,000 draws are distinct"):
        few(post)
    assert np.isnan(jax.jit(few)(post)).all()
    with pytest.raises(mc.EstimateError, match="Too few points"):
        post.sample(KEY, 1, evaluations=8)


def test_a_posterior_keeps_the_data_that_it_was_given():
    y = 2.0
    post = mc.posterior(KEY, lambda x: norm.logpdf(y, x, 1.0), mc.Normal(0.0, WIDE), N)
    y = 5.0
    assert_covers(post.expect(KEY, lambda x: jnp.stack([x, jnp.exp(x)]), N)[0], MEAN)
    with pytest.raises(TypeError, match="Store estimates and draws"):
        pickle.dumps(post)


def test_a_proposal_that_does_not_fit_is_flagged_with_advice():
    # A likelihood that is a thin, winding ridge in each of ten pairs.
    def ridges(x):
        return norm.logpdf(x[:10], jnp.sin(6 * x[10:]), 0.02).sum()

    post = mc.posterior(KEY, ridges, mc.Normal(jnp.zeros(20), 1.0), N)
    assert "MCMC" in repr(post) and not post.expect(KEY, jnp.sum, 256).ok
    with pytest.raises(mc.EstimateError, match="MCMC"):
        post.sample(KEY, 1000)


def test_a_mean_has_a_gradient_to_the_data_and_the_prior_and_draws_have_none():
    def f(x, bar):
        return jnp.where(x > bar, x + 1, x)

    def mean(y, centre, width, bar):
        return normal(y, 1.0, centre, width).expect(KEY, f, 2**16, args=(bar,)).value

    def exact(y, centre, width, bar):
        variance = 1 / (1 + width**-2)
        middle = variance * (y + centre / width**2)
        return middle + norm.sf(bar, middle, variance**0.5)

    given, every = (2.0, -1.0, 2.0, 1.0), range(4)
    # Each is the mean of a product whose deviation is under 2, over some 50,000 effective samples.
    slopes = jax.grad(mean, every)(*given)
    np.testing.assert_allclose(
        slopes, jax.grad(exact, every)(*given), atol=SIGMAS * 2 / 50_000**0.5
    )
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda y: normal(y, 1.0, -1.0, 2.0).sample(KEY, 8).sum())(2.0)


def test_a_batch_of_posteriors_leaves_jit_and_vmap():
    data = jnp.array([-3.0, 2.0])
    posts = jax.jit(jax.vmap(normal))(data)
    means = jax.vmap(lambda post: post.expect(KEY, lambda x: x, N))(posts)
    assert_covers(means, np.asarray(data) / (1 + WIDE**-2), within=0.01)


@pytest.mark.long
def test_eight_schools_from_its_numpyro_model(their_promotion_rules):
    pytest.importorskip("numpyro")
    from benchmarks.models import EFFECTS, SCHOOLS, schools

    model = mc.from_numpyro(schools, EFFECTS, centred=True)
    keys = jax.random.split(KEY, FEWEST_KEYS)
    posts = [mc.posterior(key, *model, 2**16) for key in keys]
    means = stacked(
        [post.expect(key, lambda s: s, 2**15) for key, post in zip(keys, posts, strict=True)]
    )
    assert_calibrated(stacked([post.log_evidence for post in posts]), SCHOOLS["log evidence"])
    for name in ("mu", "tau"):
        assert_calibrated(means[name], SCHOOLS[name])
    assert_rate_at_most(~means.ok, 0.1)


@pytest.mark.long
def test_data_that_pin_a_hierarchy_leave_no_funnel():
    y, noise = np.random.default_rng(0).normal(1, 2, 12).astype(np.float32), 0.01
    prior = mc.Chain(
        mc.Normal(0.0, 5.0),
        mc.LogNormal(0.0, 1.0),
        lambda mean, spread: mc.Normal(mean * jnp.ones(len(y)), spread),
    )
    post = mc.posterior(KEY, lambda s: norm.logpdf(y, s[2], noise).sum(), prior, 2**17)
    logs = np.linspace(-3, 4, 1401)
    covs = (25 + (np.exp(2 * log) + noise**2) * np.eye(len(y)) for log in logs)
    density = np.array([stats.multivariate_normal.pdf(y, cov=cov) for cov in covs])
    exact = np.log(np.trapezoid(density * stats.norm.pdf(logs), logs))
    assert_covers(post.log_evidence, exact, within=0.01, ok=False)
    assert post.log_evidence.diagnostics.ess > 2**14


@pytest.mark.long
def test_a_hierarchy_whose_data_may_be_outliers_keeps_both_kinds_of_mode():
    # Each element is either held to its datum or left to the prior: no one pseudo-observation fits.
    y, sharp, wide = np.float32([-1.0, 0.5, 4.0]), 0.1, 5.0
    prior = mc.Chain(mc.LogNormal(0.0, 0.7), lambda spread: mc.Normal(jnp.zeros(3), spread))

    def log_likelihood(s):
        return jnp.logaddexp(*(norm.logpdf(y, s[1], noise) for noise in (sharp, wide))).sum()

    logs = np.linspace(-6, 6, 2001)
    each = sum(stats.norm.pdf(y, 0, np.hypot(np.exp(logs)[:, None], s)) for s in (sharp, wide))
    exact = np.log(np.trapezoid(each.prod(1) * stats.norm.pdf(logs, 0, 0.7), logs))
    keys = jax.random.split(KEY, FEWEST_KEYS)
    assert_calibrated(
        stacked([mc.evidence(key, log_likelihood, prior, 2**16) for key in keys]), exact
    )


def test_a_discrete_latent_and_a_gradient_to_numpyros_data(their_promotion_rules):
    numpyro = pytest.importorskip("numpyro")
    nd = numpyro.distributions

    def model(y, chance):
        kind = numpyro.sample("kind", nd.Bernoulli(chance))
        numpyro.sample("y", nd.Normal(numpyro.sample("x", nd.Normal(3.0 * kind, 1.0)), 1.0), obs=y)

    def share(y, chance):
        post = mc.posterior(KEY, *mc.from_numpyro(model, y, chance), N)
        est = post.expect(KEY, lambda s: s["kind"], 2**16)
        return est.value, est

    def exact(y, chance):
        return jax.nn.sigmoid(jnp.log(chance / (1 - chance)) + (6 * y - 9) / 4)

    slopes, est = jax.grad(share, (0, 1), has_aux=True)(2.0, 0.3)
    assert_covers(est, float(exact(2.0, 0.3)), within=3e-3)
    np.testing.assert_allclose(slopes, jax.grad(exact, (0, 1))(2.0, 0.3), atol=SIGMAS / 20_000**0.5)


def test_the_gradient_follows_a_hierarchy_that_holds_a_singular_normal():
    def log_evidence(spread):
        prior = mc.Chain(
            mc.Normal(0.0, 1.0), mc.Normal(0.5, 0.0), lambda a, b: mc.Normal(a + b, spread)
        )
        est = mc.evidence(KEY, lambda s: norm.logpdf(3.0, s[2], 0.5), prior, 2**16)
        return est.value, est

    def exact(spread):
        return norm.logpdf(3.0, 0.5, jnp.sqrt(1.25 + spread**2))

    slope, est = jax.grad(log_evidence, has_aux=True)(1.0)
    assert_covers(est, float(exact(1.0)), within=2e-3)
    assert est.n <= 2**16
    # Its terms have a deviation under 3, over some 25,000 effective samples.
    assert slope == pytest.approx(float(jax.grad(exact)(1.0)), abs=SIGMAS * 3 / 25_000**0.5)
