"""A biased value is NaN, and so is the derivative of what is not finite. Noise voids nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, Z, assert_covers, flags, over_keys, sampled

N, PLAIN = 2**10, mc.Plain()


def short(estimator, *functions, end=0.5):
    return estimator(KEY, *functions, UNIT(), N, proposal=mc.Uniform(0.0, end))


def shifted(key, c):
    return mc.expect(key, lambda z: c + z, Z(), N)


INVALID = {
    "a proposal that misses": lambda t: short(mc.integrate, lambda x: t * x),
    "to that proposal": lambda t: short(mc.integrate, lambda x: x, end=t),
    "across a jump": lambda t: short(mc.integrate, lambda x: x > t / 2),
    "difference": lambda t: short(mc.difference, lambda x: t * x, jnp.square),
    "sensitivity": lambda t: mc.sensitivity(
        KEY, lambda x, p: x * p**2, UNIT(), t, N, proposal=mc.Uniform(0.0, 0.5)
    ),
    "a false control": lambda t: mc.expect(
        KEY, lambda z: t * z, Z(), N, controls=mc.Controls(lambda z: z, 1.0)
    ),
    "a low envelope": lambda t: mc.expect(
        KEY, lambda x: t * x, mc.Rejection(lambda x: jnp.log(2 * x), mc.Uniform(0.0, 1.0), 0.0), N
    ),
    "a false coarsen": lambda t: mc.multilevel(
        KEY, lambda z, level: t * z**2, Z(), 8 * N, levels=2, coarsen=lambda z: z / 9
    ),
    "merge": lambda t: mc.merge(shifted(KEY, t), shifted(jax.random.key(1), 9.0)),
    "propagate": lambda t: mc.propagate(jnp.exp, short(mc.integrate, lambda x: t * x)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    sampled(INVALID, kept=["to that proposal", "a low envelope", "a false coarsen", "merge"]),
)
def test_an_invalid_estimate_and_its_derivative_are_nan(name):
    slope, est = jax.grad(lambda t: (lambda est: (est.value, est))(INVALID[name](t)), has_aux=True)(
        0.5
    )
    assert mc.Status.INVALID in flags(est) and np.isnan(float(est)) and np.isnan(slope)


def test_only_the_outputs_that_a_proposal_misses_are_void():
    est = short(mc.integrate, lambda x: jnp.stack([x, jnp.maximum(0.5 - x, 0)]))
    assert flags(est[0]) == mc.Status.INVALID and np.isnan(float(est[0]))
    assert_covers(est[1], 1 / 8)


@pytest.mark.fast
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_only_the_outputs_that_are_not_finite_have_nan_derivatives(derivative):
    def means(t):
        f = lambda z: jnp.stack([jnp.exp(t) + 0 * z, jnp.log(z + t), jnp.log(0 * z) + t])
        return mc.expect(KEY, f, Z(), 64, method=PLAIN).value

    np.testing.assert_allclose(derivative(means)(0.0), [1, np.nan, np.nan], rtol=1e-5)


def test_a_void_member_of_a_batch_leaves_the_gradient_of_the_others():
    def means(c):
        run = lambda scale: mc.expect(KEY, lambda x: c + 0 * x, mc.Normal(0.0, scale), 64).value
        return jax.vmap(run)(jnp.array([1.0, -1.0]))

    np.testing.assert_allclose(jax.jacrev(means)(2.0), [1, np.nan], rtol=1e-5)


@pytest.mark.slow
def test_a_ratio_that_is_not_finite_has_a_nan_derivative():
    mean = lambda t: mc.self_normalized(KEY, lambda x: jnp.log(x + t), jnp.cos, Z(), 64).value
    empty = lambda t: mc.log_normalizer(KEY, lambda x: t * x - np.inf, Z(), 64).value
    assert np.isnan(jax.grad(mean)(0.5)) and np.isnan(jax.grad(empty)(0.5))


def skewed(key, n):
    controls = mc.Controls(lambda x: x < 0.9, 0.9, coefficients=1.0)
    return mc.integrate(key, jnp.exp, UNIT(), n, method=PLAIN, controls=controls)


def coin(key):
    return mc.expect(key, lambda z: jnp.where(z > 0, 2.0, 1.0), Z(), 2, method=PLAIN)


NOISY = {
    "weights that all hit": lambda key: mc.expect(
        key, jnp.exp, mc.Uniform(0.0, 1.0), 32, method=PLAIN, proposal=mc.Uniform(0.0, 1.2)
    ),
    "a sliver that is missed": lambda key: mc.integrate(
        key, jnp.exp, UNIT(), 64, method=PLAIN, proposal=mc.Uniform(0.0, 0.999)
    ),
    "a control that never varies": lambda key: skewed(key, 32),
    "short runs that differ": lambda key: mc.merge(*map(coin, jax.random.split(key))),
    "the square of a zero": lambda key: mc.propagate(jnp.square, shifted(key, 0.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISY)
def test_the_noise_of_a_short_run_voids_nothing(name):
    assert np.isfinite(over_keys(lambda key: NOISY[name](key).value, 2000)).all()


def log_offset(x, offset):
    return offset - x**2 / 2


def test_large_log_weights_widen_the_error_bar_and_then_void_the_mean():
    def run(estimator, offset, *f):
        return estimator(KEY, *f, log_offset, mc.Normal(0.0, 2.0), 2**16, args=(offset,))

    square = lambda x, offset: x**2
    for offset in -1e4, -1e5, -1e6:
        assert_covers(run(mc.self_normalized, offset, square), 1.0, within=3e-8 * -offset)
    coarse = run(mc.self_normalized, -8e6, square)
    assert flags(coarse) == mc.Status.INVALID and np.isnan(coarse.value)
    assert_covers(run(mc.log_normalizer, -8e6), np.log(2 * np.pi) / 2 - 8e6, within=1.5)


@pytest.mark.slow
def test_large_log_weights_void_the_gradient_of_a_normalizer():
    def log_mass(precision, offset):
        return mc.log_normalizer(KEY, lambda x: offset - precision * x**2 / 2, Z(), 2**14).value

    slope = jax.jit(jax.grad(log_mass))
    assert np.isnan(slope(1.0, -8e6))
    np.testing.assert_allclose(slope(1.0, -1e4), -0.5, atol=2e-3)
