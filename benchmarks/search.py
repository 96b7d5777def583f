"""Rare events beside OpenTURNS, and evidence beside dynesty."""

import math
import re
from functools import partial

import dynesty
import jax
import numpy as np
import openturns as ot
from scipy import special, stats

import jaxmc as mc
from benchmarks.timing import clock, table
from jaxmc import problems

N = 2**17
KEYS, PEER_KEYS = 20, 12
HEADER = "problem", "way", "RMS error", "evaluations", "seconds", "first call", "jaxmc's lead"


def _sum(first, last):
    return f"({'+'.join(f'x{i}' for i in range(first, last))})"


# In OpenTURNS's own language, which it compiles and differentiates.
FORMULAS = {
    "four_branch": "max(abs(x0+x1)/sqrt(2)-3-0.1*(x0-x1)^2, abs(x0-x1)-7/sqrt(2))",
    "two_tails": "max(x0-4, x1-5)",
    "four_corners": "abs(x0*x1)-12.5",
    "plane100": f"{_sum(0, 100)}/10-5",
    "two_planes100": f"max({_sum(0, 50)}/sqrt(50)-4.5, {_sum(50, 100)}/sqrt(50)-5)",
}


def ours(estimator, problem, seed):
    est = estimator(jax.random.key(seed), problem.f, problem.measure, N)
    return float(est.value), est.n


def _event(name, problem, seed):
    ot.RandomGenerator.SetSeed(seed)
    dim = problem.measure.loc.size
    level = ot.SymbolicFunction([f"x{i}" for i in range(dim)], [FORMULAS[name]])
    vector = ot.CompositeRandomVector(level, ot.RandomVector(ot.Normal(dim)))
    return ot.ThresholdEvent(vector, ot.Greater(), 0.0), level


def _sampled(algorithm, level, samples):
    algorithm.setMaximumOuterSampling(samples // 256)
    algorithm.setBlockSize(256)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), level.getEvaluationCallsNumber()


def subsets(name, problem, seed):
    """It is told how many levels it will need, so that it spends about `N`."""
    event, level = _event(name, problem, seed)
    return _sampled(ot.SubsetSampling(event), level, N // math.ceil(-math.log10(problem.exact)))


def form(name, problem, seed):
    """The nearest point from a random start, and importance sampling round it."""
    event, level = _event(name, problem, seed)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(event.getAntecedent().getRealization())
    nearest = ot.FORM(solver, event)
    try:
        nearest.run()
    except (RuntimeError, TypeError):
        return np.nan, level.getEvaluationCallsNumber()
    return _sampled(ot.PostAnalyticalImportanceSampling(nearest.getResult()), level, N)


def measured(run, keys, exact, unit):
    """The RMS error, and the evaluations, the warm seconds and the first call's of `run(seed)`."""
    first = clock(partial(run, keys))[1]
    results, seconds = zip(*(clock(partial(run, seed)) for seed in range(keys)), strict=True)
    values, evaluations = np.transpose(results)
    error = np.sqrt(np.nanmean((values - exact) ** 2)) / unit
    return error, np.mean(evaluations), np.median(seconds), first


def nested(problem):
    """One run. Its error is its own estimate, and its efficiency does not depend on `nlive`."""
    compiled, prior = jax.jit(problem.f), problem.measure
    if isinstance(prior, mc.Uniform):
        low, high = np.asarray(prior.lower, float), np.asarray(prior.upper, float)
        dim, transform = len(low), lambda u: low + (high - low) * u
    else:
        dim, transform = prior.loc.size, special.ndtri

    def run():
        sampler = dynesty.NestedSampler(
            lambda x: float(compiled(x)), transform, dim, 110, rstate=np.random.default_rng(0)
        )
        sampler.run_nested(print_progress=False)
        return sampler.results.logzerr[-1], sampler.results.ncall.sum()

    (error, evaluations), seconds = clock(run)
    return error, evaluations, seconds, seconds


def rows(name, ways, leads):
    cost = {way: error**2 * seconds for way, (error, _, seconds, _) in ways.items()}
    for way, (error, evaluations, seconds, first) in ways.items():
        leads.setdefault(way, []).append(lead := cost[way] / cost["jaxmc"])
        yield (
            name,
            way,
            f"{error:.2g}",
            f"{evaluations:,.0f}",
            f"{seconds:.2g}",
            f"{first:.2g}",
            f"{lead:,.0f}",
        )


def run(options):
    ot.Log.Show(ot.Log.NONE)
    leads = {}

    def chosen(group):
        return ((name, p) for name, p in group().items() if re.search(options.only, name))

    def rare():
        for name, p in chosen(problems.rare_events):
            ways = {
                "jaxmc": measured(partial(ours, mc.probability, p), KEYS, p.exact, p.exact),
                "subset sampling": measured(partial(subsets, name, p), PEER_KEYS, p.exact, p.exact),
                "FORM": measured(partial(form, name, p), PEER_KEYS, p.exact, p.exact),
            }
            yield from rows(name, ways, leads)

    def evidence():
        for name, p in chosen(problems.evidence):
            ways = {"jaxmc": measured(partial(ours, mc.evidence, p), KEYS, p.exact, 1)}
            if name != "linear50" or options.only == name:  # It takes dynesty many minutes.
                ways["dynesty"] = nested(p)
            yield from rows(name, ways, leads)

    table("Rare events: relative errors", HEADER, rare())
    table("Evidence: errors of the logarithm", HEADER, evidence())
    means = ((way, f"{stats.gmean(own):,.0f}") for way, own in leads.items() if way != "jaxmc")
    table("Geometric mean of the lead in efficiency", ("over", "lead"), means)
