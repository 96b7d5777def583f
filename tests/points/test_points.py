"""The structure of each method's points."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jaxmc as mc
from jaxmc._points.lattice import generating_vector
from jaxmc._points.sobol import DigitalNet, direction_numbers
from tests.support import (
    KEY,
    METHODS,
    UNIT,
    assert_covers,
    assert_honest,
    assert_variance,
    cube,
    over_keys,
)


def points(method, n, dim):
    return np.asarray(mc.sample(KEY, mc.Uniform(jnp.zeros(dim), 1.0), n, method=method), float)


@pytest.mark.fast
@pytest.mark.parametrize(("dim", "bits"), [(21201, 6), (40, 16)])
def test_unscrambled_sobol_points_are_scipys(dim, bits):
    columns = jnp.asarray(direction_numbers(dim)[:, None, :bits])
    ours = (
        DigitalNet(columns, jnp.zeros((dim, 1), np.uint32)).batches(2**bits)(jnp.int32(0)).u[:, 0].T
    )
    gray = np.arange(2**bits) ^ np.arange(2**bits) >> 1
    np.testing.assert_allclose(
        np.asarray(ours)[gray], qmc.Sobol(dim, scramble=False).random(2**bits), atol=1e-9
    )


def test_late_direction_numbers_are_scipys():
    engine = qmc.Sobol(60, scramble=False).fast_forward(2**22 - 1)
    np.testing.assert_array_equal(direction_numbers(60)[:, 21] / 2**32, engine.random(1)[0])


def test_scrambled_sobol_points_are_a_net(dtype):
    u = points(mc.Sobol(), 256, 2)
    for bits in range(9):
        cells = (u[:, 0] * 2**bits).astype(int) * 256 + (u[:, 1] * 2 ** (8 - bits)).astype(int)
        assert len(set(cells)) == 256


@pytest.mark.parametrize(
    ("method", "n"), [(mc.LatinHypercube(), 100), (mc.Lattice(tent=False), 128)]
)
def test_each_slice_of_each_axis_holds_one_point(method, n, x64):
    np.testing.assert_array_equal(
        np.sort((points(method, n, 5) * n).astype(int), 0).T, [range(n)] * 5
    )


def test_stratified_samples_fill_the_cells_asked_for():
    cells = (points(mc.Stratified((2, 3), dims=(0, -1)), 60, 3)[:, [0, 2]] * [2, 3]).astype(int)
    np.testing.assert_array_equal(np.unique(cells, axis=0, return_counts=True)[1], [10] * 6)


def test_the_stored_lattice_is_what_the_search_finds():
    search = runpy.run_path(str(Path(__file__).parents[2] / "tools" / "lattice_search.py"))[
        "search"
    ]
    np.testing.assert_array_equal(search(3), generating_vector()[:3])


def test_antithetic_error_bar_is_that_of_the_pair_means():
    est = mc.integrate(KEY, jnp.exp, UNIT(), 10**6, method=mc.Antithetic())
    assert_variance(est, 0.00391250, est.n // 2)
    assert est.diagnostics.variance_reduction == pytest.approx(30.9, rel=0.03)


def test_antithetic_pairs_are_seen_to_hurt_a_symmetric_integrand():
    est = mc.integrate(KEY, lambda u: (u - 0.5) ** 2, UNIT(), 10_000, method=mc.Antithetic())
    assert_covers(est, 1 / 12)
    assert est.diagnostics.variance_reduction == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(
    ("method", "rate"),
    [
        (mc.Plain(), -0.5),
        (mc.Stratified(), -1.5),
        (mc.Sobol(replicates=32), -1.5),
        (mc.Lattice(replicates=32), -2.0),
    ],
    ids=str,
)
@pytest.mark.slow
def test_errors_fall_at_the_rate_of_theory(method, rate, x64):
    sizes = [2**9, 2**15]
    runs = [
        over_keys(lambda k, n=n: mc.integrate(k, jnp.exp, UNIT(), n, method=method).value, 200)
        for n in sizes
    ]
    errors = [np.sqrt(np.mean((np.asarray(values) - (np.e - 1)) ** 2)) for values in runs]
    # Each log error has a standard deviation of 0.05, so the slope's is 0.017.
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(rate, abs=0.09)


@pytest.mark.slow
def test_optimal_allocation_beats_proportional_where_the_spread_is_uneven():
    def run(allocation):
        method = mc.Stratified(16, dims=0, allocation=allocation)
        return over_keys(
            lambda k: mc.integrate(
                k, lambda x: jnp.exp(-20 * x[0]) * x[1], cube(2), 5001, method=method
            ),
            200,
        )

    optimal, proportional = run("optimal"), run("proportional")
    for estimates in (optimal, proportional):
        assert_honest(estimates, (1 - np.exp(-20)) / 40)
    assert optimal.stderr.mean() < 0.6 * proportional.stderr.mean()


@pytest.mark.parametrize(
    ("name", "n"), [("plain", 2), ("sobol", 3), ("stratified", 5), ("optimal", 16), ("vegas", 256)]
)
@pytest.mark.slow
def test_the_smallest_n_works(name, n):
    estimates = over_keys(lambda k: mc.integrate(k, jnp.sum, cube(2), n, method=METHODS[name]), 200)
    assert_honest(estimates, 1.0)
    assert estimates.n[0] <= n


@pytest.mark.slow
def test_optimal_allocation_visits_every_cell_when_it_may_be_cut_short():
    method = mc.Stratified(10_000, allocation="optimal")
    assert_covers(mc.integrate(KEY, jnp.positive, UNIT(), 10**6, method=method, rtol=1e-3), 0.5)


def test_a_sample_with_no_axes_needs_no_training():
    assert_covers(mc.integrate(KEY, lambda x: 2.0, cube(0), 256, method=mc.Vegas()), 2.0)


def test_a_latin_hypercube_keeps_its_32_replicates_at_any_n():
    est = mc.integrate(KEY, jnp.prod, cube(3), 2**18, method=mc.LatinHypercube())
    assert est.diagnostics.dof > 7  # Eight replicates would leave no more than that.
