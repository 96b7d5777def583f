"""A map that follows a far tail runs out of float32 numbers below 1, and must own up to it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, Z, assert_covers, flags

N = 2**17
FIT_KEY = jax.random.fold_in(KEY, 1)


def adapted(way, f, measure):
    if isinstance(way, mc.Vegas):
        return mc.integrate(KEY, f, measure, N, method=way)
    return mc.integrate(
        KEY, f, measure, N, proposal=mc.fit_proposal(FIT_KEY, f, measure, N, family=way)
    )


@pytest.mark.parametrize("way", [mc.Vegas(), mc.Vegas(mc.Sobol()), mc.Separable(64)], ids=str)
@pytest.mark.slow
def test_a_tail_that_is_cut_off_widens_the_error_bar_or_is_flagged(way):
    def moment(rate):
        return adapted(way, lambda z: jnp.exp(rate * z), Z())

    # The cut costs these 0.016%, 0.5% and 6%.
    mild, *steep = map(jax.jit(moment), np.float32([2, 3, 4]))
    assert_covers(mild, math.exp(2), within=0.02, ok=False)
    assert mild.diagnostics.rounding > 1e-4 * math.exp(2)
    assert all(mc.Status.HEAVY_TAIL in flags(est) for est in steep)


def test_a_pole_at_the_top_of_a_box_is_covered():
    # The last float stands for half of the 2·√(2⁻²⁴) = 4.9e-4 that lies beyond it.
    est = mc.integrate(KEY, lambda x: (1 - x) ** -0.5, UNIT(), 2**20, method=mc.Vegas())
    assert_covers(est, 2, within=2e-3, ok=False)


@pytest.mark.slow
def test_float64_reaches_the_tail():
    with jax.enable_x64():
        est = adapted(mc.Vegas(), lambda z: jnp.exp(3 * z), Z())
        assert_covers(est, math.exp(4.5), within=0.1, ok=False)
        assert est.diagnostics.rounding < 1e-4


@pytest.mark.slow
def test_every_user_of_a_crowded_proposal_is_flagged():
    def log_target(z):
        return 3 * z - z**2 / 2

    def f(z):
        return jnp.exp(3 * z)

    fitted = mc.fit_proposal(FIT_KEY, f, Z(), N, family=mc.Separable(64))
    estimates = [
        mc.log_normalizer(KEY, log_target, fitted, N),
        mc.self_normalized(KEY, lambda z: z, log_target, Z(), N, method=mc.Vegas()),
        mc.expect(KEY, f, Z(), N, proposal=mc.Mixture([0.9, 0.1], [fitted, Z()])),
        mc.expect(
            KEY, lambda x: f(x[0]), mc.Joint([Z(), Z()]), N, proposal=mc.Joint([fitted, Z()])
        ),
        mc.sensitivity(KEY, lambda z, a: jnp.exp(a * z), Z(), 3.0, N, proposal=fitted),
    ]
    assert all(mc.Status.HEAVY_TAIL in flags(est) for est in estimates)
