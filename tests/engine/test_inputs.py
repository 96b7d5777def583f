"""Inputs that integrators are known to get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, Z, assert_covers, assert_variance, cube, flags

pytestmark = pytest.mark.fast
both = pytest.mark.parametrize("method", [mc.Plain(), mc.Sobol()], ids=str)


@pytest.mark.long
def test_a_constant_keeps_its_digits_over_a_billion_samples():
    est = mc.integrate(KEY, lambda x: 0.1 + 0 * x, UNIT(), 1e9, method=mc.Plain())
    assert abs(est.value - np.float32(0.1)) <= 2 * np.spacing(np.float32(0.1))
    assert est.n == 10**9 and est.ok and est.stderr > 0


def test_an_offset_leaves_the_standard_error_alone():
    est = mc.integrate(KEY, lambda u: 1e4 + u, UNIT(), 10_000, method=mc.Plain())
    assert_covers(est, 1e4 + 0.5)
    assert_variance(est, 1 / 12)


@both
def test_outputs_of_any_scale_do_not_disturb_each_other(method):
    scales = np.array([1, 1e30, 1e-30, 0], np.float32)
    est = mc.integrate(KEY, lambda x: x * scales, UNIT(), 4096, method=method)
    alone = mc.integrate(KEY, lambda x: x, UNIT(), 4096, method=method)
    np.testing.assert_allclose(est.value, alone.value * scales, rtol=1e-6)
    np.testing.assert_allclose(est.stderr, alone.stderr * scales, rtol=0.02)
    assert est.ok


def test_complex_boolean_and_integer_outputs_keep_their_structure(dtype):
    def f(x):
        return {
            "z": (1 + 1j) * x.astype(np.result_type(dtype, np.complex64)),
            "p": [x < 0.3, (4 * x).astype(int)],
        }

    est = mc.integrate(KEY, f, UNIT(), 4096)
    assert abs(est.value["z"] - (0.5 + 0.5j)) < 6 * est.stderr["z"] < 1e-3
    np.testing.assert_allclose(est.value["p"], [0.3, 1.5], atol=4e-3)
    assert est.ok and est.stderr["z"].dtype == est.value["p"][0].dtype == dtype


@both
@pytest.mark.long
def test_no_point_lands_on_an_end(method):
    est = mc.integrate(
        KEY, lambda x: jnp.stack([jnp.log(x), jnp.log1p(-x)]), UNIT(), 2**26, method=method
    )
    assert_covers(est, -1.0, within=2e-4)


@pytest.mark.parametrize("traced", [False, True])
def test_bounds_of_every_kind_mix_across_axes(traced):
    lower, upper = np.array([-np.inf, 0, -np.inf, 2, np.inf]), np.array([np.inf, np.inf, 0, 0, 0])

    def run(lower, upper):
        return mc.integrate(KEY, lambda x: jnp.exp(-(x**2).sum()), mc.Box(lower, upper), 2**17)

    est = (jax.jit(run) if traced else run)(lower, upper)
    assert_covers(est, np.pi**2.5 / 16 * 0.995322265, within=0.02)


def test_equal_bounds_give_zero_without_a_flag():
    est = mc.integrate(KEY, jnp.exp, mc.Box(2, 2), 100)
    assert est.value == 0 and est.ok


def test_vmap_over_integer_bounds():
    est = jax.vmap(lambda b: mc.integrate(KEY, lambda x: x**2, mc.Box(0, b), 4096))(
        jnp.arange(1, 4)
    )
    assert_covers(est, np.array([1, 8, 27]) / 3, within=1e-3)


@pytest.mark.long
def test_a_500_by_500_output_needs_under_a_gibibyte():
    row = jnp.linspace(1, 2, 500)
    run = jax.jit(lambda key: mc.integrate(key, lambda x: jnp.outer(row, row) * x, UNIT(), 256))
    compiled = run.lower(KEY).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**30
    assert_covers(compiled(KEY), np.outer(row, row) / 2, within=0.02)


@both
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_nonfinite_sample_is_flagged_and_never_dropped(method, bad):
    est = mc.integrate(KEY, lambda x: jnp.where(x < 0.01, bad, x), UNIT(), 5000, method=method)
    assert flags(est) == mc.Status.NONFINITE
    assert not np.isfinite(est.value) and est.diagnostics.nonfinite > 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: mc.Box(0.0, np.nan),
        lambda: mc.Normal(0.0, -1.0),
        lambda: mc.Uniform(1.0, 0.0),
        lambda: mc.Exponential(0.0),
        lambda: mc.Bernoulli(1.5),
        lambda: mc.MultivariateNormal([0.0, 0.0], [[1.0, 2.0], [2.0, 1.0]]),
        lambda: mc.Joint([Z(), mc.Cauchy(0.0, -1.0)]),
    ],
)
def test_a_bad_parameter_is_invalid_and_gives_no_number(make):
    est = mc.integrate(KEY, lambda x: 1.0, make(), 64, method=mc.Plain())
    assert flags(est) == mc.Status.INVALID and np.isnan(est.value)


walk = mc.Simulator(jax.random.normal)


@pytest.mark.parametrize(
    ("call", "error", "advice"),
    [
        (lambda: mc.integrate(KEY, lambda x: 1 if x > 0 else 0, UNIT(), 9), TypeError, "jnp.where"),
        (lambda: mc.Box(jnp.zeros(2), jnp.ones(3)), ValueError, "one shape"),
        (lambda: mc.integrate(KEY, jnp.sin, UNIT(), 0), ValueError, "from 1"),
        (lambda: mc.integrate(KEY, jnp.sin, UNIT(), 10.5), ValueError, "whole number"),
        (lambda: jax.jit(lambda n: mc.integrate(KEY, jnp.sin, UNIT(), n))(10), TypeError, "static"),
        (lambda: mc.integrate(0, jnp.sin, UNIT(), 10), TypeError, "jax.random.key"),
        (
            lambda: mc.integrate(KEY, jnp.sum, cube(21202), 10, method=mc.Sobol()),
            ValueError,
            "21,201",
        ),
        (lambda: mc.expect(KEY, jnp.sin, walk, 10, method=mc.Sobol()), ValueError, "Plain"),
        (lambda: mc.expect(KEY, jnp.sin, UNIT(), 10), TypeError, "probability"),
        (lambda: mc.integrate(KEY, jnp.sin, (0, 1), 10), TypeError, "Box"),
        (lambda: mc.integrate(KEY, jnp.sin, UNIT(), 10, method=mc.Sobol), TypeError, "instance"),
        (lambda: mc.integrate(KEY, lambda x: None, UNIT(), 10), ValueError, "at least one number"),
        (lambda: mc.integrate(KEY, jnp.add, UNIT(), 10, args=1.0), TypeError, "tuple"),
        (lambda: mc.integrate(KEY, jnp.sum, cube(2), 99, proposal=Z()), ValueError, "same shape"),
        (
            lambda: mc.integrate(KEY, jnp.sum, cube(8), 4096, method=mc.Stratified(10)),
            ValueError,
            r"10\*\*8",
        ),
        (lambda: mc.integrate(KEY, jnp.sin, UNIT(), 100, method=mc.Vegas()), ValueError, "256"),
        (
            lambda: mc.integrate(KEY, jnp.sin, UNIT(), 99, method=mc.LatinHypercube(), rtol=0.1),
            ValueError,
            "Sobol",
        ),
        (lambda: mc.integrate(KEY, jnp.sin, UNIT(), 99, rtol=-1), ValueError, "non-negative"),
    ],
)
def test_what_is_known_at_trace_time_raises_with_advice(call, error, advice):
    with pytest.raises(error, match=advice):
        call()
