"""Where the boundary term cannot be had, the derivative is NaN. Any other warning fails a test."""

import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmc as mc
from benchmarks.jumps import JUMPS, Jump, call, normals, pdf
from tests.support import KEY, Z, assert_covers, flags


def steps_to_pass(z, t):
    return lax.while_loop(
        lambda c: c[0] < t, lambda c: (c[0] + jnp.exp(z) + 0.1, c[1] + 1), (0.0, 0.0)
    )[1]


def newton(z, t):
    def error(x):
        return x**3 + x - t - z

    return lax.while_loop(
        lambda x: jnp.abs(error(x)) > 1e-4, lambda x: x - error(x) / (3 * x * x + 1), 0.0
    )


def through_a_callback(z, t):
    return jax.pure_callback(np.sin, z, z, vmap_method="broadcast_all") > t


def simulated(_):
    return mc.Simulator(jax.random.uniform)


def sharded(f):
    mesh, whole = jax.sharding.Mesh(jax.devices()[:1], "i"), jax.sharding.PartitionSpec()
    return jax.shard_map(f, mesh=mesh, in_specs=whole, out_specs=whole)


@jax.custom_batching.custom_vmap
def above(z, t):
    return jnp.where(z > t, z, 0.0)


above.def_vmap(lambda size, batched, z, t: (jnp.where(z > t, z, 0.0), batched[0] or batched[1]))

LOOP = Jump(steps_to_pass, normals(), 3.0, None)


@pytest.mark.fast
@pytest.mark.parametrize(
    "jump",
    [
        LOOP,
        Jump(lambda u, t: jnp.where(u > t, 1, 0.0) + 0.1 * t, simulated, 0.5, None),
        Jump(through_a_callback, normals(), 0.2, None),
    ],
    ids=["while_loop", "simulator", "callback"],
)
@pytest.mark.slow
def test_a_jump_that_no_line_can_follow(jump):
    est = jump.sensitivity(KEY, 256)
    assert mc.Status.JUMP in flags(est) and "FiniteDifference" in str(est) and np.isnan(est.value)
    with pytest.warns(mc.JumpWarning, match="FiniteDifference"):
        assert np.isnan(jax.grad(jump.value(KEY, 256))(jump.at))


@pytest.mark.fast
@pytest.mark.parametrize(
    "f",
    [sharded(jnp.greater), above, lambda z, t: jnp.frexp(jnp.exp(z + t))[1]],
    ids=["shard_map", "custom_vmap", "not_in_the_table"],
)
@pytest.mark.slow
def test_a_jump_in_a_step_that_cannot_be_opened(f):
    est = Jump(f, normals(), 0.2, None).sensitivity(KEY, 256)
    assert mc.Status.JUMP in flags(est) and np.isnan(est.value)


@pytest.mark.slow
def test_a_kink_in_such_a_step_matters_only_to_the_second_derivative():
    slope = jax.jacfwd(Jump(sharded(jnp.maximum), normals(), 0.2, None).value(KEY, 256))
    first, second = jax.jvp(slope, (0.2,), (1.0,))
    assert abs(first - stats.norm.cdf(0.2)) < 0.05 and np.isnan(second)


@pytest.mark.fast
def test_the_warning_names_the_line_at_every_call_and_jit_has_the_nan_and_the_flag():
    lines, first = inspect.getsourcelines(steps_to_pass)
    place = next(i for i, line in enumerate(lines, first) if "c[0] < t" in line)
    for _ in range(2):
        with pytest.warns(mc.JumpWarning, match=f"test_doubts.py:{place}:") as caught:
            jax.grad(LOOP.value(KEY, 256))(3.0)
        assert [Path(w.filename).name for w in caught] in (["jumps.py"], ["test_doubts.py"])

    def outputs(t):
        est = mc.expect(KEY, lambda z: jnp.stack([steps_to_pass(z, t), 2 * t]), Z(), 256)
        return est.value, est

    slopes, est = jax.jit(jax.jacrev(outputs, has_aux=True))(3.0)
    assert mc.Status.JUMP in flags(est)
    np.testing.assert_allclose(slopes, [np.nan, 2.0], rtol=1e-5)


def test_the_value_alone_or_another_parameter_has_no_doubt():
    def scaled(scale, t):
        est = mc.expect(KEY, lambda z: scale * steps_to_pass(z, t), Z(), 256)
        return est.value, est

    slope, est = jax.jit(jax.grad(scaled, has_aux=True))(2.0, 3.0)
    assert est.ok and np.isclose(slope, est.value / 2, rtol=1e-5)


