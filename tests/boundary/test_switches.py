"""Every kind of switch, in every place. Outputs are independent, so one program holds several."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy import integrate, special, stats

import jaxmc as mc
from benchmarks.jumps import Jump, cdf, normals, pdf
from tests.support import KEY, assert_covers, assert_unbiased, flags

N, T = 2**14, 0.3
WHOLE = np.arange(-12, 13)


def check(rows, measure=normals(), n=N, share=0.1):  # noqa: B008
    """`rows` holds pairs of a function and its exact derivative at `T`."""
    exact = np.array([row[1] for row in rows])

    def f(x, t):
        return jnp.stack([jnp.asarray(row[0](x, t)).astype(jnp.result_type(t)) for row in rows])

    est = Jump(f, measure, T, None).sensitivity(KEY, n)
    assert_covers(est, exact, within=share * np.abs(exact), ok=False)
    assert not flags(est) & ~mc.Status.HEAVY_TAIL


def comb(offset):
    """The density of `T + z` at all the whole numbers plus `offset`."""
    return pdf(WHOLE + offset - T).sum()


@pytest.mark.fast
def test_every_kind_of_switch():
    """Each has a scale of its own, so that no two boundaries coincide."""
    table = np.array([-1.0, 0.1, 0.2, 0.2, 2.0], np.float32)
    check(
        [
            (lambda z, t: jnp.sign(z - 1.1 * t), -2.2 * pdf(1.1 * T)),
            (lambda z, t: jnp.ceil(t + z + 0.1), comb(-0.1)),
            (lambda z, t: jnp.round(t + z), comb(0.5)),
            (lambda z, t: 2 * t + (t + z + 0.25) % 1, 3 - comb(-0.25)),
            (lambda z, t: (t + z + 0.3).astype(int), comb(-0.3) - pdf(0.3 + T)),
            (lambda z, t: jax.nn.relu(z - 1.2 * t).astype(bool), -1.2 * pdf(1.2 * T)),
            (lambda z, t: jnp.searchsorted(table, z + t + 0.03), pdf(table - T - 0.03).sum()),
            (lambda z, t: jnp.copysign(1.0, z - 1.3 * t), -2.6 * pdf(1.3 * T)),
        ]
    )


@pytest.mark.slow
def test_choices_among_several():
    lead = integrate.quad(lambda x: 2 * pdf(x) * cdf(x) * pdf(x - T), -9, 9)[0]

    def ahead(x, t):
        return x.at[2].add(t)

    check(
        [
            (lambda x, t: jnp.argmax(ahead(x, t)) == 2, lead),
            (lambda x, t: jnp.argmin(-ahead(x, t)) != 2, -lead),
            (lambda x, t: jnp.argsort(ahead(x, t))[-1] == 2, lead),
            (lambda x, t: lax.top_k(ahead(x, t), 1)[1][0] == 2, lead),
        ],
        normals(3),
    )


@pytest.mark.fast
@pytest.mark.slow
def test_switches_within_calls_loops_and_branches():
    def counted(x, t):
        return lax.scan(lambda count, x: (count + (x > 2 * t).astype(t.dtype), None), 0 * t, x)[0]

    def branched(x, t):
        return lax.cond(x[0] > 3 * t, lambda: x[1] > 3 * t, lambda: False)

    check(
        [
            (jax.jit(lambda x, t: jax.checkpoint(jnp.greater)(x[0], t)), -pdf(T)),
            (lambda x, t: jax.vmap(lambda x: x < -t)(x).sum(), -2 * pdf(T)),
            (counted, -4 * pdf(2 * T)),
            (branched, -6 * pdf(3 * T) * cdf(-3 * T)),
        ],
        normals(2),
    )


@pytest.mark.slow
def test_one_condition_written_twice_flips_as_one():
    def f(x, t):
        high = jnp.exp(x.sum()) > jnp.exp(t)
        return jnp.where(x.sum() > t, 2.0, 0.0) + jnp.where((2 * x.sum() <= 2 * t) & ~high, 5.0, 0)

    check([(f, 3 * pdf(T / 2**0.5) / 2**0.5)], normals(2), n=256, share=1e-3)


@pytest.mark.slow
def test_switches_that_coincide_only_at_this_point_are_told_apart():
    def f(x, t):
        return jnp.where(x > t, jnp.array([1.0, 2.0, 5.0]), 0).sum() + jnp.where(x > 0.5, 7.0, 0)

    est = Jump(f, normals(), jnp.full(3, 0.5), None).sensitivity(KEY, N)
    assert_covers(est, -pdf(0.5) * np.array([1, 2, 5]), within=0.02)


@pytest.mark.slow
def test_a_boundary_hidden_behind_another_whose_level_is_nan_elsewhere():
    """A sphere of radius t, seen from afar, with a wall in front of its right side."""

    def seen(x, t):
        depth = 2 - jnp.sqrt(t * t - x @ x)
        return (t * t > x @ x) & (depth < jnp.where(x[0] > 0.1, 1.0, 9.0))

    jump = Jump(seen, lambda _: mc.Box(-jnp.ones(2), 1.0), T, 2 * T * (np.pi - np.arccos(0.1 / T)))
    est = jump._replace(at=jnp.full(2, T), f=lambda x, t: seen(x, t.mean())).sensitivity(KEY, N)
    assert_covers(est, np.full(2, jump.exact / 2), within=0.03)


@pytest.mark.slow
def test_roots_that_lie_between_the_points_of_the_grid():
    exact = -1 / np.pi / np.sqrt(1 - T**2)
    check([(lambda x, t: jnp.sin(40 * x) > t, exact)], lambda _: mc.Uniform(0.0, np.pi), share=0.03)


@pytest.mark.slow
def test_many_faces_and_many_levels():
    most = -50 * pdf(2 + T) * cdf(2 + T) ** 49
    check([(lambda x, t: x.max() > 2 + t, most)], normals(50), n=2**12)
    offsets = np.linspace(-1, 1, 3000, dtype=np.float32)
    exact = -pdf(T - offsets).mean()
    check([(lambda z, t: (z + offsets > t).mean(), exact)], n=2**10, share=0.01)


@pytest.mark.slow
def test_a_level_that_rounding_makes_coarse():
    def f(z, spot):
        return (spot * jnp.exp(1e-3 * z.sum())) - 100 > 0

    assert_covers(Jump(f, normals(4), 100.0, None).sensitivity(KEY, N), pdf(0) / 0.2, within=3e-3)
    far = mc.sensitivity(KEY, lambda x, t: x > t, mc.Exponential(1.0), 10.0, 256)
    assert_covers(far, -np.exp(-10), within=1e-6)


def mixture(p):
    return mc.Mixture(jnp.stack([p, 1 - p]), [mc.Normal(0.0, 1.0), mc.Normal(2 * p, 1.0)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "jump",
    [
        Jump(lambda k, _: k * k, mc.Poisson, 3.0, 7.0),
        Jump(lambda k, _: k, mc.Categorical, np.ones(40, np.float32), (np.arange(40) - 19.5) / 40),
        Jump(lambda x, _: x, mixture, T, 2 - 4 * T),
        Jump(
            lambda x, _: x[1],
            lambda t: mc.Chain(mc.Normal(0.0, 1.0), lambda z: mc.Bernoulli(jax.nn.sigmoid(z + t))),
            T,
            stats.norm.expect(lambda z: special.expit(z + T) * special.expit(-z - T)),
        ),
    ],
    ids=["poisson", "categorical", "mixture", "chain"],
)
def test_discrete_draws(jump):
    assert_covers(jump.sensitivity(KEY, 2**12), jump.exact, within=0.03 * np.abs(jump.exact).max())


@pytest.mark.slow
def test_second_derivatives_at_kinks():
    def f(z, t):
        kinks = [jnp.abs(z - t), jnp.clip(z, 2 * t, 9.0), jax.nn.relu(z - 3 * t)]
        return jnp.stack([*kinks, jnp.where(z > 4 * t, z - 4 * t, 0)])

    def hessian(key):
        return jax.jacfwd(jax.jacfwd(Jump(f, normals(), T, None).value(key, 2**10)))(T)

    values = lax.map(hessian, jax.random.split(KEY, 64))
    exact = np.array([2, 4, 9, 16]) * pdf(T * np.arange(1, 5))
    assert_unbiased(values, exact)
    assert np.all(np.std(values, 0) < 0.05 * exact)


def _program(x, t, weights, switches, xp):
    """A sum of products of two switches of curved levels. Every number is data."""
    level = weights[:, 0] * x[..., None, 0] + weights[:, 1] * x[..., None, 1] + weights[:, 2] * t
    level = level + weights[:, 3] * xp.sin(x[..., None, 0]) * x[..., None, 1]
    steps = xp.where(level > 0.1, 1.0, 0.0), xp.floor(level / 2), xp.sign(level + 0.4)
    pieces = sum(switches[:, kind] * step for kind, step in enumerate(steps))
    return pieces[..., 0] * pieces[..., 1] + pieces[..., 2] * xp.cos(x[..., 0] + t)


def _by_quadrature(weights, switches):
    """A central difference of the integral by a lattice rule, and a bound on its error."""
    count = 832_040  # A Fibonacci number.
    x = special.ndtri((np.arange(count)[:, None] * [1, 514_229] % count + 0.5) / count)

    def quotient(step):
        above, below = (_program(x, T + t, weights, switches, np).mean() for t in (step, -step))
        return (above - below) / (2 * step)

    # Twice the step shows the bias. Some 10⁴ points cross, evenly enough for 3 parts in 1,000.
    fine = quotient(0.01)
    return fine, abs(fine - quotient(0.02)) + 3e-3


@pytest.mark.long
@settings(max_examples=6)
@given(st.integers(0, 2**16))
def test_random_programs_of_switches_agree_with_quadrature(seed):
    random = np.random.default_rng(seed)
    weights, switches = random.normal(size=(3, 4)), random.integers(-1, 2, (3, 3)).astype(float)
    weights[:, :2] *= 1.2 / np.linalg.norm(weights[:, :2], axis=1, keepdims=True)
    weights[:, 2:] = np.clip(weights[:, 2:], -1, 1)
    given = jnp.asarray(weights), jnp.asarray(switches)
    jump = Jump(lambda x, t: _program(x, t, *given, jnp), normals(2), T, None)
    est = jump.sensitivity(jax.random.key(seed), 2**17)
    assert not flags(est) & ~mc.Status.HEAVY_TAIL
    exact, slack = _by_quadrature(weights, switches)
    assert_covers(est, exact, within=0.03, slack=slack, ok=False)
