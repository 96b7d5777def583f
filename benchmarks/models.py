"""NumPyro models with up to 30 parameters, on seeded data."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

# Rubin, "Estimation in parallel randomized experiments", 1981.
EFFECTS = np.array([28, 8, -3, 7, -1, 1, 18, 12], np.float32)
ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18], np.float32)
SCHOOLS = {"log evidence": -31.311347, "mu": 4.396821, "tau": 3.597705}  # By quadrature.


class Model(NamedTuple):
    model: Callable
    data: tuple


def schools(y, centred):
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
    with numpyro.plate("school", len(y)):
        if centred:
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
        else:
            theta = mu + tau * numpyro.sample("offset", dist.Normal(0.0, 1.0))
        numpyro.sample("y", dist.Normal(theta, ERRORS), obs=y)


def logistic(x, y):
    beta = numpyro.sample("beta", dist.Normal(0.0, 2.5).expand(x.shape[1:]).to_event(1))
    numpyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def hierarchical(group, x, y):
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfNormal(2.0))
    beta = numpyro.sample("beta", dist.Normal(0.0, 5.0).expand(x.shape[1:]).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
    with numpyro.plate("group", len(np.unique(group))):
        alpha = numpyro.sample("alpha", dist.Normal(mu, tau))
    numpyro.sample("y", dist.Normal(alpha[group] + x @ beta, sigma), obs=y)


def mixture(y):
    """Its labels can be swapped, and the prior of the share makes one of the two modes heavier."""
    share = numpyro.sample("share", dist.Beta(2.0, 3.0))
    means = numpyro.sample("means", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
    scale = numpyro.sample("scale", dist.HalfNormal(2.0))
    choice = dist.Categorical(jnp.stack([share, 1 - share]))
    numpyro.sample("y", dist.MixtureSameFamily(choice, dist.Normal(means, scale)), obs=y)


def _logistic_data(rng, rows, columns):
    x = 0.8 * rng.normal(size=(rows, columns)) + 0.6 * rng.normal(size=(rows, 1))
    chances = 1 / (1 + np.exp(-x @ rng.normal(0, 0.4, columns)))
    return x.astype(np.float32), rng.binomial(1, chances)


def _grouped_data(rng, groups, each, noise):
    group = np.repeat(np.arange(groups), each)
    x = rng.normal(size=(len(group), 2))
    y = rng.normal(1, 1, groups)[group] + x @ [0.5, -1] + noise * rng.normal(size=len(group))
    return group, x.astype(np.float32), y.astype(np.float32)


def models():
    rng = np.random.default_rng(0)
    two = np.append(rng.normal(-2, 1, 30), rng.normal(2, 1, 70)).astype(np.float32)
    return {
        "eight schools, centred": Model(schools, (EFFECTS, True)),
        "eight schools, non-centred": Model(schools, (EFFECTS, False)),
        "logistic regression": Model(logistic, _logistic_data(rng, 500, 25)),
        "hierarchical regression": Model(hierarchical, _grouped_data(rng, 25, 8, 1.0)),
        "hierarchical, sharp data": Model(hierarchical, _grouped_data(rng, 25, 8, 0.1)),
        "two-mode mixture": Model(mixture, (two,)),
    }
