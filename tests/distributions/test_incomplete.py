"""`Gamma`, `Beta`, `StudentT` and `Poisson` against SciPy, far into both tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.support import KEY, assert_covers, flags

SHAPES = np.array([0.3, 1.0, 2.5, 40.0, 3000.0])
FAMILIES = {
    "gamma": (lambda a: mc.Gamma(a, 2.0), lambda a: stats.gamma(a, scale=0.5)),
    "beta": (lambda a: mc.Beta(a, 3.0), lambda a: stats.beta(a, 3.0)),
    "student": (lambda a: mc.StudentT(4 * a, 1.0, 2.0), lambda a: stats.t(4 * a, 1.0, 2.0)),
}


def uniforms(dtype, count):
    """From one float off 0 to one float off 1, shaped (count, shapes)."""
    half = np.geomspace(np.finfo(dtype).epsneg, 0.49, count // 2)
    return np.tile(np.concatenate([half, 1 - half]).astype(dtype)[:, None], len(SHAPES))


def quantiles(dist, u):
    return jax.jit(jax.vmap(lambda u: dist._draw(u, None).x))(u)


def exact_quantiles(reference, u):
    u = u.astype(float)
    return np.where(u < 0.5, reference.ppf(u), reference.isf(1 - u))


@pytest.mark.long
@pytest.mark.parametrize("count", [64, 1024], ids=["solved", "tabulated"])
@pytest.mark.parametrize("name", FAMILIES)
def test_quantiles_in_both_tails(name, count, dtype):
    make, reference = FAMILIES[name]
    u = uniforms(dtype, count)
    tolerance = {"float32": 3e-5, "float64": 1e-10}[dtype.name]
    np.testing.assert_allclose(
        quantiles(make(SHAPES.astype(dtype)), u),
        exact_quantiles(reference(SHAPES), u),
        rtol=tolerance,
        atol=tolerance * (name == "student"),
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_densities(name):
    make, reference = FAMILIES[name]
    x = reference(SHAPES).ppf([[1e-3], [0.4], [0.99]]).astype(np.float32)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(make(SHAPES.astype(np.float32)).log_prob))(x),
        reference(SHAPES).logpdf(x.astype(float)).sum(1),
        atol=2e-4,
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [64, 1024], ids=["solved", "tabulated"])
def test_poisson_quantiles(count, dtype):
    rates = np.array([0.0, 0.01, 3.0, 250.0, 1e6 if count == 64 else 30.0])
    u = uniforms(dtype, count)
    k, law = np.asarray(quantiles(mc.Poisson(rates.astype(dtype)), u)), stats.poisson(rates)
    u, slack = u.astype(float), 1 + 1e-4
    low = (law.cdf(k - 1) <= u * slack) & (u <= law.cdf(k) * slack)
    high = (law.sf(k) <= (1 - u) * slack) & (1 - u <= law.sf(k - 1) * slack)
    assert np.where(u < 0.5, low, high).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "f", "slope"),
    [
        (mc.Gamma, jnp.log, lambda a: special.polygamma(1, a)),
        (
            lambda a: mc.Beta(a, 2 * a),
            jnp.log,
            lambda a: special.polygamma(1, a) - 3 * special.polygamma(1, 3 * a),
        ),
        (
            mc.StudentT,
            lambda x: jnp.log(jnp.abs(x)),
            lambda a: 1 / (2 * a) - special.polygamma(1, a / 2) / 4,
        ),
    ],
    ids=FAMILIES,
)
def test_implicit_gradients_reach_the_shapes(make, f, slope):
    shapes = np.array([0.8, 2.5, 30.0], np.float32)
    est = mc.sensitivity(KEY, lambda x, a: f(x).sum(), make, shapes, 2**14)
    assert_covers(est, slope(shapes.astype(float)), slack=1e-6, within=1e-3)


@pytest.mark.slow
def test_a_far_tail_of_a_gamma_law():
    est = mc.expect(KEY, jnp.positive, mc.Truncated(mc.Gamma(2.0), 200.0, np.inf), 2**12)
    assert_covers(est, (200**2 + 400 + 2) / 201, within=1e-2)


@pytest.mark.slow
def test_the_rate_of_a_poisson_law_needs_the_score():
    def f(k, rate):
        return k**2

    with pytest.raises(TypeError, match="Score"):
        mc.sensitivity(KEY, f, mc.Poisson, 2.0, 2**14, estimator=mc.Pathwise())
    est = mc.sensitivity(KEY, f, mc.Poisson, 2.0, 2**14, estimator=mc.Score())
    assert_covers(est, 5.0, within=0.05)


@pytest.mark.slow
def test_a_bad_parameter_is_invalid_and_never_hangs():
    def run(a, b, df, rate):
        joint = mc.Joint([mc.Gamma(a), mc.Beta(1.0, b), mc.StudentT(df), mc.Poisson(rate)])
        return mc.expect(KEY, lambda s: 1.0, joint, 64, method=mc.Plain())

    for place in range(4):
        for bad in (-1.0, np.nan, np.inf):
            assert flags(run(*(bad if i == place else 1.0 for i in range(4)))) == mc.Status.INVALID


def test_a_shape_so_small_that_most_draws_underflow():
    est = mc.expect(KEY, lambda x: x > 1e-20, mc.Gamma(1e-4), 2**14)
    assert_covers(est, special.gammaincc(1e-4, 1e-20), within=2e-4)
