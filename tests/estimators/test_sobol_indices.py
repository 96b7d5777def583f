"""Sobol indices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.support import (
    FEWEST_KEYS,
    KEY,
    METHODS,
    Z,
    assert_calibrated,
    assert_covers,
    assert_unbiased,
    flags,
    over_keys,
    sampled,
)

ISHIGAMI = {
    "first": np.array([0.31390519, 0.44241114, 0]),
    "total": np.array([0.55758886, 0.44241114, 0.24368366]),
}


def ishigami(x, xp=jnp):
    return xp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * xp.sin(x[1]) ** 2


def angles():
    return mc.Uniform(jnp.full(3, -np.pi), np.pi)


@pytest.mark.parametrize("name", sampled(METHODS, ["sobol", "plain"]))
@pytest.mark.slow
def test_the_error_bars_cover_at_a_mean_of_a_thousand_deviations(name):
    def run(key):
        method = METHODS[name]
        return mc.sobol_indices(key, lambda x: 3720 + ishigami(x), angles(), 2**13, method=method)

    estimates = over_keys(run, 2 * FEWEST_KEYS)
    assert np.all(estimates.n <= 2**13)
    for kind, exact in ISHIGAMI.items():
        assert_calibrated(estimates[kind], exact)


@pytest.mark.slow
def test_it_is_more_accurate_than_scipy():
    samples, laws = 2**12, [stats.uniform(-np.pi, 2 * np.pi)] * 3
    ours = over_keys(lambda key: mc.sobol_indices(key, ishigami, angles(), 5 * samples).value, 16)
    theirs = [
        stats.sobol_indices(func=lambda x: ishigami(x, np), n=samples, dists=laws, rng=seed)
        for seed in range(16)
    ]
    for kind, exact in ISHIGAMI.items():
        others = np.array([getattr(own, f"{kind}_order") for own in theirs])
        assert np.mean((np.asarray(ours[kind]) - exact) ** 2) < np.mean((others - exact) ** 2)


@pytest.mark.slow
def test_pytrees_of_inputs_and_outputs_at_any_scale():
    def f(x):
        coin, z = x["coin"].astype(float), x["z"]
        return {
            "sums": jnp.stack([1e25 * (coin + z[0]), z[0] + 2 * z[1]]),
            "both": 1e-25 * coin * z[1],
        }

    inputs = mc.Joint({"coin": mc.Bernoulli(0.5), "z": mc.Normal(jnp.zeros(2), 1.0)})
    est = mc.sobol_indices(KEY, f, inputs, 2**14)
    sums = {"coin": np.array([0.2, 0]), "z": np.array([[0.8, 0], [0.2, 0.8]])}
    exact = {
        "first": {"sums": sums, "both": {"coin": 0, "z": np.array([0, 0.5])}},
        "total": {"sums": sums, "both": {"coin": 0.5, "z": np.array([0, 1])}},
    }
    assert jax.tree.map(np.shape, est.value) == jax.tree.map(np.shape, exact)
    assert_covers(est, exact, within=0.02)


def product(z):
    return z[0] + z[0] * z[1]


PRODUCT = {"first": np.array([0.5, 0]), "total": np.array([1, 0.5])}
OTHERS = {
    "a proposal": (mc.Normal(np.zeros(2), 1.0), mc.Normal(np.zeros(2), 1.5)),
    "a key": (mc.Joint([mc.Simulator(jax.random.normal), Z()]), None),
    "a mixture": (mc.Joint([mc.Mixture([1.0, 1.0], [Z(), Z()]), Z()]), None),
}


@pytest.mark.parametrize("name", sampled(OTHERS, ["a proposal", "a key"]))
@pytest.mark.slow
def test_inputs_that_have_no_expansion(name):
    measure, proposal = OTHERS[name]
    est = mc.sobol_indices(KEY, product, measure, 2**16, proposal=proposal)
    for kind, exact in PRODUCT.items():
        value, stderr = (np.array(own[kind]) for own in (est.value, est.stderr))
        assert np.all(np.abs(value - exact) < 4.5 * stderr) and np.all(stderr < 0.03)


@pytest.mark.slow
def test_outputs_that_have_no_indices_or_no_error_bar():
    def f(u):
        return jnp.stack([u[0], 1 + 0 * u[0], jnp.log(u[0] - 0.5), u[0] ** -0.45])

    est = mc.sobol_indices(KEY, f, mc.Uniform(jnp.zeros(2), 1.0), 2**15)["total"]
    assert_covers(est[0], np.array([1, 0]))
    assert mc.Status.NO_SIGNAL in flags(est[1]) and mc.Status.NONFINITE in flags(est[2])
    assert np.isnan(est.value[1:3]).all() and flags(est[3]) == mc.Status.HEAVY_TAIL


@pytest.mark.slow
def test_the_gradient():
    def slope(key):
        def index(a):
            inputs = mc.Normal(jnp.zeros(2), jnp.array([a, 1]))
            return mc.sobol_indices(key, jnp.sum, inputs, 2**12).value["first"][0]

        return jax.grad(index)(1.0)

    assert_unbiased(over_keys(slope, 16), 0.5)


def npd():
    return pytest.importorskip("numpyro.distributions")


DEPENDENT = {
    "normal": lambda: mc.MultivariateNormal(jnp.zeros(2), jnp.eye(2) + 1),
    "path": lambda: mc.Joint([Z(), mc.Brownian(jnp.arange(1.0, 3))]),
    "chain": lambda: mc.Chain(Z(), lambda x: mc.Normal(x, 1.0)),
    "mixture": lambda: mc.Mixture([1.0, 1.0], [mc.Normal(jnp.full(2, a), 1.0) for a in (0.0, 1.0)]),
    "simulator": lambda: mc.Simulator(lambda key: jax.random.normal(key, (2,))),
    "dirichlet": lambda: npd().Dirichlet(jnp.ones(3)),
    "one-hot": lambda: npd().Multinomial(3, jnp.ones(3) / 3),
}


@pytest.mark.parametrize("name", DEPENDENT)
def test_dependent_inputs_are_refused(name, their_promotion_rules):
    with pytest.raises(ValueError, match="independent inputs"):
        mc.sobol_indices(KEY, lambda x: 1.0, DEPENDENT[name](), 2**10)


@pytest.mark.parametrize("name", ["Laplace", "VonMises"])
@pytest.mark.slow
def test_a_batch_of_another_library_is_independent(name, their_promotion_rules):
    inputs = getattr(npd(), name)(jnp.zeros(2), 1.0)
    found = jax.eval_shape(lambda: mc.sobol_indices(KEY, jnp.sum, inputs, 2**8).value)
    assert found["first"].shape == (2,)


def test_other_refusals():
    with pytest.raises(ValueError, match="n >= 40"):
        mc.sobol_indices(KEY, ishigami, angles(), 39)
    with pytest.raises(TypeError, match="real numbers"):
        mc.sobol_indices(KEY, lambda x: jax.lax.complex(x, x), angles(), 2**10)
    with pytest.raises(ValueError, match="1,024 inputs"):
        mc.sobol_indices(KEY, jnp.sum, mc.Normal(np.zeros(1025), 1.0), 2**20)
