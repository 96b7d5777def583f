"""Ten billion evaluations in float32: the error, and a fresh process's peak memory (Linux)."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

import jaxmc as mc
from benchmarks.timing import clock, table
from jaxmc import problems


def one(method, n):
    problem = problems.suite()["gauss8"]
    est, seconds = clock(
        lambda: mc.integrate(jax.random.key(0), problem.f, problem.measure, n, method=method)
    )
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
    errors = f"{abs(float(est.value) - problem.exact):.1e}", f"{est.stderr:.1e}"
    return method, f"{est.n:,}", *errors, bool(est.ok), f"{seconds:.0f}", f"{peak:.0f}"


def rows():
    for method, n in [(m, n) for m in (mc.Plain(), mc.Sobol()) for n in (10**7, 10**10)]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(one, method, n).result()


def run(options):
    table(
        "Long runs on gauss8, float32",
        ("method", "n", "error", "stderr", "ok", "seconds", "MiB"),
        rows(),
    )
