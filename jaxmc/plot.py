"""Plots of estimates. Each function draws on `ax`, or on a new figure, and returns the axes.

This module needs Matplotlib, which the `plot` extra installs. Labels are shown as plain text.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc._analysis.compare import Comparison
from jaxmc._gradients.compare import SensitivityReport
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.reports import entries

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "jaxmc.plot needs Matplotlib. Install the extra: pip install '.[plot]' in a clone."
    ) from error

__all__ = [
    "comparison",
    "convergence",
    "histogram",
    "levels",
    "points",
    "running",
    "sensitivities",
    "sobol_indices",
]

_INK, _ALARM = "0.25", "#d55e00"


def _axes(ax: Axes | None) -> Axes:
    ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(label: object) -> str:
    """`label`, safe from Matplotlib's mathematics and from its rule that hides `_names`."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _vector(tree: Any, what: str) -> np.ndarray:
    leaves = jax.tree.leaves(tree)
    if len(leaves) != 1 or np.ndim(leaves[0]) != 1 or np.iscomplexobj(leaves[0]):
        raise ValueError(
            f"Expected {what} of one real number; got shapes {jax.tree.map(np.shape, tree)}."
        )
    return np.asarray(leaves[0], float)


def _legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def _exact_style(ax: Axes) -> dict[str, Any]:
    label = None if "exact" in ax.get_legend_handles_labels()[1] else "exact"
    return {"color": _INK, "linestyle": "--", "linewidth": 1, "label": label}


