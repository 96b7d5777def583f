"""What makes any choice unbiased: rotations are orthogonal, and a proposal's weights undo it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from jaxmc._core.reductions import tally
from jaxmc._proposals.axis_map import AxisMap, SplineMap
from jaxmc._proposals.gaussians import Gaussians, tempered
from jaxmc._proposals.mixture import SHIFTS_AT_ONCE, DefensiveMixture, MixtureProposal
from jaxmc._proposals.transport import Periodizing, Rotated, Rotation
from tests.support import KEY, RISK, assert_unbiased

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
    return SplineMap(2, 8, np.dtype("float32"), None).fit(v, v, jnp.exp(3 * v[0]), 0.0)


def on_peaks(bounded, points):
    x = jax.scipy.special.ndtr(points) if bounded else points
    widths = jnp.full((3, 2), 0.5 if bounded else 1.0)
    first = MixtureProposal.on_peaks(x[:3], widths, jnp.int32(2), bounded)
    return first.fit(None, x.T, jnp.exp(x[:, 0]), jnp.float32(0.1))


def shifted(rows, points):
    shares = jnp.zeros(SHIFTS_AT_ONCE).at[1:3].set(0.4)
    shifts = points[:SHIFTS_AT_ONCE].at[0].set(0)
    return MixtureProposal.shifted(shifts, shares, True, (points, points[:, 0] > 0))


# Each is made from gradients and from normal points, and has a setting.
PROPOSALS = {
    "periodizing": (lambda rows, points: Periodizing(True), 0),
    "rotated": (lambda rows, points: Rotated(Rotation.toward(rows)), 1),
    "linear map": (
        lambda rows, points: AxisMap(jnp.array([[0, 0.1, 0.6, 1], [0, 0.5, 0.7, 1]])),
        0,
    ),
    "spline": (fitted_spline, 0),
    "peaks on a box": (lambda rows, points: on_peaks(True, points), 0),
    "peaks": (lambda rows, points: on_peaks(False, points), 0),
    "shifts": (shifted, 0),
    "one normal": (shifted, 1),
}


@jax.jit(static_argnums=0)
def weighted(name, rows, points, v):
    proposal, setting = PROPOSALS[name][0](rows, points), jnp.float32(PROPOSALS[name][1])
    x, weights = proposal.sample(v[:2], v[2], setting)
    return (
        x if proposal.bounded else jax.scipy.special.ndtr(x),
        weights,
        proposal.log_prob(x, setting),
    )


@pytest.mark.parametrize("name", PROPOSALS)
@given(seed=seeds)
def test_weighted_points_have_the_moments_of_the_measure(name, seed):
    random = np.random.default_rng(seed)
    points, v = random.normal(size=(256, 2)), special.ndtr(random.normal(size=(3, 2**15)))
    v, rows = np.clip(v, 1e-7, 1 - 1e-7).astype(np.float32), directions(random, 2)[0]
    u, weights, log_probs = map(np.asarray, weighted(name, rows, points.astype("f"), v))
    moments = weights * np.array([np.ones_like(weights), u[0], u[1] ** 2, u[0] * u[1]])
    errors = (moments.mean(1) - [1, 1 / 2, 1 / 3, 1 / 4]) / moments.std(1) * len(weights) ** 0.5
    assert np.all(np.abs(errors) < stats.norm.isf(RISK / 8))
    if name not in ("periodizing", "spline"):  # Those give only a rough density.
        assert np.median(np.abs(np.log(weights[weights > 0]) + log_probs[weights > 0])) < 1e-4


def test_a_round_moves_a_mixture_onto_its_target():
    """Two correlated peaks, of which the first guess has only the rough places."""
    cov, modes = np.array([[1.0, 0.8], [0.8, 1.0]]) / 25, np.array([[1.0, 1.0], [-2.0, 0.5]])
    guess = jnp.asarray(modes + 0.1, np.float32), jnp.full((2, 2), 0.3)
    proposal = MixtureProposal.on_peaks(*guess, jnp.int32(2), False)
    sample, fit = jax.jit(MixtureProposal.sample), jax.jit(MixtureProposal.fit)
    for key in jax.random.split(KEY, 3):
        v = jax.random.uniform(key, (3, 2**12), minval=1e-6)
        x, weights = map(np.asarray, sample(proposal, v[:2], v[2]))
        target = sum(
            w * stats.multivariate_normal(m, cov).pdf(x.T)
            for w, m in zip((0.75, 0.25), modes, strict=True)
        )
        sizes = target / stats.norm.pdf(x).prod(0) * weights
        proposal = fit(proposal, None, x, (sizes / sizes.mean()).astype("f"), np.float32(0))
    own = proposal.mixture.gaussians
    # The lighter has a thousand points, so its moments are good to about a twentieth.
    np.testing.assert_allclose(own.means, modes, atol=0.03)
    np.testing.assert_allclose(own.axes @ own.axes.swapaxes(1, 2), [cov, cov], rtol=0.2)
    np.testing.assert_allclose(proposal.mixture.weights.sum(1), [0.75, 0.25], atol=0.03)


def test_gradients_give_the_shape_of_a_normal_from_few_points(x64):
    random = np.random.default_rng(0)
    mean, scales = random.normal(size=6), np.geomspace(0.3, 3, 6)
    x = mean + random.normal(size=(40, 6)) * scales
    first = Gaussians.diagonal(jnp.zeros((1, 6)), jnp.ones((1, 6)))
    fit = first.refitted(x, (mean - x) / scales**2, lambda k: jnp.ones(40), 1, lambda a, _: a[None])
    # The points alone would leave each width out by a ninth, and the mean by a sixth of it.
    widths = np.linalg.norm(fit.axes[0], axis=1) / scales
    np.testing.assert_allclose(widths, widths.mean(), rtol=0.06)
    np.testing.assert_allclose((fit.means[0] - mean) / scales, 0, atol=0.06)


@given(seeds, st.floats(1, 50))
def test_tempering_leaves_enough_effective_points(seed, spread):
    weights = np.exp(spread * (np.random.default_rng(seed).random(600) - 1)).astype(np.float32)
    (flat,) = np.asarray(jax.jit(tempered)(weights, np.ones((1, 600), np.float32), 100.0))
    assert flat.sum() ** 2 >= 99.9 * (flat**2).sum()
    assert np.all(np.diff(flat[np.argsort(weights)]) >= -1e-6)


def test_lepages_steps_make_the_bins_of_a_power_alike():
    v = ((np.arange(2**13) + 0.5) / 2**13).astype(np.float32)[None]

    @jax.jit
    def step(axis_map):
        (u,), weights = axis_map.sample(v)
        squares, hits = (tally(axis_map.slots(v), a, 32) for a in ((u**2 * weights) ** 2, u**0))
        return axis_map.refined(squares, hits, 1.0), squares

    axis_map = AxisMap(jnp.linspace(0, 1, 33)[None])
    for _ in range(30):
        axis_map, squares = step(axis_map)
    np.testing.assert_allclose(squares, squares.mean(), rtol=0.1)  # At first, 1 to 5 million.


@given(seeds, st.sampled_from([1e-30, 1.0, 1e30]))
def test_a_tally_is_the_same_in_any_order(seed, scale):
    random, summed = np.random.default_rng(seed), jax.jit(tally, static_argnums=2)
    # Whole multiples of a power of two, so that their total too is the same in any order.
    unit, order = 2.0 ** np.floor(np.log2(scale)), random.permutation(2**14)
    terms, slots = (
        (random.integers(0, 99, 2**14) * unit).astype("f"),
        random.integers(0, 9, (2, 2**14)),
    )
    sums = summed(slots, terms, 9)
    np.testing.assert_array_equal(sums, summed(slots[:, order], terms[order], 9))
    np.testing.assert_allclose(sums, [np.bincount(own, terms) for own in slots], rtol=1e-5)


def test_a_tally_keeps_a_faint_slot():
    """Lepage's step takes the log of each share, and would leave a peak whose flank read zero."""
    sums = tally(np.array([[0, 1, 1, 3]]), jnp.array([2.0, 1e-20, 3e-21, 1e-12]), 4)
    np.testing.assert_allclose(sums, [[2, 1e-20, 0, 1e-12]], rtol=0.3)


