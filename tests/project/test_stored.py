"""Users store pytrees as bare lists of leaves, so the order of those leaves must not change."""

import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc
from tests.support import KEY, cube

pytestmark = pytest.mark.fast


def leaves(make):
    paths = jax.tree.leaves_with_path(jax.eval_shape(make))
    return " ".join(f"{path[-1].name}{list(leaf.shape) or ''}" for path, leaf in paths)


def test_the_leaves_of_an_estimate():
    assert leaves(lambda: mc.integrate(KEY, jnp.sum, cube(2), 256)) == (
        "high low flags dof rounding tail_index effective_count hits nonfinite "
        "variance_reduction ess status stderr value"
    )


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        (mc.Binned(4), "cuts[2, 5] masses[4, 4] sound"),
        (mc.Separable(4), "cuts[2, 5] sound"),
        (mc.GaussianMixture(3), "factors[3, 2, 2] means[3, 2] sound weights[4] whiteners[3, 2, 2]"),
    ],
)
def test_the_leaves_of_a_fitted_proposal(family, expected):
    found = leaves(lambda: mc.fit_proposal(KEY, jnp.sum, cube(2), 4096, family=family))
    assert found == f"lower[2] upper[2] {expected}"
