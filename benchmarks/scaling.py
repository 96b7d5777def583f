"""How the first call's time grows with each input that is a Python list or a pytree."""

import multiprocessing
import re
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.timing import table

N, PATIENCE = 2**12, 150


def normals(count, scale=1.0):
    return [mc.Normal(i / count, scale) for i in range(count)]


def total(tree):
    return jnp.stack(jax.tree.leaves(tree)).sum()


def merge(key, count):
    pieces = [mc.integrate(k, jnp.exp, mc.Box(0.0, 1.0), 64) for k in jax.random.split(key, count)]
    return lambda: mc.merge(*pieces)


def mixture(key, count):
    return lambda: mc.expect(key, jnp.cos, mc.Mixture(np.ones(count), normals(count)), N)


def mixture_as_proposal(key, count):
    z = mc.Normal(0.0, 1.0)
    return lambda: mc.expect(
        key, jnp.cos, z, N, proposal=mc.Mixture(np.ones(count), normals(count))
    )


def joint(key, count):
    return lambda: mc.expect(key, total, mc.Joint(normals(count)), N)


def joint_with_proposal(key, count):
    measure, wider = mc.Joint(normals(count)), mc.Joint(normals(count, 1.01))
    return lambda: mc.expect(key, total, measure, N, proposal=wider)


def chain(key, count):
    walk = mc.Chain(mc.Normal(0.0, 1.0), *[lambda *x: mc.Normal(x[-1], 1.0)] * (count - 1))
    return lambda: mc.expect(key, lambda x: x[-1] ** 2, walk, N)


def output_leaves(key, count):
    return lambda: mc.integrate(key, lambda x: [x + i for i in range(count)], mc.Box(0.0, 1.0), N)


def output_leaves_to_a_tolerance(key, count):
    f = lambda x: [x + i for i in range(count)]
    return lambda: mc.integrate(key, f, mc.Box(0.0, 1.0), N, rtol=1e-2).interval()


def parameter_leaves(key, count):
    params = [np.float32(i / count) for i in range(count)]
    f = lambda x, p: jnp.sin(x * jnp.stack(p)).sum()
    return lambda: mc.sensitivity(key, f, mc.Box(0.0, 1.0), params, N)


def parameter_leaves_by_grad(key, count):
    params = [np.float32(i / count) for i in range(count)]
    f = lambda x, p: jnp.sin(x * jnp.stack(p)).sum()
    return lambda: jax.grad(lambda p: mc.integrate(key, f, mc.Box(0.0, 1.0), N, args=(p,)).value)(
        params
    )


def controls(key, count):
    waves = mc.Controls(
        lambda x: [jnp.cos(np.pi * (i + 1) * x) for i in range(count)], [0.0] * count
    )
    return lambda: mc.integrate(key, jnp.exp, mc.Box(0.0, 1.0), 4 * N, controls=waves)


USUAL = {
    merge: 20,
    mixture: 4,
    mixture_as_proposal: 4,
    joint: 4,
    joint_with_proposal: 4,
    chain: 2,
    output_leaves: 4,
    output_leaves_to_a_tolerance: 4,
    parameter_leaves: 4,
    parameter_leaves_by_grad: 4,
    controls: 2,
}


def first_call(case, count):
    call = case(jax.random.key(0), count)
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def in_a_new_process(case, count):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return f"{pool.apply_async(first_call, (case, count)).get(PATIENCE):.1f}"
        except multiprocessing.TimeoutError:
            return f"over {PATIENCE}"


def run(options):
    rows = (
        (
            case.__name__.replace("_", " "),
            usual,
            *(in_a_new_process(case, usual * k) for k in (1, 10, 100)),
        )
        for case, usual in USUAL.items()
        if re.search(options.only, case.__name__)
    )
    table("Seconds for the first call", ("input", "usual length", "1x", "10x", "100x"), rows)
