import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import (
    KEY,
    UNIT,
    Z,
    assert_covers,
    assert_honest,
    compilations,
    flags,
    over_keys,
)


def pieces(run, key, sizes):
    return [run(jax.random.fold_in(key, i), n) for i, n in enumerate(sizes)]


def test_unequal_pieces_pool_without_bias():
    def run(key, n):
        return mc.integrate(key, lambda x: x**8, UNIT(), n, method=mc.Plain())

    merged = over_keys(lambda key: mc.merge(*pieces(run, key, (50, 50, 900))), 2000)
    assert_honest(merged, 1 / 9)
    assert merged.n[0] == 1000
    assert (merged.stderr**2).mean() * 1000 == pytest.approx(1 / 17 - 1 / 81, rel=0.02)


@pytest.mark.fast
@pytest.mark.slow
def test_ratios_pool_their_numerators_and_denominators():
    def log_target(x):
        return 500 - (x - 1) ** 2

    x = np.concatenate(pieces(lambda key, n: mc.sample(key, Z(), n), KEY, (300, 300))).astype(float)
    w = np.exp(x**2 / 2 - (x - 1) ** 2) * (2 * np.pi) ** 0.5
    means = pieces(
        lambda k, n: mc.self_normalized(k, jnp.sin, log_target, Z(), n, method=mc.Plain()),
        KEY,
        (300, 300),
    )
    logs = pieces(
        lambda k, n: mc.log_normalizer(k, log_target, Z(), n, method=mc.Plain()), KEY, (300, 300)
    )
    assert mc.merge(*means).value == pytest.approx(w @ np.sin(x) / w.sum(), rel=1e-4)
    assert mc.merge(*logs).value == pytest.approx(500 + np.log(w.mean()), abs=2e-4)
    with pytest.raises(ValueError, match="one kind"):
        mc.merge(means[0], logs[0])


def test_flags_survive_except_for_silence():
    zero, some, broken = (
        mc.integrate(KEY, jnp.maximum, mc.Box(-1.0, 0.0), 64, args=(c,))
        for c in (0.0, -0.5, np.nan)
    )
    assert mc.merge(zero, some).ok
    assert flags(mc.merge(zero, zero)) == mc.Status.NO_SIGNAL
    assert flags(mc.merge(some, broken)) == mc.Status.NONFINITE
    assert np.isnan(mc.merge(broken, some).value)


def piece(key, f=jnp.exp):
    return mc.integrate(key, f, UNIT(), 64, method=mc.Plain())


@pytest.mark.parametrize("wrap", [lambda merge: merge, jax.jit], ids=["eager", "jit"])
def test_copies_are_invalid_and_do_not_shrink_the_error_bar(wrap):
    a, b, c = map(piece, jax.random.split(KEY, 3))
    same = wrap(mc.merge)(a, a, a, a)
    assert flags(same) == mc.Status.INVALID and same.stderr == pytest.approx(a.stderr)
    assert flags(wrap(mc.merge)(a, b, c, piece(jax.random.split(KEY, 3)[1]))) == mc.Status.INVALID


@pytest.mark.parametrize("wrap", [lambda merge: merge, jax.jit], ids=["eager", "jit"])
def test_runs_on_one_key_do_not_shrink_the_error_bar(wrap):
    a, longer = piece(KEY), mc.integrate(KEY, jnp.exp, UNIT(), 65, method=mc.Plain())
    total = wrap(mc.merge)(a, longer)
    assert total.ok and min(a.stderr, longer.stderr) <= total.stderr <= max(a.stderr, longer.stderr)


def test_counts_that_agree_by_chance_are_no_copies():
    def run(key):
        runs = jax.vmap(lambda key: piece(key, lambda x: x < 0.5))(jax.random.split(key, 8))
        return mc.merge(*(jax.tree.map(lambda a, i=i: a[i], runs) for i in range(8)))

    assert np.all(over_keys(run, 1000).ok)


@pytest.mark.slow
def test_thousands_of_pieces_pool_in_one_small_program():
    runs = [piece(key) for key in jax.random.split(KEY, 2000)]
    with compilations() as compiled:
        merged = mc.merge(*runs)
    assert_covers(merged, np.e - 1, within=0.0015)
    assert merged.n == 128_000 and len(compiled) <= 2


def test_runs_that_contradict_one_another_are_flagged():
    def run(number, mean):
        return mc.expect(jax.random.key(number), lambda x: x, mc.Normal(mean, 1.0), 1024)

    assert mc.merge(run(0, 0.0), run(1, 0.0)).ok
    disputed = mc.merge(run(0, 0.0), run(1, 1.0))
    assert flags(disputed) == mc.Status.INVALID and np.isnan(disputed.value)
