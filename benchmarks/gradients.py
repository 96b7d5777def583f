"""The cost of a gradient, and the efficiency of gradient estimators across a jump."""

import re
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxmc as mc
from benchmarks.jumps import DISCOUNT, JUMPS, Jump, barrier_as_box, normals, prices
from benchmarks.timing import race, table

N = 2**18
KEYS = 32
# Each range has the best step inside it.
STEPS = {"asian": (1, 1.5, 2, 3), "barrier16": (2, 3, 5, 7, 10), "barrier50": (1, 2, 3, 5, 7, 10)}
ASIAN = JUMPS["asian"]
TIMES = np.arange(1, 17) / 16
_variances, _axes = np.linalg.eigh(np.minimum.outer(TIMES, TIMES))
COMPONENTS = 0.2 * (_axes * np.sqrt(_variances) * np.sign(_axes[-1]))[:, ::-1]


def excess(rest, first, spot):
    """The mean price less the strike, on a path built from its principal components."""
    drift = 0.03 * TIMES + COMPONENTS[:, 1:] @ rest
    return (spot * jnp.exp(drift + COMPONENTS[:, 0] * first)).mean() - 100


def against_differences(name, jump, steps, others=None):
    """Rows for the best common-variate difference under each method, and for `Boundary`."""

    def way(jump, method, estimator):
        return lambda key: jump.sensitivity(key, N, estimator=estimator, method=method)

    methods = mc.Plain(), mc.Sobol()
    groups = [
        {f"difference, step {h}, {m}": way(jump, m, mc.FiniteDifference(h)) for h in steps}
        for m in methods
    ]
    ours = {f"Boundary, {m}": way(jump, m, mc.Boundary()) for m in methods}
    ours |= {
        label: way(other, mc.Sobol(), mc.Pathwise()) for label, other in (others or {}).items()
    }
    if name.startswith("barrier"):
        dates = jump.measure(jump.at).loc.size
        slope = lambda key: jax.jacfwd(barrier_as_box, 1)(key, jump.at, dates, N)
        bare = partial(SimpleNamespace, interval=lambda: (np.nan, np.nan), ok=True)
        ours["written as a box"] = lambda key: bare(value=slope(key))
    ways = groups[0] | groups[1] | ours
    results = mc.compare(jax.random.key(0), ways, exact=jump.exact, runs=KEYS).results
    best = [max(group, key=lambda label: results[label].efficiency) for group in groups]
    for label in (*best, *ours):
        own = results[label]
        ratios = (f"{own.efficiency / results[each].efficiency:.2g}" for each in best)
        yield name, label, f"{own.mse**0.5:.1e}", f"{own.seconds:.3f}", *ratios
    jax.clear_caches()


def deltas(only):
    smooth = mc.rao_blackwellize(lambda *_: DISCOUNT, mc.Normal(0.0, 1.0), where=excess)
    conditioned = {"rao_blackwellize, Sobol()": ASIAN._replace(f=smooth, measure=normals(15))}
    for name, steps in STEPS.items():
        if re.search(only, name):
            others = conditioned if name == "asian" else None
            yield from against_differences(name, JUMPS[name], steps, others)


def continuous_cost():
    def network(activation):
        def f(x, p):
            return p["out"] @ activation(p["hidden"] @ activation(p["in"] @ x))

        return f

    def payoff(z, spot):
        price = prices(z, spot)[-1]
        return jnp.where(price > 100, price - 100, 0)

    random, knots = np.random.default_rng(0), jnp.linspace(-4, 4, 33)
    shapes = {"in": (8, 4), "hidden": (8, 8), "out": (8,)}
    weights = {name: jnp.asarray(random.normal(size=shape)) / 2 for name, shape in shapes.items()}
    leaky = network(lambda h: jnp.where(h > 0, h, 0.1 * h))
    bent = network(lambda h: jnp.where(h > 0, jnp.sinh(h / 4), 0.1 * h))
    for name, jump in {
        "a call, by `where`": Jump(payoff, normals(1), 100.0, None),
        "a leaky network, by `where`": Jump(leaky, normals(4), weights, None),
        "the same, with a seam that takes a pilot": Jump(bent, normals(4), weights, None),
        "`jnp.interp`": Jump(lambda z, t: jnp.interp(z + t, knots, knots**2), normals(), 0.3, None),
    }.items():
        calls = {
            type(e).__name__: partial(jump.sensitivity, jax.random.key(0), N, estimator=e)
            for e in (mc.Pathwise(), mc.Boundary())
        }
        warm, first = race(calls, 9)
        ours, theirs = (ravel_pytree(calls[k]().stderr)[0] for k in ("Boundary", "Pathwise"))
        ratios = warm["Boundary"] / warm["Pathwise"], (ours @ ours) / (theirs @ theirs)
        yield name, *(f"{ratio:.2f}" for ratio in ratios), *(f"{first[k]:.1f}" for k in calls)


