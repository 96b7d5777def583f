import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc import problems
from jaxmc._points.stratified import Cells, allocate
from tests.support import (
    KEY,
    UNIT,
    Z,
    assert_calibrated,
    assert_covers,
    assert_rate_at_most,
    cube,
    misses,
    over_keys,
)


@pytest.mark.slow
def test_adapting_to_zero_a_constant_or_nan():
    def run(level, hole):
        def f(x):
            return jnp.where(x[0] < hole, np.nan, level)

        return mc.integrate(KEY, f, cube(2), 2**14, method=mc.Vegas())

    est = jax.vmap(run)(jnp.array([0.0, 3.0, 1e30, 1.0]), jnp.array([0, 0, 0, 0.5]))
    np.testing.assert_array_equal(est.status, [mc.Status.NO_SIGNAL, 0, 0, mc.Status.NONFINITE])
    assert_covers(jax.tree.map(lambda a: a[:3], est), np.array([0, 3, 1e30]), ok=False)


@pytest.mark.long
def test_a_pole_that_the_map_follows_to_the_least_point_is_flagged():
    def run(power, end):
        def f(x):
            return jnp.where(x < end, x**-power, 0)

        return over_keys(lambda key: mc.integrate(key, f, UNIT(), 2**16, method=mc.Vegas()), 20)

    run = jax.jit(run)
    for power in (0.8, 0.9, 0.99):
        estimates = run(power, 1.0)
        assert_rate_at_most(misses(estimates, 1 / (1 - power)) & estimates.ok, 0.08)
    assert_rate_at_most(~run(0.0, 0.01).ok, 0.1)


@pytest.mark.fast
def test_the_gradient_holds_the_map_fixed():
    def value(theta):
        return mc.integrate(KEY, lambda x: theta * x.sum(), cube(4), 2**16, method=mc.Vegas()).value

    assert jax.jit(jax.grad(value))(1.5) == pytest.approx(2, rel=3e-3)


@pytest.mark.long
def test_a_narrow_peak_is_found_in_capped_memory():
    def run(n):
        def f(x):
            return jnp.exp(-((x - 0.5) ** 2).sum() / 2e-4) / (2e-4 * np.pi) ** 2

        return (
            jax.jit(lambda key: mc.integrate(key, f, cube(4), n, method=mc.Vegas()))
            .lower(KEY)
            .compile()
        )

    small, large = run(10**7), run(10**11)
    assert_covers(small(KEY), 1.0, within=1e-3)
    assert (
        large.memory_analysis().temp_size_in_bytes
        <= 1.1 * small.memory_analysis().temp_size_in_bytes
    )


@pytest.mark.slow
def test_a_small_budget_learns_a_peak_as_well_as_the_vegas_package():
    p, box = problems.suite()["peak4"], mc.Box([-1.0, 0.0, 0.0, 0.0], 1.0)
    est = over_keys(lambda k: mc.integrate(k, p.f, box, 10**4, method=mc.Vegas()), 100)
    assert np.median(est.stderr) < 0.009  # That package's error, from ten iterations of 1,000.
    assert_calibrated(est, p.exact)


@pytest.mark.parametrize("points", [mc.Sobol(), mc.Lattice()], ids=str)
@pytest.mark.slow
def test_even_points_behind_the_map_cut_the_error(points):
    p = problems.suite()["peak4"]
    fed = mc.integrate(KEY, p.f, p.measure, 2**18, method=mc.Vegas(points))
    assert_covers(fed, p.exact, within=3e-4)


@pytest.mark.slow
def test_it_adapts_to_the_component_named():
    def f(x):
        return jnp.exp(-100 * (x - jnp.array([0.2, 0.8])) ** 2)

    first, second = (
        mc.expect(KEY, f, mc.Normal(0.5, 1.0), 2**14, method=mc.Vegas(adapt_to=i)) for i in (0, 1)
    )
    assert first.stderr[0] < second.stderr[0] and second.stderr[1] < first.stderr[1]
    with pytest.raises(ValueError, match="has 2"):
        mc.expect(KEY, f, mc.Normal(0.5, 1.0), 2**14, method=mc.Vegas(adapt_to=2))


@pytest.mark.slow
def test_the_map_leaves_no_sliver_of_a_step_in_its_widest_bin():
    p = problems.classic()["tail3"]
    estimates = over_keys(lambda k: mc.expect(k, p.f, p.measure, 2**16, method=mc.Vegas()), 200)
    assert_calibrated(estimates, p.exact, 0.06)


@pytest.mark.slow
def test_the_error_bar_allows_for_a_step_that_no_pair_straddles():
    p = problems.classic()["tail3"]
    est = over_keys(lambda k: mc.expect(k, p.f, p.measure, 2**13, method=mc.Vegas()), 1000)
    # Student's t on five degrees of freedom exceeds 5 in 0.4% of runs.
    assert_rate_at_most(est.ok & (np.abs(est.value - p.exact) > 5 * est.stderr), 0.004)
    assert_rate_at_most(~est.ok, 0.05)
    assert np.median(est.stderr) < 2 * np.std(est.value[est.ok])


def test_a_point_has_the_weight_that_its_cell_is_drawn_with():
    space, counts = mc.Box(jnp.zeros(3), 1.0)._space, (4, 1, 3)
    table = allocate(jnp.arange(12.0) ** 2, 64, 0.02)
    cells = Cells(jnp.zeros(2, np.uint32), space, counts, 64, table)
    drawn = jax.jit(cells.batches(64))(np.int32(0))
    found = jax.jit(cells.weight_at)(drawn.u.reshape(3, -1))
    np.testing.assert_allclose(found, drawn.jacobian.ravel(), rtol=1e-6)


@pytest.mark.long
def test_it_keeps_the_lesser_of_two_tails(x64):
    p, method = problems.rare_events()["two_tails"], mc.Vegas(mc.Sobol())
    est = over_keys(
        lambda k: mc.expect(k, lambda z: p.f(z) > 0, p.measure, 2**20, method=method), 16
    )
    # The lesser tail is 0.9% of the answer.
    assert_covers(est, p.exact, ok=False)
    assert np.median(est.stderr) < 1e-3 * p.exact
    assert_rate_at_most(~est.ok, 0.1)


@pytest.mark.long
def test_a_lost_peak_is_flagged():
    p = problems.suite()["diag6"]
    est = over_keys(lambda k: mc.integrate(k, p.f, p.measure, 2**15, method=mc.Vegas()), 400)
    far = np.abs(est.value - p.exact) > 5 * est.stderr
    assert far.sum() > 40
    assert_rate_at_most(far & est.ok, 0.002)


@pytest.mark.long
def test_the_bin_that_holds_a_step_is_not_left_to_a_few_heavy_samples():
    tail, method = lambda z: z > 3, mc.Vegas(mc.Sobol())
    estimates = over_keys(lambda key: mc.expect(key, tail, Z(), 2**16, method=method), 300)
    assert_rate_at_most(~estimates.ok, 0.04)
    assert_calibrated(estimates, 1.34989803e-3)
