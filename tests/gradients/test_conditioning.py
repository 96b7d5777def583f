import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.gradients.options import DISCOUNT, MARKET, STRIKE, price
from tests.support import KEY, UNIT, Z, assert_covers, assert_variance

pytestmark = pytest.mark.usefixtures("x64")
norm = stats.norm


def one(*_):
    return 1.0


def derivatives(g, t):
    return jax.jit(lambda t: (g(t), jax.grad(g)(t), jax.hessian(g)(t)))(t)


@pytest.mark.slow
def test_a_bare_condition_gives_the_closed_form():
    g = mc.rao_blackwellize(one, Z(), where=lambda x, y, t: x + y - t)
    x = np.linspace(-5, 5, 41)
    ours = jax.vmap(lambda x: derivatives(lambda t: g(x, t), 1.0))(x)
    np.testing.assert_allclose(
        ours, [norm.cdf(x - 1), -norm.pdf(x - 1), (1 - x) * norm.pdf(x - 1)], atol=1e-10
    )
    est = mc.sensitivity(KEY, g, Z(), 1.0, 2**16, method=mc.Plain())
    assert_covers(est, -0.219695645)
    assert_variance(est, 0.017575)
    assert_covers(mc.sensitivity(KEY, g, Z(), 1.0, 2**16), -0.219695645, within=2e-6)


@pytest.mark.slow
def test_a_call_and_a_digital_with_their_greeks():
    def excess(x, z, spot):
        return price(z, MARKET | {"spot": spot}) - STRIKE

    call = mc.rao_blackwellize(lambda *a: DISCOUNT * excess(*a), Z(), where=excess)
    digital = mc.rao_blackwellize(lambda *_: DISCOUNT, Z(), where=excess)

    def integrated(g):
        return lambda spot: mc.integrate(KEY, g, UNIT(), 4, args=(spot,), method=mc.Plain()).value

    np.testing.assert_allclose(
        derivatives(integrated(call), 100.0), [10.45058357, 0.636830651, 0.018762017], atol=1e-8
    )
    np.testing.assert_allclose(
        derivatives(lambda s: digital(0.0, s), 100.0)[:2], [0.532324815, 0.018762017], atol=1e-8
    )


@pytest.mark.slow
def test_the_asian_digital():
    times = np.arange(1, 17) / 16
    variances, axes = np.linalg.eigh(np.minimum.outer(times, times))
    loadings = 0.2 * axes * np.sqrt(variances)

    def excess(rest, first, spot):
        return (spot * jnp.exp(0.03 * times + loadings @ jnp.append(rest, first))).mean() - STRIKE

    g, rest = (
        mc.rao_blackwellize(lambda *_: DISCOUNT, Z(), where=excess),
        mc.Normal(jnp.zeros(15), 1.0),
    )
    assert_covers(mc.expect(KEY, g, rest, 2**14, args=(100.0,)), 0.5320669, within=3e-5, slack=2e-7)
    assert_covers(mc.sensitivity(KEY, g, rest, 100.0, 2**14), 0.03103484, within=3e-6, slack=2e-8)


def test_the_disc_conditioned_is_the_quarter_circle():
    g = mc.rao_blackwellize(one, mc.Uniform(0.0, 1.0), where=lambda x, y: 1 - x**2 - y**2)
    x = np.linspace(0.01, 0.99, 20)
    np.testing.assert_allclose(jax.vmap(g)(x), np.sqrt(1 - x**2), atol=1e-10)


@pytest.mark.parametrize(
    ("where", "value", "slope"),
    [
        (lambda x, y, t: t - y**3, norm.cdf(1), norm.pdf(1) / 3),
        (lambda x, y, t: t + y**2, 1, 0),
        (lambda x, y, t: -t - jnp.exp(y), 0, 0),
        (lambda x, y, t: y**2 - t, 2 * norm.sf(1), -norm.pdf(1)),
        (
            lambda x, y, t: 1e-3 - jnp.abs(y - t),
            norm.cdf(1.001) - norm.cdf(0.999),
            norm.pdf(1.001) - norm.pdf(0.999),
        ),
        (lambda x, y, t: jnp.sin(9 * y) - t / 2, 1 / 3, -1 / np.pi / 3**0.5),
        (lambda x, y, t: jnp.sign(y - t), norm.sf(1), -norm.pdf(1)),
        (lambda x, y, t: y > t, norm.sf(1), -norm.pdf(1)),
        (lambda x, y, t: jnp.sin(900 * y) + 0 * t, np.nan, np.nan),
    ],
    ids=["falling", "always", "never", "twice", "narrow", "often", "jump", "bool", "too_often"],
)
@pytest.mark.slow
def test_conditions_of_every_shape(where, value, slope):
    g = mc.rao_blackwellize(lambda x, y, t: t / t, Z(), where=where)
    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(g, 1))(0.0, 1.0), [value, slope], atol=1e-10
    )


@pytest.mark.slow
def test_f_may_be_nan_on_the_false_side():
    g = mc.rao_blackwellize(
        lambda x, y, t: jnp.sqrt(y - t) ** 2, mc.Uniform(0.0, 1.0), where=lambda x, y, t: y - t
    )
    results = jax.vmap(jax.value_and_grad(g, 1), (None, 0))(0.0, jnp.array([0.5, 2.0]))
    np.testing.assert_allclose(results, [[0.125, 0], [-0.5, 0]], atol=1e-9)


@pytest.mark.parametrize(
    ("f", "inner", "exact"),
    [
        (lambda x, y: jnp.exp(3 * y), Z, np.exp(4.5)),
        (lambda x, y: y**4, lambda: mc.Exponential(1.0), 24),
        (lambda x, y: y**2, lambda: mc.Mixture([1.0, 1.0], [Z(), mc.Uniform(0.0, 3.0)]), 2),
        (
            lambda x, y: (y[0] * y[1]).sum(),
            lambda: mc.Joint([mc.Bernoulli([0.2, 0.5]), mc.Categorical([1.0, 1, 2])]),
            0.875,
        ),
        (lambda x, y: jnp.abs(y), lambda: mc.Cauchy(0.0, 1.0), np.nan),
    ],
)
def test_plain_conditional_means(f, inner, exact):
    np.testing.assert_allclose(jax.jit(mc.rao_blackwellize(f, inner()))(0.0), exact, rtol=1e-10)


def test_a_vector_is_refused():
    with pytest.raises(TypeError, match="one continuous number"):
        mc.rao_blackwellize(one, mc.Normal(jnp.zeros(2), 1.0))(0.0)