@pytest.mark.fast
@pytest.mark.slow
def test_an_adaptive_solver_is_seen_to_be_harmless():
    """Under `jit` too, and at a parameter so small that a move in proportion flips nothing."""
    jump = Jump(newton, normals(), 1.0, None)
    slope, est = jax.jit(jax.jacfwd(jump.value(KEY, 256))), jump.sensitivity(KEY, 256)
    assert est.ok and np.isclose(slope(1.0), est.value, rtol=1e-4) and 0 < slope(1e-9) < 1


def test_an_eigenvector_whose_sign_cancels_is_seen_to_be_harmless():
    def root_trace(z, t):
        values, vectors = jnp.linalg.eigh(jnp.array([[2 + z * z, t], [t, 1.0]]))
        return ((vectors * values[None]) @ vectors.T)[0, 1]

    assert_covers(mc.sensitivity(KEY, root_trace, Z(), 0.3, 256), 1.0, slack=1e-5)


def test_a_loop_that_never_ends_at_other_parameters_does_not_hang():
    def steps(z, t):
        pace = (1.5 - t) * jnp.exp(z / 9)
        return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + pace, c[1] + 1), (0.0, 0.0))[1]

    assert mc.Status.JUMP in flags(Jump(steps, normals(), 1.0, None).sensitivity(KEY, 64))


def test_score_knows_when_the_parameters_move_a_jump_in_the_integrand():
    def slope(f):
        return mc.sensitivity(KEY, f, lambda t: mc.Normal(t, 1.0), 0.3, 2**12, estimator=mc.Score())

    est = slope(lambda x, t: x > 2 * t)
    assert mc.Status.JUMP in flags(est) and np.isnan(est.value)
    assert_covers(slope(lambda x, t: jnp.where(x > 0.3, t, 0)), 0.5 + 0.3 * pdf(0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda x, t: jnp.sin(3e4 * x) > t,
        lambda x, t: jnp.where(x > t, lax.rsqrt(jnp.abs(x - t)), 0),
    ],
    ids=["too_fine", "pole"],
)
def test_a_boundary_that_cannot_be_resolved(f, x64):
    def estimate(t):
        est = mc.expect(KEY, f, Z(), 256, args=(t,))
        return est.value, est

    slope, est = jax.jit(jax.grad(estimate, has_aux=True))(0.3)
    assert mc.Status.JUMP in flags(est) and np.isnan(slope)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jump", "order"),
    [
        (Jump(lambda x, t: (x > t).all(), normals(2), 0.3, None), 2),
        (Jump(call, lambda _: mc.Simulator(jax.random.normal), 100.0, None), 2),
        pytest.param(Jump(call, normals(1), 100.0, None), 3, marks=pytest.mark.exhaustive),
        (Jump(lambda z, t: jnp.maximum(z - t, 0) ** 2, normals(), 0.3, None), 3),
    ],
    ids=["corner", "simulator", "third", "third_alone"],
)
def test_a_higher_derivative_that_lacks_a_term(jump, order):
    derivative = jump.value(KEY, 64)
    for _ in range(order - 1):
        derivative = jax.jacfwd(derivative)
    had, lacking = jax.jvp(derivative, (jump.at,), (1.0,))
    assert np.isfinite(had) and np.isnan(lacking)


@pytest.mark.slow
def test_the_error_bar_has_no_derivative_where_a_jump_moves():
    def results(t):
        est = mc.expect(
            KEY, lambda x: jnp.where(x.sum() > t, 1, 0.0) + t * x[0], normals(2)(t), 2**12
        )
        return jnp.stack([est.value, est.stderr])

    np.testing.assert_allclose(jax.jacrev(results)(1.0), [JUMPS["sum"].exact, np.nan], rtol=0.02)


@pytest.mark.slow
def test_a_tabulated_density_has_no_derivative_that_moves_its_jump():
    def mean(height, jump, kink):
        def density(x):
            return jnp.where(x < jump, height, 1.0) + jnp.where(x > kink, jnp.sin(x - kink), 0)

        return mc.expect(KEY, lambda x: x, mc.Tabulated(density, 0.0, 1.0), 256).value

    slopes = jax.grad(mean, (0, 1, 2))(2.0, 0.3, 0.6)
    assert np.isnan(slopes).tolist() == [False, True, False]
