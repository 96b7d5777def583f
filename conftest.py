"""Settings for every test and doctest: strict promotion, eight host devices, shared compilation."""

import gc
import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_include_full_tracebacks_in_locations", False)  # pytest's stacks are deep.
# Tracing makes so many objects that collecting at the usual rate takes a tenth of the time.
gc.set_threshold(100_000)


# Together these compile three times sooner. Without the first, the second can hang LLVM.
QUICK_COMPILER = "--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"


def pytest_addoption(parser):
    parser.addoption("--quick-compiler", action="store_true", help="leave machine code unoptimised")


def _try_flags(flags):
    """XLA aborts on a flag that it does not know, so another process tries them first."""
    command = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    trial = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    if trial.returncode == 0:
        os.environ["XLA_FLAGS"] = flags
    return trial.returncode == 0


def pytest_configure(config):
    """Let the workers of one run reuse each other's programs. A reuse counts as a compilation."""
    if not hasattr(config, "workerinput"):
        for flag in QUICK_COMPILER if config.option.quick_compiler else ():
            if not _try_flags(f"{os.environ.get('XLA_FLAGS', '')} {flag}".strip()):
                break
        folder = tempfile.TemporaryDirectory(prefix="jaxmc-programs-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXMC_TEST_PROGRAMS"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAXMC_TEST_PROGRAMS"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A worker may read a program that another is still writing. JAX then compiles it afresh.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, mc=mc, key=jax.random.key(0))
