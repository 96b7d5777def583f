"""An answer is never stale: each call sees what its functions read at that moment."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, Z, assert_covers, compilations
from tests.trace.calls import mean

pytestmark = pytest.mark.fast
K = 1.0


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
@pytest.mark.slow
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
