"""Tolerances and progress."""

import re
import signal
import subprocess
import sys
import threading
import traceback
from concurrent.futures import Future

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._trace.long_loops import LongLoop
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


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.fast
@pytest.mark.parametrize("way", ["value", "tolerance", "gradient"])
def test_ctrl_c_needs_no_bar_and_leaves_the_process_usable(way):
    def run(scale):
        options = {"rtol": 0.0, "method": mc.Plain()} if way == "tolerance" else {}
        return mc.integrate(KEY, lambda x: jnp.sin(scale * x), UNIT(), 2**40, **options).value

    def interrupt_the_loop():
        main = threading.main_thread().ident
        while not stopped.wait(0.3):
            codes = {own.f_code for own, _ in traceback.walk_stack(sys._current_frames()[main])}
            if LongLoop.__call__.__code__ in codes and Future.result.__code__ not in codes:
                return signal.pthread_kill(main, signal.SIGINT)

    stopped, previous = threading.Event(), signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt_the_loop).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            (jax.grad(run) if way == "gradient" else run)(1.0)
    finally:
        stopped.set()
        signal.signal(signal.SIGINT, previous)
    assert_covers(mc.integrate(KEY, jnp.sin, UNIT(), 2**10), 1 - np.cos(1))


@pytest.mark.slow
def test_progress_says_what_comes_before_the_bar(capsys):
    def shown():
        mc.integrate(KEY, lambda x: x**7, UNIT(), 2**12, method=mc.Vegas(), progress=True)
        return re.findall("compiling|piloting|100%", capsys.readouterr().err)

    assert list(dict.fromkeys(shown())) == ["compiling", "piloting", "100%"]
    assert list(dict.fromkeys(shown())) == ["piloting", "100%"]
