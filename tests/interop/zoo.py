"""Every distribution that NumPyro and Distrax export, as a function of a parameter near 1.

Each library's classes are in three tables: `DENSE` laws have a density on some part of real space,
and `APART` ones are discrete or lie on a surface. `REFUSED` ones cannot be sampled.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

with warnings.catch_warnings(action="ignore"):
    nd, dx = pytest.importorskip("numpyro.distributions"), pytest.importorskip("distrax")
    tfd = pytest.importorskip("tensorflow_probability.substrates.jax").distributions

T = nd.transforms
COV = np.array([[1.0, 0.4], [0.4, 1.0]], np.float32)
TRIL = np.linalg.cholesky(COV)


def v(*numbers):
    return np.array(numbers, np.float32)


def coin():
    return nd.Categorical(v(0.3, 0.7))


def drift(x, t):
    return -x, 1.0


def coupling(x):
    return jnp.tanh(x) / 2


def standard():
    return dx.MultivariateNormalDiag(v(0, 0), v(1, 1))


DENSE = {
    "nd.AsymmetricLaplace": lambda t: nd.AsymmetricLaplace(0.3, t, 1.5),
    "nd.AsymmetricLaplaceQuantile": lambda t: nd.AsymmetricLaplaceQuantile(0.3, t, 0.3),
    "nd.Beta": lambda t: nd.Beta(2 * t, 3.0),
    "nd.BetaProportion": lambda t: nd.BetaProportion(t / 3, 5.0),
    "nd.CAR": lambda t: nd.CAR(v(t, 0), 0.5, 1.0, v([0, 1], [1, 0])),
    "nd.Cauchy": lambda t: nd.Cauchy(t, 2.0),
    "nd.Chi2": lambda t: nd.Chi2(3 * t),
    "nd.CirculantNormal": lambda t: nd.CirculantNormal(v(t, 0), v(1, 0.3)),
    "nd.Dagum": lambda t: nd.Dagum(t, 3.0, 0.5),
    "nd.Delta": lambda t: nd.Delta(t),
    "nd.DoublyTruncatedPowerLaw": lambda t: nd.DoublyTruncatedPowerLaw(-2 * t, 0.5, 3.0),
    "nd.EulerMaruyama": lambda t: nd.EulerMaruyama(v(0, 0.5), drift, nd.Normal(t, 1.0)),
    "nd.ExpandedDistribution": lambda t: nd.Uniform(0.0, t).expand([2]),
    "nd.Exponential": lambda t: nd.Exponential(t),
    "nd.FoldedDistribution": lambda t: nd.FoldedDistribution(nd.Uniform(-0.5, t)),
    "nd.Gamma": lambda t: nd.Gamma(2 * t, 3.0),
    "nd.GaussianCopula": lambda t: nd.GaussianCopula(nd.Exponential(t), COV),
    "nd.GaussianCopulaBeta": lambda t: nd.GaussianCopulaBeta(v(2 * t, 2), v(3, 3), COV),
    "nd.GaussianRandomWalk": lambda t: nd.GaussianRandomWalk(t, 2),
    "nd.GaussianStateSpace": lambda t: nd.GaussianStateSpace(2, v([0.5]), v([t])),
    "nd.Gompertz": lambda t: nd.Gompertz(t, 2.0),
    "nd.Gumbel": lambda t: nd.Gumbel(t, 2.0),
    "nd.HalfCauchy": lambda t: nd.HalfCauchy(t),
    "nd.HalfNormal": lambda t: nd.HalfNormal(t),
    "nd.HurdleGamma": lambda t: nd.HurdleGamma(t / 3, 2.0, 3.0),
    "nd.HurdleLogNormal": lambda t: nd.HurdleLogNormal(t / 3, 0.0, 1.0),
    "nd.HurdleLogits": lambda t: nd.HurdleLogits(nd.LogNormal(), t),
    "nd.HurdleProbs": lambda t: nd.HurdleProbs(nd.LogNormal(), t / 3),
    "nd.Independent": lambda t: nd.LogNormal(v(0, t)).to_event(1),
    "nd.IntervalCensoredDistribution": lambda t: nd.IntervalCensoredDistribution(
        nd.Exponential(t), True, False
    ),
    "nd.InverseGamma": lambda t: nd.InverseGamma(3 * t, 2.0),
    "nd.Kumaraswamy": lambda t: nd.Kumaraswamy(2 * t, 3.0),
    "nd.Laplace": lambda t: nd.Laplace(t, 2.0),
    "nd.LeftCensoredDistribution": lambda t: nd.LeftCensoredDistribution(nd.Exponential(t), True),
    "nd.LeftTruncatedDistribution": lambda t: nd.TruncatedCauchy(low=t),
    "nd.LeftTruncatedGamma": lambda t: nd.TruncatedGamma(2.0, 3.0, low=1 / t),
    "nd.Levy": lambda t: nd.Levy(-1.0, t),
    "nd.LogNormal": lambda t: nd.LogNormal(0.0, t),
    "nd.LogUniform": lambda t: nd.LogUniform(0.2, 2 * t),
    "nd.Logistic": lambda t: nd.Logistic(t, 2.0),
    "nd.LowRankMultivariateNormal": lambda t: nd.LowRankMultivariateNormal(
        v(t, 0), v([1], [0.5]), v(1, 1)
    ),
    "nd.LowerTruncatedPowerLaw": lambda t: nd.LowerTruncatedPowerLaw(-3.0, t / 2),
    "nd.MaskedDistribution": lambda t: nd.Exponential(t).mask(False),
    "nd.MatrixNormal": lambda t: nd.MatrixNormal(v([t, 0]), v([1]), TRIL),
    "nd.MixtureGeneral": lambda t: nd.MixtureGeneral(
        coin(), [nd.Uniform(0.0, t), nd.Uniform(-2.0, -1.0)]
    ),
    "nd.MixtureSameFamily": lambda t: nd.MixtureSameFamily(
        coin(), nd.Exponential(v([t, 3], [2, 1]))
    ),
    "nd.MultivariateNormal": lambda t: nd.MultivariateNormal(v(t, 0), COV),
    "nd.MultivariateStudentT": lambda t: nd.MultivariateStudentT(5.0, v(t, 0), TRIL),
    "nd.Normal": lambda t: nd.Normal(t, 2.0),
    "nd.Pareto": lambda t: nd.Pareto(0.5 / t, 3.0),
    "nd.RelaxedBernoulliLogits": lambda t: nd.RelaxedBernoulliLogits(0.7, t),
    "nd.RightCensoredDistribution": lambda t: nd.RightCensoredDistribution(nd.Exponential(t), True),
    "nd.RightTruncatedDistribution": lambda t: nd.TruncatedDistribution(nd.Logistic(), high=t),
    "nd.RightTruncatedGamma": lambda t: nd.TruncatedGamma(2.0, 3.0, high=t),
    "nd.SineBivariateVonMises": lambda t: nd.SineBivariateVonMises(t, 0.0, 1.0, 1.0, 0.3),
    "nd.SineSkewed": lambda t: nd.SineSkewed(nd.VonMises(v(t), 1.0).to_event(1), v(0.5)),
    "nd.SoftLaplace": lambda t: nd.SoftLaplace(t, 2.0),
    "nd.StudentT": lambda t: nd.StudentT(3.0, t, 2.0),
    "nd.TransformedDistribution": lambda t: nd.TransformedDistribution(
        nd.Uniform(v(0, 0), 1.0), [T.AffineTransform(0.5, -t), T.OrderedTransform()]
    ),
    "nd.TruncatedPolyaGamma": lambda t: nd.TruncatedPolyaGamma(),
    "nd.TwoSidedTruncatedDistribution": lambda t: nd.TruncatedNormal(0.0, 1.0, low=-0.5, high=t),
    "nd.TwoSidedTruncatedGamma": lambda t: nd.TruncatedGamma(2.0, 3.0, low=0.2, high=t),
    "nd.Uniform": lambda t: nd.Uniform(0.0, t),
    "nd.VonMises": lambda t: nd.VonMises(t, 1.0),
    "nd.Weibull": lambda t: nd.Weibull(t, 2.0),
    "dx.Beta": lambda t: dx.Beta(2 * t, 3.0),
    "dx.CategoricalUniform": lambda t: dx.CategoricalUniform(low=0.0, high=t, logits=v(0, 1, -1)),
    "dx.Clipped": lambda t: dx.Clipped(dx.Laplace(0.0, 1.0), -0.5, t),
    "dx.ClippedLogistic": lambda t: dx.ClippedLogistic(t, 1.0, -0.5, 1.0),
    "dx.ClippedNormal": lambda t: dx.ClippedNormal(v(t, 0), 1.0, -0.5, 1.0),
    "dx.Deterministic": lambda t: dx.Deterministic(t),
    "dx.Gamma": lambda t: dx.Gamma(2 * t, 3.0),
    "dx.Gumbel": lambda t: dx.Gumbel(t, 2.0),
    "dx.Independent": lambda t: dx.Independent(tfd.Exponential(v(t, 2)), 1),
    "dx.Laplace": lambda t: dx.Laplace(t, 2.0),
    "dx.LogStddevNormal": lambda t: dx.LogStddevNormal(t, 0.5),
    "dx.Logistic": lambda t: dx.Logistic(t, 2.0),
    "dx.MixtureOfTwo": lambda t: dx.MixtureOfTwo(0.3, dx.Deterministic(0.0), dx.Uniform(-1.0, t)),
    "dx.MixtureSameFamily": lambda t: dx.MixtureSameFamily(
        dx.Categorical(v(0, 1)), dx.MultivariateNormalDiag(v([t, 0], [-1, 1]))
    ),
    "dx.MultivariateNormalDiag": lambda t: dx.MultivariateNormalDiag(v(t, 0), v(1, 2)),
    "dx.MultivariateNormalDiagPlusLowRank": lambda t: dx.MultivariateNormalDiagPlusLowRank(
        v(t, 0), v(1, 1), v([1], [0.5])
    ),
    "dx.MultivariateNormalFromBijector": lambda t: dx.MultivariateNormalFromBijector(
        v(t, 0), dx.DiagLinear(v(1, 2))
    ),
    "dx.MultivariateNormalFullCovariance": lambda t: dx.MultivariateNormalFullCovariance(
        v(t, 0), COV
    ),
    "dx.MultivariateNormalTri": lambda t: dx.MultivariateNormalTri(v(t, 0), TRIL),
    "dx.Normal": lambda t: dx.Normal(t, 2.0),
    "dx.Quantized": lambda t: dx.Quantized(dx.Normal(t, 1.0), high=2.0),
    "dx.Transformed": lambda t: dx.Transformed(
        standard(),
        dx.Chain(
            [
                dx.Block(dx.ScalarAffine(0.0, t), 1),
                dx.Block(dx.Tanh(), 1),
                dx.MaskedCoupling(np.array([True, False]), coupling, dx.Shift),
            ]
        ),
    ),
    "dx.Uniform": lambda t: dx.Uniform(0.0, t),
    "dx.VonMises": lambda t: dx.VonMises(t, 1.0),
}
APART = {
    "nd.BernoulliLogits": lambda t: nd.BernoulliLogits(t),
    "nd.BernoulliProbs": lambda t: nd.BernoulliProbs(t / 3),
    "nd.BetaBinomial": lambda t: nd.BetaBinomial(t, 2.0, 4),
    "nd.BetaNegativeBinomial": lambda t: nd.BetaNegativeBinomial(5 * t, 3.0, 2.0),
    "nd.BinomialLogits": lambda t: nd.BinomialLogits(-t, 4),
    "nd.BinomialProbs": lambda t: nd.BinomialProbs(t / 3, 4),
    "nd.CategoricalLogits": lambda t: nd.CategoricalLogits(v(t, 0, 1)),
    "nd.CategoricalProbs": lambda t: nd.CategoricalProbs(v(t / 2, 1 - t / 2)),
    "nd.Dirichlet": lambda t: nd.Dirichlet(v(2 / t, 1, 3)),
    "nd.DirichletMultinomial": lambda t: nd.DirichletMultinomial(v(t, 2), 3),
    "nd.DiscreteUniform": lambda t: nd.DiscreteUniform(-1, 2 + (t > 1)),
    "nd.GammaPoisson": lambda t: nd.GammaPoisson(2 * t, 1.0),
    "nd.GeometricLogits": lambda t: nd.GeometricLogits(-t),
    "nd.GeometricProbs": lambda t: nd.GeometricProbs(0.4 / t),
    "nd.HurdlePoisson": lambda t: nd.HurdlePoisson(t / 3, 2.0),
    "nd.InverseWishart": lambda t: nd.InverseWishart(5 / t, COV),
    "nd.InverseWishartCholesky": lambda t: nd.InverseWishartCholesky(5 / t, COV),
    "nd.LKJ": lambda t: nd.LKJ(2, 2 / t),
    "nd.LKJCholesky": lambda t: nd.LKJCholesky(2, 2 / t),
    "nd.MultinomialLogits": lambda t: nd.MultinomialLogits(v(t, 0), 3),
    "nd.MultinomialProbs": lambda t: nd.MultinomialProbs(v(t / 2, 1 - t / 2), 3),
    "nd.NegativeBinomial2": lambda t: nd.NegativeBinomial2(t, 2.0),
    "nd.NegativeBinomialLogits": lambda t: nd.NegativeBinomialLogits(2 * t, -0.5),
    "nd.NegativeBinomialProbs": lambda t: nd.NegativeBinomialProbs(2 * t, 0.4),
    "nd.OrderedLogistic": lambda t: nd.OrderedLogistic(t, v(0, 1)),
    "nd.Poisson": lambda t: nd.Poisson(t),
    "nd.ProjectedNormal": lambda t: nd.ProjectedNormal(v(t, 0)),
    "nd.Unit": lambda t: nd.Unit(t),
    "nd.Wishart": lambda t: nd.Wishart(5.0, t * COV / 4),
    "nd.WishartCholesky": lambda t: nd.WishartCholesky(5.0, t * COV / 4),
    "nd.ZeroInflatedLogits": lambda t: nd.ZeroInflatedLogits(nd.Poisson(2.0), -t),
    "nd.ZeroInflatedPoisson": lambda t: nd.ZeroInflatedPoisson(t / 3, 2.0),
    "nd.ZeroInflatedProbs": lambda t: nd.ZeroInflatedProbs(nd.Poisson(2.0), t / 3),
    "nd.ZeroSumNormal": lambda t: nd.ZeroSumNormal(t, (3,)),
    "dx.Bernoulli": lambda t: dx.Bernoulli(t, dtype=bool),
    "dx.Categorical": lambda t: dx.Categorical(v(t, 0, 1)),
    "dx.Dirichlet": lambda t: dx.Dirichlet(v(2 / t, 1, 3)),
    "dx.EpsilonGreedy": lambda t: dx.EpsilonGreedy(v(1, 0, 2), t / 3),
    "dx.Greedy": lambda t: dx.Greedy(v(2, 0, 2)),
    "dx.Joint": lambda t: dx.Joint({"a": dx.Normal(0.0, t), "b": dx.Bernoulli(t)}),
    "dx.Multinomial": lambda t: dx.Multinomial(3, v(t, 0), dtype=float),
    "dx.OneHotCategorical": lambda t: dx.OneHotCategorical(v(t, 0, 1)),
    "dx.Softmax": lambda t: dx.Softmax(v(1, 0, 2), t),
}
REFUSED = {
    "nd.Distribution": lambda t: nd.Distribution(),
    "nd.ImproperUniform": lambda t: nd.ImproperUniform(nd.constraints.positive, (), ()),
}


def their_samples(dist, key, count):
    draw = dist.sample if isinstance(dist, nd.Distribution) else None
    return jax.jit(
        lambda key: draw(key, (count,)) if draw else dist.sample(seed=key, sample_shape=count)
    )(key)
