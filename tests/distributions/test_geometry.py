"""Spheres, balls and simplices in estimators. Their laws are in `test_distributions.py`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import FEWEST_KEYS, KEY, UNIT, Z, assert_calibrated, assert_covers, over_keys

SPHERE = 4 * np.pi * np.sinh(1)
EXACT = {
    "sphere": (mc.Sphere(3), lambda x: jnp.exp(x[0]), SPHERE),
    "ball": (mc.Ball(3), lambda x: jnp.exp(x[0]), 4 * np.pi / np.e),
    "simplex": (mc.Simplex(3), jnp.prod, 1 / 720),
}


class Tilted(mc.AbstractDistribution):
    """Von Mises and Fisher's law about the first axis, with a concentration of one."""

    dim = 2

    def from_uniform(self, u):
        height, angle = jnp.log(np.exp(-1).item() + 2 * np.sinh(1).item() * u[0]), 2 * np.pi * u[1]
        ring = jnp.sqrt(jnp.abs(1 - height**2))
        return jnp.stack([height, ring * jnp.cos(angle), ring * jnp.sin(angle)])

    def log_prob(self, x):
        return x[0] - np.log(SPHERE).item()


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_sobol_points_keep_their_rate_and_their_error_bar(name):
    domain, f, exact = EXACT[name]
    few, many = (
        over_keys(lambda key, n=n: mc.integrate(key, f, domain, n), FEWEST_KEYS)
        for n in (2**9, 2**15)
    )
    assert_calibrated(many, exact)
    # Independent points would gain 8 times, and a map with a jump at most 16.
    assert np.mean(few.stderr) > 32 * np.mean(many.stderr)


@pytest.mark.parametrize("kind", [mc.Ball, mc.Simplex])
@pytest.mark.parametrize("dim", [1, 2, 50])
def test_no_sample_reaches_the_boundary(kind, dim, dtype):
    ends = np.array([np.finfo(dtype).eps ** 2, 0.3, 1 - np.finfo(dtype).epsneg], dtype)
    u = np.random.default_rng(0).choice(ends, (256, dim))
    x = np.asarray(jax.jit(jax.vmap(kind(dim, normalize=True)._read()._draw))(u, None).x)
    assert np.all((x * x if kind is mc.Ball else x).sum(1) < 1)


@pytest.mark.long
def test_the_error_bar_allows_for_the_margin_at_a_pole_on_the_boundary():
    simplex = mc.Simplex(3, normalize=True)
    est = over_keys(lambda key: mc.expect(key, lambda x: (1 - x.sum()) ** -0.3, simplex, 2**19), 32)
    assert_calibrated(est, 6 / (0.7 * 1.7 * 2.7))


@pytest.mark.slow
def test_a_link_of_a_chain_keeps_the_allowance_for_the_margin():
    ball, one = mc.Ball(3), lambda s: 1.0
    fixed, linked = (
        mc.integrate(KEY, one, mc.Chain(mc.Box(0.0, 1.0), second), 2**8).diagnostics.rounding
        for second in (ball, lambda t: ball)
    )
    assert linked == fixed > 1e-6 * 4 * np.pi


@pytest.mark.slow
def test_they_serve_with_proposals_and_as_proposals():
    sphere, f, _ = EXACT["sphere"]
    assert_covers(mc.integrate(KEY, f, sphere, 2**10, proposal=Tilted()), SPHERE, within=1e-4)
    ball = mc.Ball(3, normalize=True)
    est = mc.integrate(KEY, jnp.prod, mc.Simplex(3), 2**16, proposal=ball)
    assert_covers(est, 1 / 720, within=1e-4)


@pytest.mark.slow
def test_a_density_by_volume_is_no_proposal_for_one_by_area_nor_the_reverse():
    sphere, f, _ = EXACT["sphere"]
    pairs = (sphere, mc.Normal(jnp.zeros(3), 1.0)), (mc.Ball(3), mc.Sphere(3, normalize=True))
    for domain, proposal in pairs:
        est = mc.integrate(KEY, f, domain, 2**12, proposal=proposal)
        assert not est.ok and np.isnan(est.value)


@pytest.mark.slow
def test_in_a_joint_and_a_chain():
    shell = mc.Joint({"direction": mc.Sphere(3), "radius": mc.Box(1.0, 2.0)})
    assert_covers(mc.integrate(KEY, lambda s: s["radius"] ** 2, shell, 2**12), 28 * np.pi / 3)
    cone = mc.Chain(mc.Ball(2), lambda x: mc.Box(jnp.linalg.norm(x), 1.0), lambda *_: mc.Simplex(2))
    assert_covers(mc.integrate(KEY, lambda s: 1.0, cone, 2**12), np.pi / 6, within=1e-3)


def test_a_domain_is_pickled_and_passes_through_jit():
    domain = pickle.loads(pickle.dumps(mc.Sphere(3, normalize=True)))
    assert repr(jax.jit(lambda own: own)(domain)) == "Sphere(dim=3, normalize=True)"


def proposing(proposal):
    return lambda: mc.integrate(KEY, jnp.sum, UNIT(), 64, proposal=proposal)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mc.Sphere(1), ValueError, "from 2 to 4,096; got 1"),
        (lambda: mc.integrate(KEY, jnp.sum, mc.Simplex(40), 64), ValueError, "normalize=True"),
        (lambda: mc.expect(KEY, jnp.sum, mc.Ball(2), 64), TypeError, "Ball. Give it normalize"),
        (proposing([Z(), Z()]), TypeError, r"mc.Mixture\(weights"),
        (
            proposing(mc.Joint({"a": Z(), "b": mc.Joint([Z(), UNIT()])})),
            TypeError,
            r"member \['b'\]\[1\] is a Box. Use Uniform",
        ),
        (proposing(mc.Chain(Z(), lambda a: mc.Box(a, 9.0))), TypeError, r"\[1\] is a Box"),
        (lambda: mc.Indices(10**9), ValueError, r"to 16,777,216; got 1000000000\.$"),
        (
            lambda: mc.expect(KEY, lambda x: {"a": x * jnp.zeros(0)}, Z(), 64),
            ValueError,
            r"at least one number; got \{'a': float32\[0\]\}\.",
        ),
    ],
)
def test_a_refusal_says_what_is_wrong(call, error, message):
    with pytest.raises(error, match=message):
        call()
