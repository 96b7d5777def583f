"""A measure that spreads over few floats gives the right number, or none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.support import KEY, assert_covers, flags

N, EPOCH = 2**12, 1.7e9


def one(x):
    return 1.0


def offsets(x, centre):
    return jnp.stack([x - centre, (x - centre) ** 2])


def is_void(est):
    return flags(est) == mc.Status.INVALID and np.isnan(est.value).all()


def test_a_box_has_the_width_that_it_was_given():
    for lower, width in [(EPOCH, 100), (EPOCH, 50), (EPOCH, -100), (1000.1, 0.1)]:
        est = mc.integrate(KEY, one, mc.Box(lower, lower + width), N)
        assert_covers(est, width, within=1e-6 * abs(width))


@pytest.mark.slow
def test_so_has_one_in_a_list_in_a_grid_under_a_graph_or_with_a_proposal():
    box = mc.Box(EPOCH, EPOCH + 100)
    assert_covers(mc.integrate(KEY, one, [(EPOCH, EPOCH + 100), (0, 2)], N), 200, within=1e-4)
    assert mc.quadrature(one, box, 5, rule="simpson") == pytest.approx(100)
    assert_covers(mc.hit_or_miss(KEY, one, box, 2.0, N), 100, within=2)
    wider, proposal = mc.Box(EPOCH, EPOCH + 1e4), mc.Uniform(EPOCH, EPOCH + 1e4)
    assert_covers(mc.integrate(KEY, one, wider, N, proposal=proposal), 1e4, within=0.1)


def test_such_a_box_has_the_structure_of_any_other():
    assert jax.tree.structure(mc.Box(EPOCH, EPOCH + 100)) == jax.tree.structure(mc.Box(0.0, 1.0))


def test_an_integrand_that_the_floats_cannot_follow_gives_no_number():
    def run(width, rate):
        wave = lambda x, rate: jnp.cos(rate * (x - EPOCH))
        return mc.integrate(KEY, wave, mc.Box(EPOCH, EPOCH + width), N, args=(rate,))

    assert is_void(run(100, 0.01)) and is_void(run(86400, 1.0))
    assert_covers(run(1e4, 1e-4), 1e4 * np.sin(1), within=20)
    with pytest.raises(ValueError, match="too far apart"):
        mc.quadrature(lambda x: x - EPOCH, mc.Box(EPOCH, EPOCH + 100), 5, rule="simpson")


def test_a_normal_law_gives_a_number_that_its_error_bar_covers_or_none():
    def run(loc, scale, centre):
        return mc.expect(KEY, offsets, mc.Normal(loc, scale), N, args=(centre,))

    assert is_void(run(1e9, 1.0, 1e9))
    for loc, scale, centre in [
        (1e9, 1.0, 0.0),
        (1e6 + 0.3, 1.0, 1e6),
        (1e4, 1.0, 1e4),
        (2.0, 1e-4, 2.0),
        (1.0, 1e-9, 1.0),
        (1.0, 1e-9, 3.0),
    ]:
        est, exact = run(loc, scale, centre), np.array([1, loc - centre]) * (loc - centre)
        assert_covers(est, exact + np.array([0, scale**2]), ok=False)
        assert mc.Status.INVALID not in flags(est)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: mc.Uniform(1e9, 1e9 + 1),
        lambda: mc.Truncated(mc.Normal(1e9, 1e6), 1e9, 1e9 + 100),
        lambda: mc.Joint([mc.Normal(0.0, 1.0), mc.Exponential(1.0, 1e9)]),
        lambda: mc.MultivariateNormal([0.0, 1e9], np.eye(2)),
    ],
    ids=["uniform", "truncated", "joint", "multivariate"],
)
def test_nor_does_any_other_law_of_a_float_or_two(make):
    last = lambda x: jax.tree.leaves(x)[-1].ravel()[-1] - 1e9
    assert is_void(mc.expect(KEY, last, make(), N))


def test_with_traced_parameters_only_a_large_sample_needs_more_than_a_float():
    @jax.jit
    def run(loc, scale):
        return jax.value_and_grad(lambda m: mc.expect(KEY, jnp.log, mc.Normal(m, scale), 64).value)(
            loc
        )

    assert np.isnan(run(1e9, 1.0)).all()
    for loc, scale in [(1e9, 0.0), (1e6, 1.0), (1e4, 1e-6), (2.0, 1e-12), (2.0, 0.0)]:
        np.testing.assert_allclose(run(loc, scale), (np.log(loc), 1 / loc), rtol=1e-5)


@pytest.mark.slow
def test_the_other_estimators_allow_for_few_floats():
    def beyond(loc):
        return mc.probability(KEY, lambda x, c: x - c - 2, mc.Normal(loc, 1.0), 2**14, args=(loc,))

    assert is_void(beyond(1e7))
    assert_covers(beyond(1e6), stats.norm.sf(2), ok=False)
    assert is_void(mc.log_normalizer(KEY, lambda x: -((x - 1e9) ** 2), mc.Normal(1e9, 1.0), N))


def test_bounds_past_the_largest_float_are_refused():
    with pytest.raises(ValueError, match="range of float32"):
        mc.Box(0.0, 1e39)
    assert is_void(mc.expect(KEY, jnp.sign, mc.Uniform(-3e38, 3e38), 64))
