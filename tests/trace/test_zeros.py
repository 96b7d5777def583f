"""A zero that the program shows is exact. One that the samples merely suggest is flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, Z, assert_covers, cube, flags

pytestmark = pytest.mark.fast


def shapes(x):
    return {
        "diag": jnp.diag(x),
        "triu": jnp.triu(jnp.outer(x + 1, x)),
        "set": jnp.zeros(3).at[1].set(x[0]),
        "mask": np.array([[1, 0], [0, 0]], np.float32) @ x,
    }


def test_zeros_of_the_program_are_exact_and_let_a_tolerance_stop():
    est = mc.integrate(KEY, shapes, cube(2), 2**22, rtol=1e-2)
    exact = {
        "diag": np.eye(2) / 2,
        "triu": np.array([[5 / 6, 3 / 4], [0, 5 / 6]]),
        "set": np.array([0, 0.5, 0]),
        "mask": np.array([0.5, 0]),
    }
    assert_covers(est, exact)
    assert est.n <= 2**14 and est.stderr["diag"][0, 1] == 0


def test_an_output_that_only_happens_to_be_zero_is_flagged_but_leaves_the_stop_to_the_others():
    def f(z):
        return [
            jnp.cos(z),
            z > 9,
            jnp.where(z > 9, z, 0),
            jnp.maximum(z - 9, 0),
            z * (z > 9).astype(z.dtype),
        ]

    est = mc.expect(KEY, f, Z(), 2**22, rtol=1e-2)
    assert est.n <= 2**14
    np.testing.assert_array_equal(est.diagnostics.flags, [0] + [mc.Status.NO_SIGNAL] * 4)


def test_silence_in_every_output_runs_to_the_cap():
    est = mc.expect(KEY, lambda z: jnp.diag(jnp.full(2, z > 9)), Z(), 2**15, rtol=1e-2)
    assert est.n == 2**15 and mc.Status.NO_SIGNAL in flags(est)


@pytest.mark.slow
def test_a_parameter_that_an_output_never_reads_has_an_exact_derivative():
    params = {"a": 1.0, "unused": 2.0}
    est = mc.sensitivity(KEY, lambda x, p: p["a"] * x, UNIT(), params, 2**12)
    assert_covers(est, {"a": 0.5, "unused": 0.0})


@pytest.mark.slow
def test_the_zero_derivative_of_a_step_is_not_taken_as_exact():
    est = jax.jit(
        lambda t: mc.sensitivity(
            KEY, lambda z, t: jnp.where(z > t, 1.0, 0.0), Z(), t, 2**12, estimator=mc.Pathwise()
        )
    )(0.5)
    assert not est.ok