def test_a_mixture_draws_by_its_density_and_knows_its_lines(x64):
    random = np.random.default_rng(0)
    axes, sizes = np.eye(2) + random.normal(size=(2, 2, 2)) / 4, random.uniform(0.5, 1.5, (2, 3, 2))
    volumes = np.log(np.abs(np.linalg.det(axes))[:, None] * sizes.prod(2))
    gaussians = Gaussians(random.normal(size=(2, 2)), axes, np.linalg.inv(axes), sizes, volumes)
    shifts = random.normal(size=(16, 2)) * (np.arange(16) > 0)[:, None]
    mixture = DefensiveMixture(
        shifts, (np.arange(16) < 10) / 16, gaussians, np.full((2, 3), 1 / 16)
    )
    mixture = jax.tree.map(jnp.asarray, mixture)

    z = jax.jit(jax.vmap(mixture.draw))(jax.random.uniform(KEY, (20_000, 3)))
    log_ratio = jax.jit(jax.vmap(mixture.log_ratio))
    powers = np.concatenate([np.ones((len(z), 1)), z, z**2], 1)
    assert_unbiased(np.exp(-log_ratio(z))[:, None] * powers, np.array([1, 0, 0, 1, 1]))

    along, s = np.array([0.6, 0.8]), np.linspace(-15, 15, len(z))
    line = np.array([0.8, -0.6]) + s[:, None] * along
    expected = integrate.trapezoid(np.exp(log_ratio(line)) * stats.norm.pdf(s), s)
    assert np.exp(jax.jit(mixture.log_ratio)(line[9000], along)) == pytest.approx(expected)
