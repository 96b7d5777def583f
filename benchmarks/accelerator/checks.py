"""Values, error bars and gradients against exact ones. Each case is a function of one number, t."""

import math
import re
import time
import traceback
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmc as mc
from benchmarks.timing import table

KEYS, RISK, T = 24, 1e-4, 0.7
METHODS = (
    mc.Plain(),
    mc.Antithetic(),
    mc.Stratified(),
    mc.Stratified(allocation="optimal"),
    mc.LatinHypercube(),
    mc.Sobol(),
    mc.Lattice(),
    mc.Vegas(),
    mc.Vegas(mc.Sobol()),
    mc.Auto(),
)
MATRIX = np.random.default_rng(0).uniform(-1, 1, (8, 8)).astype(np.float32)
COVARIANCE = (0.4 + 0.6 * np.eye(4)).astype(np.float32)
TIMES = (np.arange(1, 9, dtype=np.float32) / 8) ** 2
Z = mc.Normal(0.0, 1.0)


class Case(NamedTuple):
    """`estimate(key, t, n)` gives an `Estimate` or a number, whose mean is `exact(t)`."""

    estimate: Callable
    exact: Callable
    gradient: bool = True
    float64: bool = False


def cube(dim):
    return mc.Box(np.zeros(dim).tolist(), 1.0)


def bump(x, t):
    return jnp.exp(-t * (x**2).sum())


def bump_mass(t, dim=3):
    return (math.sqrt(math.pi / t) * math.erf(math.sqrt(t)) / 2) ** dim


def of_bump(key, t, n, estimator=mc.integrate, **options):
    return estimator(key, bump, cube(3), n, args=(t,), **options)


def of_law(law, f, exact):
    return Case(lambda key, t, n: mc.expect(key, f, law(t), n), exact)


def slope_by(estimator):
    """d/dt E cos X for X ~ N(t, 1). The differences' step is long, and `exact` has its bias."""
    step = getattr(estimator, "step", 0)
    return Case(
        lambda key, t, n: mc.sensitivity(
            key, lambda x, t: jnp.cos(x), lambda t: mc.Normal(t, 1.0), t, n, estimator=estimator
        ),
        lambda t: -math.sin(t) * math.exp(-0.5) * np.sinc(step / np.pi),
        gradient=False,
    )


def by_product(key, t, n):
    """In TF32 this is off by over a hundred standard errors."""
    return mc.integrate(key, lambda x: jnp.exp((t * MATRIX) @ x).sum(), cube(8), n)


def by_strata(key, t, n):
    """Its error is that of rounding, so the device's sums must keep their digits."""
    f = lambda x: 40 * jnp.exp(-40 * t * x)
    return mc.integrate(key, f, mc.Box(0.0, 1.0), 16 * n, method=mc.Stratified())


def by_levels(key, t, n):
    path = lambda level: mc.Brownian(np.arange(1, 2**level + 1, dtype=np.float32) / 2**level)
    f = lambda w, level, t: t * (w**2).mean() + t * (0.5 - 0.5 / 2**level)
    return mc.multilevel(key, f, path, n, levels=2, args=(t,))


def by_fit(key, t, n):
    fitting, key = jax.random.split(key)
    proposal = mc.fit_proposal(fitting, bump, cube(3), 2**12, args=(t,), family=mc.Separable(8))
    return of_bump(key, t, n, proposal=proposal)


