"""Another library's distribution that has no counterpart here, run by its own methods."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import forbid_gradient, log_complement, nudge
from jaxmc._core.module import PyTree, is_real
from jaxmc._distributions.base import (
    SCORE_ADVICE,
    Distribution,
    Draw,
    Facts,
    Measure,
    Motion,
    Placed,
    interior,
    strictly_between,
    typical,
)
from jaxmc._distributions.discrete import check_terms
from jaxmc._distributions.parameters import float_type
from jaxmc._distributions.univariate import Univariate
from jaxmc._engine.design import Space
from jaxmc._engine.random import key_like
from jaxmc._interop import libraries
from jaxmc._interop.calls import Function, calls
from jaxmc._interop.formulas import FORMULAS


class Sampled(Distribution):
    """Drawn by the library's own sampler. The batch and event axes form one sample."""

    _static: ClassVar[tuple[str, ...]] = (
        "name",
        "like",
        "dtype",
        "reparameterized",
        "discrete",
        "whole",
    )

    def __init__(self, dist: Any, like: PyTree) -> None:
        self.name, self.like = type(dist).__name__, like
        self.reparameterized = libraries.is_reparameterized(dist)
        self.discrete = not is_real(like) or libraries.is_discrete(dist)
        self.whole = self.discrete and libraries.is_whole(dist)
        self.dtype = float_type(*jax.tree.leaves((like, dist)))
        self.extent = libraries.extent(dist)
        wanted: Any = self._drawing() | {
            libraries.log_pdf: (like, like),
            libraries.in_range: (like,),
            libraries.feasible: (like,),
        }
        wanted |= dict.fromkeys((libraries.support, libraries.inner_supports, libraries.atoms), ())
        self.functions = calls(dist, wanted)

    def _drawing(self) -> dict[Function, tuple[Any, ...]]:
        """The functions that a draw needs, with what their inputs are like."""
        return {libraries.sample: (key_like(),), libraries.within_reach: (self.like,)}

    def _read(self) -> Self:
        return self

    @property
    def _space(self) -> Space:
        atoms = self.discrete and is_real(self.like)
        return Space(0, self.dtype, self.like, keyed=True, bounded=False, atoms=atoms)

    @property
    def _independent(self) -> bool:
        """The library gives a density for each member of a batch."""
        return (
            jax.eval_shape(lambda own, x: own._log_terms(x), self, self.like).size == self.like.size
        )

    def _support(self) -> tuple[Any, Any]:
        return tuple(jnp.asarray(end).astype(self.dtype) for end in self.functions["support"]())  # type: ignore[return-value]

    def _checked(self, x: Array) -> Draw:
        """A draw that is sound if it lies in the support that the library declares."""
        (lower, upper), value = self._support(), x.real.astype(self.dtype)
        slack = 64 * float(jnp.finfo(self.dtype).eps) * jnp.abs(value)
        return Draw(x, ok=~((value < lower - slack) | (value > upper + slack)).any())

    def _draw(self, u: Array, key: Array | None) -> Draw:
        sample = self.functions["sample"]
        if not self.reparameterized:
            sample = forbid_gradient(sample, SCORE_ADVICE.format(self.name, "its parameters"))
        reaches, zeros = self.functions["within_reach"], jnp.zeros(self.like.shape, self.like.dtype)
        if (fit := reaches(zeros)) is None:
            return self._checked(sample(key))
        # Out of its reach, a rejection sampler may never return.
        x, _, ok = self._checked(lax.cond(jnp.all(fit), sample, lambda key: zeros, key))
        return Draw(x, ok=ok & reaches(x))

    def _safe(self) -> Array:
        """A point at which `log_prob` has a value. A sampler can take seconds to compile."""
        point = self.functions["feasible"](jnp.zeros(self.like.shape, self.like.dtype))
        return typical(self) if point is None else lax.stop_gradient(point)

    def _log_terms(self, x: Array) -> Array:
        terms = self.functions["log_pdf"](x.astype(self.like.dtype), self._safe()).astype(
            self.dtype
        )
        if not is_real(x):
            return terms
        events = tuple(range(terms.ndim, x.ndim))
        if self.whole:
            return jnp.where((x == jnp.round(x)).all(events), terms, -np.inf)
        # A sampler that clamps here piles up a mass that the density knows nothing of.
        return jnp.where((x == jnp.finfo(x.dtype).tiny).any(events), np.nan, terms)

    def _log_density(self, x: PyTree) -> Array:
        return self._log_terms(x).sum()

    def _extent(self, xp: Any) -> tuple[Any, Any]:
        return tuple(xp.asarray(a, self.dtype) for a in self.extent)

    def _snap(self, x: Array) -> Array:
        return jnp.round(x) if self.whole else x if self.discrete else super()._snap(x)

    def _valid(self) -> Array:
        return self.functions["in_range"](self._safe())

    def _facts(self) -> Facts:
        return Facts(self._valid())

    def _motion(self) -> Motion:
        motion, ends = Distribution._motion(self), self.functions["inner_supports"]()
        if not self.discrete and not ends:
            return motion.within(self._support())
        ends = jax.tree.leaves([self._support(), ends])
        return motion.pinned(
            lambda x: [jnp.where(jnp.isfinite(end), end, 0) for end in ends], self.name
        )

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        if self.like.shape != () or (atoms := self.functions["atoms"]()) is None:
            return None
        check_terms(len(atoms), limit)
        atoms = atoms.astype(self.like.dtype)
        return atoms, jnp.exp(jax.vmap(self._log_density)(atoms))


