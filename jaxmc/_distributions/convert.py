"""Whatever a user gives as a measure: one of ours, a list of bounds, or NumPyro's or Distrax's."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmc._distributions.base import Measure
from jaxmc._distributions.box import Box
from jaxmc._distributions.parameters import bounds_of, instead_of


class Converter(NamedTuple):
    """How the distributions of another library become measures.

    Attributes:
        accepts: Whether an object is one of them.
        wrap: A measure that holds the object as it is, until a call reads it.
        read: The measure that such a call gets.
    """

    accepts: Callable[[Any], Any]
    wrap: Callable[[Any], Measure]
    read: Callable[[Any], Measure]


_NORMALIZED = {"Box": "Use Uniform in its place", "Indices": "Use Categorical in its place"}
CONVERTERS: list[Converter] = []  # `_interop` fills it as it is imported.


def _converter(item: Any) -> Converter | None:
    return next((converter for converter in CONVERTERS if converter.accepts(item)), None)


def is_measure(item: Any) -> bool:
    """Whether `item` is a measure, of ours or of another library, or is to be refused as one."""
    return isinstance(item, Measure) or hasattr(item, "_instead") or _converter(item) is not None


def gives_measure(item: Any) -> bool:
    """Whether `item` is to be taken as a function that returns a measure."""
    return callable(item) and not is_measure(item)


def as_measure(item: Any, name: str = "measure") -> Measure:
    """`item` as a `Measure`; `name` is what to call it in an error."""
    if isinstance(item, Measure):
        return item
    if bounds := bounds_of(item):
        return Box(*bounds)
    if (converter := _converter(item)) is None:
        raise TypeError(
            f"{name} must be a jaxmc measure such as Box(lower, upper) or Normal(loc, scale), or a "
            f"NumPyro or Distrax distribution; got {type(item).__name__}.{instead_of(item)}"
        )
    return converter.wrap(item)


def not_normalized(item: Any) -> str:
    """What `item` is, which member gives it a mass other than one, and what to write for that."""
    culprit, place = as_measure(item), ""
    while (member := culprit._unnormalized_member()) is not None:
        place, culprit = place + member[0], member[1]
    kind = type(culprit).__name__
    what = f"{type(item).__name__}, whose member {place} is a {kind}" if place else kind
    return f"{what}. {_NORMALIZED.get(kind, 'Give it normalize=True')}"


def _checked_distribution(measure: Measure, item: Any, name: str) -> Measure:
    if not measure._space.probability:
        raise TypeError(
            f"{name} must be a probability distribution; got {not_normalized(item)}"
            + ", or call integrate" * name.endswith("measure")
            + "."
        )
    return measure


def as_distribution(item: Any, name: str) -> Measure:
    """`item` as a `Measure` of total mass one."""
    return _checked_distribution(as_measure(item, name), item, name)


def read_measure(item: Any, name: str = "measure") -> Measure:
    """`as_measure`, with any function in it traced."""
    converter = _converter(item)
    return as_measure(item, name)._read() if converter is None else converter.read(item)


def read_distribution(item: Any, name: str) -> Measure:
    """`as_distribution`, with any function in it traced."""
    return _checked_distribution(read_measure(item, name), item, name)
