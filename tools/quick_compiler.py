"""XLA's flags for compiling three times sooner, to machine code that runs far more slowly."""

import os
import subprocess
import sys

# Without the first, the second can hang LLVM.
FLAGS = "--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"


def quick_flags():
    """A value for `XLA_FLAGS`. XLA aborts on a flag that it does not know, so each is tried."""
    flags, command = (
        os.environ.get("XLA_FLAGS", ""),
        [sys.executable, "-c", "import jax; jax.numpy.ones(1)"],
    )
    for flag in FLAGS:
        more = f"{flags} {flag}".strip()
        if subprocess.run(
            command, env=os.environ | {"XLA_FLAGS": more}, capture_output=True
        ).returncode:
            break
        flags = more
    return flags
