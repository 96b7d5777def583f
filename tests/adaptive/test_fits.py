"""The named families keep every region, and take each kind of target."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from jaxmc import problems
from tests.support import KEY, UNIT, Z, assert_covers, assert_honest, assert_rate_at_most, flags

RARE = problems.rare_events()


@pytest.mark.long
def test_a_mixture_fitted_to_an_indicator_keeps_all_four_regions():
    cases = RARE["four_corners"], RARE["four_branch"]

    def run(key, i):
        def event(z):
            return lax.switch(i, [p.f for p in cases], z) > 0

        pair = cases[0].measure
        proposal = mc.fit_proposal(key, event, pair, 2**15, family=mc.GaussianMixture(6))
        return mc.expect(key, event, pair, 2**14, proposal=proposal)

    runs = jax.jit(lambda i: lax.map(lambda key: run(key, i), jax.random.split(KEY, 128)))
    for i, p in enumerate(cases):
        est = runs(i)
        assert_honest(est, p.exact)
        assert_rate_at_most(~est.ok | (est.stderr > 0.03 * p.exact), 0.1)


@pytest.mark.long
def test_a_level_leads_one_normal_to_a_plane_in_a_hundred_dimensions():
    p = RARE["plane100"]
    proposal = mc.fit_proposal(
        KEY, p.f, p.measure, 2**16, family=mc.GaussianMixture(1), target="level"
    )
    est = mc.expect(KEY, lambda z: p.f(z) > 0, p.measure, 2**16, proposal=proposal)
    assert_covers(est, p.exact, within=0.05 * p.exact)


@pytest.mark.slow
def test_a_measure_that_draws_from_a_key_is_searched_by_its_density():
    dome = mc.Rejection(lambda x: jnp.log(0.75 * (1 - x**2)), mc.Uniform(-1.0, 1.0), 0.5)
    est = mc.probability(KEY, lambda x: x - 0.99, dome, 2**13)
    assert_covers(est, 0.75 * 0.01**2 - 0.25 * 0.01**3, within=4e-6)


@pytest.mark.slow
def test_weight_where_a_fit_has_none_is_flagged():
    """Only the defence reaches the second region, with some two samples of the run."""
    proposal = mc.fit_proposal(KEY, lambda z: z - 4, Z(), 2048, target="level")
    est = jax.vmap(
        lambda key: mc.expect(key, lambda z: (z > 4) | (z < -3), Z(), 2**14, proposal=proposal)
    )(jax.random.split(KEY, 20))
    met = np.asarray(est.value) > 2e-4
    assert met.any() and np.all(est.status[met] & mc.Status.HEAVY_TAIL.value)


@pytest.mark.slow
def test_bins_take_a_logarithm_and_a_level():
    def log_f(x):
        return -2000 - 5000 * (x - 0.3) ** 2

    proposal = mc.fit_proposal(KEY, log_f, UNIT(), 4096, family=mc.Separable(64), target="log")
    assert np.mean(np.abs(proposal.cuts - 0.3) < 0.04) > 0.8  # Four of the peak's deviations.
    # The weights in the outermost bins set HEAVY_TAIL for most keys.
    assert_covers(mc.log_normalizer(KEY, log_f, proposal, 4096), -2003.686232, ok=False)
    proposal = mc.fit_proposal(
        KEY, lambda x: x - 0.75, UNIT(), 4096, family=mc.Binned(4), target="level"
    )
    np.testing.assert_allclose(proposal.masses[0], [0.0125, 0.0125, 0.0125, 0.9625], rtol=1e-5)


def test_the_advice_names_the_cure():
    est = mc.expect(KEY, lambda z: z > 9, Z(), 1000)
    assert flags(est) == mc.Status.NO_SIGNAL and "use probability" in str(est)
    with pytest.raises(ValueError, match="'value', 'log', 'level'"):
        mc.fit_proposal(KEY, jnp.exp, Z(), 4096, target="posterior")
