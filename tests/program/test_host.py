"""Integrands that are written in NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.support import (
    KEY,
    METHODS,
    UNIT,
    Z,
    assert_covers,
    assert_honest,
    compilations,
    cube,
    over_keys,
)

BESSEL = special.itj0y0(2.0)[0]


def bump(x):
    return np.exp(-((x - 0.5) ** 2).sum(1))


@pytest.mark.fast
def test_a_special_function_in_one_callback_a_batch(dtype):
    shapes = []

    def j0(x):
        shapes.append((type(x), x.shape, x.dtype))
        return special.j0(x)

    est = mc.integrate(KEY, mc.on_host(j0), mc.Box(0.0, 2.0), 2**12, batch_size=2**10)
    assert_covers(est, BESSEL, within=1e-4)
    assert shapes == 4 * [(np.ndarray, (2**10,), dtype)]


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_method_spends_what_it_says(name):
    counts = []

    def counted(x):
        counts.append(len(x))
        return bump(x)

    est = mc.integrate(KEY, mc.on_host(counted), cube(3), 6000, method=METHODS[name])
    assert_covers(est, (np.pi**0.5 * special.erf(0.5)) ** 3, within=3e-3)
    assert sum(counts) == est.n and len(counts) < 64


@pytest.mark.slow
def test_a_search_without_a_slope():
    level = mc.on_host(lambda x: x.sum(1) / 3**0.5 - 4)
    est = mc.probability(KEY, level, mc.Normal(jnp.zeros(3), 1.0), 2**15)
    assert_covers(est, stats.norm.sf(4), within=0.05 * stats.norm.sf(4))


@pytest.mark.long
def test_the_error_bar_across_a_jump_that_cannot_be_read():
    f = mc.on_host(lambda x: (x[:, 0] > 0.5001) + 1e-3 * x.sum(1))
    estimates = over_keys(lambda key: mc.integrate(key, f, cube(5), 2**11), 200)
    low, high = estimates.interval()
    assert np.all((low < 0.4999 + 2.5e-3) & (high > 0.4999 + 2.5e-3))
    smooth = over_keys(
        lambda key: mc.integrate(key, mc.on_host(special.j0), mc.Box(0.0, 2.0), 2**9), 200
    )
    assert_honest(smooth, BESSEL)


@pytest.mark.fast
def test_pytrees_arguments_and_vmap(dtype):
    def f(s, c, word):
        assert np.shape(c) == (2,) and word == "wave"
        s["x"] *= c[0]  # The batch is the function's own.
        return {
            "wave": np.exp(1j * s["x"]),
            "both": np.stack([s["u"][:, 0], s["u"][:, 1] * c[1]], 1),
        }

    host = mc.on_host(f, out={"wave": 1j, "both": np.zeros(2)})
    both = mc.Joint({"x": Z(), "u": mc.Uniform(jnp.zeros(2), 1.0)})
    c = np.array([[1.0, 2.0], [0.5, 4.0]], dtype)
    est = jax.vmap(lambda c: mc.expect(KEY, host, both, 2**12, args=(c, "wave")))(c)
    assert_covers(est["both"], np.array([[0.5, 1.0], [0.5, 2.0]]), within=1e-3)
    assert np.all(
        np.abs(np.array(est.value["wave"]) - np.exp(-(c[:, 0] ** 2) / 2)) < 6 * est.stderr["wave"]
    )


@pytest.mark.fast
def test_a_new_wrapper_compiles_nothing_and_is_not_stale():
    scale = [1.0]
    f = lambda x, word: scale[0] * x
    mc.integrate(KEY, mc.on_host(f), UNIT(), 256, args=("word",)).value.block_until_ready()
    scale[0] = 4.0
    with compilations() as seen:
        est = mc.integrate(KEY, mc.on_host(f), UNIT(), 256, args=("word",))
    assert not seen
    assert_covers(est, 2.0)


def test_on_a_mesh_and_as_a_quantile_function():
    mesh = jax.make_mesh((2,), ("samples",), devices=jax.devices()[:2])
    weibull = mc.InverseCDF(mc.on_host(stats.weibull_min(2.0).ppf))
    assert_covers(mc.expect(KEY, jnp.square, weibull, 2**12, mesh=mesh), 1.0, within=0.01)


@pytest.mark.fast
def test_derivatives_by_difference_and_by_score():
    """E cos(p·Z) = exp(−p²/2), whether p is in the integrand or in the measure."""
    scaled, still = mc.on_host(lambda x, p: np.cos(p * x)), mc.on_host(lambda x, p: np.cos(x))
    step, normal = mc.FiniteDifference(0.01), lambda p: mc.Normal(0.0, p)
    est = mc.sensitivity(KEY, scaled, Z(), 1.0, 2**13, estimator=step)
    assert_covers(est, -np.exp(-0.5), within=0.01, slack=1e-4)
    est = mc.sensitivity(KEY, still, normal, 1.0, 2**13, estimator=mc.Score())
    assert_covers(est, -np.exp(-0.5), within=0.03)
    with pytest.raises(Exception, match="depends on params"):
        mc.sensitivity(KEY, scaled, normal, 1.0, 2**13, estimator=mc.Score()).check()


@pytest.mark.fast
def test_grad_says_what_to_do_instead():
    f = mc.on_host(special.j0)
    with pytest.raises(TypeError, match="FiniteDifference"):
        jax.grad(lambda b: mc.integrate(KEY, f, mc.Box(0.0, b), 256).value)(2.0)
    with pytest.raises(TypeError, match="FiniteDifference"):
        mc.sensitivity(KEY, lambda x, p: f(p * x), UNIT(), 1.0, 256)
    beside = jax.grad(lambda c: mc.integrate(KEY, lambda x: c * f(x), mc.Box(0.0, 2.0), 256).value)
    np.testing.assert_allclose(beside(3.0), BESSEL, rtol=0.02)


@pytest.mark.parametrize("f", [lambda x: x.sum(), lambda x: x[0] * x[1], lambda x: 1j * x[:, 0]])
def test_a_wrong_result_is_refused(f):
    with pytest.raises(Exception, match="out="):
        mc.integrate(KEY, mc.on_host(f), cube(2), 256).check()


def test_an_untraceable_integrand_and_a_bad_out_are_told():
    with pytest.raises(TypeError, match=r"mc\.on_host\(f\)"):
        mc.integrate(KEY, lambda x: special.j0(x), UNIT(), 256)
    with pytest.raises(TypeError, match="example"):
        mc.on_host(bump, out=(3,))
