"""Each distribution of NumPyro and Distrax, as measure and proposal, against its own sampler."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.interop.zoo import APART, DENSE, REFUSED, dx, nd, their_samples
from tests.support import KEY, SIGMAS, assert_covers, sampled

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("their_promotion_rules"),
]
N = 2**14


def test_the_tables_hold_every_class_that_the_libraries_export():
    exported = {
        f"{prefix}.{name}"
        for prefix, library in {"nd": nd, "dx": dx}.items()
        for name, item in vars(library).items()
        if inspect.isclass(item) and issubclass(item, library.Distribution)
    }
    assert exported - {"dx.Distribution"} == DENSE.keys() | APART.keys() | REFUSED.keys()


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_sampled_is_refused(name):
    with pytest.raises(TypeError, match="no sampler"):
        mc.expect(KEY, jnp.sum, REFUSED[name](1.0), N)


def features(x):
    """Two bounded numbers that tell the location, the spread and the dependence of a sample."""
    flat = jnp.concatenate([jnp.ravel(leaf).astype("float32") for leaf in jax.tree.leaves(x)])
    level = (flat / np.arange(1, flat.size + 1)).sum()
    return jnp.stack([jnp.tanh(level + 0.5), 1 / (1 + level**2)])


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(DENSE | APART, list(DENSE | APART)[::10]))
def test_as_measure_and_as_proposal(name):
    make = (DENSE | APART)[name]
    samples = their_samples(make(1.0), KEY, N)
    seen = np.asarray(jax.vmap(features)(samples), float)
    mean, slack = seen.mean(0), SIGMAS * seen.std(0) / N**0.5 + 1e-6
    proposal = make(1.2)
    if name in DENSE:  # A share of Cauchy draws tests the constant, and what lies off the support.
        wide = mc.Cauchy(np.zeros(samples.shape[1:], np.float32), 1.0)
        proposal = mc.Mixture([3, 1], [proposal, wide])
    for given in (None, proposal):
        est = mc.expect(KEY, features, make(1.0), N, proposal=given, method=mc.Plain())
        assert_covers(est, mean, slack=slack, within=0.03)
