"""One of each thing that users store, made through the public API.

`write` stores them all, by pickle and by Equinox's serialiser. `stored/1` holds what it wrote at
commit e59f575, and is never written again.
"""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from tests.support import KEY, UNIT, Z, cube


def bump(x):
    return jnp.exp(-sum(((leaf - 0.3) ** 2).sum() for leaf in jax.tree.leaves(x)))


def parts(x):
    return {"z": jax.lax.complex(x, -x), "powers": jnp.stack([x, x**2])}


def scaled(scale, u):
    return scale * u


def log_dome(x):
    return jnp.log(0.75 * (1 - x**2))


def log_flat(x):
    return jnp.where((x < 0) | (x > 1), -jnp.inf, 0 * x)


def distrax_normal():
    from distrax import Normal

    return Normal(jnp.zeros(2), 1.0)


def mean(method=None):
    return mc.integrate(KEY, bump, cube(2), 1024, method=method)


ESTIMATES = {
    "sobol": mean,
    "plain": lambda: mean(mc.Plain()),
    "pytree": lambda: mc.integrate(KEY, parts, UNIT(), 256),
    "controls": lambda: mc.expect(KEY, jnp.exp, Z(), 1024, controls=mc.Controls(jnp.square, 1.0)),
    "flagged": lambda: mc.expect(KEY, lambda z: z > 9, Z(), 256),
    "self_normalized": lambda: mc.self_normalized(KEY, jnp.sin, jnp.cos, Z(), 256),
    "log_normalizer": lambda: mc.log_normalizer(KEY, lambda x: -(x**2), Z(), 256),
    "sensitivity": lambda: mc.sensitivity(KEY, lambda x, p: x * p["a"], UNIT(), {"a": 1.0}, 256),
    "running": lambda: mc.running(KEY, jnp.exp, UNIT(), 64, method=mc.Plain()),
    "merged": lambda: mc.merge(mean(), mc.integrate(jax.random.key(1), bump, cube(2), 1024)),
}

# A fitted proposal holds its measure, so the measures that hold a function are here too.
# Format 1 could pickle a `partial` there, but no bare function.
FITS = {
    "grid": (lambda: cube(2), mc.Binned(4)),
    "binned": (lambda: mc.Categorical([0.2, 0.3, 0.5]), mc.Binned(3)),
    "separable": (lambda: cube(2), mc.Separable(4)),
    "mixture": (lambda: cube(2), mc.GaussianMixture(2)),
    "joint": (lambda: mc.Joint({"a": Z(), "b": mc.Truncated(Z(), 0.0, 1.0)}), mc.Separable(4)),
    "tabulated": (lambda: mc.Tabulated(partial(bump), 0.0, 1.0), mc.Binned(4)),
    "inverse": (
        lambda: mc.InverseCDF(jax.tree_util.Partial(scaled, np.float32(1)), partial(log_flat)),
        mc.Binned(4),
    ),
    "rejection": (
        lambda: mc.Rejection(partial(log_dome), mc.Uniform(-1.0, 1.0), 0.5),
        mc.GaussianMixture(1),
    ),
    "distrax": (distrax_normal, mc.GaussianMixture(1)),
}


def fit(name):
    measure, family = FITS[name]
    return mc.fit_proposal(KEY, bump, measure(), 1024, family=family)


def with_proposal(name, proposal):
    return mc.integrate(KEY, bump, FITS[name][0](), 1024, proposal=proposal)


def write(folder):
    import equinox as eqx

    things = {name: make() for name, make in ESTIMATES.items()}
    for name in FITS:
        things[name] = fit(name)
        things[f"by_{name}"] = with_proposal(name, things[name])
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if not name.startswith("by_"):
            eqx.tree_serialise_leaves(folder / f"{name}.eqx", thing)
