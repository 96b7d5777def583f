"""Laws of other libraries that we do not export: clipped, folded, half, mixed and Dirichlet."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaln

from jaxmc._core.autodiff import forbid_gradient, log_complement, log_where, nudge
from jaxmc._core.module import PyTree, is_real
from jaxmc._core.numerics import every, summed_to
from jaxmc._distributions.base import (
    SCORE_ADVICE,
    Distribution,
    Draw,
    Facts,
    Motion,
    Placed,
    has_atoms,
    is_at,
    log_mixed,
    nearest,
    strictly_between,
)
from jaxmc._distributions.discrete import choosing, cumulative, valid_weights
from jaxmc._distributions.gamma import Gamma
from jaxmc._distributions.joint import common_facts, common_space, draw_from
from jaxmc._distributions.normal import Normal
from jaxmc._distributions.univariate import Cauchy, Univariate, lump_width
from jaxmc._engine.design import Space

_FARTHEST = 12.0  # Deviations. The normal tail beyond this is near the least float32.


class _Parted(Distribution):
    """One array, whose leading axes hold independent parts."""

    def _log_density(self, x: PyTree) -> Array:
        return self._log_terms(x).sum()


class Clipped(_Parted):
    """`base`, with what lies beyond each bound moved onto it. Equal bounds make a single atom."""

    _independent = True

    def __init__(self, base: Univariate, lower: Array, upper: Array) -> None:
        self.base, self.lower, self.upper = base, lower, upper

    @property
    def _space(self) -> Space:
        return self.base._space._replace(everywhere=False, atoms=True)

    def _support(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _facts(self) -> Facts:
        return Facts(every([self.base._valid(), self.lower <= self.upper]))

    def _draw(self, u: Array, key: Array | None) -> Draw:
        x, _, ok = self.base._draw(u, key)
        return Draw(
            jnp.where(x <= self.lower, self.lower, jnp.where(x >= self.upper, self.upper, x)), ok=ok
        )

    def _log_terms(self, x: Array) -> Array:
        low, high = x == self.lower, x == self.upper
        mass = jnp.where(low & high, 0, self.base._log_tail(x, high))
        terms = jnp.where(low | high, mass, self.base._log_terms(x))
        return jnp.where((x < self.lower) | (x > self.upper), -np.inf, terms)

    def _snap(self, x: Array) -> Array:
        return nearest(jnp.stack([self.lower, self.upper]), x)

    def _motion(self) -> Motion:
        ends, base = super()._motion().within(self._support()), self.base._motion()
        return super()._motion().pinned(lambda x: (ends.edges(x), base.edges(x)), "an atom")


class Folded(_Parted):
    """The absolute value of `base`."""

    _independent = True

    def __init__(self, base: Univariate) -> None:
        self.base = base

    @property
    def _space(self) -> Space:
        return self.base._space._replace(everywhere=False)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _facts(self) -> Facts:
        return self.base._facts()

    def _lumped(self) -> Self:
        return self._replace(base=self.base._lumped())

    def _draw(self, u: Array, key: Array | None) -> Draw:
        x, _, ok = self.base._draw(u, key)
        return Draw(jnp.abs(x), ok=ok)

    def _from_normals(self, z: Array) -> Placed:
        draw, rounding_share = self.base._from_normals(z)
        return Placed(draw._replace(x=jnp.abs(draw.x)), rounding_share)

    def _log_terms(self, x: Array) -> Array:
        sides = jnp.stack([self.base._log_terms(x), self.base._log_terms(-x)], -1)
        return jnp.where(x < 0, -np.inf, log_mixed(sides, None))

    def _motion(self) -> Motion:
        return super()._motion().pinned(self.base._motion().edges, "a folded distribution")


def _series_reach(like: Array) -> float:
    """The mass u at which a linear term's error, about u², equals that of rounding 1 − u."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3)


