"""Which programs the table of primitives takes to be continuous. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core
from jax.scipy import special, stats

from jaxmc._trace.program import trace
from jaxmc._trace.switches import Role, may_jump
from tests.trace.test_seams import X, switches

pytestmark = pytest.mark.fast


def matrix(x, t):
    return jnp.outer(x, t) + jnp.eye(3, dtype=x.dtype)


def complex_of(x, t):
    return lax.complex(x, t * x)


def guarded_sinc(x):
    """Newer versions of JAX's own `sinc` and `hypot` reduce their ranges, by true switches."""
    return jnp.where(x == 0, 1, jnp.sin(x) / jnp.where(x == 0, 1, x))


@pytest.mark.parametrize(
    "f",
    [
        lambda x, t: x / (t + x),
        lambda x, t: jnp.exp(-((x / (t + x)) ** 2)),
        lambda x, t: jnp.tanh(1 / (1 + jnp.exp(-t * x))),
        lambda x, t: (x - t) / jnp.linalg.norm(x - t),
        lambda x, t: jnp.abs(x - t) / ((x - t) ** 2 + t**2),
        lambda x, t: jnp.abs(x - t) ** 1.5,
        lambda x, t: jnp.maximum(x - t, 0) / (t * jnp.exp(x)),
        lambda x, t: stats.norm.cdf(t / (t * jnp.exp(x))) + guarded_sinc(x * t),
        lambda x, t: stats.norm.logpdf(t, jax.nn.relu(x * t), jax.nn.softplus(x + t)),
        lambda x, t: jax.nn.softmax(x * t) + jax.nn.gelu(x + t),
        lambda x, t: special.logsumexp(jnp.log(x * t)) + jnp.logaddexp(jnp.log(x * t), t),
        lambda x, t: jnp.arctan2(x - t, jnp.exp(x)),
        lambda x, t: jnp.abs(1 / complex_of(x, t)),
        lambda x, t: jnp.sort(x * t),
        lambda x, t: jnp.linalg.solve(matrix(x, t), x) + jnp.linalg.slogdet(matrix(x, t))[1],
        lambda x, t: jnp.linalg.eigvalsh(matrix(x, t)) + jnp.linalg.cholesky(matrix(x, t))[0],
    ],
)
def test_everyday_continuous_programs_need_no_search(f):
    assert not switches(f)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, t: (x - t) / jnp.abs(x - t),
        lambda x, t: jnp.abs(x - t) / (x - t),
        lambda x, t: (x - t) * lax.rsqrt((x - t) ** 2),
        lambda x, t: (x - t) * (1 / jnp.linalg.norm((x - t)[:1])),
        lambda x, t: (u := x[0] - t[0]) / jnp.linalg.norm(jnp.stack([u, 2 * u])),
        lambda x, t: (u := x[0] - t[0]) / jnp.abs(lax.complex(u, 0 * u)),
        lambda x, t: jax.nn.relu(x - t) / (x - t),
        lambda x, t: jnp.arctan(1 / (x - t)),
        lambda x, t: jnp.clip(jnp.tan(x - t), -1, 1),
        lambda x, t: jnp.arctan2(x - t, x),
        lambda x, t: jnp.log(complex_of(x, t)),
        lambda x, t: jnp.sqrt(complex_of(x, t)),
        lambda x, t: jnp.isnan(jnp.sqrt(x - t)),
        lambda x, t: jnp.isfinite(jnp.arcsin(x - t)),
        lambda x, t: jnp.nan_to_num(jnp.log1p(x - t)),
        lambda x, t: jax.vmap(jax.grad(jax.nn.relu))(x - t),
        lambda x, t: special.gammasgn(x - t),
        lambda x, t: jnp.linalg.slogdet(matrix(x, t))[0],
        lambda x, t: lax.scan(lambda s, x: (s + x / jnp.abs(x), None), t[0], x - t)[0],
    ],
)
def test_a_jump_with_no_comparison_of_the_users_is_a_switch(f):
    assert Role.MOVING in {switch.role for switch in switches(f)}
    assert may_jump(trace("f", f, X, X))


def test_a_primitive_that_is_not_in_the_table_is_not_taken_to_be_smooth():
    novel = core.Primitive("novel")
    novel.def_abstract_eval(lambda x: x)
    assert [switch.role for switch in switches(lambda x, t: novel.bind(x * t))] == [Role.HIDDEN]
    assert not switches(lambda x, t: novel.bind(x) * t + novel.bind(t))


def test_a_mixture_of_logarithms_or_a_guard_does_not_floor_the_error_bar():
    def f(x):
        return (
            special.logsumexp(jnp.log(x))
            + jnp.logaddexp(jnp.log(x), np.float32(1))
            + guarded_sinc(jnp.linalg.norm(x + 1))
        )

    assert not may_jump(trace("f", f, X))
