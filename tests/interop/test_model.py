"""A NumPyro model as a prior and a likelihood, against NumPyro's own density and sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.interop.zoo import nd
from tests.support import KEY, RISK, assert_covers

numpyro = pytest.importorskip("numpyro")
from numpyro import handlers, plate, sample  # noqa: E402
from numpyro.contrib.control_flow import scan  # noqa: E402
from numpyro.infer import Predictive, reparam, util  # noqa: E402

pytestmark = pytest.mark.usefixtures("their_promotion_rules")
Y, SEEN = np.float32([0.5, -1.0, 2.0]), np.array([True, False, True])


def plates():
    scale = sample("scale", nd.HalfNormal(2.0))
    with plate("group", len(np.unique([0, 1, 1])), dim=-2):
        centre = sample("centre", nd.Normal(0.0, scale))
        with plate("item", 3):
            sample("y", nd.Normal(sample("own", nd.Normal(centre, 1.0)), 1.0), obs=Y)
    sample("spare", nd.HalfCauchy(scale), sample_shape=(2,))


def constrained():
    factor = sample("factor", nd.LKJCholesky(3, 1.5))
    shares = sample("shares", nd.Dirichlet(np.float32([1, 2, 3])))
    walk = sample("walk", nd.GaussianRandomWalk(shares[0], 3))
    sample("y", nd.MultivariateNormal(walk, scale_tril=factor), obs=Y)


def correlations():
    with plate("pair", 2):
        matrix = sample("matrix", nd.LKJ(4, 2.0))
    sample("y", nd.Normal(matrix[0, 1, 2], 1.0), obs=Y)


def discrete():
    change = sample("change", nd.DiscreteUniform(-1, 2))
    with plate("item", 3):
        count = sample("count", nd.BetaBinomial(1.0 + (change > 0), 2.0, 4))
    kind = sample("kind", nd.Categorical(np.float32([0.2, 0.8])))
    sample("y", nd.Normal(count, 1.0 + kind), obs=Y)


def masks_scales_and_factors():
    with handlers.scale(scale=0.5):
        mean = sample("mean", nd.Normal(0.0, 1.0))
        with handlers.mask(mask=SEEN):
            sample("y", nd.Normal(mean, 1.0), obs=np.where(SEEN, Y, np.nan))
    numpyro.factor("penalty", -(numpyro.deterministic("twice", 2 * mean) ** 2))


def scanned():
    rate = sample("rate", nd.Uniform(0.0, 1.0))

    def step(level, y):
        level = rate * level + sample("kick", nd.Normal(0.0, 1.0))
        return level, sample("y", nd.Normal(level, 1.0), obs=y)

    scan(step, 0.0, Y)


@handlers.reparam(config={"x": reparam.LocScaleReparam(0)})
def reparameterized():
    sample("y", nd.Normal(sample("x", nd.Normal(sample("mean", nd.Normal()), 2.0)), 1.0), obs=Y)


def keyed():
    sample("y", nd.Normal(sample("angle", nd.VonMises(0.0, 2.0)), 1.0), obs=Y)


MODELS = [plates, masks_scales_and_factors, scanned, reparameterized]
MODELS += [
    pytest.param(m, marks=pytest.mark.slow) for m in (constrained, correlations, discrete, keyed)
]


@pytest.mark.parametrize("model", MODELS)
def test_the_prior_and_the_likelihood_are_the_models(model):
    log_likelihood, prior = mc.from_numpyro(model)
    ours = mc.sample(KEY, prior, 4000)
    theirs = jax.jit(Predictive(model, num_samples=4000, parallel=True))(jax.random.key(1))
    for name, own in ours.items():
        assert (own.shape, own.dtype) == (theirs[name].shape, theirs[name].dtype)
        pairs = (np.asarray(a, float).reshape(4000, -1).T.round(5) for a in (own, theirs[name]))
        for pair in zip(*pairs, strict=True):
            assert stats.ks_2samp(*pair, method="asymp").pvalue > RISK / own[0].size

    def both(x):
        return log_likelihood(x) + prior.log_prob(x), util.log_density(model, (), {}, x)[0]

    some = jax.tree.map(lambda a: a[:20], ours)
    np.testing.assert_allclose(*jax.jit(jax.vmap(both))(some), rtol=1e-4, atol=1e-4)


def test_a_sample_holds_the_latent_sites_and_gives_the_deterministic_ones():
    _, prior = mc.from_numpyro(reparameterized)
    assert repr(prior) == "Prior(mean[], x_decentered[])"
    assert prior.deterministic({"mean": 1.0, "x_decentered": 3.0}) == {"x": 7.0}


def test_a_half_normal_reaches_beyond_the_least_mass():
    z = np.float32([11.9, 12.1, 40])
    x = jax.jit(mc.Joint(nd.HalfNormal(np.ones(3, np.float32)))._read()._from_normals)(z).draw.x
    np.testing.assert_allclose(
        x, -special.ndtri_exp(special.log_ndtr(-z.astype(float)) - np.log(2)), rtol=1e-6
    )


def test_a_model_may_print():
    def model():
        jax.debug.print("{}", sample("y", nd.Normal(sample("x", nd.Normal()), 1.0)))

    assert repr(mc.from_numpyro(model)[1]) == "Prior(x[], y[])"


@pytest.mark.slow
def test_extreme_shapes_keep_their_digits():
    table = mc.Joint(nd.BetaBinomial(1e6, 2e6, 20))._read().parts[0].base.probs
    np.testing.assert_allclose(table, stats.betabinom.pmf(range(21), 20, 1e6, 2e6), rtol=1e-4)
    # The square of that entry is Beta(0.2, 1/2).
    est = mc.expect(KEY, lambda factor: 2 * jnp.log(factor[1, 1]), nd.LKJCholesky(2, 0.2), 2**12)
    assert_covers(est, special.digamma(0.2) - special.digamma(0.7), within=0.03)


def test_missing_data_are_drawn_from_their_own_law():
    def model():
        with plate("item", 3):
            sample("y", nd.Normal(sample("mean", nd.Normal()), 1.0), obs=Y, obs_mask=SEEN)

    log_likelihood, prior = mc.from_numpyro(model)
    x = {"mean": jnp.zeros(3), "y_unobserved": jnp.ones(3)}
    assert log_likelihood(x) == pytest.approx(stats.norm.logpdf(Y[SEEN]).sum())
    assert prior.log_prob(x) == pytest.approx(3 * stats.norm.logpdf([0, 1]).sum())


def test_data_beyond_a_support_that_moves_have_no_likelihood():
    def model():
        sample("y", nd.Uniform(-2.0, sample("top", nd.Exponential(1.0))), obs=Y)

    log_likelihood, _ = mc.from_numpyro(model)
    assert log_likelihood({"top": 1.0}) == -np.inf
    assert log_likelihood({"top": 3.0}) == pytest.approx(-3 * np.log(5))


def flat(dist):
    return lambda: sample("y", nd.Normal(sample("bad", dist), 1.0), obs=Y)


def subsampled():
    with plate("bad", 3, subsample_size=2) as rows:
        sample("y", nd.Normal(sample("x", nd.Normal()), 1.0), obs=jnp.asarray(Y)[rows])


def markov():
    scan(lambda x, _: (sample("bad", nd.Normal(x, 1.0)), None), 0.0, None, length=3)


def observing(dist, data):
    return lambda: sample("bad", dist(sample("x", nd.Exponential(1.0))), obs=data)


def on_a_surface():
    sample("bad", nd.ProjectedNormal(jnp.ones(3)))


def noisy():
    numpyro.factor("f", sample("x", nd.Normal()) * jax.random.normal(numpyro.prng_key()))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (flat(nd.ImproperUniform(nd.constraints.real, (), ())), "'bad' is improper"),
        (flat(nd.Normal().mask(False)), "'bad' is improper"),
        (flat(nd.Normal().expand([3]).mask(SEEN).to_event(1)), "'bad' is improper"),
        (flat(nd.Delta(1.0, log_density=2.0)), "'bad' holds a Delta"),
        (subsampled, "'bad' is subsampled"),
        (markov, "'bad' depends on itself"),
        (observing(nd.Normal, np.float32([1, np.nan])), "'bad' are NaN"),
        (observing(nd.Poisson, np.array([1, -1])), "'bad' are NaN, or outside"),
        (on_a_surface, "'bad' .* surface"),
        (noisy, "random key"),
        (lambda: sample("y", nd.Normal(), obs=Y), "no latent site"),
    ],
)
def test_what_has_no_evidence_is_refused_by_name(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mc.from_numpyro(model)


def test_under_jit_a_masked_prior_gives_nan():
    likelihood = lambda: mc.from_numpyro(flat(nd.Normal().mask(False)))[0]({"bad": 0.0})
    assert np.isnan(jax.jit(likelihood)())


@pytest.mark.parametrize(
    ("half", "reference"), [(nd.HalfNormal, stats.halfnorm), (nd.HalfCauchy, stats.halfcauchy)]
)
def test_a_half_law_keeps_its_digits_in_both_tails(half, reference):
    law, z = (
        mc.Joint(half(np.full(7, 2.0, np.float32)))._read(),
        np.float32([-9, -3, -2, 0, 1, 4, 9]),
    )
    x = jax.jit(lambda z: law._from_normals(z).draw.x)(z)
    exact = np.where(z > 0, reference.isf(stats.norm.sf(z)), reference.ppf(stats.norm.cdf(z)))
    exact[0] = stats.norm.cdf(-9) / reference.pdf(0)
    np.testing.assert_allclose(x, 2 * exact, rtol=1e-4)
    np.testing.assert_allclose(jax.jit(law._to_normals)(x), z, atol=1e-4)
