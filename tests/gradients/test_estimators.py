import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.gradients.options import DISCOUNT, MARKET, STRIKE, call, digital, terminal
from tests.support import (
    KEY,
    UNIT,
    Z,
    assert_covers,
    assert_nominal,
    assert_variance,
    flags,
    over_keys,
)

PLAIN = mc.Plain()
GREEKS = {"spot": 0.636830651, "sigma": 37.52403469}
ESTIMATORS = [mc.Pathwise(), mc.Score(), mc.FiniteDifference(0.01)]
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)


def test_a_difference_on_shared_variates_is_far_more_accurate():
    def g(x):
        return 1 + x

    common, apart = (
        mc.difference(KEY, jnp.exp, g, UNIT(), 2**16, method=PLAIN, common=c) for c in (True, False)
    )
    for est, variance in (
        (common, 0.242036 - 2 * 1.69031 / 12 + 1 / 12),
        (apart, 0.242036 + 1 / 12),
    ):
        assert_covers(est, np.e - 2.5)
        assert_variance(est, variance)


def test_a_difference_that_cancels_keeps_its_rounding_error():
    assert_covers(mc.difference(KEY, lambda x: 1e4 + 1e-3 * x, lambda x: 1e4, UNIT(), 2**16), 5e-4)


@pytest.mark.fast
def test_price_delta_and_vega_of_a_call():
    assert_covers(mc.expect(KEY, call, Z(), 2**16, args=(MARKET,)), 10.45058357, within=3e-3)
    assert_covers(mc.expect(KEY, digital, Z(), 2**16, args=(MARKET,)), 0.532324815, within=1e-4)
    assert_covers(mc.sensitivity(KEY, call, Z(), MARKET, 2**16), GREEKS, within=0.02)


@each_estimator
@pytest.mark.slow
def test_intervals_on_gradients_cover_at_their_nominal_rate(estimator):
    def run(key):
        def payoff(s, spot):
            return DISCOUNT * jnp.maximum(s - STRIKE, 0)

        return mc.sensitivity(
            key,
            payoff,
            lambda s: terminal(MARKET | {"spot": s}),
            100,
            4096,
            estimator=estimator,
            method=PLAIN,
        )

    assert_nominal(over_keys(run, 1000), GREEKS["spot"])


@each_estimator
@pytest.mark.parametrize("extra", ["vegas", "proposal", "controls", "tolerance"])
@pytest.mark.slow
def test_parameters_in_both_places_with_every_keyword(estimator, extra, x64):
    options = {
        "vegas": {"method": mc.Vegas()},
        "proposal": {"proposal": mc.Uniform(-9.0, 11.0), "method": mc.Lattice()},
        "controls": {"controls": mc.Controls(lambda x, p: x, 1.0), "method": PLAIN},
        "tolerance": {"atol": 0.2, "method": mc.Antithetic()},
    }[extra]

    def f(x, p):
        return p[1] * x**2

    est = mc.sensitivity(
        KEY, f, lambda p: mc.Normal(p[0], 1.0), (1.0, 3.0), 2**16, estimator=estimator, **options
    )
    assert_covers(est, (6.0, 2.0), within=0.15)
    assert est.n <= 2**16


@each_estimator
@pytest.mark.slow
def test_an_array_output_gives_the_jacobian(estimator):
    params = {"w": jnp.array([1.0, 2.0, 3.0]), "power": np.array(2), "name": "w"}

    def f(x, p):
        return {"y": jnp.stack([p["w"].sum() * x, (p["w"] ** 2).sum() * x])}

    est = mc.sensitivity(KEY, f, mc.Uniform(0.0, 1.0), params, 2**15, estimator=estimator)
    assert_covers(est, np.array([[0.5] * 3, [1, 2, 3]]), within=1e-3)
    assert est.value["y"]["name"] is None and est.value["y"]["w"].shape == (2, 3)


