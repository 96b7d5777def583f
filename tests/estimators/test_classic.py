"""Textbook examples: each value, and the variance that goes with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc import problems
from tests.support import KEY, UNIT, Z, assert_covers, assert_variance, flags

PLAIN = mc.Plain()
VARIANCES = {
    "square": 2156.09,
    "exp": 0.242036,
    "arctan": 32.4487,
    "tail3": 3.672e-4**2 * 1e4,
    "disc": np.pi * (4 - np.pi),
}


@pytest.mark.parametrize("name", problems.classic())
@pytest.mark.slow
def test_the_sample_mean(name):
    p = problems.classic()[name]
    est = mc.integrate(KEY, p.f, p.measure, 2**20, method=PLAIN)
    assert_covers(est, p.exact)
    if name in VARIANCES:
        assert_variance(est, VARIANCES[name])


@pytest.mark.parametrize("name", [*problems.suite(), *problems.genz()])
@pytest.mark.slow
def test_the_benchmark_problems_have_the_values_they_state(name):
    p = (problems.suite() | problems.genz())[name]
    assert_covers(mc.integrate(KEY, p.f, p.measure, 2**21), p.exact, within=0.04 * abs(p.exact))


def test_hit_or_miss():
    est = mc.hit_or_miss(KEY, jnp.square, mc.Box(3.0, 7.0), 49.0, 2**20)
    assert_covers(est, 316 / 3)
    assert_variance(est, 9550.22)


def test_hit_or_miss_flags_a_graph_that_leaves_its_frame_and_has_no_gradient():
    def run(shift):
        return mc.hit_or_miss(KEY, lambda x: x + shift, UNIT(), 1.0, 1000)

    assert flags(run(0.1)) == flags(run(-0.1)) == mc.Status.INVALID
    with pytest.raises(TypeError, match="integrate"):
        jax.grad(lambda shift: run(shift).value)(0.0)


@pytest.mark.slow
def test_a_shifted_proposal_for_a_rare_event():
    def run(z):
        return mc.expect(
            KEY, lambda x: x > z, Z(), 10_000, method=PLAIN, proposal=mc.Exponential(1.0, loc=z)
        )

    assert_covers(run(3.0), 1.34989803e-3)
    assert run(3.0).stderr == pytest.approx(1.359e-5, rel=0.05)
    assert_covers(run(6.0), 9.86587645e-10, within=3e-11)


def test_a_power_law_proposal_for_a_pole():
    def run(alpha):
        def f(x):
            return x**-alpha * jnp.exp(-x)

        return mc.integrate(KEY, f, UNIT(), 10_000, method=PLAIN, proposal=mc.PowerLaw(-alpha))

    est = jax.vmap(run)(jnp.array([0.5, 0.6, 0.7, 0.8, 0.9]))
    assert_covers(est, np.array([1.493648266, 1.953147384, 2.739302409, 4.350373338, 9.283972028]))
    np.testing.assert_allclose(est.stderr, [0.00402, 0.00500, 0.00646, 0.00893, 0.01438], rtol=0.07)


def test_a_sum_of_ten_to_the_thirty_terms_with_no_variance():
    proposal = mc.Categorical(np.tile(1 + np.arange(10) / 10, (30, 1)))
    est = mc.integrate(
        KEY,
        lambda i: (1 + i.astype(float) / 10).prod(),
        mc.Indices((10,) * 30),
        4096,
        proposal=proposal,
    )
    assert_covers(est, 14.5**30, within=1e-5 * 14.5**30)
