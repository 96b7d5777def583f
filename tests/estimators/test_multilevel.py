"""Multilevel estimates against the exact means of their levels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmc as mc
from jaxmc import plot
from jaxmc._engine.plan import Plan
from jaxmc._estimators.telescoping_sum import Budget, Forecast, remaining_bias
from tests.support import (
    KEY,
    SIGMAS,
    Z,
    assert_calibrated,
    assert_covers,
    assert_honest,
    assert_rate_at_most,
    compilations,
    flags,
    over_keys,
)

N, PLAIN = 2**15, mc.Plain()


def path(level):
    return mc.Brownian(np.arange(1, 2**level + 1) / 2**level)


def euler(w, level, rate=0.05):
    """Geometric Brownian motion at time 1, from 1."""
    return jnp.prod(1 + rate / len(w) + 0.2 * jnp.diff(w, prepend=0.0))


def powers(w, level, rate=0.05):
    return jnp.stack([euler(w, level, rate), euler(w, level, rate) ** 2])


def exact(level, rate=0.05):
    steps = 2**level
    return np.array([1 + rate / steps, (1 + rate / steps) ** 2 + 0.04 / steps]) ** steps


@pytest.fixture(scope="module")
def plain():
    return mc.multilevel(KEY, powers, path, N, levels=3, method=PLAIN, covariance=True)


def test_each_level_has_its_mean_and_its_share(plain):
    assert_covers(plain, exact(2))
    seen, means = plain[0].diagnostics.levels, np.diff([0, *(exact(i)[0] for i in range(3))])
    assert np.all(np.abs(seen.mean - means) < SIGMAS * seen.stderr)
    np.testing.assert_allclose(seen.variance[0], 0.04, rtol=SIGMAS * (2 / seen.samples[0]) ** 0.5)
    assert seen.cost.tolist() == [1, 3, 6] and 0.9 * N < plain.n <= N
    assert 0.8 * N < seen.cost @ seen.samples < plain.n
    least = np.sqrt(seen.variance * seen.cost).sum() / N**0.5  # Giles's optimum.
    assert least < plain.stderr[0] < 1.2 * least


def test_its_covariance_table_and_plot(plain):
    spread = mc.propagate(lambda m: m[1] - m[0] ** 2, plain)
    assert_covers(spread, exact(2)[1] - exact(2)[0] ** 2, within=plain.stderr[1] / 3)
    assert len(repr(plain[1].diagnostics.levels).splitlines()) == 4
    assert "first number" in repr(plain.diagnostics.levels)
    lines = {line.get_label(): line for line in plot.levels(plain[0]).lines}
    np.testing.assert_allclose(lines["variance"].get_ydata(), plain.diagnostics.levels.variance[0])
    for other in plain, mc.merge(plain[0]):
        with pytest.raises(ValueError):
            plot.levels(other)


def test_a_new_key_compiles_nothing(plain):
    with compilations() as seen:
        other = mc.multilevel(
            jax.random.key(1), powers, path, N, levels=3, method=PLAIN, covariance=True
        )
    assert not seen and other.value[0] != plain.value[0]


@pytest.mark.fast
def test_a_bias_beyond_the_error_bar_is_flagged_and_merging_does_not_hide_it():
    def run(key, bias):
        f = lambda z, level, bias: z + bias * 2.0 ** (2 - level)
        return mc.multilevel(key, f, Z(), 2**12, levels=3, args=(bias,), method=PLAIN)

    large, small = run(KEY, 0.5), [run(key, 0.02) for key in jax.random.split(KEY, 16)]
    np.testing.assert_allclose(
        [large.diagnostics.bias, small[0].diagnostics.bias], [0.5, 0.02], 1e-3
    )
    assert flags(large) == mc.Status.NOT_CONVERGED and "about 5.0e-01" in repr(large)
    assert all(est.ok for est in small) and flags(mc.merge(*small)) == mc.Status.NOT_CONVERGED


@given(st.floats(0.3, 3), st.floats(-1e6, 1e6).filter(lambda c: abs(c) > 1e-6))
def test_the_bias_of_a_geometric_series(order, scale):
    means = (scale * 2 ** (-order * np.arange(6.0))).astype(np.float32)[:, None]
    rest = abs(means[-1, 0]) / (2**order - 1)
    # The orders are a tenth apart, and the prior pulls a little toward 1.
    np.testing.assert_allclose(jax.jit(remaining_bias)(means, 0 * means)[0], rest, rtol=0.3)


@given(st.integers(10**4, 2**40), st.floats(1.0, 4.0), st.booleans())
@pytest.mark.slow
def test_the_budget_is_never_passed(n, growth, doubling):
    costs = [growth**level for level in range(4)]
    budget = Budget.of(Plan(n), costs, 32 if doubling else 1)
    forecast = Forecast(jnp.ones((4, 1)), jnp.ones((4, 1)))
    units = budget.shared_out(np.ones(4, np.int32), forecast, doubling, -1.0, np.inf)
    samples = (np.asarray(units, int) + 1) * budget.length * (32 if doubling else 1)
    assert samples @ np.array(costs) <= budget.spent(units).as_integer() <= n


def call(w, level):
    return np.exp(-0.05).item() * jnp.maximum(
        100 * jnp.exp(0.03 * 9 / 16 + 0.2 * w.mean()) - 100, 0
    )


def geometric_asian():
    deviation = 0.2 * (9 * 17 / 6) ** 0.5 / 8
    d = 0.03 * 9 / 16 / deviation
    forward = np.exp(0.03 * 9 / 16 + deviation**2 / 2)
    return 100 * np.exp(-0.05) * (forward * stats.norm.cdf(d + deviation) - stats.norm.cdf(d))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, PLAIN])
def test_the_error_bar_is_honest(method):
    """On a kink, and on a jump whose finest level is seldom anything but zero."""
    both = lambda w, level: (call(w, level), w[-1] + 0.05 * w.mean() > 1)
    estimates = over_keys(
        lambda key: mc.multilevel(key, both, path, 2**14, levels=4, method=method), 300
    )
    assert_honest(estimates[0], geometric_asian())
    deviation = (1 + 0.1 * 9 / 16 + 0.05**2 * 9 * 17 / 6 / 64) ** 0.5
    assert_calibrated(estimates[1], stats.norm.sf(1 / deviation))
    on_kink, on_jump = (
        np.asarray(own) & ~int(mc.Status.NOT_CONVERGED) != 0 for own in estimates.diagnostics.flags
    )
    assert_rate_at_most(on_kink, 0.02)
    assert_rate_at_most(on_jump, 0.2)  # At this n, a few samples often carry that level's variance.


@pytest.mark.slow
def test_a_tolerance_and_a_gradient_under_vmap_on_a_mesh(x64):
    def run(rate, mesh):
        est = mc.multilevel(
            KEY, euler, path, 2**22, levels=2, args=(rate,), atol=4e-3, method=PLAIN, mesh=mesh
        )
        return est.value, est

    rates, mesh = np.array([0.05, 0.01]), jax.make_mesh((2,), ("a",), devices=jax.devices()[:2])
    slopes, est = jax.vmap(jax.grad(run, has_aux=True), (0, None))(rates, mesh)
    assert_covers(est, (1 + rates / 2) ** 2, within=4e-3 / 1.96)
    assert np.all(est.n < 2**15)
    np.testing.assert_allclose(slopes, 1 + rates / 2, atol=SIGMAS * 2e-3)
    np.testing.assert_allclose(est.value[0], run(0.05, None)[0], rtol=1e-10)


@pytest.mark.slow
def test_a_tolerance_that_n_cannot_meet():
    run = lambda rtol: mc.multilevel(
        KEY, lambda z, level: jnp.cos(z), Z(), 2**18, levels=2, rtol=rtol
    )
    met, missed = run(1e-3), run(1e-7)
    assert_covers(met, np.exp(-0.5), within=1e-3 * 0.62 / 1.96)
    assert met.n < missed.n <= 2**18 and flags(missed) == mc.Status.NOT_CONVERGED


@pytest.mark.slow
def test_the_gradient_across_a_jump():
    def chance(t):
        return mc.multilevel(KEY, lambda w, level: w.mean() > t, path, 2**14, levels=2).value

    deviation = (5 / 8) ** 0.5
    slope = -stats.norm.pdf(0.5, scale=deviation)
    np.testing.assert_allclose(jax.grad(chance)(0.5), slope, atol=SIGMAS * 0.01)


@pytest.mark.slow
def test_paths_within_a_joint_that_grow_fourfold():
    grid = lambda level: mc.Brownian(np.linspace(0, 1, 4**level + 1))
    both = lambda level: mc.Joint({"w": grid(level), "c": mc.Uniform(0.0, 2.0)})
    f = lambda s, level: s["c"] * (s["w"][1:] ** 2).mean()
    est = mc.multilevel(KEY, f, both, N, levels=2, cost=lambda level: 4**level, method=mc.Lattice())
    assert_covers(est, 5 / 8, ok=False, within=0.02)
    assert flags(est) == mc.Status.NOT_CONVERGED


@pytest.mark.slow
def test_draws_that_pile_up_on_a_pole_are_flagged():
    run = lambda shape: mc.multilevel(
        KEY, lambda x, level: jnp.log(x), mc.Gamma(shape), 4096, levels=2
    )
    assert_covers(est := run(1.0), -np.euler_gamma)
    assert flags(run(0.01)) & mc.Status.INVALID and est.n <= 4096


@pytest.mark.slow
def test_a_wrong_coarsening_is_flagged():
    def run(scale):
        normals = lambda level: mc.Normal(jnp.zeros(2**level), 1.0)
        coarsen = lambda z: scale * (z[::2] + z[1::2])
        f = lambda z, level: z.sum() ** 2 / 2**level
        return mc.multilevel(KEY, f, normals, N, levels=2, coarsen=coarsen, method=mc.Antithetic())

    assert_covers(run(jnp.float32(0.5**0.5)), 1.0)
    assert flags(run(jnp.float32(1.0))) & mc.Status.INVALID


@pytest.mark.slow
def test_under_jit_grids_that_do_not_nest_are_flagged():
    apart = lambda level: mc.Brownian(jnp.arange(1.0, 2**level + 1))
    est = jax.jit(lambda: mc.multilevel(KEY, euler, apart, N, levels=2, method=PLAIN))()
    assert flags(est) & mc.Status.INVALID


@pytest.mark.slow
def test_a_series_whose_integrand_takes_its_own_terms_needs_no_coarsening():
    terms = lambda level: mc.Normal(np.zeros(level + 1), 1.0)
    f = lambda z, level: (z[: level + 1] @ 0.1 ** np.arange(level + 1, dtype=z.dtype)) ** 2
    assert_covers(mc.multilevel(KEY, f, terms, 2**12, levels=2, method=PLAIN), 1.01)


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"levels": 1}, "from 2 to 32"),
        ({"levels": 30}, "30 levels need n >="),
        ({"cost": lambda level: level}, "positive number"),
        ({"method": mc.Vegas()}, "Use Sobol"),
        ({"method": mc.LatinHypercube()}, "Use Sobol"),
        ({"f": lambda w, level: w}, "every level"),
        ({"measure": lambda level: mc.Normal(np.zeros(2**level), 1.0)}, "Pass coarsen"),
        (
            {"measure": lambda i: mc.Normal(np.zeros(2**i), 1.0), "f": lambda z, i: z.sum() / 2**i},
            "Pass",
        ),
        ({"measure": lambda level: mc.Brownian(np.linspace(0, 1, 4 * 2**level))}, "among those"),
        ({"measure": lambda level: mc.Brownian(np.arange(1.0, 6 + level))}, "pass coarsen"),
        ({"f": lambda w, level: w[0] * jnp.ones(1025), "covariance": True}, "1,024"),
    ],
)
def test_what_is_refused(changes, match):
    with pytest.raises(ValueError, match=match):
        mc.multilevel(KEY, **({"f": euler, "measure": path, "n": N, "levels": 2} | changes))
