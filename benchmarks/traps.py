"""Problems on which a sampler may settle on a wrong number, or doubt a right one."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import integrate, special

import jaxmc as mc
from benchmarks import small
from benchmarks.jumps import Jump
from jaxmc.problems import Problem


def _mixture(first, second):
    """The log density of two normals, each given by its weight, mean and deviation."""
    return lambda x: jnp.logaddexp(
        *(
            math.log(share) + norm.logpdf(x, mean, scale).sum()
            for share, mean, scale in (first, second)
        )
    )


def _band(outside):
    def log_likelihood(x):
        return jnp.where(jnp.abs(x[0] - x[1]) < 0.0015, -50 * ((x - 0.5) ** 2).sum(), outside)

    def along(gap):
        return math.exp(-25 * gap**2) * math.sqrt(math.pi) / 10 * math.erf(5 * (1 - gap))

    exact = math.log(2 * integrate.quad(along, 0, 0.0015)[0])
    return Problem(log_likelihood, mc.Uniform(np.zeros(2).tolist(), 1.0), exact)


def evidence():
    """The first is Brewer, Pártay and Csányi's (2011). The second has a basin of 1e-4."""
    wide, square = (mc.Uniform([-0.5] * dim, 0.5) for dim in (20, 2))
    inside = special.erf(5 / 2**0.5).item()
    return {
        "spike20": Problem(
            _mixture((0.9, 0.031, 0.01), (0.1, 0.0, 0.1)), wide, math.log(0.9 + 0.1 * inside**20)
        ),
        "narrow_mode": Problem(
            _mixture((0.5, 0.2, 0.0013), (0.5, 0.0, 0.1)), square, math.log(0.5 + 0.5 * inside**2)
        ),
        "band": _band(-1e30),
        "band_inf": _band(-np.inf),
    }


def hidden():
    """Mixtures within a loop, where a search cannot take their terms apart."""
    centres = np.random.default_rng(0).uniform(-0.45, 0.45, (24, 2)).tolist()

    def many(x):
        logs = norm.logpdf(x[None], jnp.array(centres), 0.0013).sum(1)
        return jnp.logaddexp(0.0, jax.nn.logsumexp(logs))

    mixtures = evidence()
    mixtures["many_modes"] = Problem(many, mixtures["narrow_mode"].measure, math.log(25))
    return {
        name: replace(own, f=lambda x, f=own.f: jax.lax.map(f, x[None])[0])
        for name, own in mixtures.items()
    }


def skewed():
    """Integrands whose error, at a small n, a few cells carry."""
    unit, normal = mc.Box(0.0, 1.0), mc.Normal(0.0, 1.0)
    return {
        "power20": Problem(lambda x: x**20, unit, 1 / 21),
        "layer": Problem(lambda x: jnp.exp(-50 * x), unit, 1 / 50),
        "log3": Problem(lambda x: jnp.log(x[0]), mc.Box([0.0] * 3, 1.0), -1.0),
        "call": Problem(lambda z: jnp.maximum(z, 0), normal, (2 * math.pi) ** -0.5),
    }


def _logit():
    """The likelihoods of 64 subjects of the mixed logit."""
    data = [own[:64] for own in small.survey()]
    theta = np.array([[0.5, 1.0], [1.0, 1.0]], np.float32)
    exact = jax.vmap(small.by_quadrature, (None, None, 0, 0))(None, theta, *data)
    return Problem(
        lambda taste: jax.vmap(small.likelihood, (None, 0, 0))(taste, *data),
        mc.Normal(*theta),
        np.exp(np.asarray(exact, float)),
    )


def _borehole():
    """The products behind its Sobol indices. Their exact values come from 2²² points."""
    low = [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]
    high = [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]

    def flow(x):
        rw, r, tu, hu, tl, hl, length, kw = x
        g = jnp.log(r / rw)
        return 2 * np.pi * tu * (hu - hl) / (g * (1 + 2 * length * tu / (g * rw**2 * kw) + tu / tl))

    def products(x):
        change = jax.vmap(lambda taken: flow(jnp.where(taken, x[1], x[0])))(np.eye(8, dtype=bool))
        change -= flow(x[0])
        return jnp.stack([flow(x[1]) * change, change**2])

    measure = mc.Uniform([low] * 2, [high] * 2)
    exact = mc.expect(jax.random.key(1), products, measure, 2**22).value
    return Problem(products, measure, np.asarray(exact, float))


def _discs():
    """A bright disc in front of a dim one, and the gradient to their centres and radii."""
    at = np.array([[0.4, 0.5, 0.25], [0.62, 0.55, 0.2]])

    def brightness(x, theta):
        front, back = (((x - own[:2]) ** 2).sum() < own[2] ** 2 for own in theta)
        return jnp.where(front, 1.0, jnp.where(back, 0.4, 0.0))

    def total(theta):
        gap, (a, b) = jnp.linalg.norm(theta[0, :2] - theta[1, :2]), theta[:, 2]
        angles = [jnp.arccos((gap**2 + r**2 - s**2) / (2 * gap * r)) for r, s in ((a, b), (b, a))]
        lens = sum(r**2 * (t - jnp.sin(2 * t) / 2) for r, t in zip((a, b), angles, strict=True))
        return np.pi * a**2 + 0.4 * (np.pi * b**2 - lens)

    square = mc.Box([0.0, 0.0], 1.0)
    return Jump(brightness, lambda _: square, jnp.asarray(at), np.asarray(jax.grad(total)(at)))


def far_normal():
    def density(x):
        return jnp.exp(-((x - jnp.array([100.0, 50.0])) ** 2).sum() / 2) / (2 * np.pi)

    return Problem(density, mc.Box([-np.inf] * 2, np.inf), 1.0)


def poles():
    """One that hides below other values, one where floats run out, and one that is bounded."""
    unit = mc.Box(0.0, 1.0)
    return {
        "log_cubed": Problem(
            lambda x: 1 / (x * jnp.log(x) ** 3), mc.Box(0.0, 0.5), -0.5 / math.log(2) ** 2
        ),
        "upper_pole": Problem(lambda x: (1 - x) ** -0.65, unit, 1 / 0.35),
        "softened_pole": Problem(lambda x: (x + 1e-12) ** -0.7, unit, (1 - 1e-12**0.3) / 0.3),
    }


def integrals():
    light = {"logit": _logit(), "borehole": _borehole(), "discs": _discs()}
    return light | {"far_normal": far_normal()} | poles()
