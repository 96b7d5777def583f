"""XLA's flags for compiling three times sooner, to machine code that runs far more slowly."""

import os
import subprocess
import sys

_EVERYWHERE = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_disable_hlo_passes=constant_folding"
)
# Not every release of XLA knows these. Without the first flag above, the first can hang LLVM.
_WHERE_KNOWN = "--xla_cpu_use_fusion_emitters=false", "--xla_cpu_opt_preset=FAST_COMPILE"


def quick_flags():
    """A value for `XLA_FLAGS`. XLA aborts on a flag that it does not know, so some are tried."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} {_EVERYWHERE}".strip()
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    for flag in _WHERE_KNOWN:
        more = os.environ | {"XLA_FLAGS": f"{flags} {flag}"}
        if not subprocess.run(command, env=more, capture_output=True).returncode:
            flags = more["XLA_FLAGS"]
    return flags
