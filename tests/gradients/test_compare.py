import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.gradients.options import MARKET, STRIKE, call, digital, terminal
from tests.support import KEY, Z, assert_rate_at_most, over_keys


def marked(report):
    return {name for name, disagrees in report.disagrees.items() if disagrees}


@pytest.mark.slow
def test_pathwise_is_marked_at_a_jump_and_the_table_says_what_to_use():
    g = mc.rao_blackwellize(lambda x, y, t: 1.0, Z(), where=lambda x, y, t: x + y - t)
    pair = mc.Normal(jnp.zeros(2), 1.0)
    report = mc.compare_sensitivities(
        KEY, lambda x, t: x.sum() > t, pair, 1.0, 2**16, step=0.01, conditioned=(g, Z())
    )
    assert list(report.estimates) == [
        "pathwise",
        "independent",
        "common",
        "boundary",
        "conditioned",
    ]
    assert marked(report) == {"pathwise"}
    assert "Use boundary" in str(report) and "DISAGREES" in report._repr_html_()


@pytest.mark.long
def test_marks_over_many_keys():
    def marks(payoff):
        return over_keys(
            lambda k: mc.compare_sensitivities(k, payoff, Z(), MARKET, 2**15, step=0.05).disagrees,
            200,
        )

    spot = over_keys(
        lambda k: (
            mc.compare_sensitivities(
                k, lambda z, s: digital(z, MARKET | {"spot": s}), Z(), 100.0, 2**14, step=1.0
            ).disagrees
        ),
        200,
    )
    assert spot["pathwise"].mean() >= 0.95
    assert marks(digital)["pathwise"].mean() >= 0.95
    assert_rate_at_most(np.any(list(marks(call).values()), 0), 0.01)


@pytest.mark.slow
def test_score_joins_when_the_measure_moves():
    report = mc.compare_sensitivities(
        KEY, lambda s, p: s > STRIKE, terminal, MARKET, 2**16, step=0.05
    )
    assert "score" in report.estimates and marked(report) == {"pathwise"}


@pytest.mark.slow
def test_a_discrete_measure_has_no_pathwise_estimate():
    report = mc.compare_sensitivities(KEY, lambda x, p: x, mc.Bernoulli, 0.3, 2**14, step=0.05)
    assert marked(report) == {"pathwise"} and np.isnan(report.estimates["pathwise"].value)


@pytest.mark.slow
def test_a_wrong_conditioned_form_is_marked():
    wrong = (lambda x, t: t * jnp.ones_like(x), Z())
    report = mc.compare_sensitivities(
        KEY, lambda x, t: x > t, Z(), 0.0, 2**16, step=0.1, conditioned=wrong
    )
    assert marked(report) == {"pathwise", "conditioned"}
    with pytest.raises(TypeError, match="pair"):
        mc.compare_sensitivities(
            KEY, lambda x, t: x > t, Z(), 0.0, 2**16, step=0.1, conditioned=wrong[0]
        )


@pytest.mark.slow
def test_code_that_jax_cannot_differentiate_still_gets_its_differences():
    def f(x, t):
        return jax.pure_callback(np.multiply, x, x, t, vmap_method="broadcast_all")

    assert marked(mc.compare_sensitivities(KEY, f, Z(), 1.0, 256, step=0.1)) == {
        "pathwise",
        "boundary",
    }
