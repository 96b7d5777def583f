"""A mesh gives the one-device answer, and exchanges no samples."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, METHODS, Z, cube, sampled


def mesh_of(*shape):
    return jax.make_mesh(shape, ("a", "b")[: len(shape)], devices=jax.devices()[: np.prod(shape)])


def assert_same(run, *meshes, rtol=1e-10):
    alone = run(None)
    for mesh in meshes:
        for a, b in zip(jax.tree.leaves(run(mesh)), jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(a, b, rtol=rtol, atol=1e-14)


def f(x, c):
    return jnp.exp(-c * (x**2).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "devices"),
    sampled(
        itertools.product(METHODS, (1, 2, 3, 8)),
        [("plain", 1), ("sobol", 8), ("optimal", 3), ("lattice", 3), ("vegas", 3), ("auto", 3)],
    ),
)
def test_values_errors_and_gradients_agree(name, devices, x64):
    def run(mesh):
        def value(c):
            est = mc.integrate(KEY, f, cube(3), 20_011, args=(c,), method=METHODS[name], mesh=mesh)
            return est.value, est.stderr

        return jax.jit(jax.value_and_grad(value, has_aux=True))(2.0)

    assert_same(run, mesh_of(devices), rtol=1e-8)


@pytest.mark.fast
@pytest.mark.slow
def test_a_tolerance_under_jit_vmap_and_grad_on_a_mesh_of_two_axes(x64):
    def run(mesh):
        def value(c):
            return mc.integrate(
                KEY, f, cube(2), 2**20, args=(c,), method=mc.Plain(), rtol=0.01, mesh=mesh
            ).value

        return jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([1.0, 5.0]))

    assert_same(run, mesh_of(2, 2))


ESTIMATORS = {
    "ratio": lambda mesh: mc.self_normalized(KEY, jnp.sin, jnp.cos, Z(), 5000, mesh=mesh).value,
    "controls": lambda mesh: (
        mc.expect(KEY, jnp.exp, Z(), 5000, controls=mc.Controls(jnp.square, 1.0), mesh=mesh).value
    ),
    "score": lambda mesh: (
        mc.sensitivity(
            KEY, jnp.greater, mc.Exponential, 1.0, 5000, estimator=mc.Score(), mesh=mesh
        ).value
    ),
    "grid": lambda mesh: mc.quadrature(jnp.prod, cube(2), 33, rule="simpson", mesh=mesh),
    "mixture": lambda mesh: mc.fit_proposal(
        KEY, jnp.exp, Z(), 999, family=mc.GaussianMixture(1), mesh=mesh
    ),
    "few": lambda mesh: (
        mc.expect(KEY, jnp.exp, mc.Simulator(jax.random.normal), 2, mesh=mesh).value
    ),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_other_estimators_agree(name, x64):
    assert_same(ESTIMATORS[name], mesh_of(3))


@pytest.mark.slow
def test_traffic_is_flat_in_n():
    def collectives(n):
        run = jax.value_and_grad(
            lambda c: mc.integrate(KEY, f, cube(3), n, args=(c,), mesh=mesh_of(8)).value
        )
        return sorted(
            re.findall(
                r"= (.*?) all-(?:gather|reduce)\(", jax.jit(run).lower(1.0).compile().as_text()
            )
        )

    assert collectives(2**20) == collectives(2**32) != []


def test_the_devices_split_the_batches_between_them():
    batches = []

    def counted(x):
        jax.debug.callback(lambda: batches.append(1))  # Once a batch, since it takes no sample.
        return x

    est = mc.expect(KEY, counted, Z(), 2**12, method=mc.Plain(), batch_size=64, mesh=mesh_of(8))
    jax.effects_barrier()
    assert est.n == len(batches) * 64
