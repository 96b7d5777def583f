"""First calls outside jit, with no cache on disk, beside those of an earlier commit."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import first_calls
from benchmarks.timing import table

ROOT = Path(__file__).parents[1]


def measured(name, folder):
    settings = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-P", first_calls.__file__, name]
    return json.loads(subprocess.check_output(command, env=settings))


def rows(only, earlier):
    for name in filter(re.compile(only).search, first_calls.CALLS):
        now, before = (measured(name, folder) for folder in (ROOT, earlier))
        first, later, _, longer = (
            f"{a:.2f} ({a / b:.2f})" for a, b in zip(now, before, strict=True)
        )
        yield name, first, later, longer, f"{1e3 * now[2]:.1f} ({now[2] / before[2]:.2f})"


def run(options):
    archive = subprocess.check_output(["git", "archive", options.since, "jaxmc"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as earlier:
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        header = "call", "first integrand, s", "a later one, s", "then twice `n`, s", "warm, ms"
        title = f"First calls, float32, n = 2¹⁶; in brackets, over those of {options.since}"
        table(title, header, rows(options.only, earlier))
