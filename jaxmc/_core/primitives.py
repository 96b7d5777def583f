"""Primitives of our own, for what JAX's transformations cannot be told in any other way.

`nan_derivative_if` and its kin give NaN derivatives that reach whoever asks for them, and nobody
else. A product with NaN would not do: reverse mode gives a zero cotangent to each entry that is not
asked for, and 0 · NaN would spoil the gradient of the entries that are.

`vanishing` is a term of a first derivative that is zero, and costs nothing until it is
differentiated again. `jax.custom_jvp` cannot say this, since the term must also be transposed as a
function of tangents. `batch_last` steers where `vmap` puts the axis of a batch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxmc._core.module import PyTree

_Elementwise = Callable[[Array], Array]

# An elementwise map of tangents, whose transpose is given apart.
_linear = core.Primitive("jaxmc_linear")
# The first `rank` axes take another `shape`. The rest are those of the batches round it.
_reshape = core.Primitive("jaxmc_batch_last")
# From the primals, the first tangents and the second ones (by their place) to a list of arrays.
Rule = Callable[[list[Array], list[Array], dict[int, Array]], list[Array]]

_vanishing = core.Primitive("jaxmc_vanishing")
_vanishing.multiple_results = True


def _apply(x: Array, *, forward: _Elementwise, transpose: _Elementwise) -> Array:
    return forward(x)


def _linear_transposed(
    cotangent: Any, x: Any, *, forward: _Elementwise, transpose: _Elementwise
) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    return [_linear.bind(cotangent, forward=transpose, transpose=transpose)]


_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda x, **rules: x)
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=False))
ad.deflinear2(_linear, _linear_transposed)
batching.defvectorized(_linear)


def _still(x: Array) -> Array:
    return jnp.zeros_like(x)


def _nan(x: Array) -> Array:
    return jnp.full_like(x, np.nan)


def _nan_if_nonzero(x: Array) -> Array:
    return jnp.where(x == 0, x, np.nan)


def _nan_if_nan(x: Array) -> Array:
    return 0 * x


def _inexact(tree: PyTree) -> list[Array]:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.inexact)]


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _zero(x: Array, forward: _Elementwise, transpose: _Elementwise) -> Array:
    # The zeros are made from x, so that vmap batches them as it does their derivative.
    zeros = jnp.zeros_like(x)
    return lax.select(x == 0, zeros, zeros)


@_zero.defjvp
def _zero_derivative(
    forward: _Elementwise, transpose: _Elementwise, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    slope = _linear.bind(tangents[0], forward=forward, transpose=transpose)
    return _zero(primals[0], forward, transpose), slope


def _with_nan_tangent(x: Array, forward: _Elementwise) -> Array:
    return _zero(x, forward, _nan_if_nonzero)


def zero_depending_on(tree: PyTree, dtype: Any) -> Array:
    """Zero, with a zero derivative, through which a NaN cotangent reaches every float in `tree`."""
    total = sum((a.real.sum().astype(dtype) for a in _inexact(tree)), jnp.zeros((), dtype))
    # A curve passes that NaN on to the next derivative.
    return jnp.expm1(_zero(total, _still, _nan_if_nan))


def nan_derivative_if(unknown: Array | bool, x: Array, cause: Array | None = None) -> Array:
    """`x`, with a NaN derivative where `unknown` holds, in all that `cause` depends on.

    `cause` is `x` itself, or else any real array that broadcasts to it, such as a
    `zero_depending_on`.
    """
    cause = x if cause is None else jnp.broadcast_to(cause, x.shape).astype(x.dtype)
    zero = _with_nan_tangent(cause, _nan)
    return x + (zero if unknown is True else jnp.where(unknown, zero, 0))


def nan_derivative_in(tree: PyTree, x: Array) -> Array:
    """`x`, with a NaN derivative in each number of `tree`, and its own in any other direction."""
    zeros = [
        _with_nan_tangent(array.real, _nan_if_nonzero).sum().astype(x.dtype)
        for array in _inexact(tree)
    ]
    return (
        x + _with_nan_tangent(jnp.broadcast_to(sum(zeros), x.shape), _nan_if_nonzero)
        if zeros
        else x
    )


@jax.custom_jvp
def no_curvature_if(unknown: Array, cause: Array) -> Array:
    """Zero, with a NaN second derivative in the zero `cause` if that is `unknown`."""
    return jnp.where(unknown, cause, cause)


@no_curvature_if.defjvp
def _curved_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return no_curvature_if(*primals), tangents[1] * nan_derivative_if(*primals)


def _reshaped(x: Array, rank: int, shape: tuple[int, ...]) -> Array:
    return lax.reshape(x, shape + x.shape[rank:])


def _moved(operands: Any, axes: Any, rank: int, shape: tuple[int, ...]) -> tuple[Array, int]:
    x = jnp.moveaxis(operands[0], axes[0], rank)
    return _reshape.bind(x, rank=rank, shape=shape), len(shape)


def _reshape_transposed(slope: Any, x: Any, rank: int, shape: tuple[int, ...]) -> list[Array]:
    return [_reshape.bind(ad.instantiate_zeros(slope), rank=len(shape), shape=x.aval.shape[:rank])]


def _described(x: Any, rank: int, shape: tuple[int, ...]) -> Any:
    if shape == x.shape[:rank]:
        return x
    return jax.typeof(jax.eval_shape(partial(_reshaped, rank=rank, shape=shape), x))


_reshape.def_impl(_reshaped)
_reshape.def_abstract_eval(_described)
mlir.register_lowering(_reshape, mlir.lower_fun(_reshaped, multiple_results=False))
ad.deflinear2(_reshape, _reshape_transposed)
batching.primitive_batchers[_reshape] = _moved


def batch_last(x: Array, shape: tuple[int, ...] | None = None) -> Array:
    """`x`, in any other `shape`. Under `vmap` the batch's axes come last.

    A CPU's vectors then run along them. JAX's own reshape would move them to the front.
    """
    return _reshape.bind(x, rank=x.ndim, shape=x.shape if shape is None else shape)


def _bind(rule: Rule, primals: Sequence[Any], tangents: Sequence[Any], like: Any) -> list[Array]:
    shapes = tuple((item.shape, item.dtype) for item in like)
    return _vanishing.bind(*primals, *tangents, rule=rule, count=len(primals), shapes=shapes)


def vanishing(rule: Rule, primals: list[Array], tangents: list[Array], like: Any) -> Array:
    """Zeros `like` an array, whose derivative in the `primals` is `rule`, a bilinear function."""
    return _bind(rule, primals, tangents, [like])[0]


def _zeros(*operands: Any, rule: Rule, count: int, shapes: Any) -> list[Array]:
    return [jnp.zeros(*each) for each in shapes]


def _derivative(operands: Any, moves: Any, *, rule: Rule, count: int, shapes: Any) -> Any:
    zeros = _vanishing.bind(*operands, rule=rule, count=count, shapes=shapes)
    moving = {i: move for i, move in enumerate(moves[:count]) if not isinstance(move, ad.Zero)}
    if not moving:
        return zeros, [ad.Zero(jax.typeof(zero)) for zero in zeros]
    return zeros, rule(list(operands[:count]), list(operands[count:]), moving)


def _transposed(cotangents: Any, *operands: Any, rule: Rule, count: int, shapes: Any) -> Any:
    primals, tangents = operands[:count], operands[count:]
    like = [t.aval if ad.is_undefined_primal(t) else t for t in tangents]
    like = [jax.ShapeDtypeStruct(item.shape, item.dtype) for item in like]

    def pulled(primals: list[Array], seeds: list[Array], moving: dict[int, Array]) -> list[Array]:
        zeros = [jnp.zeros(item.shape, item.dtype) for item in like]
        return jax.vjp(lambda t: rule(primals, t, moving), zeros)[1](seeds)[0]

    zeros = _bind(pulled, primals, list(map(ad.instantiate_zeros, cotangents)), like)
    pairs = zip(zeros, tangents, strict=True)
    return [None] * count + [zero if ad.is_undefined_primal(t) else None for zero, t in pairs]


def _batched(operands: Any, axes: Any, *, rule: Rule, count: int, shapes: Any) -> Any:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)

    def mapped(primals: list[Array], tangents: list[Array], moving: dict[int, Array]) -> Any:
        where = list(axes[:count]), list(axes[count:]), {i: axes[i] for i in moving}
        return jax.vmap(rule, where, axis_size=size)(primals, tangents, moving)

    like = [jax.ShapeDtypeStruct((size, *shape), dtype) for shape, dtype in shapes]
    return _bind(mapped, operands[:count], operands[count:], like), [0] * len(like)


_vanishing.def_impl(_zeros)
_vanishing.def_abstract_eval(
    lambda *operands, rule, count, shapes: [jax.core.ShapedArray(*each) for each in shapes]
)
mlir.register_lowering(_vanishing, mlir.lower_fun(_zeros, multiple_results=True))
ad.primitive_jvps[_vanishing] = _derivative
ad.primitive_transposes[_vanishing] = _transposed
batching.primitive_batchers[_vanishing] = _batched
