import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc
from jaxmc._statistics.reports import with_error
from jaxmc._statistics.status import explain
from tests.support import KEY, UNIT

pytestmark = pytest.mark.fast


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (105.3333, 0.4643, "105.33 ± 0.46"),
        (1.0, 0.0999, "1.00 ± 0.10"),
        (9.8659e-10, 1.2e-13, "(9.8659 ± 0.0012)e-10"),
        (float("nan"), float("nan"), "nan ± nan"),
    ],
)
def test_values_are_rounded_by_their_error(value, error, text):
    assert with_error(value, error) == text


def test_every_flag_has_a_cause_and_a_remedy():
    for flag in mc.Status:
        (line,) = explain(flag)
        assert line.startswith(flag.name) and line.count(". ") == 1 and line.endswith(".")


def test_flags_show_everywhere_and_labels_stay_text():
    est = mc.integrate(KEY, lambda x: {"<script>": x > 2}, UNIT(), 64)
    assert "NO_SIGNAL" in str(est) and "NO_SIGNAL" in est._repr_html_()
    assert "<script>" not in est._repr_html_() and "&lt;script&gt;" in est._repr_html_()
    with pytest.raises(mc.EstimateError, match="proposal="):
        est.check()


def test_batched_and_traced_estimates_can_be_shown():
    def run(key):
        est = mc.integrate(key, jnp.exp, UNIT(), 64)
        assert "Estimate" in str(est) and est._repr_html_() is None
        with pytest.raises(TypeError, match="outside jit"):
            est.check()
        return est

    batch = jax.vmap(run)(jax.random.split(KEY, 20))
    assert "and 8 more" in str(batch)
    with pytest.raises(AttributeError, match="immutable"):
        batch.value = 0