class Mapped(Sampled):
    """Drawn as `function(a sample of base, *numbers)`. The library gives its density."""

    _static = (*Sampled._static, "function")

    def __init__(
        self, dist: Any, like: PyTree, base: Measure, function: Function, *numbers: Array
    ) -> None:
        super().__init__(dist, like)
        self.base, self.function, self.numbers = base, function, numbers

    def _drawing(self) -> dict[Function, tuple[Any, ...]]:
        return {}

    @property
    def _space(self) -> Space:
        own = self.base._space
        return super()._space._replace(dim=own.dim, keyed=False, bounded=own.bounded)

    def _image(self, draw: Draw) -> Draw:
        return draw._replace(x=self.function(draw.x, *self.numbers).astype(self.like.dtype))

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._image(self.base._draw(u, key))

    def _from_normals(self, z: Array) -> Placed:
        placed = self.base._from_normals(z)
        return placed._replace(draw=self._image(placed.draw))


class Inverted(Sampled, Univariate):
    """Drawn by the library's quantile function, which every method can use."""

    _space = Univariate._space
    _log_terms = Univariate._log_terms
    _rough_tails = True

    def _drawing(self) -> dict[Function, tuple[Any, ...]]:
        return dict.fromkeys((libraries.quantile, libraries.cdf), (self.like,))

    @property
    def _template(self) -> Array:
        return np.zeros(self.like.shape, self.like.dtype)  # type: ignore[return-value]

    def _each(self, function: Function, x: Array) -> Array:
        """`Truncated` may give a scalar distribution bounds of any shape."""
        return function(x) if x.shape == self.like.shape else jnp.vectorize(function)(x)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        x, _, ok = self._checked(self._quantile(u.reshape(self.like.shape)))
        return Draw(strictly_between(x, *self._support()), ok=ok)

    def _quantile(self, u: Array) -> Array:
        # The library's formula is written for its own uniforms, which stop this far from the ends.
        least = jnp.full_like(u, 2 * jnp.finfo(u.dtype).eps)
        return self._each(self.functions["quantile"], nudge(u, least, 1 - least))

    def _cdf(self, x: Array) -> Array:
        return self._each(self.functions["cdf"], jnp.clip(x, *self._support()))

    def _log_pdf(self, x: Array) -> Array:
        return self._each(lambda x: self.functions["log_pdf"](x, self._safe()), x)


class Tailed(Inverted):
    """One whose tails are among our `FORMULAS`. The library gives only its density and support."""

    _static = (*Sampled._static, "family")
    _rough_tails = False

    def __init__(self, dist: Any, like: PyTree, family: str) -> None:
        super().__init__(dist, like)
        self.family, self.parameters = family, FORMULAS[family].parameters(dist)

    def _drawing(self) -> dict[Function, tuple[Any, ...]]:
        return {}

    @property
    def _piles(self) -> bool:  # type: ignore[override]
        return FORMULAS[self.family].piles

    @property
    def _everywhere(self) -> bool:  # type: ignore[override]
        return FORMULAS[self.family].everywhere

    def _numbers(self) -> list[Array]:
        return [jnp.asarray(number).astype(self.like.dtype) for number in self.parameters]

    def _at(self, log_mass: Array) -> Array:
        x = FORMULAS[self.family].inverse(log_mass, *self._numbers())
        return strictly_between(x, *self._support())

    def _quantile(self, u: Array) -> Array:
        return self._at(jnp.log1p(-u) if FORMULAS[self.family].upper else jnp.log(u))

    def _turned(self, log_mass: Array, upper: Array) -> Array:
        """From a tail on the formula's side to that which `upper` names, or back."""
        same, tiny = upper == FORMULAS[self.family].upper, float(jnp.finfo(log_mass.dtype).tiny)
        other = log_complement(jnp.where(same | (log_mass > -tiny), -1, log_mass))
        return jnp.where(same, log_mass, jnp.where(log_mass > -tiny, -np.inf, other))

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        return self._at(self._turned(log_mass, upper))

    def _log_tail(self, x: Array, upper: Array) -> Array:
        low, high = self._support()
        outside = (x <= low) | (x >= high)
        safe = jnp.where(outside, interior(low, high), x)
        tail = self._turned(FORMULAS[self.family].log_tail(safe, *self._numbers()), upper)
        return jnp.where(outside, jnp.where((x <= low) == upper, jnp.zeros_like(x), -np.inf), tail)
