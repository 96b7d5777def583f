import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._trace.program import Program, trace
from jaxmc._trace.switches import listed, survey
from jaxmc._trace.traits import Trait

pytestmark = pytest.mark.fast
X = np.ones(3, np.float32)


def switches(f):
    program = Program.of(trace("f", f, X, X), X, X)
    return list(listed(survey(program, [Trait.SAMPLED, Trait.MOVED]).switches))


@pytest.mark.parametrize(
    "f",
    [
        lambda x, t: jnp.where(x > t, x - t, 0),
        lambda x, t: jnp.where(x * t - 1 > 0, x * t - 1, 0.1 * (x * t - 1)),
        lambda x, t: jnp.where(0 < x + t, x + t, jnp.exp(x + t) - 1),  # noqa: SIM300
        lambda x, t: jnp.where(jnp.abs(x - t) < 2, (x - t) ** 2 / 2, 2 * jnp.abs(x - t) - 2),
        lambda x, t: (x > t).astype(x.dtype) * (x - t) ** 2,
        lambda x, t: jnp.where(x[0] < t[1], x[0], t[1]),
        lambda x, t: jnp.where(x > t, (x - t) / t, 0),
        lambda x, t: jax.scipy.special.ndtr(jnp.log(x * t)),
        lambda x, t: jax.nn.elu(x - t) + jax.nn.hard_tanh(x * t) + jax.nn.leaky_relu(x + t),
    ],
)
def test_formulas_that_meet_make_no_switch(f):
    assert not switches(f)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, t: jnp.where(x > t, x, 0),
        lambda x, t: jnp.where(x > t, x - t + 1e-30, 0),
        lambda x, t: jnp.where(x[0] < t[1], x[1], t[1]),
        lambda x, t: jnp.where(x[:, None] > t[:, None], x[None] - t[None], 0),
        lambda x, t: jnp.where(jnp.abs(x - t) < 2, x - t, 2),
        lambda x, t: jnp.where(x > t, 1 + jnp.exp(-1e4 * t * t - 100), 1),
        lambda x, t: jnp.where(x > t, jnp.maximum(x - 100, 0), 0),
        lambda x, t: jnp.where(x + t > 0, jnp.cos(x + t), 0),
        lambda x, t: jnp.where(x > t, jnp.flip(x) - t, 0),
        lambda x, t: (lambda c: jnp.where(c, x - t, 0) + c.astype(x.dtype))(x > t),
        lambda x, t: jax.lax.select(x * t > x, x * t, t),
        lambda x, t: jnp.where(x > t, (x - t) / jnp.sinh(x - t), 0),
        lambda x, t: jnp.where(x > t, (x - t) * jnp.sin(x - t) ** -1, 0),
        lambda x, t: jnp.where(x > t, (x - t) * jax.scipy.special.digamma(x - t), 0),
        lambda x, t: jnp.where(x + t > 1, jax.scipy.special.erf(x + t), 0.8427),
    ],
)
def test_formulas_that_may_not_meet_make_one(f):
    assert len(switches(f)) == 1
