"""Randomly shifted rank-1 lattices."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.numerics import set_bits, word_type
from jaxmc._core.tracing import unfused
from jaxmc._engine.design import PointGenerator, Points, Space
from jaxmc._engine.random import derive, to_unit, words
from jaxmc._points.replicated import BuiltIn

_SEARCHED_BITS = 20


@functools.cache
def generating_vector() -> np.ndarray:
    """The vector that `tools/lattice_search.py` found, for every power of two up to 2**20."""
    text = (resources.files("jaxmc._points") / "data" / "lattice.txt").read_text()
    return np.loadtxt(text.splitlines(), np.uint32)


class _Shifted(PointGenerator):
    """Point i is `shift + vector · (i, bits reversed)`, in wrapping integer fractions."""

    _static = ("space", "replicates", "bits", "tent")

    def __init__(self, seed: Array, space: Space, replicates: int, bits: int, tent: bool) -> None:
        self.seed, self.space, self.replicates, self.bits, self.tent = (
            seed,
            space,
            replicates,
            bits,
            tent,
        )

    def _drawn(self) -> tuple[Array, Array]:
        """The `vector` and the `shift`, each shaped (dim, replicate)."""
        dim, dtype, word = self.space.dim, self.space.dtype, word_type(self.space.dtype)
        shift, extension = words(derive(self.seed, "shift"), (2, dim, self.replicates), dtype)
        vector = generating_vector()[:dim, None].astype(word) + (extension << word(_SEARCHED_BITS))
        # An odd factor only reorders the points, which spreads the blocks of the tail diagnostic.
        factor = words(derive(self.seed, "order"), (1, self.replicates), dtype) | word(1)
        return vector * factor, shift

    def batches(self, width: int) -> Callable[[Array], Points]:
        vector, shift = self._drawn()
        word, top = vector.dtype.type, 8 * vector.dtype.itemsize - 1
        low = width.bit_length() - 1

        def reversed_bits(number: Array, first: int, count: int) -> Array:
            places = np.array([1 << top - first - k for k in range(count)], word)
            chosen = set_bits(number, count)
            return jnp.where(chosen, np.broadcast_to(places, chosen.shape), 0).sum(-1, dtype=word)

        fractions = reversed_bits(jnp.arange(width, dtype=np.uint32), 0, low)
        table = vector[..., None] * fractions[None, None] + shift[..., None]

        def points(batch_number: Array) -> Points:
            high = max(self.bits - low, 0)
            offset = unfused(batch_number, lambda: vector * reversed_bits(batch_number, low, high))
            x = table + offset[..., None]
            return Points(to_unit(x << word(1) ^ -(x >> word(top)) if self.tent else x))

        return points


@dataclass(frozen=True, kw_only=True, repr=False)
class Lattice(BuiltIn):
    """A rank-1 lattice under random shifts: the most accurate method for smooth integrands.

    Point i of n is the fractional part of i·z/n + shift, for a generating vector z that was found
    one component at a time (Cranley and Patterson, 1976; Cools, Kuo and Nuyens, 2006).

    It supports 4,096 dimensions and any `n`, split into replicates as `Sobol` does. The
    generating vector is optimised up to 2²⁰ points a replicate, and extended at random beyond.

    Args:
        replicates: The fewest replicates to use; by default 8 to 32. One has no error bar.
        tent: Fold each axis by u → 1 − |2u − 1|, which gives a smooth integrand an error near
            n⁻² (Hickernell, 2002). Turn it off only if the integrand is periodic.

    Example:
        >>> box = mc.Box(jnp.zeros(4), 1.0)
        >>> est = mc.integrate(key, lambda x: jnp.exp(x.sum()), box, 2**16, method=mc.Lattice())
        >>> print(f"{est.value:.3f}")
        8.717
    """

    tent: bool = True
    _max_dim = 4096

    def _generator(self, seed: Array, space: Space, replicates: int, bits: int) -> PointGenerator:
        return _Shifted(seed, space, replicates, bits, self.tent)
