"""One problem at one budget: the error and the time of each of our ways, and of each peer's."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxmc as mc
from benchmarks import peers
from benchmarks.timing import clock

AUTO, DEFAULT = "Auto", "default"
HAND_PICKED = {
    "Lattice": mc.Lattice(),
    "Vegas": mc.Vegas(),
    "Vegas+Sobol": mc.Vegas(mc.Sobol()),
    "Vegas+Lattice": mc.Vegas(mc.Lattice()),
}
EVEN_PEERS = {
    "qmc_quad": lambda *args: peers.qmc_quad(*args)[0],
    "QMCPy net": peers.qmcpy_net,
    "QMCPy lattice": peers.qmcpy_lattice,
}
OTHER_PEERS = {"vegas": peers.vegas_warm, "QMCPy 2nd-order net": peers.qmcpy_second_order}
MANY = 16  # Dimensions. Beyond them a map or a mixture is no match for principal components.
FIRST_KEYS, HOPELESS = 4, 100  # After so many keys, a way this far behind its side's best stops.


class Result(NamedTuple):
    error: float
    seconds: float
    first: float
    keys: int
    choice: str = ""

    @property
    def efficiency(self):
        return np.nan_to_num(1 / (self.error**2 * self.seconds))


class Contest(NamedTuple):
    """The results by way: of `Auto`, of our other ways with the default, and of the peers."""

    auto: Result
    own: dict
    other: dict


def best(results):
    return max(results.items(), key=lambda item: item[1].efficiency)


def estimator(problem, n, method):
    """The whole Estimate leaves jit, so that the error bar and the diagnostics are paid for."""
    f, measure = problem.f, problem.measure
    return jax.jit(lambda seed: mc.integrate(jax.random.key(seed), f, measure, n, method=method))


def ours(name, problem, n, methods):
    @jax.jit
    def fitted(seed):
        key, f, measure = jax.random.key(seed), problem.f, problem.measure
        proposal = mc.fit_proposal(key, f, measure, n // 8, family=mc.GaussianMixture(4))
        return mc.integrate(key, f, measure, n - n // 8, proposal=proposal)

    ways = {AUTO: estimator(problem, n, mc.Auto()), DEFAULT: estimator(problem, n, None)}
    if peers.on_cube(problem)[1] > MANY:
        turned = peers.on_principal_axes(name, problem)
        even = mc.Sobol(), mc.Lattice()
        return ways | {f"{type(m).__name__} on PCA": estimator(turned, n, m) for m in even}
    ways |= {label: estimator(problem, n, HAND_PICKED[label]) for label in methods}
    return ways | ({"GaussianMixture(4)": fitted} if name in ("peak4", "diag6") else {})


def theirs(name, problem, n):
    f, dim = peers.on_cube(peers.on_principal_axes(name, problem))
    integrand = peers.IN_NUMPY.get(name) or peers.batched(f)
    chosen = EVEN_PEERS | ({} if dim > MANY else OTHER_PEERS)
    ways = {label: partial(peer, integrand, dim, n) for label, peer in chosen.items()}
    if name == "orthant100":
        ways["SciPy's cdf"] = partial(peers.scipy_orthant, problem.measure, n)
    return ways | ({} if dim > MANY else {"torchquad": peers.torchquad_plain(f, dim, n)})


def contest(name, problem, n, keys, methods=HAND_PICKED):
    """Run all ways on the same seeds, interleaved so that they share the machine's noise."""
    own, other = ours(name, problem, n, methods), theirs(name, problem, n)
    ways = own | other
    first = {label: clock(partial(way, keys))[1] for label, way in ways.items()}
    runs = {label: [] for label in ways}

    def result(label):
        answers, seconds = zip(*runs[label], strict=True)
        values = np.array([getattr(answer, "value", answer) for answer in answers], float)
        error = np.sqrt(np.mean((values / problem.exact - 1) ** 2))
        names = [answer.diagnostics.choice.name for answer in answers] if label == AUTO else [""]
        usual = max(names, key=names.count)
        return Result(error, np.median(seconds), first[label], len(values), usual)

    for seed in range(keys):
        for label, way in ways.items():
            runs[label].append(clock(partial(way, seed)))
        if seed + 1 == FIRST_KEYS:
            for side in (own.keys() - {AUTO}, other.keys()):
                scores = {label: result(label).efficiency for label in side}
                for label in side - {DEFAULT}:
                    if scores[label] * HOPELESS < max(scores.values()):
                        del ways[label]
    jax.clear_caches()
    sides = ({label: result(label) for label in side if label != AUTO} for side in (own, other))
    return Contest(result(AUTO), *sides)
