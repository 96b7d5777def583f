"""The stages of the adaptive methods, each on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import spatial, stats

import jaxmc as mc
from jaxmc._adaptive.loop import missed_mass
from jaxmc._adaptive.multistart import distinct_shifts, far_apart, half_spaces, multistart
from jaxmc._adaptive.search import Budget
from jaxmc._adaptive.target import NormalTransform, Target
from jaxmc._engine.kernel import PilotValues, Term
from jaxmc._engine.random import seed_of
from jaxmc._trace.program import Program
from tests.support import KEY, Z


@settings(max_examples=300)
@given(st.integers(64, 4096) | st.integers(64, 2**40))
def test_any_budget_is_kept_and_gives_each_stage_something(budget):
    own = Budget.within(budget)
    assert own.spent <= budget and min(own) >= 1 and own.size >= 2 * own.particles >= 4


def test_normal_variates_reach_both_far_tails_and_come_back():
    measure = mc.Chain(
        mc.Joint([mc.Exponential(1.0 + i) for i in range(8)]),
        lambda waits: mc.Truncated(mc.Normal(0.0, 1 + waits[0]), 0.0, np.inf),
        mc.MultivariateNormal([0.0, 1.0], [[2.0, 1.0], [1.0, 2.0]]),
    )._read()
    z = np.array([7, -7, 0, 1, 2, 3, -4, 9, 8, -9, 9], np.float32)

    @jax.jit
    def there_and_back(z):
        draw, grain = measure._from_normals(z)
        return draw.x, grain, measure._to_normals(draw.x)

    x, grain, back = there_and_back(z)
    np.testing.assert_allclose(x[0], -stats.norm.logsf(z[:8]) / np.arange(1, 9), rtol=1e-4)
    np.testing.assert_allclose(back, z, atol=1e-3)
    assert grain < 1e-4


def test_missed_mass_is_that_of_the_worst_set():
    weights = np.array([[1.0, 100.0, 5000.0], [1.0, 1.0, 200.0]], np.float32)
    shares = np.array([[0.5, 0.01, 5e-4], [0.5, 0.3, 0.02]], np.float32)
    share, variance, lost = missed_mass(np.log(weights), shares, 64.0, 1000.0)
    assert (share, variance, lost) == (pytest.approx(0.02), pytest.approx(4.0), False)
    assert missed_mass(np.log(weights), 4 * shares, 64.0, 1000.0).lost


def target(f, kind, dim=2):
    standard = NormalTransform(mc.Normal(jnp.zeros(dim), 1.0))
    return Target.of(Program.of(f, jnp.zeros(dim)), kind, standard, None)


def test_a_multistart_finds_each_design_point():
    @jax.jit
    def shifts(seed):
        event = target(lambda z: jnp.maximum(z[0] - 4, -z[1] - 4.5), "level")
        return distinct_shifts(*half_spaces(multistart(seed, event, 64, 12).best))

    means, shares = shifts(seed_of(KEY))
    np.testing.assert_allclose(means[:4], [[0, 0], [4, 0], [0, -4.5], [4, 0]], atol=1e-3)
    masses = stats.norm.sf([4, 4.5])
    expected = 0.7 * masses / masses.sum() + 0.3 * masses**0.5 / (masses**0.5).sum()
    np.testing.assert_allclose(shares[:4], [0, *expected, 0], atol=1e-3)


@given(st.integers(0, 2**31), st.floats(0.1, 3))
def test_centres_cover_every_point_and_lie_apart(seed, radius):
    points = np.random.default_rng(seed).normal(size=(40, 2)).astype(np.float32)
    rows, used, nearest = jax.jit(far_apart, static_argnums=2)(points, points[:, 0], 40, radius)
    centres = points[np.asarray(rows[:used])]
    assert rows[0] == points[:, 0].argmax()
    assert np.linalg.norm(points - centres[nearest], axis=1).max() <= radius * 1.001
    assert used == 1 or spatial.distance.pdist(centres).min() > radius * 0.999


@pytest.mark.parametrize("weighted", [False, True])
def test_pilot_values_keep_any_scale_and_every_fault(weighted):
    values = np.array([[3e-37, 1e-37, np.nan, 0], [2e37, 2e37, 2e37, 2e37]], np.float32)
    log_weight = np.full(4, -5000, np.float32) if weighted else None
    seen = PilotValues.of(Term(values, np.arange(4) > 0, log_weight=log_weight))
    np.testing.assert_allclose(seen.values[-2:], [[3, 1, 0, 0], [1, 1, 1, 1]], rtol=1e-5)
    np.testing.assert_allclose(seen.log_unit[-2:], np.log([1e-37, 2e37]) - 5000 * weighted, 1e-6)
    assert seen.flags == mc.Status.NONFINITE | mc.Status.INVALID
    assert len(seen.in_one_unit()[0]) == (1 if weighted else 2)


@pytest.mark.fast
@pytest.mark.slow
@pytest.mark.parametrize("estimator", [mc.probability, mc.evidence])
def test_a_search_lowers_for_accelerators(estimator):
    run = jax.jit(lambda key: estimator(key, lambda z: z - 3, Z(), 2**14).value)
    for platform in ("cuda", "tpu"):
        text = run.trace(KEY).lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text and "f64" not in text
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)