class Half(Univariate):
    """The positive half of a normal or Cauchy law about zero. It compiles sooner than a `Cut`."""

    def __init__(self, whole: Normal | Cauchy) -> None:
        self.whole = whole

    def _valid(self) -> Array:
        return self.whole._valid() & every([self.whole.scale > 0])

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    @property
    def _peak(self) -> Array:
        return jnp.exp(self._log_pdf(jnp.zeros_like(self.whole.scale)))

    def _quantile(self, u: Array) -> Array:
        return self._near_zero(u, -self.whole._quantile((1 - u) / 2))

    def _from_normal(self, z: Array) -> Array:
        # A search compiles this several times, so it is spared the logarithms of the general way.
        near = jnp.clip(z, -_FARTHEST, _FARTHEST)
        below, above = (erfc(sign * 0.5**0.5 * near) / 2 for sign in (-1, 1))
        x = self._near_zero(below, -self.whole._quantile(above / 2))
        if isinstance(self.whole, Cauchy):
            return x
        # Φ(−x) = Φ(−z)/2, by the first terms of Mills's ratio.
        squares, twice = jnp.maximum(z, _FARTHEST) ** 2, 2 * math.log(2)
        far = jnp.sqrt(squares + twice * (1 - 1 / (squares + 3 + twice / 2)))
        return jnp.where(z > _FARTHEST, self.whole.scale * far, x)

    def _near_zero(self, below: Array, x: Array) -> Array:
        """`x`; or where the mass `below` it is too small to be taken from 1, its series."""
        x = jnp.where(below < _series_reach(x), below / self._peak, x)
        return strictly_between(x, jnp.zeros_like(x), jnp.full_like(x, np.inf))

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        above = jnp.where(upper, log_mass, log_complement(jnp.where(upper, -1, log_mass)))
        x = self.whole._tail_quantile(above - math.log(2), jnp.ones_like(upper))
        return self._near_zero(jnp.where(upper, -jnp.expm1(log_mass), jnp.exp(log_mass)), x)

    def _log_pdf(self, x: Array) -> Array:
        return jnp.where(x < 0, -np.inf, math.log(2) + self.whole._log_pdf(x))

    def _log_tail(self, x: Array, upper: Array) -> Array:
        above = math.log(2) + self.whole._log_tail(jnp.maximum(x, 0), jnp.ones_like(upper))
        linear = x * self._peak
        below = jnp.where(linear < _series_reach(x), linear, -jnp.expm1(above))
        return jnp.where(upper, above, log_where(below > 0, below))