def running(
    estimate: Estimate,
    *,
    exact: float | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The result of `jaxmc.running`, with its confidence band. Crosses mark flagged stages.

    Example:
        >>> from jaxmc import plot
        >>> ax = plot.running(mc.running(key, jnp.exp, mc.Box(0.0, 1.0), 4096), exact=jnp.e - 1)
    """
    value, low, high = (
        _vector(t, "a running estimate") for t in (estimate.value, *estimate.interval(level))
    )
    ax, flagged = _axes(ax), ~np.asarray(estimate.ok)
    (line,) = ax.plot(estimate.n, value, label=None if label is None else _text(label))
    ax.fill_between(estimate.n, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.plot(estimate.n[flagged], value[flagged], "x", color=line.get_color())
    if exact is not None:
        ax.axhline(exact, **_exact_style(ax))
    ax.set(xscale="log", xlabel="evaluations", ylabel=f"estimate, with {100 * level:g}% band")
    return _legend(ax)


def convergence(
    curves: Mapping[str, tuple[Any, Any]],
    *,
    slopes: Sequence[float] = (-0.5, -1.0),
    xlabel: str = "evaluations",
    ax: Axes | None = None,
) -> Axes:
    """Error against cost on log axes.

    Args:
        curves: For each name, the costs (evaluations or seconds) and the errors.
        slopes: Reference lines, drawn from the start of the first curve.
        xlabel: What the cost is.
        ax: Where to draw.
    """
    if not curves:
        raise ValueError("convergence needs at least one curve.")
    ax = _axes(ax)
    for (name, (cost, error)), marker in zip(curves.items(), itertools.cycle("os^Dv<>p")):
        ax.loglog(cost, np.abs(np.asarray(error)), marker=marker, markersize=4, label=_text(name))
    cost, error = (np.abs(np.asarray(values, float)) for values in next(iter(curves.values())))
    for slope in slopes:
        end = error[0] * (cost[-1] / cost[0]) ** slope
        ax.plot(cost[[0, -1]], [error[0], end], ":", color="0.6", linewidth=1, zorder=1)
        place: Any = {"xytext": (5, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(f"slope {slope:g}", (cost[-1], end), color="0.4", fontsize="small", **place)
    ax.set(xlabel=_text(xlabel), ylabel="error")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    return _legend(ax)


def _bins(estimate: Estimate, bins: Any, exact: Any, ax: Axes | None) -> Axes:
    value, low, high = (_vector(t, "the bins") for t in (estimate.value, *estimate.interval()))
    edges = np.arange(len(value) + 1) - 0.5 if bins is None else np.array(bins, float)
    if edges.shape != (len(value) + 1,):
        raise ValueError(f"{len(value)} bins have {len(value) + 1} edges; got shape {edges.shape}.")
    # A bin with no end is drawn as wide as the mean of the others.
    ends = edges[np.isfinite(edges)] if np.isfinite(edges).any() else np.zeros(1)
    width = np.ptp(ends) / max(len(ends) - 1, 1) or 1.0
    ax, edges = _axes(ax), np.clip(edges, ends[0] - width, ends[-1] + width)
    colour = ax.stairs(value, edges, baseline=None).get_edgecolor()
    ax.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.3, linewidth=0)
    flagged = np.asarray(estimate.diagnostics.flags) != 0
    ax.plot((edges[1:] + edges[:-1])[flagged] / 2, value[flagged], "x", color=colour)
    if exact is not None:
        ax.stairs(np.broadcast_to(exact, value.shape), edges, baseline=None, **_exact_style(ax))
    ax.set(xlabel="bin" if bins is None else "output", ylabel="estimate, with 95% band")
    return _legend(ax)


def histogram(
    estimates: Estimate, *, bins: Any = None, exact: Any = None, ax: Axes | None = None
) -> Axes:
    """The result of `jaxmc.histogram` over its `bins`; or that of `vmap` over keys.

    Bins have their 95% band, and crosses mark those that are flagged. Estimates from many keys are
    drawn against the normal curve that their error bars claim. It has the median standard error,
    and is centred on `exact` or else on their mean.
    """
    if not np.ndim(estimates.status):
        return _bins(estimates, bins, exact, ax)
    if bins is not None:
        raise ValueError("bins are for one result of jaxmc.histogram. Choose one of this batch.")
    values, errors = (
        _vector(t, "a batch of estimates") for t in (estimates.value, estimates.stderr)
    )
    if not np.isfinite(values).all():
        raise ValueError(
            f"{np.sum(~np.isfinite(values))} of the estimates are not finite. See their flags."
        )
    ax, width = _axes(ax), np.median(errors)
    centre = values.mean() if exact is None else exact
    ax.hist(
        values, bins=min(max(len(values) // 20, 10), 60), density=True, alpha=0.6, label="estimates"
    )
    if width > 0:
        z = np.linspace(-4, 4, 200)
        curve = np.exp(-(z**2) / 2) / (width * np.sqrt(2 * np.pi))
        ax.plot(centre + width * z, curve, color=_INK, label="claimed")
    ax.set(xlabel="estimate", ylabel="density")
    ax.locator_params(axis="x", nbins=5)
    return _legend(ax)


def comparison(table: Comparison, *, ax: Axes | None = None) -> Axes:
    """The efficiencies in the result of `jaxmc.compare`, on a log scale."""
    ax, ratios = _axes(ax), np.array([result.efficiency for result in table.results.values()])
    shown = np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1)
    ax.barh(range(len(ratios)), shown - 1, left=1, height=0.6)
    for row, ratio in enumerate(ratios):
        text = f"{float(f'{ratio:.3g}'):,.0f}×" if 100 <= ratio < 1e7 else f"{ratio:.2g}×"
        ax.annotate(
            text, (max(shown[row], 1), row), (4, 0), textcoords="offset points", va="center"
        )
    ax.axvline(1, color=_INK, linewidth=1)
    ax.set_yticks(range(len(ratios)), [_text(name) for name in table.results])
    room = max(shown.max() / shown.min(), 4) ** 0.2
    ax.set(xscale="log", xlim=(shown.min() / 2, shown.max() * room), ylim=(len(ratios) - 0.5, -0.5))
    ax.set_xlabel("efficiency, 1/(squared error × time), relative to the first")
    return ax


def sensitivities(
    report: SensitivityReport, *, entry: int = 0, exact: float | None = None, ax: Axes | None = None
) -> Axes:
    """The 95% intervals from `compare_sensitivities`, for one `entry` of the gradient."""
    ax, names = _axes(ax), []
    for row, (name, estimate) in enumerate(report.estimates.items()):
        listed = list(entries(estimate.value, *estimate.interval()))
        if not 0 <= entry < len(listed):
            raise ValueError(f"entry must be from 0 to {len(listed) - 1}; got {entry}.")
        (label, value, _, high), marked = listed[entry], bool(report.disagrees[name])
        style: Any = {"fmt": "X", "color": _ALARM} if marked else {"fmt": "o", "color": "C0"}
        ax.errorbar(value, row, xerr=high - value, capsize=3, **style)
        names.append(f"{name} (disagrees)" if marked else name)
    if exact is not None:
        ax.axvline(exact, **_exact_style(ax))
    ax.set_yticks(range(len(names)), names)
    ax.locator_params(axis="x", nbins=5)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=_text(f"derivative{label}, with 95% interval"))
    return _legend(ax)


def levels(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """The size of the mean, the variance and the cost of each level of `jaxmc.multilevel`.

    The method pays if the variance falls about as fast as the cost rises. A bar on a mean is two
    standard errors. For several outputs, give one: `estimate[0]`.
    """
    if (seen := estimate.diagnostics.levels) is None:
        raise ValueError("levels needs an estimate that multilevel made, and that was not merged.")
    mean, stderr, variance, cost = (
        _vector(t, "the levels") for t in (seen.mean, seen.stderr, seen.variance, seen.cost)
    )
    ax, numbers = _axes(ax), np.arange(len(mean))
    ax.errorbar(numbers, np.abs(mean), 2 * stderr, marker="o", capsize=2, label="|mean|")
    ax.plot(numbers, variance, marker="s", label="variance")
    ax.plot(numbers, cost, marker="^", label="cost")
    ax.set(yscale="log", xlabel="level", ylabel="of one sample's difference", xticks=numbers)
    return _legend(ax)


def sobol_indices(
    estimate: Estimate, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The result of `jaxmc.sobol_indices` as bars, with their 95% intervals.

    The inputs have these `names`, or else their places in a sample.
    """
    if not isinstance(estimate.value, dict) or set(estimate.value) != {"first", "total"}:
        raise ValueError("sobol_indices needs an estimate that jaxmc.sobol_indices made.")
    high = estimate.interval()[1]
    rows = {kind: list(entries(own, high[kind])) for kind, own in estimate.value.items()}
    names = [row[0] for row in rows["first"]] if names is None else list(names)
    if len(names) != len(rows["first"]):
        raise ValueError(f"There are {len(rows['first'])} indices, and {len(names)} names.")
    ax, places = _axes(ax), np.arange(len(names))
    for kind, label, shift in (("first", "first-order", -0.2), ("total", "total", 0.2)):
        value, top = np.array([row[1:] for row in rows[kind]], float).T
        ax.barh(places + shift, value, 0.4, xerr=top - value, capsize=2, label=label)
    ax.set_yticks(places, list(map(_text, names)))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="share of the variance, with 95% interval")
    return _legend(ax)


def points(samples: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Samples shaped (n, 2), such as `jaxmc.sample` draws by a method or from a fitted proposal."""
    samples = np.asarray(samples)
    if samples.ndim != 2 or samples.shape[1] != 2:
        raise ValueError(f"samples must be shaped (n, 2); got {samples.shape}. Choose two columns.")
    ax, size = _axes(ax), float(np.clip(2000 / max(len(samples), 1), 1, 12))
    x, y = samples.T
    ax.scatter(x, y, s=size, linewidths=0, label=None if label is None else _text(label))
    ax.set(xlabel="x[0]", ylabel="x[1]", box_aspect=1)
    return _legend(ax)
