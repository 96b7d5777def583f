"""A user's NumPy function as one equation of a program, which runs once for a whole batch.

The equation's operands have their own axes first and then one for each `vmap` round it, of length
one where they do not vary. That is how the loop holds a batch, so nothing is transposed.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxmc._core.checks import check_function
from jaxmc._core.module import PyTree, is_real
from jaxmc._trace.held import UserObject
from jaxmc._trace.jaxpr import ON_HOST, Equation, Jaxpr
from jaxmc._trace.program import Program

_NO_DERIVATIVE = (
    "on_host's function is not written in JAX, so it has no derivative. Use sensitivity(..., "
    "estimator=FiniteDifference(step)), or estimator=Score() if only the measure depends on the "
    "parameters. Or give the derivative yourself, with jax.custom_jvp."
)
_NOT_STILL = (
    "Score needs the derivative of f itself here, since on_host's function depends on params. "
    "Use estimator=FiniteDifference(step)."
)
_MIXED = (
    "on_host's function gave other results for the same samples in a smaller batch. Each row's "
    "result must depend on that row alone: pass axis=1 to a norm, a sum, a mean or a max, draw no "
    "random numbers within it, and tighten the tolerance of a solver that all rows share."
)

CHECKED_ROWS = 32
# Results may change with their batch by these shares of their deviation and of their size, as
# those of a solver do whose equations all rows share.
_SLACK = 0.03, 1e-3


@dataclass(frozen=True, eq=False)
class _Call:
    """All of an equation but its arrays.

    Attributes:
        f: The user's function.
        layout: That of its arguments, as `UserObject` keeps it.
        samples: How many of their arrays make up the first.
        out: The shapes and types that it gives for one sample, and their structure.
        axes: The number of batch axes.
        moving: The operands that `f` must be shown not to read, or None if it has no derivative.
        row_check: The most rows that are run again, to show that they ignore one another.
    """

    f: Callable[..., PyTree]
    layout: Any
    samples: int
    out: tuple[tuple[jax.ShapeDtypeStruct, ...], Any]
    axes: int = 0
    moving: tuple[int, ...] | None = None
    row_check: float = CHECKED_ROWS

    def batch(self, operands: Sequence[Any]) -> tuple[int, ...]:
        """The shape of the batch axes of these."""
        return np.broadcast_shapes(
            (1,) * self.axes, *(a.shape[a.ndim - self.axes :] for a in operands)
        )

    def results(self, *operands: Any) -> list[jax.ShapeDtypeStruct]:
        """The shapes and types of the equation's results."""
        batch = self.batch(operands)
        return [jax.ShapeDtypeStruct(like.shape + batch, like.dtype) for like in self.out[0]]

    def _once(self, arrays: list[np.ndarray], count: int) -> list[np.ndarray]:
        value = self.f(*UserObject._of(self.layout, [arrays]).unwrap())
        likes, structure = self.out
        leaves = list(map(np.asarray, structure.flatten_up_to(value)))
        for leaf, like in zip(leaves, likes, strict=True):
            lossless = np.can_cast(leaf.dtype, like.dtype, "same_kind")
            if leaf.shape != (count, *like.shape) or not lossless:
                raise ValueError(
                    f"on_host's function got a batch of {count} samples along the first axis, and "
                    f"must return {like.dtype}{[count, *like.shape]}; got {leaf.dtype}"
                    f"{list(leaf.shape)}. Write x[:, 0] for x[0] and sum over axis=1, or describe "
                    "one sample's result with out=, as in out=np.zeros(3) or out=1j."
                )
        return leaves

    def _row_by_row(self, arrays: list[np.ndarray], count: int) -> list[np.ndarray]:
        """`_once`, and then some rows again, in two batches as unlike the first as can be."""
        if (checked := int(min(count, self.row_check))) < 4:
            return self._once(arrays, count)
        leaves = self._once([a.copy() for a in arrays], count)
        results = _as_table(leaves)
        ranks = np.linspace(count - 1, 0, checked).round().astype(int)
        rows, again = np.argsort(results[:, results.std(0).argmax()])[ranks], []
        for half in np.array_split(rows, 2):
            own = [a[half] if i < self.samples else a.copy() for i, a in enumerate(arrays)]
            again.append(_as_table(self._once(own, len(half))))
        if _differ(results[rows], np.concatenate(again)):
            raise ValueError(_MIXED)
        return leaves

    def _checked(self, arrays: list[np.ndarray], count: int) -> list[np.ndarray]:
        if not self.moving:
            return self._row_by_row(arrays, count)
        moved = [_nudged(a, i) if i in self.moving else a.copy() for i, a in enumerate(arrays)]
        leaves, others = self._row_by_row(arrays, count), self._once(moved, count)
        if not all(map(functools.partial(np.array_equal, equal_nan=True), leaves, others)):
            raise ValueError(_NOT_STILL)
        return leaves

    def __call__(self, *operands: Any) -> list[np.ndarray]:
        """Run `f` once for each value of the further arguments, on the samples that share it."""
        operands, axes = tuple(map(np.asarray, operands)), self.axes
        batch, apart = self.batch(operands), self.batch(operands[self.samples :])
        results = [np.empty(like.shape, like.dtype) for like in self.results(*operands)]
        for place in np.ndindex(apart):
            cut: Any = [
                slice(i, i + 1) if n > 1 else slice(None) for i, n in zip(place, apart, strict=True)
            ]
            shape = tuple(1 if n > 1 else size for n, size in zip(apart, batch, strict=True))
            count, arrays = int(np.prod(shape)), []
            for number, array in enumerate(operands):
                own = array.shape[: array.ndim - axes]
                sampled = number < self.samples
                part = np.broadcast_to(array, own + (batch if sampled else apart))[(..., *cut)]
                # A copy, since f may write to it.
                part = np.array(part).reshape((*own, count) if sampled else own)
                arrays.append(np.moveaxis(part, -1, 0) if sampled else part[()])
            for result, leaf in zip(results, self._checked(arrays, count), strict=True):
                result[(..., *cut)] = np.moveaxis(leaf, 0, -1).reshape(leaf.shape[1:] + shape)
        return results


