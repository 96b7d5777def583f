import importlib
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxmc as mc
from jaxmc import plot
from tests.support import KEY, UNIT, Z, over_keys

HOSTILE = r"_cost in $\notacommand{$"


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()  # Bad mathematics in a label fails only here.
    pyplot.close(figure)


def integral(key):
    return mc.integrate(key, jnp.exp, UNIT(), 64, method=mc.Plain())


def test_running(ax):
    path = mc.running(KEY, jnp.exp, UNIT(), 1000, method=mc.Plain())
    assert plot.running(path, exact=np.e - 1, label=HOSTILE, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), path.value)
    assert len(ax.get_legend().get_texts()) == 2
    with pytest.raises(ValueError, match="running estimate"):
        plot.running(integral(KEY), ax=ax)


def test_convergence(ax):
    assert (
        plot.convergence({HOSTILE: ([1, 100], [1, -0.5])}, slopes=[-1], xlabel=HOSTILE, ax=ax) is ax
    )
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [[1, 0.5], [1, 0.01]])


def test_histogram(ax):
    assert plot.histogram(over_keys(integral, 100), ax=ax) is ax
    assert np.trapezoid(*ax.lines[0].get_data()[::-1]) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_the_bins_of_a_histogram(ax):
    edges = [-np.inf, -1, 0, 1, np.inf]
    est = mc.histogram(KEY, jnp.positive, Z(), 2**10, bins=edges)
    assert plot.histogram(est, bins=edges, exact=0.25, ax=ax) is ax
    line, band, _ = (patch.get_data() for patch in ax.patches)
    np.testing.assert_array_equal(line.edges, [-2, -1, 0, 1, 2])
    np.testing.assert_array_equal(line.values, est.value)
    np.testing.assert_array_equal([band.baseline, band.values], est.interval())
    with pytest.raises(ValueError, match="5 edges"):
        plot.histogram(est, bins=edges[1:], ax=ax)


@pytest.mark.slow
def test_sobol_indices(ax):
    est = mc.sobol_indices(
        KEY, lambda x: x[HOSTILE] * x["b"], mc.Joint({HOSTILE: Z(), "b": Z()}), 512
    )
    assert plot.sobol_indices(est, ax=ax) is ax
    expected = [est.value[kind][name] for kind in ("first", "total") for name in (HOSTILE, "b")]
    np.testing.assert_array_equal([bar.get_width() for bar in ax.patches], expected)
    with pytest.raises(ValueError, match="2 indices"):
        plot.sobol_indices(est, names=["one"], ax=ax)


def test_comparison(ax):
    assert plot.comparison(mc.compare(KEY, {HOSTILE: integral, "b": integral}, runs=3), ax=ax) is ax
    assert len(ax.patches) == 2


def test_sensitivities(ax):
    report = mc.compare_sensitivities(
        KEY, lambda x, p: x > p[HOSTILE], Z(), {HOSTILE: 0.0}, 4096, step=0.2
    )
    assert plot.sensitivities(report, exact=-0.4, ax=ax) is ax
    assert ax.get_yticklabels()[0].get_text() == "pathwise (disagrees)"


def test_points(ax):
    assert plot.points(np.eye(2), label=HOSTILE, ax=ax) is ax
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), np.eye(2))


def test_without_matplotlib_the_import_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "jaxmc.plot")
    with pytest.raises(ImportError, match=r"\[plot\]"):
        importlib.import_module("jaxmc.plot")
