"""Auto in each estimator and transformation, where it has no pilot, and what it tells the user."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.support import KEY, Z, assert_covers, compilations, cube

AUTO, N = mc.Auto(), 2**13


def bump(x, sharpness):
    return (sharpness / np.pi) * jnp.exp(-sharpness * ((x - 0.5) ** 2).sum())


@pytest.mark.fast
def test_the_choice_is_data_and_is_shown():
    @jax.jit
    def run(key, sharpness):
        return mc.integrate(key, lambda x: bump(x, sharpness), cube(2), N, method=AUTO)

    wide, other_key, sharpness = run(KEY, jnp.array(1.0)), jax.random.key(1), jnp.array(1e4)
    with compilations() as seen:
        narrow = run(other_key, sharpness)
    assert not seen
    assert_covers(wide, math.erf(0.5) ** 2, within=1e-5)
    assert_covers(narrow, 1.0, within=1e-3)

    choice = narrow.diagnostics.choice
    assert choice.name != wide.diagnostics.choice.name
    assert choice.forecasts[choice.index] < choice.forecasts[0] / 100
    assert all(way in repr(choice) for way in choice.ways)
    assert f"Auto chose {choice.name}: its pilot expected" in narrow._repr_html_()
    assert repr(pickle.loads(pickle.dumps(narrow)).diagnostics.choice) == repr(choice)
    both = jax.tree.map(lambda *a: jnp.stack(a), wide, narrow)
    assert f"{choice.name} in 1" in both.diagnostics.choice.summary()
    assert_covers(mc.merge(narrow, run(KEY, sharpness)), 1.0, within=1e-3)


@pytest.mark.parametrize(
    ("measure", "n", "reason"),
    [
        (Z, 256, "4,096 samples"),
        (lambda: mc.Simulator(jax.random.normal), N, "draws from a key"),
    ],
)
def test_without_a_pilot_it_is_the_default_and_says_why(measure, n, reason):
    auto, default = (mc.expect(KEY, jnp.cos, measure(), n, method=m) for m in (AUTO, None))
    assert (auto.value, auto.stderr, auto.n) == (default.value, default.stderr, default.n)
    assert reason in auto.diagnostics.choice.summary()
    assert default.diagnostics.choice is None


def test_its_samples_are_those_of_the_default():
    np.testing.assert_array_equal(
        mc.sample(KEY, Z(), 8, method=AUTO), mc.sample(KEY, Z(), 8, method=mc.Sobol())
    )


@pytest.mark.slow
def test_an_integrand_with_no_gradient_is_evaluated_as_often_as_n_says():
    counts = []

    def on_host(x):
        counts.append(x.size // 2)
        return np.exp(np.asarray(x).sum(-1))

    def f(x):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, like, x, vmap_method="broadcast_all")

    est = mc.integrate(KEY, f, cube(2), 10**4, method=AUTO)
    assert_covers(est, (math.e - 1) ** 2, within=1e-4)
    assert sum(counts) == est.n <= 10**4


@pytest.mark.slow
def test_each_of_several_outputs_is_served():
    def f(x):
        return {"peak": bump(x, 2e3), "slope": x, "none": 0 * x}

    est = mc.integrate(KEY, f, cube(2), 2 * N, method=AUTO)
    assert_covers(est, {"peak": 1.0, "slope": 0.5, "none": 0.0}, within=0.01)
    assert not est.stderr["none"].any()


@pytest.mark.slow
def test_a_posterior_far_from_its_proposal():
    est = mc.self_normalized(
        KEY,
        lambda x: x,
        lambda x: -50 * ((x - 3) ** 2).sum(),
        mc.Normal(jnp.zeros(3), 1.0),
        N,
        method=AUTO,
    )
    assert_covers(est, 3.0, within=2e-3)
    assert est.diagnostics.log_normalizer == pytest.approx(1.5 * math.log(math.pi / 50), abs=0.02)


@pytest.mark.slow
def test_a_sensitivity_across_a_jump_is_rotated(x64):
    def digital(z, spot):
        return (spot * jnp.exp(jnp.cumsum(0.03 / 16 + 0.05 * z))).mean() > 100

    est = mc.sensitivity(KEY, digital, mc.Normal(jnp.zeros(16), 1.0), 100.0, 2 * N, method=AUTO)
    assert "rotated" in est.diagnostics.choice.name
    assert_covers(est, 0.03103484 * math.exp(0.05), within=3e-6)


@pytest.mark.slow
def test_the_gradient_of_a_rare_event():
    def chance(t):
        z = mc.Normal(jnp.zeros(4), 1.0)
        return mc.expect(KEY, lambda z: z.sum() / 2 > t, z, 2 * N, method=AUTO).value

    value, slope = jax.value_and_grad(chance)(4.0)
    np.testing.assert_allclose([value, slope], [stats.norm.sf(4), -stats.norm.pdf(4)], rtol=0.02)
