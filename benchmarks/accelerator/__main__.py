"""Check every method and estimator on the device that JAX finds, and then time the default."""

import argparse
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax

import jaxmc as mc
from benchmarks.accelerator import checks, timings
from jaxmc._core.tracing import accelerator_path


def main(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("--accelerator-path", action="store_true", help="force it on a CPU")
    parser.add_argument("--only", default="", help="a pattern for the checks to run")
    parser.add_argument("--check-size", type=int, default=20, help="log2 of their n; at least 14")
    parser.add_argument("--largest", type=int, default=30, help="log2 of the largest n to time")
    parser.add_argument("--minutes", type=float, default=8.5, help="start no timing after so long")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="to compile in")
    options, start = parser.parse_args(arguments), time.perf_counter()
    device, forced = jax.devices()[0], options.accelerator_path
    path = "a CPU" if device.platform == "cpu" and not forced else "an accelerator"
    print(f"jaxmc {mc.__version__}, jax {jax.__version__}, on {device.device_kind}, as for {path}")

    with accelerator_path(forced), ThreadPoolExecutor(options.threads) as pool:

        def side_by_side(function, items):
            """`map`, in threads. Compiling takes most of the time, and releases Python's lock."""

            def work(item):
                with accelerator_path(forced):
                    return function(item)

            return pool.map(work, items)

        failed = checks.run(side_by_side, 2**options.check_size, options.only)
        timings.run(side_by_side, options.largest, start + 60 * options.minutes)
    print(f"\n{len(failed)} checks failed{': ' * bool(failed)}{'; '.join(failed)}")
    print(f"That took {time.perf_counter() - start:.0f} s.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
