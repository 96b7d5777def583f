"""Monte Carlo integration, variance reduction and sensitivities as pure JAX functions."""

from jaxmc import _stored  # noqa: F401
from jaxmc._adaptive.auto import Auto
from jaxmc._adaptive.families import Binned, GaussianMixture, Separable
from jaxmc._adaptive.preintegrated import Preintegrated
from jaxmc._adaptive.vegas import Vegas
from jaxmc._analysis.compare import compare, running
from jaxmc._analysis.merge import merge
from jaxmc._analysis.planning import confidence, error_bound, sample_size
from jaxmc._analysis.propagate import propagate
from jaxmc._distributions.box import Box
from jaxmc._distributions.brownian import Brownian
from jaxmc._distributions.chain import Chain
from jaxmc._distributions.counts import Poisson
from jaxmc._distributions.custom import AbstractDistribution, InverseCDF, Simulator
from jaxmc._distributions.discrete import Bernoulli, Categorical, Indices
from jaxmc._distributions.gamma import Beta, Gamma, StudentT
from jaxmc._distributions.geometry import Ball, Simplex, Sphere
from jaxmc._distributions.joint import Joint, Mixture
from jaxmc._distributions.normal import LogNormal, MultivariateNormal, Normal
from jaxmc._distributions.rejection import Rejection
from jaxmc._distributions.tabulated import Tabulated
from jaxmc._distributions.truncated import Truncated
from jaxmc._distributions.univariate import Cauchy, Exponential, PowerLaw, Uniform
from jaxmc._driver.controls import Controls
from jaxmc._estimators.box_probability import box_probability
from jaxmc._estimators.fit_proposal import fit_proposal
from jaxmc._estimators.histogram import histogram
from jaxmc._estimators.hit_or_miss import hit_or_miss
from jaxmc._estimators.integrate import expect, integrate
from jaxmc._estimators.log_expect import log_expect
from jaxmc._estimators.multilevel import multilevel
from jaxmc._estimators.nested import nested
from jaxmc._estimators.posterior import Posterior, evidence, posterior
from jaxmc._estimators.probability import probability
from jaxmc._estimators.quadrature import quadrature
from jaxmc._estimators.quantile import expected_shortfall, quantile
from jaxmc._estimators.sample import rejection_sample, sample
from jaxmc._estimators.self_normalized import log_normalizer, self_normalized
from jaxmc._estimators.sobol_indices import sobol_indices
from jaxmc._gradients.compare import compare_sensitivities
from jaxmc._gradients.differences import FiniteDifference, difference
from jaxmc._gradients.pathwise import Boundary, Pathwise
from jaxmc._gradients.rao_blackwell import rao_blackwellize
from jaxmc._gradients.score import Score
from jaxmc._gradients.sensitivity import sensitivity
from jaxmc._interop import translation as _translation  # noqa: F401
from jaxmc._interop.model import from_numpyro
from jaxmc._points.latin import LatinHypercube
from jaxmc._points.lattice import Lattice
from jaxmc._points.plain import Antithetic, Plain
from jaxmc._points.replicated import AbstractPointSet
from jaxmc._points.sobol import Sobol
from jaxmc._points.stratified import Stratified
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import EstimateError, JumpWarning, Status
from jaxmc._trace.host import on_host

__version__ = "0.1.0"

__all__ = [
    "AbstractDistribution",
    "AbstractPointSet",
    "Antithetic",
    "Auto",
    "Ball",
    "Bernoulli",
    "Beta",
    "Binned",
    "Boundary",
    "Box",
    "Brownian",
    "Categorical",
    "Cauchy",
    "Chain",
    "Controls",
    "Estimate",
    "EstimateError",
    "Exponential",
    "FiniteDifference",
    "Gamma",
    "GaussianMixture",
    "Indices",
    "InverseCDF",
    "Joint",
    "JumpWarning",
    "LatinHypercube",
    "Lattice",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "Pathwise",
    "Plain",
    "Poisson",
    "Posterior",
    "PowerLaw",
    "Preintegrated",
    "Rejection",
    "Score",
    "Separable",
    "Simplex",
    "Simulator",
    "Sobol",
    "Sphere",
    "Status",
    "Stratified",
    "StudentT",
    "Tabulated",
    "Truncated",
    "Uniform",
    "Vegas",
    "box_probability",
    "compare",
    "compare_sensitivities",
    "confidence",
    "difference",
    "error_bound",
    "evidence",
    "expect",
    "expected_shortfall",
    "fit_proposal",
    "from_numpyro",
    "histogram",
    "hit_or_miss",
    "integrate",
    "log_expect",
    "log_normalizer",
    "merge",
    "multilevel",
    "nested",
    "on_host",
    "posterior",
    "probability",
    "propagate",
    "quadrature",
    "quantile",
    "rao_blackwellize",
    "rejection_sample",
    "running",
    "sample",
    "sample_size",
    "self_normalized",
    "sensitivity",
    "sobol_indices",
]
