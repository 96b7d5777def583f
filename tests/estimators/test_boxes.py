"""`box_probability`, and a correlated normal under `Truncated`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxmc as mc
from benchmarks.boxes import BOXES, alike
from tests.support import (
    KEY,
    assert_covers,
    assert_honest,
    assert_rate_at_most,
    assert_unbiased,
    flags,
    over_keys,
)

INF, N = np.inf, 2**11
pdf, cdf, sf = stats.norm.pdf, stats.norm.cdf, stats.norm.sf


def chance(cov, lower, upper, mean=0.0, key=KEY):
    law = mc.MultivariateNormal(mean + jnp.zeros(len(cov)), jnp.asarray(cov, float))
    return mc.box_probability(key, law, lower, upper, N)


def gram(rows):
    rows = jnp.asarray(rows, float)
    return rows @ rows.T


def beyond(bound, dim):
    """P(each of `dim` normals with correlation ½ is above `bound`), by their common factor."""
    given = lambda s: pdf(s) * sf(bound * 2**0.5 - s) ** dim
    return integrate.quad(given, -8, 25, epsabs=0, points=[bound], limit=200)[0]


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("probit8", 2e-3),
        ("tail20", 8e-3),
        pytest.param("box30", 3e-3, marks=pytest.mark.slow),
        pytest.param("orthant100", 3e-2, marks=pytest.mark.long),
    ],
)
def test_the_four_boxes(name, error):
    box = BOXES[name]
    estimates = over_keys(lambda key: box.estimate(key, N), 64)
    assert_honest(estimates, box.exact)
    assert_rate_at_most(~estimates.ok, 0.02)
    assert np.median(estimates.stderr) < error * box.exact


@pytest.mark.parametrize(
    ("cov", "lower", "upper", "exact"),
    [
        (alike(3), -INF, INF, 1.0),
        (alike(3), -INF, 0.0, 0.25),
        (alike(3), 8.0, INF, beyond(8.0, 3)),
        (alike(3), -1e30, -8.0, beyond(8.0, 3)),
        (np.eye(3), 1.0, 1 + 2.0**-16, (pdf(1 + 2.0**-17) * 2.0**-16) ** 3),
        (np.diag([1e-12, 1, 1e12]), [1e-6, 1, 1e6], INF, sf(1) ** 3),
        (gram([[1], [1], [-1]]), [0, -1, -2], [3, 1, 0.5], cdf(1) - 0.5),
        (gram([[1, 0], [0, 1], [1, -1]]), 0.0, INF, 1 / 8),
        (gram([[1, 0], [0, 1], [-1, 0]]), [1, 0, -2], INF, (cdf(2) - cdf(1)) / 2),
        (np.diag([0, 1, 0]), 0.0, [0, 1, 1], cdf(1) - 0.5),
        (np.diag([0, 1, 1]), 1.0, INF, 0.0),
        (alike(3), [0, 1, 0], [INF, 1, INF], 0.0),
        (alike(3), [0, INF, 0], INF, 0.0),
    ],
)
def test_open_narrow_far_empty_and_singular_boxes(cov, lower, upper, exact):
    assert_covers(chance(cov, lower, upper), exact, within=2e-3 * exact)


@settings(max_examples=25)
@given(st.integers(0, 2**31), st.integers(2, 3))
def test_any_orthant_of_three_has_sheppards_value(seed, rank):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(3, rank))
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    exact = 1 / 8 + np.arcsin((units @ units.T)[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    estimate = chance(rows @ rows.T, 0.0, INF, key=jax.random.key(seed))
    # A sliver that one sample or none may reach is flagged.
    assert_covers(estimate, exact, slack=1e-5, ok=exact > 0.01)


def test_bad_input_is_refused_or_flagged():
    law = mc.MultivariateNormal(jnp.zeros(3), alike(3))
    for lower, upper in ((1.0, 0.0), (np.nan, 0.0)):
        with pytest.raises(ValueError, match="lower <= upper"):
            mc.box_probability(KEY, law, lower, upper, N)
    with pytest.raises(ValueError, match="do not fit"):
        mc.box_probability(KEY, law, jnp.zeros((5, 3)), INF, N)
    with pytest.raises(TypeError, match="own Normal"):
        mc.box_probability(KEY, mc.Exponential(1.0), 0.0, 1.0, N)
    with pytest.raises(ValueError, match="1 to 1,024"):
        mc.box_probability(KEY, mc.Normal(jnp.zeros(2000), 1.0), 0.0, 1.0, N)
    covs = jnp.array([alike(3), alike(3), 2 - np.eye(3), np.triu(alike(3)), alike(3) * np.nan])
    estimates = jax.vmap(lambda cov, a: chance(cov, a, 1.0))(covs, jnp.array([2, np.nan, 0, 0, 0]))
    assert np.isnan(estimates.value).all()
    assert np.all(estimates.status & np.int32(mc.Status.INVALID))


def test_an_impossible_box_of_a_singular_law_gives_zero_and_says_so():
    estimate = chance(gram([[1], [1], [-1]]), 1.0, INF)
    assert estimate.value == 0
    assert flags(estimate) == mc.Status.NO_SIGNAL


@pytest.mark.slow
def test_other_normal_laws():
    scales, steps = jnp.array([[1.0, 2.0]]), jnp.arange(5.0)
    both = mc.box_probability(KEY, mc.Normal(1.0, scales), -INF, 2.0, N)
    assert_covers(both, cdf(1) * cdf(0.5), within=1e-5)
    # Sparre Andersen: a symmetric walk stays positive for four steps with the chance 35/128.
    assert_covers(mc.box_probability(KEY, mc.Brownian(steps), 0.0, INF, N), 35 / 128)
    pair = mc.Brownian(steps, cov=jnp.diag(jnp.array([1.0, 9.0])))
    assert_covers(mc.box_probability(KEY, pair, 0.0, INF, N), (35 / 128) ** 2)
    assert np.isnan(mc.box_probability(KEY, mc.Normal(1.0, -scales), -INF, 2.0, N).value)


@pytest.mark.slow
def test_gradients_to_the_mean_the_covariance_and_the_bounds():
    def slopes(cov, lower, upper):
        return each(jax.random.split(KEY, 32), *map(jnp.asarray, (cov, lower, upper, np.zeros(3))))

    value = lambda key, *given: chance(*given, key=key).value
    each = jax.jit(jax.vmap(jax.grad(value, (1, 2, 3, 4)), (0, None, None, None, None)))
    cov, lower, upper, mean = slopes(alike(3), np.zeros(3), np.full(3, INF))
    face = pdf(0) * (1 / 4 + np.arcsin(1 / 3) / (2 * np.pi))
    assert_unbiased(mean, face, 1e-6)
    assert_unbiased(lower, -face, 1e-6)
    assert not upper.any()
    pair = 1 / (4 * np.pi * 0.75**0.5)  # Sheppard's formula, in one correlation.
    assert_unbiased(cov + cov.swapaxes(1, 2), pair * (1 - 2 * np.eye(3)), 1e-6)

    _, lower, upper, _ = slopes(np.eye(3), np.array([1.0, 0, 0]), np.array([1, INF, INF]))
    assert_unbiased(np.stack([-lower[:, 0], upper[:, 0]], 1), pdf(1) / 4, 1e-6)

    # The wedge x > 0, y > 0, x > t y, of angle atan(1/t).
    wedge = lambda t: gram(jnp.array([[1, 0], [0, 1], [1, -t]]))
    cov, _, _, mean = slopes(wedge(1.0), np.zeros(3), np.full(3, INF))
    assert_unbiased((cov * jax.jacfwd(wedge)(1.0)[None]).sum((1, 2)), -1 / (4 * np.pi), 1e-6)
    assert_unbiased(mean[:, 1:], pdf(0) / 2 * np.array([1, 0.5**0.5]), 1e-6)

    # A repeated variable that comes early leaves the covariance no derivative that can be had.
    twice = gram([[1, 0], [1, 0], [0, 1]])
    cov, _, _, mean = slopes(twice, np.array([1.0, 0.5, -1]), np.full(3, INF))
    assert np.isnan(cov).any((1, 2)).all()
    assert_unbiased(mean, [pdf(1) * cdf(1), 0, sf(1) * pdf(1)], 1e-6)


@pytest.mark.slow
def test_the_hessian_is_right_or_at_a_singular_covariance_nan():
    hessian = jax.jit(jax.hessian(lambda mean, cov: chance(cov, 0.0, INF, mean).value))
    corner = 1 / (2 * np.pi * 0.75**0.5)
    np.testing.assert_allclose(
        hessian(jnp.zeros(2), alike(2)), corner * (1 - 1.5 * np.eye(2)), 0.01
    )
    assert np.isnan(hessian(jnp.array([0.0, 1.0]), np.ones((2, 2)))).all()


@pytest.mark.slow
def test_means_within_a_box_and_their_gradients():
    def run(shift, key):
        law = mc.MultivariateNormal(shift + jnp.zeros(2), alike(2))
        estimate = mc.expect(key, lambda x: x[0], mc.Truncated(law, 0.0, INF), N)
        return estimate.value, estimate

    def exact(shift):
        mass = lambda x: pdf(x - shift) * sf((-shift - (x - shift) / 2) / 0.75**0.5)
        top = 12 / max(1, -shift / 6)
        moments = (integrate.quad(lambda x, k=k: x**k * mass(x), 0, top, epsabs=0) for k in (1, 0))
        return np.divide(*(found[0] for found in moments))

    both = jax.jit(jax.vmap(jax.grad(run, has_aux=True), (None, 0)))
    for shift in (0.0, -15.0):  # The second box has a probability of 1e-68.
        slopes, estimates = both(shift, jax.random.split(KEY, 64))
        assert_honest(estimates, exact(shift))
        assert_unbiased(slopes, (exact(shift + 1e-3) - exact(shift - 1e-3)) / 2e-3, 1e-5)


def test_weighted_draws_lie_in_the_box():
    cut = mc.Truncated(mc.MultivariateNormal(jnp.zeros(2), alike(2)), 0.0, INF)
    x, weights = mc.sample(KEY, cut, 2**12, weights=True, method=mc.Sobol())
    assert x.min() >= 0
    np.testing.assert_allclose(weights @ x, 1.5 * pdf(0) * 1.5, atol=4 * 0.7 / 64)
    for call in (
        lambda: mc.sample(KEY, cut, 8),
        lambda: mc.Joint([cut, mc.Normal(0.0, 1.0)]),
        lambda: mc.expect(KEY, jnp.sum, cut, 64, proposal=mc.Normal(jnp.ones(2), 1.0)),
    ):
        with pytest.raises(TypeError, match="draws are weighted"):
            call()
