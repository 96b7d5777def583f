"""Flags are rare where the intervals cover, and stand where they would not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from benchmarks import small, traps
from jaxmc import problems
from jaxmc._trace.program import Program
from jaxmc._trace.ranges import Range, output_ranges, range_of
from tests.support import KEY, UNIT, assert_rate_at_most, flags, misses, over_keys

MATRIX = np.array([[1, -2, 0.5], [0, 3, -1]], np.float32)


def bounded(x):
    """Each entry is bounded on any box, by a different rule."""
    size = 1 + x @ x
    entries = (
        *(x[0] * x[1] - x[2], -(x[0] ** 3), x[1] ** 2, size**-2, x[0] / size, size ** x[1]),
        *(jnp.abs(x).max(), x.prod(), jnp.cumsum(x), MATRIX @ x, jnp.linalg.norm(x)),
        *(jnp.exp(-((x - 1) ** 2).sum()), jnp.log(size), jax.lax.rsqrt(size), jnp.cosh(x[1])),
        *(jnp.where(x[0] > x[1], x[2], 2.0), x[0] > 0, jnp.clip(x, -1, 0.5)),
        *(-3 * x @ x, -x * MATRIX[0] * x, (2 * x) * (-x) * x, MATRIX[1] * x @ -x, 2 * x[0] * x),
        *(jnp.sin(1 / (x[0] + 0.05)), jax.nn.sigmoid(1 / x[1]), jax.nn.log_sigmoid(x[0])),
    )
    return jnp.hstack(entries, dtype=np.float32)


@jax.jit
def ends_and_values(low, high):
    program = Program.of(bounded, low)
    (ends,) = output_ranges(program, Range(low, high))
    shares = jax.random.uniform(KEY, (500, 3))
    return ends, jax.vmap(bounded)(low[None] + (high - low)[None] * shares)


@pytest.mark.fast
@given(st.lists(st.integers(-30, 30), min_size=3, max_size=3), st.floats(0.125, 4))
def test_the_bounds_of_a_program_hold_its_values(corner, width):
    low = np.float32(corner) / 10
    (least, most), values = ends_and_values(low, low + np.float32(width))
    values, slack = np.asarray(values), 1e-5 * (1 + np.abs(values))
    assert np.isfinite([least, most]).all()
    assert np.all((np.asarray(least) <= values + slack) & (values - slack <= np.asarray(most)))


@pytest.mark.fast
@pytest.mark.parametrize(
    "f",
    [
        lambda x: x**-0.5,
        lambda x: -jnp.log(x),
        lambda x: 1 / (x - 0.5),
        lambda x: jnp.tan(2 * x),
        lambda x: jax.lax.fori_loop(0, 2, lambda _, a: 1 / a, x),
    ],
)
def test_what_may_be_infinite_has_no_bound(f):
    program = Program.of(f, np.float32(0))
    (ends,) = output_ranges(program, Range(jnp.zeros(()), jnp.ones(())))
    assert not range_of(ends, program.like).high < np.inf


@pytest.mark.fast
@pytest.mark.parametrize(
    "f", [lambda x: -3 * x @ x, lambda x: (-x * x * 3).sum(), lambda x: -(x * 6) @ (0.5 * x)]
)
def test_the_bounds_of_a_square_do_not_depend_on_its_spelling(f):
    program = Program.of(f, np.zeros(2, np.float32))
    (ends,) = output_ranges(program, Range(-jnp.ones(2), jnp.full(2, 2.0)))
    np.testing.assert_array_equal(ends, [-24, 0])


def assert_quiet_and_covering(estimates, exact):
    assert_rate_at_most(~estimates.ok, 0.05)
    assert_rate_at_most(misses(estimates, exact), 0.07)


@pytest.mark.long
@pytest.mark.parametrize(("name", "n"), [("peak4", 10**4), ("lost_peak", 4 * 10**4)])
def test_a_peak_that_the_program_bounds_has_no_flag(name, n):
    p = (problems.hard() | problems.suite())[name]
    assert_quiet_and_covering(over_keys(lambda k: mc.integrate(k, p.f, p.measure, n), 200), p.exact)


@pytest.mark.long
def test_antithetic_points_on_a_symmetric_peak_count_once():
    p = problems.hard()["diag6"]
    run = lambda k: mc.integrate(k, p.f, p.measure, 10**4, method=mc.Antithetic())
    estimates = over_keys(run, 1000)
    assert_rate_at_most(estimates.ok & misses(estimates, p.exact), 0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "dim", "rate"), [(mc.Plain(), 4, 30), (mc.Antithetic(), 2, 1000)], ids=str
)
def test_independent_draws_cover_a_peak_that_few_of_them_reach(method, dim, rate):
    box, exact = mc.Box(-np.ones(dim, np.float32), 1.0), (np.pi / rate) ** (dim / 2)
    run = lambda k: mc.integrate(k, lambda x: jnp.exp(-rate * x @ x), box, 5000, method=method)
    estimates = over_keys(run, 3000)
    assert_rate_at_most(~estimates.ok, 0.05)
    assert_rate_at_most(misses(estimates, exact), 0.055)


def test_bounds_clear_a_flag_outside_jit_too_but_only_near_the_top():
    p = problems.hard()["diag6"]
    call = lambda n: mc.integrate(KEY, p.f, p.measure, n)
    eager, jitted = call(10**4), jax.jit(call, static_argnums=0)(10**4)
    assert eager.ok and jitted.ok
    np.testing.assert_allclose(eager.stderr, jitted.stderr, rtol=1e-3)
    narrow = lambda x: jnp.exp(-1e3 * ((x - 0.5) ** 2).sum()) + 1e-30
    assert flags(mc.integrate(KEY, narrow, p.measure, 10**4)) == mc.Status.HEAVY_TAIL


@pytest.mark.slow
def test_few_subjects_of_a_mixed_logit_are_flagged():
    data, theta = [own[:500] for own in small.survey()], np.float32([[0.5, 1], [1, 1]])

    def subject(key, *own):
        plain = mc.expect(key, small.likelihood, mc.Normal(*theta), 256, args=own)
        logs = mc.log_expect(key, small.log_likelihood, mc.Normal(*theta), 256, args=own)
        return plain, logs, small.by_quadrature(key, theta, *own)

    plain, logs, exact = jax.jit(jax.vmap(subject))(jax.random.split(KEY, 500), *data)
    for est, truth in ((plain, np.exp(exact)), (logs, exact)):
        assert_rate_at_most(~est.ok, 0.05)
        assert_rate_at_most(misses(est, truth), 0.07)


@pytest.mark.long
def test_the_weights_of_a_map_at_a_bounded_jump_have_no_flag():
    p = problems.genz()["discontinuous"]
    run = lambda k: mc.integrate(k, p.f, p.measure, 2**13, method=mc.Vegas())
    estimates = over_keys(run, 200)
    assert_rate_at_most(~estimates.ok, 0.02)
    assert_rate_at_most(misses(estimates, p.exact), 0.07)


@pytest.mark.long
def test_a_map_over_a_good_proposal_has_no_flag():
    p = problems.hard()["tail4"]
    options = {"method": mc.Vegas(mc.Sobol()), "proposal": mc.Exponential(4.0, loc=4.0)}
    run = lambda k: mc.integrate(k, p.f, p.measure, 10**4, **options)
    assert_quiet_and_covering(over_keys(run, 200), p.exact)


@pytest.mark.slow
def test_uneven_weights_have_no_flag_if_the_weighted_values_are_even():
    p, options = problems.hard()["exp3z"], {"method": mc.Vegas(mc.Sobol())}
    run = lambda k: mc.integrate(k, p.f, p.measure, 10**4, proposal=mc.Normal(3.0, 1.2), **options)
    assert_rate_at_most(~over_keys(run, 64).ok, 0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method", "n"),
    [("log_cubed", None, 2**14), ("upper_pole", mc.Vegas(), 10**4), ("softened_pole", None, 10**4)],
)
def test_a_pole_that_hides_seldom_misses_silently(name, method, n):
    p = traps.poles()[name]
    estimates = over_keys(lambda k: mc.integrate(k, p.f, p.measure, n, method=method), 400)
    assert_rate_at_most(misses(estimates, p.exact) & estimates.ok, 0.05)


def test_a_rare_step_that_is_hit_needs_no_flag():
    estimates = over_keys(
        lambda k: mc.integrate(k, lambda x: x < 2e-3, UNIT(), 1000, method=mc.Plain()), 400
    )
    np.testing.assert_array_equal(estimates.ok, estimates.diagnostics.hits > 0)
    assert_rate_at_most(misses(estimates, 2e-3) & estimates.ok, 0.05)
