"""Far tails and narrow slices keep their digits, and so do their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.support import KEY, assert_covers

N = 2**14
# Rows of (loc, scale, lower, upper).
NORMALS = np.array(
    [
        [2, 1e-2, 0, 1],
        [2, 1e-4, 0, 1],
        [-1, 1e-4, 0, np.inf],
        [2, 0.2, -np.inf, 1],
        [0, 1, 100, 100.01],
        [0.3, 1e4, 0, 1],
        [0.3, 1, 0, 1],
    ],
    np.float32,
)


def exact(log_pdf, parameters, lower, upper, start, stop):
    """The mean, and its derivatives in the parameters and bounds, as covariances in float64."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x = start + (stop - start) * (nodes + 1) / 2
    peak = log_pdf(x, *parameters).max()
    masses = weights * np.exp(log_pdf(x, *parameters) - peak) * (stop - start) / 2
    shares = masses / masses.sum()
    mean = shares @ x
    steps = np.array(parameters) + 1e-30j * np.eye(len(parameters))
    scores = [log_pdf(x, *step).imag / 1e-30 for step in steps]
    ends = [
        abs(end - mean) * np.exp(log_pdf(end, *parameters) - peak) / masses.sum()
        if end in (start, stop)
        else 0.0
        for end in (lower, upper)
    ]
    return mean, [shares @ ((x - mean) * (s - shares @ s)) for s in scores] + ends


def exact_normal(row):
    loc, scale, lower, upper = map(float, row)
    centre = np.clip(loc, lower, upper)
    reach = 50 * scale / max(abs(centre - loc) / scale, 1)
    window = max(lower, centre - reach), min(upper, centre + reach)
    return exact(lambda x, m, s: -(((x - m) / s) ** 2) / 2, (loc, scale), lower, upper, *window)


def assert_digits(est, expected):
    """To its error bar, which is a small share of it, or else to 30 roundings."""
    slack = 30 * np.finfo(np.float32).eps * np.abs(expected) + 1e-30
    assert_covers(est, expected, slack=slack, within=2e-3 * np.abs(expected) + 1e-30, ok=False)
    assert not np.any(est.status & ~np.int32(mc.Status.NO_SIGNAL))


@pytest.mark.slow
def test_the_mean_of_a_truncated_normal_and_its_derivatives_in_all_four_parameters():
    def measure(p):
        return mc.Truncated(mc.Normal(p[0], p[1]), p[2], p[3])

    for row in NORMALS:
        mean, slopes = exact_normal(row)
        assert_digits(mc.expect(KEY, jnp.positive, measure(row), N), mean)
        assert_digits(mc.sensitivity(KEY, lambda x, p: x, measure, row, N), np.array(slopes))


@pytest.mark.slow
def test_first_and_second_derivatives_by_grad_where_only_some_components_are_far_out():
    scales = np.float32([1e-2, 1e-4, 1e3, 1])

    def total(locs):
        return mc.expect(KEY, jnp.sum, mc.Truncated(mc.Normal(locs, scales), 0.0, 1.0), N).value

    def slopes(loc):
        return np.array([exact_normal((loc, scale, 0, 1))[1][0] for scale in scales])

    first, second = jax.jit(lambda t: jax.jvp(jax.grad(total), (t,), (jnp.ones(4),)))(
        jnp.full(4, 2.0, "float32")
    )
    # The variate is at worst exponential, so that even Plain's relative error would be N**-0.5.
    np.testing.assert_allclose(first, slopes(2.0), rtol=N**-0.5)
    bends = (slopes(2.001) - slopes(1.999)) / 0.002
    np.testing.assert_allclose(second, bends, rtol=N**-0.5, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "log_pdf", "rows"),
    [
        (
            lambda t: mc.LogNormal(t, 0.01),
            lambda x, t: -(((np.log(x) - t) / 0.01) ** 2) / 2 - np.log(x),
            [(1.0, 0.0, 1.0, 0.995, 1.0)],
        ),
        (
            mc.Exponential,
            lambda x, rate: -rate * x,
            [(1e-6, 1.0, 2.0, 1.0, 2.0), (1.0, 1e5, np.inf, 1e5, 1e5 + 50)],
        ),
        (
            lambda rate: mc.Gamma(3.0, rate),
            lambda x, rate: 2 * np.log(x) - rate * x,
            [(1.0, 1e5, np.inf, 1e5, 1e5 + 50), (1.0, 1.0, 1 + 2**-10, 1.0, 1 + 2**-10)],
        ),
    ],
    ids=["lognormal", "exponential", "gamma"],
)
def test_other_families_keep_the_digits_of_a_derivative(family, log_pdf, rows):
    def measure(p):
        return mc.Truncated(family(p[0]), p[1], p[2])

    for row in rows:
        est = mc.sensitivity(KEY, lambda x, p: x, measure, np.float32(row[:3]), N)
        expected = np.array(exact(log_pdf, row[:1], *row[1:])[1])
        assert_covers(est, expected, slack=1e-5 * np.abs(expected), ok=False)
        assert est.stderr[0] < 2e-3 * abs(expected[0])


def test_the_density_and_both_tails_far_out(dtype):
    law = mc.Truncated(mc.Normal(np.array(-1000.0, dtype), 1.0), 0.0, np.inf)
    reference = stats.truncnorm(1000, np.inf, -1000)
    x = np.array([1e-5, 1e-3, 2e-2, 6e-2], dtype)

    @jax.jit
    @jax.vmap
    def at(x):
        below, above = (law._log_tail(x, jnp.array(upper)) for upper in (False, True))
        return law._log_pdf(x), below, above, law._tail_quantile(above, jnp.array(True))

    log_pdf, below, above, back = at(x)
    # SciPy's own logarithms are differences of numbers near 5e5.
    close = {"rtol": 30 * np.finfo(dtype).eps, "atol": max(1e-7, 30 * np.finfo(dtype).eps)}
    np.testing.assert_allclose(log_pdf, reference.logpdf(x.astype(float)), **close)
    np.testing.assert_allclose(below, reference.logcdf(x.astype(float)), **close)
    np.testing.assert_allclose(above, reference.logsf(x.astype(float)), **close)
    np.testing.assert_allclose(back, x, rtol=30 * np.finfo(dtype).eps)