def line_cost():
    """The time of a sample against the integrand's own, as the switches multiply."""
    for count in (1, 16, 256, 4096):
        offsets = jnp.linspace(-1, 1, count)
        jump = Jump(lambda z, t, o=offsets: (z + o > t).mean(), normals(), 0.3, None)
        calls = {
            "value": partial(jump.value(jax.random.key(0), 2**16), 0.3),
            "slope": partial(jump.sensitivity, jax.random.key(0), 2**16),
        }
        warm, first = race(calls, 3)
        yield count, f"{warm['slope'] / warm['value']:.0f}", f"{first['slope']:.1f}"


def needless_nans(keys=10_000):
    """Each of these jumps has a boundary term, so no key should give a NaN."""
    for name, jump in JUMPS.items():

        def slope(key, jump=jump):
            return jax.grad(jump.value(key, 64))(jump.at)

        slopes = jax.lax.map(slope, jax.random.split(jax.random.key(0), keys), batch_size=20)
        slopes = np.asarray(slopes, float)
        error = np.nanmean(slopes) / jump.exact - 1
        noise = np.nanstd(slopes) / abs(jump.exact) / keys**0.5
        yield name, int(np.isnan(slopes).sum()), f"{error:.1e} ± {noise:.1e}"


def gradient_cost():
    def bumps(x, theta):
        return jnp.exp(-((x - theta) ** 2).mean())

    def series(x, theta):
        return jnp.tanh(theta.reshape(10, 10) @ x).sum()

    key, theta = jax.random.key(0), jnp.linspace(0, 1, 100)
    for name, f, dim in [
        ("a Gaussian's centre, 100 axes", bumps, 100),
        ("a 10 × 10 layer", series, 10),
    ]:
        for method in (mc.Plain(), mc.Sobol()):

            def value(theta, f=f, dim=dim, method=method):
                return mc.integrate(
                    key, f, mc.Box(jnp.zeros(dim), 1.0), 2**20, args=(theta,), method=method
                ).value

            calls = {"value": value, "grad": jax.grad(value), "both": jax.value_and_grad(value)}
            warm, _ = race({label: partial(jax.jit(call), theta) for label, call in calls.items()})
            ratios = (f"{warm[label] / warm['value']:.1f}" for label in ("grad", "both"))
            yield name, method, f"{warm['value']:.3f}", *ratios


def run(options):
    if re.search(options.only, "smooth"):
        header = "parameters", "method", "value, s", "grad, × value", "value_and_grad, × value"
        table("A gradient in 100 parameters, n = 2²⁰, float32", header, gradient_cost())
    if re.search(options.only, "continuous"):
        header = "integrand", "time", "variance", "first call of Pathwise, s", "of Boundary, s"
        table(
            "Boundary over Pathwise where nothing jumps, n = 2¹⁸, float32",
            header,
            continuous_cost(),
        )
    if re.search(options.only, "nans"):
        header = "jump", "NaNs", "relative error of the mean"
        table("`jax.grad` on 10,000 keys, n = 64, float32", header, needless_nans())
    if re.search(options.only, "switches"):
        header = "switches", "× the time of the value", "first call, s"
        table("A sensitivity across many jumps, n = 2¹⁶, float32", header, line_cost())
    if not any(re.search(options.only, name) for name in STEPS):
        return
    with jax.enable_x64():
        header = (
            "option",
            "estimator",
            "RMS error",
            "seconds",
            "efficiency, × Plain's best",
            "× Sobol's",
        )
        table(f"Deltas across a jump, n = 2¹⁸, float64, {KEYS} keys", header, deltas(options.only))
