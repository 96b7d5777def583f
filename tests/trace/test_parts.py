"""A call outside `jit` is many small programs: they give what one would, and are shared."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import jaxmc as mc
from jaxmc._trace import long_loops
from jaxmc._trace.eager import EagerCall
from jaxmc._trace.stages import long_loop, stage
from tests.support import KEY, UNIT, assert_covers, compilations, cube

N = 2**12


def in_parts(function, *examples):
    call = EagerCall.of(function, examples)
    return lambda *arrays: call(*arrays)


def with_every_cut(x, which):
    @stage
    def turn(carry, row):
        return jnp.sin(carry) + row, carry * row

    carry, rows = lax.scan(turn, x[0], x, reverse=True)
    with long_loop():
        carry, more = lax.scan(lambda a, b: (a / 2 + b, a), carry, rows, reverse=True)
    branches = [stage(jnp.cos), stage(jnp.tanh), lambda a: a]
    count, _ = lax.while_loop(
        lambda s: s[1] < 9, stage(lambda s: (s[0] + 1, s[1] + 2)), (0.0, which)
    )
    return [lax.switch(which, branches, carry) + count, more]


@pytest.fixture(scope="module")
def both_ways():
    return in_parts(with_every_cut, jnp.zeros(5), np.int32(0)), jax.jit(with_every_cut)


@pytest.mark.fast
@given(st.lists(st.floats(-2, 2, width=32), min_size=5, max_size=5), st.integers(-1, 4))
def test_parts_give_what_one_program_does_under_each_transformation(both_ways, numbers, which):
    x, which = jnp.array(numbers), np.int32(which)

    def results(function):
        def total(x):
            first, second = function(x, which)
            return first + second.sum()

        pushed, mapped = jax.jvp(total, (x,), (x,)), jax.vmap(total)(jnp.stack([x, -x]))
        return function(x, which), jax.grad(total)(x), pushed, mapped

    close = partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-5)
    jax.tree.map(close, *map(results, both_ways))


@pytest.mark.fast
def test_a_long_loop_does_not_depend_on_its_pace(monkeypatch):
    def loops(x):
        with long_loop():
            end, rows = lax.scan(lambda a, b: (jnp.sin(a) + b, a), x[0], x)
            return [
                rows,
                *lax.while_loop(lambda s: s[0] < 70, lambda s: (s[0] + 1, s[1] * 1.1), (0, end)),
            ]

    x = jnp.linspace(0, 1, 100)
    quick = in_parts(loops, x)(x)
    monkeypatch.setattr(long_loops, "_SECONDS", 0.0)  # One turn at a time.
    jax.tree.map(np.testing.assert_array_equal, in_parts(loops, x)(x), quick)
    assert quick[1] == 70


@pytest.mark.fast
def test_parts_are_shared_only_if_they_compute_the_same():
    def scaled(number, table, power):
        return lambda x: [stage(lambda y: lax.map(lambda a: number * a**power, y) + table)(x)]

    x, cases = np.float32([1, 2]), [(2.0, 0, 2), (3.0, 0, 2), (2.0, 1, 2), (2.0, 0, 3)]
    for number, offset, power in cases:
        (found,) = in_parts(scaled(number, np.float32([0, offset]), power), x)(x)
        np.testing.assert_array_equal(found, number * x**power + [0, offset])
    with compilations() as seen:
        in_parts(scaled(2.0, np.float32([0, 1]), 2), x)(x)
    assert not seen


@pytest.mark.fast
def test_a_part_that_calls_back_has_ended_before_the_next_is_queued():
    """Or else a callback that uses JAX waits for room in a queue that waits for it."""
    called = []

    def note(x):
        called.append(x)
        return x

    def function(x):
        late = stage(lambda x: lax.fori_loop(0, 20, lambda _, x: jnp.cos(x @ x), x))(x)
        return stage(lambda x: jax.pure_callback(note, x, x))(late)

    x = jnp.ones((512, 512))  # JAX queues only work that looks costly.
    in_parts(function, x)(x)
    assert called


def _chance(level):
    return mc.probability(KEY, level, mc.Normal(jnp.zeros(2), 1.0), N)


def _slope(f):
    def value(t):
        return mc.expect(KEY, lambda x: f(x) > t, mc.Normal(jnp.zeros(2), 1.0), N).value

    return jax.grad(value)(-3.0)


def _levels(f):
    return mc.multilevel(KEY, lambda x, level: f(x + 2.0**-level), cube(2), N, levels=2)


# Each with the most programs that may hold a new integrand.
CALLS = {
    "default": (lambda f: mc.integrate(KEY, f, cube(2), N), 1),
    "vegas": (lambda f: mc.integrate(KEY, f, cube(2), N, method=mc.Vegas()), 2),
    "auto": (lambda f: mc.integrate(KEY, f, cube(2), N, method=mc.Auto()), 3),
    "probability": (_chance, 4),
    "evidence": (lambda f: mc.evidence(KEY, f, mc.Normal(jnp.zeros(2), 1.0), N), 4),
    "multilevel": (_levels, 2),
    "jump": (_slope, 17),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "default")) for name in CALLS]
)
def test_a_later_integrand_compiles_only_itself_and_agrees_with_jit(name):
    (call, most), first, later = CALLS[name], lambda x: x[0] + x[1] - 4, lambda x: x[0] - 4 - x[1]
    call(first)
    with compilations() as seen:
        eager = call(later)
    assert 0 < len(seen) <= most
    jitted = jax.jit(lambda: call(later))()
    values = [getattr(result, "value", result) for result in (eager, jitted)]
    np.testing.assert_allclose(*values, rtol=2e-5)


@pytest.mark.fast
def test_a_new_function_on_the_host_compiles_nothing():
    def run(f):
        return mc.integrate(KEY, mc.on_host(f), UNIT(), N)

    first = run(lambda x: np.exp(x))
    with compilations() as seen:
        second = run(lambda x: x**2)
    assert not seen
    assert_covers(first, np.e - 1)
    assert_covers(second, 1 / 3)


def test_a_loop_over_keys_may_call_the_host():
    def f(x):
        def turn(total, key):
            return total + mc.on_host(np.square)(x) + 0 * jax.random.uniform(key), None

        return lax.scan(turn, 0.0, jax.random.split(KEY, 3))[0]

    assert_covers(mc.integrate(KEY, f, UNIT(), N), 1.0)


def test_parts_run_where_their_arguments_are():
    there, run = jax.devices()[1], lambda key: mc.integrate(key, jnp.exp, UNIT(), N)
    moved = run(jax.device_put(KEY, there))
    with jax.default_device(there):
        by_default = run(KEY)
    assert moved.value.devices() == by_default.value.devices() == {there} and moved.value.committed
    assert float(moved.value) == float(by_default.value) == float(run(KEY).value)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "vegas", "probability", "evidence", "multilevel"])
def test_the_largest_n_can_be_traced(name, monkeypatch):
    monkeypatch.setitem(globals(), "N", 2**40)
    assert jax.eval_shape(lambda: CALLS[name][0](lambda x: x.sum())).value.dtype == np.float32


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    code = """if True:
        import collections, jax, jax.numpy as jnp, jaxmc as mc
        seen = collections.Counter()
        jax.monitoring.register_event_listener(lambda name, **_: seen.update([name.split("/")[-1]]))
        key, box = jax.random.key(0), mc.Box(jnp.zeros(2), 1.0)
        mc.integrate(key, lambda x: jnp.exp(x.sum()), box, 2**12, method=mc.Auto())
        jax.grad(lambda t: mc.integrate(key, lambda x: x.sum() > t, box, 2**12).value)(1.0)
        mc.integrate(key, mc.on_host(lambda x: x.sum(1)), box, 2**12)
        print(seen["compile_requests_use_cache"], seen["cache_hits"])
    """
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def counts():
        output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings)
        return tuple(map(int, output.split()))

    (asked, found), second = counts(), counts()
    assert found < asked and second == (asked, asked)
