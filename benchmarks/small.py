"""Many small integrals inside a loss, beside one Sobol set that is written by hand."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri
from scipy.stats import qmc

import jaxmc as mc
from benchmarks.timing import race, table

ONE = mc.Sobol(replicates=1)
SUBJECTS, ANSWERS = 2000, 8


def by_hand(key, n, dim):
    """Normal variates from SciPy's scrambled Sobol points, under a fresh digital shift."""
    words = (qmc.Sobol(dim, bits=32, seed=0).random(n) * 2**32).astype(np.uint32)
    words = words ^ jax.random.bits(key, (1, dim), np.uint32)
    return ndtri(((words >> 9).astype(np.float32) + 0.5) * 2.0**-23)


def independent(key, n, dim):
    return jax.random.normal(key, (n, dim))


def improvement(y):
    return jnp.maximum(y.max() - 0.5, 0)


def three_candidates():
    cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.6], [0.3, 0.6, 1]], np.float32)
    return mc.MultivariateNormal(np.array([0, 0.2, -0.1], np.float32), cov)


def survey():
    """For each subject, the regressors and the answers, as ±1."""
    random = np.random.default_rng(0)
    x, tastes = random.normal(size=(SUBJECTS, ANSWERS)), random.normal([0.5, 1], 1, (SUBJECTS, 2))
    chance = 1 / (1 + np.exp(-tastes[:, :1] - tastes[:, 1:] * x))
    return x.astype(np.float32), np.where(random.random(x.shape) < chance, 1, -1).astype(np.float32)


def likelihood(taste, x, y):
    return jax.nn.sigmoid(y * (taste[0] + taste[1] * x)).prod()


def log_likelihood(taste, x, y):
    return jax.nn.log_sigmoid(y * (taste[0] + taste[1] * x)).sum()


def mixed_logit(n=256):
    """Ways to the log-likelihood of one subject, from a key, the parameters and the data."""

    def ours(key, theta, *data, method=ONE):
        tastes = mc.Normal(*theta)
        return jnp.log(mc.expect(key, likelihood, tastes, n, args=data, method=method).value)

    def in_logs(key, theta, *data):
        return mc.log_expect(key, log_likelihood, mc.Normal(*theta), n, args=data, method=ONE).value

    def each(f, key, theta, data):
        return jax.vmap(lambda z: f(theta[0] + theta[1] * z, *data))(by_hand(key, n, 2))

    return {
        "by hand": lambda key, theta, *data: jnp.log(each(likelihood, key, theta, data).mean()),
        "expect, one set": ours,
        "expect, default": partial(ours, method=None),
        "by hand, in logs": lambda key, theta, *data: (
            logsumexp(each(log_likelihood, key, theta, data)) - np.log(n)
        ),
        "log_expect, one set": in_logs,
    }


def by_quadrature(key, theta, *data):
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    z = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2).astype(np.float32)
    values = jax.vmap(lambda z: likelihood(theta[0] + theta[1] * z, *data))(z)
    return jnp.log(values @ np.outer(weights, weights).ravel().astype(np.float32) / (2 * np.pi))


def summed(subject):
    def total(theta, key, data):
        keys = jax.random.split(key, SUBJECTS)
        return jax.vmap(subject, (0, None, 0, 0))(keys, theta, *data).sum()

    return total


def elbo(dim=8, rows=100, n=64):
    """Ways to the ELBO of a logistic regression, under independent normals."""
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, dim)).astype(np.float32)
    y = np.sign(x @ random.normal(size=dim) + random.logistic(size=rows)).astype(np.float32)

    def log_joint(w):
        return jax.nn.log_sigmoid(y * (x @ w)).sum() - (w**2).sum() / 2

    def ours(theta, key, _, method=ONE):
        guide = mc.Normal(theta[0], jnp.exp(theta[1]))
        return mc.expect(key, log_joint, guide, n, method=method).value + theta[1].sum()

    def written(draw, theta, key, _):
        w = theta[0] + jnp.exp(theta[1]) * draw(key, n, dim)
        return jax.vmap(log_joint)(w).mean() + theta[1].sum()

    ways = {
        "by hand": partial(written, by_hand),
        "independent draws": partial(written, independent),
        "expect, one set": ours,
        "expect, default": partial(ours, method=None),
    }
    return ways, jnp.stack([jnp.zeros(dim), jnp.full(dim, -1.5)])


