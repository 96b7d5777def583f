"""A user's own distribution works wherever ours do, and what it lacks is refused by name."""

import dataclasses
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, Z, assert_covers, compilations, flags

N = 2**11


class Rayleigh(mc.AbstractDistribution):
    def __init__(self, scale, dim=1, label=["static", 1]):  # noqa: B006
        self.scale, self.dim, self.label = scale, dim, label

    def from_uniform(self, u):
        return self.scale * jnp.sqrt(-2 * jnp.log1p(-u))

    def log_prob(self, x):
        terms = jnp.log(jnp.where(x > 0, x, 1) / self.scale**2) - (x / self.scale) ** 2 / 2
        return jnp.where(x > 0, terms, -jnp.inf).sum()


@dataclasses.dataclass(frozen=True)
class Ramp(mc.AbstractDistribution):
    """Its support ends at its parameter."""

    end: float
    dim: int = 1
    label: str = "static"

    def from_uniform(self, u):
        return self.end * jnp.sqrt(u[0])

    def log_prob(self, x):
        return jnp.where((x > 0) & (x < self.end), jnp.log(2 * jnp.abs(x) / self.end**2), -jnp.inf)


class Coin(mc.AbstractDistribution):
    def __init__(self, chance):
        self.chance = chance

    @property
    def dim(self):
        return 1

    def from_uniform(self, u):
        return {"heads": u[0] < self.chance}


def square(x):
    return (x**2).sum()


@pytest.mark.fast
def test_it_crosses_jit_and_its_parameters_have_a_gradient():
    def mean(dist):
        est = mc.expect(KEY, square, dist, N)
        return est.value, est

    assert jax.tree.leaves(Rayleigh(1.5, 2)) == [1.5]
    slope, est = jax.jit(jax.grad(mean, has_aux=True))(Rayleigh(1.5, 2))
    assert_covers(est, 4 * 1.5**2, within=0.05)
    assert slope.scale == pytest.approx(2 * est.value / 1.5) and slope.dim == 2


class Walk(mc.AbstractDistribution):
    """The end of some `steps`, rounded down to one of some `cells` too."""

    def __init__(self, start, stride, power, steps, cells):
        self.start, self.stride, self.power = start, stride, power
        self.steps, self.cells, self.dim = steps, cells, steps

    @jax.jit
    def from_uniform(self, u):
        moves = sum(u[step] - 0.5 for step in range(self.steps)) * self.stride**-1
        cell = (u[0] * 100).astype(np.int32) % self.cells
        return (jnp.array(self.start, u.dtype) + moves) ** self.power, cell


@pytest.mark.fast
def test_a_whole_number_is_a_parameter_unless_it_must_be_whole():
    def mean(dist):
        est = mc.expect(KEY, lambda x: x[0].sum(), dist, N)
        return est.value, est

    walk = Walk([1, 3], 2, 2, 3, 5)
    assert jax.tree.leaves(walk) == [2, 1, 3, 2] and type(walk.stride) is int
    slope, est = jax.jit(jax.grad(mean, has_aux=True))(walk)
    assert_covers(est, 10 + 2 * 3 / 12 / 4, within=0.005)
    np.testing.assert_allclose([*slope.start, slope.stride], [2, 6, -1 / 8], atol=0.005)
    assert (slope.steps, slope.cells) == (3, 5)
    assert jax.tree.structure(walk) == jax.tree.structure(Walk([1.0, 3.0], 2.0, 2.0, 3, 5))
    axes = jax.tree.leaves(jax.tree.map(lambda _: 0, walk))
    assert set(map(type, axes)) == {int}


def test_a_new_parameter_compiles_nothing_and_a_bad_one_is_invalid():
    def run(scale):
        return mc.expect(KEY, lambda x: x[0] > 1, Rayleigh(np.float32(scale)), N)

    run(1.0), run(1.5)
    with compilations() as seen:
        est, bad = run(2.0), run(np.nan)
    assert not seen and mc.Status.INVALID in flags(bad) and np.isnan(bad.value)
    assert_covers(est, math.exp(-1 / 8))


