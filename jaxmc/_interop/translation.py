"""From a NumPyro or Distrax distribution to the same law, built of our own measures.

The libraries promise little of a `log_prob` outside the support, of an `icdf` in the tails, or of
a transformed law's support. So a family that we know is rebuilt from its parameters, and a wrapper
from its parts. Only what is left runs on the library's own methods.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.module import is_real
from jaxmc._distributions.base import Distribution, Measure
from jaxmc._distributions.convert import CONVERTERS, Converter
from jaxmc._distributions.counts import Binomial, Geometric, NegativeBinomial, Poisson
from jaxmc._distributions.discrete import MOST_CHOICES, Categorical, Coin, Recast
from jaxmc._distributions.gamma import Beta, Gamma, StudentT
from jaxmc._distributions.joint import Joint
from jaxmc._distributions.normal import LogNormal, Normal
from jaxmc._distributions.parameters import float_type, shaped
from jaxmc._distributions.truncated import Truncated
from jaxmc._distributions.univariate import Cauchy, Exponential, Uniform, Univariate
from jaxmc._engine.design import Space
from jaxmc._engine.random import key_like
from jaxmc._interop import bijectors, constructions, libraries
from jaxmc._interop.adapted import Inverted, Mapped, Sampled, Tailed
from jaxmc._interop.bijectors import pushed
from jaxmc._interop.calls import Refusal, result_like
from jaxmc._interop.compound import BatchedMixture, Clipped, Dirichlet, Folded, Half
from jaxmc._interop.formulas import FORMULAS
from jaxmc._trace.held import UserObject

_MAX_SIZE = 2**20  # No method lays out more uniforms, so a larger sample is drawn from a key.


class _Node(NamedTuple):
    """A distribution, and the shape and precision in which its samples are wanted."""

    dist: Any
    shape: tuple[int, ...]
    dtype: Any

    @property
    def batch(self) -> tuple[int, ...]:
        return self.shape[: len(self.shape) - len(self.dist.event_shape)]

    @property
    def like(self) -> Any:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def full(self, *values: Any) -> list[Any]:
        """Each value, or attribute of that name, in the shape and precision of a sample."""
        given = (getattr(self.dist, v) if isinstance(v, str) else v for v in values)
        return [shaped(value, self.shape, self.dtype) for value in given]

    def part(self, dist: Any, shape: tuple[int, ...] | None = None) -> Any:
        """The measure of a distribution that this one is made of."""
        return _translate(_Node(dist, self.shape if shape is None else shape, self.dtype))


def _like(dist: Any) -> Any:
    try:
        return result_like(libraries.sample, dist, key_like())
    except NotImplementedError:
        raise TypeError(
            f"{type(dist).__name__} has no sampler, so it cannot serve as a measure. For a flat "
            "one use Box; for a density alone, Tabulated or self_normalized."
        ) from None


def _has_quantile(dist: Any, like: Any) -> bool:
    try:
        real = is_real(like) and not libraries.is_discrete(dist)
        return real and result_like(libraries.quantile, dist, like).shape == like.shape
    except (NotImplementedError, AttributeError, ImportError):  # Some quantiles need TensorFlow.
        return False


def _expanded(node: _Node) -> Any:
    widens = libraries.library(node.dist) == "numpyro" and node.batch != node.dist.batch_shape
    return node.dist.expand(node.batch) if widens else node.dist


def _as_it_is(node: _Node) -> Measure:
    dist = _expanded(node)
    like = _like(dist)
    return (Inverted if _has_quantile(dist, like) else Sampled)(dist, like)


def _family(measure: Callable[..., Measure], *values: Any) -> Callable[[_Node], Measure]:
    return lambda node: measure(*node.full(*values))


def _half(measure: Callable[..., Normal | Cauchy]) -> Callable[[_Node], Measure]:
    return lambda node: Half(measure(*node.full(0, "scale")))


def _truncated(node: _Node) -> Measure:
    low, high = getattr(node.dist, "low", -np.inf), getattr(node.dist, "high", np.inf)
    return Truncated(node.part(node.dist.base_dist), *node.full(low, high))


def _transformed(node: _Node, base: Any, bijector: Any) -> Measure:
    own = tuple(base.batch_shape) + tuple(base.event_shape)
    events = own[len(node.dist.batch_shape) :] if isinstance(bijector, list) else base.event_shape
    measure = node.part(base, node.batch + tuple(events))
    for step in bijectors.steps(bijector):
        affine = ("AffineTransform", "LowerCholeskyAffine", "IdentityTransform")
        onto = type(step).__name__ in affine or getattr(step, "is_constant_jacobian", False)
        measure = pushed(measure, bijectors.Bijection(step, measure._space.like, node.dtype), onto)
    return measure


def _multivariate_normal(node: _Node) -> Measure:
    linear = bijectors.Linear(node.dist.loc, node.dist.scale_tril, node.like)
    return pushed(Normal(*node.full(0, 1)), linear, onto=True)


def _mixture(node: _Node, weights: Any, parts: list[Measure], stacked: bool = False) -> Measure:
    weights = shaped(weights, (*node.batch, np.shape(weights)[-1]), node.dtype)
    likes = [part._space.like for part in parts]
    dtype = node.dtype if any(map(is_real, likes)) else likes[0].dtype
    return BatchedMixture(weights, parts, jax.ShapeDtypeStruct(node.shape, dtype), stacked)


def _same_family(node: _Node, weights: Any, components: Any) -> Measure:
    shape = (*node.batch, np.shape(weights)[-1], *components.event_shape)
    return _mixture(node, weights, [node.part(components, shape)], stacked=True)


def _one_of_two(node: _Node, chance: Any, first: Measure, second: Measure) -> Measure:
    return _mixture(
        node, jnp.stack([jnp.asarray(chance), 1 - jnp.asarray(chance)], -1), [first, second]
    )


def _point(node: _Node, value: Any) -> Measure:
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return _as_it_is(node)
    return Clipped(Normal(*node.full(0, 1)), *node.full(value, value))


def _clipped(node: _Node) -> Measure:
    base = node.part(node.dist.distribution)
    if isinstance(base, Univariate):
        return Clipped(base, *node.full("minimum", "maximum"))
    measure: Any = _as_it_is(node)
    message = "A Clipped distribution has a density here only if its base has a quantile function."
    return measure._replace(functions=measure.functions | {"log_pdf": Refusal(TypeError(message))})


def _folded(node: _Node) -> Measure:
    base = node.part(node.dist.base_dist)
    if isinstance(base, Univariate):
        return Folded(base)
    return _transformed(node, node.dist.base_dist, list(node.dist.transforms))


def _hurdle(node: _Node) -> Measure:
    if libraries.is_discrete(node.dist):
        return _as_it_is(node)
    return _one_of_two(node, node.dist.gate, _point(node, 0.0), node.part(node.dist.base_dist))


def _whole(rule: Callable[[_Node], Any]) -> Callable[[_Node], Measure]:
    """The rule for a law of whole numbers, whose samples then have the library's type."""

    def recast(node: _Node) -> Measure:
        measure, like = rule(node), jax.ShapeDtypeStruct(node.shape, _like(node.dist).dtype)
        return measure if measure._space.like == like else Recast(measure, like)

    return recast


