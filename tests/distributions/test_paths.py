"""Brownian paths, and normals by their principal components. A draw is linear in its variates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmc as mc
from tests.support import (
    KEY,
    assert_covers,
    assert_honest,
    assert_unbiased,
    compilations,
    flags,
    over_keys,
)

CONSTRUCTIONS = ["pca", "bridge", "steps"]
UNEVEN = np.array([0.1, 0.15, 0.5, 0.55, 1.3, 2.0, 2.1])
COV = np.array([[2.0, -0.6], [-0.6, 0.5]])


@jax.jit
def factor_of(measure):
    read = measure._read()
    draw = lambda z: read._from_normals(z).draw.x.ravel()
    return jax.jacfwd(draw)(jnp.zeros(read._space.dim))


def assert_factors(measure, cov, *, principal):
    factor, eps = np.asarray(factor_of(measure), float), np.finfo(measure._space.dtype).eps
    scales = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    assert np.all(np.abs(factor @ factor.T - cov) <= 64 * eps * scales)
    if principal:
        wanted = np.linalg.eigvalsh(cov)[::-1]
        np.testing.assert_allclose(factor.T @ factor, np.diag(wanted), atol=64 * eps * wanted[0])


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize(
    "times", [UNEVEN, np.arange(1, 8) / 7, np.arange(7) / 6], ids=["uneven", "even", "from 0"]
)
def test_a_path_has_the_covariance_of_brownian_motion(construction, times, dtype):
    path = mc.Brownian(times, construction=construction)
    cov = np.minimum.outer(times, times)
    assert_factors(path, cov, principal=construction == "pca")


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_correlated_components_their_density_and_the_way_back(construction, x64):
    path = mc.Brownian(UNEVEN, cov=COV, construction=construction)
    cov = np.kron(np.minimum.outer(UNEVEN, UNEVEN), COV)
    assert_factors(path, cov, principal=False)
    z = np.random.default_rng(0).normal(size=14)
    x = (factor_of(path) @ z).reshape(7, 2)
    exact = stats.multivariate_normal(cov=cov).logpdf(x.ravel())
    np.testing.assert_allclose(path.log_prob(x), exact)
    np.testing.assert_allclose(jax.jit(lambda x: path._read()._to_normals(x))(x), z)


def test_the_bridge_draws_the_end_first():
    factor = factor_of(mc.Brownian(UNEVEN, construction="bridge"))
    np.testing.assert_allclose(factor[-1], np.eye(7)[0] * 2.1**0.5, atol=1e-6)


def test_many_dates_keep_the_law_and_nearly_the_leading_component():
    times = np.arange(1, 602) / 601
    path, cov = mc.Brownian(times), np.minimum.outer(times, times)
    assert_factors(path, cov, principal=False)
    leading = np.sum(factor_of(path)[:, 0] ** 2)
    np.testing.assert_allclose(leading, np.linalg.eigvalsh(cov)[-1], rtol=1e-4)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_the_set_up_is_linear_in_the_dates(construction):
    def read(times):
        return mc.Brownian(times, construction=construction)._read()

    text = jax.jit(read).lower(jnp.zeros(10**5)).as_text()
    assert "100000x100000" not in text
    assert ("syevd" in text) == (construction == "pca")


def geometric_call(w, times=np.arange(1, 65, dtype=np.float32) / 64):  # noqa: B008
    return np.exp(-0.05).item() * jnp.maximum(
        100 * jnp.exp((0.03 * times + 0.2 * w).mean()) - 100, 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("construction", ["pca", "bridge"])
def test_the_error_bar_of_an_asian_call_is_honest(construction):
    path = mc.Brownian(np.arange(1, 65) / 64, construction=construction)
    estimates = over_keys(lambda key: mc.expect(key, geometric_call, path, 2**12), 200)
    assert_honest(estimates, 5.6204344)
    assert np.median(estimates.diagnostics.variance_reduction) > 100


@pytest.mark.parametrize("construction", ["pca", "bridge"])
def test_gradients_reach_the_times_and_the_covariance(construction):
    """E W₁(s)·W₂(t) is s·cov[0, 1] for s < t."""

    def value(times, cov):
        path = mc.Brownian(times, cov=cov, construction=construction)
        return mc.expect(KEY, lambda w: w[1, 0] * w[2, 1], path, 2**14).value

    by_times, by_cov = jax.grad(value, (0, 1))(jnp.array([0.2, 0.5, 1.0]), jnp.asarray(COV))
    # Each is the mean of products of normals, with a deviation under 3: this is 5σ for Plain.
    np.testing.assert_allclose(by_times, [0, -0.6, 0], atol=0.12)
    np.testing.assert_allclose(by_cov, [[0, 0.25], [0.25, 0]], atol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [mc.Boundary(), mc.Score(), mc.FiniteDifference(0.01)])
def test_the_theta_of_a_digital(estimator):
    path = lambda t: mc.Brownian(t * jnp.arange(1.0, 5.0) / 4)
    est = mc.sensitivity(KEY, lambda w, t: w[-1] > 1, path, 1.0, 2**14, estimator=estimator)
    assert_covers(est, stats.norm.pdf(1) / 2, within=0.04, slack=1e-5)  # A difference has 0.027.


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({"times": 1.0}, "vector of times"),
        ({"times": [1.0, 0.5]}, "rise"),
        ({"times": [-1.0, 0.5]}, "rise"),
        ({"times": [0.5, np.nan]}, "rise"),
        ({"times": [1.0], "cov": [1.0, 2.0]}, "jnp.diag"),
        ({"times": [1.0], "construction": "cholesky"}, "'bridge'"),
    ],
)
def test_a_bad_path_is_refused(arguments, match):
    with pytest.raises(ValueError, match=match):
        mc.Brownian(**arguments)


def test_under_jit_a_bad_path_is_flagged_and_new_values_compile_nothing():
    @jax.jit
    def run(times, cov):
        return mc.expect(KEY, jnp.sum, mc.Brownian(times, cov=cov), 256)

    assert run(UNEVEN, COV).ok
    with compilations() as seen:
        cases = (UNEVEN[::-1], COV), (UNEVEN, COV - np.eye(2)), (UNEVEN, np.triu(COV))
        assert [flags(run(*case)) for case in cases] == 3 * [mc.Status.INVALID]
    assert not seen


def pca(cov):
    return mc.MultivariateNormal(jnp.zeros(len(cov)), cov, factor="pca")


@given(st.integers(0, 2**32), st.integers(1, 5), st.floats(0, 6))
def test_a_covariance_of_any_rank_and_scales_is_factored(seed, rank, decades):
    random = np.random.default_rng(seed)
    loadings = random.normal(size=(5, rank)) * 10 ** random.uniform(-decades, decades, (5, 1))
    assert_factors(pca(loadings @ loadings.T), loadings @ loadings.T, principal=True)
    normal = mc.MultivariateNormal(jnp.zeros(5), loadings @ loadings.T)
    assert_factors(normal, loadings @ loadings.T, principal=False)


def test_a_small_eigenvalue_beside_a_large_one_is_kept():
    factor = np.asarray(factor_of(pca(np.ones((100, 100)) + 2.0**-16 * np.eye(100))), float)
    np.testing.assert_allclose(np.sum((factor[0] - factor[1]) ** 2), 2.0**-15, rtol=0.05)


def test_a_singular_normal_stays_on_its_line_and_has_no_density():
    normal = pca(np.array([[1.0, 2.0, 0.0], [2.0, 4.0, 0.0], [0.0, 0.0, 0.0]]))
    x = mc.sample(KEY, normal, 100)
    np.testing.assert_allclose(x, x[:, :1] * np.array([[1, 2, 0]], np.float32), atol=1e-5)
    assert np.std(x[:, 0]) > 0.5 and np.isnan(normal.log_prob(x[0]))


@pytest.mark.slow
@pytest.mark.parametrize("factor", ["cholesky", "pca"])
def test_candidates_that_coincide_share_their_gradient(factor):
    """The mean of the greatest of y₀ = y₁ and y₂ is √((1 − ρ)/π), for their correlation ρ."""

    def best(x, key):
        cov = jnp.exp(-((x[:, None] - x[None]) ** 2) / 2)
        normal = mc.MultivariateNormal(jnp.zeros(3), cov, factor=factor)
        return mc.expect(key, jnp.max, normal, 1024).value

    values, slopes = over_keys(lambda k: jax.value_and_grad(best)(jnp.array([0.0, 0, 1]), k), 32)
    exact = (-np.expm1(-0.5) / np.pi) ** 0.5
    slope = np.exp(-0.5) / (2 * np.pi * exact)
    assert_unbiased(values, exact, slack=1e-3)
    assert_unbiased(slopes, np.array([-0.5, -0.5, 1]) * slope, slack=1e-3)
    assert np.all(slopes.std(0) < 0.03)


def test_a_small_variable_that_never_matters_has_no_gradient():
    def mean(cov):
        return mc.expect(KEY, lambda x: x[0] * x[2], pca(cov), 64).value

    slopes = jax.jit(jax.grad(mean))(jnp.array([[1, 0, 0.99], [0, 1e-6, 0], [0.99, 0, 1]]))
    np.testing.assert_allclose(slopes[1], 0, atol=1e-3)


def test_the_default_factor_is_choleskys_with_its_derivative():
    def both(factor):
        return jax.jvp(factor, (jnp.asarray(COV, np.float32),), (jnp.array([[1.0, 2], [2, 3]]),))

    ours = both(lambda cov: mc.MultivariateNormal(jnp.zeros(2), cov)._components.factor)
    np.testing.assert_allclose(ours, both(jnp.linalg.cholesky), rtol=1e-5, atol=1e-6)


def test_two_derivatives_are_exact_at_repeated_eigenvalues(x64):
    def square(rho):
        factor = pca(rho + (1 - rho) * jnp.eye(4))._components.factor
        return (factor @ factor.T)[0, 1] ** 2 + (factor @ factor.T)[2, 2]

    both = jax.jit(lambda rho: (jax.grad(square)(rho), jax.hessian(square)(rho)))
    for rho in (0.0, 0.3):
        np.testing.assert_allclose(both(rho), [2 * rho, 2], atol=1e-12)


@pytest.mark.slow
def test_derivatives_at_a_singular_covariance():
    """One that keeps the rank is precise. One that leaves it is noisy, and says so."""

    def normal(p):
        return pca(jnp.array([[1.0, p[0] * p[1]], [p[0] * p[1], p[0] ** 2]]))

    est = mc.sensitivity(KEY, lambda x, p: x[0] * x[1], normal, (2.0, 1.0), 2**16)
    assert_covers(est, (1.0, 2.0))
    assert est.stderr[0] < 1e-3


@pytest.mark.slow
def test_the_evidence_under_a_singular_prior_has_its_gradient():
    def log_evidence(scale):
        prior = mc.Joint((pca(scale**2 * jnp.ones((2, 2))), mc.Uniform(0.0, scale)))
        return mc.evidence(KEY, lambda x: -(x[0].mean() ** 2) / 2, prior, 2**14).value

    value, slope = jax.value_and_grad(log_evidence)(1.0)
    np.testing.assert_allclose([value, slope], [-np.log(2) / 2, -0.5], atol=0.03)
