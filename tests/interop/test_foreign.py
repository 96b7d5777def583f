"""What NumPyro and Distrax do not promise: supports, atoms, tails and edges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.interop.zoo import COV, T, dx, nd, tfd, v
from tests.support import KEY, METHODS, Z, assert_covers, flags

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("their_promotion_rules"),
]
N = 2**14


def mean(measure, n=N, **options):
    return mc.expect(KEY, jnp.sum, measure, n, **options)


def scaled(scale):
    return nd.TransformedDistribution(nd.Uniform(0.0, 1.0), T.AffineTransform(0.0, scale))


def stretched(scale):
    return dx.Transformed(dx.Uniform(0.0, 1.0), dx.ScalarAffine(0.0, scale))


@pytest.mark.parametrize("make", [scaled, stretched])
def test_a_transformed_law_keeps_its_support_even_as_that_moves(make):
    def run(scale):
        est = mean(make(scale), proposal=make(1.7))
        return est.value, est

    slope, est = jax.grad(run, has_aux=True)(1.5)
    assert_covers(est, 0.75, within=1e-3)
    assert slope == pytest.approx(est.value / 1.5)
    with pytest.raises(ValueError, match="move the support"):
        mc.sensitivity(KEY, lambda x, t: x, make, 1.5, N, estimator=mc.Score())


def test_a_proposal_that_misses_mass_is_invalid():
    proposal = dx.Transformed(dx.Gamma(1.0, 1.0), dx.Shift(1.0))
    assert flags(mean(mc.Exponential(1.0), proposal=proposal)) == mc.Status.INVALID


def test_a_real_valued_law_may_be_discrete():
    die = nd.TransformedDistribution(nd.DiscreteUniform(1, 6), T.AffineTransform(0.0, 1.0))
    assert_covers(mean(die), 3.5, within=0.02)
    assert_covers(mean(die, proposal=mc.Normal(3.0, 2.0)), 3.5, within=0.06)


def test_atoms_count_under_a_proposal_that_has_none():
    exact, clipped = 1 - 2 * stats.norm.pdf(1), dx.ClippedNormal(0.0, 1.0, -1.0, 1.0)
    est = mc.expect(KEY, jnp.square, clipped, N, proposal=mc.Normal(0.0, 1.5))
    assert_covers(est, exact, within=3e-3)


@pytest.mark.parametrize(
    ("base", "lower", "reference"),
    [
        (lambda: nd.Normal(0.0, 1.0), 5.4, stats.truncnorm(5.4, np.inf)),
        (lambda: nd.Exponential(1.0), 15.0, stats.expon(15)),
        (lambda: dx.Laplace(0.0, 1.0), 30.0, stats.expon(30)),
    ],
)
def test_an_upper_tail_keeps_its_digits(base, lower, reference):
    assert_covers(mean(mc.Truncated(base(), lower, np.inf)), reference.mean(), within=1e-3)


@pytest.mark.parametrize(
    ("inner", "lower", "exact"),
    [
        (lambda: nd.Normal(0.0, 1.0), 5.4, stats.norm.pdf(5.4)),
        (lambda: nd.Exponential(1.0), 15.0, 16 * np.exp(-15)),
    ],
)
def test_so_does_that_of_an_inner_variable(inner, lower, exact):
    f = mc.rao_blackwellize(lambda x, y: y, inner(), where=lambda x, y: y - lower)
    assert float(jax.jit(f)(0.0)) == pytest.approx(exact, rel=1e-4)


def test_a_tail_that_the_librarys_cdf_cannot_give_comes_from_its_density_or_is_invalid():
    class Own(nd.Normal):
        def icdf(self, q):
            return super().icdf(q)

    exact = stats.truncnorm(5.4, np.inf).mean()
    assert_covers(mean(mc.Truncated(Own(), 5.4, np.inf)), exact, within=1e-3)
    assert mc.Status.INVALID in flags(mean(mc.Truncated(nd.Levy(0.0, 1.0), 1e10, np.inf)))


def test_samples_stay_in_the_declared_support():
    exact = stats.truncnorm(-213.5, -23.5, 1.35, 0.1).mean()
    assert_covers(mean(nd.TruncatedNormal(1.35, 0.1, low=-20.0, high=-1.0)), exact, within=1e-5)


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda a: nd.Dirichlet(a * jnp.ones(3)), 1.0),
        (lambda a: dx.Beta(a, a), 0.5),
    ],
)
def test_samples_that_pile_up_at_an_edge_are_weighed_as_one(make, exact):
    assert_covers(mean(make(0.02), proposal=make(0.015)), exact, within=0.01)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")
def test_a_discrete_draw_cannot_hide():
    def counts(rate):
        return dx.Independent(tfd.Poisson(rate * jnp.ones(2)), 1)

    with pytest.raises(TypeError, match="Score"):
        jax.grad(lambda rate: mean(counts(rate)).value)(1.5)
    est = mc.sensitivity(KEY, lambda x, t: x.sum(), counts, 1.5, N, estimator=mc.Score())
    assert_covers(est, 2.0, within=0.05)


@pytest.mark.long
def test_the_outermost_points_give_finite_samples():
    dists = [nd.HalfNormal(1.0), nd.TruncatedNormal(low=0.0), nd.Laplace(1.0, 1.0)]
    exact = [(2 / np.pi) ** 0.5] * 2 + [1.0]
    for key in jax.random.split(KEY, 6):
        assert_covers(mc.expect(key, lambda x: x, mc.Joint(dists), 2**23), exact, within=1e-5)


def test_a_log_prob_of_nan_outside_the_support_is_no_density():
    law = dx.Independent(tfd.LogNormal(v(0), 0.5), 1)
    assert_covers(mean(law, proposal=mc.Cauchy(v(1), 1.0)), np.exp(1 / 8), within=1e-3)


def test_a_quantized_law_under_a_proposal_like_it():
    law, proposal = (dx.Quantized(dx.Normal(0.0, scale)) for scale in (1.0, 1.5))
    assert_covers(mean(law, proposal=proposal), 0.5, within=0.01)


def common_families():
    loc = v(1, -1)
    shift = dx.Block(dx.ScalarAffine(1.0, 2.0), 1)
    return [
        (nd.MultivariateNormal(loc, COV), loc),
        (nd.LogNormal(loc, 0.5).to_event(1), np.exp(loc + 1 / 8)),
        (
            nd.TransformedDistribution(nd.Normal(loc, 1.0), T.AffineTransform(1.0, -2.0)),
            1 - 2 * loc,
        ),
        (dx.Independent(dx.Normal(loc, 1.0), 1), loc),
        (dx.Uniform(0.0, 3.0), 1.5),
        (dx.Transformed(dx.Normal(0.0, 0.5), dx.Lambda(jnp.exp)), np.exp(1 / 8)),
        (dx.MultivariateNormalFullCovariance(loc, COV), loc),
        (dx.Transformed(dx.MultivariateNormalDiag(loc, v(1, 2)), shift), 1 + 2 * loc),
    ]


@pytest.mark.parametrize("name", ["lattice", "vegas", None])
def test_the_common_families_get_the_methods_that_need_uniforms(name):
    dists, means = zip(*common_families(), strict=True)
    est = mc.expect(KEY, lambda x: x, mc.Joint(dists), N, method=METHODS.get(name))
    # Plain's error would be 0.004 or more.
    assert_covers(est, means, within=0.05 if name == "vegas" else 2e-3)


def test_a_law_that_draws_from_a_key_says_so():
    with pytest.raises(ValueError, match="Plain"):
        mc.expect(KEY, sum, mc.Joint([Z(), nd.VonMises(0.0, 1.0)]), N, method=mc.Sobol())
