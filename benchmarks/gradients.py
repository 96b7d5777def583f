"""The cost of a gradient, and the efficiency of gradient estimators across a jump."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.timing import race, table

STRIKE, RATE, SIGMA, DATES = 100.0, 0.05, 0.2, 16
DELTA = 0.03103484  # An estimate, to ±3e-9: there is no closed form.

TIMES = np.arange(1, DATES + 1) / DATES
_variances, _axes = np.linalg.eigh(np.minimum.outer(TIMES, TIMES))
COMPONENTS = SIGMA * (_axes * np.sqrt(_variances) * np.sign(_axes[-1]))[:, ::-1]


def excess(rest, first, spot):
    """The mean price less the strike, on a path built from its principal components."""
    drift = (RATE - SIGMA**2 / 2) * TIMES + COMPONENTS[:, 1:] @ rest
    return (spot * jnp.exp(drift + COMPONENTS[:, 0] * first)).mean() - STRIKE


def digital(z, spot):
    return np.exp(-RATE) * (excess(z[1:], z[0], spot) > 0)


def asian_delta():
    n, z = 2**18, mc.Normal(jnp.zeros(DATES), 1.0)
    outer, inner = mc.Normal(jnp.zeros(DATES - 1), 1.0), mc.Normal(0.0, 1.0)
    smooth = mc.rao_blackwellize(lambda *_: np.exp(-RATE), inner, where=excess)

    def way(f, measure, method, estimator):
        return lambda key: mc.sensitivity(
            key, f, measure, 100.0, n, estimator=estimator, method=method
        )

    ways = {
        f"common difference, step {h}": way(digital, z, mc.Plain(), mc.FiniteDifference(h))
        for h in (0.5, 1, 1.5, 2, 3)
    }
    differences = list(ways)
    ways["conditioned, Plain"] = way(smooth, outer, mc.Plain(), mc.Pathwise())
    ways["conditioned, Sobol"] = way(smooth, outer, mc.Sobol(), mc.Pathwise())
    results = mc.compare(jax.random.key(0), ways, exact=DELTA, runs=24).results
    best = max(results[name].efficiency for name in differences)
    for name, result in results.items():
        yield (
            name,
            f"{result.mse**0.5:.1e}",
            f"{result.seconds:.3f}",
            f"{result.efficiency / best:.2g}",
        )


def gradient_cost():
    def bumps(x, theta):
        return jnp.exp(-((x - theta) ** 2).mean())

    def series(x, theta):
        return jnp.tanh(theta.reshape(10, 10) @ x).sum()

    key, theta = jax.random.key(0), jnp.linspace(0, 1, 100)
    for name, f, dim in [
        ("a Gaussian's centre, 100 axes", bumps, 100),
        ("a 10 × 10 layer", series, 10),
    ]:
        for method in (mc.Plain(), mc.Sobol()):

            def value(theta, f=f, dim=dim, method=method):
                return mc.integrate(
                    key, f, mc.Box(jnp.zeros(dim), 1.0), 2**20, args=(theta,), method=method
                ).value

            calls = {"value": value, "grad": jax.grad(value), "both": jax.value_and_grad(value)}
            warm, _ = race({label: partial(jax.jit(call), theta) for label, call in calls.items()})
            ratios = (f"{warm[label] / warm['value']:.1f}" for label in ("grad", "both"))
            yield name, method, f"{warm['value']:.3f}", *ratios


def run(options):
    header = "parameters", "method", "value, s", "grad, × value", "value_and_grad, × value"
    table("A gradient in 100 parameters, n = 2²⁰, float32", header, gradient_cost())
    with jax.enable_x64():
        header = "estimator", "RMS error", "seconds", "efficiency, × best difference"
        table("Delta of an Asian digital, n = 2¹⁸, float64, 24 keys", header, asian_delta())
