"""Inputs that are long lists or pytrees give the right answer, from a program of bounded size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, UNIT, Z, assert_covers

N = 2**12


def members(count):
    """Two kinds, interleaved, the i-th of mean i."""
    return [
        mc.Normal(1.0 * i, 1.0) if i % 2 else mc.Uniform(i - 1.0, i + 1.0) for i in range(count)
    ]


@pytest.mark.slow
def test_a_mixture_of_many_components_as_measure_and_proposal():
    weights = np.arange(1, 61, dtype=np.float32)
    measure, proposal = (mc.Mixture(w, members(60)) for w in (weights, np.ones_like(weights)))
    for given in (None, proposal):
        est = mc.expect(KEY, jnp.positive, measure, N, proposal=given)
        assert_covers(est, weights @ np.arange(60) / weights.sum(), within=0.1)


@pytest.mark.slow
def test_a_joint_of_many_members_keeps_their_order_and_their_independence():
    est = mc.expect(KEY, lambda s: [*s, (s[1] - 1) * (s[3] - 3)], mc.Joint(members(40)), N)
    assert_covers(est, [*range(40), 0], within=0.02)


def powers(x, count=12):
    leaves = {f"{k:02}": x**k * jnp.ones((2,) * (k % 3)) for k in range(1, count)}
    return leaves | {"bool": x < 0.5, "complex": jax.lax.complex(x, 2 * x)}


@pytest.mark.slow
@pytest.mark.parametrize("controls", [None, mc.Controls(lambda x: x, 0.5)], ids=["", "controls"])
def test_many_output_leaves_keep_their_shapes_and_types_through_a_merge(controls):
    est = mc.merge(
        *(mc.integrate(key, powers, UNIT(), N, controls=controls) for key in jax.random.split(KEY))
    )
    like = jax.eval_shape(powers, 0.5)
    for tree in (est.value, est.stderr, est.diagnostics.flags):
        assert jax.tree.map(jnp.shape, tree) == jax.tree.map(lambda a: a.shape, like)
    exact = {f"{k:02}": 1 / (k + 1) for k in range(1, 12)} | {"bool": 0.5, "complex": 0.5 + 1j}
    for name, value in est.value.items():
        assert jnp.iscomplexobj(value) == (name == "complex")
        assert np.all(
            np.abs(np.asarray(value) - exact[name]) <= 6 * np.asarray(est.stderr[name]) + 1e-6
        )


@pytest.mark.slow
def test_many_parameter_leaves():
    def f(z, params):
        return sum(k * jnp.sum(p) for k, p in enumerate(params, 1)) * z**2

    params = [jnp.ones((2,) * (k % 2)) for k in range(20)]
    assert_covers(mc.sensitivity(KEY, f, Z(), params, N), list(range(1, 21)), within=0.1)


@pytest.mark.parametrize(
    "call",
    [
        lambda count: mc.expect(KEY, jnp.positive, mc.Mixture(np.ones(count), members(count)), N),
        lambda count: mc.expect(KEY, lambda s: s[0], mc.Joint(members(count)), N),
    ],
    ids=["mixture", "joint"],
)
def test_like_members_share_their_code(call):
    def logarithms(count):
        return jax.jit(lambda: call(count).value).lower().as_text().count("stablehlo.log")

    assert logarithms(64) == logarithms(16) > 0
