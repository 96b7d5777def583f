"""An answer is never stale, nothing compiles without need, and no array is kept alive."""

import dataclasses
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import backend

import jaxmc as mc
from jaxmc._program import cache
from jaxmc._program.program import trace
from tests.support import KEY, UNIT, Z, assert_covers, compilations, cube

pytestmark = pytest.mark.fast
K = 1.0


def mean(f, **options):
    return mc.integrate(KEY, f, UNIT(), 64, method=mc.Plain(), **options).value


def set_global(value):
    globals()["K"] = value


class Reader:
    def __call__(self, x):
        return K * x

    def method(self, x):
        return K * x


@dataclasses.dataclass(slots=True)
class Slots:
    k: float

    def __call__(self, x):
        return self.k * x


def deep(x, depth=5):
    return K * x if depth == 0 else (lambda: deep(x, depth - 1))()


# Each gives a function that is k times another, and the way to set k.
def class_attribute():
    class C:
        k = 1.0

    return lambda x: C.k * x, lambda k: setattr(C, "k", k)


def module_attribute():
    module = types.ModuleType("settings")
    return lambda x: module.k * x, lambda k: setattr(module, "k", k)


def slots():
    f = Slots(1.0)
    return f, lambda k: setattr(f, "k", k)


def late_item():
    items = [0.0] * 200
    return lambda x: items[100] * x, lambda k: items.__setitem__(100, k)


def keyword_default():
    def f(x, *, k=1.0):
        return k * x

    return f, lambda k: f.__kwdefaults__.update(k=k)


def rebound_name():
    def rebind(value):
        nonlocal k
        k = value

    k = None
    return lambda x: k * x, rebind


def in_place(array):
    return lambda x: (array * x).mean(), array.fill


def reference():
    ref = jax.new_ref(jnp.ones(3))
    return lambda x: ref[1] * x, lambda k: ref.__setitem__(1, k)