class BatchedMixture(_Parted):
    """A batch of mixtures, each of which makes its own choice.

    `weights` is shaped (*batch, k). `parts` are the k components, each shaped as a sample; or one
    measure that holds them all, along an axis after those of the batch.
    """

    _static = ("like", "stacked")

    def __init__(self, weights: Array, parts: list[Any], like: Any, stacked: bool) -> None:
        self.weights, self.parts, self.like, self.stacked = weights, parts, like, stacked

    @property
    def _axis(self) -> int:
        return self.weights.ndim - 1

    @property
    def _space(self) -> Space:
        spaces = [part._space for part in self.parts]
        dim = self.weights.size // self.weights.shape[-1] + max(space.dim for space in spaces)
        atoms = is_real(self.like) and any(map(has_atoms, spaces))
        return common_space(spaces, dim, self.like)._replace(atoms=atoms)

    def _spread(self, x: Array) -> Array:
        """`x` as each of the `parts` takes it."""
        if not self.stacked:
            return x
        return jnp.broadcast_to(jnp.expand_dims(x, self._axis), self.parts[0]._space.like.shape)

    def _each(
        self, function: Callable[[Any, Array], Array], x: Array, summed: bool = False
    ) -> Array:
        """`function(component, x)` along the components' axis; if `summed`, that is the last."""
        results = [function(part, self._spread(x)) for part in self.parts]
        results = [summed_to(r, self._axis + self.stacked) if summed else r for r in results]
        return results[0] if self.stacked else jnp.stack(results, self._axis)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        advice = SCORE_ADVICE.format("a mixture", "its weights")
        count = self.weights.size // self.weights.shape[-1]
        with choosing():
            shares = cumulative(forbid_gradient(jnp.asarray(self.weights), advice))
            passed = shares[..., :-1] <= u[:count].reshape(*shares.shape[:-1], 1)
        which = passed.sum(-1, dtype=np.int32)
        draws = [draw_from(part, u[count:], key) for part in self.parts]
        options = [draw.x.astype(self.like.dtype) for draw in draws]
        x = options[0] if self.stacked else jnp.stack(options, self._axis)
        which = which.reshape(which.shape + (1,) * (x.ndim - which.ndim))
        return Draw(
            jnp.take_along_axis(x, which, self._axis).squeeze(self._axis),
            ok=every(d.ok for d in draws),
        )

    def _log_terms(self, x: Array) -> Array:
        weights, atoms = jnp.asarray(self.weights), None
        logs = self._each(lambda part, x: part._log_terms(x).astype(weights.dtype), x, summed=True)
        if self._space.atoms:
            atoms = self._each(lambda part, x: is_at(part._snap(x), x), x, summed=True)
        return log_mixed(
            logs + log_where(weights != 0, weights / weights.sum(-1, keepdims=True)), atoms
        )

    def _snap(self, x: Array) -> Array:
        return nearest(self._each(lambda part, x: part._snap(x), x), x, self._axis)

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        each = [] if self.stacked or self.like.shape else [p._atoms(limit) for p in self.parts]
        if not each or any(atoms is None for atoms in each):
            return None
        shares = jnp.asarray(self.weights) / self.weights.sum()
        return (
            jnp.concatenate([atoms.astype(self.like.dtype) for atoms, _ in each]),
            jnp.concatenate([shares[i] * masses for i, (_, masses) in enumerate(each)]),
        )

    def _facts(self) -> Facts:
        facts = common_facts(self.parts)
        return facts._replace(valid=valid_weights(jnp.asarray(self.weights)) & facts.valid)

    def _motion(self) -> Motion:
        def edges(x: Array) -> PyTree:
            return [part._motion().edges(self._spread(x)) for part in self.parts]

        motion, never = (
            super()._motion().pinned(edges, "a mixture's component"),
            jnp.where(self.weights == 0, self.weights, 0),
        )
        return motion._replace(edges=lambda x: (never, edges(x)))


class Dirichlet(_Parted):
    """Shares along the last axis, from gamma variates that are kept as logarithms."""

    def __init__(self, concentration: Array) -> None:
        self.gamma = Gamma(concentration)

    @property
    def _space(self) -> Space:
        return self.gamma._space

    def _facts(self) -> Facts:
        return self.gamma._facts()

    def _support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _draw(self, u: Array, key: Array | None) -> Draw:
        shape = self.gamma.concentration
        x = jax.nn.softmax(self.gamma._t(u.reshape(shape.shape)) + jnp.log(shape))
        info = jnp.finfo(x.dtype)
        return Draw(nudge(x, jnp.full_like(x, info.tiny), jnp.full_like(x, 1 - info.epsneg)))

    def _typical(self) -> Array:
        return self.gamma.concentration / self.gamma.concentration.sum(-1, keepdims=True)

    def _lumped(self) -> Self:
        return self._replace(_lumps=None)

    def _log_terms(self, x: Array) -> Array:
        shape, info = jnp.asarray(self.gamma.concentration), jnp.finfo(x.dtype)
        within = (x > 0).all(-1) & (jnp.abs(x.sum(-1) - 1) <= 256 * float(info.eps))
        lump = (x <= lump_width(x.dtype)) & ("_lumps" in vars(self))
        logs = jnp.log(jnp.where(lump, lump_width(x.dtype), jnp.where(x > 0, x, 1)))
        terms = (shape - 1) * logs - gammaln(shape) - jnp.where(lump, jnp.log(shape), 0)
        return jnp.where(within, terms.sum(-1) + gammaln(shape.sum(-1)), -np.inf)
