"""Whatever a user gives as a measure: one of ours, a list of bounds, or NumPyro's or Distrax's."""

from __future__ import annotations

from typing import Any

from jax import Array

from jaxmc._engine.space import Space
from jaxmc._measures.base import Distribution, Measure
from jaxmc._measures.box import Box
from jaxmc._measures.habits import bounds_of, instead_of
from jaxmc._measures.libraries import library
from jaxmc._measures.univariate import Univariate
from jaxmc._program.held import Held


class Foreign(Distribution):
    """Another library's distribution, kept as it is until a call reads it."""

    def __init__(self, dist: Held) -> None:
        self.dist = dist

    def _read(self) -> Any:
        from jaxmc._measures.translation import translate  # It builds measures that call us.

        # A copy, since NumPyro keeps what it derives on the object, tracers included.
        return translate(self.dist.now().unwrap())

    @property
    def _space(self) -> Space:
        return self._read()._space


class Invertible(Foreign, Univariate):
    """One that has a quantile function."""

    @property
    def _template(self) -> Array:
        return self._read()._template


def is_measure(item: Any) -> bool:
    """Whether `item` is a measure, of ours or of another library."""
    return isinstance(item, Measure) or library(item) is not None


def gives_measure(item: Any) -> bool:
    """Whether `item` is to be taken as a function that returns a measure."""
    return callable(item) and not is_measure(item)


def as_measure(item: Any, name: str = "measure") -> Measure:
    """`item` as a `Measure`; `name` is what to call it in an error."""
    if isinstance(item, Measure):
        return item
    if bounds := bounds_of(item):
        return Box(*bounds)
    if library(item) is None:
        raise TypeError(
            f"{name} must be a jaxmc measure such as Box(lower, upper) or Normal(loc, scale), or a "
            f"NumPyro or Distrax distribution; got {type(item).__name__}.{instead_of(item)}"
        )
    dist = Held(item, floats=True)  # So that a new value of a Python float compiles nothing.
    return Invertible(dist) if isinstance(Foreign(dist)._read(), Univariate) else Foreign(dist)


def _checked_distribution(measure: Measure, item: Any, name: str) -> Measure:
    if not measure._space.probability:
        raise TypeError(
            f"{name} must be a probability distribution; got {type(item).__name__}. Use Uniform in "
            "place of a box and Categorical in place of Indices, or call integrate."
        )
    return measure


def as_distribution(item: Any, name: str) -> Measure:
    """`item` as a `Measure` of total mass one."""
    return _checked_distribution(as_measure(item, name), item, name)


def read_measure(item: Any, name: str = "measure") -> Measure:
    """`as_measure`, with any function in it traced."""
    return (Foreign(Held(item, floats=True)) if library(item) else as_measure(item, name))._read()


def read_distribution(item: Any, name: str) -> Measure:
    """`as_distribution`, with any function in it traced."""
    return _checked_distribution(read_measure(item, name), item, name)