def disc_behind_wall(x, theta, corner):
    """The brightness at the point `x` of the pixel with this `corner`."""
    a, b = (corner[..., i] + x[i] / 8 for i in range(2))
    disc = (a - theta[0]) ** 2 + (b - theta[1]) ** 2 < theta[2] ** 2
    return jnp.where(a > theta[3], 0.3, jnp.where(disc, 1.0, 0.0))


def image(n=256):
    """Ways to a weighted sum of 8 × 8 pixels."""
    corners = np.stack(np.meshgrid(*2 * [np.arange(8, dtype=np.float32) / 8]), -1)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (8, 8)).astype(np.float32)

    def pixels(key, theta, corner):
        square = mc.Box(np.zeros(2, np.float32), 1.0)
        return mc.integrate(key, disc_behind_wall, square, n, args=(theta, corner)).value

    def apart(theta, key, _):
        each = jax.vmap(pixels, (0, None, 0))
        return weights.ravel() @ each(jax.random.split(key, 64), theta, corners.reshape(64, 2))

    ways = {
        "a vmap of calls": apart,
        "one call": lambda theta, key, _: (weights * pixels(key, theta, corners)).sum(),
    }
    return ways, jnp.array([0.45, 0.52, 0.3, 0.66])


def steps(job, ways, theta, data=None, exact=None, keys=64, repeats=1):
    """For each way: the RMS error of its gradient, or else its deviation, and a step's time."""
    keys = list(jax.random.split(jax.random.key(0), keys))
    jitted = {name: jax.jit(jax.value_and_grad(way)) for name, way in ways.items()}

    def several(step):
        return [step(theta, keys[0], data) for _ in range(repeats)]

    warm, first = race({name: partial(several, step) for name, step in jitted.items()}, 15)
    for name, step in jitted.items():
        slopes = np.array([step(theta, key, data)[1] for key in keys], float)
        squares = (slopes - (slopes.mean(0) if exact is None else exact)) ** 2
        error, ratio = (
            squares.reshape(len(keys), -1).sum(1).mean() ** 0.5,
            next(iter(warm.values())),
        )
        times = (
            f"{1e3 * warm[name] / repeats:.3g}",
            f"{warm[name] / ratio:.2f}",
            f"{first[name]:.1f}",
        )
        yield job, name, f"{error:.3g}", *times


def logit_rows():
    theta, data = jnp.array([[0.5, 1.0], [1.0, 1.0]]), jax.device_put(survey())
    exact = jax.jit(jax.grad(summed(by_quadrature)))(theta, jax.random.key(0), data)
    ways = {name: summed(way) for name, way in mixed_logit().items()}
    return steps("mixed logit", ways, theta, data, np.asarray(exact))


def improvement_rows(n=1024):
    normal = three_candidates()
    factor = np.linalg.cholesky(normal.cov)

    def ours(key, method=None, n=n):
        return mc.expect(key, improvement, normal, n, method=method).value

    ways = {
        "by hand": lambda key: jax.vmap(improvement)(
            normal.mean + by_hand(key, n, 3) @ factor.T
        ).mean(),
        "expect, one set": partial(ours, method=ONE),
        "expect, default": ours,
    }
    keys, exact = jax.random.split(jax.random.key(0), 1000), float(ours(jax.random.key(1), n=2**24))
    for name, way in ways.items():
        error = np.sqrt(np.mean((np.asarray(jax.jit(jax.vmap(way))(keys), float) - exact) ** 2))
        yield "expected improvement", name, f"{error:.3g}", "", "", ""


JOBS = {
    "improvement": improvement_rows,
    "logit": logit_rows,
    "ELBO": lambda: steps("ELBO", *elbo(), keys=1000, repeats=200),
    "image": lambda: steps("image", *image(), keys=200),
}


def run(options):
    table(
        "Inside a loss: the error of a value or a gradient, and a jitted `value_and_grad`",
        ("job", "way", "RMS error", "step, ms", "over the first", "first step, s"),
        (row for name, job in JOBS.items() if re.search(options.only, name) for row in job()),
    )
