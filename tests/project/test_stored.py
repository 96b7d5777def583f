"""What users stored keeps opening: as pickles, and as bare lists of leaves in a fixed order."""

import copy
import io
import pickle
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.project.storable import ESTIMATES, FITS, MEASURES, bump, fit, with_proposal
from tests.support import SIGMAS, cube

STORED = Path(__file__).with_name("stored")
pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("their_promotion_rules"),  # Those that they were made under.
]


def cases(table, slow=()):
    return [
        pytest.param(version, name, marks=[pytest.mark.slow] * name.startswith(slow))
        for version, own in table.items()
        for name in own
    ]


def unpickled(version, name):
    return pickle.loads((STORED / str(version) / f"{name}.pickle").read_bytes())


def assert_same_leaves(first, second):
    pairs = zip(*map(jax.tree.leaves_with_path, (first, second)), strict=True)
    for (path, leaf), (same_path, same_leaf) in pairs:
        assert path == same_path
        np.testing.assert_array_equal(leaf, same_leaf, strict=True)


def opened(version, name, like):
    """The stored thing by both routes, which must agree, and have the form of a new one."""
    eqx = pytest.importorskip("equinox")
    whole = unpickled(version, name)
    filled = eqx.tree_deserialise_leaves(STORED / str(version) / f"{name}.eqx", like)
    assert type(whole) is type(like)
    assert_same_leaves(whole, filled)
    return whole, filled


@pytest.mark.parametrize(("version", "name"), cases(ESTIMATES, slow=("auto_", "evidence")))
def test_a_stored_estimate_opens_whole(version, name):
    whole, filled = opened(version, name, jax.eval_shape(ESTIMATES[version][name]))
    # The structure holds the names that a `Choice` gives to its index and its forecasts.
    assert jax.tree.structure(whole) == jax.tree.structure(filled)
    assert "±" in repr(whole) and repr(whole) == repr(filled)
    assert np.all(whole.n >= 16) and np.array_equal(whole.n, filled.n)
    assert ("NO_SIGNAL" in repr(whole)) == (name == "flagged")


def test_stored_diagnostics_keep_their_meaning():
    assert "shifted" in unpickled(2, "auto_event").diagnostics.choice.name
    levels = unpickled(2, "multilevel").diagnostics.levels
    exact = np.diff(1 - 4.0 ** -np.arange(4), prepend=0) / 2
    assert np.all(np.abs(levels.mean[0] - exact) <= SIGMAS * levels.stderr[0])
    np.testing.assert_array_equal(levels.cost, [1, 3, 6, 12])
    assert unpickled(2, "evidence").value == pytest.approx(-np.log(3) / 2, abs=0.01)
    est = unpickled(2, "covariance")
    np.testing.assert_allclose(np.diag(est.covariance)[:2], est.stderr["powers"] ** 2, rtol=1e-5)


def test_a_stored_estimate_merges_with_a_new_one():
    new = mc.integrate(jax.random.key(1), bump, cube(2), 1024, method=mc.Sobol(replicates=32))
    total = mc.merge(unpickled(1, "sobol"), new)
    np.testing.assert_allclose(total.value, unpickled(1, "merged").value, rtol=1e-6)
    assert total.n == unpickled(1, "merged").n


@pytest.mark.parametrize("version", MEASURES)
def test_stored_measures_are_those_of_today(version):
    fresh = MEASURES[version]()
    for stored in opened(version, "measures", jax.tree.map(np.zeros_like, fresh)):
        assert jax.tree.structure(stored) == jax.tree.structure(fresh)
        assert_same_leaves(stored, fresh)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), cases(FITS))
def test_a_stored_proposal_gives_the_estimate_that_it_gave(version, name):
    pytest.importorskip("distrax")
    then, recipe = unpickled(version, f"by_{name}"), FITS[version][name]
    whole, filled = opened(version, name, jax.eval_shape(partial(fit, *recipe)))
    for proposal in (whole, filled, pickle.loads(pickle.dumps(filled))):
        now = with_proposal(recipe[0], proposal)
        # Version 1 drew Distrax's normal from a key, so its points were other ones.
        noise = SIGMAS * np.hypot(now.stderr, then.stderr) * (name == "distrax")
        np.testing.assert_allclose(now.value, then.value, rtol=1e-5, atol=noise)
        assert now.status == then.status and now.n == then.n


def everything():
    """All the stored things, but for that which holds an object of another library."""
    paths = sorted(STORED.glob("[12]/*.pickle"))
    return [pickle.loads(path.read_bytes()) for path in paths if "distrax" not in path.name]


@pytest.mark.fast
def test_a_new_pickle_names_one_loader_and_no_layout():
    named, things = set(), everything()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    again = Recorder(io.BytesIO(pickle.dumps(things))).load()
    assert_same_leaves(again, things)
    assert_same_leaves(copy.deepcopy(things), things)
    estimates = [thing for thing in again if isinstance(thing, mc.Estimate)]
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(estimates))
    # The `Partial` is a user's, with JAX's array in it.
    theirs = {"jax.tree_util.Partial", "jax._src.array._reconstruct_array"}
    assert {name for name in named if name.startswith("jax")} - theirs == {"jaxmc._stored.load"}
    assert b"jax._src" not in pickle.dumps([unpickled(2, "multilevel"), unpickled(1, "joint")])


@pytest.mark.fast
def test_format_3_opens():
    """Its file holds `everything()`, pickled again when that format was new."""
    assert_same_leaves(unpickled(3, "everything"), everything())


def test_a_pickle_in_float64_keeps_its_digits_in_a_program_of_32_bits():
    wide = jax.tree.map(np.asarray, unpickled(1, "sobol"))
    wide = jax.tree.map(lambda a: a + np.float64(1e-12) if a.dtype.kind == "f" else a, wide)
    wide = jax.tree.map(np.asarray, wide)
    assert wide.value.dtype == np.float64
    assert_same_leaves(pickle.loads(pickle.dumps(wide)), wide)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="later release"):
        mc._stored.load("Count", 99, [jnp.int32(0), jnp.int32(1)])
