"""Small calls and functions that the tests of the cache share."""

import jax

import jaxmc as mc
from tests.support import KEY, UNIT


def mean(f, **options):
    return mc.integrate(KEY, f, UNIT(), 64, method=mc.Plain(), **options).value


def with_jvp(slope):
    g = jax.custom_jvp(lambda x: x)
    g.defjvp(lambda primals, tangents: (g(*primals), slope() * tangents[0]))
    return g


def with_vjp(slope):
    g = jax.custom_vjp(lambda x: x)
    g.defvjp(lambda x: (x, None), lambda _, cotangent: (slope() * cotangent,))
    return g
