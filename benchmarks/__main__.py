"""Run the benchmarks and print their tables, on whatever device JAX finds."""

import argparse
import importlib
import os
import platform
from importlib import metadata

import jax

SECTIONS = (
    "everyday",
    "compilation",
    "small",
    "scaling",
    "throughput",
    "distributions",
    "memory",
    "gradients",
    "efficiency",
    "boxes",
    "poles",
    "peaks",
    "paths",
    "beyond",
    "search",
    "bayes",
    "devices",
    "long_run",
    "calibration",
)
PACKAGES = (
    "jax",
    "numpy",
    "scipy",
    "vegas",
    "qmcpy",
    "torchquad",
    "openturns",
    "dynesty",
    "numpyro",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--only", default="", help="a pattern for the rows of the longer sections")
    parser.add_argument("--plot", help="where to save the plot of error against time")
    parser.add_argument("--since", default="0141e5a", help="the commit to compare first calls with")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    device = jax.devices()[0].device_kind
    print(f"{device}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(versions)
    for section in options.sections or SECTIONS:
        importlib.import_module(f"benchmarks.{section}").run(options)


if __name__ == "__main__":
    main()
