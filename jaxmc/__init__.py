"""Monte Carlo integration, variance reduction and sensitivities as pure JAX functions."""

from jaxmc import _stored  # noqa: F401
from jaxmc._adaptation.binned import Binned, Separable
from jaxmc._adaptation.gaussian_mixture import GaussianMixture
from jaxmc._analysis.compare import compare
from jaxmc._analysis.merge import merge
from jaxmc._analysis.planning import confidence, error_bound, sample_size
from jaxmc._analysis.propagate import propagate
from jaxmc._analysis.running import running
from jaxmc._auto.method import Auto
from jaxmc._driver.controls import Controls
from jaxmc._estimators.evidence import evidence
from jaxmc._estimators.fit_proposal import fit_proposal
from jaxmc._estimators.hit_or_miss import hit_or_miss
from jaxmc._estimators.integrate import expect, integrate
from jaxmc._estimators.log_normalizer import log_normalizer
from jaxmc._estimators.multilevel import multilevel
from jaxmc._estimators.probability import probability
from jaxmc._estimators.quadrature import quadrature
from jaxmc._estimators.rejection_sample import rejection_sample
from jaxmc._estimators.sample import sample
from jaxmc._estimators.self_normalized import self_normalized
from jaxmc._measures.box import Box
from jaxmc._measures.brownian import Brownian
from jaxmc._measures.chain import Chain
from jaxmc._measures.custom import InverseCDF, Simulator
from jaxmc._measures.discrete import Bernoulli, Categorical
from jaxmc._measures.elementary import Cauchy, Exponential, PowerLaw, Uniform
from jaxmc._measures.gamma import Beta, Gamma, StudentT
from jaxmc._measures.indices import Indices
from jaxmc._measures.joint import Joint
from jaxmc._measures.mixture import Mixture
from jaxmc._measures.normal import LogNormal, MultivariateNormal, Normal
from jaxmc._measures.poisson import Poisson
from jaxmc._measures.rejection import Rejection
from jaxmc._measures.tabulated import Tabulated
from jaxmc._measures.truncated import Truncated
from jaxmc._methods.antithetic import Antithetic
from jaxmc._methods.latin import LatinHypercube
from jaxmc._methods.lattice import Lattice
from jaxmc._methods.plain import Plain
from jaxmc._methods.sobol import Sobol
from jaxmc._methods.stratified import Stratified
from jaxmc._methods.vegas import Vegas
from jaxmc._program.host import on_host
from jaxmc._sensitivity.boundary import Boundary
from jaxmc._sensitivity.compare import compare_sensitivities
from jaxmc._sensitivity.difference import difference
from jaxmc._sensitivity.finite_difference import FiniteDifference
from jaxmc._sensitivity.pathwise import Pathwise
from jaxmc._sensitivity.rao_blackwell import rao_blackwellize
from jaxmc._sensitivity.score import Score
from jaxmc._sensitivity.sensitivity import sensitivity
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import EstimateError, JumpWarning, Status

__version__ = "0.1.0"

__all__ = [
    "Antithetic",
    "Auto",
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
    "PowerLaw",
    "Rejection",
    "Score",
    "Separable",
    "Simulator",
    "Sobol",
    "Status",
    "Stratified",
    "StudentT",
    "Tabulated",
    "Truncated",
    "Uniform",
    "Vegas",
    "compare",
    "compare_sensitivities",
    "confidence",
    "difference",
    "error_bound",
    "evidence",
    "expect",
    "fit_proposal",
    "hit_or_miss",
    "integrate",
    "log_normalizer",
    "merge",
    "multilevel",
    "on_host",
    "probability",
    "propagate",
    "quadrature",
    "rao_blackwellize",
    "rejection_sample",
    "running",
    "sample",
    "sample_size",
    "self_normalized",
    "sensitivity",
]
