"""Quantiles, shortfalls, histograms, Sobol indices and nested means, each beside its peer."""

import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from benchmarks import functionals as known
from benchmarks.timing import clock, race, table

KEYS, N = 32, 2**20
INDICES = {
    "Ishigami": (known.ishigami, (np.full(3, -np.pi), np.full(3, np.pi))),
    "borehole": (known.borehole, known.BOREHOLE),
}


def measured(call, exact, keys=KEYS):
    """The RMS error of `call(seed)`, and its median seconds."""
    clock(partial(call, keys))
    values, seconds = zip(*(clock(partial(call, seed)) for seed in range(keys)), strict=True)
    return np.sqrt(np.mean((np.array(values, float) - exact) ** 2)), np.median(seconds)


def seeded(function):
    return jax.jit(lambda seed: function(jax.random.key(seed)))


def compared(ours, theirs):
    shown = (f"{error:.1e} in {seconds:.3f} s" for error, seconds in (ours, theirs))
    return *shown, f"{theirs[0] / ours[0]:.3g}"


def tails(n=2**18):
    """Against a sort of independent draws. The gradient is to the weights of a sum of normals."""
    weights = jnp.array([0.4, 0.2, 0.2, 0.1])

    def by_sorting(key, weights, q, shortfall):
        y = jnp.exp(jax.random.normal(key, (n, 4)) @ weights)
        t = jnp.quantile(y, q)
        return t + jnp.maximum(y - t, 0).mean() / (1 - q) if shortfall else t

    def by_jaxmc(key, weights, q, shortfall):
        estimator = mc.expected_shortfall if shortfall else mc.quantile
        options = {"q": q, "method": mc.Auto() if q == known.FAR else None}
        return estimator(key, lambda z: jnp.exp(z @ weights), known.normals(4), n, **options).value

    for q in (0.99, known.FAR):
        z, t, s = stats.norm.ppf(q), known.lognormal_quantile(q), known.lognormal_shortfall(q)
        slopes = z * t, known.SIGMA * s + t * stats.norm.pdf(z) / (1 - q)
        for shortfall, name in enumerate(("quantile", "shortfall")):
            gradient = slopes[shortfall] * np.asarray(weights) / known.SIGMA
            for label, how, exact in (
                (name, lambda f: f, (t, s)[shortfall]),
                ("its gradient", partial(jax.grad, argnums=1), gradient),
            ):
                ways = (
                    seeded(lambda key, own=own, at=(q, shortfall): own(key, weights, *at))
                    for own in map(how, (by_jaxmc, by_sorting))
                )
                size = np.sqrt(np.mean(np.square(exact)))
                both = [(e / size, seconds) for e, seconds in (measured(w, exact) for w in ways)]
                yield label, f"{q:.6g}", *compared(*both)


def histograms():
    """Against a plain integral of the weight, and against NumPy on independent draws."""
    key = jax.random.key(0)

    def weight(x, xp=jnp):
        return xp.exp(-(x**2).sum(0))

    def by_numpy(edges):
        x = np.random.default_rng(0).random((4, N), np.float32)
        return np.histogram(x.mean(0), edges, weights=weight(x, np))[0]

    box = mc.Box(jnp.zeros(4), 1.0)
    spacings = {"60": np.linspace(0, 1, 61), "1,000": np.linspace(0, 1, 1001)}
    for name, edges in (spacings | {"1,000, geometric": np.geomspace(0.01, 1, 1001)}).items():
        plain = partial(mc.integrate, f=weight, measure=box, n=N)
        own = partial(mc.histogram, f=jnp.mean, measure=box, n=N, bins=edges, weight=weight)
        calls = [partial(how(call), key) for how in (lambda f: f, jax.jit) for call in (own, plain)]
        warm = race(dict(enumerate([*calls, partial(by_numpy, edges)])), 15)[0]
        ratios = (f"{warm[a] / warm[b]:.2f}" for a, b in ((0, 1), (2, 3), (0, 4)))
        yield name, f"{warm[0]:.3f}", *ratios


