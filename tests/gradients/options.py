"""Black-Scholes options on one normal variable."""

import jax.numpy as jnp
import numpy as np

import jaxmc as mc

STRIKE, RATE = 100.0, 0.05
DISCOUNT = np.exp(-RATE).item()
MARKET = {"spot": 100.0, "sigma": 0.2}


def price(z, p):
    return p["spot"] * jnp.exp(RATE - p["sigma"] ** 2 / 2 + p["sigma"] * z)


def call(z, p):
    return DISCOUNT * jnp.maximum(price(z, p) - STRIKE, 0)


def digital(z, p):
    return jnp.where(price(z, p) > STRIKE, DISCOUNT, 0)


def terminal(p):
    return mc.LogNormal(jnp.log(p["spot"]) + RATE - p["sigma"] ** 2 / 2, p["sigma"])
