"""Nothing compiles without need, no array is kept alive, and the cache is bounded."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import backend

import jaxmc as mc
from jaxmc._trace import cache
from jaxmc._trace.program import trace
from tests.support import KEY, UNIT, assert_covers, compilations, cube
from tests.trace.calls import mean, with_jvp

pytestmark = pytest.mark.fast


def test_an_eager_gradient_loop_compiles_only_at_its_first_step():
    box = cube(3)
    slope = jax.grad(lambda t: mc.integrate(KEY, lambda x: jnp.exp(-t * x @ x), box, 2**14).value)
    first = slope(1.0)
    with compilations() as compiled:
        later = [slope(t) for t in (0.0, 2.0, 1.0)]
    assert not compiled and later[2] == first
    assert later[0] == pytest.approx(-1, abs=1e-3)


def test_a_new_lambda_key_bound_argument_or_array_compiles_nothing():
    def call(key, upper, c, w):
        return mc.integrate(key, lambda x, c: c * w.sum() * x, mc.Box(0.0, upper), 1024, args=(c,))

    call(KEY, 1.0, 1.0, jnp.ones(2))
    other, w = jax.random.key(5), 2 * jnp.ones(2)
    with compilations() as compiled:
        estimate = call(other, 2.0, 3.0, w)
    assert not compiled
    assert_covers(estimate, 24.0)


SWEEPS = {
    "product": lambda t: lambda x: t * x,
    "exponent": lambda t: lambda x: x ** (1 / t - 1) / 2,
    "where": lambda t: lambda x: jnp.where(x < 2, t, 0.0) * x,
    "jit": lambda t: jax.jit(lambda x: t * x),
    "checkpoint": lambda t: jax.checkpoint(lambda x: t * x),
    "cond": lambda t: lambda x: lax.cond(x < 2, lambda: t * x, lambda: x),
    "scan": lambda t: lambda x: lax.scan(lambda c, _: (c + t * x / 2, None), 0 * x, None, 2)[0],
    "while": lambda t: lambda x: lax.while_loop(lambda c: c == 0, lambda c: t * x, 0 * x),
    "custom rule": lambda t: lambda x: jax.nn.relu(t * x),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_over_a_python_float_compiles_at_most_twice(name):
    counts, values = [], (0.5, 0.25, 0.75, 1.0, 0.5)
    for t in values:
        with compilations() as compiled:
            estimate = mc.integrate(KEY, SWEEPS[name](t), UNIT(), 1000, method=mc.Plain())
        counts.append(len(compiled))
        assert_covers(estimate, t / 2)
    assert not any(counts[2:])


def test_a_repeated_call_keeps_its_bits_after_a_sweep():
    values = [mean(lambda x, t=t: x**t / t) for t in (3.0, 2.5, 3.0)]
    assert values[0] == values[2]


@pytest.mark.parametrize("n", [1000, 2**20], ids=["kept", "streamed"])
def test_a_new_integrand_compiles_one_program_and_agrees_with_jit(n):
    def call(f, key=KEY):
        return mc.integrate(key, f, cube(3), n)

    call(lambda x: jnp.sinh(x).sum())
    with compilations() as compiled:
        eager = call(lambda x: jnp.cosh(x).prod())
    assert len(compiled) == 1
    jitted = jax.jit(lambda key: call(lambda x: jnp.cosh(x).prod(), key))(KEY)
    assert eager.n == jitted.n and eager.status == jitted.status
    np.testing.assert_allclose(eager.value, jitted.value, rtol=1e-6)
    np.testing.assert_allclose(eager.stderr, jitted.stderr, rtol=1e-3, atol=1e-7)


HOLDERS = {
    "closure": lambda w: mean(lambda x: w[0] * x),
    "args": lambda w: mean(lambda x, w: w[0] * x, args=(w,)),
    "jit": lambda w: mean(jax.jit(lambda x: (w * x).sum())),
    "scan": lambda w: mean(
        lambda x: lax.scan(lambda c, _: (c + (w * x).sum(), None), x, None, 2)[0]
    ),
    "custom rule": lambda w: mean(with_jvp(lambda: w[0])),
    "gradient": lambda w: jax.grad(lambda t: mean(lambda x: t * (w * x).sum()))(1.0),
    "controls": lambda w: mean(jnp.exp, controls=mc.Controls(lambda x: (w * x).mean(), 0.5)),
    "simulator": lambda w: mc.sample(KEY, mc.Simulator(lambda key: w * jax.random.normal(key)), 2),
    "sensitivity": lambda w: mc.sensitivity(KEY, lambda x, t: t * (w * x).sum(), UNIT(), 1.0, 64),
}


@pytest.mark.parametrize("name", HOLDERS)
@pytest.mark.parametrize("library", [jnp, np], ids=["jax", "numpy"])
@pytest.mark.slow
def test_the_cache_holds_no_array_of_the_users(name, library):
    w = library.ones(1001, np.float32)
    alive = weakref.ref(w)
    jax.block_until_ready(HOLDERS[name](w))
    del w
    gc.collect()
    assert alive() is None
    assert not [a for a in jax.live_arrays() if a.shape == (1001,)]


def apply(program, x):
    return program(x)


def test_the_cache_is_bounded_and_clear_caches_empties_it():
    def executables():
        gc.collect()
        return len(backend.get_backend().live_executables())

    def call(power):
        return cache.staged(apply, trace("f", lambda x: x**power, np.float32(1)), np.float32(1))

    jax.clear_caches()
    before = executables()
    for power in range(cache.MAX_ENTRIES + 20):
        call(power)
    assert cache.MAX_ENTRIES <= executables() - before <= cache.MAX_ENTRIES + 2
    jax.clear_caches()
    assert executables() <= before
