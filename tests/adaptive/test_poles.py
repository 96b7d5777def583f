"""`Auto` on an integrand with a pole on a face."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc as mc
from tests.support import KEY, UNIT, assert_calibrated, assert_rate_at_most, assert_unbiased, cube

N, KEYS = 2**14, 32


def over_keys(run, *given):
    return jax.vmap(run, (0, *[None] * len(given)))(jax.random.split(KEY, KEYS), *given)


@jax.jit
def decay(key, power, side=0.0):
    """∫ t^−power e^−t, where t is the distance from the face at 0 or at 1."""
    f = lambda x: jnp.abs(x - side) ** -power * jnp.exp(-jnp.abs(x - side))
    return mc.integrate(key, f, UNIT(), N, method=mc.Auto())


def exact(power):
    return special.gamma(1 - power) * special.gammainc(1 - power, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wide", "cured", "flagged"),
    [
        (True, [(0.5, 0), (0.7, 0), (0.9, 0), (0.5, 1)], [(0.9, 1), (1.0, 0), (1.5, 0)]),
        (False, [(0.3, 0), (0.5, 0), (0.7, 0)], [(0.9, 0), (0.9, 1), (0.7, 1), (1.0, 0)]),
    ],
)
def test_a_pole_is_cured_unless_floats_cannot_resolve_it(wide, cured, flagged):
    with jax.enable_x64(wide):
        for power, side in cured:
            estimates = over_keys(decay, power, float(side))
            assert_rate_at_most(~estimates.ok, 0.02)
            assert_calibrated(estimates, exact(power))
            assert ((estimates.value / exact(power) - 1) ** 2).mean() ** 0.5 < 1e-5
        for power, side in flagged:
            assert not over_keys(decay, power, float(side)).ok.any()


@pytest.mark.slow
def test_poles_on_several_faces_and_their_derivatives():
    def run(key, power, upper):
        f = lambda x: x[0] ** -power * jnp.exp(x[1] - x[2]) / jnp.sqrt(x[2])
        box = mc.Box(jnp.zeros(3), jnp.array([upper, 1, np.inf]))
        estimate = mc.integrate(key, f, box, N, method=mc.Auto())
        return estimate.value, estimate

    slopes, estimates = over_keys(jax.jit(jax.grad(run, (1, 2), has_aux=True)), 0.6, 1.0)
    others = (np.e - 1) * np.pi**0.5
    assert_calibrated(estimates, others / 0.4)
    assert_rate_at_most(~estimates.ok, 0.02)
    assert_unbiased(np.transpose(slopes), others * np.array([1 / 0.4**2, 1]), 1e-4)


@pytest.mark.slow
def test_a_softened_pole_and_a_sum_of_poles_get_no_wrong_answer():
    run = lambda key, gap: mc.integrate(
        key, lambda x: ((x + gap) ** -0.7).mean(), cube(12), N, method=mc.Auto()
    )
    for gap in (0.0, 1e-4):
        estimates = over_keys(jax.jit(run), gap)
        low, high = estimates.interval()
        truth = ((1 + gap) ** 0.3 - gap**0.3) / 0.3
        assert_rate_at_most(estimates.ok & ((truth < low) | (truth > high)), 0.08)
