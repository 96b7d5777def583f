"""The covariance of outputs, and errors propagated through it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from tests.support import (
    KEY,
    METHODS,
    SIGMAS,
    UNIT,
    Z,
    assert_covers,
    assert_honest,
    assert_nominal,
    assert_unbiased,
    cube,
    flags,
    over_keys,
)

N, PLAIN = 2**14, mc.Plain()
# Of x, x² and x³ on the unit interval.
HILBERT = np.array(
    [[1 / (i + j + 1) - 1 / ((i + 1) * (j + 1)) for i in (1, 2, 3)] for j in (1, 2, 3)]
)
NOISE = SIGMAS * (4 / N) ** 0.5  # None of the products here has a kurtosis above 5.


def powers(x):
    return jnp.stack([x, x**2, x**3])


def moments(key=KEY, n=N, **options):
    return mc.integrate(key, powers, UNIT(), n, **({"method": PLAIN, "covariance": True} | options))


def variance(m):
    return m[1] - m[0] ** 2


@pytest.mark.fast
def test_the_covariance_of_powers_and_of_merged_runs():
    for est in moments(), mc.merge(*map(moments, jax.random.split(KEY, 3))):
        np.testing.assert_allclose(est.covariance * est.n, HILBERT, rtol=NOISE)
        np.testing.assert_allclose(np.diag(est.covariance), est.stderr**2, rtol=1e-5)
    bare = moments(covariance=False)
    assert bare.covariance is None and np.array_equal(bare.value, moments().value)
    with pytest.raises(ValueError, match="only some have a covariance"):
        mc.merge(bare, moments())


def test_a_complex_output_among_many_leaves_at_any_scale():
    def f(x):
        return [1e30 * jax.lax.complex(x, x**2), 1e-30 * x**3, *(x + i for i in range(7))]

    runs = [
        mc.integrate(k, f, UNIT(), N, method=PLAIN, covariance=True) for k in jax.random.split(KEY)
    ]
    for est in runs[0], mc.merge(*runs):
        plain = mc.propagate(lambda v: [v[0].real / 1e30, v[0].imag / 1e30, v[1] * 1e30], est)
        np.testing.assert_allclose(plain.covariance * est.n, HILBERT, rtol=NOISE)


OTHERS = {
    "sensitivity": lambda **o: mc.sensitivity(
        KEY, lambda x, p: p @ powers(x), UNIT(), jnp.ones(3), N, **o
    ),
    "difference": lambda **o: mc.difference(KEY, lambda x: 2 * powers(x), powers, UNIT(), N, **o),
    "ratio": lambda **o: mc.self_normalized(
        KEY, powers, lambda x: 5 + 0 * x, mc.Uniform(0, 1), N, **o
    ),
    "running": lambda **o: mc.running(KEY, powers, UNIT(), N, **o)[-1],
    "tolerance": lambda **o: mc.integrate(KEY, powers, UNIT(), N, rtol=1e-6, batch_size=999, **o),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_estimators_keep_it(name):
    est = OTHERS[name](method=PLAIN, covariance=True)
    np.testing.assert_allclose(est.covariance * N, HILBERT, rtol=NOISE)


@pytest.mark.slow
def test_hits_under_two_graphs_are_nested():
    est = mc.hit_or_miss(KEY, powers, UNIT(), 1.0, N, covariance=True)
    np.testing.assert_allclose(est.covariance[0, 1] * N, 1 / 3 - 1 / 6, rtol=NOISE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "antithetic", "stratified", "sobol", "vegas"])
def test_a_variance_from_two_moments_has_an_honest_error_bar(name):
    def run(key):
        f = lambda x: powers(10 + x.sum())
        est = mc.integrate(key, f, cube(6), 2**11, method=METHODS[name], covariance=True)
        return mc.propagate(variance, est)

    estimates = over_keys(run, 400)
    # The square of the mean is biased by its variance, which is 1/(2n) at most.
    assert_honest(estimates._replace(value=estimates.value + 2.0**-12 * (name == "plain")), 0.5)


@pytest.mark.slow
def test_a_posterior_variance_has_an_honest_error_bar():
    def run(key):
        log_posterior = lambda x: -(x**2) / 2 - (1 - x) ** 2 / 2
        est = mc.self_normalized(
            key, powers, log_posterior, Z(), 2**12, method=PLAIN, covariance=True
        )
        return mc.propagate(variance, est)

    assert_honest(over_keys(run, 400), 0.5)


@pytest.mark.slow
def test_a_ratio_of_short_runs_has_the_degrees_of_freedom_of_both():
    def run(key):
        each = [mc.expect(k, lambda z: 50 + z, Z(), 4, method=PLAIN) for k in jax.random.split(key)]
        return mc.propagate(jnp.divide, *each)

    estimates = over_keys(run, 2000)
    assert_nominal(estimates, 1.0)
    assert_unbiased(estimates.value, 1.0001)
    assert 4 < np.median(estimates.diagnostics.dof) <= 6


@given(st.lists(st.floats(-10, 10, width=32), min_size=3, max_size=3))
def test_a_linear_function_has_the_error_of_its_own_integral(weights):
    weights = np.array(weights, np.float32).round(2)
    own = mc.integrate(KEY, lambda x: weights @ powers(x), UNIT(), N, method=PLAIN)
    est = mc.propagate(lambda m: weights @ m, moments())
    np.testing.assert_allclose([est.value, est.stderr], [own.value, own.stderr], 1e-3, 2e-5)


def test_entries_and_repeats_are_known_for_what_they_are():
    est = moments()
    whole = mc.propagate(variance, est)
    assert_covers(whole, 1 / 12)
    np.testing.assert_allclose(whole.stderr, (1 / 180 / N) ** 0.5, rtol=NOISE)
    apart = mc.propagate(lambda a, b: b - a**2, est[0], est[1:][0])
    np.testing.assert_allclose(apart.stderr, whole.stderr, rtol=1e-3)
    twice = mc.propagate(jnp.add, whole, whole)
    np.testing.assert_allclose(twice.stderr, 2 * whole.stderr, rtol=1e-3)
    other = moments(jax.random.key(1), covariance=False)
    both = mc.propagate(jnp.add, est[0], other[0])
    np.testing.assert_allclose(both.stderr, np.hypot(est.stderr[0], other.stderr[0]), rtol=1e-3)
    assert (twice.n, both.n) == (N, 2 * N)


@pytest.mark.fast
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_estimates_on_one_key_add_their_errors_and_others_their_variances(wrap):
    """Z and 2Z are perfectly correlated on one key, so the bound is the error itself."""
    mean = wrap(lambda key, c: mc.expect(key, lambda z: c * z, Z(), N, method=PLAIN))
    total = wrap(lambda a, b: mc.propagate(jnp.add, a, b))
    a, b, other = mean(KEY, 1.0), mean(KEY, 2.0), mean(jax.random.key(1), 2.0)
    np.testing.assert_allclose(total(a, b).stderr, mean(KEY, 3.0).stderr, rtol=1e-4)
    np.testing.assert_allclose(total(a, other).stderr, np.hypot(a.stderr, other.stderr), rtol=1e-4)
    again = total(total(a, b), pickle.loads(pickle.dumps(a)))
    np.testing.assert_allclose(again.stderr, 4 * a.stderr, rtol=1e-4)


def test_a_result_knows_every_key_behind_it():
    a, b, c = (moments(key, covariance=False)[0] for key in jax.random.split(KEY, 3))
    for both in mc.merge(a, b), mc.propagate(jnp.add, a, b):
        whole = lambda est: mc.propagate(lambda v: v, est)
        near, far = (mc.propagate(jnp.add, whole(both), whole(last)).stderr for last in (b, c))
        np.testing.assert_allclose(near, both.stderr + b.stderr, rtol=1e-4)
        np.testing.assert_allclose(far, np.hypot(both.stderr, c.stderr), rtol=1e-4)


def test_outputs_from_one_key_stay_dependent_in_a_result():
    a, b = (mc.expect(KEY, lambda z, c=c: c * z, Z(), N, method=PLAIN) for c in (1.0, 2.0))
    pair = mc.propagate(lambda *values: jnp.stack(values), a, b)
    np.testing.assert_allclose(mc.propagate(jnp.sum, pair).stderr, 3 * a.stderr, rtol=1e-4)


def test_entries_with_no_covariance_are_refused():
    bare = moments(covariance=False)
    batch = jax.tree.map(lambda a: jnp.stack([a, a]), bare)
    lost = jax.jit(lambda e: (e[0], e[1]))(moments())
    stored = [pickle.loads(pickle.dumps(entry)) for entry in moments()]
    for arguments in [(bare,), (bare[0], bare[1]), (batch,), tuple(batch), lost, stored]:
        with pytest.raises(ValueError, match="covariance=True"):
            mc.propagate(lambda *values: sum(values), *arguments)
    with pytest.raises(TypeError, match="Estimates"):
        mc.propagate(jnp.add, bare[0], 1.0)


def test_floors_that_err_together_add_up():
    """Each replicate has its half of the points below the step, so the floor is all the error."""
    step = lambda x: jnp.full(100, x[0] < 0.50001)
    runs = [
        mc.integrate(key, step, cube(5), 2**10, covariance=True) for key in jax.random.split(KEY)
    ]
    for est in runs[0], mc.merge(*runs):
        np.testing.assert_allclose(mc.propagate(jnp.sum, est).stderr, est.stderr.sum(), rtol=1e-3)
        np.testing.assert_allclose(np.diag(est.covariance), est.stderr**2, rtol=1e-5)


def test_a_member_of_a_batch_has_entries_of_its_own():
    member = jax.tree.map(lambda a: jnp.stack([a, a]), moments())[1]
    assert_covers(mc.propagate(lambda a, b: b - a**2, member[0], member[1]), 1 / 12, within=1e-3)


def test_too_many_outputs_are_refused():
    wide = lambda x: x * jnp.ones(1025)
    with pytest.raises(ValueError, match="1,024"):
        mc.integrate(KEY, wide, UNIT(), N, covariance=True)
    with pytest.raises(ValueError, match="1,024"):
        mc.self_normalized(KEY, wide, jnp.cos, Z(), N, covariance=True)


def test_flags_are_kept_and_curvature_is_flagged():
    mean = moments()[0]
    heavy = mean._replace(status=mean.status | np.int32(mc.Status.HEAVY_TAIL))
    assert flags(mc.propagate(jnp.exp, heavy)) == mc.Status.HEAVY_TAIL
    # At its own value the first has no slope, and the second has a pole within the error bar.
    square = mc.propagate(lambda m: (m - mean.value) ** 2, mean)
    pole = mc.propagate(lambda m: 1 / (m - mean.value + mean.stderr), mean)
    assert flags(square) == flags(pole) == mc.Status.HEAVY_TAIL
    assert square.value == 0 and square.stderr > mean.stderr**2
    assert flags(mc.propagate(lambda m: jnp.log(-m), mean)) == mc.Status.NONFINITE


@pytest.mark.slow
def test_the_value_and_the_error_have_gradients():
    def scaled(c):
        est = mc.integrate(KEY, lambda x: powers(c * x), UNIT(), N, method=PLAIN, covariance=True)
        result = mc.propagate(variance, est)
        return jnp.stack([result.value, result.stderr])

    both, slopes = jax.jvp(scaled, (2.0,), (1.0,))
    np.testing.assert_allclose(slopes, both, rtol=1e-2)  # Both go as c².