def _as_table(leaves: list[np.ndarray]) -> np.ndarray:
    """The results as (row, real column), with 0 for what is not finite."""
    table = np.concatenate([leaf.reshape(len(leaf), leaf[0].size) for leaf in leaves], 1)
    table = np.concatenate([table.real, table.imag], 1) if np.iscomplexobj(table) else table
    return np.where(np.isfinite(table), table.astype(float), 0).clip(-1e150, 1e150)


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two tables of the same rows differ by more than rounding or a tolerance explains."""
    gaps = np.abs(first - second)
    # Where the results take few values, rounding may tip one row over a threshold.
    few = np.count_nonzero(np.diff(np.sort(first, 0), axis=0), axis=0) < len(first) // 2
    gap = (gaps.sum(0) - few * gaps.max(0)) / len(gaps)
    deviation, size = np.abs(first - first.mean(0)).mean(0), np.abs(first).mean(0)
    rounding = 16 * np.finfo(np.float32).eps * size.max()  # A column may be zero but for that.
    return bool((gap > _SLACK[0] * deviation + _SLACK[1] * size + rounding).any())


def _nudged(array: np.ndarray, number: int) -> np.ndarray:
    shares = np.random.default_rng(number).uniform(0.01, 0.02, np.shape(array))
    return (array + shares * (np.abs(array) + 0.1)).astype(array.dtype)


def _is_wide(like: Any) -> bool:
    return like.dtype.itemsize >= 8 and like.dtype != np.complex64


def _as_words(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], -1)
    return lax.bitcast_convert_type(array, np.uint32)


def _from_words(words: Array, dtype: Any) -> Array:
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return lax.bitcast_convert_type(words, dtype)
    return lax.complex(*jnp.unstack(lax.bitcast_convert_type(words, np.float64), axis=-1))


def _by_callback(*operands: Array, call: _Call) -> list[Array]:
    """64-bit numbers cross as pairs of words: JAX's own thread may not have them turned on."""
    likes = call.results(*operands)
    given = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands]
    sent = [jax.eval_shape(_as_words, like) if _is_wide(like) else like for like in likes]

    def run(*arrays: Any) -> list[np.ndarray]:
        pairs = zip(map(np.asarray, arrays), given, strict=True)
        results = call(*(a.ravel().view(like.dtype).reshape(like.shape) for a, like in pairs))
        return [
            r.ravel().view(s.dtype).reshape(s.shape) for r, s in zip(results, sent, strict=True)
        ]

    results = jax.pure_callback(run, sent, *(_as_words(a) if _is_wide(a) else a for a in operands))
    pairs = zip(results, likes, strict=True)
    return [_from_words(r, like.dtype) if _is_wide(like) else r for r, like in pairs]


