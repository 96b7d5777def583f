"""Accuracy per second against the peers: 1/(relative mean squared error × seconds)."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxmc as mc
from benchmarks import peers
from benchmarks.timing import clock, table
from jaxmc import problems

N, KEYS = 2**20, 16
METHODS = {
    "Sobol": mc.Sobol(),
    "Lattice": mc.Lattice(),
    "Vegas": mc.Vegas(),
    "Vegas+Sobol": mc.Vegas(mc.Sobol()),
    "Vegas+Lattice": mc.Vegas(mc.Lattice()),
}
PEERS = {
    "vegas": peers.vegas_warm,
    "qmc_quad": lambda *args: peers.qmc_quad(*args)[0],
    "QMCPy net": peers.qmcpy_net,
    "QMCPy 2nd-order net": peers.qmcpy_second_order,
    "QMCPy lattice": peers.qmcpy_lattice,
}


class Result(NamedTuple):
    error: float
    seconds: float
    first: float

    @property
    def efficiency(self):
        return 1 / (self.error**2 * self.seconds)


def ours(problem, n):
    f, measure = problem.f, problem.measure

    def by(method):
        return jax.jit(
            lambda seed: mc.integrate(jax.random.key(seed), f, measure, n, method=method)
        )

    @jax.jit
    def fitted(seed):
        key = jax.random.key(seed)
        proposal = mc.fit_proposal(key, f, measure, n // 8, family=mc.GaussianMixture(4))
        return mc.integrate(key, f, measure, n - n // 8, proposal=proposal)

    # The whole Estimate leaves jit, so that the error bar and the diagnostics are paid for.
    ways = {name: by(method) for name, method in METHODS.items()} | {"GaussianMixture(4)": fitted}
    return {name: lambda seed, way=way: way(seed).value for name, way in ways.items()}


def theirs(name, problem, n):
    f, dim = peers.on_cube(problem)
    integrand = peers.IN_NUMPY.get(name) or peers.batched(f)
    ways = {label: partial(peer, integrand, dim, n) for label, peer in PEERS.items()}
    return ways | {"torchquad": peers.torchquad_plain(f, dim, n)}


def measure(ways, exact):
    first = {name: clock(partial(way, KEYS))[1] for name, way in ways.items()}
    runs = np.array(
        [[clock(partial(way, seed)) for way in ways.values()] for seed in range(KEYS)], float
    )
    errors = np.sqrt(np.mean((runs[..., 0] / exact - 1) ** 2, 0))
    return dict(
        zip(ways, map(Result, errors, np.median(runs[..., 1], 0), first.values()), strict=True)
    )


def contest(name, problem, n):
    own = ours(problem, n)
    results = measure(own | theirs(name, problem, n), problem.exact)
    return {k: r for k, r in results.items() if k in own}, {
        k: r for k, r in results.items() if k not in own
    }


def best(results):
    return max(results.items(), key=lambda item: item[1].efficiency)


def draw(path, contests):
    """Error against time for the best way on each side, at three budgets."""
    from matplotlib import pyplot

    from jaxmc import plot

    figure, axes = pyplot.subplots(1, 5, figsize=(13, 3.3), layout="constrained")
    for ax, name in zip(axes, peers.IN_NUMPY, strict=True):
        problem, curves = problems.suite()[name], {}
        (own, mine), (peer, other) = map(best, contests[name])
        for label, way, last in ((f"jaxmc {own}", own, mine), (peer, peer, other)):
            chosen = [
                {way: (ours(problem, n) | theirs(name, problem, n))[way]} for n in (N // 16, N // 4)
            ]
            results = [*(measure(ways, problem.exact)[way] for ways in chosen), last]
            curves[label] = [r.seconds for r in results], [r.error for r in results]
        plot.convergence(curves, xlabel="seconds", slopes=(), ax=ax).set(title=name, ylabel="")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)
    axes[0].set_ylabel("relative RMS error")
    figure.savefig(path, dpi=100)


def run(options):
    with jax.enable_x64():
        contests = {}

        def details():
            for name, problem in (problems.suite() | problems.genz()).items():
                own, other = contests[name] = contest(name, problem, N)
                for way, r in (own | other).items():
                    yield (
                        name,
                        way,
                        f"{r.error:.1e}",
                        f"{r.seconds:.3f}",
                        f"{r.first:.2f}",
                        f"{r.efficiency:.1e}",
                    )

        header = "problem", "way", "relative RMS error", "seconds", "first call, s", "efficiency"
        table(f"Efficiency, n = 2²⁰, float64, {KEYS} keys", header, details())
        rows, ratios = [], {}
        for name, sides in contests.items():
            (own, mine), (peer, other) = map(best, sides)
            ratios[name] = mine.efficiency / other.efficiency
            rows.append(
                (
                    name,
                    own,
                    f"{mine.efficiency:.0e}",
                    peer,
                    f"{other.efficiency:.0e}",
                    f"{ratios[name]:.3g}",
                )
            )
        mean = np.exp(np.mean([np.log(ratios[name]) for name in peers.IN_NUMPY]))
        rows.append(("first five, geometric mean", "", "", "", "", f"{mean:.3g}"))
        table(
            "Best against best",
            ("problem", "jaxmc", "efficiency", "peer", "efficiency", "ratio"),
            rows,
        )
        pairs = {
            name: (contests[name][0]["Vegas"], contests[name][1]["vegas"])
            for name in ("peak4", "diag6")
        }
        rows = [
            (k, f"{a.error / b.error:.2f}", f"{b.seconds / a.seconds:.1f}")
            for k, (a, b) in pairs.items()
        ]
        table("Vegas() over vegas", ("problem", "error", "throughput"), rows)
        if options.plot:
            draw(options.plot, contests)
