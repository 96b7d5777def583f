"""Draws that pile up on the last float before an edge, where the integrand is singular."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc as mc
from tests.support import KEY, assert_covers, flags

N = 2**14


@pytest.mark.parametrize(
    ("f", "law", "exact", "sound", "lossy"),
    [
        (jnp.log, mc.Gamma, special.digamma, 0.3, 0.05),
        (lambda x: jnp.log1p(-x), lambda b: mc.Beta(1.0, b), lambda b: -1 / b, 0.9, 0.3),
        (lambda x: x**-0.005, lambda a: mc.PowerLaw(a - 1), lambda a: a / (a - 0.005), 0.5, 0.02),
    ],
    ids=["log at zero", "log at one", "weak pole"],
)
def test_a_singular_integrand_on_a_pile_is_right_or_flagged(f, law, exact, sound, lossy):
    assert_covers(mc.expect(KEY, f, law(sound), N), exact(sound))
    assert mc.Status.INVALID in flags(mc.expect(KEY, f, law(lossy), N))


def test_a_smooth_integrand_loses_nothing_on_a_pile():
    estimate = mc.expect(KEY, lambda x: 1 / (1 + x), mc.PowerLaw(-0.99), N)
    assert_covers(estimate, special.hyp2f1(1, 0.01, 1.01, -1))
    assert estimate.n <= N


def test_the_check_takes_only_what_the_method_can_spare():
    estimate = mc.expect(KEY, jnp.log1p, mc.PowerLaw(-0.5), 200, method=mc.Stratified(100))
    assert_covers(estimate, np.log(2) - 2 + np.pi / 2)
    assert estimate.n == 200


@pytest.mark.slow
def test_derivatives_and_differences_on_a_pile_are_flagged_and_float64_cures_them():
    def slope(shape):
        return mc.sensitivity(KEY, lambda x, a: jnp.log(x), lambda a: mc.PowerLaw(a - 1), shape, N)

    assert mc.Status.INVALID in flags(slope(0.05))
    assert mc.Status.INVALID in flags(mc.difference(KEY, jnp.sin, jnp.log, mc.PowerLaw(-0.95), N))
    with jax.enable_x64():
        assert_covers(slope(np.float64(0.05)), 0.05**-2)
