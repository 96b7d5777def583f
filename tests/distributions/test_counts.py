"""The discrete families of NumPyro and Distrax, which are rebuilt: at any size, by any method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.interop.zoo import APART, dx, nd, their_samples, v
from tests.support import KEY, assert_covers, flags, sampled

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("their_promotion_rules"),
]
N = 2**14
KEYED = ("Beta", "Multinomial", "DiscreteUniform", "Hurdle")
REBUILT = [
    name
    for name in APART
    if any(part in name for part in ("Bernoulli", "Categorical", "Poisson", "Binomial", "Geom"))
    or name in ("nd.OrderedLogistic", "nd.ZeroInflatedLogits", "dx.Softmax", "dx.EpsilonGreedy")
    if not any(part in name for part in KEYED)
]


def standardised(k, mean, variance):
    return jnp.stack([(k - mean) / variance**0.5, (k - mean) ** 2 / variance])


def test_the_variance_of_numpyros_poisson_is_its_mean():
    for rate in (604800.0, 9e6):
        est = mc.expect(KEY, standardised, nd.Poisson(rate), N, args=(rate, rate))
        assert_covers(est, np.array([0.0, 1.0]), within=2e-3)
    assert flags(mc.expect(KEY, standardised, nd.Poisson(1e8), N, args=(1e8, 1e8))) == (
        mc.Status.INVALID
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "reference", "rows"),
    [
        (nd.Binomial, stats.binom, [(4, 0.25), (10**4, 0.9999), (10**7, 0.25), (10**9, 1e-8)]),
        (
            nd.NegativeBinomial2,
            lambda mean, size: stats.nbinom(size, size / (size + mean)),
            [(3.0, 2.0), (604800.0, 1e6), (1e5, 2.0), (5.0, 1e8)],
        ),
        (nd.Geometric, lambda p: stats.geom(p, -1), [(0.25,), (1e-7,)]),
    ],
    ids=["binomial", "negative", "geometric"],
)
def test_the_moments_and_masses_of_large_counts(family, reference, rows):
    @jax.jit
    def run(row, mean, variance, count):
        est = mc.expect(KEY, standardised, family(*row), N, args=(mean, variance))
        return est, mc.Joint([family(*row)]).log_prob([count])

    for row in rows:
        law = reference(*row)
        count = int(law.mean() + law.std() / 2)
        est, log_mass = run(row, law.mean(), law.var(), count)
        # The mean is compared in float32.
        slack = np.finfo(np.float32).eps * (law.mean() + row[0] * (row[-1] == 0.9999)) / law.std()
        assert_covers(est, np.array([0.0, 1.0]), within=1e-2, slack=slack)
        np.testing.assert_allclose(log_mass, law.logpmf(count), atol=1e-5 + slack)


@pytest.mark.slow
def test_a_librarys_own_sampler_is_invalid_at_counts_that_bias_it():
    @jax.jit
    def run(size):
        return mc.expect(KEY, lambda k: k / size, nd.BetaBinomial(2.0, 2.0, size), 256)

    assert_covers(run(1000), 0.5)
    assert mc.Status.INVALID in flags(run(10**8))


@pytest.mark.parametrize("name", REBUILT)
def test_a_rebuilt_law_takes_uniforms_and_keeps_the_type_of_its_samples(name, dtype):
    law = APART[name](1.0)
    ours = jax.eval_shape(lambda: mc.sample(KEY, law, 4, method=mc.LatinHypercube()))
    theirs = jax.eval_shape(lambda: their_samples(law, KEY, 4))
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)


SLOPES = {
    "binomial": (lambda t: nd.Binomial(10, t), 10.0),
    "negative": (lambda t: nd.GammaPoisson(4 * t, t), 0.0),
    "geometric": (nd.Geometric, -4.0),
    "inflated": (lambda t: nd.ZeroInflatedPoisson(t / 2, 2.0), -1.0),
    "one-hot": (lambda t: dx.OneHotCategorical(jnp.stack([0.5, t]), dtype=float), 0.25),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(SLOPES, ["geometric", "one-hot"]))
def test_gradients_reach_their_parameters(name):
    make, slope = SLOPES[name]
    est = mc.sensitivity(KEY, lambda k, t: k.ravel()[-1], make, 0.5, N)
    assert_covers(est, slope, within=0.2)


def test_a_logit_keeps_the_digits_of_either_outcome():
    log_mass = mc.Joint([nd.Bernoulli(logits=v(30, -30))]).log_prob([jnp.array([0, 1])])
    assert log_mass == pytest.approx(-60)
