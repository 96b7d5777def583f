import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxmc._engine import random
from jaxmc._statistics.estimate import Count
from tests.support import RISK

pytestmark = pytest.mark.fast
SEED = np.array([0x13198A2E, 0x03707344], np.uint32)


def test_threefry_gives_random123s_known_answer_and_jaxs():
    counter = np.array([0x243F6A88, 0x85A308D3], np.uint32)
    ours = np.array(random.threefry(SEED, *counter))
    np.testing.assert_array_equal(ours, [0xC4923A9C, 0x483DF7A0])
    np.testing.assert_array_equal(ours, threefry_2x32(SEED, counter))


def test_splitmix_gives_its_known_answers(x64):
    words = random.splitmix(jnp.uint64(1234567), jnp.arange(2, dtype=np.uint64))
    assert words.tolist() == [6457827717110365317, 3203168211198807973]


def test_extreme_words_stay_inside_the_interval(dtype):
    word = random.word_type(dtype)
    low, high = random.to_unit(jnp.array([0, np.iinfo(word).max], word))
    assert 0 < low < high < 1


def test_streams_are_uniform_and_do_not_repeat_after_2_to_the_32(dtype):
    early, late = (
        np.array(random.uniforms(jnp.array(SEED), 3, jnp.int32(i), 4096, dtype)) for i in (0, 2**20)
    )
    rows = np.concatenate([early, late])
    assert stats.kstest(rows.ravel(), "uniform").pvalue > RISK
    assert np.abs(np.corrcoef(rows) - np.eye(6)).max() < 5.5 / 64


def test_counts_pass_32_bits():
    assert Count.of(5 * 10**9).as_integer() == 5 * 10**9
    assert Count.of(123_456_789, jnp.int32(5000)).plus(Count.of(7)).as_integer() == 617_283_945_007
