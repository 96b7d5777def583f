"""The problems on which a region is easily lost, and the ways of finding it, for calibration."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks import traps
from benchmarks.models import SCHOOLS, Model, models
from jaxmc import problems


class Search(NamedTuple):
    group: Callable
    estimate: Callable
    n: int = 2**17
    keys: int = 100
    precision: str = "float32"


def probability(key, problem, n):
    return mc.probability(key, problem.f, problem.measure, n)


def evidence(key, problem, n):
    return mc.evidence(key, problem.f, problem.measure, n)


class Means(NamedTuple):
    model: Model
    exact: np.ndarray


def schools():
    exact = np.array([SCHOOLS["mu"], SCHOOLS["tau"]])
    return {name: Means(own, exact) for name, own in models().items() if "schools" in name}


def posterior_means(key, problem, n):
    post = mc.posterior(key, *mc.from_numpyro(problem.model.model, *problem.model.data), n)
    return post.expect(key, lambda sites: jnp.stack([sites["mu"], sites["tau"]]), n // 2)


def by_mixture(components, fitted_on, target):
    def estimate(key, problem, n):
        def event(z):
            return problem.f(z) > 0

        f, family = problem.f if target == "level" else event, mc.GaussianMixture(components)
        proposal = mc.fit_proposal(key, f, problem.measure, fitted_on, family=family, target=target)
        return mc.expect(key, event, problem.measure, n, proposal=proposal)

    return estimate


def by_vegas(points, is_level=False):
    def estimate(key, problem, n):
        f = (lambda z: problem.f(z) > 0) if is_level else problem.f
        return mc.integrate(key, f, problem.measure, n, method=mc.Vegas(points))

    return estimate


RARE, VEGAS = problems.rare_events, {"Vegas": None, "Vegas+Sobol": mc.Sobol()}
SEARCHES = {
    **{
        (name, "evidence"): Search(problems.evidence, evidence)
        for name in ("linear50", "logistic10", "linear10", "shells30", "shells20", "shells10")
    },
    **{
        (name, "evidence"): Search(traps.evidence, evidence, 2**15)
        for name in ("spike20", "narrow_mode", "band", "band_inf")
    },
    **{
        (name, "hidden"): Search(traps.hidden, evidence, n)
        for name, n in (("spike20", 2**15), ("narrow_mode", 2**15), ("many_modes", 2**17))
    },
    **{(name, "posterior"): Search(schools, posterior_means, keys=200) for name in schools()},
    ("narrow_mode", "hidden, large n"): Search(traps.hidden, evidence, 2**19),
    **{(name, "probability"): Search(RARE, probability) for name in ("plane100", "two_planes100")},
    **{
        (name, "probability"): Search(RARE, probability, keys=400)
        for name in ("four_branch", "two_tails", "four_corners")
    },
    **{
        (name, "small n"): Search(group, estimate, 10**4)
        for group, estimate, names in (
            (RARE, probability, ("two_tails", "two_planes100")),
            (problems.evidence, evidence, ("shells10", "logistic10")),
        )
        for name in names
    },
    ("plane100", "mixture"): Search(RARE, by_mixture(1, 2**16, "level"), 2**16),
    ("four_corners", "mixture"): Search(RARE, by_mixture(6, 2**19, "value")),
    ("four_branch", "mixture"): Search(RARE, by_mixture(6, 2**16, "value"), keys=400),
    **{
        ("two_tails", way): Search(RARE, by_vegas(points, True), 2**20, precision="float64")
        for way, points in VEGAS.items()
    },
    **{
        ("diag6", way): Search(problems.suite, by_vegas(points), keys=400)
        for way, points in VEGAS.items()
    },
}
