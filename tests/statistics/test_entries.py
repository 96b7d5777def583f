"""An estimate as a number, as text and as a container."""

import pickle
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, assert_covers, flags

pytestmark = pytest.mark.fast
Pair = namedtuple("Pair", "low high")


def outputs(x):
    powers = x ** jnp.arange(6.0).reshape(2, 3)
    return {"powers": powers, "never": x > 2, "pair": Pair(x, jax.lax.complex(x, x**2))}


@pytest.fixture(scope="module")
def est():
    line = mc.Controls(jnp.sqrt, 2 / 3)
    return mc.integrate(KEY, outputs, UNIT(), 2**10, controls=line, covariance=True)


def test_float_and_format(est):
    third = est["powers"][0, 2]
    assert float(third) == third.value and complex(est["pair"][1]) == est["pair"]["high"].value
    assert f"{third:.2f}" == "0.33 ± 0.00" and f"{third}" == repr(third)
    assert f"{est['powers'][0, :2]:.1f}" == "[0]  1.0 ± 0.0\n[1]  0.5 ± 0.0"
    assert f"{est['never']:.1f}" == "0.0 ± 0.0 (NO_SIGNAL)"
    with pytest.raises(TypeError, match=r"est\[0\]"):
        float(est["powers"])
    with pytest.raises(TypeError, match="propagate"):
        2 * third
    with pytest.raises(TypeError, match=r"\.stderr"):
        _value, _error = third


@pytest.mark.parametrize("index", [1, -1, (1, 2), (..., 0), np.s_[:, 1:], [1, 0], (None, 0)])
def test_an_entry_is_that_of_the_value(est, index):
    part, places = est["powers"][index], np.arange(6).reshape(2, 3)[index]
    assert_covers(part, 1 / (places + 1.0))
    np.testing.assert_array_equal(part.stderr, np.asarray(est.stderr["powers"])[index])
    assert part.diagnostics.coefficients.shape == (*places.shape, 1) and part.n == est.n
    columns = 4 + places.ravel()
    np.testing.assert_array_equal(part.covariance, est.covariance[np.ix_(columns, columns)])


def test_an_entry_has_its_own_flags_and_those_of_the_run(est):
    assert flags(est) == flags(est["never"]) == mc.Status.NO_SIGNAL and est["pair"].ok
    short = est._replace(status=est.status | np.int32(mc.Status.NOT_CONVERGED))
    assert flags(short["pair"]) == mc.Status.NOT_CONVERGED


def test_a_wrong_index_raises(est):
    for index in (2, (0, 3), "name", np.s_[5:]):
        with pytest.raises(IndexError):
            est["powers"][index]
    with pytest.raises(KeyError):
        est["name"]
    assert len(list(est["powers"])) == 2


def test_entries_pass_through_jit_and_pickle(est):
    part = jax.jit(lambda e, i: e["powers"][i])(est, 1)
    np.testing.assert_array_equal(part.covariance, est["powers"][1].covariance)
    assert repr(pickle.loads(pickle.dumps(est["pair"]))) == repr(est["pair"])


def test_a_batch_is_indexed_as_its_value_is():
    def run(key):
        return mc.integrate(key, lambda x: jnp.stack([x, jnp.where(x > 2, x, 0)]), UNIT(), 256)

    batch = jax.vmap(run)(jax.random.split(KEY, 3))
    assert batch[1].n == 256 and batch[1, 0].value == batch.value[1, 0]
    assert batch[:, 0].ok.tolist() == [True] * 3 and not batch[..., 1].ok.any()
    assert mc.merge(*batch[:, 0]).n == 3 * 256