def by_merging(key, t, n):
    pieces = jax.vmap(lambda key: of_bump(key, t, n // 2))(jax.random.split(key))
    return mc.propagate(jnp.log, mc.merge(pieces[0], pieces[1]))


def by_rejection(key, t, n):
    log_target = lambda x: -t * x
    return mc.rejection_sample(key, log_target, mc.Uniform(0.0, 1.0), 0.0, n).samples.mean()


def shifted_strata(x, t):
    return t * x - x**2 / 2


def above(x, t):
    return x.sum() > t


def tail(t):
    return special.ndtr(-t / 2**0.5)


PAIR, WIDE = mc.Normal([0.0, 0.0], 1.0), mc.Normal(0.0, 2.0)
CONDITIONED = mc.rao_blackwellize(lambda x, y, t: jnp.cos(x + t * y), Z)
# The slowest to compile come first.
CASES = {
    "probability": Case(
        lambda key, t, n: mc.probability(key, lambda z: z.sum() - 6 - t, PAIR, n),
        lambda t: tail(6 + t),
    ),
    "evidence": Case(
        lambda key, t, n: mc.evidence(key, lambda x: -((x - t) ** 2) / 2, Z, n),
        lambda t: -(t**2) / 4 - math.log(2) / 2,
    ),
    **{repr(m): Case(partial(of_bump, method=m), bump_mass) for m in reversed(METHODS)},
    "a jump": Case(lambda key, t, n: mc.expect(key, above, PAIR, n, args=(t,)), tail),
    "multilevel": Case(by_levels, lambda t: t),
    "sensitivity, Boundary": Case(
        lambda key, t, n: mc.sensitivity(key, above, PAIR, t, n),
        lambda t: -stats.norm.pdf(t, 0, 2**0.5),
        gradient=False,
    ),
    "sensitivity, Pathwise": slope_by(mc.Pathwise()),
    "sensitivity, Score": slope_by(mc.Score()),
    "sensitivity, FiniteDifference": slope_by(mc.FiniteDifference(0.25)),
    "rao_blackwellize": Case(
        lambda key, t, n: mc.expect(key, CONDITIONED, Z, n // 16, args=(t,)),
        lambda t: math.exp(-(1 + t**2) / 2),
    ),
    "a matrix product": Case(
        by_product, lambda t: special.exprel(t * MATRIX.astype(float)).prod(1).sum()
    ),
    "float64": Case(of_bump, bump_mass, float64=True),
    "an odd n": Case(lambda key, t, n: of_bump(key, t, n - 77, method=mc.Plain()), bump_mass),
    "points in order": Case(by_strata, lambda t: -math.expm1(-40 * t) / t),
    "a tolerance": Case(partial(of_bump, method=mc.Plain(), rtol=0.008), bump_mass),
    "running": Case(lambda *given: of_bump(*given, mc.running)[-2], bump_mass, gradient=False),
    "controls": Case(partial(of_bump, controls=mc.Controls(lambda x, t: x.sum(), 1.5)), bump_mass),
    "fit_proposal": Case(by_fit, bump_mass),
    "merge, propagate": Case(by_merging, lambda t: math.log(bump_mass(t)), gradient=False),
    "difference": Case(
        lambda key, t, n: mc.difference(key, bump, lambda x, t: t * x[0], cube(3), n, args=(t,)),
        lambda t: bump_mass(t) - t / 2,
    ),
    "self_normalized": Case(
        lambda key, t, n: mc.self_normalized(
            key, lambda x, t: x, shifted_strata, WIDE, n, args=(t,)
        ),
        lambda t: t,
    ),
    "log_normalizer": Case(
        lambda key, t, n: mc.log_normalizer(key, shifted_strata, WIDE, n, args=(t,)),
        lambda t: (t**2 + math.log(2 * math.pi)) / 2,
    ),
    "hit_or_miss": Case(
        lambda key, t, n: mc.hit_or_miss(key, bump, cube(3), 1.0, n, args=(t,)),
        bump_mass,
        gradient=False,
    ),
    "quadrature": Case(
        lambda key, t, n: mc.quadrature(bump, cube(3), 20, rule="gauss-legendre", args=(t,)),
        bump_mass,
    ),
    "sample": Case(lambda key, t, n: mc.sample(key, mc.Exponential(t), n).mean(), lambda t: 1 / t),
    "rejection_sample": Case(by_rejection, lambda t: 1 / t - 1 / math.expm1(t), gradient=False),
    "on_host": Case(
        lambda key, t, n: mc.integrate(
            key, mc.on_host(lambda x, t: np.exp(-t * x**2)), mc.Box(0.0, 1.0), n, args=(t,)
        ),
        partial(bump_mass, dim=1),
        gradient=False,
    ),
    # These lean on the device's own division, roots and factorisations.
    **{
        f"MultivariateNormal, {factor}": of_law(
            lambda t, own=factor: mc.MultivariateNormal(jnp.zeros(4), t * COVARIANCE, factor=own),
            lambda x: jnp.cos(x.mean()),
            lambda t: math.exp(-t * COVARIANCE.astype(float).mean() / 2),
        )
        for factor in ("cholesky", "pca")
    },
    "Brownian": of_law(
        lambda t: mc.Brownian(t * TIMES),
        lambda w: jnp.cos(w).mean(),
        lambda t: np.exp(-t * TIMES.astype(float) / 2).mean(),
    ),
    "Gamma": of_law(lambda t: mc.Gamma(2 + t), lambda x: jnp.exp(-x), lambda t: 2 ** -(2 + t)),
    "Truncated": of_law(
        lambda t: mc.Truncated(Z, t, 3.0), lambda x: x, lambda t: stats.truncnorm.mean(t, 3)
    ),
}


def samples(case, n):
    """For each key, the value, its standard error, whether it is `ok`, and its gradient."""

    def value(t, key):
        est = case.estimate(key, t, n)
        if not isinstance(est, mc.Estimate):
            return est, (np.nan, True)
        return est.value, (est.stderr, est.ok)

    bare = lambda t, key: (value(t, key), np.nan)
    with jax.enable_x64(case.float64):
        call = jax.jit(jax.value_and_grad(value, has_aux=True) if case.gradient else bare)
        runs = [jax.tree.leaves(call(T, jax.random.key(seed))) for seed in range(KEYS)]
        return np.array([[float(number) for number in run] for run in runs]).T


def distance(found, exact, rounding):
    """How far the mean of `found` is from `exact`, as a share of what chance and rounding allow."""
    chance = stats.t.isf(RISK / 2, KEYS - 1) * found.std(ddof=1) / KEYS**0.5
    return abs(found.mean() - exact) / (chance + rounding * abs(exact))


def judge(case, n):
    """The cells of a case's row, and whether it passes."""
    values, errors, ok, slopes = samples(case, n)
    exact, slope = case.exact(T), (case.exact(T + 1e-5) - case.exact(T - 1e-5)) / 2e-5
    rounding = 1e-9 if case.float64 else 2e-6
    # Error bars come from as few as 8 replicates, whose t has a variance of 7/5.
    score = np.sqrt(np.mean(((values - exact) / errors) ** 2))
    widest = np.sqrt(1.4 * stats.chi2.isf(RISK, KEYS) / KEYS)
    passed = distance(values, exact, rounding) < 1 and not score > widest
    # A sound run may be flagged: Vegas flags up to 1.5% of them.
    passed &= np.sum(ok == 0) <= stats.binom.isf(RISK, KEYS, 0.015)
    passed &= not case.gradient or distance(slopes, slope, 50 * rounding) < 1
    off = (f"{abs(a.mean() / b - 1):.0e}" for a, b in ((values, exact), (slopes, slope)))
    return [cell.replace("nan", "") for cell in (*off, f"{score:.2f}")], bool(passed)


def run(side_by_side, n, only):
    """Print a row for each case whose name matches `only`; return the names of those that fail."""
    failed = []

    def row(name):
        start = time.perf_counter()
        try:
            cells, passed = judge(CASES[name], n)
        except Exception:  # Time on a card is short, so the other cases must still run.
            traceback.print_exc()
            cells, passed = [""] * 3, False
        failed.extend([] if passed else [name])
        return name, *cells, f"{time.perf_counter() - start:.0f}", "yes" if passed else "**no**"

    header = "case", "value off by", "gradient off by", "RMS error / stderr", "seconds", "right"
    names = [name for name in CASES if re.search(only, name)]
    table(f"Checks at n = {n:,}, over {KEYS} keys", header, side_by_side(row, names))
    return failed
