"""One kind of call in a fresh process, outside jit. It prints its times, in seconds.

They are those of a first integrand, of a later one, of that one when warm, and of it at twice `n`.
It imports whichever jaxmc is on the path, and nothing else of ours.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

N = 2**16
KEY, WEIGHTS = jax.random.key(0), np.float32([0.25, 0.5, 0.75, 1])
BOX, NORMALS = mc.Box(np.zeros(4, np.float32), 1.0), mc.Normal(np.zeros(4, np.float32), 1.0)


def peak(x):
    return jnp.exp(-20 * ((x - 0.4) ** 2).sum())


def wave(x):
    return jnp.cos(WEIGHTS @ x) / (1 + x[0])


def by(method):
    return lambda f, n: mc.integrate(KEY, f, BOX, n, method=method).value


def chance(level, n):
    return mc.probability(KEY, level, NORMALS, n).value


def jump_slope(f, n):
    return jax.grad(lambda t: mc.expect(KEY, f, NORMALS, n, args=(t,)).value)(1.0)


def levels(f, n):
    def path(level):
        return mc.Brownian(np.arange(1, 2**level + 1) / 2**level)

    return mc.multilevel(KEY, lambda w, level: f(w), path, n, levels=5).value


LIMIT_STATES = lambda x: x.sum() - 8, lambda x: WEIGHTS @ x + 0.1 * x[0] ** 2 - 7
CALLS = {
    "the default": (by(None), peak, wave),
    "`Auto`, a peak and then a wave": (by(mc.Auto()), peak, wave),
    "`Auto`, a wave and then a peak": (by(mc.Auto()), wave, peak),
    "`Auto` at a jump": (
        by(mc.Auto()),
        lambda x: x.sum() < 1,
        lambda x: jnp.where(WEIGHTS @ x > 1, x[0], 0.0),
    ),
    "`probability`": (chance, *LIMIT_STATES),
    "`evidence`": (
        lambda f, n: mc.evidence(KEY, f, NORMALS, n).value,
        lambda x: -20 * ((x - 0.4) ** 2).sum(),
        lambda x: -jnp.logaddexp(0, -5 * WEIGHTS * x).sum() - 9 * (x[0] - x[1]) ** 2,
    ),
    "a gradient at a jump": (
        jump_slope,
        lambda x, t: jnp.where(x.sum() > t, 1.0, 0.0),
        lambda x, t: jnp.exp(0.1 * x[0]) * (WEIGHTS @ x + 0.1 * x[1] ** 2 > t),
    ),
    "`multilevel`, five levels": (
        levels,
        lambda w: jnp.maximum(jnp.exp(0.2 * w).mean() - 1, 0),
        lambda w: jnp.log1p(w * w).mean(),
    ),
    "the gradient of a probability": (
        lambda f, n: jax.grad(lambda t: chance(lambda x: f(x) + t, n))(0.0),
        *LIMIT_STATES,
    ),
    "`Vegas`": (by(mc.Vegas()), peak, wave),
}


def times(call, first, later):
    def seconds(f, n=N):
        start = time.perf_counter()
        float(call(f, n))
        return time.perf_counter() - start

    cold = seconds(first), seconds(later)
    return *cold, np.median([seconds(later) for _ in range(15)]), seconds(later, 2 * N)


if __name__ == "__main__":
    print(json.dumps(times(*CALLS[sys.argv[1]])))
