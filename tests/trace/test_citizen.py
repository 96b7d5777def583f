"""JAX's own debugging aids, references and meshes work round an estimator and inside it."""

import contextlib
import gc
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxmc as mc
from tests.support import KEY, UNIT, Z, assert_covers, cube

pytestmark = pytest.mark.fast


def squares(x, t=1.0):
    return t * (x**2).sum()


CALLS = {
    "sobol": lambda t: mc.integrate(KEY, lambda x: squares(x, t), cube(3), 256).value,
    "tolerance": lambda t: mc.integrate(KEY, squares, cube(3), 256, args=(t,), rtol=0.1).value,
    "vegas": lambda t: mc.integrate(KEY, squares, cube(3), 256, args=(t,), method=mc.Vegas()).value,
    "ratio": lambda t: mc.self_normalized(KEY, lambda x: t * x**2, jnp.cos, Z(), 256).value,
}


@contextlib.contextmanager
def checking_leaks():
    """JAX's check, which collects garbage after every trace, spared the objects of other tests."""
    gc.freeze()
    try:
        with jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_no_tracer_leaks(name):
    with checking_leaks():
        value, slope = jax.jit(jax.value_and_grad(CALLS[name]))(2.0)
    np.testing.assert_allclose(value, 2 * slope, rtol=1e-4)


@pytest.mark.slow
def test_no_tracer_leaks_from_an_eager_gradient_or_a_conditioned_form():
    g = mc.rao_blackwellize(lambda x, y, t: t * (x + y) ** 2, Z())
    with checking_leaks():
        assert jax.grad(CALLS["sobol"])(2.0) == pytest.approx(1, rel=0.05)
        assert_covers(mc.sensitivity(KEY, g, Z(), 1.0, 256), 2.0)


@pytest.mark.parametrize("name", ["sobol", "tolerance"])
@pytest.mark.slow
def test_disable_jit_changes_nothing(name):
    with jax.disable_jit():
        stepwise = jax.value_and_grad(CALLS[name])(2.0)
    np.testing.assert_allclose(stepwise, jax.value_and_grad(CALLS[name])(2.0), rtol=1e-5)


@pytest.mark.parametrize(
    "method", [None, mc.Plain(), pytest.param(mc.Stratified(), marks=pytest.mark.slow)], ids=str
)
@pytest.mark.slow
def test_a_bare_call_runs_under_disable_jit(method):
    with jax.disable_jit():
        estimate = mc.integrate(KEY, squares, cube(3), 1000, method=method, batch_size=256)
    assert_covers(estimate, 1.0)


@pytest.mark.parametrize(
    "transform", [lambda call: call, jax.jit, jax.disable_jit()], ids=["eager", "jit", "stepwise"]
)
def test_debug_nans_is_silent_on_a_healthy_integrand(transform):
    with jax.debug_nans():
        estimate = transform(lambda key: mc.integrate(key, lambda x: x > 0.3, UNIT(), 1024))(KEY)
        assert_covers(estimate, 0.7)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_debug_nans_is_silent_on_a_healthy_gradient(name):
    with jax.debug_nans():
        value, slope = jax.value_and_grad(CALLS[name])(2.0)
    np.testing.assert_allclose(value, 2 * slope, rtol=1e-4)


def test_debug_nans_is_silent_on_constant_and_flagged_outputs():
    with jax.debug_nans():
        estimate = mc.expect(KEY, lambda z: jnp.array([0.0, 1.0]), Z(), 16)
        merged = mc.merge(estimate, estimate)
    np.testing.assert_array_equal(merged.value, [0, 1])


def test_debug_nans_names_the_line_that_made_the_nan():
    def f(x):
        y = x - 0.5
        return 1 + jnp.log(y)

    with jax.debug_nans(), pytest.raises(FloatingPointError, match="in log") as caught:
        mc.integrate(KEY, f, UNIT(), 1024)
    assert f"{__file__}:{f.__code__.co_firstlineno + 2}" in caught.value.__notes__[0]


