"""A user's own point set gets replicates and an error bar, and a set that cannot have one fails."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, assert_covers, assert_honest, compilations, cube, over_keys

N, EXACT = 2**11, (math.e - 1) ** 2


class Kronecker(mc.AbstractPointSet):
    extensible = True

    def __init__(self, steps=(0.7548776662, 0.5698402910)):
        self.steps = (np.array(steps) * 2**32).astype(np.uint32)

    def points(self, key, indices, dim, n):
        shift = jax.random.bits(key, (1, dim), np.uint32)
        return (indices.astype(np.uint32)[:, None] * self.steps[None, :dim] + shift).astype(
            float
        ) / 2.0**32


class Grid(mc.AbstractPointSet):
    def points(self, key, indices, dim, n):
        return (indices[:, None].astype(float) + jax.random.uniform(key)) / n


def f(x):
    return jnp.exp(x.sum())


@pytest.mark.fast
def test_its_error_bar_is_honest_and_beats_independent_points():
    est = over_keys(lambda key: mc.integrate(key, f, cube(2), N, method=Kronecker()), 200)
    assert_honest(est, EXACT)
    assert np.median(est.stderr) < 1.22 / N**0.5 / 2  # One sample's deviation is 1.22.


def test_its_arrays_are_leaves_and_compile_nothing():
    def run(points):
        return mc.integrate(KEY, f, cube(2), N, method=points)

    first = run(Kronecker())
    with compilations() as seen:
        other = run(Kronecker((0.41421356, 0.73205081)))
    assert not seen and other.value != first.value
    assert_covers(other, EXACT)


@pytest.mark.slow
def test_it_serves_a_tolerance_a_gradient_a_mesh_and_a_map():
    mesh = jax.make_mesh((2,), ("a",), devices=jax.devices()[:2])

    @jax.jit
    def run(points, t):
        est = mc.integrate(
            KEY, lambda x: t * f(x), cube(2), 2**18, method=points, rtol=3e-3, mesh=mesh
        )
        return est.value, est

    slope, est = jax.grad(run, 1, has_aux=True)(Kronecker(), 1.0)
    assert_covers(est, EXACT)
    assert est.n < 2**16 and slope == pytest.approx(float(est.value), rel=1e-5)
    assert_covers(mc.integrate(KEY, f, cube(2), 4 * N, method=mc.Vegas(Kronecker())), EXACT)


def test_a_set_that_is_not_extensible_gets_its_true_size():
    cells = np.floor(10 * np.asarray(mc.sample(KEY, mc.Uniform(0.0, 1.0), 10, method=Grid())))
    np.testing.assert_array_equal(cells, np.arange(10))
    est = mc.integrate(KEY, jnp.exp, UNIT(), 2**10, method=Grid(replicates=4))
    assert_covers(est, math.e - 1, within=2e-3)
    assert est.diagnostics.dof <= 3
    with pytest.raises(ValueError, match="set extensible = True"):
        mc.integrate(KEY, jnp.exp, UNIT(), N, method=Grid(), rtol=0.1)


def subclass(rows):
    return type("Mine", (mc.AbstractPointSet,), {"points": rows} if rows else {})()


def test_a_point_outside_the_cube_is_no_plausible_number():
    wide = subclass(lambda self, key, i, dim, n: 1.01 * jax.random.uniform(key, (len(i), dim)))
    est = mc.integrate(KEY, lambda x: x > 0.5, UNIT(), N, method=wide)
    assert np.isnan(est.value) and not est.ok


@pytest.mark.fast
@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (None, r"Mine must define points\(self, key, indices, dim, n\)"),
        (lambda self, key, i, dim, n: jax.random.uniform(key, (dim, len(i))), "shaped"),
        (lambda self, key, i, dim, n: jax.random.bits(key, (len(i), dim)), "must return floats"),
        (lambda self, key, i, dim, n: jnp.stack([i, i], 1).astype(float) / n, "not use its key"),
    ],
)
def test_a_missing_or_misshapen_method_is_named(rows, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mc.integrate(KEY, f, cube(2), N, method=subclass(rows))
