"""The calls that a newcomer writes: outside jit, new each time, and in any spelling."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.spellings import SPELLINGS
from benchmarks.throughput import METHODS, N, gauss, in_both_precisions, naive
from benchmarks.timing import clock, race, table

DIM = 8
INTEGRANDS = (
    lambda x: jnp.exp(-x @ x),
    lambda x: jnp.cos(x.sum()),
    lambda x: jnp.sqrt(x).prod(),
    lambda x: 1 / (1 + jnp.abs(x - 0.3).mean()),
    lambda x: jnp.log1p(x[0] * x[1]) * (x[2] < x[3]),
    lambda x: jnp.tanh(jnp.cumsum(x)).max(),
)


def by_hand(f, n, key):
    values = jax.vmap(f)(jax.random.uniform(key, (n, DIM)))
    return values.mean(), values.std() / n**0.5


def gradient_steps():
    key, box, n = jax.random.key(0), mc.Box(jnp.zeros(DIM), 1.0), 2**14

    def ours(t):
        return mc.integrate(key, lambda x: jnp.exp(-t * x @ x), box, n).value

    def theirs(t):
        return jax.vmap(lambda x: jnp.exp(-t * x @ x))(jax.random.uniform(key, (n, DIM))).mean()

    warm, _ = race({way: partial(jax.grad(way), 1.5) for way in (ours, theirs)}, 41)
    yield f"{1e3 * warm[ours]:.1f}", f"{1e3 * warm[theirs]:.1f}", f"{warm[ours] / warm[theirs]:.1f}"


def first_calls(way, n):
    """Print the seconds that each integrand's first call takes, in a process that has run none."""
    key, box = jax.random.key(0), mc.Box(jnp.zeros(DIM), 1.0)
    jax.block_until_ready(key)
    for f in INTEGRANDS:
        if way == "jaxmc":
            print(clock(partial(mc.integrate, key, f, box, n))[1])
        else:
            print(clock(partial(jax.jit(partial(by_hand, f, n)), key))[1])


def first_call_rows():
    def seconds(way, n):
        code = f"from benchmarks.everyday import first_calls; first_calls({way!r}, {n})"
        return list(map(float, subprocess.check_output([sys.executable, "-c", code]).split()))

    for bits in (14, 20, 23):
        runs = np.array([[seconds(way, 2**bits) for way in ("jaxmc", "vmap")] for _ in range(3)])
        cases = {"first of the process": runs[..., :1], "each later one": runs[..., 1:]}
        for case, times in cases.items():
            ours, theirs = np.median(times, (0, 2))
            yield f"2^{bits}", case, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"


def spellings(dtype):
    key, box = jax.random.key(0), mc.Box(jnp.zeros(DIM), 1.0)
    calls = {
        name: partial(mc.integrate, key, lambda x, square=square: jnp.exp(-square(x)), box, N)
        for name, square in SPELLINGS.items()
    }
    warm, _ = race(calls, 9)
    for name, time in warm.items():
        yield dtype.__name__, name, f"{N / time / 1e6:.0f}", f"{time / warm['(x * x).sum()']:.2f}"


def asian(z):
    return jnp.maximum(jnp.exp(0.2 / 8 * jnp.cumsum(z)).mean() - 1, 0)


def normals(dtype):
    key = jax.random.key(0)
    for name, f, dim, n in [
        ("8 normals", gauss, 8, N // 2),
        ("a 64-step path", asian, 64, N // 16),
    ]:
        z = mc.Normal(jnp.zeros(dim), 1.0)
        calls = {m: partial(mc.expect, key, f, z, n, method=m) for m in METHODS[:2]}
        calls["vmap"] = partial(naive(jax.random.normal, dim, n, f), key)
        warm, _ = race(calls)
        cells = (f"{warm['vmap'] / warm[m]:.1f}" for m in METHODS[:2])
        yield dtype.__name__, name, f"{n / warm['vmap'] / 1e6:.2f}", *cells


def run(options):
    header = "jaxmc, ms", "vmap, ms", "× the time"
    table("A later step of an eager gradient loop, n = 2¹⁴", header, gradient_steps())
    header = "n", "integrand", "jaxmc, s", "jitted vmap, s", "× the time"
    table("The first call on an integrand, float32", header, first_call_rows())
    header = "precision", "spelling", "M/s", "× the time"
    table("Spellings of exp(−|x|²), n = 2²³", header, in_both_precisions(spellings))
    header = "precision", "sample", "vmap, M/s", "Plain, × vmap", "Sobol, × vmap"
    table("Normal samples", header, in_both_precisions(normals))
