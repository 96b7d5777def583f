"""Mass that lies where no gradient of the integrand itself leads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxmc as mc
from benchmarks import traps
from jaxmc._adaptive.search import Budget
from jaxmc._trace.logarithms import with_logarithm
from jaxmc._trace.program import Program
from tests.support import (
    FEWEST_KEYS,
    KEY,
    assert_calibrated,
    assert_covers,
    assert_rate_at_most,
    cube,
    over_keys,
)

WEIGHTS = np.float32([0.2, 0.3, 0.5])
MIXTURES = {
    "sum": lambda x: jnp.log((WEIGHTS * jnp.exp(x)).sum()),
    "product": lambda x: jnp.log(WEIGHTS @ jnp.exp(x)),
    "written out": lambda x: jnp.log(sum(w * jnp.exp(a) for w, a in zip(WEIGHTS, x, strict=True))),
    "logsumexp": lambda x: jax.nn.logsumexp(x + np.log(WEIGHTS)),
}


@pytest.mark.fast
@pytest.mark.parametrize("name", MIXTURES)
def test_a_mixture_is_read_whole_or_by_each_of_its_terms(name):
    x = np.float32([-500, -700, -600])
    program = Program.of(MIXTURES[name], x)
    read = jax.jit(jax.vmap(lambda choice: with_logarithm(program, x, choice=choice)[0]))
    whole, *parts = np.asarray(read(np.arange(64, dtype=np.uint32)))
    terms = x + np.log(WEIGHTS)
    np.testing.assert_allclose(whole, special.logsumexp(terms), rtol=1e-6)
    np.testing.assert_allclose(np.unique(np.round(parts, 1)), np.sort(terms), atol=0.06)


def signed(x):
    first, second = jnp.exp(x[0]), jnp.exp(x[1])
    return jnp.stack([-3 * first + second, first / second**2, jnp.where(x[0] > 0, first, 0), x[0]])


@jax.jit
def both_ways(x):
    return with_logarithm(Program.of(signed, x), x)


@pytest.mark.fast
@given(st.lists(st.integers(-20, 20), min_size=2, max_size=2))
def test_a_carried_logarithm_is_that_of_the_size(numbers):
    values, logs = both_ways(np.float32(numbers) / 2)
    np.testing.assert_allclose(np.exp(logs), np.abs(values), rtol=1e-4)


def assert_right_and_precise(run, exact, within):
    """A search magnifies rounding, so on another machine one key is another run."""
    estimates = over_keys(run, FEWEST_KEYS)
    assert_calibrated(estimates, exact)
    assert_rate_at_most(~estimates.ok | (estimates.stderr > within), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spike20", "narrow_mode", "band"])
def test_the_evidence_is_right(name):
    p = traps.evidence()[name]
    assert_right_and_precise(lambda key: mc.evidence(key, p.f, p.measure, 2**15), p.exact, 0.007)


@pytest.mark.slow
def test_a_search_that_is_still_finding_modes_is_flagged():
    p = traps.hidden()["many_modes"]
    estimates = over_keys(lambda key: mc.evidence(key, p.f, p.measure, 2**16), FEWEST_KEYS)
    assert_rate_at_most(estimates.status & np.int32(mc.Status.HEAVY_TAIL) == 0, 0.05)


def test_a_large_budget_buys_starts():
    usual, large = (Budget.within(budget, 2**17) for budget in (2**18, 2**20))
    assert large.starts > 16 * usual.starts and large[1:] == usual[1:]
    assert 0.99 * 2**20 < large.spent <= 2**20 and Budget.within(2**20) == usual


@pytest.mark.slow
def test_auto_finds_a_peak_that_underflows_at_every_start():
    p = traps.far_normal()
    run = lambda key: mc.integrate(key, p.f, p.measure, 2**14, method=mc.Auto())
    assert_right_and_precise(run, 1.0, 0.01)


@pytest.mark.slow
def test_auto_finds_a_peak_on_a_background():
    f = lambda x: 1 + (1e4 / np.pi) ** 2 * jnp.exp(-1e4 * ((x - 0.3) ** 2).sum())
    assert_covers(mc.integrate(KEY, f, cube(4), 2**15, method=mc.Auto()), 2.0, within=0.05)
