"""The speed-up from a mesh, and what its devices exchange."""

import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np

import jaxmc as mc
from benchmarks.timing import race, table
from jaxmc import problems


def traffic(compiled):
    """Bytes in the results of a program's collective operations."""
    lines = re.findall(r"= (.*?) all-(?:gather|reduce)(?:-start)?\(", compiled.as_text())
    shapes = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", " ".join(lines))
    return sum(
        int(bits or 8) // 8 * np.prod([int(s) for s in dims.split(",") if s], dtype=int)
        for bits, dims in shapes
    )


def rows():
    problem, key = problems.suite()["gauss8"], jax.random.key(0)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("samples",))
    for method in (mc.Plain(), mc.Sobol(), mc.Vegas()):

        def build(mesh, n, method=method):
            call = jax.jit(
                lambda key: mc.integrate(
                    key, problem.f, problem.measure, n, method=method, mesh=mesh
                )
            )
            return call.lower(key).compile()

        alone, shared = build(None, 2**26), build(mesh, 2**26)
        warm, _ = race({"alone": partial(alone, key), "shared": partial(shared, key)}, 3)
        sizes = (f"{traffic(program):,}" for program in (shared, build(mesh, 2**32)))
        yield type(method).__name__, mesh.size, f"{warm['alone'] / warm['shared']:.2f}", *sizes


def report():
    header = "method", "devices", "speed-up at n = 2²⁶", "bytes exchanged, n = 2²⁶", "n = 2³²"
    table("A mesh against one device, gauss8, float32", header, rows())


def run(options):
    if jax.device_count() > 1:
        report()
    else:  # Host devices can be added only before JAX starts.
        subprocess.run([sys.executable, "-m", "benchmarks.devices"], check=True)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    report()
