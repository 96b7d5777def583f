"""Counter-based random numbers: each is a function of the seed and of its own index.

Float32 uses Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC 2011), which needs no
64-bit type. Float64 uses SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), since 53 bits of
Threefry a coordinate would cost more than most integrands. Both are written out in array
operations because `jax.random` does not vectorise on a CPU.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.numerics import word_type
from jaxmc._core.tracing import by_platform, unfused

U32, U64 = np.uint32, np.uint64
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_GOLDEN_GAMMA = U64(0x9E3779B97F4A7C15)


def check_key(key: Any) -> Any:
    """`key`, which must be one typed or legacy JAX key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and not (dtype == U32 and shape[-1:] in ((2,), (4,))):
        raise TypeError(
            f"The first argument must be a JAX random key; got {type(key).__name__}. "
            "Make one with jax.random.key(0)."
        )
    if len(shape) != (0 if typed else 1):
        raise ValueError(f"Expected one key; got an array of shape {shape}. Use jax.vmap for many.")
    return key


def seed_of(key: Array) -> Array:
    """The two 32-bit words that stand for `key`, apart from what `jax.random` draws with it."""
    words = key if key.dtype == U32 else jax.random.key_data(key)
    if words.shape != (2,):
        words = jnp.stack(threefry(words[:2], words[-2], words[-1]))
    return derive(words, "jaxmc")


def derive(seed: Array, label: str | Array) -> Array:
    """The seed of an independent stream. Both generators hash their seed, so distinct is enough."""
    tag = U32(zlib.crc32(label.encode())) if isinstance(label, str) else label.astype(U32) + U32(1)
    # Only the first word changes. Written as arithmetic, this joins the loop that uses it.
    return (seed + tag * np.array([1, 0], U32)) * np.array([0x9E3779B1, 1], U32)


@jax.jit
def threefry(seed: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Threefry-2x32-20 of the counter `(left, right)` under the key `seed`."""
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ U32(0x1BD11BDA))
    left, right = left + schedule[0], right + schedule[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            left = left + right
            right = ((right << U32(bits)) | (right >> U32(32 - bits))) ^ left
        left = left + schedule[(block + 1) % 3]
        right = right + (schedule[(block + 2) % 3] + U32(block + 1))
    return left, right


def splitmix(state: Array, position: Array) -> Array:
    """Output number `position` (from 0) of SplitMix64 started at `state`."""
    word = state + (position + U64(1)) * _GOLDEN_GAMMA
    word = (word ^ (word >> U64(30))) * U64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> U64(27))) * U64(0x94D049BB133111EB)
    return word ^ (word >> U64(31))


def _splitmix_state(seed: Array) -> Array:
    return splitmix(seed[0].astype(U64) << U64(32) | seed[1].astype(U64), jnp.zeros((), U64))


def shuffle_bits(word: Array) -> Array:
    """A cheap 32-bit bijection (MurmurHash3's finaliser), for orderings and not for variates."""
    word = (word ^ (word >> U32(16))) * U32(0x85EBCA6B)
    word = (word ^ (word >> U32(13))) * U32(0xC2B2AE35)
    return word ^ (word >> U32(16))


def words(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Random unsigned words as wide as the float type `dtype`, for setting up a method."""
    index = jnp.arange(int(np.prod(shape)), dtype=word_type(dtype)).reshape(shape)
    if dtype == np.float64:
        return splitmix(_splitmix_state(seed), index)
    return threefry(seed, index, jnp.zeros_like(index))[0]


def to_unit(word: Array) -> Array:
    """Words read as binary fractions, strictly inside (0, 1)."""
    if word.dtype == U64:
        one_to_two = lax.bitcast_convert_type(word >> U64(12) | U64(0x3FF << 52), np.float64)
        return one_to_two - (1 - 2.0**-53)
    return jnp.minimum((word.astype(np.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)


def inside(u: Array) -> Array:
    """`u` moved off the ends of (0, 1), where rounding may have put it."""
    info = jnp.finfo(u.dtype)
    return jnp.clip(u, float(info.eps) ** 2, 1 - float(info.epsneg))


def indices_of(batch_number: Array, width: int) -> tuple[Array, Array]:
    """The low words, shaped (width,), and the high word of the indices in a batch."""
    batch_number, shift = batch_number.astype(U32), width.bit_length() - 1
    return (batch_number << U32(shift)) + jnp.arange(width, dtype=U32), batch_number >> U32(
        1
    ) >> U32(31 - shift)


def uniforms(seed: Array, rows: int, batch_number: Array, width: int, dtype: Any) -> Array:
    """Independent uniforms, shaped (rows, width), for the indices in a batch."""
    if dtype == np.float64:
        index = batch_number.astype(U64) * U64(width) + jnp.arange(width, dtype=U64)
        position = index[None] * U64(rows) + jnp.arange(rows, dtype=U64)[:, None]
        return to_unit(splitmix(_splitmix_state(seed), position))
    low, high = indices_of(batch_number, width)
    pairs, upper = (rows + 1) // 2, high << U32(24)
    left, right = jnp.broadcast_arrays(low[None], upper | jnp.arange(pairs, dtype=U32)[:, None])
    if rows < 2:
        return to_unit(threefry(seed, left, right)[0])

    def by_pairs() -> Array:
        # One fused loop has one output, so a complex number carries both of Threefry's words.
        both = unfused(
            batch_number, lambda: lax.complex(*map(to_unit, threefry(seed, left, right)))
        )
        return jnp.stack([both.real, both.imag], axis=1).reshape(2 * pairs, width)[:rows]

    def by_rows() -> Array:
        # Each row computes its pair again, which costs less than writing the pairs to memory.
        row = lax.broadcasted_iota(U32, (rows, width), 0)
        even, odd = threefry(seed, *jnp.broadcast_arrays(low[None], upper | row >> U32(1)))
        return to_unit(jnp.where(row & U32(1) == 0, even, odd))

    return by_platform(cpu=by_pairs, accelerator=by_rows)


def key_words(seed: Array, batch_number: Array, width: int) -> Array:
    """The data of one JAX key per point of a batch, shaped (2, width)."""
    low, high = indices_of(batch_number, width)
    return jnp.stack(threefry(derive(seed, "keys"), low, jnp.broadcast_to(high, low.shape)))


def as_key(data: Any) -> Array:
    """A typed JAX key from two words."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def key_like() -> jax.ShapeDtypeStruct:
    """The shape and type of such a key."""
    return jax.ShapeDtypeStruct((), jax.random.key_dtype("threefry2x32"))
