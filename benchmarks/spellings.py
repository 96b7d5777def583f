"""Ways to write the squared length of a vector."""

import jax.numpy as jnp

SPELLINGS = {
    "(x * x).sum()": lambda x: (x * x).sum(),
    "x @ x": lambda x: x @ x,
    "jnp.dot(x, x)": lambda x: jnp.dot(x, x),
    "jnp.vdot(x, x)": lambda x: jnp.vdot(x, x),
    "jnp.inner(x, x)": lambda x: jnp.inner(x, x),
    "jnp.vecdot(x, x)": lambda x: jnp.vecdot(x, x),
    "jnp.linalg.norm(x) ** 2": lambda x: jnp.linalg.norm(x) ** 2,
    'jnp.einsum("i,i", x, x)': lambda x: jnp.einsum("i,i", x, x),
    "jnp.tensordot(x, x, 1)": lambda x: jnp.tensordot(x, x, 1),
    "(x[None] @ x[:, None])[0, 0]": lambda x: (x[None] @ x[:, None])[0, 0],
    "jnp.sum(x**2, keepdims=True)[0]": lambda x: jnp.sum(x**2, keepdims=True)[0],
}
