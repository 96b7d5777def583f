"""Accuracy per second against the peers: 1/(relative mean squared error × seconds)."""

import re
from functools import partial

import jax
import numpy as np
from scipy import stats

from benchmarks import cold_start
from benchmarks.contest import AUTO, DEFAULT, best, contest
from benchmarks.timing import table
from jaxmc import problems

LARGE, SMALL, KEYS = 2**20, 2**14, 16
LONG_KEYS = 10  # For the problems of many normal variates, whose runs take seconds.
FRESH = {"dim": 7, "seed": 2026}  # Genz parameters that no threshold of Auto was tried on.


def details(contests, chosen, n, **options):
    for name, problem in chosen.items():
        keys = LONG_KEYS if n == LARGE and name in problems.correlated() else KEYS
        found = contests[name] = contest(name, problem, n, keys, **options)
        for way, r in ({AUTO: found.auto} | found.own | found.other).items():
            times = f"{r.seconds:.4f}", f"{r.first:.1f}"
            yield name, way, r.keys, f"{r.error:.1e}", *times, f"{r.efficiency:.1e}", r.choice


def leads(found):
    """Auto's and the default's over the best peer, Auto's per evaluation, and over our others."""
    peer, default = best(found.other)[1].efficiency, found.own[DEFAULT].efficiency
    least = min(r.error for r in found.other.values() if r.efficiency)
    auto, own = found.auto.efficiency, best(found.own)[1].efficiency
    return auto / peer, default / peer, least / found.auto.error, auto / own, auto / default


def summary(contests):
    for name, found in contests.items():
        ways = found.auto.choice, best(found.other)[0], best(found.own)[0]
        yield name, *ways, f"{found.auto.error:.1e}", *(f"{lead:.3g}" for lead in leads(found))
    # A lattice converges exponentially on peak4, so that any small difference makes a huge ratio.
    if usual := [leads(found) for name, found in contests.items() if name != "peak4"]:
        yield "geometric mean, without peak4", *[""] * 4, *(f"{m:.3g}" for m in stats.gmean(usual))
        every = [leads(found) for found in contests.values()]
        yield "median", *[""] * 4, *(f"{m:.3g}" for m in np.median(every, 0))


def study(title, group, n, only, **options):
    chosen = {name: p for name, p in group.items() if re.search(only, f"{title} {name}")}
    contests, errors = {}, ("keys", "relative RMS error", "seconds", "first call, s", "efficiency")
    header = "problem", "way", *errors, "usual choice"
    table(f"{title}, float64", header, details(contests, chosen, n, **options))
    ratios = (
        "Auto / peer",
        "default / peer",
        "peer's error / Auto's",
        "Auto / own",
        "Auto / default",
    )
    header = "problem", "usual choice", "best peer", "best of our own", "Auto's error", *ratios
    table(f"{title}: ratios of efficiency", header, summary(contests))
    return contests


def draw(path, small, large):
    """Error against time at both budgets, for Auto, the default and the best peer."""
    from matplotlib import pyplot

    from jaxmc import plot

    names = [
        name
        for name in ("gauss8", "osc10", "peak4", "diag6", "simplex4", "asian64")
        if name in small and name in large
    ]
    size = 2.4 * len(names), 3.6
    figure, axes = pyplot.subplots(1, len(names), figsize=size, layout="constrained", squeeze=False)
    for ax, name in zip(axes[0], names, strict=True):
        both, peer = (small[name], large[name]), best(large[name].other)[0]
        results = {
            AUTO: [found.auto for found in both],
            DEFAULT: [found.own[DEFAULT] for found in both],
            peer: [found.other[peer] for found in both],
        }
        curves = {k: ([r.seconds for r in rs], [r.error for r in rs]) for k, rs in results.items()}
        plot.convergence(curves, xlabel="seconds", slopes=(), ax=ax).set(title=name, ylabel="")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)
    axes[0, 0].set_ylabel("relative RMS error")
    figure.savefig(path, dpi=100)


def run(options):
    with jax.enable_x64():
        suite = (
            problems.suite() | problems.genz() | problems.correlated() | problems.discontinuous()
        )
        each, evenly = partial(study, only=options.only), ("Lattice", "Vegas+Sobol")
        large = each("Large budget, n = 2²⁰", suite, LARGE)
        small = each("Small budget, n = 2¹⁴", suite, SMALL, methods=evenly)
        fresh = problems.genz(**FRESH)
        each("Fresh Genz, n = 2²⁰", fresh, LARGE, methods=(*evenly, "Vegas+Lattice"))
        if options.plot:
            draw(options.plot, small, large)
    cold_start.run(options)
