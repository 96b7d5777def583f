"""Integrands that are written in NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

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


def pair():
    return mc.Uniform(jnp.zeros(2), 1.0)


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
    assert {(kind, own) for kind, _, own in shapes} == {(np.ndarray, dtype)}
    sizes = sorted(shape[0] for _, shape, _ in shapes)
    # The first three check that the rows ignore one another.
    assert sizes[:3] == [16, 16, 32] and len(sizes) <= 3 + 4 and sum(sizes) == est.n <= 2**12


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


MIXERS = {
    "norm": lambda x: x[:, 0] / np.linalg.norm(x),
    "mean": lambda x: 100 + x[:, 0] - x.mean(),
    "max": lambda x: x[:, 0] / x[:, 0].max(),
    "cumsum": lambda x: np.cumsum(x[:, 0]),
    "sort": lambda x: np.sort(x[:, 0]) * x[:, 1],
    "roll": lambda x: x[:, 0] * np.roll(x[:, 1], 1),
    "softmax": lambda x: special.softmax(50 * x[:, 0]),
    "length": lambda x: 1e-20 * x[:, 0] / len(x),
}


def test_a_function_that_mixes_its_rows_is_refused():
    chosen = []
    f = mc.on_host(lambda x: chosen[-1](x))
    for mixer in MIXERS.values():
        chosen.append(mixer)
        with pytest.raises(Exception, match="that row alone"):
            float(mc.integrate(KEY, f, cube(2), 2**10))


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda f: mc.integrate(KEY, f, cube(2), 2, method=mc.Plain()).value,
        lambda f: jax.jit(jax.grad(lambda c: mc.expect(KEY, lambda x: c * f(x), pair(), 64).value))(
            1.0
        ),
        lambda f: mc.log_normalizer(KEY, f, pair(), 256).value,
        lambda f: mc.multilevel(KEY, lambda x, level: f(x), cube(2), 1024, levels=2).value,
        lambda f: mc.quadrature(f, cube(2), 9, rule="midpoint"),
    ],
    ids=["least n", "gradient", "ratio", "multilevel", "quadrature"],
)
def test_every_estimator_refuses_it(call):
    with pytest.raises(Exception, match="that row alone"):
        float(call(mc.on_host(MIXERS["norm"])))


def test_a_solver_whose_steps_all_rows_share_is_not_refused():
    def position(x):
        swing = lambda t, y: np.concatenate([y[len(x) :], -(x**2) * y[: len(x)]])
        start = np.concatenate([np.ones(len(x)), np.zeros(len(x))])
        return integrate.solve_ivp(swing, (0, 5), start).y[: len(x), -1]

    est = mc.integrate(KEY, mc.on_host(position), mc.Box(0.0, 2.0), 2**10)
    assert_covers(est, np.sin(10) / 5, slack=2e-3)  # The solver's tolerance, over the box.


def test_an_untraceable_integrand_and_a_bad_out_are_told():
    with pytest.raises(TypeError, match=r"mc\.on_host\(f\)"):
        mc.integrate(KEY, lambda x: special.j0(x), UNIT(), 256)
    with pytest.raises(TypeError, match="example"):
        mc.on_host(bump, out=(3,))
