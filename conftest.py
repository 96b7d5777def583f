"""Settings for every test and doctest: strict promotion, eight host devices, shared compilation."""

import gc
import os

import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc
from jaxmc._core.tracing import accelerator_path
from tools.quick_compiler import quick_flags

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_include_full_tracebacks_in_locations", False)  # pytest's stacks are deep.
# Tracing makes so many objects that collecting at the usual rate takes a tenth of the time.
gc.set_threshold(100_000)


def pytest_addoption(parser):
    parser.addoption("--quick-compiler", action="store_true", help="leave machine code unoptimised")
    parser.addoption("--accelerator-path", action="store_true", help="run what a GPU would")


def pytest_configure(config):
    """Share compiled programs between workers and between runs. A reuse counts as a compilation."""
    if config.option.quick_compiler and not hasattr(config, "workerinput"):
        os.environ["XLA_FLAGS"] = quick_flags()
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".pytest_cache" / "xla"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A worker may read a program that another is still writing. JAX then compiles it afresh.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the tests that `tools/sample_tests.py` has left out of CI."""
    listed = (config.rootpath / "tests" / "exhaustive.txt").read_text(encoding="utf-8")
    left_out = set(listed.splitlines())
    for item in items:
        if item.nodeid in left_out:
            item.add_marker("exhaustive")


@pytest.fixture(autouse=True, scope="session")
def _path(request):
    with accelerator_path(request.config.option.accelerator_path):
        yield


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, mc=mc, key=jax.random.key(0))
