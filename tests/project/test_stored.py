"""What users stored keeps opening: as pickles, and as bare lists of leaves in a fixed order."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.project.storable import ESTIMATES, FITS, bump, fit, with_proposal
from tests.support import KEY, SIGMAS, cube

FORMAT_1 = Path(__file__).with_name("stored") / "1"
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def leaves(make):
    paths = jax.tree.leaves_with_path(jax.eval_shape(make))
    return " ".join(f"{path[-1].name}{list(leaf.shape) or ''}" for path, leaf in paths)


@pytest.mark.fast
def test_the_leaves_of_an_estimate():
    assert leaves(lambda: mc.integrate(KEY, jnp.sum, cube(2), 256)) == (
        "high low flags dof rounding tail_index effective_count hits nonfinite "
        "variance_reduction ess status stderr value"
    )


@pytest.mark.fast
@pytest.mark.parametrize(
    ("family", "expected"),
    [
        (mc.Binned(4), "cuts[2, 5] masses[4, 4] sound"),
        (mc.Separable(4), "cuts[2, 5] sound"),
        (mc.GaussianMixture(3), "factors[3, 2, 2] means[3, 2] sound weights[4] whiteners[3, 2, 2]"),
        (
            None,
            "blur shifts[1, 2] shift_weights[1] means[5, 2] axes[5, 2, 2] whiteners[5, 2, 2] "
            "sizes[5, 4, 2] log_volumes[5, 4] weights[5, 4] sound",
        ),
    ],
)
def test_the_leaves_of_a_fitted_proposal(family, expected):
    found = leaves(lambda: mc.fit_proposal(KEY, jnp.sum, cube(2), 4096, family=family))
    assert found == f"lower[2] upper[2] {expected}"


@pytest.fixture(autouse=True)
def _the_promotion_rules_that_they_were_made_under():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def unpickled(name):
    return pickle.loads((FORMAT_1 / f"{name}.pickle").read_bytes())


def opened(name, make):
    """The stored thing by both routes, which must agree, and have the form of a new one."""
    eqx = pytest.importorskip("equinox")
    like, whole = jax.eval_shape(make), unpickled(name)
    filled = eqx.tree_deserialise_leaves(FORMAT_1 / f"{name}.eqx", like)
    assert type(whole) is type(like)
    pairs = zip(*map(jax.tree.leaves_with_path, (whole, filled)), strict=True)
    for (path, leaf), (same_path, same_leaf) in pairs:
        assert path == same_path
        np.testing.assert_array_equal(leaf, same_leaf, strict=True)
    return whole, filled


@pytest.mark.parametrize("name", ESTIMATES)
def test_a_stored_estimate_opens_whole(name):
    whole, filled = opened(name, ESTIMATES[name])
    assert jax.tree.structure(whole) == jax.tree.structure(filled)
    assert "±" in repr(whole) and repr(whole) == repr(filled)
    assert np.all(whole.n >= 16) and np.array_equal(whole.n, filled.n)
    assert ("NO_SIGNAL" in repr(whole)) == (name == "flagged")


def test_a_stored_estimate_merges_with_a_new_one():
    total = mc.merge(unpickled("sobol"), mc.integrate(jax.random.key(1), bump, cube(2), 1024))
    np.testing.assert_allclose(total.value, unpickled("merged").value, rtol=1e-6)
    assert total.n == unpickled("merged").n


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_stored_proposal_gives_the_estimate_that_it_gave(name):
    pytest.importorskip("distrax")
    then = unpickled(f"by_{name}")
    whole, filled = opened(name, lambda: fit(name))
    for proposal in (whole, filled, pickle.loads(pickle.dumps(filled))):
        now = with_proposal(name, proposal)
        # Version 1 drew Distrax's normal from a key, so its points were other ones.
        noise = SIGMAS * np.hypot(now.stderr, then.stderr) * (name == "distrax")
        np.testing.assert_allclose(now.value, then.value, rtol=1e-5, atol=noise)
        assert now.status == then.status and now.n == then.n
