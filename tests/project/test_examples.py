"""The example programs, run for real."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmc as mc

ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
WORKER = """
import sys, jax, numpy as np
from examples.many_hosts import connect, integral
mesh = connect(*sys.argv[1:])
from tests.support import METHODS
assert jax.process_count() == mesh.size == 2
for name in ("plain", "optimal", "sobol", "vegas"):  # Each exchanges something of its own.
    def run(mesh):
        return jax.jit(jax.value_and_grad(lambda w: integral(w, METHODS[name], mesh).value))(0.1)
    np.testing.assert_allclose(run(mesh), run(None), rtol=1e-9)
print("agreed", integral(0.1, METHODS["plain"], mesh))
"""


def start(*arguments, **variables):
    return subprocess.Popen(
        [sys.executable, *arguments], env=ENVIRONMENT | variables, stdout=subprocess.PIPE, text=True
    )


def output(process):
    with process:
        try:
            text = process.communicate(timeout=900)[0]
        finally:
            process.kill()
    assert process.returncode == 0, text
    return text.splitlines()


@pytest.mark.slow
def test_two_processes_give_the_one_device_answer():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        start("-c", WORKER, address, "2", str(rank), JAX_ENABLE_X64="1") for rank in range(2)
    ]
    try:
        first, second = (output(worker)[-1] for worker in workers)
    finally:
        with workers[1]:
            workers[1].kill()
    assert first == second and first.startswith("agreed")


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_answer(tmp_path):
    pytest.importorskip("equinox")
    script = str(ROOT / "examples" / "resume.py")
    with start(script, tmp_path / "cut") as doomed:
        assert any("1.eqx" in line for line in doomed.stdout)
        doomed.kill()
    resumed, whole = (output(start(script, tmp_path / name)) for name in ("cut", "whole"))
    assert resumed[-1] == whole[-1] and len(resumed) < len(whole)


@pytest.mark.fast
@pytest.mark.long
def test_the_tour(capsys):
    from jaxmc.__main__ import main

    assert main() == 0
    assert "million evaluations a second" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_sde_by_levels_is_off_by_the_bias_that_it_states(their_promotion_rules):
    pytest.importorskip("diffrax")
    from examples.sde_by_levels import exact, price
    from tests.support import KEY

    est = price(KEY, 2**16, levels=3)
    # A level halves Euler's bias, and two coarse differences tell it to within one level.
    assert 0.5 < abs(est.value - exact()) / est.diagnostics.bias < 2
    assert est.status == mc.Status.NOT_CONVERGED


@pytest.mark.long
def test_a_discrete_latent_is_trained():
    pytest.importorskip("optax")
    from examples.discrete_latent import PATTERNS, train
    from tests.support import KEY

    with jax.numpy_dtype_promotion("standard"):  # For Optax.
        patterns = np.asarray(train(KEY)[0]["patterns"])
    np.testing.assert_allclose(patterns[np.argsort(-patterns[:, 0])], PATTERNS, atol=0.2)


@pytest.mark.slow
def test_the_light_past_an_occluder_has_lamberts_slope():
    from examples.occluder import exact, irradiance
    from tests.support import assert_unbiased, over_keys

    both = over_keys(lambda key: jax.value_and_grad(irradiance, 1)(key, 1.0, 2**14), 16)
    assert_unbiased(np.transpose(both), np.array(jax.value_and_grad(exact)(1.0)), slack=1e-5)
    assert np.std(both[1]) < np.mean(both[1]) / 10  # Or the check above would say little.