def _batched(operands: Any, axes: Any, call: _Call) -> tuple[list[Array], list[int]]:
    def placed(array: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.expand_dims(array, np.ndim(array) - call.axes)
        return jnp.moveaxis(array, axis, array.ndim - 1 - call.axes)

    results = _step.bind(*map(placed, operands, axes), call=replace(call, axes=call.axes + 1))
    return results, [like.ndim for like in call.out[0]]


def _derivative(primals: Any, tangents: Any, call: _Call) -> tuple[list[Array], list[Any]]:
    if call.moving is None:
        raise TypeError(_NO_DERIVATIVE)
    moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    results = _step.bind(*primals, call=replace(call, moving=moving))
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


_step = core.Primitive(ON_HOST)
_step.multiple_results = True
_step.def_impl(lambda *operands, call: list(map(jnp.asarray, call(*operands))))
_step.def_abstract_eval(
    lambda *operands, call: [
        jax.core.ShapedArray(a.shape, a.dtype) for a in call.results(*operands)
    ]
)
mlir.register_lowering(_step, mlir.lower_fun(_by_callback, multiple_results=True))
batching.primitive_batchers[_step] = _batched
ad.primitive_jvps[_step] = _derivative


def _with_calls(jaxpr: Jaxpr, **changes: Any) -> Jaxpr:
    def changed(eqn: Equation) -> Equation:
        if eqn.name == ON_HOST:
            return eqn._replace(params={"call": replace(eqn.params["call"], **changes)})
        return eqn._replace(bodies=tuple(_with_calls(body, **changes) for body in eqn.bodies))

    return replace(jaxpr, eqns=tuple(map(changed, jaxpr.eqns))) if ON_HOST in jaxpr.names else jaxpr


def with_row_check(program: Program, rows: float = CHECKED_ROWS) -> Program:
    """`program`, where a host function runs so many `rows` again, and raises if it mixes them."""
    return program.with_jaxpr(_with_calls(program.jaxpr, row_check=rows))


def with_still_host(program: Program) -> Program:
    """`program`, where a host function has a zero derivative, and raises if that is wrong."""
    return program.with_jaxpr(_with_calls(program.jaxpr, moving=()))


def _described(example: Any, working: Any) -> jax.ShapeDtypeStruct:
    if isinstance(example, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(example.shape, jax.dtypes.canonicalize_dtype(example.dtype))
    dtype = np.result_type(working, np.complex64) if np.iscomplexobj(example) else working
    return jax.ShapeDtypeStruct(np.shape(example), dtype)


def on_host(f: Callable[..., PyTree], out: PyTree = None) -> Callable[..., PyTree]:
    """Make a NumPy or SciPy function into an integrand, or into a step within one.

    It adds one host callback for each batch, and works with every method. It has no derivative:
    for a sensitivity use `FiniteDifference`, or `Score` if only the measure moves.

    Args:
        f: `f(x, *args)`, where `x` holds a batch of samples along its first axis, and `args` come
            as they are. It returns a result for each sample, along a first axis. It must be pure,
            and raises if a row's result is seen to depend on the other rows.
        out: One sample's result, if that is not one real number: an example, such as `np.zeros(3)`,
            `1j` or a dict of them, or a `jax.ShapeDtypeStruct`.

    Returns:
        A function of one sample and the `args`.

    Example:
        >>> from scipy import special
        >>> est = mc.integrate(key, mc.on_host(special.j0), mc.Box(0.0, 2.0), 2**12)
        >>> print(f"{est.value:.3f}")
        1.426
    """
    check_function("on_host's f", f)
    examples, structure = jax.tree.flatten(0.0 if out is None else out)
    if not examples or not all(
        isinstance(e, float | complex) or hasattr(e, "shape") for e in examples
    ):
        raise TypeError(
            f"out must be an example of one sample's result, such as np.zeros(3); got {out!r}."
        )

    def integrand(x: PyTree, *args: Any) -> PyTree:
        x = jax.tree.map(jnp.asarray, x)
        held, samples = UserObject.split((x, *args)), jax.tree.leaves(x)
        reals = [leaf.dtype for leaf in samples if is_real(leaf) and leaf.dtype.itemsize >= 4]
        working = np.result_type(*reals) if reals else jax.dtypes.canonicalize_dtype(np.float64)
        likes = tuple(_described(example, working) for example in examples)
        call = _Call(f, (held.structure, held.others), len(samples), (likes, structure))
        return jax.tree.unflatten(structure, _step.bind(*map(jnp.asarray, held.arrays), call=call))

    return integrand
