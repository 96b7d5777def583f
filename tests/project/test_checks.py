"""The statistical checks pass what is right, and catch an error bar of half its true size."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from tests.support import FEWEST_KEYS, assert_calibrated, assert_honest, assert_rate_at_most


def runs(random, keys, factor, bias=0.0):
    """Means of 32 normal replicates about `bias` standard errors, with bars `factor` times true."""
    replicates = random.normal(size=(keys, 32))
    value, stderr = replicates.mean(1) + bias / 32**0.5, factor * stats.sem(replicates, 1)
    half = stats.t.isf(0.025, 31) * stderr
    return SimpleNamespace(
        value=value,
        stderr=stderr,
        diagnostics=SimpleNamespace(dof=np.full(keys, 31)),
        interval=lambda: (value - half, value + half),
    )


def failures(check, *recipe):
    random, count = np.random.default_rng(0), 0
    for _ in range(200):
        try:
            check(runs(random, *recipe), 0.0)
        except AssertionError:
            count += 1
    return count / 200


@pytest.mark.parametrize("check", [assert_calibrated, assert_honest])
def test_the_fewest_keys_tell_a_halved_error_bar_from_a_right_one(check):
    assert failures(check, FEWEST_KEYS, 1.0) <= 0.01
    assert failures(check, FEWEST_KEYS, 0.5) >= 0.9


def test_a_bias_of_one_error_and_a_bar_three_times_too_wide_are_caught():
    assert failures(assert_honest, FEWEST_KEYS, 1.0, 1.0) >= 0.9
    assert failures(assert_honest, FEWEST_KEYS, 3.0) >= 0.9


def test_too_few_runs_are_refused():
    with pytest.raises(AssertionError, match="Too few"):
        assert_rate_at_most([False] * 6, 0.05)
