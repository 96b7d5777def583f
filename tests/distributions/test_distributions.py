"""Each distribution against SciPy's, and its gradients against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc._distributions.probit import _by_polynomial, standard_quantile
from tests.support import KEY, RISK, Z, assert_covers, flags

CONTINUOUS = {
    "uniform": (lambda: mc.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    "normal": (lambda: mc.Normal(1.0, 2.0), stats.norm(1, 2)),
    "lognormal": (lambda: mc.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    "exponential": (lambda: mc.Exponential(2.0, loc=3.0), stats.expon(3, 0.5)),
    "cauchy": (lambda: mc.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    "power": (lambda: mc.PowerLaw(-0.6), stats.powerlaw(0.4)),
    "middle": (lambda: mc.Truncated(Z(), -1.0, 2.0), stats.truncnorm(-1, 2)),
    "far_right": (lambda: mc.Truncated(Z(), 20.0, np.inf), stats.truncnorm(20, np.inf)),
    "far_left": (lambda: mc.Truncated(Z(), -9.0, -8.0), stats.truncnorm(-9, -8)),
    "cut_exponential": (
        lambda: mc.Truncated(mc.Exponential(1.0), 200.0, 203.0),
        stats.truncexpon(3, 200),
    ),
    "tabulated": (lambda: mc.Tabulated(lambda x: x * (1 - x) ** 3, 0.0, 1.0), stats.beta(2, 4)),
    "tabulated_line": (
        lambda: mc.Tabulated(lambda x: jnp.exp(-jnp.abs(x)), -np.inf, np.inf),
        stats.laplace(),
    ),
    "inverse": (lambda: mc.InverseCDF(jnp.sqrt, lambda x: jnp.log(2 * x)), stats.powerlaw(2)),
    "rejection": (
        lambda: mc.Rejection(lambda x: jnp.log(2 * x), mc.Uniform(0.0, 1.0), 0.7),
        stats.powerlaw(2),
    ),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_samples_and_density_are_scipys(name, dtype):
    make, reference = CONTINUOUS[name]
    dist = make()
    x = mc.sample(KEY, dist, 20_000)
    assert x.dtype == dtype and stats.kstest(np.asarray(x, float), reference.cdf).pvalue > RISK
    log_prob = jax.jit(jax.vmap(dist.log_prob))(x[:50])
    np.testing.assert_allclose(log_prob, reference.logpdf(np.asarray(x[:50], float)), atol=2e-4)


# The volume, and the law of each coordinate.
DOMAINS = {
    "circle": (mc.Sphere, 2, 2 * np.pi, stats.beta(0.5, 0.5, -1, 2)),
    "sphere": (mc.Sphere, 3, 4 * np.pi, stats.uniform(-1, 2)),
    "sphere7": (mc.Sphere, 7, 16 * np.pi**3 / 15, stats.beta(3, 3, -1, 2)),
    "ball1": (mc.Ball, 1, 2.0, stats.uniform(-1, 2)),
    "ball6": (mc.Ball, 6, np.pi**3 / 6, stats.beta(3.5, 3.5, -1, 2)),
    "simplex": (mc.Simplex, 4, 1 / 24, stats.beta(1, 4)),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_a_domain_is_uniform_and_has_its_volume(name, dtype):
    kind, dim, volume, marginal = DOMAINS[name]
    x, weights = mc.sample(KEY, kind(dim), 20_000, weights=True)
    assert x.dtype == dtype and x.shape == (20_000, dim)
    np.testing.assert_allclose(weights, volume / 20_000, rtol=1e-6)
    # A slanted axis also sees how the coordinates depend on each other.
    slanted = 1 - x.sum(1) if kind is mc.Simplex else x.sum(1) / dim**0.5
    for column in np.asarray([*x.T, slanted], float):
        assert stats.kstest(column, marginal.cdf).pvalue > RISK / dim
    log_prob = jax.vmap(kind(dim, normalize=True).log_prob)(x.at[0].set(1.0 + x[0] ** 2))
    np.testing.assert_allclose(log_prob[1:], -np.log(volume), atol=1e-6)
    assert log_prob[0] == -np.inf


@pytest.mark.fast
@pytest.mark.parametrize("quantile", [standard_quantile, _by_polynomial], ids=["cpu", "elsewhere"])
def test_the_normal_quantile_is_accurate_in_both_tails(quantile, dtype):
    eps = np.finfo(dtype).eps
    u = np.concatenate(
        [np.geomspace(1e-37, 0.499, 5000), 1 - np.geomspace(eps, 0.499, 5000)]
    ).astype(dtype)
    np.testing.assert_allclose(jax.jit(quantile)(u), special.ndtri(u.astype(float)), rtol=16 * eps)


def test_truncated_means_far_in_the_tail():
    est = jax.vmap(lambda a: mc.expect(KEY, lambda z: z, mc.Truncated(Z(), a, np.inf), 2**18))(
        jnp.array([3.0, 6.0])
    )
    assert_covers(est, np.array([3.283098655, 6.158482605]), within=2e-5)


def test_multivariate_normal():
    mean, cov = np.array([1.0, -1.0]), np.array([[2.0, 0.6], [0.6, 1.0]])
    dist = mc.MultivariateNormal(mean, cov)
    assert_covers(
        mc.expect(KEY, lambda x: jnp.outer(x, x), dist, 2**14),
        cov + np.outer(mean, mean),
        within=0.01,
    )
    assert dist.log_prob(jnp.zeros(2)) == pytest.approx(
        stats.multivariate_normal(mean, cov).logpdf([0, 0])
    )


@pytest.mark.slow
def test_discrete_mixed_and_joint_measures():
    joint = mc.Joint(
        {
            "coin": mc.Bernoulli([0.2, 0.9]),
            "die": mc.Categorical([1.0, 0.0, 3.0]),
            "mix": mc.Mixture([1.0, 3.0], [Z(), mc.Uniform(2.0, 4.0)]),
        }
    )
    exact = {"coin": np.array([0.2, 0.9]), "die": 1.5, "mix": 2.25}
    assert_covers(mc.expect(KEY, lambda s: s, joint, 2**14), exact, within=5e-3)
    point = {"coin": jnp.array([1, 0]), "die": 2, "mix": 3.0}
    assert joint.log_prob(point) == pytest.approx(
        np.log(0.02 * 0.75 * (stats.norm.pdf(3) / 4 + 0.375)), rel=1e-5
    )


def test_parts_of_a_joint_simulator_are_independent():
    one = mc.Simulator(jax.random.normal)
    assert_covers(
        mc.expect(KEY, lambda s: s[0] * s[1], mc.Joint([one, one]), 10_000), 0.0, within=0.02
    )


def test_a_large_index_is_uniform_down_to_its_last_digit():
    est = mc.integrate(KEY, lambda i: i % 3 == 0, mc.Indices(12_000_000), 2**18, method=mc.Plain())
    assert_covers(est, 4e6)


@pytest.mark.parametrize(
    ("make", "slope"),
    [
        (lambda t: mc.Truncated(Z(), t, np.inf), 1.525135276 * 0.525135276),
        (lambda t: mc.Truncated(mc.Normal(t, 1.0), 1.0, np.inf), 1 - 2 / np.pi),
        (lambda t: mc.Tabulated(lambda x: jnp.exp(-t * x), 0.0, np.inf), -1.0),
        (lambda t: mc.Tabulated(lambda x: x, 0.0, t), 2 / 3),
        (lambda t: mc.Mixture([0.25, 0.75], [Z(), mc.Normal(t, 1.0)]), 0.75),
        (lambda t: mc.LogNormal(0.0, t / 2), np.exp(1 / 8) / 4),
        (lambda t: mc.PowerLaw(t), 1 / 9),
    ],
)
@pytest.mark.slow
def test_gradients_flow_to_parameters(make, slope):
    assert jax.grad(lambda t: mc.expect(KEY, lambda x: x, make(t), 2**16).value)(
        1.0
    ) == pytest.approx(slope, abs=3e-3)


@pytest.mark.fast
@pytest.mark.parametrize(
    "make",
    [
        mc.Bernoulli,
        lambda p: mc.Categorical(jnp.stack([p, 1 - p])),
        lambda p: mc.Mixture(jnp.stack([p, 1 - p]), [Z(), mc.Normal(1.0, 1.0)]),
    ],
)
def test_a_gradient_that_our_sampler_would_lose_raises(make):
    with pytest.raises(TypeError, match="Score"):
        mc.sensitivity(KEY, lambda x, p: x, make, 0.3, 64, estimator=mc.Pathwise())


@pytest.mark.fast
def test_the_gradient_of_a_rejection_sampler_raises():
    def shifted_strata(p):
        return mc.Rejection(lambda x: -p * x, mc.Uniform(0.0, 1.0), 0.0)

    with pytest.raises(TypeError, match="Score"):
        jax.grad(lambda p: mc.expect(KEY, lambda x: x, shifted_strata(p), 64).value)(0.3)


def test_a_density_that_cannot_be_tabulated_is_invalid():
    assert mc.Status.INVALID in flags(mc.expect(KEY, jnp.sin, mc.Tabulated(jnp.sin, 0.0, 5.0), 64))


def test_sampling_with_a_bad_parameter_raises_or_gives_nan():
    with pytest.raises(ValueError, match="out of range"):
        mc.sample(KEY, mc.Normal(0.0, -1.0), 3)
    assert np.isnan(jax.jit(lambda s: mc.sample(KEY, mc.Normal(0.0, s), 3))(-1.0)).all()
