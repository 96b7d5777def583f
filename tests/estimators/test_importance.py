"""Proposals, given and fitted, and ratio estimators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc import problems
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
)

PLAIN = mc.Plain()


@pytest.mark.parametrize(
    ("f", "proposal"),
    [
        (jnp.square, lambda: mc.Exponential(1.0, loc=3.0)),
        (lambda z: z > 3, lambda: mc.Uniform(3.0, 3.7)),
    ],
)
@pytest.mark.slow
def test_a_proposal_that_misses_part_of_the_integrand_is_invalid(f, proposal):
    est = mc.expect(KEY, f, Z(), 2**15, proposal=proposal())
    assert mc.Status.INVALID in flags(est) and est.n <= 2**15


@pytest.mark.slow
def test_no_finite_weight_is_flagged_and_not_zero():
    def log_target(x):
        return mc.Uniform(10.0, 11.0).log_prob(x)

    near = mc.Uniform(0.0, 1.0)
    for est in (
        mc.expect(KEY, jnp.sin, mc.Uniform(10.0, 11.0), 1000, proposal=near),
        mc.self_normalized(KEY, jnp.sin, log_target, near, 1000),
        mc.log_normalizer(KEY, log_target, near, 1000),
    ):
        assert not est.ok and not np.isfinite(est.value)


@pytest.mark.slow
def test_f_may_be_nan_where_the_target_is_zero_even_for_gradients():
    def weighted(c):
        return mc.expect(
            KEY, lambda x: jnp.sqrt(c * x), mc.Exponential(1.0), 2**16, proposal=mc.Cauchy(1.0, 1.0)
        ).value

    def normalized(c):
        def log_target(x):
            return jnp.where(x > 0, -x, -np.inf)

        return mc.self_normalized(
            KEY, lambda x: jnp.sqrt(c * x), log_target, mc.Cauchy(1.0, 1.0), 2**16
        ).value

    for value in (weighted, normalized):
        np.testing.assert_allclose(
            jax.value_and_grad(value)(1.0), np.pi**0.5 / np.array([2, 4]), rtol=3e-3
        )


def test_gradients_reach_bounds_through_a_proposal_and_not_the_proposal():
    def value(b, scale):
        return mc.integrate(
            KEY, jnp.square, mc.Box(0.0, b), 2**16, proposal=mc.Normal(1.0, scale)
        ).value

    np.testing.assert_allclose(jax.grad(value, (0, 1))(2.0, 1.0), [4, 0], atol=0.01)


def log_joint(x, shift=0.0):
    return shift - x**2 / 2 - (1 - x) ** 2 / 2 - np.log(2 * np.pi).item()


@pytest.mark.fast
@pytest.mark.slow
def test_a_shifted_log_target_moves_only_the_normalizer():
    shifts = jnp.array([0.0, 1000.0, -1000.0])
    mean = jax.vmap(
        lambda s: mc.self_normalized(KEY, lambda x, s: x, log_joint, Z(), 2**14, args=(s,))
    )(shifts)
    evidence = jax.vmap(lambda s: mc.log_normalizer(KEY, log_joint, Z(), 2**14, args=(s,)))(shifts)
    assert_covers(mean, 0.5, within=1e-3)
    assert_covers(evidence, -1.515512123 + np.asarray(shifts, float), within=1e-3)
    np.testing.assert_allclose(mean.value, mean.value[0], atol=1e-5)
    np.testing.assert_allclose(evidence.value - shifts, evidence.value[0], atol=2e-4)


@pytest.mark.parametrize("method", [PLAIN, mc.Stratified(8), mc.Sobol(), mc.Vegas()], ids=str)
@pytest.mark.slow
def test_ratio_error_bars_match_their_spread(method):
    estimates = over_keys(
        lambda k: mc.self_normalized(k, lambda x: x, log_joint, Z(), 4096, method=method), 200
    )
    assert_honest(estimates, 0.5)


def test_the_ratio_follows_its_formulas():
    est = mc.self_normalized(KEY, jnp.square, log_joint, Z(), 20_000, method=PLAIN)
    x = np.asarray(mc.sample(KEY, Z(), 20_000), float)
    w = np.exp(-((1 - x) ** 2) / 2)
    w /= w.sum()
    expected = w @ x**2, (w**2 @ (x**2 - w @ x**2) ** 2) ** 0.5, 1 / (w @ w)
    np.testing.assert_allclose([est.value, est.stderr, est.diagnostics.ess], expected, rtol=2e-4)


@pytest.mark.slow
def test_the_gradient_of_the_log_evidence():
    def evidence(y):
        return mc.log_normalizer(KEY, lambda x: -(x**2) / 2 - (y - x) ** 2 / 2, Z(), 2**14).value

    assert jax.grad(evidence)(1.0) == pytest.approx(-0.5, abs=3e-3)
    assert jax.hessian(evidence)(1.0) == pytest.approx(-0.5, abs=5e-3)


@pytest.mark.slow
def test_a_filtered_pixel_is_biased_as_one_over_n_and_exact_on_a_constant():
    def pixel(key, n):
        def image(x):
            return jnp.stack([x**2, 0.7 + 0 * x])

        return mc.self_normalized(
            key, image, lambda x: jnp.log1p(-jnp.abs(x)), mc.Uniform(-1.0, 1.0), n, method=PLAIN
        )

    for n in (32, 128):
        values = over_keys(lambda key, n=n: pixel(key, n).value, 20_000)
        # The leading term is −E[w²(f − μ)]/(n E[w]²) = 4/(45n).
        assert_unbiased(values[:, 0], 1 / 6 + 4 / (45 * n), slack=0.3 / n**2)
        np.testing.assert_allclose(values[:, 1], 0.7, rtol=1e-6)
    assert_covers(pixel(KEY, 2**16), np.array([1 / 6, 0.7]), within=1e-3)


def bump(x):
    return sum(jnp.exp(-8 * (leaf.astype(float) - 1) ** 2).prod() for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("measure", "family"),
    [
        (Z, mc.Binned(32)),
        (lambda: mc.Box([0.0, 3.0], [np.inf, -np.inf]), mc.Binned(24)),
        (lambda: mc.Indices(50), mc.Binned(16)),
        (lambda: mc.Categorical(jnp.ones((2, 7))), mc.Binned(10)),
        (lambda: mc.Bernoulli(jnp.full(20, 0.9)), mc.Binned(2)),
        (lambda: mc.Box(-np.inf, jnp.full(3, np.inf)), mc.Separable(64)),
        (lambda: mc.Tabulated(lambda x: x, 0.0, 9.0), mc.Separable(32)),
        (
            lambda: mc.MultivariateNormal([0.0, 0.0], [[1.0, 0.8], [0.8, 1.0]]),
            mc.GaussianMixture(2),
        ),
    ],
)
@pytest.mark.slow
def test_a_fitted_proposal_cuts_the_error_and_keeps_the_value(measure, family):
    measure = measure()
    proposal = mc.fit_proposal(KEY, bump, measure, 2**15, family=family)
    plain, fitted = (
        mc.integrate(KEY, bump, measure, 2**18, method=PLAIN, proposal=q) for q in (None, proposal)
    )
    assert_covers(
        fitted, float(plain.value), slack=5 * float(plain.stderr), within=plain.stderr / 2
    )
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(proposal))


def test_binned_masses_follow_the_root_mean_square_and_none_is_empty():
    proposal = mc.fit_proposal(KEY, lambda x: jnp.floor(4 * x), UNIT(), 4096, family=mc.Binned(4))
    density = jnp.exp(jax.vmap(proposal.log_prob)(jnp.array([0.1, 0.3, 0.6, 0.9])))
    np.testing.assert_allclose(density, 0.95 * np.arange(4) / 1.5 + 0.05, rtol=0.03)


@pytest.mark.slow
def test_binned_fits_a_huge_sum_axis_by_axis():
    def term(i):
        return (1 + i.astype(float) / 10).prod()

    grid = mc.Indices((10,) * 30)
    proposal = mc.fit_proposal(KEY, term, grid, 2**17, family=mc.Binned(10))
    assert_covers(
        mc.integrate(KEY, term, grid, 2**14, proposal=proposal), 14.5**30, within=2e-3 * 14.5**30
    )


@pytest.mark.slow
def test_a_mixture_finds_peaks_that_no_axis_map_can_follow():
    p = problems.suite()["diag6"]
    proposal = mc.fit_proposal(KEY, p.f, p.measure, 2**17, family=mc.GaussianMixture(4))
    assert_covers(mc.integrate(KEY, p.f, p.measure, 2**16, proposal=proposal), p.exact, within=2e-3)


@pytest.mark.parametrize("family", [mc.Binned(8), mc.Separable(8), mc.GaussianMixture(2)], ids=str)
@pytest.mark.slow
def test_fitting_to_zero_is_harmless_and_to_nan_is_flagged(family):
    def run(level):
        proposal = mc.fit_proposal(KEY, lambda x: level + 0 * x[0], cube(2), 1024, family=family)
        return mc.integrate(KEY, jnp.sum, cube(2), 4096, proposal=proposal)

    est = jax.vmap(run)(jnp.array([0.0, np.nan]))
    assert_covers(jax.tree.map(lambda a: a[0], est), 1.0, within=0.05)
    assert est.status[1] & mc.Status.INVALID.value
