"""Properties that hold for any shape, precision, size and bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc._distributions.base import strictly_between
from tests.support import KEY, METHODS

shapes = st.sampled_from([(), (1,), (3,), (2, 2)])
ends = st.tuples(st.floats(-3, 3, width=32), st.floats(0.125, 4, width=32))
methods = st.sampled_from(
    [m for name, m in METHODS.items() if "vegas" not in name and name not in ("optimal", "auto")]
)


def box(shape, lower, width):
    return mc.Box(jnp.full(shape, lower), lower + width)


def close(a, b, scale):
    np.testing.assert_allclose(a, b, atol=64 * np.finfo(a.dtype).eps * float(scale), rtol=0)


@given(shapes, ends, st.integers(4, 3000), methods, st.booleans(), st.integers(1, 700))
@pytest.mark.slow
def test_linear_in_f_and_invariant_to_the_batch_size(shape, end, n, method, wide, batch):
    def f(x):
        a, b = jnp.sin(x).sum(), jnp.cos(x).prod()
        return jnp.stack([a, b, 2 * a - 3 * b])

    with jax.enable_x64(wide):
        one, other = (
            mc.integrate(KEY, f, box(shape, *end), n, method=method, batch_size=b)
            for b in (None, batch)
        )
        scale = 11 * end[1] ** np.prod(shape)
        close(one.value[2], 2 * one.value[0] - 3 * one.value[1], scale)
        close(one.value, other.value, scale)
        close(one.stderr, other.stderr, scale)
        assert n / 2 <= one.n == other.n <= n


@given(ends, st.integers(2, 500))
@pytest.mark.slow
def test_reversed_bounds_change_the_sign(end, pairs):
    a, b = end[0], end[0] + end[1]
    # Mirrored pairs are the same points from either end.
    run = jax.vmap(
        lambda a, b: (
            mc.integrate(KEY, jnp.cos, mc.Box(a, b), 2 * pairs, method=mc.Antithetic()).value
        )
    )
    forward, backward = run(jnp.array([a, b]), jnp.array([b, a]))
    close(forward, -backward, 4)


@given(
    shapes, st.integers(2, 20_000), st.sampled_from([0.0, 1e3]), st.sampled_from([1e-20, 1.0, 1e20])
)
@pytest.mark.slow
def test_moments_match_a_two_pass_reference_in_float64(shape, n, offset, scale):
    def f(x):
        return (offset + x) * scale

    dist = mc.Uniform(jnp.zeros(shape), 1.0)
    est = mc.expect(KEY, f, dist, n, method=mc.Plain())
    values = np.asarray(f(mc.sample(KEY, dist, n)), float)
    np.testing.assert_allclose(est.value, values.mean(0), rtol=1e-6)
    expected = np.maximum(values.std(0, ddof=1) / n**0.5, est.diagnostics.rounding)
    np.testing.assert_allclose(est.stderr, expected, rtol=2e-3)
    assert est.n == n


@pytest.mark.fast
def test_a_sample_on_a_bound_moves_to_the_next_float(dtype):
    info, random = np.finfo(dtype), np.random.default_rng(0)
    powers = np.ldexp(dtype.type(1), np.arange(info.minexp + 2 * info.nmant, info.maxexp - 1))
    sizes = np.concatenate([powers, np.nextafter(powers, 0), powers * random.uniform(1, 2)])
    bound = np.concatenate([sizes, -sizes]).astype(dtype)
    for far in (dtype.type(np.inf), dtype.type(-np.inf)):
        moved = jax.jit(strictly_between)(bound, bound, far)
        np.testing.assert_array_equal(moved, np.nextafter(bound, far))
    zero, top = strictly_between(jnp.array([0.0, np.inf]), dtype.type(0), dtype.type(np.inf))
    assert zero == info.tiny and np.isfinite(top)