CHANGES = {
    "class attribute": class_attribute,
    "module attribute": module_attribute,
    "global through __call__": lambda: (Reader(), set_global),
    "global through a method": lambda: (Reader().method, set_global),
    "global through Partial": lambda: (jax.tree_util.Partial(deep, depth=0), set_global),
    "global five calls deep": lambda: (deep, set_global),
    "slots dataclass": slots,
    "item 100": late_item,
    "keyword-only default": keyword_default,
    "rebound name": rebound_name,
    "float64 array in place": lambda: in_place(np.ones(3)),
    "float32 array in place": lambda: in_place(np.ones(3, np.float32)),
    "0-d array in place": lambda: in_place(np.ones(())),
    "jax.Ref": reference,
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_to_what_the_integrand_reads_is_seen(name):
    f, change = CHANGES[name]()
    values = []
    for k in (1.0, 2.0, 3.0, 1.0):
        change(k)
        values.append(mean(f))
    np.testing.assert_allclose(values, np.multiply([1, 2, 3, 1], mean(lambda x: x)), rtol=1e-6)


def log_gauss(x):
    return -((x - K) ** 2) / 2


def of_x(measure):
    return lambda: mc.expect(KEY, lambda x: x, measure, 2**12)


def conditioned(f, inner, where=None):
    g = mc.rao_blackwellize(f, inner, where=where)
    return lambda: mc.expect(KEY, g, Z(), 2**12)


def controlled():
    controls = mc.Controls(lambda x: x - K, 0.0, coefficients=1.0)
    return lambda: mc.expect(KEY, lambda x: x, mc.Normal(K, 0.0), 64, controls=controls)


# Each is built once, and gives a call whose answer is K.
CALLABLES = {
    "controls": controlled,
    "log target": lambda: (
        lambda: mc.self_normalized(KEY, jnp.positive, log_gauss, mc.Normal(1.5, 2.0), 2**12)
    ),
    "icdf": lambda: of_x(mc.InverseCDF(lambda u: 2 * K * u)),
    "simulator": lambda: of_x(mc.Simulator(lambda key: K + jax.random.normal(key))),
    "within a mixture": lambda: of_x(mc.Mixture([1.0], [mc.InverseCDF(lambda u: 2 * K * u)])),
    "table": lambda: of_x(mc.Tabulated(lambda x: jnp.exp(log_gauss(x)), -6.0, 9.0)),
    "rejection": lambda: of_x(mc.Rejection(log_gauss, mc.Uniform(-4.0, 7.0), np.log(11.0))),
    "conditioned f": lambda: conditioned(lambda x, y: K + x + y, Z()),
    "conditioned inner": lambda: conditioned(lambda x, y: y, lambda x: mc.Normal(x + K, 1.0)),
    "conditioned where": lambda: conditioned(
        lambda x, y: 4.0, mc.Uniform(0.0, 4.0), lambda x, y: K - y
    ),
    "measure of params": lambda: (
        lambda: mc.sensitivity(KEY, lambda x, p: x, lambda p: mc.Normal(K * p, 1.0), 1.0, 64)
    ),
}


@pytest.mark.parametrize("name", CALLABLES)
def test_every_callable_is_read_at_each_call_and_a_sweep_stops_compiling(name):
    set_global(1.0)
    call = CALLABLES[name]()
    for k in (1.0, 2.0):
        set_global(k)
        assert_covers(call(), k, within=0.05, slack=1e-4)
    set_global(1.5)
    with compilations() as compiled:
        estimate = call()
    assert_covers(estimate, 1.5, within=0.05, slack=1e-4)
    assert not compiled


def with_jvp(slope):
    g = jax.custom_jvp(lambda x: x)
    g.defjvp(lambda primals, tangents: (g(*primals), slope() * tangents[0]))
    return g


def with_vjp(slope):
    g = jax.custom_vjp(lambda x: x)
    g.defvjp(lambda x: (x, None), lambda _, cotangent: (slope() * cotangent,))
    return g


def slope_through(g):
    return jax.grad(lambda t: mean(lambda x: g(t) + 0 * x))(1.0)


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_programs_that_differ_only_in_a_derivative_rule_share_no_entry(make):
    slopes = [slope_through(make(lambda k=k: k)) for k in (2.0, 3.0, jnp.float32(4.0))]
    g = make(lambda: K)
    for k in (5.0, 2.0):
        set_global(k)
        slopes.append(slope_through(g))
    np.testing.assert_allclose(slopes, [2, 3, 4, 5, 2], rtol=1e-6)
    with compilations() as compiled:
        slope_through(make(lambda: 3.0))
    assert not compiled


def test_an_entry_is_dropped_if_its_own_backward_rule_has_changed():
    first, second = (types.SimpleNamespace(k=3.0) for _ in range(2))

    def value(settings):
        g = with_vjp(lambda: settings.k)
        return lambda t: mean(lambda x: g(t) + 0 * jnp.tan(x))

    jax.vmap(value(first))(jnp.ones(2))
    first.k = 7.0
    assert jax.grad(value(second))(jnp.float32(1)) == pytest.approx(3)


def test_a_rule_within_a_rule_is_part_of_the_key():
    def curvature(k):
        inner = with_jvp(lambda: k)
        g = jax.custom_jvp(lambda t: t**2 / 2)
        g.defjvp(lambda primals, tangents: (g(*primals), inner(*primals) * tangents[0]))
        return jax.hessian(lambda t: mean(lambda x: g(t) + 0 * x))(1.0)

    np.testing.assert_allclose([curvature(2.0), curvature(3.0)], [2, 3], rtol=1e-6)


def test_a_batching_rule_is_part_of_the_key():
    def batched_by(k):
        g = jax.custom_batching.custom_vmap(lambda x: x)
        g.def_vmap(lambda size, batched, x: (k * x, True))
        return g

    assert mean(batched_by(2.0)) == pytest.approx(2 * float(mean(batched_by(1.0))))


def on_host(function):
    return lambda x: jax.pure_callback(function, x, x, vmap_method="expand_dims")


def through_host(k):
    return on_host(lambda a: np.float32(k) * a)


def test_programs_share_an_entry_only_if_their_callbacks_act_alike():
    one, two = mean(through_host(1.0)), mean(through_host(2.0))
    with compilations() as compiled:
        again = mean(through_host(1.0))
    assert two == pytest.approx(2 * float(one)) and again == one and not compiled


def test_a_callback_that_reads_its_own_attribute_shares_no_entry():
    def constant(k):
        def host(a):
            return np.full_like(a, host.k)

        host.k = k
        return on_host(host)

    assert [mean(constant(1.0)), mean(constant(5.0))] == [1, 5]


def test_a_sweep_never_runs_a_callback_that_has_since_changed():
    def constant(k):
        def rebind(value):
            nonlocal k
            k = value

        return on_host(lambda a: np.full_like(a, k)), rebind

    (f, _), (g, rebind) = constant(1.0), constant(1.0)
    mean(lambda x: 2 * f(x)), mean(lambda x: 3 * g(x))
    rebind(10.0)
    assert mean(lambda x: 4 * f(x)) == 4


def test_a_callback_writes_to_its_own_list():
    def logging_to(log):
        return lambda x: (jax.debug.callback(lambda a: log.append(a), x), x)[1]

    first, second = [], []
    mean(logging_to(first))
    jax.effects_barrier()
    first.clear()
    mean(logging_to(second))
    jax.effects_barrier()
    assert (len(first), len(second)) == (0, 64)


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
