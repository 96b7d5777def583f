"""The things that users store, made through the public API, by the format that they came in.

`write` stores those of one format, by pickle and by Equinox's serialiser. `stored/1` holds what it
wrote at commit e59f575, and `stored/2` at 0141e5a. `stored/3` holds those things again, in the
pickles of format 3. None is ever written again.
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


def auto(f, measure, n=2**13):
    return mc.integrate(KEY, f, measure, n, method=mc.Auto())


def normals(dim):
    return mc.Normal(jnp.zeros(dim), 1.0)


def truncated_series(u, level):
    return jnp.stack([u, 1 - u]) * (1 - 4.0**-level)


def below(y):
    return mc.Uniform(0.0, y)


ESTIMATES = {}
ESTIMATES[1] = {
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
ESTIMATES[2] = {
    # Auto has other candidates, and so a longer or shorter `Choice`, for each of these six.
    "auto": lambda: auto(bump, cube(2)),
    "auto_wide_box": lambda: auto(bump, cube(20)),
    "auto_normals": lambda: auto(bump, normals(2)),
    "auto_many_normals": lambda: auto(bump, normals(20)),
    "auto_event": lambda: auto(lambda z: z.sum() > 5, normals(2)),
    "auto_event_in_box": lambda: auto(lambda x: x.sum() < 0.1, cube(2)),
    "auto_without_pilot": lambda: auto(bump, cube(2), 256),
    "multilevel": lambda: mc.multilevel(KEY, truncated_series, UNIT(), 2**13, levels=4),
    "evidence": lambda: mc.evidence(KEY, lambda x: -(x**2), Z(), 2048),
    "covariance": lambda: mc.integrate(KEY, parts, UNIT(), 256, covariance=True),
    "entry": lambda: mc.integrate(KEY, parts, UNIT(), 256, covariance=True)["powers"],
}

# A fitted proposal holds its measure, so the measures that hold a function are here too.
# Format 1 could pickle a `partial` there, but no bare function.
FITS = {}
FITS[1] = {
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
# The default is the search's own mixture, or for a measure that draws from a key, four normals.
FITS[2] = {
    "searched": (lambda: cube(2), None),
    "searched_event": (lambda: normals(2), None, "level"),
    "searched_keyed": (FITS[1]["rejection"][0], None),
}

# Any of these may be the measure within a proposal.
MEASURES = {}
MEASURES[1] = lambda: [
    mc.Bernoulli(0.3),
    mc.Box([0.0, 1.0], 2.0),
    mc.Categorical([0.2, 0.8]),
    mc.Cauchy(1.0, 2.0),
    mc.Exponential(2.0, loc=1.0),
    mc.Indices((2, 3)),
    mc.Joint({"b": Z(), "a": [UNIT()]}),
    mc.LogNormal(0.1, 0.2),
    mc.Mixture([0.25, 0.75], [Z(), mc.Normal(4.0, 2.0)]),
    mc.MultivariateNormal([0.0, 1.0], [[2.0, 1.0], [1.0, 3.0]]),
    mc.Normal(1.0, 2.0),
    mc.PowerLaw(-0.5),
    mc.Truncated(Z(), 0.5, 2.0),
    mc.Uniform(1.0, 3.0),
]
MEASURES[2] = lambda: [
    *MEASURES[1](),
    mc.Beta(2.0, 3.0),
    mc.Brownian([0.5, 1.0, 2.0]),
    mc.Chain(mc.Uniform(1.0, 2.0), below, Z()),
    mc.Gamma(2.0, 3.0),
    mc.MultivariateNormal([0.0, 1.0], [[2.0, 1.0], [1.0, 3.0]], factor="pca"),
    mc.Poisson(2.5),
    mc.StudentT(5.0, 1.0, 2.0),
]


def fit(measure, family, target=None):
    if target is None:
        return mc.fit_proposal(KEY, bump, measure(), 1024, family=family)
    return mc.fit_proposal(KEY, lambda z: z[0] - 1, measure(), 1024, family=family, target=target)


def with_proposal(measure, proposal):
    """By the method that was the default when the runs were stored."""
    method = mc.Plain() if proposal._read()._space.keyed else mc.Sobol(replicates=32)
    return mc.integrate(KEY, bump, measure(), 1024, proposal=proposal, method=method)


def write(folder, version):
    import equinox as eqx

    things = {name: make() for name, make in ESTIMATES[version].items()}
    things["measures"] = MEASURES[version]()
    for name, recipe in FITS[version].items():
        things[name] = fit(*recipe)
        things[f"by_{name}"] = with_proposal(recipe[0], things[name])
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if not name.startswith("by_"):
            eqx.tree_serialise_leaves(folder / f"{name}.eqx", thing)
