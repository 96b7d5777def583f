"""Programs that differ only in a custom rule or a callback share no entry."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.support import compilations
from tests.trace.calls import mean, with_jvp, with_vjp

pytestmark = pytest.mark.fast


def slope_through(g):
    return jax.grad(lambda t: mean(lambda x: g(t) + 0 * x))(1.0)


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_programs_that_differ_only_in_a_derivative_rule_share_no_entry(make):
    slopes = [slope_through(make(lambda k=k: k)) for k in (2.0, 3.0, jnp.float32(4.0))]
    settings = types.SimpleNamespace()
    g = make(lambda: settings.k)
    for k in (5.0, 2.0):
        settings.k = k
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


def test_a_loop_whose_members_stop_at_different_times():
    def doubled(limit):
        return jax.lax.while_loop(lambda c: c.sum() < limit, lambda c: 2 * c, jnp.ones(2))[0]

    assert mean(lambda x: jax.vmap(doubled)(jnp.array([3.0, 20.0]) + x / 2).sum()) == 2 + 16
