"""Whether the error bar can be believed: coverage, flags and silent misses, over many keys."""

import itertools
import multiprocessing
import os
import re
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxmc as mc
from benchmarks import peers, traps
from benchmarks.boxes import BOXES
from benchmarks.functionals import FUNCTIONALS
from benchmarks.jumps import JUMPS, Jump
from benchmarks.searches import SEARCHES
from benchmarks.timing import table
from jaxmc import problems

KEYS = 400
ONE_PAIR = "one pair a cell"
METHODS = {
    "Plain": mc.Plain(),
    "Antithetic": mc.Antithetic(),
    "Stratified": mc.Stratified(),
    ONE_PAIR: None,
    "LatinHypercube": mc.LatinHypercube(),
    "Sobol": mc.Sobol(),
    "Lattice": mc.Lattice(),
    "Vegas": mc.Vegas(),
    "Vegas+Sobol": mc.Vegas(mc.Sobol()),
    "Preintegrated": mc.Preintegrated(),
    "Auto": mc.Auto(),
}
PEERS = {"vegas": peers.vegas_cold, "qmc_quad": peers.qmc_quad}
SIZES = {"easy": (2**13, 2**16), "cured": (10**4,), "sharp": (10**4,), "hard": (10**4, 4 * 10**4)}
SMALL_SIZES, SMALL_METHODS = (64, 1024), ("Sobol", "Lattice")
# Those of `traps`, each with the method and the n at which it is hardest to judge.
CASES = {
    "logit": ("Sobol", 256),
    "borehole": ("Sobol", 2**13),
    "discs": ("Sobol", 2**13),
    "far_normal": ("Auto", 2**14),
    "log_cubed": ("Sobol", 2**14),
    "upper_pole": ("Vegas", 10**4),
    "softened_pole": ("Sobol", 10**4),
}
# The rest are bounded, after any weighting by a proposal.
UNBOUNDED = re.compile("pole|log_cubed|cauchy_mean|exp3z|light_proposal|collapse50")


class Cell(NamedTuple):
    kind: str
    problem: str
    method: str
    n: int
    precision: str


def cured():
    """Hard problems, with the proposal that their flag advises."""
    hard = problems.hard()
    cures = {f"pole{power}": mc.PowerLaw(-power) for power in (0.5, 0.7, 0.9)}
    cures |= {"tail4": mc.Exponential(4.0, loc=4.0), "exp3z": mc.Normal(3.0, 1.2)}
    return {name: replace(hard[name], proposal=proposal) for name, proposal in cures.items()}


def sharp():
    """Bounded integrands that a few samples dominate, on which a flag might cry wolf."""
    return {"peak4": problems.suite()["peak4"], "discontinuous": problems.genz()["discontinuous"]}


def small():
    """The easy problems that a few samples can serve, and some that are skewed."""
    easy = {name: own for name, own in GROUPS["easy"]().items() if name != "tail3"}
    return easy | traps.skewed()


GROUPS = {
    "easy": lambda: problems.classic() | problems.genz(),
    "cured": cured,
    "sharp": sharp,
    "hard": problems.hard,
}


def cells():
    for kind, group in GROUPS.items():
        for name, n in itertools.product(group(), SIZES[kind]):
            # Eleven hits are too few for the central limit theorem.
            if (name, n) == ("tail3", 2**13):
                yield from (Cell("hard", name, method, n, "float32") for method in METHODS)
                continue
            # Each size runs in one precision, which halves the study.
            precision = "float32" if n == SIZES[kind][-1] else "float64"
            # A proposal with edges spends some of n on a check, which leaves no pair for each cell.
            methods = [method for method in METHODS if (kind, method) != ("cured", ONE_PAIR)]
            yield from (Cell(kind, name, method, n, precision) for method in methods)
            if n == SIZES[kind][0] and kind != "cured":
                yield from (Cell(kind, name, peer, n, "float64") for peer in PEERS)
    for name, method, n in itertools.product(small(), SMALL_METHODS, SMALL_SIZES):
        yield Cell("small", name, method, n, "float32")
    for name, method in itertools.product(problems.discontinuous(), ("Preintegrated", "Auto")):
        yield Cell("jump", name, method, 2**14, "float32")
        yield Cell("jump", name, method, 2**17, "float64")
    for name in BOXES:
        yield Cell("box", name, "Sobol", 2**11, "float32")
    for (name, own), precision in itertools.product(FUNCTIONALS.items(), ("float32", "float64")):
        n = own.n * (1 if precision == "float32" else 4)
        yield from (Cell("beyond", name, method, n, precision) for method in own.methods)
    for name, (method, n) in CASES.items():
        yield Cell("case", name, method, n, "float32")
    for name in JUMPS:
        yield Cell("gradient", name, "Sobol", 2**12, "float32")
        yield Cell("gradient", name, "Plain", 2**12, "float64")
    for (name, way), search in SEARCHES.items():
        yield Cell("search", name, way, search.n, search.precision)


def keys_for(cell):
    return SEARCHES[cell.problem, cell.method].keys if cell.kind == "search" else KEYS


def problem_of(cell):
    if cell.kind == "search":
        return SEARCHES[cell.problem, cell.method].group()[cell.problem]
    others = {"gradient": lambda: JUMPS, "small": small, "case": traps.integrals}
    others |= {"jump": problems.discontinuous, "box": lambda: BOXES, "beyond": lambda: FUNCTIONALS}
    return (GROUPS["easy"]() | (GROUPS | others)[cell.kind]())[cell.problem]


