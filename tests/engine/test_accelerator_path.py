"""What is compiled for an accelerator, run on the CPU, gives the CPU's own answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc as mc
from benchmarks.accelerator import checks
from benchmarks.accelerator.__main__ import main
from jaxmc._core.reductions import at_once, together
from jaxmc._core.tracing import accelerator_path
from jaxmc._engine import batching, random
from jaxmc._statistics.moments import Batch, Mean
from tests.support import (
    KEY,
    METHODS,
    UNIT,
    Z,
    assert_covers,
    assert_honest,
    cube,
    flags,
    over_keys,
    sampled,
)


def both(run):
    with accelerator_path(False):
        on_cpu = run()
    with accelerator_path(True):
        return on_cpu, run()


def assert_agree(run, rtol=1e-7):
    for a, b in zip(*map(jax.tree.leaves, both(run)), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=1e-13)


def with_gradient(estimate, t=0.7):
    """The whole estimate, and the derivatives of its value and of its error."""

    def parts(t):
        est = estimate(t)
        return jnp.stack([est.value, est.stderr]), est

    return lambda: jax.jit(jax.jacrev(parts, has_aux=True))(t)


def bump(x, t):
    return jnp.exp(-t * (x @ x))


@pytest.mark.fast
@pytest.mark.parametrize("rows", [1, 2, 5])
def test_independent_points_are_the_same_to_the_bit(rows, dtype):
    seed = jnp.array([1, 2], np.uint32)
    np.testing.assert_array_equal(
        *both(lambda: random.uniforms(seed, rows, jnp.int32(2**30 + 3), 8, dtype))
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(METHODS, ["antithetic", "sobol", "optimal", "vegas"]))
def test_every_method_gives_the_same_estimate_and_gradient(name, x64):
    options = {"method": METHODS[name]}
    estimate = lambda t: mc.integrate(KEY, bump, cube(3), 270_001, args=(t,), **options)
    assert_agree(with_gradient(estimate), rtol=1e-6)


PLAIN = {"method": mc.Plain()}
MESH = lambda: jax.make_mesh((3,), ("a",), devices=jax.devices()[:3])
CALLS = {
    "ratio": lambda t: mc.self_normalized(KEY, jnp.sin, lambda x: -t * x**2, Z(), 40_001, **PLAIN),
    "batch_size": lambda t: mc.expect(KEY, lambda z: t * z, Z(), 5000, batch_size=2048, **PLAIN),
    "mesh": lambda t: mc.expect(KEY, lambda z: t * z, Z(), 50_000, mesh=MESH(), **PLAIN),
    "early stop": lambda t: mc.integrate(KEY, lambda x: t * x, UNIT(), 2**24, rtol=0.1),
    "late stop": lambda t: mc.integrate(KEY, lambda x: t * x, UNIT(), 2**22, rtol=1e-3, **PLAIN),
    "no stop": lambda t: mc.integrate(KEY, lambda x: t * x, UNIT(), 300_001, rtol=1e-9, **PLAIN),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(CALLS, ["ratio", "mesh", "late stop", "no stop"]))
def test_other_runs_give_the_same_estimate_and_gradient(name, x64):
    def run():
        # The diagnostics of a ratio are taken about its value so far, and so depend on the batches.
        slopes, est = with_gradient(CALLS[name])()
        return slopes, est.value, est.stderr, est.n, est.status

    assert_agree(run, rtol=1e-6)


def test_a_tolerance_stops_as_early_as_on_a_cpu():
    on_cpu, forced = both(lambda: CALLS["early stop"](1.0))
    assert forced.n == on_cpu.n == 2**14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "batch_size"),
    sampled(
        itertools.product(["plain", "sobol", "stratified", "vegas"], [None, 8, 4096]),
        [("plain", 4096), ("sobol", None), ("stratified", None)],
    ),
)
def test_running_estimates_are_the_same(name, batch_size, x64):
    f = lambda x: jnp.array([1e6 + x[0], x[0] * x[1]])
    options = {"method": METHODS[name], "batch_size": batch_size, "covariance": True}

    def run():
        est = mc.running(KEY, f, cube(2), 20_011, **options)
        return est.value, est.stderr, est.n, est.status, est.covariance, est.diagnostics.tail_index

    assert_agree(run, rtol=1e-4)


def test_a_late_nan_spoils_no_earlier_stage():
    run = lambda: mc.running(KEY, lambda z: jnp.sqrt(3 - z), Z(), 5000, **PLAIN).status
    on_cpu, forced = both(lambda: run() & mc.Status.NONFINITE)
    assert not on_cpu[0] and on_cpu[-1] and (forced == on_cpu).all()


def test_wide_samples_are_evaluated_in_several_batches_and_each_once(monkeypatch, x64):
    monkeypatch.setattr(batching, "_ROOM", 2**16)
    seen = []

    def f(x):
        seen.append(len(x))
        return x.sum(1)

    call = lambda key: mc.integrate(key, mc.on_host(f), cube(4), 5000, **PLAIN)
    with accelerator_path(True):
        est = jax.block_until_ready(jax.jit(call)(KEY))
    assert sorted(seen) == [16, 16, 32, 840, 2048, 2048]  # The first three check the rows.
    np.testing.assert_allclose(est.value, call(KEY).value, rtol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize(("offset", "scale"), [(0.0, 1e-30), (0.0, 1e30), (1e4, 1.0)])
def test_one_long_batch_keeps_its_digits_in_float32(offset, scale):
    def run(key):
        return mc.integrate(key, lambda x, a, b: a + b * x, UNIT(), 2**22, args=args, **PLAIN)

    args = offset, scale
    on_cpu, forced = both(lambda: run(KEY))
    assert_covers(forced, offset + scale / 2)
    np.testing.assert_allclose(forced.value, on_cpu.value, rtol=2.4e-7)
    np.testing.assert_allclose(forced.stderr, on_cpu.stderr, rtol=1e-4)


@pytest.mark.long
def test_so_does_one_whose_points_are_in_order():
    """Its start is no guide to its mean, and like terms added in turn all round one way."""
    f = lambda x: jnp.array([30 * jnp.exp(-30 * x), jnp.tanh(40 * (x - 0.25))])
    with accelerator_path(True):
        est = mc.integrate(KEY, f, UNIT(), 3_000_001, method=mc.Stratified())
    assert_covers(est, np.array([1.0, 0.5]))


@pytest.mark.slow
def test_the_variance_of_a_sample_does_not_depend_on_the_batches():
    """Cells with fewer points weigh more, so a batch's weighted mean is far from its samples."""
    f = lambda x: 100 + x[2]
    for est in both(lambda: mc.integrate(KEY, f, cube(3), 600_001, method=mc.Stratified())):
        variance = est.diagnostics.variance_reduction * est.n * est.stderr**2
        np.testing.assert_allclose(variance, 1 / 12, rtol=0.1)


