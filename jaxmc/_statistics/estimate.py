"""The result of every estimator."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.columns import Columns
from jaxmc._core.module import Module, PyTree, is_array, size_of
from jaxmc._core.tracing import is_traced
from jaxmc._statistics.correlation import Correlation, per_column, scaled
from jaxmc._statistics.error_bar import half_width
from jaxmc._statistics.reports import (
    MAX_ROWS,
    Choice,
    Levels,
    entries,
    html_table,
    text_table,
    with_error,
)
from jaxmc._statistics.status import EstimateError, Status, explain, union_of

_BASE = 2**20
_LIKE_THE_VALUE = """flags dof rounding tail_index effective_count hits nonfinite variance_reduction
    coefficients bias"""


class Count(NamedTuple):
    """The integer `high · 2²⁰ + low`: a count can pass int32 where there is no int64."""

    high: Array
    low: Array

    @classmethod
    def of(cls, number: Any, times: Array | int = 1) -> Count:
        """The count `number · times`, where `times` may be traced. Both may be arrays."""
        high, low = map(np.int32, divmod(number, _BASE))
        many, few = divmod(jnp.asarray(times, np.int32), 2**10)
        middle = many * low
        total = cls((many * 2**10 + few) * high + middle // 2**10, middle % 2**10 * 2**10)
        return total.plus(cls(0 * few, few * low))

    def plus(self, other: Count) -> Count:
        """The sum of two counts."""
        carry, low = divmod(self.low + other.low, _BASE)
        return Count(self.high + other.high + carry, low)

    def total(self) -> Count:
        """The sum of up to 2²¹ counts that are stacked along a first axis."""
        many, few = (part.sum(0, dtype=np.int32) for part in divmod(self.low, 2**10))
        high = self.high.sum(0, dtype=np.int32) + many // 2**10
        return Count(high, many % 2**10 * 2**10).plus(Count(0 * few, few))

    def as_float(self, dtype: Any) -> Array:
        """The count, rounded to `dtype`."""
        return self.high.astype(dtype) * _BASE + self.low.astype(dtype)

    def as_integer(self) -> Any:
        """The count as a Python or NumPy integer; if traced, as the widest that JAX allows."""
        if not is_traced(self):
            exact = np.asarray(self.high, np.int64) * _BASE + np.asarray(self.low)
            return exact if exact.ndim else int(exact)
        high, low = (jnp.asarray(part).astype(int) for part in self)
        largest = jnp.iinfo(high.dtype).max
        return jnp.where(high > largest // _BASE, largest, high * _BASE + low)


def _axes(array: Any, index: Any) -> tuple[Any, ...]:
    """`index` with no ellipsis, so that it also serves an array with further axes at the end."""
    index = index if isinstance(index, tuple) else (index,)
    index = tuple(np.asarray(item) if isinstance(item, list) else item for item in index)
    if not array.ndim or any(isinstance(item, str) for item in index):
        raise IndexError(f"This estimate's value is an array of shape {array.shape}; got {index}.")
    if not is_traced(index):
        np.broadcast_to(0, array.shape)[index]  # JAX would clamp an index that is out of range.
    used = sum(
        np.ndim(item) if is_array(item) and item.dtype == bool else 1
        for item in index
        if item is not None and item is not ...
    )
    rest = (slice(None),) * (array.ndim - used)
    return tuple(part for item in index for part in (rest if item is ... else (item,)))


def _member(tree: PyTree, index: Any) -> PyTree:
    if isinstance(index, str) and not isinstance(tree, Mapping):
        if not hasattr(tree, index):
            raise KeyError(index)
        return getattr(tree, index)
    return tree[index]


def _outputs(estimate: Any, pick: Any, pick_one: Any) -> tuple[Any, Array]:
    """`pick` takes the outputs from a batch of estimates, and `pick_one` from a single one."""
    seen, lead = estimate.diagnostics, np.ndim(estimate.status)
    value = pick(estimate.value)
    if not size_of(value):
        raise IndexError("That index selects none of this estimate's numbers.")
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[lead:], a.dtype), estimate.value)
    halves = (pick_one(tree) for tree in Columns(like).places())
    each = zip(*map(jax.tree.leaves, (value, *halves)), strict=True)
    numbers = jnp.concatenate(
        [own.ravel() for leaf, *both in each for own in both[: 1 + jnp.iscomplexobj(leaf)]]
    )
    members = {name: getattr(seen, name) for name in _LIKE_THE_VALUE.split()}
    own = replace(seen, **{name: pick(tree) for name, tree in members.items() if tree is not None})
    if seen.correlation is not None:
        own = replace(own, correlation=seen.correlation.among(numbers))
    if seen.levels is not None:
        own = replace(own, levels=seen.levels.of(pick))
    # Some flags, such as NOT_CONVERGED, are of the run and not of any one output.
    status = estimate.status & ~union_of(seen.flags, lead) | union_of(own.flags, lead)
    stderr = pick(estimate.stderr)
    return estimate._replace(value=value, stderr=stderr, diagnostics=own, status=status), numbers


def selected(estimate: Any, index: Any) -> tuple[Any, Array | None]:
    """The estimate of `value[index]`, and its columns' numbers unless it is cut from a batch."""
    if not is_array(estimate.value):
        return _outputs(estimate, *2 * [lambda tree: _member(tree, index)])
    axes, lead = _axes(estimate.value, index), np.ndim(estimate.status)
    if not lead:
        return _outputs(estimate, *2 * [lambda array: _at(array, axes)])
    if len(axes) > 1 and any(np.ndim(item) or item is None for item in axes):
        raise IndexError("A batch of estimates takes integers and slices, or one array alone.")
    if inner := axes[lead:]:
        outer = (slice(None),) * lead + inner
        estimate = _outputs(estimate, lambda a: _at(a, outer), lambda a: _at(a, inner))[0]
    return jax.tree.map(lambda leaf: _at(leaf, axes[:lead]), estimate), None


