"""What users of SciPy and vegas write in their first minute."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.support import KEY, SIGMAS, assert_covers, assert_unbiased

PAIRS = [(0, 1), (0, 2)]


@pytest.mark.parametrize("box", [PAIRS, [[0, 1], [0.0, 2]], np.array(PAIRS)])
def test_a_list_of_pairs_is_a_box(box):
    assert_covers(mc.integrate(KEY, jnp.prod, box, 2**10), 1.0, within=0.01)
    np.testing.assert_allclose(mc.quadrature(jnp.prod, box, 3, rule="simpson"), 1.0, rtol=1e-6)


def test_its_bounds_have_a_gradient():
    slope = jax.grad(lambda b: mc.integrate(KEY, jnp.prod, [(0, 1), (0, b)], 2**12).value)(2.0)
    np.testing.assert_allclose(slope, 1.0, atol=SIGMAS / 2**6)


def test_corners_and_a_bare_pair_are_not_taken_for_one():
    with pytest.raises(ValueError, match="two corners"):
        mc.integrate(KEY, jnp.prod, ([0, 0], [1, 2]), 256)
    with pytest.raises(TypeError, match="two corners"):
        mc.integrate(KEY, jnp.prod, (np.array([0, 1]), np.array([2, 3])), 256)
    est = jax.jit(lambda corners: mc.integrate(KEY, jnp.prod, corners, 256))(
        ([0.0, 0.0], [1.0, 2.0])
    )
    assert est.status == mc.Status.INVALID
    with pytest.raises(TypeError, match=r"mc\.Box\(0, 2\)"):
        mc.integrate(KEY, jnp.sin, (0, 2), 256)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dist",
    [
        stats.norm(1, scale=2),
        stats.uniform(1, 2),
        stats.expon(1, 4),
        stats.cauchy(1, 2),
        stats.t(3, 1, 2),
        stats.lognorm(0.5, scale=2),
        stats.gamma(2, scale=3),
        stats.gamma(2, loc=1),
        stats.beta(2, b=3),
        stats.poisson(3),
        stats.bernoulli(0.2),
        stats.rayleigh(),
    ],
    ids=lambda dist: dist.dist.name,
)
def test_the_line_that_is_offered_for_a_scipy_distribution_has_its_law(dist):
    with pytest.raises(TypeError, match="Write") as caught:
        mc.expect(KEY, jnp.sin, dist, 256)
    ours = eval(re.search(r"Write (.*)\.$", str(caught.value))[1], {"mc": mc, "dist": dist})
    x = np.asarray(mc.sample(KEY, ours, 256, method=mc.LatinHypercube()), float)
    points = dist.ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose((x[:, None] <= points).mean(0), dist.cdf(points), atol=2 / 256)


def test_coordinates_as_arguments_get_the_line_to_write():
    with pytest.raises(TypeError, match=r"lambda point: f\(\*point\)"):
        mc.integrate(KEY, lambda x, y: x * y, PAIRS, 256)
    with pytest.raises(TypeError, match=r"lambda point, c: f\(\*point, c\)"):
        mc.integrate(KEY, lambda x, y, c: x * y * c, PAIRS, 256, args=(1.0,))
    with pytest.raises(TypeError, match="MultivariateNormal"):
        mc.expect(KEY, jnp.sum, stats.multivariate_normal([0, 0]), 256)
    assert_covers(mc.integrate(KEY, lambda point: (lambda x, y: x * y)(*point), PAIRS, 2**10), 1.0)


@pytest.mark.parametrize("proposal", [None, mc.Normal(np.ones(2), 1.0)])
def test_points_and_weights_give_the_integral(proposal):
    x, weights = mc.sample(KEY, PAIRS, 2**14, weights=True, proposal=proposal)
    assert np.all((x > 0) & (x < np.array([[1, 2]], np.float32)))
    assert_unbiased(2**14 * weights * x.prod(1), 1.0)


def test_weights_cannot_be_left_out():
    with pytest.raises(ValueError, match="weights=True"):
        mc.sample(KEY, mc.Normal(0.0, 1.0), 8, proposal=mc.Normal(1.0, 1.0))
    with pytest.raises(TypeError, match="weights=True"):
        mc.sample(KEY, PAIRS, 8)