@pytest.mark.fast
def test_a_pass_that_is_traced_as_it_is_lowered_has_the_precision_of_its_call():
    @jax.jit
    def call(key):
        with jax.enable_x64(True):
            return mc.integrate(key, jnp.exp, UNIT(), 64).value.astype(np.float32)

    assert "f64" in call.trace(KEY).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.long
def test_its_error_bar_is_honest_in_float32():
    with accelerator_path(True):
        run = lambda key: mc.expect(key, lambda z: 100 + jnp.cos(z), Z(), 40_000, **PLAIN)
        assert_honest(over_keys(run, 400), 100 + np.exp(-0.5))
        pole = mc.integrate(KEY, lambda x: x**-0.9, UNIT(), 2**18, **PLAIN)
        assert flags(pole) == mc.Status.HEAVY_TAIL


@settings(max_examples=10)
@given(st.integers(2, 2**14), st.sampled_from([0.0, 1e3]), st.randoms(use_true_random=False))
def test_a_long_batch_has_the_moments_of_its_samples(length, outlier, random):
    """It is centred by a part of them, which may hold an outlier."""
    generator = np.random.default_rng(random.getrandbits(32))
    values = generator.normal(5, 1, (2, 2, 2**14)).astype(np.float32)
    values[:, :, 0] += outlier
    balance = generator.uniform(0.9, 1.1, (2, 2**14)).astype(np.float32)
    arrays = np.arange(2**14) < length, values, np.True_, None, None, balance, None
    mean = Mean(2, length, (0.5, 0.5), False, 2, np.float32, partners=2)
    with accelerator_path(True):
        found = summarize(Batch(np.int32(0), np.int32(length), *arrays))
    raw = values[..., :length].astype(float)
    weighed = raw * balance[:, :length]
    means = weighed.mean(-1, keepdims=True)
    scale = np.asarray(found.scale)
    np.testing.assert_allclose(found.average(), means.mean((1, 2)), rtol=1e-5)
    np.testing.assert_allclose(found.square * scale**2, length * raw.var(-1).sum(1), rtol=1e-4)
    unweighted_gap = raw.mean(-1) - means[..., 0]
    np.testing.assert_allclose(
        found.unweighted_gap * scale[:, None], unweighted_gap, atol=1e-5 * means.max()
    )
    exact = np.cov(weighed.mean(1)) / length
    found = mean.covariance(found)[1] * np.outer(scale, scale)
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-4 * exact.max())


summarize = jax.jit(Mean(2, 2**14, (0.5, 0.5), False, 2, np.float32, partners=2).of_batch)


@pytest.mark.fast
@pytest.mark.parametrize("length", [5, 2**13])
def test_reductions_together_are_those_apart(length):
    x = np.random.default_rng(0).normal(size=(3, 2, length)).astype(np.float32)
    exact = x[0].sum(1), x[1].max(1), x[2].min(1)
    for reduce in (together, at_once):
        found = reduce(("sum", "max", "min"), list(jnp.asarray(x)), -1)
        np.testing.assert_allclose(found, exact, atol=1e-3)


@pytest.mark.slow
def test_the_command_for_a_card_runs_to_the_end(capsys):
    small = "--accelerator-path --check-size 14 --largest 12 --minutes 60 --threads 1"
    assert main(small.split()) == 0, capsys.readouterr()
    text = capsys.readouterr().out
    assert text.count("| yes |") == len(checks.CASES) and text.count("| 2^12 |") == 2


@pytest.mark.parametrize("fault", ["none", "value", "gradient", "stderr"])
def test_its_checks_can_fail(fault):
    def estimate(key, t, n):
        noise = jax.random.normal(key) / 100
        value = t + noise + 0.03 * (fault == "value") + 0.01 * (fault == "gradient") * (t - 0.7)
        return template._replace(value=value, stderr=0.003 if fault == "stderr" else 0.01)

    template = mc.integrate(KEY, jnp.exp, UNIT(), 64)
    assert checks.judge(checks.Case(estimate, lambda t: t), 64)[1] == (fault == "none")