def by_scipy(f, bounds, samples, seed):
    laws = [stats.uniform(low, high - low) for low, high in zip(*bounds, strict=True)]
    random = np.random.default_rng(seed)
    found = stats.sobol_indices(func=partial(f, xp=np), n=samples, dists=laws, rng=random)
    return np.append(found.first_order, found.total_order)


def indices():
    for name, (f, bounds) in INDICES.items():
        exact = known.ishigami_indices()
        if name == "borehole":
            exact = np.mean([by_scipy(f, bounds, 2**19, 100 + seed) for seed in range(4)], 0)
        for samples in (2**8, 2**10, 2**12, 2**14, 2**16):
            n = samples * (len(bounds[0]) + 2)
            ours = seeded(lambda key, n=n, own=(f, bounds): known.indices(*own, key, n).value)
            ways = ours, partial(by_scipy, f, bounds, samples)
            yield name, n, *compared(*(measured(way, exact) for way in ways))


def nested():
    """Against independent draws, with the inner sample size that is seen to be best."""
    for name, (g, f, outer, inner, exact) in known.NESTED.items():

        def plain(size, key, g=g, f=f, dims=(outer, inner)):
            first, second = jax.random.split(key)
            x = jax.random.normal(first, (N // size, dims[0]))
            y = jax.random.normal(second, (N // size, size, dims[1]))
            return jax.vmap(lambda x, y: g(x, jax.vmap(partial(f, x))(y).mean()))(x, y).mean()

        tried = {2**k: measured(seeded(partial(plain, 2**k)), exact) for k in range(4, 11)}
        best = min(tried, key=lambda size: np.nan_to_num(tried[size][0], nan=np.inf))
        ours = measured(seeded(lambda key, name=name: known.nested(name, key, N).value), exact)
        yield name, best, *compared(ours, tried[best])


def first_call(name):
    """Print the seconds of one, outside `jit`, with the default on the same model as the unit."""
    key, n, z = jax.random.key(0), 2**16, known.normals(4)
    calls = {
        "expect": partial(mc.expect, key, known.lognormal, z, n),
        "quantile": partial(mc.quantile, key, known.lognormal, z, n, q=0.99),
        "expected_shortfall": partial(mc.expected_shortfall, key, known.lognormal, z, n, q=0.99),
        "histogram": partial(mc.histogram, key, known.lognormal, z, n, bins=known.EDGES),
        "sobol_indices": partial(mc.sobol_indices, key, known.lognormal, z, n),
        "nested": partial(known.nested, "information gain", key, n),
    }
    print(clock(calls[name])[1])


def first_calls(rounds=5):
    names = "expect", "quantile", "expected_shortfall", "histogram", "sobol_indices", "nested"

    def fresh(name):
        code = f"from benchmarks.beyond import first_call; first_call({name!r})"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    seconds = np.median([list(map(fresh, names)) for _ in range(rounds)], 0)
    for name, own in zip(names, seconds, strict=True):
        yield name, f"{own:.1f}", f"{own / seconds[0]:.2f}"


def run(options):
    errors = "RMS error", "the peer's", "theirs over ours"
    ratios = "over integrate", "the same under jit", "over NumPy"
    sections = {
        "Tails, n = 2¹⁸, relative errors": (("", "q", *errors), tails),
        "Histograms, n = 2²⁰": (("bins", "s", *ratios), histograms),
        "Sobol indices, against SciPy": (("model", "n", *errors), indices),
        "Nested means, n = 2²⁰": (("problem", "best inner size", *errors), nested),
        "First calls, each in a new process": (("call", "s", "over expect"), first_calls),
    }
    for title, (header, rows) in sections.items():
        if re.search(options.only, title):
            table(title, header, rows())
