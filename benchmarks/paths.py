"""Options on Brownian paths against QMCPy's: on one grid of dates, and by levels."""

import math
import re
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import qmcpy
from scipy import stats

import jaxmc as mc
from benchmarks.timing import clock, table
from jaxmc import problems

KEYS, DATES, N = 16, 64, 2**18
LEVELS, TOLERANCE = 7, 0.03
MARKET = {"volatility": 0.2, "start_price": 100, "strike_price": 100, "interest_rate": 0.05}
EUROPEAN = 10.45058357


def dates(count):
    return np.arange(1, count + 1) / count


def call(price):
    return math.exp(-0.05) * jnp.maximum(price - 100, 0)


def returns(w):
    return 0.03 * dates(len(w)) + 0.2 * w


def asian(w):
    return call(100 * jnp.exp(returns(w)).mean())


def geometric(w, level):
    """On the geometric mean over the whole year, by the trapezoidal rule."""
    return call(100 * jnp.exp(returns(w).mean() - returns(w)[-1] / (2 * len(w))))


def euler(w, level):
    return call(100 * jnp.prod(1 + 0.05 / len(w) + 0.2 * jnp.diff(w, prepend=0.0)))


class Stepped(qmcpy.FinancialOption):
    """QMCPy's option, with the European call by Euler's scheme: on exact paths no level differs."""

    def payoff_european_call(self, gbm):
        steps = np.diff(np.log(gbm / 100), prepend=0) + 0.02 / gbm.shape[-1]
        return np.maximum(100 * np.prod(1 + steps, -1) - 100, 0)

    def _spawn(self, level, sampler):
        return Stepped(sampler, self.option, level=level, asian_mean=self.asian_mean, **MARKET)


def geometric_limit():
    mean, deviation = 0.015, 0.2 / 3**0.5
    above = np.exp(mean + deviation**2 / 2) * stats.norm.cdf(mean / deviation + deviation)
    return 100 * math.exp(-0.05) * (above - stats.norm.cdf(mean / deviation))


def path(level):
    return mc.Brownian(dates(2 ** (level + 1)))


def scored(ways, exact):
    """The RMS error, warm seconds, first call and efficiency of each function of a seed."""
    first = {name: clock(partial(way, KEYS))[1] for name, way in ways.items()}
    runs = np.array([[clock(partial(way, seed)) for way in ways.values()] for seed in range(KEYS)])
    errors, seconds = np.sqrt(np.mean((runs[..., 0] - exact) ** 2, 0)), np.median(runs[..., 1], 0)
    efficiency = dict(zip(ways, 1 / (errors**2 * seconds), strict=True))
    peer = max(score for name, score in efficiency.items() if name.startswith("QMCPy"))
    for name, error, time in zip(ways, errors, seconds, strict=True):
        times = f"{time:.3f}", f"{first[name]:.1f}"
        yield name, f"{error:.1e}", *times, f"{efficiency[name] / peer:.2g}"