def _chances(node: _Node) -> list[Any]:
    """Those of a success and of a failure, each with its own digits."""
    named = any(kind.endswith("Logits") for kind in libraries.kinds(node.dist))
    if named or vars(node.dist).get("_logits") is not None:
        return [jax.nn.sigmoid(sign * node.full("logits")[0]) for sign in (1, -1)]
    return node.full("probs", 1 - node.dist.probs)


def _categorical(node: _Node) -> Measure:
    probs = node.dist.probs
    return Categorical(shaped(probs, (*node.batch, np.shape(probs)[-1]), node.dtype))


def _binomial(node: _Node) -> Measure:
    size = node.dist.total_count
    p, q = _chances(node)
    return Binomial(node.full(size)[0], p, q, size if isinstance(size, int) else None)


def _gamma_poisson(node: _Node) -> Measure:
    size, rate = node.full("concentration", "rate")
    return NegativeBinomial(size, 1 / (1 + rate), 1 / (1 + 1 / rate))


def _zero_inflated(node: _Node) -> Measure:
    zero = Categorical(np.ones((*node.shape, 1), node.dtype))
    return _one_of_two(node, node.dist.gate, zero, node.part(node.dist.base_dist))


def _steps_of_uniforms(node: _Node) -> Measure:
    low, high, logits = (jnp.asarray(a) for a in (node.dist.low, node.dist.high, node.dist.logits))
    shares = np.linspace(0, 1, logits.shape[-1] + 1, dtype=node.dtype)
    ends = shaped(
        low[..., None] + (high - low)[..., None] * shares, (*node.shape, len(shares)), node.dtype
    )
    return _mixture(node, jax.nn.softmax(logits), [Uniform(ends[..., :-1], ends[..., 1:])], True)