def one_pair(dim, n):
    """The finest even grid on up to three axes that `n` allows, and the n of one pair a cell."""
    axes = min(dim, 3)
    strata = int((n / 2) ** (1 / axes) + 1e-9)
    return mc.Stratified(strata, dims=range(axes)), 2 * strata**axes


def runs(cell, problem):
    """The value, standard error, 95% half-width, verdict and rounding floor of each run."""
    if cell.method in PEERS:
        f, dim = peers.on_cube(problem)
        integrand = peers.batched(f)
        return np.array(
            [(*PEERS[cell.method](integrand, dim, cell.n, seed), 0) for seed in range(KEYS)]
        ).T

    options, n = {"method": METHODS.get(cell.method)}, cell.n
    if cell.method == ONE_PAIR:
        options["method"], n = one_pair(peers.on_cube(problem)[1], n)

    def one(key):
        if isinstance(problem, Jump):
            est = problem.sensitivity(key, n, **options)
        elif cell.kind == "box":
            est = problem.estimate(key, n)
        elif cell.kind == "beyond":
            est = problem.estimate(key, n, **options)
        elif cell.kind == "search":
            est = SEARCHES[cell.problem, cell.method].estimate(key, problem, n)
        else:
            est = mc.integrate(
                key, problem.f, problem.measure, n, proposal=problem.proposal, **options
            )
        # The outputs of one call count as runs of their own, but for the flags of the whole.
        flags = est.diagnostics.flags
        half, ok = est.interval()[1] - est.value, (flags == 0) & (est.ok | flags.any())
        return est.value, est.stderr, half, ok, est.diagnostics.rounding

    return np.array(jax.lax.map(one, jax.random.split(jax.random.key(0), keys_for(cell))), float)


def study(cell):
    with jax.enable_x64(cell.precision == "float64"):
        problem = problem_of(cell)
        value, stderr, half, ok, rounding = runs(cell, problem)
    jax.clear_caches()
    covered, spread = np.abs(value - problem.exact) <= half, value.std(0, ddof=1)
    ratios = np.sqrt(np.mean(stderr**2, 0)) / np.where(
        spread > 2 * rounding.mean(0), spread, np.nan
    )
    ratio = np.median(ratios)
    far = np.abs(value - problem.exact) > 5 * stderr
    silent, grave = (np.mean(missed & (ok == 1)) for missed in (~covered, far))
    return covered.mean(), 1 - ok.mean(), silent, grave, ratio


def beyond(rate, target, keys=KEYS):
    """Whether a share of the keys exceeds `target` by more than 1 study in 100 would by chance."""
    return round(rate * keys) > stats.binom.ppf(0.99, keys, target)


def needs_no_flag(cell, coverage):
    """Whether the integrand is bounded and its intervals cover, flagged or not."""
    return not UNBOUNDED.search(cell.problem) and coverage >= 0.93


def faults(cell, coverage, flagged, silent, grave, ratio):
    if cell.kind == "search":
        keys = keys_for(cell)
        wolf = cell.method in ("probability", "evidence") and beyond(flagged, 0.1, keys)
        checks = {"silent": beyond(silent, 0.08, keys), "five errors": grave > 0, "flags": wolf}
        return [name for name, failed in checks.items() if failed]
    if cell.kind in ("sharp", "hard", "case", "small"):
        wolf = needs_no_flag(cell, coverage) and beyond(flagged, 0.05)
        checks = {"silent": beyond(silent, 0.08), "flags": wolf}
        return [name for name, failed in checks.items() if failed]
    checks = {
        "coverage": beyond(1 - coverage, 0.07),
        "flags": beyond(flagged, 0.02),
        "stderr": abs(ratio - 1) > 0.25,
    }
    return [name for name, failed in checks.items() if failed]


def run(options):
    chosen = [cell for cell in cells() if re.search(options.only, " ".join(map(str, cell)))]
    groups, needless = defaultdict(list), defaultdict(list)

    def rows(results):
        for cell, result in zip(chosen, results, strict=True):
            failed = faults(cell, *result)
            groups[cell.kind, cell.method].append((*result, bool(failed)))
            if cell.kind != "search" and needs_no_flag(cell, result[0]):
                needless[cell.method].append(result[1:3])
            yield (
                *cell,
                *(f"{rate:.1%}" for rate in result[:4]),
                f"{result[4]:.2f}",
                " ".join(failed),
            )

    workers = min(os.cpu_count(), 8) if jax.default_backend() == "cpu" else 1
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        rates = "coverage", "flagged", "silent misses", "by five errors"
        header = *Cell._fields, *rates, "stderr / spread", "fails"
        table(
            f"Calibration, {KEYS} keys a cell, or 100 for a costly search",
            header,
            rows(pool.map(study, chosen) if workers > 1 else map(study, chosen)),
        )

    def summary():
        for group, results in groups.items():
            coverage, flagged, silent, _, _, failed = np.array(results).T
            rates = coverage.mean(), coverage.min(), flagged.mean(), silent.mean(), silent.max()
            yield *group, len(results), *(f"{rate:.1%}" for rate in rates), int(failed.sum())

    header = (
        "kind",
        "method",
        "cells",
        "coverage",
        "worst",
        "flagged",
        "silent misses",
        "worst",
        "cells that fail",
    )
    table("Calibration by method", header, summary())
    table(
        "False alarms: flags on bounded integrands, in cells whose coverage is 93% or more",
        ("method", "cells", "flagged", "silent misses", "flagged, worst", "silent, worst"),
        (
            (method, len(rows), *(f"{rate:.1%}" for rate in (*np.mean(rows, 0), *np.max(rows, 0))))
            for method, rows in needless.items()
        ),
    )
