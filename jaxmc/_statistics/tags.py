"""A hash of the key, by which two estimates can tell that they share their variates.

An estimate's leaves are a stored format, and nothing but a leaf survives `jit`, `vmap` and storage.
So the tag takes the place of the last bits of two rough diagnostics, and moves them by less than
5e-4 of their size. Two keys have the same tag once in 2¹⁹ pairs, which only widens an error bar.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.numerics import precise_matmul, word_type
from jaxmc._core.tracing import is_traced
from jaxmc._statistics.estimate import Diagnostics, Estimate

_FIELDS = {"effective_count": (0, 12), "variance_reduction": (12, 8)}  # First bit, and how many.
_TAGS = 2**19  # They are odd, so that a whole count from an estimate with no tag is not one.


def tag_of(seed: Array) -> Array:
    """The tag of a seed. The top bits of a product with the golden ratio tell near seeds apart."""
    golden = np.uint32(0x9E3779B1)
    return (seed[0] * golden + seed[1]) * golden >> np.uint32(12) | np.uint32(1)


def tagged(diagnostics: Diagnostics, tag: Array) -> Diagnostics:
    """`diagnostics`, with `tag` in each entry. It has the shape of any batch."""

    def written(leaf: Array, first: int, count: int) -> Array:
        word = word_type(leaf.dtype)
        mask, own = word(2**count - 1), jnp.expand_dims(tag, range(tag.ndim, leaf.ndim))
        bits = lax.bitcast_convert_type(leaf, word) & ~mask | own.astype(word) >> word(first) & mask
        usable = (leaf > 0) & (leaf < np.inf)
        return jnp.where(usable, lax.bitcast_convert_type(bits, leaf.dtype), leaf)

    fields = {
        name: jax.tree.map(lambda a, at=at: written(a, *at), getattr(diagnostics, name))
        for name, at in _FIELDS.items()
    }
    return replace(diagnostics, **lax.stop_gradient(fields))


def _module(tree: Any) -> Any:
    """The host compiles nothing, however many the estimates."""
    traced = is_traced(tree)
    return jnp if traced else np


def tags_of(estimate: Estimate) -> Array:
    """The tags of the keys behind `estimate`, along a last axis. An even one stands for no key.

    The result of `merge` or `propagate` knows them all, but its leaves hold only the first.
    """
    if (known := getattr(estimate._origin[0], "_tags", None)) is not None:
        return known
    tag: Any = np.uint32(0)
    for name, (first, count) in _FIELDS.items():
        leaves = jax.tree.leaves(getattr(estimate.diagnostics, name))
        xp, lead = _module(leaves), np.shape(estimate.status)
        row = xp.concatenate([xp.asarray(leaf).reshape(*lead, -1) for leaf in leaves], -1)
        row = row if xp is np else lax.stop_gradient(row)
        bits = row.view(word_type(row.dtype)).astype(np.uint32) & np.uint32(2**count - 1)
        tag = tag | bits.max(-1, keepdims=True) << np.uint32(first)
    return tag


class Tags:
    """The tags of several estimates, end to end."""

    def __init__(self, estimates: Sequence[Estimate]) -> None:
        each = list(map(tags_of, estimates))
        self.xp, self.sizes = _module(each), np.array([tags.shape[-1] for tags in each])
        self.all = self.xp.concatenate(each, -1)

    def _counts(self, among: Array, tags: Array) -> Array:
        """How many times each of `tags` is `among` those of one vector."""
        xp = self.xp
        left, right = (xp.searchsorted(xp.sort(among), tags, side) for side in ("left", "right"))
        return xp.where(tags % 2 == 1, right - left, 0).astype(np.float32)

    def _totals(self, numbers: Array) -> Array:
        """The sum of each estimate's `numbers`, which lie along the last axis."""
        running = self.xp.cumsum(numbers, -1)[..., np.cumsum(self.sizes) - 1]
        return self.xp.diff(running, prepend=np.float32(0))

    def multiplicities(self) -> Array:
        """How many estimates have a key of each one, on average, along a first axis."""

        def others(tags: Array) -> Array:
            repeats = self.xp.maximum(self._counts(tags, tags) - 1, 0)
            return self._totals(repeats) / self.sizes.astype(np.float32)

        return 1 + self.xp.moveaxis(
            self.xp.vectorize(others, signature="(t)->(r)")(self.all), -1, 0
        )


def have_keys_in_common(each: Sequence[Array]) -> Array:
    """Whether each pair of these shares more tags than chance explains; true on the diagonal."""
    tags, sizes = jnp.concatenate(each), np.array(list(map(len, each)))
    owners = np.repeat(np.arange(len(each), dtype=np.int32), sizes)
    places = jnp.searchsorted(jnp.sort(tags), tags)
    held = (
        jnp.zeros((len(each), len(tags)), np.float32)
        .at[owners, places]
        .max((tags % 2).astype(np.float32))
    )
    chance = np.outer(sizes, sizes) / _TAGS
    most = (chance + 4 * np.sqrt(chance)).astype(np.float32)
    return (precise_matmul(held, held.T) > most) | np.eye(len(each), dtype=bool)


def knowing(estimate: Estimate, each: Sequence[Array]) -> Estimate:
    """`estimate`, which was just made from others, knowing the tags of `each`."""
    if not np.ndim(estimate.status):
        tags = _module(each).concatenate(each)
        estimate._tags = tags if is_traced(tags) else np.unique(tags)
    return estimate
