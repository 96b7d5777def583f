"""What a user gives to a measure: numbers, as arrays of one precision, and lists of bounds."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core.module import is_array
from jaxmc._core.tracing import is_traced

Numbers = ArrayLike | Sequence[Any]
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


def default_float() -> Any:
    """JAX's default float type, as configured now."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def float_type(*values: Any) -> Any:
    """The widest float type among `values`, or the default if none has one; float32 at least."""
    typed = [
        jax.dtypes.canonicalize_dtype(v.dtype)
        for v in values
        if hasattr(v, "dtype") and jnp.issubdtype(v.dtype, jnp.floating)
        if not getattr(v, "weak_type", False)
    ]
    if not typed:
        return default_float()
    return np.dtype(np.float64 if any(t == np.float64 for t in typed) else np.float32)


def _module_of(value: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)) else np


def parameters(owner: str, *, broadcast: bool = True, **values: Any) -> list[Any]:
    """The values as real arrays of one type and, if `broadcast`, one shape.

    Host values stay NumPy arrays, so that building a measure launches nothing on a device.
    """
    dtype = float_type(*jax.tree.leaves(values))
    arrays = []
    for name, value in values.items():
        array = _module_of(value).asarray(value)
        if array.dtype.kind not in "biufV":
            raise TypeError(f"{owner}'s {name} must be real numbers; got {value!r}.")
        with np.errstate(over="ignore"):  # Its owner judges an infinity.
            arrays.append(array.astype(dtype))
    if not broadcast:
        return arrays
    try:
        shape = np.broadcast_shapes(*(a.shape for a in arrays))
    except ValueError:
        shapes = " and ".join(f"{name} {a.shape}" for name, a in zip(values, arrays, strict=True))
        raise ValueError(
            f"{owner} got shapes that do not match: {shapes}. Give them one shape, or use scalars."
        ) from None
    return [a if a.shape == shape else _module_of(a).broadcast_to(a, shape) for a in arrays]


def shaped(value: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """`value` in this shape and type, on the host if it came from there."""
    array = _module_of(value).asarray(value).astype(dtype)
    return array if array.shape == shape else _module_of(array).broadcast_to(array, shape)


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
    if is_traced(item):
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
    if hasattr(item, "_instead"):
        return f" {item._instead}"
    if _is_pair(item):
        return f" For an interval, write mc.Box({item[0]}, {item[1]})."
    if isinstance(item, list | tuple) and len(item) == 2 and all(map(is_array, item)):
        return " For two corners, write mc.Box(lower, upper)."
    if isinstance(item, list | tuple):
        return (
            " Put alternatives, such as several proposals, in mc.Mixture(weights, components); "
            "independent measures in mc.Joint; and dependent limits in mc.Chain."
        )
    if type(item).__module__.startswith("scipy.stats") and (line := _scipy_line(item)):
        return f" JAX cannot trace a scipy.stats distribution. Write {line}."
    return ""