def test_a_reference_is_read_in_loops_and_by_the_sample_and_has_a_gradient():
    def value(weights):
        ref = jax.new_ref(weights)

        def f(x):
            return lax.fori_loop(0, 2, lambda i, total: total + ref[i], ref[(2 * x).astype(int)])

        return mc.integrate(KEY, f, UNIT(), 1024).value

    total, slope = jax.value_and_grad(value)(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose([total, *slope], [6, 1.5, 1.5], rtol=0.01)


def test_writing_to_a_reference_is_refused():
    count = jax.new_ref(jnp.zeros(()))

    def f(x):
        count[...] += 1
        return x

    with pytest.raises(TypeError, match="Return the value"):
        mc.integrate(KEY, f, UNIT(), 16)


@pytest.mark.parametrize("debug", [jax.debug.print, jax.debug.callback])
def test_a_debugging_call_is_written_once_however_large_the_batch(debug):
    def calls(n):
        def f(x):
            debug("{}" if debug is jax.debug.print else print, x)
            return x

        text = jax.jit(lambda key: mc.integrate(key, f, UNIT(), n)).lower(KEY).as_text()
        return text.count("python_cpu_callback")

    assert calls(2**16) == calls(64) == 1


def test_a_debugging_callback_sees_each_sample_once():
    seen = []

    def f(x):
        jax.debug.callback(lambda a: seen.append(float(a)), x)
        return x

    estimate = mc.integrate(KEY, f, UNIT(), 300, method=mc.Plain(), batch_size=128)
    jax.block_until_ready(estimate)
    jax.effects_barrier()
    assert len(seen) == 300 and np.mean(seen) == pytest.approx(float(estimate.value))


def meshes():
    explicit = jax.make_mesh((4,), ("d",), devices=jax.devices()[:4])
    return {"explicit": explicit, "auto": Mesh(explicit.devices, ("d",))}


@jax.custom_vjp
def twice(x):
    return 2 * x


twice.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def network(w, x):
    return twice(jax.nn.relu(w * x)).sum() + jax.nn.softplus(w * x).sum()


@pytest.mark.parametrize("kind", ["explicit", "auto"])
@pytest.mark.parametrize("spec", [P(), P("d")], ids=["whole", "spread"])
@pytest.mark.slow
def test_on_a_mesh_the_integrand_may_close_over_an_array_that_lives_there(kind, spec):
    def value(w, mesh):
        return mc.expect(KEY, lambda x: network(w, x), Z(), 1024, mesh=mesh).value

    mesh, w = meshes()[kind], jnp.arange(1.0, 5.0)
    placed = jax.device_put(w, NamedSharding(mesh, spec))
    alone = jax.value_and_grad(value)(w, None)
    np.testing.assert_allclose(value(placed, mesh), alone[0], rtol=1e-5)
    np.testing.assert_allclose(jax.grad(value)(placed, mesh), alone[1], rtol=1e-5)


def test_so_may_a_function_with_a_batching_rule():
    mesh, shifted = meshes()["explicit"], jax.custom_batching.sequential_vmap(jnp.add)
    with jax.set_mesh(mesh):
        shift = jnp.float32(3.0)
        f = lambda x: lax.cond(shifted(shift, shift) > 0, lambda: shifted(x, shift), lambda: x)
        estimate = mc.expect(KEY, f, Z(), 1024, mesh=mesh)
    assert abs(float(estimate.value) - 3) < 5 * float(estimate.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("within", [False, True], ids=["bare", "set_mesh"])
def test_a_result_from_a_mesh_can_be_closed_over_by_a_conditioned_form(within):
    mesh = meshes()["explicit"]
    with jax.set_mesh(mesh if within else None):
        scale = mc.expect(KEY, jnp.square, Z(), 1024, mesh=mesh).value
        g = mc.rao_blackwellize(lambda x, y, t: t * jax.nn.relu(scale) * y**2, Z())
        estimate = mc.sensitivity(KEY, g, Z(), 1.0, 1024, mesh=mesh)
    assert float(estimate.value) == pytest.approx(float(scale), rel=1e-4)


@pytest.mark.parametrize("check_vma", [True, False])
@pytest.mark.parametrize("kind", ["explicit", "auto"])
@pytest.mark.slow
def test_inside_the_users_own_shard_map(kind, check_vma):
    mesh = meshes()[kind]

    def one(key, own, shared):
        f = lambda x: shared * network(own, x) + lax.fori_loop(0, 2, lambda i, c: c + x, 0.0)
        return mc.expect(key, f, Z(), 256).value

    def local(keys, owns, shared):
        return one(keys[0], owns[0], shared)[None]

    specs = {"in_specs": (P("d"), P("d"), P()), "out_specs": P("d")}
    mapped = jax.shard_map(local, mesh=mesh, check_vma=check_vma, **specs)
    inputs = jax.random.split(KEY, 4), jnp.arange(1.0, 5.0)
    placed = jax.device_put(inputs, NamedSharding(mesh, P("d")))

    def slopes(function, inputs):
        return jax.jit(jax.value_and_grad(lambda *a: function(*a).sum(), (1, 2)))(*inputs, 2.0)

    expected = slopes(lambda *a: lax.map(lambda row: one(*row, a[2]), a[:2]), inputs)
    with jax.set_mesh(mesh):
        found = slopes(mapped, placed)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5)


def test_inside_a_shard_map_that_is_not_jitted():
    def local(upper):
        f = lambda x: x * lax.axis_index("d").astype(x.dtype)
        return mc.integrate(KEY, f, mc.Box(0.0, upper[0]), 1024).value[None]

    mapped = jax.shard_map(local, mesh=meshes()["auto"], in_specs=P("d"), out_specs=P("d"))
    np.testing.assert_allclose(mapped(jnp.full(4, 2.0)), [0, 2, 4, 6], rtol=1e-3)


def branches(x):
    return x[0] if x[0] > 0 else x[1]


@pytest.mark.parametrize(
    ("f", "error", "cure"),
    [
        (lambda x: 1 if x[0] > 0 else 0, TypeError, "jnp.where"),
        (lambda x: max(x[0], 0), TypeError, "jnp.maximum"),
        (lambda x: np.sin(x), TypeError, "jax.numpy"),
        (lambda x: math.exp(x[0]), TypeError, "math module"),
        (lambda x: [1, 2][x.argmax()], TypeError, r"jnp.asarray\(items\)"),
        (lambda x: x[x > 0].sum(), IndexError, r"jnp.where\(mask"),
        (lambda x: x[:, 0], IndexError, r"one sample at a time.*float32\[3\]"),
        (lambda x: jax.pure_callback(np.sin, x, x), NotImplementedError, "vmap_method"),
    ],
)
def test_an_error_in_the_integrand_gives_its_line_and_the_cure(f, error, cure):
    with pytest.raises(error, match=cure) as caught:
        mc.integrate(KEY, f, cube(3), 16)
    assert f"{__file__}:{f.__code__.co_firstlineno}" in "".join(caught.value.__notes__)


def test_an_error_names_the_function_that_it_is_in():
    with pytest.raises(TypeError, match=r"(?s)Controls' g failed.*return x\[0\] if"):
        mc.integrate(KEY, jnp.sum, cube(3), 64, controls=mc.Controls(lambda x: branches(x), 0.5))


def test_checkify_reports_the_checks_within_an_integrand():
    def f(x, top):
        checkify.check(top < 9, "too high")
        lookup = lambda x: jnp.arange(3.0)[(top * x).astype(int)]
        error, value = checkify.checkify(lookup, checkify.index_checks)(x)
        checkify.check_error(error)
        return value

    call = lambda top: mc.integrate(KEY, f, UNIT(), 64, args=(top,))
    checked = jax.jit(checkify.checkify(call, checkify.user_checks | checkify.index_checks))
    assert checked(2.0)[0].get() is None
    assert "out-of-bounds" in checked(5.0)[0].get()
    assert "too high" in checked(10.0)[0].get()
