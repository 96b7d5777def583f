"""The boundary term with the other estimators, keywords and transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from benchmarks.jumps import JUMPS, Jump, cdf, normals, pdf
from tests.support import KEY, Z, assert_covers, assert_unbiased

SUM, KEYS = JUMPS["sum"], jax.random.split(KEY, 16)


def lowered(f, transform=jax.grad):
    return jax.jit(transform(Jump(f, normals(), None, None).value(KEY, 256))).lower(0.3).as_text()


@pytest.mark.fast
@pytest.mark.parametrize(
    "f",
    [
        lambda z, t: jnp.where(z > 1, t, 0),
        lambda z, t: jnp.maximum(z - t, 0),
        lambda z, t: t * jnp.where(lax.stop_gradient(z > t), 1.0, 2.0),
        lambda z, t: z + t + lax.stop_gradient(jnp.round(z + t) - (z + t)),
        lambda z, t: jnp.where(z > t, z - t, 0.1 * (z - t)),
        lambda z, t: jax.scipy.stats.norm.cdf(z + t) + jax.nn.elu(z * t),
    ],
    ids=["still", "kink", "stopped", "straight_through", "seamless", "jax_itself"],
)
def test_without_a_moving_jump_there_is_no_search(f):
    loops = lowered(lambda z, t: z * t).count("stablehlo.while")
    assert lowered(f).count("stablehlo.while") == loops


@pytest.mark.fast
def test_without_a_moving_jump_the_default_does_the_work_of_pathwise():
    def work(estimator):
        def run(t):
            return mc.sensitivity(
                KEY, lambda z, t: jnp.where(z > 1, t, 0), Z(), t, 2**13, estimator=estimator
            )

        return jax.jit(run).lower(0.3).compile().cost_analysis()["flops"]

    assert work(mc.Boundary()) == pytest.approx(work(mc.Pathwise()), rel=1e-3)


@pytest.mark.fast
def test_a_custom_rule_is_taken_at_its_word():
    step = jax.custom_jvp(lambda x: jnp.where(x > 0, 1.0, 0.0))
    step.defjvps(lambda tangent, _, x: 3 * tangent)
    assert_covers(mc.sensitivity(KEY, lambda z, t: step(z + t), Z(), 0.3, 64), 3.0, within=1e-5)


@pytest.mark.slow
def test_a_switch_that_is_no_jump_adds_no_noise():
    knots = jnp.linspace(-3, 3, 7)
    jump = Jump(lambda z, t: jnp.interp(z + t, knots, knots**2), normals(), 0.3, None)
    default, pathwise = (
        jump.sensitivity(KEY, 2**10, estimator=e) for e in (mc.Boundary(), mc.Pathwise())
    )
    np.testing.assert_allclose(
        [default.value, default.stderr], [pathwise.value, pathwise.stderr], 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"method": mc.Vegas()},
        lambda: {
            "method": mc.Stratified(),
            "proposal": mc.Normal(jnp.ones(2), 1.5),
            "controls": mc.Controls(lambda x, t: x.sum() > 1, cdf(-(0.5**0.5))),
            "rtol": 0.03,
        },
    ],
    ids=["vegas", "everything"],
)
def test_grad_with_the_keywords(options):
    """The control is the integrand itself, which leaves the value with no jump at all."""
    slopes = lax.map(lambda key: jax.grad(SUM.value(key, 2**12, **options()))(1.0), KEYS)
    assert_unbiased(slopes, SUM.exact, slack=1e-5)
    assert np.std(slopes) < 0.03


@pytest.mark.slow
def test_sensitivity_with_the_keywords_under_vmap():
    def run(t):
        options = {"proposal": mc.Normal(jnp.ones(2), 1.5), "method": mc.Lattice(), "rtol": 1e-2}
        return SUM._replace(at=t).sensitivity(KEY, 2**14, **options)

    ts = np.array([1.0, 2.0], np.float32)
    assert_covers(jax.vmap(run)(ts), -pdf(ts / 2**0.5) / 2**0.5, within=2e-3)


@pytest.mark.slow
def test_a_jacobian_to_a_closure_a_bound_and_a_half_precision_argument():
    def value(p):
        def f(x, cut):
            return jnp.stack([x > p["closed"], x.astype(cut.dtype) > cut])

        return mc.integrate(KEY, f, mc.Box(0.0, p["bound"]), 2**12, args=(p["cut"],)).value

    slopes = jax.jacobian(value)({"closed": 0.5, "bound": 2.0, "cut": jnp.bfloat16(1.0)})
    # The points are even to one in n, and so are the choices among the switches.
    exact = {"closed": [-1, 0], "bound": [1, 1], "cut": [0, -1]}
    for name, slope in slopes.items():
        np.testing.assert_allclose(np.asarray(slope, float), exact[name], atol=0.02)


@pytest.mark.slow
def test_a_difference_from_a_baseline_at_the_same_threshold():
    def change(t):
        return mc.difference(KEY, lambda z: z > t, lambda z: z > 0.5, Z(), 64).value

    np.testing.assert_allclose(jax.jvp(change, (0.5,), (1.0,))[1], -pdf(0.5), rtol=3e-3)


@pytest.mark.slow
def test_the_edge_of_an_unnormalised_target():
    def both(key, t):
        def log_target(x):
            return jnp.where(x > t, -x * x / 2, -np.inf)

        given = log_target, mc.Normal(0.0, 2.0), 2**12
        mean = mc.self_normalized(key, lambda x: x, *given)
        return mean.value, mc.log_normalizer(key, *given).value

    mean, log_mass = lax.map(lambda key: jax.jacrev(both, 1)(key, 1.0), KEYS)
    hazard = pdf(1) / cdf(-1)
    assert_unbiased(mean, hazard * (hazard - 1), slack=1e-4)
    assert_unbiased(log_mass, -hazard, slack=1e-4)


@pytest.mark.slow
def test_memory_does_not_grow_with_n_and_accelerators_can_lower_it():
    def traced(n):
        return jax.jit(jax.grad(SUM.value(KEY, n))).trace(1.0)

    small, large = traced(2**22), traced(2**30)
    assert large.lower(lowering_platforms=("cuda", "tpu")).as_text().count("callback") == 0
    sizes = [each.lower().compile().memory_analysis().temp_size_in_bytes for each in (small, large)]
    assert sizes[1] < 1.1 * sizes[0]
