"""What makes any choice unbiased: rotations are orthogonal, and a warp's weights undo it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from jaxmc._adaptive.blend import Blend
from jaxmc._adaptive.rotation import Rotation
from jaxmc._adaptive.shifted import Shifted
from jaxmc._adaptive.spline import Spline
from jaxmc._adaptive.spread import Spread
from jaxmc._adaptive.warps import Periodic, Turned
from jaxmc._proposals.mixture import SHIFTS_AT_ONCE
from jaxmc._trace.program import Program
from jaxmc._trace.support import limit_state_behind
from tests.support import assert_unbiased

seeds = st.integers(0, 2**31)


def directions(random, dim):
    """Unit rows, near one direction, which comes second."""
    leading = random.normal(size=dim)
    rows = leading + 0.05 * random.normal(size=(40, dim))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return jnp.asarray(rows, np.float32), leading / np.linalg.norm(leading)


@jax.jit
def matrices(rows):
    rotation, eye = Rotation.toward(rows), jnp.eye(rows.shape[1])
    return rotation.forth(eye), rotation.back(eye)


@pytest.mark.parametrize("dim", [5, 100])  # A full matrix, and reflections.
@given(seed=seeds, blind=st.booleans())
def test_a_rotation_is_orthogonal_and_leads_with_the_gradient(dim, seed, blind):
    rows, leading = directions(np.random.default_rng(seed), dim)
    forth, back = map(np.asarray, matrices(0 * rows if blind else rows))
    np.testing.assert_allclose(forth.T @ forth, np.eye(dim), atol=2e-6)
    np.testing.assert_allclose(back, forth.T, atol=1e-6)
    assert blind or abs(forth[:, 0] @ leading) > 0.99


def fitted_spline(rows, points):
    v = jax.scipy.special.ndtr(points.T)
    return Spline(2, 8, np.dtype("float32"), None).refitted(v, jnp.exp(3 * v[0]))


def fitted_blend(bounded, points):
    x = jax.scipy.special.ndtr(points) if bounded else points
    blend = Blend(bounded, x[:3], jnp.full((3, 2), 0.5 if bounded else 1.0), jnp.int32(2))
    return blend.refitted(x.T, jnp.exp(x[:, 0]), jnp.float32(0.1))


def shifted(rows, points):
    shares = jnp.zeros(SHIFTS_AT_ONCE).at[1:3].set(0.4)
    return Shifted(False, Rotation.toward(rows), points[:SHIFTS_AT_ONCE].at[0].set(0), shares)


WARPS = {
    "periodic": lambda rows, points: Periodic(True),
    "turned": lambda rows, points: Turned(Rotation.toward(rows)),
    "spline": fitted_spline,
    "blend on a box": lambda rows, points: fitted_blend(True, points),
    "blend": lambda rows, points: fitted_blend(False, points),
    "shifted": shifted,
    "spread": lambda rows, points: Spread(True, points, points[:, 0] > 0),
}


@jax.jit(static_argnums=0)
def weighted(name, rows, points, v):
    warp = WARPS[name](rows, points)
    places, weights = warp(v[:2], v[2], jnp.float32(name == "turned"))
    return places if warp.bounded else jax.scipy.special.ndtr(places), weights


@pytest.mark.parametrize("name", WARPS)
@given(seed=seeds)
def test_weighted_places_have_the_moments_of_the_measure(name, seed):
    random = np.random.default_rng(seed)
    points, v = random.normal(size=(256, 2)), special.ndtr(random.normal(size=(3, 2**15)))
    v = np.clip(v, 1e-7, 1 - 1e-7).astype(np.float32)
    u, weights = map(np.asarray, weighted(name, directions(random, 2)[0], points.astype("f"), v))
    moments = weights * np.array([np.ones_like(weights), u[0], u[1] ** 2, u[0] * u[1]])
    assert_unbiased(moments.T, [1, 1 / 2, 1 / 3, 1 / 4])


@pytest.mark.fast
@pytest.mark.parametrize(
    "f",
    [
        lambda x: x.sum() > 1,
        lambda x: (x[0] < 0) & ~(x[1] >= 0.5) | (x[2] > 1),
        lambda x: (x > -0.5).all().astype(float) / 3,
        lambda x: jnp.where(x[0] * x[1] > 0.2, 0.0, jnp.exp(x[2])),
        lambda x: 2 * jnp.maximum(jnp.exp(x).mean() - 1.5, 0),
    ],
)
def test_the_level_is_positive_just_where_the_integrand_is_not_zero(f):
    x = np.random.default_rng(0).normal(size=(200, 3)).astype(np.float32)
    program = Program.of(f, x[0])
    levels, values = jax.jit(
        jax.vmap(lambda x: (limit_state_behind(program, x), f(x).astype(bool)))
    )(x)
    np.testing.assert_array_equal(levels > 0, values)
    assert len(np.unique(levels)) == len(x)


@pytest.mark.fast
def test_an_integrand_with_a_background_has_no_level():
    x = jnp.ones(3)
    assert (
        limit_state_behind(Program.of(lambda x: x[1] + jnp.where(x[0] > 0, 1.0, 0.0), x), x) is None
    )
