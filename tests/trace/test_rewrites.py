"""Another spelling computes the same, and is used only where it is faster."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxmc as mc
from benchmarks.spellings import SPELLINGS
from jaxmc._trace.program import trace
from jaxmc._trace.rewrites import interpreter_for
from tests.support import KEY, cube

pytestmark = pytest.mark.fast
SHAPES = st.lists(st.integers(0, 3), max_size=2).map(tuple)


def rewritten(f, x, on_cpu=True):
    program = trace("f", f, x, then=jnp.asarray)
    by = interpreter_for(program.jaxpr, on_cpu=on_cpu, differentiated=False)
    return lambda x: program(x, by=by)


def assert_same(f, x):
    ways = f, rewritten(f, x), rewritten(f, x, on_cpu=False)
    expected, *others = jax.jit(lambda x: [way(x) for way in ways])(x)
    for found in others:
        assert jax.typeof(found) == jax.typeof(expected)
        np.testing.assert_allclose(found, expected, rtol=2 * max(x.size, 8) * np.finfo(x.dtype).eps)


def positive(shape, dtype=np.float32):
    return np.random.default_rng(0).uniform(0.5, 1.5, shape).astype(dtype)


@pytest.mark.parametrize(
    ("f", "size", "kept"),
    [
        (lambda x: x.sum() * jnp.cos(x / 2).prod() + x.max() / x.min(), 8, 0),
        (lambda x: (x / 0.0).sum() + jnp.full(3, 2.0).sum(), 2, 0),
        (lambda x: jnp.log(x - 1).max(), 8, 0),
        (lambda x: x[:0].prod() + x[:1].sum(), 4, 2),
        (lambda x: x.reshape(2, 4).sum(0).prod(), 8, 1),
        (lambda x: (x > 1).sum(), 8, 1),
        (jnp.sum, 100, 1),
        (jnp.prod, 45, 0),
    ],
)
def test_only_products_and_short_float_reductions_are_written_out(f, size, kept, dtype):
    x = positive(size, dtype)
    assert str(jax.make_jaxpr(rewritten(f, x))(x)).count("reduce_") == kept
    assert_same(f, x)


@settings(max_examples=40)
@given(SHAPES, SHAPES, SHAPES, st.randoms(use_true_random=False))
def test_any_product_is_unchanged(left, summed, right, random):
    a, b = "ab"[: len(left)], "cd"[: len(right)]
    sizes = dict(zip(a + b + "ij", left + right + summed, strict=False))
    first, second = ([*own, *"ij"[: len(summed)]] for own in (a, b))
    random.shuffle(first), random.shuffle(second)
    x, w = (positive([sizes[letter] for letter in axes]) for axes in (first, second))
    shared = [[axes.index(letter) for letter in "ij"[: len(summed)]] for axes in (first, second)]
    assert_same(lambda x: lax.dot_general(x, w, (shared, ((), ()))), x)


@settings(max_examples=20)
@given(st.sampled_from([lax.cumsum, lax.cumprod]), SHAPES, st.integers(0, 2), st.booleans())
def test_any_running_sum_or_product_is_unchanged(running, shape, axis, reverse):
    x = positive((5, *shape))
    assert_same(lambda x: running(x, axis % x.ndim, reverse), x)


def lowered(f, measure, platform):
    call = jax.jit(lambda key: mc.integrate(key, f, measure, 2**16, method=mc.Plain()).value)
    return jax.export.export(call, platforms=[platform])(KEY).mlir_module()


def test_on_a_cpu_no_spelling_of_a_square_is_a_matrix_product():
    def f(x):
        return sum(square(x) for square in SPELLINGS.values()) + jax.jit(lambda x: x @ x)(x)

    assert "dot_general" not in lowered(f, cube(3), "cpu")


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_keeps_its_matrix_products_and_running_sums(platform, x64):
    def texts(f, measure):
        return [lowered(f, measure, name) for name in ("cpu", platform)]

    products = texts(lambda x: positive((2, 3), x.dtype) @ x, cube(3))
    assert ["dot_general" in text for text in products] == [False, True]
    assert "dot_general" not in lowered(lambda x: x @ x, cube(64), platform)
    running = [re.search(r"@cumsum|chlo\.scan", text) for text in texts(jnp.cumsum, cube(64))]
    assert list(map(bool, running)) == [False, True]
    assert ["gather" in text for text in texts(jnp.sin, mc.Normal(0.0, 1.0))] == [True, False]
