"""Pickles: how they are written, and how those of every earlier format still open.

From format 3 on, a pickle names `load` here, a tag and NumPy arrays, and nothing of our layout or
JAX's. So this module keeps its name, a class keeps its tag, and a field that is renamed gets a line
in `_RENAMED` under a new `FORMAT`. The order of a class's leaves is its `_order`.
"""

import copyreg
import sys
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tracing import is_traced
from jaxmc._distributions.box import Box
from jaxmc._distributions.brownian import Brownian
from jaxmc._distributions.chain import Chain
from jaxmc._distributions.counts import Poisson
from jaxmc._distributions.custom import InverseCDF, Simulator
from jaxmc._distributions.discrete import Bernoulli, Categorical, Indices
from jaxmc._distributions.gamma import Beta, Gamma, StudentT
from jaxmc._distributions.geometry import Ball, Simplex, Sphere
from jaxmc._distributions.joint import Joint, Mixture
from jaxmc._distributions.normal import LogNormal, MultivariateNormal, Normal
from jaxmc._distributions.rejection import Rejection
from jaxmc._distributions.tabulated import Tabulated
from jaxmc._distributions.truncated import Truncated
from jaxmc._distributions.univariate import Cauchy, Exponential, PowerLaw, Uniform
from jaxmc._interop.translation import Foreign, Invertible
from jaxmc._proposals.fitted import AxisBins, GridBins, SampleMixture, SearchMixture
from jaxmc._proposals.gaussians import Gaussians
from jaxmc._proposals.mixture import DefensiveMixture
from jaxmc._statistics.correlation import Correlation
from jaxmc._statistics.estimate import Count, Diagnostics, Estimate
from jaxmc._statistics.reports import Choice, Levels
from jaxmc._trace.held import StaticValue, UserObject

FORMAT = 3

_RESULTS: dict[str, type] = {
    "Estimate": Estimate,
    "Diagnostics": Diagnostics,
    "Count": Count,
    "Choice": Choice,
    "Correlation": Correlation,
    "Levels": Levels,
    "AxisWarped": AxisBins,
    "GridWarped": GridBins,
    "Gaussians": SampleMixture,
    "Covered": SearchMixture,
    "Cover": DefensiveMixture,
    "Ellipsoids": Gaussians,
}
# A fitted proposal holds its measure. These classes are public, so their names are their tags.
_MEASURES = (
    *(Bernoulli, Beta, Box, Brownian, Categorical, Cauchy, Chain, Exponential, Gamma, Indices),
    *(InverseCDF, Joint, LogNormal, Mixture, MultivariateNormal, Normal, Poisson, PowerLaw),
    *(Rejection, Simulator, StudentT, Tabulated, Truncated, Uniform),
    *(Ball, Simplex, Sphere),
)
_CLASSES: dict[str, type] = {
    **_RESULTS,
    **{cls.__name__: cls for cls in _MEASURES},
    "Foreign": Foreign,
    "Invertible": Invertible,
    "Held": UserObject,
    "Pinned": StaticValue,
}
_TAGS = {cls: tag for tag, cls in _CLASSES.items()}

# By the last format that used them: the old names of a class's fields, and what they became.
_RENAMED: dict[int, dict[str, dict[str, str]]] = {
    2: {"Covered": {"cover": "mixture", "blur": "error_floor"}},
}

# Formats 1 and 2 named each class by its module. This table is closed.
_OLD_MODULES = {
    "_engine.count": "Count",
    "_engine.estimate": "Diagnostics Estimate",
    "_engine.opaque": "Opaque Pinned",
    "_measures.box": "Box",
    "_measures.brownian": "Brownian",
    "_measures.chain": "Chain",
    "_measures.cover": "Cover Covered Ellipsoids",
    "_measures.custom": "InverseCDF Simulator",
    "_measures.discrete": "Bernoulli Categorical",
    "_measures.elementary": "Cauchy Exponential PowerLaw Uniform",
    "_measures.fitted": "AxisWarped Gaussians GridWarped",
    "_measures.foreign": "Foreign Invertible",
    "_measures.gamma": "Beta Gamma StudentT",
    "_measures.indices": "Indices",
    "_measures.joint": "Joint",
    "_measures.mixture": "Mixture",
    "_measures.normal": "LogNormal MultivariateNormal Normal",
    "_measures.poisson": "Poisson",
    "_measures.rejection": "Rejection",
    "_measures.tabulated": "Tabulated",
    "_measures.truncated": "Truncated",
    "_program.held": "Held",
    "_statistics.choice": "Choice",
    "_statistics.correlation": "Correlation",
    "_statistics.count": "Count",
    "_statistics.estimate": "Diagnostics Estimate",
    "_statistics.levels": "Levels",
}


def _converted(fields: Any, kind: type, convert: Any) -> Any:
    """`fields` with each array of this `kind` converted, but for those in other stored objects."""
    return jax.tree.map(
        lambda a: convert(a) if isinstance(a, kind) and not is_traced(a) else a,
        fields,
        is_leaf=lambda item: type(item) in _TAGS,
    )


def _on_device(array: np.ndarray) -> Any:
    """A JAX array, unless that would drop digits, as of float64 where JAX is in 32 bits."""
    return (
        jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array
    )


def _migrated(tag: str, version: int, fields: dict[str, Any]) -> dict[str, Any]:
    for old in range(version, FORMAT):
        names = _RENAMED.get(old, {}).get(tag, {})
        fields = {names.get(name, name): value for name, value in fields.items()}
    return fields


def _reduce(item: Any) -> tuple[Any, ...]:
    fields = list(item) if isinstance(item, tuple) else dict(item.__getstate__())
    if isinstance(fields, dict) and isinstance(item, Joint):
        fields["_structure"] = item._structure.unflatten(range(item._structure.num_leaves))
    if not isinstance(item, UserObject):  # A user's object is pickled as it is.
        fields = _converted(fields, jax.Array, np.asarray)
    return load, (_TAGS[type(item)], FORMAT, fields)


def load(tag: str, version: int, fields: Any) -> Any:
    """The object that a pickle describes."""
    if version > FORMAT:
        raise ValueError(f"This pickle has format {version}, and needs a later release of jaxmc.")
    cls: Any = _CLASSES[tag]
    fields = _converted(fields, np.ndarray, _on_device) if tag in _RESULTS else fields
    if issubclass(cls, tuple):
        return cls(*fields)
    item, fields = object.__new__(cls), _migrated(tag, version, fields)
    if cls is Joint:
        fields = fields | {"_structure": jax.tree.structure(fields["_structure"])}
    vars(item).update(fields)
    return item


def _old_class(tag: str) -> type:
    """What a pickle of format 1 or 2 builds: the class, or one that becomes it given its fields."""
    if not any(tag in renamed for renamed in _RENAMED.values()):
        return _CLASSES[tag]

    def set_state(self: Any, fields: dict[str, Any]) -> None:
        self.__class__ = _CLASSES[tag]
        vars(self).update(_migrated(tag, 1, fields))

    return type(tag, (_CLASSES[tag],), {"__setstate__": set_state})


for _class in _TAGS:
    copyreg.pickle(_class, _reduce)
for _path, _names in _OLD_MODULES.items():
    _module = sys.modules.setdefault(f"jaxmc.{_path}", types.ModuleType(f"jaxmc.{_path}"))
    for _name in _names.split():
        vars(_module).setdefault(_name, _old_class("Held" if _name == "Opaque" else _name))
