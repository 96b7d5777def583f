"""What users of other libraries give in place of a measure."""

from __future__ import annotations

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._base.module import is_array
from jaxmc._measures.parameters import parameters

# By SciPy's name: the same law in jaxmc, from its parameters. Any other goes by its quantiles.
_LINES = {
    "norm": "mc.Normal({loc}, {scale})",
    "uniform": "mc.Uniform({loc}, {end})",
    "expon": "mc.Exponential({rate}, loc={loc})",
    "cauchy": "mc.Cauchy({loc}, {scale})",
    "t": "mc.StudentT({df}, {loc}, {scale})",
}
_UNSHIFTED = {
    "lognorm": "mc.LogNormal({log_scale}, {s})",
    "gamma": "mc.Gamma({a}, {rate})",
    "poisson": "mc.Poisson({mu})",
    "bernoulli": "mc.Bernoulli({p})",
}
_STANDARD = {"beta": "mc.Beta({a}, {b})"}
_BY_QUANTILES = "mc.InverseCDF(mc.on_host(dist.ppf))"


def _is_number(item: Any) -> bool:
    return isinstance(item, numbers.Real) or (is_array(item) and not item.ndim)


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and all(map(_is_number, item))


def bounds_of(item: Any) -> tuple[Any, Any] | None:
    """The lower and upper bounds, if `item` lists a pair for each axis, as in vegas."""
    if is_array(item) and item.ndim == 2 and item.shape[1] == 2:
        lower, upper = item[:, 0], item[:, 1]
    elif isinstance(item, list | tuple) and item and all(map(_is_pair, item)):
        lower, upper = ([pair[end] for pair in item] for end in (0, 1))
    else:
        return None
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(item)):
        lower, upper = parameters("Box", lower=lower, upper=upper)
        return jnp.where(lower < upper, lower, np.nan), upper
    if not np.all(np.asarray(lower) < np.asarray(upper)):
        raise ValueError(
            f"A box as a list needs (lower, upper) for each axis, with lower < upper; got {item}. "
            "For its two corners, write mc.Box(lower, upper)."
        )
    return lower, upper


def _scipy_line(dist: Any) -> str | None:
    if "multivariate_normal" in type(dist).__name__:
        return "mc.MultivariateNormal(dist.mean, dist.cov)"
    if hasattr(dist, "freeze"):
        return f"its parameters in, as stats.{dist.name}(...), to be shown the line"
    if not hasattr(dist, "ppf") or not hasattr(dist, "dist"):
        return "mc.InverseCDF(mc.on_host(dist.icdf))" if hasattr(dist, "icdf") else None
    names = [*(dist.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, dist.args, strict=False)) | dist.kwds
    loc, scale = (np.asarray(given[name], float) for name in ("loc", "scale"))
    given |= {"end": loc + scale, "rate": 1 / scale, "log_scale": np.log(scale)}
    lines = dict(_LINES)
    if not loc.any():
        lines |= _UNSHIFTED | (_STANDARD if np.all(scale == 1) else {})
    shown = {name: np.asarray(value, float).tolist() for name, value in given.items()}
    several = any(map(np.ndim, given.values()))
    other = f"a Joint of {_BY_QUANTILES} for each element's dist" if several else _BY_QUANTILES
    return lines.get(dist.dist.name, other).format(**shown)


def instead_of(item: Any) -> str:
    """A sentence with the line to write in place of `item`, or nothing."""
    if _is_pair(item):
        return f" For an interval, write mc.Box({item[0]}, {item[1]})."
    if isinstance(item, list | tuple) and len(item) == 2 and all(map(is_array, item)):
        return " For two corners, write mc.Box(lower, upper)."
    if isinstance(item, list | tuple):
        return " Put independent measures in mc.Joint, and dependent limits in mc.Chain."
    if type(item).__module__.startswith("scipy.stats") and (line := _scipy_line(item)):
        return f" JAX cannot trace a scipy.stats distribution. Write {line}."
    return ""
