"""What the estimators of more than a mean share with the rest: devices, and flat memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._core.tracing import accelerator_path
from tests.support import KEY, Z, assert_covers, flags, sampled


def pair():
    return mc.Normal(jnp.zeros(2), 1.0)


def f(z):
    return jnp.exp(z[0] / 4) + z[0] * z[1]


CALLS = {
    "quantile": lambda n, **how: mc.quantile(KEY, f, pair(), n, q=[0.2, 0.9], **how),
    "shortfall": lambda n, **how: mc.expected_shortfall(KEY, f, pair(), n, q=0.9, **how),
    "histogram": lambda n, **how: mc.histogram(KEY, f, pair(), n, bins=[0, 1, 3], weight=f, **how),
    "indices": lambda n, **how: mc.sobol_indices(KEY, f, pair(), n, **how),
    "nested": lambda n, **how: mc.nested(KEY, jnp.hypot, jnp.hypot, Z(), Z(), n, **how),
}


@pytest.mark.parametrize("name", sampled(CALLS, ["shortfall", "histogram", "indices"]))
@pytest.mark.slow
def test_a_mesh_and_an_accelerator_give_the_same_estimate(name, x64):
    def run(**how):
        est = jax.jit(lambda: CALLS[name](70_001, method=mc.Plain(), **how))()
        return jax.tree.leaves((est.value, est.stderr, est.status))

    alone = run()
    with accelerator_path(True):
        spread = run(mesh=jax.make_mesh((3,), ("a",), devices=jax.devices()[:3]))
    for a, b in zip(spread, alone, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7)


@pytest.mark.slow
def test_a_measure_with_few_floats_widens_the_error_bar():
    """They are 1/16 apart, and the values show that only as atoms."""
    given, edges = (KEY, lambda x: x - 1e6, mc.Normal(1e6, 1.0), 2**16), np.array([-1, 0, 0.5, 3])
    assert_covers(mc.quantile(*given, q=0.9), stats.norm.ppf(0.9), within=0.1)
    assert_covers(mc.histogram(*given, bins=edges), np.diff(stats.norm.cdf(edges)), within=0.05)


@pytest.mark.slow
def test_a_pile_of_draws_is_no_atom():
    """A sixth of this law lies below the least float, whose logarithm is −87."""
    given = KEY, jnp.log, mc.Gamma(0.02), 2**13
    low, median = mc.quantile(*given, q=[0.1, 0.5])
    assert mc.Status.INVALID in flags(low) and np.isnan(low.value)
    assert_covers(median, stats.loggamma.median(0.02))
    edges = np.array([-20.0, -10, 0])
    assert_covers(mc.histogram(*given, bins=edges), np.diff(stats.loggamma.cdf(edges, 0.02)))
    assert mc.Status.INVALID in flags(mc.histogram(*given, bins=10 * edges))


@pytest.mark.parametrize("name", sampled(CALLS, ["shortfall"]))
@pytest.mark.slow
def test_memory_is_flat_in_n(name):
    def memory(n):
        return (
            jax.jit(lambda: CALLS[name](n)).lower().compile().memory_analysis().temp_size_in_bytes
        )

    assert memory(2**35) < min(1.5 * memory(2**32), 2**28)