def _at(array: Any, axes: tuple[Any, ...]) -> Any:
    traced = is_traced(axes)
    return (jnp.asarray(array) if traced else array)[axes]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """What the samples say about an estimate. Members are shaped like its value, except as noted.

    Attributes:
        flags: The `Status` bits of each output apart.
        dof: Degrees of freedom of the t distribution behind `interval`.
        rounding: The part of the error that the precision sets, and no `n` removes.
        tail_index: Pareto shape of the heavier tail of the weighted values. The variance is finite
            below 1/2, the mean below 1. NaN if the values are too few or too alike to tell,
            or 0 in that case under `jax.debug_nans`.
        effective_count: How many samples carry the variance, (Σd²)²/Σd⁴ for deviations d. It is
            accurate when small, and too large when large.
        hits: Number of non-zero values.
        nonfinite: Number of NaN or infinite values.
        variance_reduction: Variance of independent draws (from the same proposal, without
            controls) over the variance achieved, at equal cost. Below 1, the method hurts.
        ess: Scalar. Effective sample size of the importance weights, (Σw)²/Σw².
        coefficients: The coefficients of any controls, with one more axis, last, for the controls.
        log_normalizer: Scalar. From `self_normalized`, the log of the target's integral.
        choice: Under `Auto`, what it chose and why: print it, or read its `name` and `forecasts`.
        correlation: What `Estimate.covariance` is made from, if there is one.
        bias: The estimated size of that left by the finest level of `multilevel` or `nested`, or
            by the order statistics of a quantile or a shortfall.
        levels: From `multilevel` or `nested`, the mean, variance and cost of each level: print it.
    """

    flags: PyTree
    dof: PyTree
    rounding: PyTree
    tail_index: PyTree
    effective_count: PyTree
    hits: PyTree
    nonfinite: PyTree
    variance_reduction: PyTree
    ess: Array
    coefficients: PyTree = None
    log_normalizer: Array | None = None
    choice: Choice | None = None
    correlation: Correlation | None = None
    bias: PyTree = None
    levels: Levels | None = None


