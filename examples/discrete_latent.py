"""Train a model with binary latent variables by Optax, with no relaxation and no score function.

    python examples/discrete_latent.py

Each observation is the sum of the patterns that its latent variables switch on, plus noise. An
encoder gives their probabilities, and `jax.grad` of the ELBO reaches it through the discrete draws.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmc as mc

PATTERNS = np.array([[2, 2, 0, 0], [0, 0, 2, -2]], np.float32)
NOISE, BATCH = 0.5, 16


def observations(key):
    on, noise = jax.random.split(key)
    latent = jax.random.bernoulli(on, 0.5, (BATCH, len(PATTERNS))).astype(np.float32)
    return latent @ PATTERNS + NOISE * jax.random.normal(noise, (BATCH, PATTERNS.shape[1]))


def elbo(params, key, x):
    """That of one observation, less a constant. Each latent variable has a fair coin for prior."""
    logits = params["encoder"] @ x + params["bias"]
    chances = jax.nn.sigmoid(logits)

    def log_likelihood(latent):
        return -((x - latent.astype(x.dtype) @ params["patterns"]) ** 2).sum() / (2 * NOISE**2)

    fit = mc.expect(key, log_likelihood, mc.Bernoulli(chances), 16, method=mc.Sobol(replicates=1))
    return fit.value + (jax.nn.softplus(logits) - chances * logits).sum()


def loss(params, key):
    data, draws = jax.random.split(key)
    each = jax.vmap(elbo, (None, 0, 0))(params, jax.random.split(draws, BATCH), observations(data))
    return -each.mean()


def train(key, steps=400):
    """The parameters, and the loss at each step."""
    first, rest = jax.random.split(key)
    patterns = 0.3 * jax.random.normal(first, PATTERNS.shape)
    params = {"patterns": patterns, "encoder": jnp.zeros_like(patterns), "bias": jnp.zeros(2)}
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def step(carry, key):
        params, state = carry
        value, slopes = jax.value_and_grad(loss)(params, key)
        updates, state = optimizer.update(slopes, state)
        return (optax.apply_updates(params, updates), state), value

    start = params, optimizer.init(params)
    (params, _), losses = jax.lax.scan(step, start, jax.random.split(rest, steps))
    return params, losses


if __name__ == "__main__":
    params, losses = train(jax.random.key(0))
    print(f"loss: {losses[:10].mean():.2f} at first, {losses[-50:].mean():.2f} at last")
    print("patterns, in either order:", np.round(params["patterns"], 2), sep="\n")
