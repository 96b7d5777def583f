"""Differentiate the light that reaches a point, as a ball passes between it and the sky.

    python examples/occluder.py

The integrand is zero or not as each direction is blocked, so every sample's derivative in the
ball's place is zero. All of the gradient lies on the edge of the shadow, and `jax.grad` finds it.
"""

import jax
import jax.numpy as jnp

import jaxmc as mc

RADIUS, HEIGHT = 1.0, 2.0


def light(direction, centre):
    """What a patch at the origin, facing up, receives from one direction of an even sky."""
    along = direction @ centre
    blocked = along > jnp.sqrt(centre @ centre - RADIUS**2)
    return jnp.where(blocked, 0.0, jnp.maximum(direction[2], 0.0))


def irradiance(key, shift, n=2**18):
    centre = jnp.array([shift, 0.0, HEIGHT])
    return mc.integrate(key, light, mc.Sphere(3), n, args=(centre,)).value


def exact(shift):
    """Lambert's formula for a ball that lies wholly above the horizon."""
    return jnp.pi * (1 - RADIUS**2 * HEIGHT / (shift**2 + HEIGHT**2) ** 1.5)


def along_its_path(key, shifts):
    """The irradiance and its slope at each place of the ball."""
    return jax.jit(jax.vmap(jax.value_and_grad(irradiance, 1), (None, 0)))(key, shifts)


if __name__ == "__main__":
    shifts = jnp.linspace(-3.0, 3.0, 7)
    found, true = (
        along_its_path(jax.random.key(0), shifts),
        jax.vmap(jax.value_and_grad(exact))(shifts),
    )
    print("shift  irradiance     exact     slope     exact")
    for row in zip(shifts, found[0], true[0], found[1], true[1], strict=True):
        print("{:5.1f} {:11.4f} {:9.4f} {:9.4f} {:9.4f}".format(*row))