class Estimate(Module):
    """A Monte Carlo estimate with its error bar. An immutable pytree, made by the estimators.

    `est[i]` and `est["name"]` are the estimates of `value[i]` and `value["name"]`, each with its
    own flags. `float(est)` is the value alone, and `f"{est:.3f}"` adds its error and flags.

    Attributes:
        value: The estimate, shaped like the integrand's output. An entry that is `INVALID` is NaN,
            and so are its derivatives.
        stderr: Its standard error: real, and never below the rounding error of `value`. It is
            infinite from one sample or one replicate.
        status: The bits of `Status` for all outputs together, one integer per estimate.
        diagnostics: A `Diagnostics`.

    Example:
        >>> est = mc.integrate(key, lambda x: x**2, mc.Box(3.0, 7.0), 10_000, method=mc.Plain())
        >>> low, high = est.check().interval(0.999)
        >>> bool(low < 316 / 3 < high), est.n
        (True, 10000)
    """

    # An entry knows its estimate, and a combination of estimates the tags of all their keys. A slot
    # is no part of the pytree: JAX drops it.
    __slots__ = ("_source", "_tags")
    _tags: Any
    _static = ("_logarithmic", "_partial")
    _order = ("_count", "diagnostics", "status", "stderr", "value")
    _partial = False

    def __init__(
        self,
        value: PyTree,
        stderr: PyTree,
        status: Array,
        diagnostics: Diagnostics,
        count: Count,
        logarithmic: bool = False,
    ) -> None:
        self.value = value
        self.stderr = stderr
        self.status = status
        self.diagnostics = diagnostics
        self._count = count
        self._logarithmic = logarithmic

    @property
    def n(self) -> Any:
        """Evaluations spent. Inside `jit` without 64-bit types, it saturates at 2³¹ − 1."""
        return self._count.as_integer()

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.status == 0

    @property
    def covariance(self) -> Array | None:
        """That of the errors of the flattened outputs; None unless `covariance=True` was given.

        It follows the leaves in order. A complex one gives its real, then its imaginary parts.
        """
        if (correlation := self.diagnostics.correlation) is None:
            return None
        return scaled(
            correlation.matrix(), per_column(self.stderr, self.value, np.ndim(self.status))
        )

    @property
    def _origin(self) -> tuple[Estimate, Any]:
        """The estimate that this one was cut from, or itself, and its columns' numbers there."""
        return getattr(self, "_source", (self, None))

    def __getitem__(self, index: Any) -> Estimate:
        (part, numbers), (whole, outer) = selected(self, index), self._origin
        if outer is None and numbers is not None:
            whole = self  # A member of a batch is a whole to its own entries.
        part = part._replace(_partial=True)
        part._source = whole, numbers if outer is None or numbers is None else outer[numbers]
        return part

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)  # Without the slot: a copy of the whole would pass for another estimate.

    def __iter__(self) -> Iterator[Estimate]:
        if not isinstance(self.value, tuple | list) and not np.ndim(self.value):
            raise TypeError(
                "Only an estimate of an array or a sequence has entries to go through. Its number "
                "is .value, and its error .stderr."
            )
        return (self[i] for i in range(len(self.value)))

    def _number(self) -> Any:
        if not is_array(self.value) or self.value.size != 1:
            raise TypeError(
                f"This estimate holds {jax.tree.map(np.shape, self.value)}, and not one number. "
                "Choose one, as est[0] or est['name'] does, or use .value."
            )
        return self.value.reshape(())

    def __float__(self) -> float:
        return float(self._number())

    def __complex__(self) -> complex:
        return complex(self._number())

    def _arithmetic(self, other: Any) -> Any:
        if not isinstance(other, Estimate | Number) and not is_array(other):
            return NotImplemented
        raise TypeError(
            "An Estimate has no arithmetic. Use .value, or keep the error bar with "
            "mc.propagate(lambda a, b: a / b, first, second)."
        )

    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = _arithmetic
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _arithmetic

    def __format__(self, spec: str) -> str:
        if not spec or not self._is_concrete():
            return repr(self)
        rows = self._rows(lambda value, stderr: f"{value:{spec}} ± {stderr:{spec}}")
        status = Status(int(np.bitwise_or.reduce(np.ravel(self.status))))
        return text_table(rows) + (f" ({status.name})" if status else "")

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The confidence interval `(low, high)`; for a complex value, two corners of a square."""

        def end(sign: int) -> PyTree:
            def move(value: Array, stderr: Array, dof: Array) -> Array:
                half = half_width(stderr, dof, level).astype(value.dtype)
                return value + half * (sign * (1 + 1j) if jnp.iscomplexobj(value) else sign)

            return jax.tree.map(move, self.value, self.stderr, self.diagnostics.dof)

        return end(-1), end(1)

    def check(self) -> Estimate:
        """Return the estimate, or raise `EstimateError` with the cause and remedy of each flag."""
        if is_traced(self.status):
            raise TypeError(
                "check() needs concrete values. Call it outside jit, or use .ok inside."
            )
        if notes := self._notes():
            raise EstimateError("\n".join(notes))
        return self

    def _notes(self) -> list[str]:
        status = np.asarray(self.status)
        notes = explain(int(np.bitwise_or.reduce(status.ravel())))
        if notes and status.size > 1:
            notes.insert(0, f"{np.count_nonzero(status)} of {status.size} estimates are flagged.")
        if self.diagnostics.levels is not None and np.any(status & Status.NOT_CONVERGED):
            largest = max(map(np.max, jax.tree.leaves(self.diagnostics.bias)))
            notes.append(f"The bias left at the finest level is about {largest:.1e}.")
        return notes

    def _is_concrete(self) -> bool:
        leaves = jax.tree.leaves((self.value, self.stderr, self.status))
        concrete = all(is_array(leaf) and not is_traced(leaf) for leaf in leaves)
        return concrete and self.status is not None

    def _rows(self, show: Callable[[Any, Any], str] = with_error) -> list[list[str]]:
        shown = itertools.islice(entries(self.value, self.stderr), MAX_ROWS)
        rows = [[label, show(value, stderr)] for label, value, stderr in shown]
        hidden = size_of(self.value) - len(rows)
        rows += [["...", f"and {hidden:,} more"]] if hidden else []
        return rows if any(label for label, _ in rows) else [row[1:] for row in rows]

    def __repr__(self) -> str:
        if not self._is_concrete():
            return f"Estimate(value={self.value}, stderr={self.stderr})"
        return text_table(self._rows(), self._notes())

    def _repr_html_(self) -> str | None:
        if not self._is_concrete() or not (rows := self._rows()):
            return None
        header = ["output", f"estimate from {np.max(self.n):,} evaluations"][-len(rows[0]) :]
        choice = self.diagnostics.choice
        chosen = [choice.summary()] if choice is not None else []
        return html_table([header, *rows], [*self._notes(), *chosen])
