"""Histograms, and the sums by bin behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmc as mc
from tests.support import (
    FEWEST_KEYS,
    KEY,
    METHODS,
    UNIT,
    Z,
    assert_calibrated,
    assert_covers,
    assert_unbiased,
    cube,
    flags,
    over_keys,
    sampled,
)

EDGES = np.array([-np.inf, -1, -0.25, 0.5, 2], np.float32)


def diagonal(z):
    return z.sum() / 2**0.5


def tilt(z):
    return jnp.exp(diagonal(z) / 2 - 1 / 8)


@pytest.mark.parametrize("name", sampled(METHODS, ["sobol", "antithetic", "optimal", "vegas"]))
@pytest.mark.slow
def test_each_bin_has_its_error(name):
    def run(key):
        options = {"bins": EDGES, "weight": tilt, "method": METHODS[name]}
        return mc.histogram(key, diagonal, mc.Normal(jnp.zeros(2), 1.0), 2**13, **options)

    estimates, exact = over_keys(run, 2 * FEWEST_KEYS), np.diff(stats.norm.cdf(EDGES - 0.5))
    assert_unbiased(estimates.value, exact)
    assert_calibrated(estimates, exact)


@pytest.mark.parametrize("batch_size", [None, 16])
@given(st.lists(st.integers(-40, 40), min_size=6, max_size=6, unique=True), st.booleans())
@pytest.mark.slow
def test_it_is_the_mean_of_the_bins_indicators(batch_size, places, even):
    """On the same points, with values that fall on the edges, and weights of both signs."""
    edges = np.linspace(min(places), max(places), 6) if even else np.sort(places)
    edges, options = edges.astype(np.float32), {"method": mc.Plain(), "batch_size": batch_size}

    def f(z):
        return jnp.round(20 * z)

    def each(z, edges):
        return jnp.where((edges[:-1] <= f(z)) & (f(z) < edges[1:]), jnp.sin(9 * z), 0)

    own = mc.histogram(KEY, f, Z(), 1001, bins=edges, weight=lambda z: jnp.sin(9 * z), **options)
    usual = mc.expect(KEY, each, Z(), 1001, args=(edges,), method=mc.Plain())
    np.testing.assert_allclose(own.value, usual.value, atol=1e-6)
    np.testing.assert_array_equal(own.diagnostics.hits, usual.diagnostics.hits)


def test_empty_bins_have_an_error_and_flag_no_other():
    edges = np.array([-2.0, -1, 0, 0.5, 1, 2])
    plain = mc.histogram(KEY, jnp.positive, mc.Box(0.0, 2.0), 2**12, bins=edges, density=True)
    assert_covers(plain, np.array([0, 0, 1, 1, 1]), within=0.01)
    assert not plain.diagnostics.flags.any() and (plain.stderr > 0).all()


@pytest.mark.slow
def test_under_weights_an_empty_bin_has_a_flag_of_its_own():
    def run(low, key=KEY):
        return mc.histogram(
            key, jnp.positive, UNIT(), 2**12, bins=low + np.arange(3), weight=jnp.exp
        )

    est = run(-1)
    assert_covers(est, np.array([0, np.e - 1]))
    assert list(map(flags, est)) == [mc.Status.NO_SIGNAL, 0]
    assert mc.merge(est, run(-1, jax.random.key(1))).ok
    assert flags(run(5)) == mc.Status.NO_SIGNAL


@pytest.mark.slow
def test_faint_bins_keep_their_digits():
    """Their weights are 1e-26 of the others'."""
    edges = np.arange(7.0)
    est = mc.histogram(
        KEY,
        jnp.positive,
        mc.Box(0.0, 6.0),
        2**14,
        bins=edges,
        weight=lambda x: jnp.exp(-12 * jnp.floor(x)),
    )
    exact = np.exp(-12 * edges[:-1])
    assert_covers(est, exact, within=0.01 * exact, ok=False)


@pytest.mark.long
def test_a_long_run_keeps_its_digits_in_float32():
    est = mc.histogram(KEY, jnp.mean, cube(2), 2**26, bins=[-1, 2, 3], weight=lambda x: 0.7)
    assert_covers(est, np.array([np.float32(0.7), 0]), within=5e-7)


@pytest.mark.slow
def test_faults_and_heavy_tails():
    def run(power, shift, edges):
        options = {"bins": edges, "weight": lambda x: x**power}
        return mc.histogram(KEY, lambda x: jnp.sqrt(x + shift), UNIT(), 2**13, **options)

    edges = jnp.array([[0, 0.5, 1], [0, 0.5, 1], [0, 1, 0.5]])
    heavy, nan, falling = jax.vmap(run)(jnp.array([-0.9, 1, 1]), jnp.array([0, -0.1, 0]), edges)
    assert flags(heavy) == mc.Status.HEAVY_TAIL
    assert mc.Status.NONFINITE in flags(nan) and np.isnan(nan.value).all()
    assert flags(falling) == mc.Status.INVALID and np.isnan(falling.value).all()


@pytest.mark.parametrize(
    ("bins", "words"),
    [
        *((bad, "must rise") for bad in ([0, 1, 1], [1, 0], [0, np.nan], [1, 1 + 1e-12])),
        *((bad, "vector of 2") for bad in (10, [0], np.eye(2), np.arange(2**15), "ab")),
    ],
)
def test_refusals(bins, words):
    with pytest.raises(ValueError, match=words):
        mc.histogram(KEY, jnp.sin, Z(), 64, bins=bins)


@pytest.mark.slow
def test_the_gradient_has_the_mass_that_crosses_the_edges():
    def jacobian(key):
        def value(moves):
            options = {"bins": EDGES + moves[1], "weight": lambda z: jnp.exp(moves[2] * z)}
            return mc.histogram(key, lambda z: z + moves[0], Z(), 2**12, **options).value

        return jax.jacfwd(value)(jnp.zeros(3))

    crossing = np.diff(stats.norm.pdf(EDGES))
    assert_unbiased(over_keys(jacobian, 16), np.stack([-crossing, crossing, -crossing], 1), 1e-4)


@pytest.mark.slow
def test_an_empty_bin_does_not_hold_up_a_tolerance():
    est = mc.histogram(KEY, jnp.abs, Z(), 2**24, bins=[-1, 0, 1, np.inf], rtol=0.01)
    assert_covers(est, np.array([0, 1, 0]) + 2 * stats.norm.sf(1) * np.array([0, -1, 1]))
    assert est.n <= 2**15