def _random_walk(node: _Node) -> Measure:
    steps = Normal(*node.full(0, jnp.asarray(node.dist.scale)[..., None]))
    return Mapped(_expanded(node), node.like, steps, constructions.walk)


def _vine(function: Callable[[Array], Array]) -> Callable[[_Node], Measure]:
    """A partial correlation is Beta(ν/2, ν/2) on (−1, 1), so its tangent is Student's t over √ν."""

    def rule(node: _Node) -> Measure:
        columns = np.tril_indices(size := node.shape[-1], -1)[1]
        whole = (*node.batch, len(columns))
        own = shaped(jnp.asarray(node.dist.concentration)[..., None], whole, node.dtype)
        df = 2 * own + shaped(size - 2 - columns, whole, node.dtype)
        return Mapped(_expanded(node), node.like, StudentT(df, 0, df**-0.5), function)

    return rule


def _enumerated(masses: Callable[[_Node, int], Any]) -> Callable[[_Node], Measure]:
    """The rule for a table of so many values with these `masses`, if they are known and few."""

    def rule(node: _Node) -> Measure:
        try:
            count = jax.eval_shape(lambda: node.dist.enumerate_support(False)).size
        except (NotImplementedError, jax.errors.ConcretizationTypeError):
            return _as_it_is(node)
        if count > MOST_CHOICES:
            return _as_it_is(node)
        dist, values = _expanded(node), node.dist.enumerate_support(False).ravel()
        index = Categorical(shaped(masses(node, count), (*node.shape, count), node.dtype))
        return Mapped(dist, _like(dist), index, constructions.listed, values)

    return rule


def _beta_binomial_masses(node: _Node, count: int) -> Array:
    shapes = node.full("concentration1", "concentration0")
    return constructions.beta_binomial_masses(shapes[0], shapes[1], count - 1)


