"""What a search stands on: its budget, the measures' normal variates, and the cover's density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxmc as mc
from jaxmc._adaptive.search import Effort
from jaxmc._proposals.mixture import Cover, Ellipsoids
from tests.support import KEY, Z, assert_unbiased


@settings(max_examples=300)
@given(st.integers(64, 4096) | st.integers(64, 2**40))
def test_any_budget_is_kept_and_gives_each_stage_something(budget):
    effort = Effort.within(budget)
    assert effort.spent <= budget and min(effort) >= 1 and effort.size >= 2 * effort.team >= 4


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


def test_a_cover_draws_by_its_density_and_knows_its_lines(x64):
    random = np.random.default_rng(0)
    axes, sizes = np.eye(2) + random.normal(size=(2, 2, 2)) / 4, random.uniform(0.5, 1.5, (2, 3, 2))
    volumes = np.log(np.abs(np.linalg.det(axes))[:, None] * sizes.prod(2))
    ellipsoids = Ellipsoids(random.normal(size=(2, 2)), axes, np.linalg.inv(axes), sizes, volumes)
    shifts = random.normal(size=(16, 2)) * (np.arange(16) > 0)[:, None]
    cover = Cover(shifts, (np.arange(16) < 10) / 16, ellipsoids, np.full((2, 3), 1 / 16))
    cover = jax.tree.map(jnp.asarray, cover)

    z = jax.jit(jax.vmap(cover.draw))(jax.random.uniform(KEY, (20_000, 3)))
    log_ratio = jax.jit(jax.vmap(cover.log_ratio))
    powers = np.concatenate([np.ones((len(z), 1)), z, z**2], 1)
    assert_unbiased(np.exp(-log_ratio(z))[:, None] * powers, np.array([1, 0, 0, 1, 1]))

    along, s = np.array([0.6, 0.8]), np.linspace(-15, 15, len(z))
    line = np.array([0.8, -0.6]) + s[:, None] * along
    expected = integrate.trapezoid(np.exp(log_ratio(line)) * stats.norm.pdf(s), s)
    assert np.exp(jax.jit(cover.log_ratio)(line[9000], along)) == pytest.approx(expected)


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
