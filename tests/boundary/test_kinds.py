"""Jumps that no comparison shows, and boundaries that are hard to resolve, in float32."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate

import jaxmc as mc
from benchmarks.jumps import cdf, normals, pdf
from tests.support import KEY, Z, assert_covers, assert_unbiased, flags

N = 2**14


def mean(g, low=-9):
    return integrate.quad(lambda z: g(z) * pdf(z), low, 9)[0]


def check(rows, measure, n=N):
    """Each row is a function, its own parameter and the derivative in that."""
    at, exact = (np.array([row[i] for row in rows], np.float32) for i in (1, 2))

    def f(x, t):
        pairs = zip(rows, at, strict=True)
        return jnp.stack([jnp.asarray(row[0](x, t + own)).astype(t.dtype) for row, own in pairs])

    est = mc.sensitivity(KEY, f, measure, 0.0, n)
    assert_covers(est, exact, within=0.03 * np.abs(exact), ok=False)
    assert not flags(est) & ~mc.Status.HEAVY_TAIL


@pytest.mark.fast
def test_a_division_by_zero_a_nan_and_a_switch_of_jaxs_own():
    def damped(z, t):
        return jnp.where(z > t, (z - t) / jnp.sinh(z - t), 0)

    def slope(s):
        return (s / np.tanh(s) - 1) / np.sinh(s)

    check(
        [
            (lambda z, t: (z - t) / abs(z - t), 0.5, -2 * pdf(0.5)),
            (lambda z, t: jnp.isnan(jnp.sqrt(z - t)), 0.4, pdf(0.4)),
            (lambda z, t: jax.grad(jax.nn.relu)(z - t), 0.3, -pdf(0.3)),
            (damped, 0.2, mean(lambda z: slope(z - 0.2), 0.2) - pdf(0.2)),
            (
                lambda z, t: jnp.arctan(1 / (z - t)),
                0.1,
                mean(lambda z: 1 / (1 + (z - 0.1) ** 2)) - np.pi * pdf(0.1),
            ),
        ],
        Z(),
    )


@pytest.mark.fast
@pytest.mark.slow
def test_the_switches_within_a_smooth_function_of_jaxs_add_nothing():
    sinc = -mean(lambda z: z * np.sinc(z - 0.5))  # By Stein's lemma.
    length = mean(lambda z: (0.3 - z) / np.hypot(z - 0.3, 1))
    rows = [(lambda z, t: jnp.sinc(z - t), 0.5, sinc)]
    check([*rows, (lambda z, t: jnp.hypot(z - t, 1), 0.3, length)], Z())


@pytest.mark.fast
@pytest.mark.slow
def test_a_division_by_a_length_whose_terms_vanish_together():
    check(
        [
            (lambda z, t: (z - t) / jnp.sqrt((z - t) ** 2 + 0), 0.5, -2 * pdf(0.5)),
            (lambda z, t: (z - t) / abs(lax.complex(z - t, 0 * t)), 0.4, -2 * pdf(0.4)),
            (lambda z, t: (z - t) / jnp.hypot(z - t, 0), 0.3, -2 * pdf(0.3)),
        ],
        Z(),
    )


@pytest.mark.slow
def test_a_condition_of_any_scale_and_with_any_change_of_slope_at_its_root():
    @jax.jit
    def slope(below, above):
        def f(z, t):
            return jnp.maximum(below * (z - t), above * (z - t)) > 0

        return mc.sensitivity(KEY, f, Z(), 0.5, 2**10)

    for scales in [(1e-30, 1e-30), (1e30, 1e30), (0.01, 1), (1e-8, 1), (1, 1e4)]:
        assert_covers(slope(*np.float32(scales)), -pdf(0.5), within=1e-3)
    check([(lambda z, t: jax.nn.leaky_relu(z - t) > 0, 0.5, -pdf(0.5))], Z())
    check([(lambda z, t: jnp.exp(1e4 * (z - t)) > 1, 0.5, -pdf(0.5))], Z())


@pytest.mark.slow
def test_a_condition_too_steep_to_resolve_is_flagged():
    @jax.jit
    def slope(steepness):
        return mc.sensitivity(
            KEY, lambda z, t: jax.nn.sigmoid(steepness * (z - t)) > 0.3, Z(), 0.5, 2**10
        )

    assert_covers(slope(np.float32(1e4)), -pdf(0.5), within=1e-3, slack=1e-3)
    for steepness in np.float32([2e5, 1e6]):
        assert np.isnan(slope(steepness).value) and mc.Status.JUMP in flags(slope(steepness))


@pytest.mark.slow
def test_branch_cuts():
    def phase(x, t):
        return jnp.angle(jnp.exp(lax.complex(0 * t, x[0] + t)))

    def root(x, t):
        return jnp.sqrt(lax.complex(-1 + 0 * t, x[1] - t)).imag

    wraps = pdf(np.pi * np.arange(-5, 6, 2) - 2.5).sum()
    bend = mean(lambda y: (-0.5j / np.sqrt(-1 + 1j * (y - 0.2))).imag)
    check(
        [
            (lambda x, t: jnp.arctan2(x[1] - t, x[0] - 6), 0.5, -2.04657),
            (phase, 2.5, 1 - 2 * np.pi * wraps),
            (root, 0.2, bend - 2 * pdf(0.2)),
        ],
        normals(2),
    )


@pytest.mark.slow
def test_thresholds_that_lie_close_together():
    check([(lambda z, t: jnp.sin(100 * z) > t, 0.5, -1 / np.pi / 0.75**0.5)], Z())
    check([(lambda z, t: jnp.floor(1e6 * (z + t)) / 1e6, 0.5, 1.0)], Z())


@pytest.mark.slow
def test_a_small_jump_on_a_slope_that_rounding_makes_coarse():
    def f(x, t):
        return (x - 1e4) + 0.03 * (x > t).astype(x.dtype) + 0.03 * t

    for scale in (1.0, 1.3):
        est = mc.sensitivity(KEY, f, mc.Normal(1e4, scale), 1e4 + 0.5, N)
        assert_covers(est, 0.03 - 0.03 * pdf(0.5 / scale) / scale, within=2e-4)


@pytest.mark.slow
def test_a_jump_whose_side_is_a_square_root():
    exact = -pdf(0.3) + mean(lambda z: -z * np.sqrt(z - 0.3), 0.3)
    est = mc.sensitivity(
        KEY, lambda z, t: jnp.where(z > t, 1 + jnp.sqrt(jnp.abs(z - t)), 0), Z(), 0.3, 2**16
    )
    assert_covers(est, exact, within=0.01, ok=False)


CORNERS = np.array(list(itertools.product([-0.5, 0.5], repeat=3)), np.float32)
SQUARES = (0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)
FACES = np.array([face for a, b, c, d in SQUARES for face in ((a, b, c), (a, c, d))])


def image(depth):
    corners = CORNERS + jnp.array([0.9, 0.7, depth])[None]
    return (corners[:, :2] / corners[:, 2:])[FACES]


def covered(point, triangles):
    edges, to = jnp.roll(triangles, -1, 1) - triangles, point[None, None] - triangles
    sides = edges[..., 0] * to[..., 1] - edges[..., 1] * to[..., 0]
    return ((sides > 0).all(1) | (sides < 0).all(1)).any()


@pytest.mark.long
def test_the_image_of_a_cube_whose_edges_coincide_and_are_at_rest():
    screen = mc.Box(-jnp.ones(2), 1.0)
    est = mc.sensitivity(KEY, lambda x, t: covered(x, image(t)), screen, 3.0, 2**17)
    assert_covers(est, -0.152406, within=0.003)


@pytest.mark.long
def test_the_same_with_each_triangles_corners_as_parameters_of_their_own():
    def area(depth, key):
        triangles = image(depth)
        return mc.integrate(key, covered, mc.Box(-jnp.ones(2), 1.0), N, args=(triangles,)).value

    slopes = lax.map(lambda key: jax.grad(area)(3.0, key), jax.random.split(KEY, 32))
    assert_unbiased(slopes, -0.152406)


@pytest.mark.slow
def test_a_switch_in_a_nested_estimator_that_only_the_outer_sample_flips():
    def inner(sample):
        outer, key = sample
        return mc.expect(key, lambda y: jnp.where(outer > 1, y**2, 0), Z(), 64).value

    def measure(centre):
        return mc.Joint([mc.Normal(centre, 1.0), mc.Simulator(lambda key: key)])

    assert_covers(
        mc.sensitivity(KEY, lambda x, _: inner(x), measure, 0.0, 256), pdf(1), within=0.01
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_such_a_kink_reaches_the_second_derivative():
    def outer(t):
        def inner(x):
            return mc.quadrature(
                lambda y: jnp.maximum(x, t) * y, mc.Box(0.0, 2.0), 2, rule="midpoint"
            )

        return mc.expect(KEY, inner, Z(), 2**12).value

    slope, curvature = jax.jvp(jax.grad(outer), (0.3,), (1.0,))
    np.testing.assert_allclose([slope, curvature], [2 * cdf(0.3), 2 * pdf(0.3)], rtol=0.01)
