"""Settings for every test and doctest: strict promotion, and eight host devices."""

import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, mc=mc, key=jax.random.key(0))