def test_it_joins_and_mixes_on_a_mesh():
    mesh = jax.make_mesh((2,), ("a",), devices=jax.devices()[:2])
    both = mc.Joint([mc.Mixture([0.25, 0.75], [Rayleigh(1.0), Rayleigh(2.0)]), Coin(0.3)])
    est = mc.expect(KEY, lambda x: (square(x[0]), x[1]["heads"]), both, N, mesh=mesh)
    assert_covers(est, (6.5, 0.3))


@pytest.mark.slow
def test_it_is_a_proposal_and_takes_one():
    def mean(scale):
        est = mc.expect(KEY, square, Rayleigh(scale), 4 * N, proposal=Rayleigh(2.0))
        return est.value, est

    slope, est = jax.grad(mean, has_aux=True)(1.5)
    assert_covers(est, 4.5, within=0.01)
    assert slope == pytest.approx(6.0, abs=0.02)
    # It leaves out half of a normal.
    half = mc.expect(KEY, jnp.cos, mc.Normal(jnp.zeros(1), 1.0), N, proposal=Rayleigh(1.0))
    assert mc.Status.INVALID in flags(half)


@pytest.mark.slow
def test_a_support_that_moves_is_followed_or_refused():
    def mean(end, **options):
        return mc.expect(KEY, lambda x: x, Ramp(end), N, **options).value

    assert jax.grad(mean)(2.0) == pytest.approx(2 / 3, abs=1e-3)
    with pytest.raises(TypeError, match="moving edge of Ramp"):
        jax.grad(mean)(2.0, proposal=mc.Uniform(0.0, 3.0))
    with pytest.raises(ValueError, match="move the support"):
        mc.sensitivity(KEY, lambda x, t: x, Ramp, 2.0, N, estimator=mc.Score())
    est = mc.sensitivity(KEY, lambda x, t: square(x), Rayleigh, 1.5, N, estimator=mc.Score())
    assert_covers(est, 6.0)


@pytest.mark.slow
def test_a_choice_by_comparison_has_its_boundary_term():
    slope = jax.grad(lambda p: mc.expect(KEY, lambda x: x["heads"], Coin(p), N).value)(0.3)
    assert slope == pytest.approx(1.0, abs=1e-3)


@pytest.mark.slow
def test_a_proposal_that_is_fitted_to_it_can_be_stored():
    def tail(x):
        return x[0] > 4

    fit = mc.fit_proposal(KEY, lambda x: x[0] - 4, Rayleigh(1.0), N, target="level")
    est = mc.expect(KEY, tail, Rayleigh(1.0), 4 * N, proposal=pickle.loads(pickle.dumps(fit)))
    assert_covers(est, math.exp(-8), within=0.02 * math.exp(-8))


def subclass(**members):
    return type("Mine", (mc.AbstractDistribution,), members)()


def draw(self, u):
    return u


@pytest.mark.fast
@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"dim": 1}, r"Mine must define from_uniform\(self, u\)"),
        ({"from_uniform": draw}, "Mine must define dim"),
        ({"dim": 1.5, "from_uniform": draw}, "Mine.dim must be a whole number"),
        ({"dim": lambda self: 1, "from_uniform": draw}, "Mine.dim must be a whole number"),
        ({"dim": 1, "from_uniform": lambda self, u: None}, "Mine.from_uniform must return"),
        ({"dim": 1, "from_uniform": lambda self: 1.0}, "from_uniform"),
        ({"dim": 2, "from_uniform": draw, "log_prob": draw}, "Mine.log_prob must return one"),
    ],
)
def test_a_missing_or_misshapen_method_is_named(members, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mc.expect(KEY, jnp.sum, subclass(**members), N)


def test_what_needs_more_than_it_gives_is_refused():
    bare = subclass(dim=1, from_uniform=lambda self, u: u[0])
    for call in (
        lambda: mc.expect(KEY, jnp.exp, bare, N, proposal=Z()),
        lambda: mc.expect(KEY, jnp.exp, Z(), N, proposal=bare),
        lambda: bare.log_prob(0.5),
    ):
        with pytest.raises(TypeError, match="Mine must define log_prob"):
            call()
    with pytest.raises(TypeError, match=r"inverse of Ramp\.from_uniform"):
        mc.fit_proposal(KEY, jnp.exp, Ramp(1.0), N, family=mc.Binned(4))
    with pytest.raises(TypeError, match="with a cdf"):
        mc.Truncated(Ramp(1.0), 0.0, 0.5)
