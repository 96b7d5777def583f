"""The error bar is right, or flagged."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc import problems
from tests.support import (
    KEY,
    UNIT,
    Z,
    assert_calibrated,
    assert_covers,
    assert_nominal,
    assert_rate_at_most,
    cube,
    flags,
    misses,
    over_keys,
)


@pytest.mark.parametrize("method", [mc.Plain(), mc.Sobol()], ids=str)
@pytest.mark.parametrize("name", ["exp", "gauss8"])
def test_intervals_cover_at_their_nominal_rate(method, name, x64):
    p = (problems.classic() | problems.suite())[name]
    estimates = over_keys(lambda k: mc.integrate(k, p.f, p.measure, 2048, method=method), 1000)
    assert_nominal(estimates, p.exact)
    assert_rate_at_most(~estimates.ok, 0.02)


@pytest.mark.parametrize(
    "name", ["pole0.5", "pole0.8", "cauchy_mean", "exp3z", "tail4", "light_proposal", "collapse50"]
)
@pytest.mark.long
def test_hard_problems_seldom_miss_silently(name):
    p = problems.hard()[name]
    estimates = over_keys(
        lambda k: mc.integrate(k, p.f, p.measure, 10_000, proposal=p.proposal), 200
    )
    assert_rate_at_most(misses(estimates, p.exact) & estimates.ok, 0.08)


@pytest.mark.long
@pytest.mark.parametrize("method", [mc.Sobol, mc.Lattice])
def test_few_replicates_cover_a_mild_pole(method):
    def poles(x):
        return jnp.stack([jnp.log(x[0]), x[1] ** -0.1, (1 - x[2]) ** -0.3])

    few = method(replicates=8)  # As many as a large n has by default.
    estimates = over_keys(lambda k: mc.integrate(k, poles, cube(3), 2**14, method=few), 2000)
    silent = misses(estimates, np.array([-1, 1 / 0.9, 1 / 0.7])) & (
        estimates.diagnostics.flags == 0
    )
    for column in silent.T:
        assert_rate_at_most(column, 0.07)


def test_the_tail_index_is_the_pareto_shape():
    powers = np.array([0.2, 0.5, 0.8], np.float32)
    estimates = over_keys(
        lambda k: mc.integrate(k, lambda x: x**-powers, UNIT(), 20_000, method=mc.Plain()), 100
    )
    np.testing.assert_allclose(estimates.diagnostics.tail_index.mean(0), powers, atol=0.07)
    heavy = np.asarray(estimates.diagnostics.flags) == mc.Status.HEAVY_TAIL
    assert_rate_at_most(~heavy[:, 2], 0.01)
    assert_rate_at_most(heavy[:, 0], 0.1)


def test_offsets_and_bounded_skew_raise_no_flag():
    def f(x):
        return jnp.stack([1e6 + x, x**30, jnp.exp(-40 * x), jnp.where(x < 0.01, 1.0, 0.0)])

    assert_rate_at_most(
        ~over_keys(lambda k: mc.integrate(k, f, UNIT(), 20_000, method=mc.Plain()), 200).ok, 0.02
    )


@pytest.mark.parametrize(
    "method", [mc.Sobol(), mc.Lattice(), mc.Stratified(), mc.LatinHypercube()], ids=str
)
@pytest.mark.long
def test_a_step_near_the_edge_of_a_cell_is_covered(method):
    def f(x):
        step = (x < 0.25 + 1e-5).astype(x.dtype)
        return jnp.stack([step, step + x])

    estimates = over_keys(lambda k: mc.integrate(k, f, UNIT(), 4096, method=method), 400)
    assert (estimates.stderr > 0).all()
    for column in misses(estimates, np.array([0.25001, 0.75001])).T:
        assert_rate_at_most(column, 0.06)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["expect", "self_normalized"])
def test_a_step_within_the_draw_is_covered(estimator):
    p = 0.25 + 0.04 / 1024
    two = mc.Mixture(jnp.array([p, 1 - p]), [mc.Uniform(0.0, 1.0), mc.Uniform(5.0, 6.0)])
    target = [two.log_prob] * (estimator == "self_normalized")
    run = lambda k: getattr(mc, estimator)(k, lambda x: x, *target, two, 8192, method=mc.Lattice())
    assert_rate_at_most(misses(over_keys(run, 200), 0.5 + 5 * (1 - p)), 0.06)


@pytest.mark.long
def test_the_error_bar_covers_rounding_in_float32():
    def f(x):
        return jnp.stack([jnp.exp(x), 1e3 * (x - 0.5)])

    estimates = over_keys(lambda k: mc.integrate(k, f, UNIT(), 2**21, method=mc.Lattice()), 32)
    assert_calibrated(estimates, np.array([np.e - 1, 0]), 0.05)


def test_a_rare_event_that_never_happens_has_no_signal():
    est = mc.expect(KEY, lambda z: z > 7, Z(), 1000)
    assert flags(est) == mc.Status.NO_SIGNAL and est.diagnostics.hits == 0


def test_collapsed_weights_have_a_low_effective_size():
    target, proposal = mc.Normal(jnp.zeros(50), 1.0), mc.Normal(jnp.ones(50), 1.0)
    est = mc.expect(KEY, jnp.mean, target, 4096, proposal=proposal)
    assert mc.Status.LOW_ESS in flags(est) and est.diagnostics.ess < 100


def test_sobol_in_a_thousand_dimensions():
    assert_covers(mc.integrate(KEY, jnp.mean, cube(1200), 3000), 0.5, within=1e-5)


@pytest.mark.long
def test_sobol_covers_a_step_across_one_of_several_axes_and_ignores_an_offset(x64):
    def f(x):
        return jnp.stack([x[2] + jnp.where(x[0] > 0.5001, 1.0, 0), x[1], 1e6 + x[1]])

    estimates = over_keys(lambda k: mc.integrate(k, f, cube(3), 4096), 400)
    assert_rate_at_most(misses(estimates, 0.9999)[:, 0], 0.06)
    # The offset rounds each value and each mean, and the error is never below that rounding.
    assert np.abs(estimates.stderr[:, 2] - estimates.stderr[:, 1]).max() < 2 * np.spacing(1e6)


def _below(key):
    step = mc.rao_blackwellize(lambda x, y: 1.0, Z(), where=lambda x, y: 1 - x - y)
    return mc.expect(key, step, Z(), 2**12)


OTHER_ESTIMATORS = {
    "hit_or_miss": (lambda k: mc.hit_or_miss(k, jnp.square, UNIT(), 1.0, 2**12), 1 / 3),
    "log_normalizer": (
        lambda k: mc.log_normalizer(k, lambda x: 1000 - x**2 / 2, mc.Cauchy(0.0, 1.0), 2**12),
        1000 + np.log(2 * np.pi) / 2,
    ),
    "difference": (
        lambda k: mc.difference(k, jnp.exp, lambda x: 1 + x, UNIT(), 2**12),
        np.e - 2.5,
    ),
    "rao_blackwellize": (_below, stats.norm.cdf(0.5**0.5)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", OTHER_ESTIMATORS)
def test_the_other_estimators_cover_in_float32(name):
    run, exact = OTHER_ESTIMATORS[name]
    estimates = over_keys(run, 128 if name == "rao_blackwellize" else 1000)
    assert_rate_at_most(~estimates.ok, 0.02)
    assert_calibrated(estimates, exact)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("step_on_slope", mc.Antithetic()),
        ("step_on_slope", mc.LatinHypercube()),
        ("step_on_slope", mc.Lattice()),
        ("step_on_slope", mc.Stratified((5000, 1))),
        ("pole0.5", mc.Stratified()),
        ("pole0.5", mc.Lattice()),
        ("pole0.7", mc.Vegas()),
        ("light_proposal", mc.Vegas(mc.Sobol())),
    ],
    ids=str,
)
def test_even_and_adapted_points_seldom_miss_silently(name, method):
    p = problems.hard()[name]
    options = {"method": method, "proposal": p.proposal}
    estimates = over_keys(lambda k: mc.integrate(k, p.f, p.measure, 10_000, **options), 400)
    assert_rate_at_most(misses(estimates, p.exact) & estimates.ok, 0.08)


@pytest.mark.long
@pytest.mark.parametrize("name", ["peak4", "discontinuous"])
def test_vegas_does_not_cry_wolf_on_a_bounded_integrand(name):
    p = (problems.suite() | problems.genz())[name]
    estimates = over_keys(lambda k: mc.integrate(k, p.f, p.measure, 10_000, method=mc.Vegas()), 400)
    assert_rate_at_most(~estimates.ok, 0.05)
    assert_calibrated(estimates, p.exact)
