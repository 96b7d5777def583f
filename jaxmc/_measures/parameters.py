"""A user's numbers as arrays of one shape and precision."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Numbers = ArrayLike | Sequence[Any]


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
