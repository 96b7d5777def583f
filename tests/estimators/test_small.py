"""Small integrals inside a loss: one replicate, one sample, and the log of a mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmc as mc
from tests.support import (
    KEY,
    UNIT,
    Z,
    assert_covers,
    assert_honest,
    assert_unbiased,
    cube,
    flags,
    over_keys,
    sampled,
)

ONE = mc.Sobol(replicates=1)
SINGLES = {
    "sobol": (ONE, 64),
    "lattice": (mc.Lattice(replicates=1), 64),
    "latin": (mc.LatinHypercube(replicates=1), 64),
    "one sample": (None, 1),
    "one draw": (mc.Plain(), 1),
    "streamed": (ONE, 2**16),
}


@pytest.mark.parametrize("name", sampled(SINGLES, ["sobol", "latin", "one draw", "streamed"]))
def test_a_value_and_its_gradient_are_unbiased_with_no_error_bar(name):
    method, n = SINGLES[name]

    def mean(scale, key):
        est = mc.expect(
            key, lambda x: jnp.cos(x).sum(), mc.Normal(jnp.zeros(2), scale), n, method=method
        )
        return est.value, est

    (values, est), slopes = over_keys(lambda k: jax.value_and_grad(mean, has_aux=True)(1.0, k), 64)
    assert_unbiased(np.stack([values, slopes], 1), np.array([2, -2]) * np.exp(-0.5))
    assert np.all(est.ok) and np.all(est.n == n) and np.all(est.stderr == np.inf)
    assert np.all(np.asarray(est.interval()) == np.array([[-np.inf], [np.inf]]))


@pytest.mark.fast
def test_one_replicate_is_one_net_and_agrees_outside_jit():
    def cells(key):
        return mc.integrate(
            key,
            lambda x: (x * 16).astype(np.int32) == np.arange(16, dtype=np.int32),
            UNIT(),
            20,
            method=ONE,
        )

    for est in (cells(KEY), jax.jit(cells)(KEY)):
        np.testing.assert_array_equal(est.value, 1 / 16)
        assert est.n == 16 and "± inf" in repr(est)


def test_one_set_gives_a_gradient_far_less_variance_than_independent_draws():
    def slopes(method):
        def mean(loc, key):
            guide = mc.Normal(loc, 0.5)
            return mc.expect(
                key, lambda w: -jnp.logaddexp(0, w.sum()), guide, 64, method=method
            ).value

        return over_keys(lambda k: jax.grad(mean)(jnp.zeros(4), k), 200).var(0)

    assert np.all(slopes(ONE) < slopes(mc.Plain()) / 10)


@pytest.mark.fast
def test_faults_are_still_flagged_and_spoil_only_their_own_gradient():
    def means(t):
        f = lambda x: t * jnp.stack([x, jnp.where(x < 0.5, np.nan, 1), 0 * jnp.floor(x)])
        est = mc.integrate(KEY, f, UNIT(), 16, method=ONE)
        return est.value, est.diagnostics.flags

    slopes, seen = jax.jit(jax.jacfwd(means, has_aux=True))(1.0)
    np.testing.assert_array_equal(seen[:2], [0, mc.Status.NONFINITE])
    np.testing.assert_allclose(slopes, [0.5, np.nan, 0], atol=1 / 32)
    bad = jax.jit(jax.value_and_grad(lambda s: mc.expect(KEY, jnp.cos, mc.Normal(0.0, s), 1).value))
    assert np.isnan(bad(-1.0)).all() and np.isfinite(bad(1.0)).all()


@pytest.mark.slow
def test_a_bias_is_still_refused():
    half = mc.Uniform(0.0, 0.5)
    est = jax.jit(lambda: mc.integrate(KEY, jnp.exp, UNIT(), 2**12, method=ONE, proposal=half))()
    assert flags(est) == mc.Status.INVALID and np.isnan(est.value)


@pytest.mark.slow
def test_one_sample_has_the_term_of_a_jump():
    def mean(p, key):
        return mc.expect(key, lambda b: (b.astype(p.dtype) - 0.45) ** 2, mc.Bernoulli(p), 1).value

    assert_unbiased(over_keys(lambda k: jax.grad(mean)(jnp.float32(0.3), k), 16), 0.1, slack=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mc.integrate(KEY, jnp.exp, UNIT(), 2**14, method=ONE, rtol=1e-3),
        lambda: mc.integrate(KEY, jnp.exp, UNIT(), 1, covariance=True),
        lambda: mc.running(KEY, jnp.exp, UNIT(), 2**14, method=ONE),
        lambda: mc.multilevel(KEY, lambda x, level: x, UNIT(), 2**14, levels=2, method=ONE),
    ],
)
def test_what_needs_an_error_bar_is_refused(call):
    with pytest.raises(ValueError, match="error bar"):
        call()


def test_what_is_made_of_such_estimates_has_no_error_bar_either():
    a, b = (mc.integrate(key, lambda x: x, UNIT(), 64, method=ONE) for key in jax.random.split(KEY))
    merged, sizes = mc.merge(a, b), mc.propagate(lambda x, y: jnp.stack([abs(x), 0 * abs(y)]), a, b)
    assert merged.ok and merged.stderr == np.inf and abs(merged.value - 0.5) < 1 / 64
    assert sizes.ok and sizes.stderr[0] == np.inf and sizes.stderr[1] == 0


@jax.jit
def tilted(key, shift, slope):
    return mc.log_expect(key, lambda z: shift + slope * z, Z(), 2**12)


@given(st.floats(-1e4, 1e4, width=32), st.floats(-0.5, 0.5, width=32))
def test_the_log_of_a_mean_neither_underflows_nor_overflows(shift, slope):
    assert_covers(tilted(KEY, shift, slope), shift + slope**2 / 2, within=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("proposed", [False, True])
def test_a_subject_with_200_observations_and_the_gradient(proposed):
    y = np.random.default_rng(0).normal(0.5, 1, 200).astype(np.float32)
    options = {"proposal": mc.Normal(y.mean(), 0.1)} if proposed else {}

    def log_likelihood(loc, key):
        log_f = lambda b: jax.scipy.stats.norm.logpdf(y, b).sum()
        est = mc.log_expect(key, log_f, mc.Normal(loc, 1.0), 2**12, **options)
        return est.value, est

    (_, est), slopes = over_keys(
        lambda k: jax.value_and_grad(log_likelihood, has_aux=True)(0.0, k), 64
    )
    exact = stats.multivariate_normal(cov=np.eye(200) + 1).logpdf(y)
    assert exact < -200 and np.all(est.ok)
    assert_covers(est, exact, within=0.02)
    assert_unbiased(slopes, y.sum() / 201, slack=1e-3)


@pytest.mark.slow
def test_the_log_of_a_mean_where_part_is_zero_or_is_missed():
    def log_mean(t, **options):
        log_f = lambda x: jnp.log(jnp.where(x[0] > 0.5, t * x[1], 0))
        return mc.log_expect(KEY, log_f, mc.Uniform(jnp.zeros(2), 1.0), 256, **options)

    both = jax.jit(jax.value_and_grad(lambda t: log_mean(t, method=ONE).value))(2.0)
    np.testing.assert_allclose(both, [np.log(0.5), 0.5], atol=0.01)
    short = log_mean(2.0, proposal=mc.Uniform(jnp.zeros(2), 0.7))
    assert mc.Status.INVALID in flags(short) and np.isnan(short.value)
    with pytest.raises(ValueError, match="one real number"):
        mc.log_expect(KEY, lambda x: x, mc.Normal(jnp.zeros(2), 1.0), 8)


@pytest.mark.slow
def test_a_log_that_overflows_at_some_samples_has_its_gradient():
    """exp(−exp(40 Z + t)) is the chance that a Gumbel variate exceeds 40 Z + t."""

    def log_mean(t, key):
        return mc.log_expect(key, lambda z: -jnp.exp(40 * z + t), Z(), 1024, method=ONE).value

    gumbel, wide = stats.gumbel_l(loc=-1.0), stats.norm(scale=40)
    mass, rise = (gumbel.expect(f, lb=-40, ub=5) for f in (wide.cdf, wide.pdf))
    assert_unbiased(over_keys(lambda key: jax.grad(log_mean)(1.0, key), 32), -rise / mass)


def subjects(keys):
    """Estimates of E (1 + a x₀ x₁), for as many values of a as there are keys."""
    slopes = jnp.linspace(1, 3, len(keys))
    one = lambda key, a: mc.integrate(
        key, lambda x: 1 + a * x.prod(), cube(2), 64, method=mc.Plain()
    )
    return jax.vmap(one)(keys, slopes)


@pytest.mark.slow
def test_a_sum_of_logs_over_a_batch_has_an_honest_error_bar():
    def total(key):
        return mc.propagate(lambda p: jnp.log(p).sum(), subjects(jax.random.split(key, 50)))

    est = over_keys(total, 200)
    assert np.all(est.ok) and np.all(est.n == 50 * 64)
    # Each log is low by half its relative variance.
    a = np.linspace(1, 3, 50)
    bias = (a**2 * 7 / 144 / (1 + a / 4) ** 2).sum() / 128
    assert_honest(est, np.log(1 + a / 4).sum() - bias)


def test_the_keys_of_a_batch_say_how_its_errors_add():
    keys = jax.random.split(KEY, 1500)
    pairs = np.arange(1500) // 2
    for chosen, groups in (
        (keys, np.arange(1500)),
        (keys[pairs], pairs),
        (keys[0 * pairs], 0 * pairs),
    ):
        batch = subjects(chosen)
        expected = np.linalg.norm(np.bincount(groups, batch.stderr))
        # A few keys in a thousand have the tag of another.
        np.testing.assert_allclose(mc.propagate(jnp.sum, batch).stderr, expected, rtol=0.01)
    np.testing.assert_allclose(
        mc.propagate(lambda rest, one: rest.sum() + one, batch[1:3], batch[0]).stderr,
        batch.stderr[:3].sum(),
        rtol=1e-3,
    )


@pytest.mark.slow
def test_the_members_of_a_batch_keep_their_own_covariances():
    def moments(key):
        f = lambda x: {"a": x, "b": 1 - x + x**2 / 10}
        return mc.integrate(key, f, UNIT(), 256, method=mc.Plain(), covariance=True)

    batch = jax.vmap(jax.vmap(moments))(jax.random.split(KEY, (2, 3)))
    est = mc.propagate(lambda m: (m["a"] + m["b"]).sum(1), batch)
    np.testing.assert_allclose(est.stderr**2, batch.covariance.sum((1, 2, 3)), rtol=0.01)
    assert_covers(est, 3 * (1 + 1 / 30))


@pytest.mark.slow
def test_the_bias_of_many_logs_is_within_the_error_bar():
    one = lambda key: mc.log_expect(key, lambda z: z / 2, Z(), 32, method=mc.Plain())
    est = mc.propagate(jnp.sum, over_keys(one, 20_000))
    bias = 20_000 * np.expm1(0.25) / 64
    assert est.stderr > 0.8 * bias > 5 * (2 * bias) ** 0.5
    assert_covers(est, 20_000 / 8, ok=False)
