"""Dependent limits and hierarchical priors, and the warning on nested calls in their place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxmc as mc
from tests.support import (
    KEY,
    METHODS,
    UNIT,
    Z,
    assert_covers,
    assert_rate_at_most,
    compilations,
    flags,
    misses,
    over_keys,
)

N = 2**12
TRIANGLE = (special.expi(1) - np.euler_gamma) / 2


def triangle(top=1.0):
    return mc.Chain(mc.Box(0.0, top), lambda y: mc.Box(0.0, y))


def exp_product(s):
    return jnp.exp(s[0] * s[1])


def funnel(scale):
    return mc.Chain(mc.Normal(0.0, scale), lambda t: mc.Normal(jnp.zeros(2), jnp.exp(t / 2)))


@pytest.mark.slow
def test_the_interval_covers_where_that_of_nested_calls_does_not():
    estimates = over_keys(lambda key: mc.integrate(key, exp_product, triangle(), N), 400)
    assert_rate_at_most(misses(estimates, TRIANGLE) | ~estimates.ok, 0.07)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(METHODS.keys() - {"sobol"}))
def test_every_method(name):
    est = mc.integrate(KEY, exp_product, triangle(), N, method=METHODS[name])
    assert_covers(est, TRIANGLE, within=0.01)


@given(st.floats(-3, 3), st.floats(-2, 2), st.floats(-2, 2))
@pytest.mark.slow
def test_limits_that_cross_give_a_signed_volume(top, slope, offset):
    top, slope, offset = np.round([top, slope, offset], 2).astype(np.float32)
    chain = mc.Chain(
        mc.Box(0.0, top), lambda y: mc.Box(offset, slope * y), lambda y, x: mc.Box(y, y + 2)
    )
    est = mc.integrate(KEY, lambda s: 1.0, chain, N)
    assert_covers(est, slope * top**2 - 2 * offset * top, slack=1e-5, ok=False, within=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "proposal", [None, mc.Joint((mc.Uniform(0.0, 2.0),) * 2)], ids=["", "proposal"]
)
def test_gradients_reach_a_limit_and_what_a_link_closes_over(proposal):
    def wedge(p):
        return mc.Chain(mc.Box(0.0, p[0]), lambda y: mc.Box(0.0, p[1] * y))

    est = mc.sensitivity(
        KEY, lambda s, p: s[1], wedge, np.array([1.5, 0.5], np.float32), 2**14, proposal=proposal
    )
    assert_covers(est, np.array([1.5**2 * 0.5**2 / 2, 1.5**3 * 0.5 / 3]), within=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [mc.Pathwise(), mc.Score()], ids=str)
def test_a_hierarchical_prior_has_gradients(estimator):
    est = mc.sensitivity(
        KEY, lambda s, t: jnp.abs(s[1]).sum(), funnel, 0.5, 2**14, estimator=estimator
    )
    assert_covers(est, 2 * (2 / np.pi) ** 0.5 * np.exp(1 / 32) / 8, within=0.05)


@pytest.mark.slow
def test_a_chain_has_a_density_and_serves_as_a_proposal():
    point = (0.4, jnp.array([1.0, -2.0]))
    exact = stats.norm.logpdf(0.4) + stats.norm.logpdf([1, -2], scale=np.exp(0.2)).sum()
    assert jax.jit(funnel(1.0).log_prob)(point) == pytest.approx(exact)
    proposal = mc.Chain(mc.PowerLaw(1.0), lambda y: mc.Uniform(0.0, y))
    est = mc.integrate(KEY, exp_product, triangle(), N, proposal=proposal)
    assert_covers(est, TRIANGLE, within=5e-4)  # Plain's error is over 2e-3.
    narrow = mc.Chain(mc.PowerLaw(1.0), lambda y: mc.Uniform(0.0, y / 2))
    assert (
        flags(mc.integrate(KEY, exp_product, triangle(), N, proposal=narrow)) == mc.Status.INVALID
    )


@pytest.mark.slow
def test_counts_whose_rate_is_drawn():
    chain = mc.Chain(mc.Gamma(3.0, 2.0), mc.Poisson)
    assert_covers(mc.expect(KEY, lambda s: s[1] == 0, chain, N), (2 / 3) ** 3, within=3e-3)


def test_a_link_that_is_out_of_range_for_some_samples_is_invalid():
    chain = mc.Chain(mc.Normal(2.0, 1.0), lambda scale: mc.Normal(0.0, scale))
    assert flags(mc.expect(KEY, sum, chain, N)) == mc.Status.INVALID


def test_a_new_limit_compiles_nothing():
    mc.integrate(KEY, exp_product, triangle(0.5), N)
    with compilations() as compiled:
        est = mc.integrate(KEY, exp_product, triangle(1.0), N)
    assert not compiled
    assert_covers(est, TRIANGLE)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: mc.Chain(lambda: Z()), "first must be"),
        (lambda: mc.expect(KEY, sum, mc.Chain(Z(), lambda y: (0, y)), 64), "link of Chain returns"),
        (lambda: mc.expect(KEY, sum, mc.Chain(Z(), lambda y: mc.Box(0.0, y)), 64), "probability"),
    ],
)
def test_what_is_no_chain_is_refused(call, advice):
    with pytest.raises(TypeError, match=advice):
        call()


def inner(key, y):
    return mc.integrate(key, lambda x: jnp.exp(x * y), mc.Box(0.0, y), 16, method=mc.Plain()).value


def traced(f, measure, **options):
    return jax.eval_shape(lambda: mc.integrate(KEY, f, measure, 64, **options))


@pytest.mark.fast
@pytest.mark.parametrize(
    "f",
    [
        lambda y, key: inner(KEY, y),
        lambda y, key: inner(jax.random.split(key)[1], y),
        lambda y, key: jax.jit(inner)(key, y),
        lambda y, key: jax.lax.cond(y > 0.5, inner, lambda key, y: y, key, y),
        lambda y, key: jax.lax.map(lambda y: inner(key, y), y[None])[0],
    ],
    ids=["closure", "args", "jit", "cond", "scan"],
)
def test_an_inner_estimator_with_a_fixed_key_warns(f):
    with pytest.warns(UserWarning, match="Chain") as seen:
        traced(f, UNIT(), args=(KEY,))
    assert seen[0].filename == __file__


def test_its_error_bar_is_flagged():
    with pytest.warns(UserWarning, match="flagged"):
        est = mc.integrate(KEY, lambda y: inner(KEY, y), UNIT(), 64)
    assert not est.ok and 0 < est.value < 2


@pytest.mark.fast
def test_one_whose_key_varies_does_not():
    measure = mc.Joint((mc.Simulator(lambda key: key), UNIT()))
    assert_covers(mc.integrate(KEY, lambda s: inner(*s), measure, N), TRIANGLE, within=0.01)


@pytest.mark.slow
def test_a_chain_of_inverted_laws_on_a_mesh():
    chain = mc.Chain(mc.Gamma(3.0, 2.0), mc.Poisson)
    mesh = jax.make_mesh((2,), ("samples",))
    assert_covers(mc.expect(KEY, lambda s: s[1] == 0, chain, N, mesh=mesh), 8 / 27, within=3e-3)
