"""Gradients across a jump, under the orders of transformations that people write."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from benchmarks.jumps import pdf
from tests.support import KEY, UNIT, Z, sampled

KEYS, TS = jax.random.split(KEY, 2), np.array([0.25, 0.75], np.float32)


def above(t, key):
    return mc.expect(key, lambda x: x > t, Z(), 64).value


def mean_of(measure):
    return lambda t, key: mc.expect(key, lambda x: x, measure(t), 64).value


def pair(t):
    return jnp.stack([1 - t, t])


def point(at):
    return mc.Normal(at, 1e-6)


def conditioned(t, key):
    g = mc.rao_blackwellize(lambda x, y: y > t, Z())
    return mc.expect(key, g, Z(), 64).value


# With the slope at t. Every line is the same line in each, so that only rounding is left.
ESTIMATES = {
    "above": (above, lambda t: -pdf(t)),
    "bernoulli": (mean_of(mc.Bernoulli), np.ones_like),
    "categorical": (mean_of(lambda t: mc.Categorical(pair(t))), np.ones_like),
    "mixture": (mean_of(lambda t: mc.Mixture(pair(t), [point(0.0), point(1.0)])), np.ones_like),
    "difference": (
        lambda t, key: mc.difference(key, lambda x: x > t, jnp.sin, Z(), 64).value,
        lambda t: -pdf(t),
    ),
    "normalizer": (
        lambda t, key: (
            mc.log_normalizer(
                key, lambda x: jnp.where(x < t, 1.0, 0), mc.Uniform(0, 1), 2**12
            ).value
        ),
        lambda t: (np.e - 1) / (1 + (np.e - 1) * t),
    ),
    "conditioned": (conditioned, lambda t: -pdf(t)),
    "quadrature": (
        lambda t, _: mc.quadrature(lambda x: x < t, UNIT(), 9, rule="midpoint"),
        np.ones_like,
    ),
}


def loss(f):
    return lambda ts: jax.vmap(f)(ts, KEYS).sum()


def scanned(f):
    return lambda ts: lax.scan(lambda total, row: (total + f(*row), None), 0.0, (ts, KEYS))[0]


def shared(f):
    return lambda t: jax.vmap(f, (None, 0))(t, KEYS).mean()


ORDERS = {
    "grad_vmap": lambda f: jax.grad(loss(f)),
    "jit_grad_vmap_jit": lambda f: jax.jit(jax.grad(loss(jax.jit(f)))),
    "vmap_grad": lambda f: lambda ts: jax.vmap(jax.grad(f))(ts, KEYS),
    "jvp_vmap": lambda f: (
        lambda ts: jax.jvp(lambda ts: jax.vmap(f)(ts, KEYS), (ts,), (ts / ts,))[1]
    ),
    "grad_scan": lambda f: jax.grad(scanned(f)),
    "grad_scan_checkpoint": lambda f: jax.grad(scanned(jax.checkpoint(f))),
    "grad_checkpoint_vmap": lambda f: jax.grad(jax.checkpoint(loss(f))),
    "grad_vmap_checkpoint": lambda f: jax.grad(loss(jax.checkpoint(f))),
    "grad_vmap_vmap": lambda f: jax.grad(lambda ts: jax.vmap(shared(f))(ts).sum()),
    "grad_vmap_cond": lambda f: jax.grad(
        loss(lambda t, key: lax.cond(t > 0, f, lambda *_: 0 * t, t, key))
    ),
}
CASES = [(name, order) for name in ESTIMATES for order in ORDERS]
KEPT = [
    *((name, "grad_vmap") for name in ("categorical", "mixture")),
    *(("above", order) for order in ("grad_scan_checkpoint", "grad_vmap_vmap")),
]


@pytest.mark.fast
@pytest.mark.slow
def test_a_loss_over_a_minibatch():
    np.testing.assert_allclose(jax.grad(loss(above))(TS), -pdf(TS), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "order"), sampled(CASES, KEPT))
def test_first_derivatives(name, order):
    f, slope = ESTIMATES[name]
    # The normaliser divides by an estimate, whose points are even to one in 2**12.
    np.testing.assert_allclose(ORDERS[order](f)(TS), slope(TS), rtol=3e-3)


@pytest.mark.slow
def test_a_bernoulli_keeps_its_derivative_as_it_saturates():
    ps = np.array([0, 1e-20, 0.5, 1 - 1e-6, 1 - 1.2e-7, 1], np.float32)
    slopes = jax.grad(lambda ps: jax.vmap(mean_of(mc.Bernoulli))(ps, keys).sum())
    keys = jax.random.split(KEY, len(ps))
    np.testing.assert_allclose(slopes(ps), 1, rtol=1e-4)


SECOND = {
    "hessian_vmap": lambda f: lambda ts: jnp.diag(jax.hessian(loss(f))(ts)),
    "vmap_hessian": lambda f: lambda ts: jax.vmap(jax.hessian(f))(ts, KEYS),
    "hessian_scan": lambda f: lambda ts: jnp.diag(jax.hessian(scanned(jax.checkpoint(f)))(ts)),
    "grad_grad_vmap": lambda f: jax.grad(lambda ts: jax.grad(loss(f))(ts).sum()),
}


def call(t, key):
    return mc.expect(key, lambda x: jnp.maximum(x - t, 0), Z(), 64).value


CURVATURES = {
    "above": (above, TS * pdf(TS)),
    "call": (call, pdf(TS)),
    "conditioned": (conditioned, TS * pdf(TS)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order"),
    sampled([(name, order) for name in CURVATURES for order in SECOND], [("call", "hessian_vmap")]),
)
def test_second_derivatives(name, order):
    f, exact = CURVATURES[name]
    np.testing.assert_allclose(SECOND[order](f)(TS), exact, rtol=1e-3)