_Rule = Callable[[_Node], Measure]
_bernoulli = _whole(lambda node: Coin(*_chances(node)))
_BOTH: dict[str, _Rule] = {
    "Normal": _family(Normal, "loc", "scale"),
    "Uniform": _family(Uniform, "low", "high"),
    "Gamma": _family(Gamma, "concentration", "rate"),
    "Dirichlet": _family(Dirichlet, "concentration"),
}
_RULES: dict[str | None, dict[str, _Rule]] = {
    "numpyro": {
        **_BOTH,
        "LogNormal": _family(LogNormal, "loc", "scale"),
        "Exponential": _family(Exponential, "rate"),
        "Cauchy": _family(Cauchy, "loc", "scale"),
        "Beta": _family(Beta, "concentration1", "concentration0"),
        "StudentT": _family(StudentT, "df", "loc", "scale"),
        "Poisson": _whole(_family(Poisson, "rate")),
        "GammaPoisson": _whole(_gamma_poisson),
        **{
            f"{family}{form}": rule
            for form in ("Probs", "Logits")
            for family, rule in {
                "Bernoulli": _bernoulli,
                "Categorical": _whole(_categorical),
                "Binomial": _whole(_binomial),
                "NegativeBinomial": _whole(
                    lambda n: NegativeBinomial(*n.full("total_count"), *_chances(n))
                ),
                "Geometric": _whole(lambda n: Geometric(*n.full(1), *_chances(n)[::-1])),
                "ZeroInflated": _whole(_zero_inflated),
            }.items()
        },
        "HalfNormal": _half(Normal),
        "HalfCauchy": _half(Cauchy),
        "AsymmetricLaplaceQuantile": lambda node: node.part(node.dist._ald),
        "Delta": lambda node: _point(node, node.dist.v),
        "FoldedDistribution": _folded,
        "HurdleProbs": _hurdle,
        "GaussianRandomWalk": _random_walk,
        "LKJCholesky": _vine(constructions.correlation_factor),
        "LKJ": _vine(constructions.correlations),
        "DiscreteUniform": _enumerated(lambda node, count: 1),
        "BetaBinomial": _enumerated(_beta_binomial_masses),
        "TransformedDistribution": lambda n: _transformed(
            n, n.dist.base_dist, list(n.dist.transforms)
        ),
        "MixtureSameFamily": lambda n: _same_family(
            n, n.dist.mixing_distribution.probs, n.dist.component_distribution
        ),
        "MixtureGeneral": lambda n: _mixture(
            n, n.dist.mixing_distribution.probs, list(map(n.part, n.dist.component_distributions))
        ),
        **dict.fromkeys(("MultivariateNormal", "LowRankMultivariateNormal"), _multivariate_normal),
        **{
            f"{side}Truncated{kind}": _truncated
            for side in ("Left", "Right", "TwoSided")
            for kind in ("Distribution", "Gamma")
        },
        # A mask or a censor changes the likelihood, and not the law of a sample.
        **dict.fromkeys(
            (
                "Independent",
                "ExpandedDistribution",
                "MaskedDistribution",
                *(f"{side}CensoredDistribution" for side in ("Left", "Right", "Interval")),
            ),
            lambda node: node.part(node.dist.base_dist),
        ),
        # These are transformed laws that declare their own support.
        **dict.fromkeys(("Wishart", "InverseWishart", "CirculantNormal"), _as_it_is),
    },
    "distrax": {
        **_BOTH,
        "Beta": _family(Beta, "alpha", "beta"),
        "Independent": lambda node: node.part(node.dist.distribution),
        "Transformed": lambda node: _transformed(node, node.dist.distribution, node.dist.bijector),
        "Deterministic": lambda node: _point(node, node.dist.loc),
        "Bernoulli": _bernoulli,
        **dict.fromkeys(("Categorical", "OneHotCategorical"), _whole(_categorical)),
        "Clipped": _clipped,
        "CategoricalUniform": _steps_of_uniforms,
        "MixtureSameFamily": lambda n: _same_family(
            n,
            jax.nn.softmax(n.dist.mixture_distribution.logits_parameter()),
            n.dist.components_distribution,
        ),
        "MixtureOfTwo": lambda n: _one_of_two(
            n, n.dist._prob_a, n.part(n.dist._component_a), n.part(n.dist._component_b)
        ),
    },
}


def _translate(node: _Node) -> Measure:
    rules = _RULES[libraries.library(node.dist)]
    for kind in libraries.kinds(node.dist):
        if kind in FORMULAS:
            return Tailed(node.dist, node.like, kind)
        if kind in rules:
            return rules[kind](node)
    return _as_it_is(node)


def translate(dist: Any) -> Measure:
    """The measure whose samples are those of `dist`, batch and event axes together."""
    if "Joint" in libraries.kinds(dist):
        is_part = lambda item: libraries.library(item) is not None
        return Joint(jax.tree.map(translate, dist.distributions, is_leaf=is_part))
    like = _like(dist)
    if not isinstance(like, jax.ShapeDtypeStruct):
        raise TypeError(
            f"A sample of {type(dist).__name__} must be one array; got {like}. Use Joint or Chain "
            "to put several together."
        )
    if math.prod(like.shape) > _MAX_SIZE:
        return Sampled(dist, like)
    dtype = float_type(like) if is_real(like) else float_type(*jax.tree.leaves(dist))
    return _translate(_Node(dist, like.shape, dtype))


class Foreign(Distribution):
    """Another library's distribution, kept as it is until a call reads it."""

    def __init__(self, dist: UserObject) -> None:
        self.dist = dist

    def _read(self) -> Any:
        # A copy, since NumPyro keeps what it derives on the object, tracers included.
        return translate(self.dist.now().unwrap())

    @property
    def _space(self) -> Space:
        return self._read()._space


class Invertible(Foreign, Univariate):
    """One that has a quantile function."""

    @property
    def _template(self) -> Array:
        return self._read()._template


def _wrap(item: Any) -> Measure:
    dist = UserObject(item, floats=True)  # So that a new value of a Python float compiles nothing.
    return Invertible(dist) if isinstance(Foreign(dist)._read(), Univariate) else Foreign(dist)


CONVERTERS.append(
    Converter(libraries.library, _wrap, lambda item: Foreign(UserObject(item, floats=True))._read())
)
