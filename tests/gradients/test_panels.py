"""`rao_blackwellize` finds the jumps, kinks and peaks of `f` itself, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxmc as mc
from benchmarks.jumps import cdf, pdf
from tests.support import KEY, Z, assert_covers

WHOLE = np.arange(-20, 20)


def peak(y, t, width):
    return jnp.exp(-0.5 * ((y - t) / width) ** 2)


def under_peak(t, width):
    spread = (1 + width**2) ** 0.5
    return width / spread * np.exp(-0.5 * (t / spread) ** 2) * np.array([1, -t / spread**2])


def rough(x, y, t):
    pieces = y > t, jnp.maximum(y - t - 0.1, 0), jnp.floor(y + t), (y - t + 1) ** 2 < 0.01
    return jnp.stack([*(piece.astype(y.dtype) for piece in pieces), 1 + peak(y, t + 1, 1e-3)])


def rough_exactly(t):
    return np.transpose(
        [
            [cdf(-t), -pdf(t)],
            [pdf(t + 0.1) - (t + 0.1) * cdf(-t - 0.1), -cdf(-t - 0.1)],
            [(WHOLE * (cdf(WHOLE + 1 - t) - cdf(WHOLE - t))).sum(), pdf(WHOLE - t).sum()],
            [cdf(t - 0.9) - cdf(t - 1.1), pdf(t - 0.9) - pdf(t - 1.1)],
            under_peak(t + 1, 1e-3) + np.array([1, 0]),
        ]
    )


def with_slope(g):
    return jax.jit(lambda t: jax.jvp(lambda t: g(0.0, t), (t,), (jnp.ones_like(t),)))


ROUGH = with_slope(mc.rao_blackwellize(rough, Z()))


@pytest.mark.fast
@settings(max_examples=40)
@given(st.integers(0, 2**16))
def test_jumps_kinks_windows_and_peaks_anywhere(seed):
    t = np.float32(np.random.default_rng(seed).uniform(-3, 3))
    (values, slopes), exact = ROUGH(t), rough_exactly(float(t))
    np.testing.assert_allclose(values, exact[0], atol=2e-6)
    # The slopes of the narrow peak's two sides are 600, and cancel.
    np.testing.assert_allclose(slopes, exact[1], atol=2e-4)


def test_the_error_bar_covers_a_jump_a_kink_and_a_peak():
    def f(x, y):
        return jnp.stack([jnp.where(y > 0.3, 1.0, 0), jnp.maximum(y, 0), peak(y, 0.3, 0.05)])

    g = mc.rao_blackwellize(f, Z(), where=lambda x, y: y + 3)
    exact = np.array([cdf(-0.3), pdf(0), under_peak(0.3, 0.05)[0]])
    assert_covers(mc.expect(KEY, g, Z(), 2**10), exact, within=1e-7)


@pytest.mark.slow
def test_one_jump_in_both_functions_moves_once_and_a_kink_under_it_does_no_harm():
    def f(x, y, t):
        return jnp.where(y > t, 1 + jnp.abs(y), 0)

    g = mc.rao_blackwellize(f, Z(), where=lambda x, y, t: y - t)
    np.testing.assert_allclose(with_slope(g)(0.0), [0.5 + pdf(0), -pdf(0)], rtol=1e-4)


def looped(x, y, t):
    return lax.while_loop(lambda count: (count < 1) & (y > t), lambda count: count + 1, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f", [looped, lambda x, y, t: jnp.where(y > t, 0.5, 0) + jnp.where(y > 0.3, 0.5, 0)]
)
def test_a_jump_in_a_loop_or_on_another_has_a_value_and_no_derivative(f):
    results = with_slope(mc.rao_blackwellize(f, Z()))(0.3)
    np.testing.assert_allclose(results, [cdf(-0.3), np.nan], rtol=2e-5)


@pytest.mark.slow
def test_a_jump_in_the_other_variables_keeps_its_boundary_term():
    g = mc.rao_blackwellize(lambda x, y, t: jnp.where(x > t, y * y, 0), Z())
    assert_covers(mc.sensitivity(KEY, g, Z(), 0.3, 64), -pdf(0.3), within=1e-4)
