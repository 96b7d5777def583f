"""Rare events. Levels on one measure share a program by a switch: a search is slow to compile."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmc as mc
from jaxmc import problems
from tests.support import KEY, Z, assert_covers, assert_honest, assert_rate_at_most, flags

RARE, tail = problems.rare_events(), stats.norm.sf
IN_THE_PLANE = {
    **{name: (RARE[name].f, RARE[name].exact) for name in list(RARE)[:3]},
    "circle": (lambda z: z @ z - 56, math.exp(-28)),
    "unlike scales": (lambda z: jnp.maximum((z[0] - 5) / 50, z[1] - 4.5), tail(5) + tail(4.5)),
    "stairs": (lambda z: jnp.floor(z.sum()) - 8, tail(9 / 2**0.5)),
    "indicator": (lambda z: z[0] * z[1] > 12.5, RARE["four_corners"].exact / 2),
    "small disc": (lambda z: 1e-4 - ((z - 1) ** 2).sum(), stats.ncx2.cdf(1e-4, 2, 2)),
    "not rare": (lambda z: z[0] + z[1] + 1, tail(-(0.5**0.5))),
}
FAULTY = {
    mc.Status.NO_SIGNAL: lambda z: -1 - z @ z,
    mc.Status.NONFINITE: lambda z: jnp.sqrt(z[0] + 2) - 3,
}


def switched(levels):
    return lambda z, i: lax.switch(i, [lambda z, f=f: f(z).astype(z.dtype) for f in levels], z)


@pytest.mark.long
def test_events_in_the_plane_are_found_whole_and_faults_are_flagged():
    level = switched([*(f for f, _ in IN_THE_PLANE.values()), *FAULTY.values()])

    @jax.jit
    def run(keys, i):
        pair = mc.Normal(jnp.zeros(2), 1.0)
        return lax.map(lambda key: mc.probability(key, level, pair, 2**15, args=(i,)), keys)

    keys = jax.random.split(KEY, 40)
    for i, (name, (_, exact)) in enumerate(IN_THE_PLANE.items()):
        est = run(keys, i)
        assert_honest(est, exact)
        assert_rate_at_most(~est.ok, 0.02)
        assert np.median(est.stderr) < 0.02 * exact and est.n.max() <= 2**15, name
    for i, flag in enumerate(FAULTY, len(IN_THE_PLANE)):
        assert np.all(run(keys, i).status & flag.value)


@pytest.mark.long
def test_planes_a_sphere_and_a_hundred_regions_in_a_hundred_dimensions():
    cases = [(RARE[name].f, RARE[name].exact) for name in ("plane100", "two_planes100")]
    cases += [
        (lambda z: z @ z - 190, stats.chi2.sf(190, 100)),
        (lambda z: z.max() - 5.5, 1 - stats.norm.cdf(5.5) ** 100),
    ]
    level, measure = switched([f for f, _ in cases]), RARE["plane100"].measure
    for i, (_, exact) in enumerate(cases):
        est = mc.probability(KEY, level, measure, 2**17, args=(np.int32(i),))
        assert_covers(est, exact, within=0.02 * exact)


@pytest.mark.slow
def test_far_tails_of_other_laws_in_float32_under_vmap():
    measure = mc.Joint({"wait": mc.Exponential(2.0), "u": mc.Uniform(0.0, 1.0), "z": Z()})

    def run(wait, u):
        def level(x):
            return jnp.maximum(x["wait"] - wait, x["u"] - u)

        return mc.probability(KEY, level, measure, 2**14)

    est = jax.vmap(run)(jnp.array([14.0, 99.0]), jnp.array([2.0, 1 - 2.0**-22]))
    far, coarse = (jax.tree.map(lambda a, i=i: a[i], est) for i in range(2))
    assert_covers(far, math.exp(-28), within=0.02 * math.exp(-28))
    # Three floats lie in the second event.
    assert mc.Status.HEAVY_TAIL in flags(coarse)
    assert_covers(coarse, 2.0**-22, ok=False)


@pytest.mark.slow
def test_the_gradient_reaches_each_region_and_the_measure():
    def chance(bars, scale):
        def level(x):
            return jnp.maximum(x[0] - bars[0], x[1] - bars[1])

        return mc.probability(KEY, level, mc.Normal(jnp.zeros(2), scale), 2**14).value

    bars = np.array([6.0, 6.2], np.float32)
    slopes = jax.jit(jax.grad(chance, (0, 1)))(bars, 1.0)
    # Each region has over a thousand lines, whose terms spread by less than twice their mean.
    np.testing.assert_allclose(slopes[0], -stats.norm.pdf(bars), rtol=0.25)
    np.testing.assert_allclose(slopes[1], bars @ stats.norm.pdf(bars), rtol=0.1)


@pytest.mark.slow
def test_a_level_with_no_derivative_is_called_no_more_than_n_times():
    calls = []

    def on_host(z):
        calls.append(z.size)
        return z - np.float32(4)

    def level(z):
        return jax.pure_callback(on_host, z, z, vmap_method="expand_dims")

    est = mc.probability(KEY, level, Z(), 5000, batch_size=256)
    assert_covers(est, tail(4), within=0.05 * tail(4))
    assert sum(calls) == est.n <= 5000 and max(calls) <= 256


@pytest.mark.parametrize(
    ("level", "measure", "n", "error", "words"),
    [
        (lambda z: z, lambda: mc.Normal(jnp.zeros(2), 1.0), 4096, ValueError, "one real number"),
        (lambda z: z, lambda: mc.Box(0.0, 1.0), 4096, TypeError, "Use Uniform"),
        (lambda z: z, Z, 100, ValueError, "n >= 1,024"),
        (lambda z: z, lambda: mc.Simulator(jax.random.normal), 4096, TypeError, "from a key"),
        (jnp.sum, lambda: mc.Normal(jnp.zeros(2000), 1.0), 4096, ValueError, "1,024 dimensions"),
    ],
)
def test_what_it_cannot_serve_is_refused(level, measure, n, error, words):
    with pytest.raises(error, match=words):
        mc.probability(KEY, level, measure(), n)
