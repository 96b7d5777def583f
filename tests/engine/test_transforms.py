"""jit, vmap, grad and their nestings, and lowering for accelerators."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, METHODS, SIGMAS, UNIT, Z, assert_covers, cube

pytestmark = pytest.mark.fast


def wave(theta):
    """exp(−scale²/2) cos(loc)."""
    return mc.expect(KEY, jnp.cos, mc.Normal(theta[0], theta[1]), 2**15).value


def exact_wave(theta):
    return jnp.exp(-(theta[1] ** 2) / 2) * jnp.cos(theta[0])


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(f)),
        lambda f: jax.grad(lambda t: jax.vmap(f)(t[None]).sum()),
    ],
)
@pytest.mark.slow
def test_derivatives_in_any_nesting(transform):
    theta = jnp.array([0.3, 0.8])
    np.testing.assert_allclose(transform(wave)(theta), transform(exact_wave)(theta), atol=0.01)


@pytest.mark.slow
def test_an_integral_inside_an_integrand_can_be_differentiated():
    def triangle(c):
        def inner(x):
            return mc.integrate(KEY, lambda y: c * x * y, mc.Box(0.0, x), n).value

        return mc.integrate(jax.random.key(1), inner, UNIT(), n).value

    # R sets of m = n/R strata have the variance E f′² / (12 m³ R), which is greatest at R = 32.
    # The outer f is x³, and the inner error is a quarter of that of 2y. The shift adds under half.
    n = 2048
    deviation = 1.5 * math.sqrt((9 / 5 + 4 / 16) / (12 * (n / 32) ** 3 * 32))
    with pytest.warns(UserWarning, match="Chain"):
        value, slope = jax.value_and_grad(triangle)(2.0)
    np.testing.assert_allclose([value, 2 * slope], 1 / 4, atol=SIGMAS * deviation)


def test_typed_and_legacy_keys_agree():
    typed, legacy = (mc.integrate(k, jnp.exp, UNIT(), 64) for k in (KEY, jax.random.PRNGKey(0)))
    assert typed.value == legacy.value


def test_precision_follows_the_measure(x64):
    est = mc.integrate(KEY, jnp.exp, mc.Box(np.float32(0), 1.0), 64)
    assert est.value.dtype == np.float32


def test_the_gradient_is_finite_where_the_variance_is_zero():
    def both(c):
        est = mc.expect(KEY, lambda x: c + 0 * x, Z(), 64, method=mc.Plain())
        return jnp.stack([est.value, est.stderr])

    for c in (0.0, 2.0):
        np.testing.assert_allclose(jax.jacrev(both)(c), [1, 0], atol=1e-6)


@pytest.mark.parametrize("method", [mc.Plain(), mc.Sobol()], ids=str)
def test_memory_of_the_gradient_is_flat_in_n(method):
    def temporary(n):
        run = jax.value_and_grad(
            lambda b: mc.integrate(KEY, jnp.prod, mc.Box(0.0, b), n, method=method).value
        )
        return jax.jit(run).lower(jnp.ones(8)).compile().memory_analysis().temp_size_in_bytes

    assert temporary(2**30) < 2 * temporary(2**20) < 2**24


def lowered_for_accelerators(value):
    """The text of `value` and its gradient, which has no callback, wide type or rough product."""
    exported = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda", "tpu"])(1.0)
    # Newer JAX attaches to cumsum a portable fallback of its own, with a 64-bit loop counter.
    text = re.sub(r"(?ms)^  func.func private @chlo\.scan.*?^  }", "", exported.mlir_module())
    assert "callback" not in text
    assert not re.search(r"tensor<(\d+x)*(f64|ui64|complex<f64>)>", text)
    # Attributes are 64-bit whatever the mode; no operation's result may be.
    assert not re.search(r"(: |-> )tensor<(\d+x)*i64>( loc|$)", text, re.MULTILINE)
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "dot_general" in line and "stablehlo" in line
    )
    return text


@pytest.mark.slow
def test_inverted_laws_and_a_chain_lower_for_accelerators():
    def value(c):
        laws = mc.Joint([mc.Beta(c, 2.0), mc.StudentT(4 * c), mc.Poisson(3.0)])
        chain = mc.Chain(mc.Gamma(c), lambda shape: mc.Gamma(1 + shape), laws)
        return mc.expect(
            KEY, lambda s: s[1] + s[2][0] + s[2][1] * s[2][2].astype(s[1].dtype), chain, 2**24
        ).value

    assert "stablehlo.while" in lowered_for_accelerators(value)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_value_and_gradient_lower_for_accelerators(name):
    measure, controls = (
        mc.MultivariateNormal(jnp.zeros(3), jnp.eye(3)),
        mc.Controls(lambda x, c: x, jnp.zeros(3)),
    )

    def value(c):
        options = {
            "args": (c,),
            "method": METHODS[name],
            "controls": controls if name == "plain" else None,
        }
        return mc.integrate(KEY, lambda x, c: jnp.cos(c * x.sum()), measure, 2**24, **options).value

    text = lowered_for_accelerators(value)
    assert max(batches_in(text, "tensor<3x(…)f32>")) >= 2**22


def test_an_estimate_passes_through_scan():
    def step(_, key):
        return None, mc.integrate(key, jnp.sum, cube(2), 128)

    est = jax.lax.scan(step, None, jax.random.split(KEY, 3))[1]
    assert_covers(est, 1.0)
    np.testing.assert_array_equal(est.n, 128)


def batches_in(text, shape):
    """The samples in each array of `shape`, a pattern with (…) for the axes of a batch."""
    found = re.findall(shape.replace("(…)", r"((?:\d+x)+)"), text)
    return {math.prod(map(int, axes.split("x")[:-1])) for axes in found}


@pytest.mark.parametrize("method", [mc.Plain(), mc.Sobol()], ids=str)
def test_a_tolerance_gives_an_accelerator_a_short_batch_and_a_long_one(method):
    def batches(transform, **options):
        def value(c):
            f = lambda x: jnp.cos(c * x.sum())
            return mc.integrate(KEY, f, cube(3), 2**24, method=method, **options).value

        text = jax.export.export(jax.jit(transform(value)), platforms=["cuda"])(1.0).mlir_module()
        return batches_in(text, r"stablehlo\.(?:co)?sine.*tensor<(…)f32>")

    assert batches(jax.value_and_grad, rtol=1e-3) == {2**14, 2**19}
    assert batches(lambda f: f) == {2**24}


@pytest.mark.slow
def test_the_platform_that_is_lowered_for_picks_the_batches_of_a_jump():
    def value(t):
        return mc.expect(KEY, lambda z: z.sum() > t, mc.Normal(jnp.zeros(2), 1.0), 2**20).value

    traced = jax.jit(jax.grad(value)).trace(1.0)
    texts = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    on_cpu, on_gpu = (max(batches_in(text, r"stablehlo\.log .*tensor<(…)f32>")) for text in texts)
    assert on_cpu < 2**17 and on_gpu >= 2**20
