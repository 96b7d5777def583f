"""Other libraries, each behind one call `(integrand, dim, n, seed)` on the unit cube."""

import math
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import qmcpy
import vegas
from scipy import integrate, special, stats

import jaxmc as mc

_CHUNK = 2**12


def _peak(x, centre):
    return (100 / math.pi) ** (len(x) / 2) * np.exp(-100 * ((x - centre) ** 2).sum(0))


# The named problems as a NumPy user would write them, on points shaped (dimension, sample).
IN_NUMPY = {
    "gauss8": lambda x: np.exp(-((x - 0.5) ** 2).sum(0)),
    "osc10": lambda x: np.cos(0.9 * x.sum(0)),
    "peak4": lambda x: _peak(x, 0.5),
    "diag6": lambda x: (_peak(x, 0.25) + _peak(x, 0.5) + _peak(x, 0.75)) / 3,
    "ball5": lambda x: ((x**2).sum(0) < 1).astype(float),
    "simplex4": lambda x: (x.sum(0) < 1).astype(float),
    "disc2": lambda x: ((x[0] - 0.45) ** 2 + (x[1] - 0.55) ** 2 < 0.35**2).astype(float),
}


def _principal_factor(cov):
    variances, axes = np.linalg.eigh(cov)
    return (axes * np.sqrt(variances))[:, ::-1]


def on_principal_axes(name, problem):
    """A problem of correlated normals as a function of their principal components, as in QMCPy."""
    if name.startswith("asian"):
        steps = 1 + np.arange(problem.measure.loc.size)
        mean, factor = 0.0, np.diff(_principal_factor(np.minimum.outer(steps, steps)), 1, 0, 0)
    elif isinstance(problem.measure, mc.MultivariateNormal):
        mean, factor = problem.measure.mean, _principal_factor(problem.measure.cov)
    else:
        return problem
    normals = mc.Normal(jnp.zeros(len(factor)), 1.0)
    return replace(problem, f=lambda z: problem.f(mean + factor @ z), measure=normals)


def on_cube(problem):
    """Any problem as a function of one point of the unit cube, and the cube's dimension."""
    measure, source = problem.measure, problem.proposal or problem.measure
    like = source.mean if isinstance(source, mc.MultivariateNormal) else jax.tree.leaves(source)[0]

    def f(u):
        u, weight = u.reshape(like.shape), 1.0
        if isinstance(source, mc.Box | mc.Uniform):
            x = source.lower + (source.upper - source.lower) * u
            weight = (source.upper - source.lower).prod() if isinstance(source, mc.Box) else 1.0
        elif isinstance(source, mc.Normal):
            x = source.loc + source.scale * jax.scipy.special.ndtri(u)
        elif isinstance(source, mc.MultivariateNormal):
            x = source.mean + jnp.linalg.cholesky(source.cov) @ jax.scipy.special.ndtri(u)
        else:
            x = source.loc + source.scale * jnp.tan(jnp.pi * (u - 0.5))
        if problem.proposal is not None:
            weight = jnp.exp(measure.log_prob(x) - source.log_prob(x))
        return problem.f(x) * weight

    return f, like.size


def batched(f):
    """`f`, compiled once, for NumPy points shaped (dimension, sample)."""
    compiled = jax.jit(jax.vmap(f, 1))

    def integrand(x):
        x = np.asarray(x)
        if x.ndim == 1:
            return integrand(x[:, None])[0]
        padded = np.pad(x, [(0, 0), (0, -x.shape[1] % _CHUNK)], constant_values=0.5)
        chunks = np.split(padded, padded.shape[1] // _CHUNK, 1)
        return np.concatenate([compiled(chunk) for chunk in chunks])[: x.shape[1]].astype(float)

    return integrand


def _vegas(integrand, dim, seed):
    integrator = vegas.Integrator(
        dim * [[0, 1]], ran_array_generator=np.random.default_rng(seed).random
    )
    return integrator, vegas.rbatchintegrand(lambda x: integrand(x))


def vegas_warm(integrand, dim, n, seed):
    """Ten iterations of warm-up on a third of the budget, discarded; then ten that count."""
    integrator, f = _vegas(integrand, dim, seed)
    integrator(f, nitn=10, neval=n // 30)
    return integrator(f, nitn=10, neval=n // 15).mean


def vegas_cold(integrand, dim, n, seed):
    """One call, as a newcomer makes it: the value, its error, the 95% half-width, and Q > 0.05."""
    integrator, f = _vegas(integrand, dim, seed)
    with warnings.catch_warnings(action="ignore"):
        result = integrator(f, nitn=10, neval=n // 10)
    return result.mean, result.sdev, special.ndtri(0.975) * result.sdev, result.Q > 0.05


def qmc_quad(integrand, dim, n, seed):
    """Eight scrambled Sobol sets. It returns what `vegas_cold` does, and has no diagnostic."""
    engine, points = stats.qmc.Sobol(dim, seed=seed), 2 ** int(math.log2(n / 8))
    ends = np.zeros(dim), np.ones(dim)
    value, error = integrate.qmc_quad(integrand, *ends, n_points=points, qrng=engine)
    return value, error, special.stdtrit(7, 0.975) * error, True


def _qmcpy(make, transform=lambda x: x):
    """Eight replicates, the fewest that give the error bar which every other entry pays for."""

    def run(integrand, dim, n, seed):
        sets = make(dim, replications=8, seed=seed).gen_samples(n // 8)
        chunks = sets.reshape(-1, min(n // 8, 2 * _CHUNK), dim)
        return np.mean([integrand(transform(np.ascontiguousarray(x.T))).mean() for x in chunks])

    return run


qmcpy_net = _qmcpy(qmcpy.DigitalNetB2)
qmcpy_second_order = _qmcpy(lambda *args, **options: qmcpy.DigitalNetB2(*args, alpha=2, **options))
qmcpy_lattice = _qmcpy(qmcpy.Lattice, lambda x: 1 - np.abs(2 * x - 1))


def scipy_orthant(normal, n, seed):
    """P(X > 0) by Genz's algorithm, which integrates each variate given the earlier ones."""
    mean, cov, random = np.asarray(normal.mean), np.asarray(normal.cov), np.random.default_rng(seed)
    return stats.multivariate_normal.cdf(mean, cov=cov, maxpts=n, abseps=0, releps=0, rng=random)


def torchquad_plain(f, dim, n):
    """torchquad's compiled Monte Carlo on JAX, as a function of a seed."""
    import torchquad

    domain, integrand = jnp.array(dim * [[0.0, 1.0]]), jax.jit(jax.vmap(f))
    compiled = torchquad.MonteCarlo().get_jit_compiled_integrate(
        dim, n, domain, seed=0, backend="jax"
    )
    return lambda seed: compiled(integrand, domain)  # It advances a generator of its own.
