"""Where the boundary term cannot be had, something says so. Any other warning fails a test."""

import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from benchmarks.jumps import Jump, call, normals
from tests.support import KEY, Z, flags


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
    [LOOP, Jump(jnp.greater, simulated, 0.5, None), Jump(through_a_callback, normals(), 0.2, None)],
    ids=["while_loop", "simulator", "callback"],
)
def test_a_jump_that_no_line_can_follow(jump):
    est = jump.sensitivity(KEY, 256)
    assert mc.Status.JUMP in flags(est) and "FiniteDifference" in str(est)
    with pytest.warns(mc.JumpWarning, match="FiniteDifference"):
        jax.grad(jump.value(KEY, 256))(jump.at)


@pytest.mark.fast
@pytest.mark.parametrize("f", [sharded(jnp.greater), above], ids=["shard_map", "custom_vmap"])
def test_a_jump_in_a_step_that_cannot_be_opened(f):
    jump = Jump(f, normals(), 0.2, None)
    assert mc.Status.JUMP in flags(jump.sensitivity(KEY, 256))
    with pytest.warns(mc.JumpWarning, match="shard_map or a custom_vmap"):
        jax.eval_shape(jax.jacfwd(jump.value(KEY, 256)), jump.at)


def test_a_kink_in_such_a_step_matters_only_to_the_second_derivative():
    slope = jax.jacfwd(Jump(sharded(jnp.maximum), normals(), 0.2, None).value(KEY, 256))
    jax.eval_shape(slope, 0.2)
    with pytest.warns(mc.JumpWarning, match="a kink"):
        jax.eval_shape(jax.jacfwd(slope), 0.2)


@pytest.mark.fast
def test_the_warning_names_the_line_at_every_call_and_under_jit():
    lines, first = inspect.getsourcelines(steps_to_pass)
    place = next(i for i, line in enumerate(lines, first) if "c[0] < t" in line)
    value = LOOP.value(KEY, 256)
    for slope in (
        jax.grad(value),
        jax.grad(value),
        jax.jit(jax.grad(value)),
        jax.grad(jax.jit(value)),
    ):
        with pytest.warns(mc.JumpWarning, match=f"test_doubts.py:{place}:") as caught:
            slope(3.0)
        assert [Path(w.filename).name for w in caught] in (["jumps.py"], ["test_doubts.py"])


def test_the_value_alone_or_another_parameter_has_no_doubt():
    def scaled(scale, t):
        est = mc.expect(KEY, lambda z: scale * steps_to_pass(z, t), Z(), 256)
        return est.value, est

    slope, est = jax.jit(jax.grad(scaled, has_aux=True))(2.0, 3.0)
    assert est.ok and np.isclose(slope, est.value / 2, rtol=1e-5)


@pytest.mark.fast
def test_an_adaptive_solver_is_seen_to_be_harmless():
    jump = Jump(newton, normals(), 1.0, None)
    est = jump.sensitivity(KEY, 256)
    assert est.ok and np.isclose(jax.jacfwd(jump.value(KEY, 256))(1.0), est.value, rtol=1e-4)


def test_a_loop_that_never_ends_at_other_parameters_does_not_hang():
    def steps(z, t):
        pace = (1.5 - t) * jnp.exp(z / 9)
        return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + pace, c[1] + 1), (0.0, 0.0))[1]

    assert mc.Status.JUMP in flags(Jump(steps, normals(), 1.0, None).sensitivity(KEY, 64))


def test_a_jump_left_in_a_conditioned_integrand_is_flagged():
    g = mc.rao_blackwellize(lambda x, y, t: jnp.where(y > t, 1.0, 0.0) + t, Z())
    assert mc.Status.JUMP in flags(mc.sensitivity(KEY, g, Z(), 0.3, 256))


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

    with pytest.warns(mc.JumpWarning, match="too fine"):
        _, est = jax.grad(estimate, has_aux=True)(0.3)
    assert mc.Status.JUMP in flags(est)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jump", "order", "words"),
    [
        (Jump(lambda x, t: (x > t).all(), normals(2), 0.3, None), 2, "corners"),
        (Jump(call, lambda _: mc.Simulator(jax.random.normal), 100.0, None), 2, "a kink"),
        (Jump(call, normals(1), 100.0, None), 3, "beyond the second"),
    ],
    ids=["corner", "simulator", "third"],
)
def test_a_higher_derivative_that_lacks_a_term(jump, order, words):
    derivative = jump.value(KEY, 64)
    for _ in range(order - 1):
        derivative = jax.jacfwd(derivative)
    jax.eval_shape(derivative, jump.at)
    with pytest.warns(mc.JumpWarning, match=words):
        jax.eval_shape(jax.jacfwd(derivative), jump.at)
