"""Quantiles, shortfalls, histograms, Sobol indices and nested means whose values are known."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxmc as mc

SIGMA, FAR = 0.5, 1 - 1e-6
EDGES = np.linspace(0.4, 3.4, 11)
BOREHOLE = (
    np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]),
    np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]),
)


class Functional(NamedTuple):
    estimate: Any
    exact: Any
    n: int
    methods: tuple[str, ...] = ("Sobol", "Plain")


def normals(dim):
    return mc.Normal(jnp.zeros(dim), 1.0)


def lognormal(z, sigma=SIGMA):
    return jnp.exp(sigma * z.sum() / len(z) ** 0.5)


def lognormal_quantile(q):
    return np.exp(SIGMA * stats.norm.ppf(q))


def lognormal_shortfall(q):
    return np.exp(SIGMA**2 / 2) * stats.norm.sf(stats.norm.ppf(q) - SIGMA) / (1 - np.asarray(q))


def ishigami(x, xp=jnp):
    """Ishigami and Homma (1990)."""
    return xp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * xp.sin(x[1]) ** 2


def ishigami_indices():
    first, shared = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0]), 8 * np.pi**8 / 22500
    return np.append(first, first + shared * np.array([1, 0, 1])) / (first.sum() + shared)


def borehole(x, xp=jnp):
    """Harper and Gupta (1983)."""
    rw, r, tu, hu, tl, hl, length, kw = x
    g = xp.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (g * (1 + 2 * length * tu / (g * rw**2 * kw) + tu / tl))


def indices(f, bounds, key, n, **options):
    """The first-order and the total ones, as one vector."""
    estimate = mc.sobol_indices(key, f, mc.Uniform(*map(jnp.asarray, bounds)), n, **options)

    def joined(item):
        return jnp.append(item["first"], item["total"]) if isinstance(item, dict) else item

    return jax.tree.map(joined, estimate, is_leaf=lambda item: isinstance(item, dict))


def likelihood(x, theta):
    """That of the datum x[0] + SIGMA x[1], under another parameter."""
    return norm.pdf(x[0] + SIGMA * x[1], theta[0], SIGMA)


def gain(x, evidence):
    return norm.logpdf(SIGMA * x[1], 0, SIGMA) - jnp.log(evidence)


# g, f, the outer and the inner dimension, and the exact value.
NESTED = {
    "positive part": (lambda x, m: jnp.maximum(m, 0), lambda x, y: x[0] + y[0], 1, 1, 0.39894228),
    "information gain": (gain, likelihood, 2, 1, np.log(5) / 2),
    "square": (
        lambda x, m: m**2,
        lambda x, y: x[0] * x[7] + x[3] * x[9] + (y[:10] * y[10:]).sum() / 3,
        10,
        20,
        2.0,
    ),
    "large loss": (lambda x, m: m > 2, lambda x, y: x[0] + (y**2).mean(), 1, 4, stats.norm.sf(1)),
}


def nested(name, key, n, **options):
    g, f, outer, inner, _ = NESTED[name]
    return mc.nested(key, g, f, normals(outer), normals(inner), n, **options)


def of_lognormal(estimator, dim, key, n, **options):
    return estimator(key, lognormal, normals(dim), n, **options)


def _tails(name, estimator, exact):
    levels, call = np.array([0.1, 0.5, 0.99]), partial(of_lognormal, estimator)
    return {
        f"{name}1": Functional(partial(call, 1, q=levels), exact(levels), 2**14),
        f"{name}4": Functional(partial(call, 4, q=levels), exact(levels), 2**14),
        f"far {name}4": Functional(partial(call, 4, q=FAR), exact(FAR), 2**14, ("Auto",)),
    }


_SCORES = np.log(EDGES) / SIGMA
FUNCTIONALS = {
    **_tails("quantile", mc.quantile, lognormal_quantile),
    **_tails("shortfall", mc.expected_shortfall, lognormal_shortfall),
    "histogram4": Functional(
        partial(of_lognormal, mc.histogram, 4, bins=EDGES), np.diff(stats.norm.cdf(_SCORES)), 2**14
    ),
    "weighted histogram4": Functional(
        partial(of_lognormal, mc.histogram, 4, bins=EDGES, weight=lognormal),
        np.exp(SIGMA**2 / 2) * np.diff(stats.norm.cdf(_SCORES - SIGMA)),
        2**14,
        ("Sobol", "Plain", "Vegas"),
    ),
    "Ishigami indices": Functional(
        partial(indices, ishigami, (np.full(3, -np.pi), np.pi)), ishigami_indices(), 2**13
    ),
    **{
        f"nested {name}": Functional(partial(nested, name), own[-1], 2**16)
        for name, own in NESTED.items()
    },
}