@pytest.mark.parametrize(("common", "variance"), [(True, 10.94), (False, 911.3)])
@pytest.mark.slow
def test_variances_of_the_central_difference_of_a_probability(common, variance):
    estimator, pair = mc.FiniteDifference(0.01, common=common), mc.Normal(jnp.zeros(2), 1.0)
    est = mc.sensitivity(
        KEY, lambda x, t: x.sum() > t, pair, 1.0, 2**23, estimator=estimator, method=PLAIN
    )
    assert_covers(est, -0.219695645)
    assert est.stderr**2 * (est.n // 2) == pytest.approx(variance, rel=0.04)


@pytest.mark.slow
def test_a_random_choice_by_score_common_variates_and_conditioning():
    def coin(t):
        return mc.Bernoulli(jnp.cos(t))

    def simulator(t):
        return mc.Simulator(lambda key: jax.random.uniform(key) < jnp.cos(t))

    def f(heads, t):
        return jnp.where(heads, 2.0, 3.0)

    summed = mc.rao_blackwellize(lambda x, y, t: f(y, t), lambda x, t: coin(t))
    for est in (
        mc.sensitivity(KEY, f, coin, 0.5, 2**16, estimator=mc.Score()),
        mc.sensitivity(KEY, f, simulator, 0.5, 2**20, estimator=mc.FiniteDifference(0.02)),
        mc.sensitivity(KEY, summed, UNIT(), 0.5, 16),
    ):
        assert_covers(est, np.sin(0.5), within=0.01)


@pytest.mark.slow
def test_the_score_of_a_rejection_sampler_needs_no_normalizer():
    def shifted_strata(t):
        return mc.Rejection(lambda x: -t * x, mc.Uniform(0.0, 1.0), 0.0)

    est = mc.sensitivity(KEY, lambda x, t: x, shifted_strata, 1.0, 2**15, estimator=mc.Score())
    assert_covers(est, np.e / (np.e - 1) ** 2 - 1, within=2e-3)


def test_the_gradient_to_a_bound():
    def half_line(p):
        return mc.Box(-np.inf, p["b"])

    est = mc.sensitivity(
        KEY, lambda x, p: jnp.exp(p["p"] * x), half_line, {"b": 1.5, "p": 2.0}, 2**16
    )
    assert_covers(est, {"b": 20.08553692, "p": 10.04276846}, within=1e-3)


@pytest.mark.parametrize(
    ("estimator", "advice"),
    [(mc.Score(), "move the support"), (mc.FiniteDifference(1e-8), "too small")],
)
@pytest.mark.slow
def test_an_estimator_that_does_not_apply_raises_or_is_flagged(estimator, advice):
    def run(b):
        return mc.sensitivity(
            KEY, lambda x, b: x, lambda b: mc.Uniform(0.0, b), b, 256, estimator=estimator
        )

    with pytest.raises(ValueError, match=advice):
        run(2.0)
    traced = jax.jit(run)(2.0)
    assert mc.Status.INVALID in flags(traced) and np.isnan(traced.value)


def test_a_forward_difference_of_code_that_jax_cannot_differentiate():
    def f(x, t):
        return jax.pure_callback(np.multiply, x, x, t, vmap_method="broadcast_all")

    est = mc.sensitivity(
        KEY, f, UNIT(), 2.0, 4096, estimator=mc.FiniteDifference(0.1, scheme="forward")
    )
    assert_covers(est, 0.5, within=1e-3)


@each_estimator
@pytest.mark.slow
def test_a_nan_value_has_no_plausible_gradient(estimator):
    est = mc.sensitivity(KEY, lambda x, t: jnp.log(x) + t, Z(), 1.0, 256, estimator=estimator)
    assert mc.Status.NONFINITE in flags(est)


def test_the_score_of_a_measure_that_is_part_lebesgue():
    def measure(p):
        return mc.Joint((mc.Box(0.0, 2.0), mc.Normal(p, 1.0)))

    est = mc.sensitivity(KEY, lambda x, p: x[1] > 1, measure, 0.0, 2**14, estimator=mc.Score())
    assert_covers(est, 2 * 0.241970725, within=0.01)


@pytest.mark.slow
def test_a_rejection_target_whose_support_moves_is_refused_by_both_routes():
    def cut(p):
        return mc.Rejection(lambda x: jnp.where(x < p, 0.0, -np.inf), mc.Uniform(0.0, 1.0), 0.0)

    with pytest.raises(TypeError, match="wrong"):
        jax.grad(lambda p: mc.expect(KEY, jnp.sin, cut(p), 64).value)(0.5)
    with pytest.raises(ValueError, match="move the support"):
        mc.sensitivity(KEY, jnp.add, cut, 0.5, 64, estimator=mc.Score())


def test_a_difference_evaluates_f_no_more_than_n_times():
    calls = []

    def f(x, t):
        jax.debug.callback(lambda *_: calls.append(1), x, t)
        return x * t

    controls = mc.Controls(lambda x, t: x, 0.5, coefficients=1.0)
    est = mc.sensitivity(
        KEY, f, UNIT(), 1.0, 8, estimator=mc.FiniteDifference(0.1), method=PLAIN, controls=controls
    )
    jax.effects_barrier()
    assert len(calls) == est.n == 8


@jax.custom_vjp
def reverse_only(x):
    return x**2


reverse_only.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))


def forward_only(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] ** 2), (0, x))[1]


@pytest.mark.fast
@pytest.mark.parametrize("estimator", [mc.Pathwise(), mc.Score()], ids=["pathwise", "score"])
@pytest.mark.parametrize(("square", "count"), [(reverse_only, 1), (forward_only, 2)])
def test_the_mode_of_differentiation_is_one_that_the_program_allows(square, count, estimator):
    est = mc.sensitivity(
        KEY,
        lambda x, p: x * square(p.sum()),
        lambda p: mc.Exponential(1 / square(p.sum())),
        jnp.ones(count) / count,
        2**12,
        estimator=estimator,
    )
    assert_covers(est, np.full(count, 4.0), within=0.4)


def test_a_program_that_allows_neither_mode_is_sent_to_finite_differences():
    with pytest.raises(TypeError, match="FiniteDifference"):
        mc.sensitivity(KEY, lambda x, p: forward_only(reverse_only(p * x)), mc.Box(0, 1), 1.0, 64)


def test_the_score_of_a_vector_of_normals():
    def law(t):
        return mc.Normal(jnp.zeros(4) + t, 1.0)

    est = mc.sensitivity(KEY, lambda z, t: z.sum(), law, 0.0, 2**10, estimator=mc.Score())
    assert_covers(est, 4.0, within=0.3)
