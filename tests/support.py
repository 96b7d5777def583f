"""Checks with thresholds from theory. `project/test_checks.py` shows what they catch."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc

KEY = jax.random.key(0)
# The chance of a false alarm: in a check of one estimate, of which there are hundreds; and in one
# over many keys.
RISK, STUDY_RISK = 1e-4, 1e-3
FEWEST_KEYS = 32  # With so many, an error bar of half the true size fails nineteen times in twenty.
SIGMAS = stats.norm.isf(RISK / 2)
UNIT, Z = (lambda: mc.Box(0.0, 1.0)), (lambda: mc.Normal(0.0, 1.0))
METHODS = {
    "plain": mc.Plain(),
    "antithetic": mc.Antithetic(),
    "stratified": mc.Stratified(),
    "optimal": mc.Stratified(allocation="optimal"),
    "latin": mc.LatinHypercube(),
    "sobol": mc.Sobol(),
    "lattice": mc.Lattice(),
    "vegas": mc.Vegas(),
    "vegas_sobol": mc.Vegas(mc.Sobol()),
    "auto": mc.Auto(),
    "preintegrated": mc.Preintegrated(),
}


def sampled(cases, kept):
    """Parameters for `cases`, of which CI runs only those in `kept`."""
    rows = ((case, case if isinstance(case, tuple) else (case,)) for case in cases)
    return [
        pytest.param(*row, marks=[pytest.mark.exhaustive] * (case not in kept))
        for case, row in rows
    ]


def cube(dim):
    return mc.Box(jnp.zeros(dim), 1.0)


def over_keys(function, count):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles within the block."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def flags(estimate):
    return mc.Status(int(estimate.status))


def assert_covers(estimate, exact, *, within=None, slack=0.0, ok=True):
    """The exact value lies in a very wide interval, whose standard error is at most `within`."""
    assert not ok or np.all(estimate.ok), estimate
    low, high = estimate.interval(1 - RISK)
    for a, b, truth in zip(*map(jax.tree.leaves, (low, high, exact)), strict=True):
        assert np.all((np.asarray(a) - slack <= truth) & (truth <= np.asarray(b) + slack)), (
            estimate,
            exact,
        )
    if within is not None:
        assert all(np.all(error <= within) for error in jax.tree.leaves(estimate.stderr)), estimate


def assert_rate_at_most(events, rate):
    events = np.asarray(events)
    most = stats.binom.isf(STUDY_RISK, events.size, rate)
    assert most <= (rate + 0.3) * events.size, "Too few runs for this check to mean anything."
    assert events.sum() <= most, events.mean()


def misses(estimates, exact):
    low, high = estimates.interval()
    return ~((np.asarray(low) <= exact) & (exact <= np.asarray(high)))


def assert_calibrated(estimates, exact, rate=0.07):
    """Along a first axis of keys, the error bars are at least as wide as those that miss at `rate`.

    Counting misses takes a hundred keys to catch much. So the errors are also taken as normal
    scores, whose squares sum to a χ². They are clipped, so that one far run does not decide.
    """
    errors = (np.asarray(estimates.value, float) - exact) / np.asarray(estimates.stderr, float)
    scores = stats.norm.isf(stats.t.sf(np.abs(errors), np.asarray(estimates.diagnostics.dof)))
    keys, slack = len(scores), (stats.norm.isf(0.025) / stats.norm.isf(rate / 2)) ** 2
    assert keys >= FEWEST_KEYS
    squares = np.minimum(scores**2, 12).sum(0)
    assert np.all(squares <= slack * stats.chi2.isf(STUDY_RISK, keys)), squares / keys
    assert_rate_at_most(misses(estimates, exact), rate)


def assert_nominal(estimates, exact):
    """The 95% intervals miss neither too often nor too seldom."""
    assert_rate_at_most(misses(estimates, exact), 0.05)
    assert_rate_at_most(~misses(estimates, exact), 0.95)


def assert_unbiased(values, exact, slack=0.0):
    values = np.asarray(values, float)
    assert len(values) >= 16, "Too few runs for this check to mean anything."
    errors = stats.t.isf(STUDY_RISK / 2 / values[0].size, len(values) - 1)
    margin = errors * values.std(0, ddof=1) / len(values) ** 0.5
    assert np.all(np.abs(values.mean(0) - exact) <= margin + slack), (values.mean(0), exact)


def assert_honest(estimates, exact):
    """Unbiased, and with error bars that are neither too narrow nor twice too wide."""
    values, claimed = np.asarray(estimates.value, float), np.asarray(estimates.stderr, float) ** 2
    assert_unbiased(values, exact)
    assert_calibrated(estimates, exact)
    least = stats.chi2.ppf(STUDY_RISK, len(values)) / 2
    assert np.all(((values - exact) ** 2).sum(0) >= least * claimed.mean(0))


def assert_variance(estimate, variance, samples=None):
    """The variance per sample, to within the noise that the samples' own kurtosis implies."""
    samples = samples or estimate.n
    # The diagnostic count is too large when large, so kurtosis 10 is the least assumed.
    noise = max(1 / float(estimate.diagnostics.effective_count), 10 / samples) ** 0.5
    np.testing.assert_allclose(
        float(estimate.stderr) ** 2 * samples, variance, rtol=SIGMAS * noise + 1e-3
    )
