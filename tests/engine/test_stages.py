"""Tolerances and progress."""

import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import (
    KEY,
    METHODS,
    UNIT,
    Z,
    assert_calibrated,
    assert_covers,
    cube,
    flags,
    over_keys,
    sampled,
)


@pytest.mark.parametrize(
    "name",
    sampled(
        [name for name in METHODS if name != "latin"],
        ["plain", "optimal", "sobol", "vegas", "auto"],
    ),
)
@pytest.mark.slow
def test_it_stops_early_and_keeps_its_coverage(name):
    def run(key):
        return mc.integrate(
            key, lambda x: jnp.exp(x.sum()), cube(3), 2**22, method=METHODS[name], rtol=4e-3
        )

    estimates = over_keys(run, 100)
    assert estimates.ok.all() and estimates.n.max() < 2**19
    assert (estimates.interval()[1] - estimates.value <= 4.001e-3 * estimates.value).all()
    assert_calibrated(estimates, (np.e - 1) ** 3, 0.06)


@pytest.mark.fast
@pytest.mark.slow
def test_reverse_mode_and_vmap_through_a_tolerance():
    def value(c):
        return mc.integrate(
            KEY, lambda x: jnp.exp(-c * x), mc.Box(0.0, np.inf), 2**22, rtol=1e-4
        ).value

    np.testing.assert_allclose(
        jax.vmap(jax.grad(value))(jnp.array([2.0, 1.0])), [-0.25, -1], rtol=2e-3
    )


@pytest.mark.slow
def test_each_member_of_a_batch_stops_by_itself():
    def run(atol):
        return mc.integrate(KEY, jnp.exp, UNIT(), 2**22, method=mc.Plain(), atol=atol)

    both, alone = jax.vmap(run)(jnp.array([1e-2, 1e-3])), run(1e-2)
    assert both.n[0] == alone.n < both.n[1]
    np.testing.assert_allclose(both.value[0], alone.value, rtol=1e-6)


def test_a_tolerance_below_the_precision_is_not_met():
    est = mc.integrate(KEY, jnp.exp, UNIT(), 2**30, rtol=1e-12)
    assert flags(est) == mc.Status.NOT_CONVERGED and est.n < 2**24
    assert_covers(est, np.e - 1, ok=False)


def test_a_run_of_zeros_is_not_convergence():
    est = mc.expect(KEY, lambda z: z > 7, Z(), 100_000, method=mc.Plain(), atol=1e-3)
    assert flags(est) == mc.Status.NOT_CONVERGED | mc.Status.NO_SIGNAL and est.n == 100_000


@pytest.mark.fast
def test_progress_shows_the_estimate_and_changes_nothing(capsys):
    shown, quiet = (mc.integrate(KEY, jnp.exp, UNIT(), 100_000, progress=p) for p in (True, False))
    np.testing.assert_allclose(shown.value, quiet.value, rtol=1e-6)
    text = capsys.readouterr().err
    assert "100%" in text and "±" in text and shown.ok


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_ends_a_run_that_would_take_hours():
    code = (
        "import jax, signal, jaxmc as mc; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "mc.integrate(jax.random.key(0), jax.numpy.sin, mc.Box(0., 1.), 2**40, progress=True)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            seen = b""
            while b"evals" not in seen and process.poll() is None:
                seen += process.stderr.read(1)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
