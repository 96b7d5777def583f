"""A program's outputs, taken apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc._trace.outputs import outputs_of
from jaxmc._trace.program import Program

pytestmark = pytest.mark.fast


def test_each_output_reads_only_what_it_needs_through_a_scan_and_keeps_its_derivative():
    like = {"b": np.float32(0), "a": np.ones(3, np.float32)}

    def apart(scale):
        def whole(x):
            jax.debug.print("{}", x["b"])
            total, doubled = lax.scan(lambda c, a: (c + a, scale * a), x["b"], x["a"])
            return {"total": total, "doubled": (doubled, np.float32([1, 2])), "none": {}}

        return outputs_of(Program.of(whole, like), like, with_effects="total")

    outputs = apart(2.0)
    assert {name: own.reads for name, own in outputs.items()} == {
        "total": {"a", "b"},
        "doubled": {"a"},
        "none": set(),
    }
    assert outputs["total"].function({"a": jnp.ones(3), "b": jnp.ones(())}) == 4
    slope = jax.grad(lambda scale: apart(scale)["doubled"].function({"a": jnp.ones(3)})[0].sum())
    assert slope(2.0) == 3