def one_grid():
    def ours(measure, method, seed):
        return mc.expect(jax.random.key(seed), asian, measure, N, method=method).value

    def theirs(replicates, seed):
        points = qmcpy.DigitalNetB2(DATES, replications=replicates, seed=seed)
        option = qmcpy.FinancialOption(points, asian_mean_quadrature_rule="RIGHT", **MARKET)
        return option(N // replicates).mean()

    times = dates(DATES)
    normal = partial(mc.MultivariateNormal, 0 * times, np.minimum.outer(times, times))
    ways = {
        "Brownian": partial(ours, mc.Brownian(times), None),
        "Brownian, 8 replicates": partial(ours, mc.Brownian(times), mc.Sobol(replicates=8)),
        "bridge": partial(ours, mc.Brownian(times, construction="bridge"), None),
        "MultivariateNormal, pca": partial(ours, normal(factor="pca"), None),
        "MultivariateNormal": partial(ours, normal(), None),
        **{f"QMCPy, {count} replicates": partial(theirs, count) for count in (32, 8)},
    }
    return scored(ways, problems.correlated()["asian64"].exact)


def by_levels():
    def ours(f, method, tolerance, seed):
        options = {"levels": LEVELS, "method": method, "atol": tolerance}
        return mc.multilevel(jax.random.key(seed), f, path, 2**28, **options).value

    def theirs(stop, option, tolerance, seed):
        even = "QMC" in stop
        points = (
            qmcpy.Lattice(seed=seed, replications=32) if even else qmcpy.IIDStdUniform(seed=seed)
        )
        integrand = Stepped(points, option, asian_mean="GEOMETRIC", **MARKET)
        with warnings.catch_warnings(action="ignore"):
            return float(getattr(qmcpy, stop)(integrand, abs_tol=tolerance).integrate()[0])

    options = ("EUROPEAN", euler, EUROPEAN), ("ASIAN", geometric, geometric_limit())
    kinds = ("CubMLMC", mc.Plain(), TOLERANCE), ("CubMLQMC", None, TOLERANCE / 3)
    for option, f, exact in options:
        for stop, method, tolerance in kinds:
            # QMCPy's tolerance is at 99%, and it leaves part of that to the bias.
            ways = {
                f"multilevel, {method or 'default'}": partial(ours, f, method, 0.66 * tolerance)
            }
            for name in (stop, f"{stop}Cont"):
                ways[f"QMCPy {name}"] = partial(theirs, name, option, tolerance)
            yield from ((option.title(), tolerance, *row) for row in scored(ways, exact))


def growth():
    """Euler's scheme, with one more level for each halving of ε, since that halves its bias."""
    for method, widest in (mc.Plain(), 0.1), (None, 0.05):
        tolerances, spent = widest * np.array([1, 10**-0.5, 0.1]), []
        for atol, levels in zip(tolerances, (4, 6, 8), strict=True):
            options = {"levels": levels, "method": method, "atol": atol}
            run = lambda seed: mc.multilevel(jax.random.key(seed), euler, path, 2**28, **options)  # noqa: B023
            first = clock(partial(run, KEYS))[1]
            estimates, seconds = zip(
                *(clock(partial(run, seed)) for seed in range(KEYS)), strict=True
            )
            spent.append((np.mean([est.n for est in estimates]), np.median(seconds)))
            errors = np.array([est.value for est in estimates]) - EUROPEAN
            flagged = np.mean([not est.ok for est in estimates])
            costs = f"{spent[-1][0]:.3g}", f"{spent[-1][1]:.3f}", f"{first:.1f}"
            yield (
                method or "default",
                f"{atol:.2g}",
                levels,
                f"{np.sqrt(np.mean(errors**2)):.1e}",
                f"{flagged:.0%}",
                *costs,
            )
        powers = np.polyfit(np.log(tolerances), np.log(spent), 1)[0]
        yield "power of ε", "", "", "", "", *(f"{power:.2f}" for power in powers), ""


def coverage():
    """The calls are held to their limits, bias and all, and the digital to its finest level."""
    digital = lambda w, level: w[-1] + 0.1 * w.mean() > 0.5
    times = dates(2**5)
    spread = (1 + 0.2 * times.mean() + 0.01 * np.minimum.outer(times, times).mean()) ** 0.5

    def levels(f, count, method, key):
        return mc.multilevel(key, f, path, 2**17, levels=count, method=method)

    def grid(measure, key):
        return mc.expect(key, asian, measure, 2**14)

    price = problems.correlated()["asian64"].exact
    cells = {"Brownian, Asian": (partial(grid, mc.Brownian(dates(DATES))), price)}
    for method in (None, mc.Plain()):
        name = f"multilevel, {method or 'default'}"
        cells[f"{name}, European"] = partial(levels, euler, 6, method), EUROPEAN
        cells[f"{name}, Asian"] = partial(levels, geometric, 6, method), geometric_limit()
        cells[f"{name}, digital"] = partial(levels, digital, 5, method), stats.norm.sf(0.5 / spread)
    for name, (estimate, exact) in cells.items():
        runs = jax.lax.map(estimate, jax.random.split(jax.random.key(0), 400))
        low, high = runs.interval()
        missed, ratio = (exact < low) | (exact > high), np.mean(runs.stderr**2) / runs.value.var()
        rates = ~missed, ~runs.ok, missed & runs.ok
        yield name, *(f"{np.mean(rate):.1%}" for rate in rates), f"{ratio**0.5:.2f}"


def run(options):
    scores = "way", "RMS error", "seconds", "first call, s", "efficiency / QMCPy's best"
    costs = "method", "ε", "levels", "RMS error", "flagged", "cost", "seconds", "first call, s"
    tables = {
        "An Asian call on 64 dates, n = 2¹⁸": (scores, one_grid),
        "By levels": (("option", "tolerance", *scores), by_levels),
        "The cost of a tolerance ε": (costs, growth),
    }
    with jax.enable_x64():
        for title, (header, rows) in tables.items():
            if re.search(options.only, title):
                table(f"{title}, float64", header, rows())
    if re.search(options.only, title := "Coverage, float32, 400 keys"):
        table(
            title, ("case", "coverage", "flagged", "silent misses", "stderr / spread"), coverage()
        )
