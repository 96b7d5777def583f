"""Compile time and XLA's temporary memory, as n or an outer vmap grows."""

from functools import partial

import jax
import jax.numpy as jnp

import jaxmc as mc
from benchmarks.throughput import METHODS, gauss
from benchmarks.timing import clock, table


def ball(x):
    return x @ x < 2


def cost(method, n, transform, f=gauss):
    def value(upper):
        return mc.integrate(jax.random.key(0), f, mc.Box(0.0, upper), n, method=method).value

    compiled, seconds = clock(lambda: jax.jit(transform(value)).lower(jnp.ones(8)).compile())
    return f"{seconds:.1f} s, {compiled.memory_analysis().temp_size_in_bytes / 2**20:.2f} MiB"


def many_paths():
    path, keys = mc.Brownian(jnp.arange(1, 65) / 64), jax.random.split(jax.random.key(0), 10**4)

    def call(s, key, f=lambda w, s: jnp.maximum(jnp.exp(s * w).mean() - 1, 0), method=None):
        return mc.expect(key, f, path, 2**14, args=(s,), method=method)

    calls = {
        "the default": call,
        "its gradient": jax.grad(lambda s, key: call(s, key).value),
        "a gradient at a jump": jax.grad(
            lambda s, key: call(s, key, lambda w, s: w.mean() > s).value
        ),
        **{name: partial(call, method=getattr(mc, name)()) for name in ("Vegas", "Auto")},
    }
    for name, each in calls.items():
        compiled = jax.jit(jax.vmap(each)).lower(jnp.ones(len(keys)), keys).compile()
        yield name, f"{compiled.memory_analysis().temp_size_in_bytes / 2**20:,.0f}"


def run(options):
    rows = (
        (
            type(method).__name__,
            *(cost(method, n, t) for t in (lambda f: f, jax.grad) for n in (2**20, 2**30)),
        )
        for method in (*METHODS, mc.Vegas())
    )
    header = "method", "value, 2²⁰", "value, 2³⁰", "gradient, 2²⁰", "gradient, 2³⁰"
    table("Compile time and temporary memory on gauss8, float32", header, rows)
    across = [[cost(None, n, jax.grad, ball) for n in (2**20, 2**30)]]
    table("The same for the gradient of a ball's volume within the box", header[3:], across)
    table("A vmap over 10⁴ keys, on a path of 64 dates at n = 2¹⁴", ("call", "MiB"), many_paths())
