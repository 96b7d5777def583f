"""Each kind of integrand gets the way that suits it, with an error bar that covers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc import problems
from tests.support import KEY, assert_calibrated, assert_covers, assert_rate_at_most, cube, misses

pytestmark = pytest.mark.slow
N, KEYS = 2**14, 48


def normals(dim):
    return mc.Normal(jnp.zeros(dim), 1.0)


def peak(x, centre, sharpness):
    height = (sharpness / math.pi) ** (x.size / 2)
    return height * jnp.exp(-sharpness * ((x - centre) ** 2).sum())


def runs(f, measure, n=N, keys=KEYS):
    return jax.lax.map(
        lambda key: mc.integrate(key, f, measure, n, method=mc.Auto()), jax.random.split(KEY, keys)
    )


# The integrand, its measure, the value, a word of the way, and the variance of one plain sample.
CASES = {
    "two narrow peaks": (
        lambda x: peak(x, 0.3, 400.0) + 2 * peak(x, 0.7, 900.0),
        lambda: cube(4),
        3.0,
        "mixture",
        (200 / math.pi) ** 2 + 4 * (450 / math.pi) ** 2 - 9,
    ),
    "a product of cusps": (
        lambda x: jnp.exp(-6 * jnp.abs(x - 0.5).sum()),
        lambda: cube(10),
        (-math.expm1(-3) / 3) ** 10,
        "map",
        (-math.expm1(-6) / 6) ** 10 - (math.expm1(-3) / 3) ** 20,
    ),
    # Its sampling error is below the bias that rounding leaves in a rotation.
    "one direction of forty": (
        lambda z: jnp.exp(z.sum() / 5),
        lambda: normals(40),
        math.exp(0.8),
        "rotated",
        math.exp(3.2) - math.exp(1.6),
    ),
    "two rare tails in eighty": (
        lambda z: jnp.abs(z.sum()) > 4.5 * 80**0.5,
        lambda: normals(80),
        2 * stats.norm.sf(4.5),
        "shifted",
        2 * stats.norm.sf(4.5),
    ),
    "a small ball": (
        lambda x: jnp.where(((x - 0.4) ** 2).sum() < 0.05**2, 2.0, 0.0),
        lambda: cube(4),
        math.pi**2 * 0.05**4,
        "one normal",
        2 * math.pi**2 * 0.05**4,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_finds_the_way_and_covers(name):
    f, measure, exact, word, variance = CASES[name]
    est = runs(f, measure())
    assert word in est.diagnostics.choice.name
    assert np.median(est.stderr) < (variance / N) ** 0.5 / 10
    assert_calibrated(est, exact)
    assert_rate_at_most(~est.ok, 0.05)
    assert 0.9 * N < est.n[0] <= N


def test_a_smooth_integrand_gets_a_periodised_lattice(x64):
    est = runs(lambda x: jnp.cos(3 * x.sum()), cube(2), 2**15)
    assert est.diagnostics.choice.name == "a periodised lattice"
    assert_calibrated(est, math.cos(3) * (math.sin(1.5) / 1.5) ** 2)


def test_a_pole_is_flagged_or_covered():
    est = runs(lambda x: x**-0.8, mc.Box(0.0, 1.0), 10**4, 200)
    assert_rate_at_most(misses(est, 5.0) & est.ok, 0.08)


def test_a_mixture_that_follows_a_pole_part_of_the_way_is_flagged(x64):
    # This one is too steep for the map that flattens poles.
    assert_rate_at_most(runs(lambda x: x**-0.99, mc.Box(0.0, 1.0), 10**4, 200).ok, 0.01)


def test_a_mean_that_does_not_exist_is_flagged(x64):
    # A mixture reaches both ends of the floats, and leaves no tail to show what lies beyond them.
    assert_rate_at_most(runs(lambda x: x, mc.Cauchy(0.0, 1.0), 10**4).ok, 0.08)


def test_a_rotation_prices_the_asian_call():
    p = problems.correlated()["asian64"]
    auto, default = (mc.expect(KEY, p.f, p.measure, N, method=m) for m in (mc.Auto(), None))
    assert_covers(auto, p.exact, within=default.stderr / 5)


def test_no_way_hides_a_fault_or_makes_one_of_its_own():
    def f(z, hole, scale):
        # The last factor overflows beyond 9.4 standard deviations, where a wide way would look.
        return scale * jnp.where(z[0] < hole, np.nan, 1.0) * jnp.exp(z[1] ** 2) ** 0.1

    def run(args):
        return mc.expect(KEY, f, normals(2), 2**13, args=args, method=mc.Auto())

    est = jax.lax.map(run, (jnp.array([-np.inf, -2.0, -np.inf]), jnp.array([1.0, 1.0, 0.0])))
    np.testing.assert_array_equal(est.status, [0, mc.Status.NONFINITE, 0])
    assert est.value[2] == est.stderr[2] == 0
    assert_covers(jax.tree.map(lambda a: a[0], est), 0.8**-0.5)
