"""Evaluations a second, against what users would write themselves."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks import peers
from benchmarks.timing import race, table
from jaxmc import problems

N = 2**23
METHODS = (
    mc.Plain(),
    mc.Sobol(),
    mc.Lattice(),
    mc.Antithetic(),
    mc.Stratified(),
    mc.LatinHypercube(),
)
gauss = problems.suite()["gauss8"].f


def naive(draw, dim, n, f=gauss):
    return jax.jit(lambda key: jax.vmap(f)(draw(key, (n, dim))).mean())


def in_numpy(dtype):
    random, f = np.random.default_rng(0), peers.IN_NUMPY["gauss8"]
    return np.mean([f(random.random((8, 4096), dtype)).mean() for _ in range(N // 4096)])


def methods(dtype):
    key, box = jax.random.key(0), problems.suite()["gauss8"].measure
    calls = {
        "vmap": partial(naive(jax.random.uniform, 8, N), key),
        "NumPy": partial(in_numpy, dtype),
    }
    if dtype == np.float64:
        calls["qmc_quad"] = partial(peers.qmc_quad, peers.IN_NUMPY["gauss8"], 8, N, 0)
    on_host = mc.on_host(lambda x: peers.IN_NUMPY["gauss8"](x.T))
    calls["on_host"] = partial(mc.integrate, key, on_host, box, N)
    for method in METHODS:
        calls[type(method).__name__] = partial(mc.integrate, key, gauss, box, N, method=method)
    warm, first = race(calls)
    for name, time in warm.items():
        ratios = (
            f"{warm[b] / time:.2f}" if b in warm else ""
            for b in ("vmap", "NumPy", "qmc_quad", "Plain")
        )
        yield dtype.__name__, name, f"{N / time / 1e6:.1f}", *ratios, f"{first[name]:.2f}"


def shapes(dtype):
    key = jax.random.key(0)
    for kind, dim in [("box", 1), ("box", 32), ("box", 256), ("normal", 8)]:
        n, zeros = N * 8 // max(dim, 8), jnp.zeros(dim)
        measure = mc.Box(zeros, 1.0) if kind == "box" else mc.Normal(zeros, 1.0)
        calls = {m: partial(mc.integrate, key, gauss, measure, n, method=m) for m in METHODS[:2]}
        calls["vmap"] = partial(
            naive(jax.random.uniform if kind == "box" else jax.random.normal, dim, n), key
        )
        warm, _ = race(calls, 3)
        cells = (f"{n / warm[m] / 1e6:.1f} ({warm['vmap'] / warm[m]:.1f}×)" for m in METHODS[:2])
        yield dtype.__name__, f"{kind}, {dim}", f"{n / warm['vmap'] / 1e6:.2f}", *cells


def errors():
    problem, keys = problems.suite()["gauss8"], range(64)
    values = {
        "Sobol": [mc.integrate(jax.random.key(i), gauss, problem.measure, N).value for i in keys],
        "qmc_quad": [peers.qmc_quad(peers.IN_NUMPY["gauss8"], 8, N, i)[0] for i in keys],
    }
    for name, runs in values.items():
        error = np.abs(np.array(runs) - problem.exact)
        yield name, f"{np.sqrt(np.mean(error**2)):.1e}", f"{np.median(error):.1e}"


def in_both_precisions(rows):
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            yield from rows(dtype)


def run(options):
    header = (
        "precision",
        "way",
        "M/s",
        "× vmap",
        "× NumPy",
        "× qmc_quad",
        "× Plain",
        "first call, s",
    )
    table("Throughput on gauss8, n = 2²³", header, in_both_precisions(methods))
    header = "precision", "measure, dimensions", "vmap, M/s", "Plain", "Sobol"
    table("Throughput on other shapes", header, in_both_precisions(shapes))
    with jax.enable_x64():
        table(
            "Error on gauss8, n = 2²³, float64, 64 keys",
            ("way", "root mean square", "median"),
            errors(),
        )
