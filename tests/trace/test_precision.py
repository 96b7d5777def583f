"""Products in an integrand, and in its derivatives, have full precision on an accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, cube

pytestmark = pytest.mark.fast
A = np.arange(9, dtype=np.float32).reshape(3, 3) / 9 + np.eye(3, dtype=np.float32)


@jax.custom_jvp
def with_forward_rule(x):
    return jnp.sin(x)


with_forward_rule.defjvp(lambda x, dx: (jnp.sin(x[0]), jnp.diag(jnp.cos(x[0])) @ dx[0]))


@jax.custom_vjp
def with_backward_rule(x):
    return jnp.sin(x)


with_backward_rule.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (jnp.diag(jnp.cos(x)) @ g,))


def traced_before():
    linear = jax.linearize(lambda x: jnp.sin(A @ x), jnp.ones(3))[1]
    jitted = jax.jit(lambda x: A @ x)
    jitted(jnp.ones(3))
    return lambda x: linear(jitted(x))


def everything():
    before = traced_before()
    return lambda x: (
        jnp.einsum("ij,j", A, x)
        + jnp.convolve(x, A[0], "same")
        + before(x)
        + with_forward_rule(x)
        + with_backward_rule(x)
        + jax.lax.scan(lambda y, _: (jnp.tanh(A @ y), None), x, length=2)[0]
        + jnp.linalg.qr(A + jnp.diag(x))[0][0]
    )


def precisions(f, transform=jax.value_and_grad):
    """Those of all products in the program for a GPU."""

    def value(t):
        return mc.integrate(KEY, lambda x: jnp.exp(f(t * x)).sum(), cube(3), 2**12).value

    text = jax.jit(transform(value)).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {(re.findall(r"HIGHEST|HIGH", line) or ["DEFAULT"])[0] for line in lines}


def test_every_kind_of_product_gets_it():
    assert precisions(everything()) == {"HIGHEST"}


def test_a_second_derivative_gets_it():
    assert precisions(lambda x: A @ with_forward_rule(x), jax.hessian) == {"HIGHEST"}


def test_a_user_who_asks_for_less_gets_less():
    def within(x):
        with jax.default_matmul_precision("tensorfloat32"):
            return A @ x

    assert precisions(lambda x: jnp.matmul(A, x, precision="default")) == {"DEFAULT"}
    assert precisions(within) == {"HIGH"}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(lambda x: A @ x) == {"DEFAULT"}
