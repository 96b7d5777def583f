"""Under a user's `vmap`, only as many members run at a time as fit in memory."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._core.tracing import accelerator_path
from jaxmc._engine import backend
from tests.support import KEY, Z, sampled

pytestmark = pytest.mark.fast
MEMBERS = 10**4


def call(s, key, f=lambda w, s: jnp.maximum(jnp.exp(s * w).mean() - 1, 0), **options):
    path = mc.Brownian(np.arange(1, 65, dtype=np.float32) / 64)
    return options.pop("by", mc.expect)(key, f, path, 2**14, args=(s,), **options)


USES = {
    "keys": lambda s, keys: jax.vmap(lambda key: call(0.2, key))(keys),
    "parameters": lambda s, keys: jax.vmap(lambda own: call(own, keys[0]))(s),
    "after jit": jax.vmap(jax.jit(call)),
    "nested": lambda *given: jax.vmap(jax.vmap(call))(*(a.reshape(100, 100) for a in given)),
    "vmap of grad": jax.vmap(jax.grad(lambda s, key: call(s, key).value)),
    "grad of vmap": jax.grad(lambda s, keys: jax.vmap(call)(s, keys).value.sum()),
    "tolerance": jax.vmap(lambda s, key: call(s, key, rtol=0.01)),
    "running": jax.vmap(lambda s, key: call(s, key, by=mc.running)),
    "Vegas": jax.vmap(lambda s, key: call(s, key, method=mc.Vegas())),
    "Auto": jax.vmap(lambda s, key: call(s, key, method=mc.Auto())),
    "a jump": jax.vmap(jax.grad(lambda s, key: call(s, key, lambda w, s: w.mean() > s).value)),
}


def memory(use):
    keys = jax.eval_shape(lambda: jax.random.split(KEY, MEMBERS))
    program = jax.jit(USES[use]).lower(jnp.ones(MEMBERS), keys).compile()
    return program.memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("use", sampled(USES, ["keys", "nested", "grad of vmap", "Vegas"]))
@pytest.mark.slow
def test_ten_thousand_paths_take_under_two_gigabytes(use):
    assert memory(use) < 2e9


@pytest.mark.slow
def test_so_they_do_on_the_path_of_an_accelerator():
    with accelerator_path(True):
        assert memory("after jit") < 2e9


@pytest.fixture
def little_room(monkeypatch):
    """Two or three members of 1,024 samples fit."""
    monkeypatch.setattr(backend, "_ROOM", dict.fromkeys((True, False), 3 * 4096))


def wave(t, key):
    return mc.expect(key, lambda z: jnp.cos(t * z), Z(), 1024, method=mc.Plain()).value


@pytest.mark.parametrize(
    "outer",
    [lambda f: f, lambda f: jax.grad(lambda t: (f(t) ** 2).sum()), jax.jacfwd],
    ids=["value", "grad", "jacfwd"],
)
def test_members_in_turns_have_the_answers_of_members_alone(outer, little_room):
    t, keys = jnp.linspace(0.5, 2, 7), jax.random.split(KEY, 7)
    together = outer(lambda t: jax.vmap(wave)(t, keys))
    alone = outer(lambda t: jax.lax.map(lambda pair: wave(*pair), (t, keys)))
    assert "u32[3,3,2]" in str(jax.make_jaxpr(together)(t))  # Seeds for three turns of three.
    np.testing.assert_allclose(jax.jit(together)(t), jax.jit(alone)(t), rtol=1e-5, atol=1e-7)


def test_no_member_calls_the_host_twice(little_room):
    seen = []

    def f(z):
        seen.append(len(z))
        return z

    run = lambda key: mc.expect(key, mc.on_host(f), Z(), 1024, method=mc.Plain()).value
    jax.block_until_ready(jax.vmap(run)(jax.random.split(KEY, 10)))
    assert sum(seen) == 10 * 1024


def test_an_integrand_may_read_the_name_of_the_axis(little_room):
    def run(key):
        f = lambda z: 0 * z + jax.lax.axis_index("member").astype(z.dtype)
        return mc.expect(key, f, Z(), 1024, method=mc.Plain()).value

    found = jax.vmap(run, axis_name="member")(jax.random.split(KEY, 7))
    np.testing.assert_allclose(found, np.arange(7))


def test_members_that_are_spread_over_devices_stay_so(little_room):
    keys = jax.random.split(KEY, 56)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("a",))
    spread = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("a")))
    run = jax.jit(jax.vmap(lambda key: wave(1.0, key)))
    text = run.lower(spread).compile().as_text()
    assert set(re.findall(r"f32\[(\d+),(?:1,)*1024\]\S* cosine", text)) == {"3"}  # Of 24 a turn.
    np.testing.assert_allclose(run(spread), run(keys), rtol=1e-6)
