"""jaxmc inside the libraries that its users already have."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, assert_covers, compilations, flags

with warnings.catch_warnings(action="ignore"):
    names = "numpyro.distributions", "distrax", "equinox", "optax", "diffrax", "flax.nnx"
    numpyro, distrax, eqx, optax, diffrax, nnx = map(pytest.importorskip, names)

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("their_promotion_rules"),
]
COV = np.array([[2.0, 0.5], [0.5, 1.0]], np.float32)


# For a parameter t, a distribution and the sum of its means.
CONTINUOUS = {
    "numpyro normal": (lambda t: numpyro.Normal(t * jnp.ones(3), 1.0).to_event(1), lambda t: 3 * t),
    "numpyro expanded": (lambda t: numpyro.Exponential(t).expand([2, 2]), lambda t: 4 / t),
    "numpyro gamma": (lambda t: numpyro.Gamma(t, 2.0), lambda t: t / 2),
    "numpyro mvn": (lambda t: numpyro.MultivariateNormal(t * jnp.ones(2), COV), lambda t: 2 * t),
    "distrax normal": (lambda t: distrax.Normal(t * jnp.ones(3), 1.0), lambda t: 3 * t),
    "distrax uniform": (lambda t: distrax.Uniform(0.0, t), lambda t: t / 2),
    "distrax mvn": (
        lambda t: distrax.MultivariateNormalFullCovariance(t * jnp.ones(2), COV),
        lambda t: 2 * t,
    ),
}
DISCRETE = {
    "numpyro poisson": (lambda t: numpyro.Poisson(t), lambda t: t),
    "numpyro bernoulli": (lambda t: numpyro.Bernoulli(t * jnp.ones(2) / 4), lambda t: t / 2),
    "distrax categorical": (
        lambda t: distrax.Categorical(probs=jnp.stack([1 - t / 2, t / 2])),
        lambda t: t / 2,
    ),
}


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.slow
def test_gradients_reach_a_continuous_distribution(name):
    make, mean = CONTINUOUS[name]
    assert_covers(
        mc.sensitivity(KEY, lambda x, t: x.sum(), make, 1.5, 2**13),
        jax.grad(mean)(1.5),
        within=0.02,
    )


@pytest.mark.parametrize("name", DISCRETE)
@pytest.mark.slow
def test_gradients_reach_a_discrete_distribution(name):
    make, mean = DISCRETE[name]
    est = mc.sensitivity(KEY, lambda x, t: x.sum(), make, 1.5, 2**13, estimator=mc.Score())
    assert_covers(est, jax.grad(mean)(1.5), within=0.03)
    est = mc.sensitivity(KEY, lambda x, t: x.sum(), make, 1.5, 2**13)
    assert_covers(est, jax.grad(mean)(1.5), within=0.03)


@pytest.mark.slow
def test_an_inverse_cdf_brings_every_method_and_a_bad_scale_is_invalid():
    assert_covers(
        mc.expect(KEY, jnp.cos, numpyro.Normal(), 2**14, method=mc.Lattice()),
        np.exp(-0.5),
        within=1e-3,
    )
    for library in (numpyro, distrax):
        est = jax.jit(
            lambda s, library=library: mc.expect(KEY, jnp.cos, library.Normal(0.0, s), 64)
        )(-1.0)
        assert flags(est) == mc.Status.INVALID


def test_an_equinox_module_as_integrand_and_as_params():
    net, inputs = (
        eqx.nn.MLP(2, "scalar", 4, 1, activation=jnp.tanh, key=KEY),
        mc.Normal(jnp.zeros(2), 1.0),
    )
    slopes = eqx.filter_jit(eqx.filter_grad(lambda net: mc.expect(KEY, net, inputs, 4096).value))(
        net
    )
    est = eqx.filter_jit(mc.sensitivity)(KEY, lambda x, net: net(x), inputs, net, 4096)
    for a, b in zip(jax.tree.leaves(slopes), jax.tree.leaves(est.value), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)
    assert slopes.layers[1].bias == pytest.approx(1)


def test_an_optax_loop_compiles_once():
    import chex

    optimizer = optax.sgd(0.3)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(loc, state, key):
        slope = jax.grad(
            lambda m: mc.expect(key, lambda x: (x - 3) ** 2, mc.Normal(m, 1.0), 1024).value
        )(loc)
        updates, state = optimizer.update(slope, state)
        return optax.apply_updates(loc, updates), state

    loc = jnp.zeros(())
    state = optimizer.init(loc)
    for key in jax.random.split(KEY, 20):
        loc, state = step(loc, state, key)
    assert loc == pytest.approx(3, abs=0.03)


@pytest.mark.slow
def test_a_diffrax_solve_inside_the_integrand():
    def f(rate, start):
        term = diffrax.ODETerm(lambda t, y, _: -rate * y)
        control = diffrax.PIDController(rtol=1e-5, atol=1e-7)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, 1.0, 0.1, start, stepsize_controller=control
        ).ys[0]

    result = jax.value_and_grad(lambda y: mc.integrate(KEY, f, UNIT(), 512, args=(y,)).value)(2.0)
    np.testing.assert_allclose(result, np.array([2, 1]) * (1 - 1 / np.e), rtol=3e-3)


@pytest.mark.slow
def test_the_sensitivity_of_a_diffrax_solve_to_one_parameter_compiles_once():
    def f(rate, start):
        term = diffrax.ODETerm(lambda t, y, _: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, start).ys[0]

    mc.sensitivity(KEY, f, UNIT(), 1.0, 512)
    with compilations() as compiled:
        estimate = mc.sensitivity(KEY, f, UNIT(), 2.0, 512)
    assert_covers(estimate, 1 - 1 / np.e, within=1e-3)
    assert not compiled


class Settings:
    k = 1.0


class Scale(eqx.Module):
    weight: jax.Array

    def __call__(self, x):
        return Settings.k * self.weight * x


def test_a_global_that_an_equinox_module_reads_is_never_stale():
    f = Scale(jnp.asarray(2.0))
    for Settings.k in (1.0, 2.0):
        assert_covers(mc.integrate(KEY, f, UNIT(), 1024), Settings.k, within=0.01)


def test_a_flax_module_updated_in_place_is_never_stale():
    class Line(nnx.Module):
        def __init__(self):
            self.slope = nnx.Param(jnp.asarray(1.0))

        def __call__(self, x):
            return 2 * self.slope[...] * x

    line = Line()
    through = mc.InverseCDF(line)
    for k in (1.0, 2.0):
        line.slope[...] = k
        with compilations() as compiled:
            estimates = [mc.integrate(KEY, f, UNIT(), 1024) for f in (line, lambda x: line(x))]
            estimates.append(mc.expect(KEY, jnp.positive, through, 1024))
        for estimate in estimates:
            assert_covers(estimate, k, within=0.01)
    assert not compiled


class Shift(numpyro.transforms.Transform):
    def __call__(self, x):
        return x + Settings.k

    def _inverse(self, y):
        return y - Settings.k

    def log_abs_det_jacobian(self, x, y, intermediates=None):
        return jnp.zeros_like(x)

    def tree_flatten(self):
        return (), ((), {})


def shifted(by):
    shift = distrax.Lambda(lambda x: x + by(), lambda y: y - by())
    return distrax.Transformed(distrax.Normal(0.0, 1.0), shift)


@pytest.mark.parametrize(
    "make",
    [
        lambda: shifted(lambda: Settings.k),
        lambda: numpyro.TransformedDistribution(numpyro.Normal(), Shift()),
    ],
    ids=["distrax", "numpyro"],
)
def test_a_bijector_is_never_stale(make):
    measure = make()
    for Settings.k in (1.0, 2.0, 3.0):
        with compilations() as compiled:
            estimate = mc.expect(KEY, jnp.positive, measure, 4096)
        assert_covers(estimate, Settings.k, within=0.02)
    assert not compiled


def test_a_sweep_over_a_float_in_a_distrax_bijector_stops_compiling():
    for shift in (1.0, 2.0, 3.0):
        measure = distrax.Transformed(distrax.Normal(0.0, 1.0), distrax.ScalarAffine(shift, 2.0))
        with compilations() as compiled:
            estimate = mc.expect(KEY, jnp.positive, measure, 4096)
        assert_covers(estimate, shift)
    assert not compiled


def test_a_gradient_reaches_what_a_bijector_closes_over_and_compiles_once():
    slope = jax.grad(lambda t: mc.expect(KEY, jnp.positive, shifted(lambda: t**2), 64).value)
    slope(1.0)
    with compilations() as compiled:
        assert float(slope(3.0)) == pytest.approx(6)
    assert not compiled


def test_a_librarys_own_distribution_is_not_traced_again(monkeypatch):
    mc.expect(KEY, jnp.positive, numpyro.Gamma(2.0, 1.0), 1024)
    for name in ("sample", "icdf", "cdf", "log_prob"):
        monkeypatch.setattr(numpyro.Gamma, name, None)
    other = numpyro.Gamma(3.0, 2.0)
    with compilations() as compiled:
        estimate = mc.expect(KEY, jnp.positive, other, 1024)
    assert_covers(estimate, 1.5)
    assert not compiled


def test_a_users_scalar_distribution_can_be_truncated_to_bounds_of_any_shape():
    class Own(numpyro.Normal):
        pass

    halves = mc.Truncated(Own(), np.array([0.0, -np.inf]), np.array([np.inf, 0.0]))
    expected = np.array([1, -1]) * (2 / np.pi) ** 0.5
    assert_covers(mc.expect(KEY, jnp.positive, halves, 4096), expected, within=0.01)
