"""Lines that are cut at an integrand's jumps: by `Preintegrated`, and under `Auto`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxmc as mc
from benchmarks.jumps import JUMPS, barrier, call, scanned_barrier
from jaxmc import problems
from jaxmc._boundary.cuts import rule_between
from jaxmc._core.tracing import accelerator_path
from jaxmc.problems import Problem
from tests.support import (
    KEY,
    assert_calibrated,
    assert_covers,
    assert_honest,
    assert_rate_at_most,
    assert_unbiased,
    cube,
    over_keys,
    sampled,
)

CUT, N = mc.Preintegrated(), 2**15
pdf, cdf, sf = stats.norm.pdf, stats.norm.cdf, stats.norm.sf


def normals(*shape):
    return mc.Normal(jnp.zeros(shape), 1.0)


def cases():
    """Problems, and how many times less error than by Sobol points each must have."""
    known, levels = problems.discontinuous(), np.array([-1.0, -0.2, 0.3, 1.0, 1.5], np.float32)
    steps = sum(sf((k - 0.25) * 2**0.5) - cdf((1 - k - 0.25) * 2**0.5) for k in range(1, 9))
    band = lambda z: (z.sum() > 0) & (z.sum() < 1 + z[0] - z[1])
    ring = lambda z: jnp.where((z**2).sum() < 2, z[0] ** 2, 1.0)
    return {
        "simplex": (known["simplex4"], 4),
        "disc": (known["disc2"], 3),
        "asian": (known["asian_digital"], 30),
        "basket": (known["basket_digital"], 5),
        "stairs": (Problem(lambda z: jnp.floor(0.25 + z.sum() / 2), normals(2), steps), 30),
        "levels": (Problem(lambda z: z.sum() / 2 > levels, normals(4), sf(levels)), 30),
        "band": (Problem(band, normals(2), cdf(0.5) ** 2 / 2), 1),
        "ring": (Problem(ring, normals(2), 1 - 1 / np.e), 0),
        "call": (Problem(lambda z: call(z, 100.0), normals(4), 10.45058357), 0.5),
        "barrier": (Problem(lambda z: barrier(z, 100.0), normals(16), 9.4838652), 0.3),
        "scan": (Problem(lambda z: scanned_barrier(z, 100.0), normals(50), 9.1817263), 0.3),
        # Each line has more roots than cuts.
        "stripes": (Problem(lambda x: jnp.sin(6 * np.pi * x.sum()) > 0, cube(2), 0.5), 0),
    }


NAMES = list(cases())


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(NAMES, ["disc", "asian", "stairs", "band", "stripes"]))
def test_it_is_honest_and_gains_on_sobol_points(name):
    problem, gain = cases()[name]

    def run(method):
        return over_keys(
            lambda k: mc.integrate(k, problem.f, problem.measure, N, method=method), 48
        )

    estimates = run(CUT)
    assert_calibrated(estimates, problem.exact)
    rounding = np.asarray(estimates.diagnostics.rounding).mean(0)
    assert_unbiased(estimates.value, problem.exact, 2 * rounding)
    assert_rate_at_most(~estimates.ok, 0.02)
    assert 0.8 * N < estimates.n[0] <= N
    if gain:
        own, theirs = (
            ((np.asarray(e.value) - problem.exact) ** 2).mean() ** 0.5
            for e in (estimates, run(None))
        )
        assert gain * own < theirs


def test_a_plane_far_out_is_exact_to_rounding():
    estimate = mc.expect(KEY, lambda z: z.sum() > 12, normals(4), 2**12, method=CUT)
    assert_covers(estimate, sf(6), within=1e-4 * sf(6))


def test_with_no_switch_or_no_room_it_is_the_point_set():
    for f, n, points in [(jnp.sum, 2**12, None), (lambda x: x.sum() < 1, 100, mc.Plain())]:
        own, plain = (
            mc.integrate(KEY, f, cube(2), n, method=m) for m in (mc.Preintegrated(points), points)
        )
        assert (own.value, own.stderr, own.n) == (plain.value, plain.stderr, plain.n)
    with pytest.raises(TypeError, match="points must be"):
        mc.Preintegrated(mc.Vegas())


@settings(max_examples=30)
@given(st.lists(st.floats(-7, 7) | st.sampled_from([-np.inf, np.inf]), max_size=3), st.booleans())
def test_the_rule_is_unbiased_wherever_the_cuts_fall(places, bounded):
    u = (np.arange(2**12, dtype=np.float32) + 0.5) / 2**12
    cuts = [np.full_like(u, place) for place in sorted(places) + [np.inf] * (3 - len(places))]
    s, weights = map(
        np.float64, jax.jit(rule_between, static_argnums=3)(cuts, np.int32(len(places)), u, bounded)
    )
    np.testing.assert_allclose(weights.mean(0), 1, 1e-5)
    np.testing.assert_allclose((weights * (s < 0.3)).mean(), cdf(0.3), atol=2**-10)
    np.testing.assert_allclose((weights * cdf(s) ** 2).mean(), 1 / 3, atol=1e-5)


SLIVERS = {
    "along the lines": (
        lambda x: jnp.where(x[0] > 0.3, 10.0, 0) + jnp.where(x[1] > 0.99995, 1.0, 0),
        7.00005,
    ),
    "within a minimum": (lambda x: jnp.minimum(x[0] - 0.3, jnp.abs(x[0] - 0.8) - 5e-5) < 0, 0.3001),
    "between two thresholds": (lambda x: (x[0] < 0.3) | (x[0] > 0.8) & (x[0] < 0.8001), 0.3001),
    "in a payoff": (
        lambda x: jnp.where((x[0] > 0.99) | (x[1] > 0.9997), 1 + x[0] / 8, 0),
        0.01 * (1 + 0.995 / 8) + 0.99 * 3e-4 * (1 + 0.495 / 8),
    ),
    "beside a rare event": (
        lambda x: jnp.maximum(x[0] - 0.99, x[1] - 0.9997) > 0,
        1 - 0.99 * 0.9997,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SLIVERS)
def test_the_error_bar_allows_for_a_region_that_no_point_meets(name):
    f, exact = SLIVERS[name]
    estimates = over_keys(lambda key: mc.integrate(key, f, cube(2), 2**13, method=CUT), 64)
    assert_calibrated(estimates, exact)


@pytest.mark.slow
@pytest.mark.parametrize("points", [mc.Plain(), mc.Sobol(replicates=16)], ids=repr)
def test_any_points_and_any_batches(points):
    problem, method = problems.discontinuous()["simplex4"], mc.Preintegrated(points)
    run = lambda key, **more: mc.integrate(key, problem.f, cube(4), 2**13, method=method, **more)
    assert_honest(over_keys(run, 64), problem.exact)
    np.testing.assert_allclose(run(KEY, batch_size=16).value, run(KEY).value, 1e-5)


@pytest.mark.slow
def test_a_mesh_and_an_accelerators_path_give_the_same_answer():
    run = lambda **more: mc.integrate(KEY, lambda x: x.sum() < 1, cube(3), N, method=CUT, **more)
    usual, spread = run(), run(mesh=jax.make_mesh((jax.device_count(),), ("samples",)))
    with accelerator_path(True):
        np.testing.assert_allclose([run().value, spread.value], usual.value, 1e-5)


@pytest.mark.slow
def test_n_counts_every_evaluation():
    counts = []

    def counted(x):
        counts.append(x.size)
        return x

    @jax.custom_jvp
    def seen(x):
        return jax.pure_callback(counted, x, x, vmap_method="expand_dims")

    seen.defjvp(lambda x, tangent: (seen(*x), *tangent))
    f = lambda z: seen(z[0] + jnp.exp(z[1] / 4)) < 1
    for method, n in ((CUT, N), (mc.Auto(), 2**18)):
        counts.clear()
        estimate = mc.expect(KEY, f, normals(2), n, method=method)
        assert n / 4 < sum(counts) <= estimate.n <= n
    assert "cut" in estimate.diagnostics.choice.name


@pytest.mark.slow
@pytest.mark.parametrize("method", sampled([CUT, mc.Auto()], [CUT]), ids=repr)
def test_gradients_under_vmap(method):
    jump, limits = JUMPS["sum"], jnp.array([0.0, 1.0])

    def run(key):
        value = jax.value_and_grad(jump.value(key, 2**14, method=method))
        return jax.vmap(value)(limits)

    values, slopes = over_keys(run, 16)
    np.testing.assert_allclose(values, np.tile(sf(limits / 2**0.5), (16, 1)), 2e-5)
    assert_unbiased(slopes, -pdf(limits / 2**0.5) / 2**0.5, 1e-5)


@pytest.mark.slow
def test_a_sensitivity_and_a_weighted_mean():
    jump = JUMPS["asian"]
    assert_covers(jump.sensitivity(KEY, N, method=CUT), jump.exact, within=1e-5)
    tail = lambda z: jnp.where(z > 1, -(z**2) / 2, -np.inf)
    estimate = mc.self_normalized(KEY, lambda z: z, tail, normals(), N, method=CUT)
    assert_covers(estimate, pdf(1) / sf(1), within=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "pays"),
    sampled(
        [("simplex4", True), ("asian_digital", True), ("disc2", True), ("discontinuous", False)],
        [("asian_digital", True), ("discontinuous", False)],
    ),
)
def test_auto_cuts_lines_where_that_pays(name, pays):
    problem = (problems.discontinuous() | problems.genz())[name]
    run = lambda key: mc.integrate(key, problem.f, problem.measure, 2**17, method=mc.Auto())
    estimates = over_keys(run, 32)
    choice = estimates.diagnostics.choice
    assert_rate_at_most((choice.index == len(choice.ways) - 1) != pays, 0.1)
    assert_calibrated(estimates, problem.exact)
    assert "cut at the jumps" in repr(choice)


@pytest.mark.slow
def test_auto_stops_its_lines_at_a_tolerance_or_at_n():
    problem, n = problems.discontinuous()["asian_digital"], 2**20
    run = lambda rtol: mc.expect(KEY, problem.f, problem.measure, n, method=mc.Auto(), rtol=rtol)
    early, late = run(1e-3), run(0.0)
    assert_covers(early, problem.exact)
    assert_covers(late, problem.exact, within=2e-5, ok=False)
    assert early.n < n / 4 < late.n <= n
