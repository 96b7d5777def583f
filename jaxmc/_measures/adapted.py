"""A NumPyro or Distrax distribution as a call sees it: a handful of pure functions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import backend

from jaxmc._base.autodiff import forbid_gradient
from jaxmc._base.module import Module, PyTree, is_real
from jaxmc._engine.random import key_like
from jaxmc._engine.space import Space
from jaxmc._measures import libraries
from jaxmc._measures.base import SCORE_ADVICE, Distribution, Draw, Facts, Motion, every, typical
from jaxmc._measures.indices import check_terms
from jaxmc._measures.parameters import float_type
from jaxmc._measures.univariate import Univariate
from jaxmc._program.cache import MAX_ENTRIES
from jaxmc._program.held import Held
from jaxmc._program.program import shape_of, trace


class _Call(Module):
    """A function from `libraries`, on a distribution that is only data, and so needs no tracing."""

    _static = ("function",)

    def __init__(self, function: Callable[..., Any], dist: Held) -> None:
        self.function, self.dist = function, dist

    def __call__(self, *inputs: Any) -> Any:
        return self.function(self.dist.unwrap(), *inputs)


class _TracedCall(Module):
    """A function from `libraries`, traced on a distribution that holds code of the user's."""

    def __init__(self, function: Callable[..., Any], dist: Held, *inputs: Any) -> None:
        name = f"{type(dist.unwrap()).__name__}'s {function.__name__}"
        self.program = trace(name, function, dist, *inputs, then=lambda result: result)
        self.arrays = dist.arrays

    def __call__(self, *inputs: Any) -> Any:
        return self.program(self.arrays, *inputs)


class _Refusal(Module):
    """A function that the distribution lacks. That is an error only once it is needed."""

    _static = ("kind", "message")

    def __init__(self, error: Exception) -> None:
        self.kind = NotImplementedError if isinstance(error, NotImplementedError) else TypeError
        self.message = str(error)

    def __call__(self, *inputs: Any) -> Any:
        raise self.kind(self.message)


def _survey(dist: Held) -> tuple[PyTree, bool]:
    like = _TracedCall(libraries.sample, dist, key_like()).program.like
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    if not is_real(like):
        return like, False
    try:
        return like, _TracedCall(libraries.quantile, dist, like).program.like.shape == like.shape
    except (NotImplementedError, AttributeError, ImportError):  # Some quantiles need TensorFlow.
        return like, False


@functools.lru_cache(maxsize=MAX_ENTRIES)
def _survey_of_data(structure: Any, shapes: tuple[Any, ...], settings: Any) -> tuple[PyTree, bool]:
    return _survey(structure.unflatten(shapes))


backend.register_backend_cache(_survey_of_data, "jaxmc's survey of distributions")


def survey(dist: Held) -> tuple[PyTree, bool]:
    """What a sample of `dist` is like, and whether it has a quantile function."""
    if not libraries.is_data(dist.unwrap()):
        return _survey(dist)
    leaves, structure = jax.tree.flatten(dist)
    return _survey_of_data(structure, tuple(map(shape_of, leaves)), jax.enable_x64.value)


class Sampled(Distribution):
    """Drawn by the library's own sampler. The batch and event axes form one sample."""

    _static = ("name", "like", "dtype", "reparameterized")

    def __init__(self, dist: Held, like: PyTree) -> None:
        own, self.like = dist.unwrap(), like
        self.name, self.reparameterized = type(own).__name__, libraries.is_reparameterized(own)
        self.dtype = float_type(*jax.tree.leaves(like), *dist.arrays)
        is_data = libraries.is_data(own)

        def prepared(function: Callable[..., Any], *inputs: Any) -> Any:
            if is_data:
                return _Call(function, dist)
            try:
                return _TracedCall(function, dist, *inputs)
            except Exception as error:
                return _Refusal(error)

        wanted: Any = {**self._drawing(), libraries.log_pdf: (like, like)}
        wanted |= dict.fromkeys((libraries.support, libraries.in_range, libraries.atoms), ())
        self.functions = {f.__name__: prepared(f, *inputs) for f, inputs in wanted.items()}

    def _drawing(self) -> dict[Callable[..., Any], tuple[Any, ...]]:
        """The functions that a draw needs, with what their inputs are like."""
        return {libraries.sample: (key_like(),)}

    def _read(self) -> Self:
        return self

    @property
    def _space(self) -> Space:
        return Space(0, self.dtype, self.like, keyed=True, bounded=False)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        sample = self.functions["sample"]
        if not self.reparameterized:
            sample = forbid_gradient(sample, SCORE_ADVICE.format(self.name, "its parameters"))
        return Draw(sample(key))

    def _log_pdf(self, x: Array) -> Array:
        return self.functions["log_pdf"](x, typical(self))

    def _log_density(self, x: PyTree) -> Array:
        return self._log_pdf(x).sum().astype(self._space.dtype)

    def _support(self) -> tuple[Any, Any] | None:
        return self.functions["support"]() if is_real(self.like) else None

    def _valid(self) -> Array:
        return every([~jnp.isnan(self._log_density(typical(self))), self.functions["in_range"]()])

    def _facts(self) -> Facts:
        return Facts(self._valid())

    def _motion(self) -> Motion:
        return Distribution._motion(self).within(self._support())

    def _atoms(self, limit: int) -> tuple[PyTree, Array] | None:
        if self.like.shape != () or (atoms := self.functions["atoms"]()) is None:
            return None
        check_terms(len(atoms), limit)
        atoms = atoms.astype(self.like.dtype)
        return atoms, jnp.exp(jax.vmap(self._log_density)(atoms))


class Inverted(Sampled, Univariate):
    """Drawn by the library's quantile function, which every method can use."""

    _space = Univariate._space
    _draw = Univariate._draw

    def _drawing(self) -> dict[Callable[..., Any], tuple[Any, ...]]:
        return dict.fromkeys((libraries.quantile, libraries.cdf), (self.like,))

    @property
    def _template(self) -> Array:
        return np.zeros(self.like.shape, self.like.dtype)  # type: ignore[return-value]

    def _each(self, function: Callable[[Array], Array], x: Array) -> Array:
        """`Truncated` may give a scalar distribution bounds of any shape."""
        return function(x) if x.shape == self.like.shape else jnp.vectorize(function)(x)

    def _quantile(self, u: Array) -> Array:
        return self._each(self.functions["quantile"], u)

    def _cdf(self, x: Array) -> Array:
        return self._each(self.functions["cdf"], x)

    def _log_pdf(self, x: Array) -> Array:
        return self._each(super()._log_pdf, x)
