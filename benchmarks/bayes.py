"""Posterior means of NumPyro models, beside NumPyro's NUTS.

An error is the RMS, over the parameters and some keys, of a mean's error in posterior deviations.
The truth is the mean of jaxmc's runs on other keys at a larger n, which NUTS's own runs must agree
with. Each cold start is a fresh process: `python -m benchmarks.bayes WAY MODEL`.
"""

import json
import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import infer

import jaxmc as mc
from benchmarks.models import models
from benchmarks.timing import clock, table

N, KEYS, WARMUP, DRAWS = 2**17, 12, 500, 4000
HEADER = (
    *(
        "model",
        "parameters",
        "error",
        "seconds",
        "flagged",
        "cold",
        "NUTS: error",
        "seconds",
        "cold",
    ),
    *("lead", "NUTS to our error, from cold", "NUTS's bias, in its errors"),
)


def flat(sample):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(sample)])


def ours(model):
    """From a seed to the means and whether they are flagged, outside jit. The search counts."""
    read = mc.from_numpyro(model.model, *model.data)

    def run(seed, n=N):
        first, second = jax.random.split(jax.random.key(seed))
        est = mc.posterior(first, *read, N).expect(second, flat, n)
        return est.value, ~est.ok

    return run


def nuts(model):
    """The same for one chain with its warm-up, all of it under one jit; and the deviations."""

    @jax.jit
    def run(seed):
        kernel = infer.NUTS(partial(model.model, *model.data))
        chain = infer.MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        chain.run(jax.random.key(seed))
        draws = jax.vmap(flat)(chain.get_samples())
        return draws.mean(0), draws.std(0)

    return run


def cold(way, name):
    command = sys.executable, "-m", "benchmarks.bayes", way, name
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def timed(run):
    run(KEYS)
    results, seconds = zip(*(clock(partial(run, seed)) for seed in range(KEYS)), strict=True)
    return *map(np.array, zip(*results, strict=True)), np.median(seconds)


def row(name, model):
    run = ours(model)
    (values, flagged, seconds), (means, spreads, theirs) = timed(run), timed(nuts(model))
    truth = np.mean([run(KEYS + seed, 2**20)[0] for seed in range(4)], 0)
    # Chains that each keep to one mode differ by what their own deviations leave out.
    unit = np.sqrt((spreads**2).mean(0) + means.var(0))
    error, peer = (np.sqrt(np.mean(((own - truth) / unit) ** 2)) for own in (values, means))
    bias = np.sqrt(np.mean((means.mean(0) - truth) ** 2 / means.var(0, ddof=1) * KEYS))
    first, peer_first = cold("ours", name), cold("nuts", name)
    # What NUTS would take to reach our error, if its own fell as one over the root of its draws.
    needed = peer_first + theirs * ((peer / error) ** 2 - 1) * DRAWS / (WARMUP + DRAWS)
    return (
        *(
            name,
            len(truth),
            f"{error:.2g}",
            f"{seconds:.2g}",
            f"{flagged.mean():.0%}",
            f"{first:.0f}",
        ),
        *(f"{peer:.2g}", f"{theirs:.2g}", f"{peer_first:.0f}"),
        f"{peer**2 * theirs / (error**2 * seconds):,.0f}",
        f"{needed:,.0f}",
        f"{bias:.1f}",
    )


def run(options):
    chosen = ((name, model) for name, model in models().items() if re.search(options.only, name))
    table("Posterior means, float32", HEADER, (row(*each) for each in chosen))


if __name__ == "__main__":
    way, model = {"ours": ours, "nuts": nuts}[sys.argv[1]], models()[sys.argv[2]]
    print(clock(lambda: way(model)(0))[1])
